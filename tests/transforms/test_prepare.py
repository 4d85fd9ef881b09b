"""`prepare` on estimators, in the command and in pipelines."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import decomposition
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import IncrementalKMeans, InputError, KMeans
from dclust.base.registry import METHODS
from dclust.base.storage import read_model, write_model
from dclust.engine.progress import reporting_to
from dclust.transforms import PCA, Date, Log, Weight
from tests.methods.contract import CASES
from tests.support import STORED, Interrupting, assert_same_fit, blobs, labels_in, passes_made


def customers(n_rows=600, seed=0):
    rng = np.random.default_rng(seed)
    group = rng.integers(3, size=n_rows)
    return pd.DataFrame(
        {
            "spend": rng.lognormal(3 + 2 * group, 0.4).round(2),
            "plan": np.array(["basic", "plus", "pro"])[group],
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(400 * group, 1500), unit="D"),
            "lat": rng.normal(20 * group, 3).round(3),
            "lon": (rng.normal(170 + 9 * group, 3).round(3) + 180) % 360 - 180,
            "age": np.where(rng.random(n_rows) < 0.05, -999, rng.normal(30 + 9 * group, 5).round()),
        }
    )


FRAME = customers()
EVERYTHING = ["missing:-999,age", "log:spend", "clip:spend", "quantile:age", "geo:lat,lon", "weight:plan=2"]
EVERYTHING += [Date("joined", cycles=["year"]), "normalize:spend,age", PCA(2, columns=["lat", "joined"])]
AMOUNTS = np.exp(blobs(300, 4, 4, spread=2)[0] / 2 + 3)


@pytest.mark.parametrize("name", [name for name, spec in METHODS.items() if spec.takes_features])
def test_every_method_clusters_the_prepared_rows(name, tmp_path):
    rows = AMOUNTS.round(-2) if CASES[name].reads_categories else AMOUNTS
    logs = Log().fit_transform(rows)
    plain = CASES[name].estimator().fit(logs)
    model = CASES[name].estimator().set_params(prepare=["log"]).fit(rows)
    assert_array_equal(model.labels_, plain.labels_)
    assert_allclose(model.cluster_centers_, np.expm1(plain.cluster_centers_))
    model.save(tmp_path)
    assert_array_equal(dclust.load(tmp_path).predict(rows[:50]), plain.predict(logs[:50]))


def test_a_model_with_every_transform_is_saved_whole(tmp_path):
    model = KMeans(3, prepare=EVERYTHING, scale="zscore").fit(FRAME)
    model.save(tmp_path)
    loaded, new = dclust.load(tmp_path), customers(50, seed=1)
    assert json.loads((tmp_path / "model.json").read_text())["format_version"] == 2
    assert list(loaded.feature_names_in_) == list(FRAME)
    assert_array_equal(loaded.transform(new[list(new)[::-1]]), model.transform(new))
    assert_array_equal(loaded.predict(FRAME), model.labels_)
    assert loaded.score(FRAME) == -model.inertia_
    assert loaded.preparation_ == model.preparation_
    assert_same_fit(clone(loaded).fit(FRAME), model)


def test_positions_stay_positions_in_a_saved_model(tmp_path):
    model = KMeans(3, prepare=[Log(np.array([0])), Weight({-1: 3})]).fit(rows := FRAME[["spend", "lat"]])
    model.save(tmp_path)
    assert_same_fit(dclust.load(tmp_path).fit(rows), model)


def test_a_model_without_transforms_keeps_the_first_format(tmp_path):
    KMeans(2, prepare=[]).fit(AMOUNTS).save(tmp_path)
    description = json.loads((tmp_path / "model.json").read_text())
    assert description["format_version"] == 1
    assert "prepare" not in description["parameters"]


def test_the_stored_sample_labels_as_it_did():
    rows = pd.read_csv(STORED / "prepared-v2" / "rows.csv")
    assert_array_equal(dclust.load(STORED / "prepared-v2").predict(rows), rows.cluster)


@pytest.mark.parametrize("key", ["transform_0_units", "transform_1_components", "transform_1_means"])
def test_damaged_transforms_are_refused(key, tmp_path):
    KMeans(2, prepare=["log", "pca:2"]).fit(AMOUNTS).save(tmp_path)
    saved = read_model(tmp_path)
    write_model(tmp_path, saved._replace(arrays=saved.arrays | {key: saved.arrays[key][..., :1]}))
    with pytest.raises(InputError, match="damaged"):
        dclust.load(tmp_path)


def test_one_answer_for_any_chunks_threads_and_workers(client):
    rows = np.exp(blobs(40_000, 6, 4, spread=1)[0]).astype(np.float32)
    rows[:, :2] = rows[:, :2] % 80
    rows[::17, 3] = np.nan
    weights = np.arange(len(rows)) % 3 + 0.5
    model = KMeans(4, init="k-means++", max_iter=3, scale="zscore")
    model.set_params(prepare=["geo:0,1", "quantile:2", "auto", "pca:3"])
    expected = clone(model).fit(rows.astype(np.float64), sample_weight=weights)
    with dclust.settings(memory="4MiB", threads=3):
        assert_same_fit(model.fit(da.from_array(rows, (3001, 4)), sample_weight=weights), expected)
    with client.as_current():
        assert_same_fit(model.fit(da.from_array(rows, (9000, 6)), sample_weight=weights), expected)


def test_scaling_does_not_undo_the_transforms():
    rows = np.random.default_rng(0).normal(size=(200, 3)) * [1, 10, 20] + [0, 0, 100]
    z = (rows - rows.mean(axis=0)) / rows.std(axis=0)

    def to_mean(prepare):
        return KMeans(1, scale="zscore", prepare=prepare).fit_transform(rows)[:, 0]

    assert_allclose(to_mean("weight:1=3"), np.linalg.norm(z * [1, 3, 1], axis=1))
    scores = decomposition.PCA(2).fit_transform(z * [1, 3, 1])
    assert_allclose(to_mean(["weight:1=3", "pca:2"]), np.linalg.norm(scores, axis=1))
    assert_allclose(to_mean(["weight:1=3", "pca:2", "weight:pc2=2"]), np.linalg.norm(scores * [1, 2], axis=1))
    units = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    units -= units.mean(axis=0)
    assert_allclose(to_mean("normalize"), np.linalg.norm(units, axis=1) / np.sqrt(units.var(axis=0).mean()))
    places = dclust.transforms.Geo([1, 2]).fit_transform(rows)[:, 1:]
    places = (places - places.mean(axis=0)) / np.sqrt(places.var(axis=0).sum() / 2)  # they count as two
    assert_allclose(to_mean(["geo:1,2", "weight:1=5"]), np.hypot(z[:, 0], 5 * np.linalg.norm(places, axis=1)))


@pytest.mark.parametrize("kind", [KMeans, dclust.KPrototypes])
def test_a_categorical_column_has_a_weight_too(kind):
    frame = pd.DataFrame({"a": ["x", "y"] * 50, "b": ["u", "u", "v", "v"] * 25})
    for name in frame:
        labels = kind(2, prepare=Weight({name: 3})).fit_predict(frame)
        assert adjusted_rand_score(frame[name], labels) == 1


def test_centers_and_init_are_in_the_input_s_units():
    model = KMeans(3, prepare=["log:spend", "date:joined", "missing:-999"], scale="zscore", tol=0).fit(FRAME)
    centers = pd.DataFrame(model.cluster_centers_, columns=FRAME.columns)
    assert_allclose(
        centers.spend.astype(float), np.expm1(np.log1p(FRAME.spend).groupby(model.labels_).mean())
    )
    days = (FRAME.joined - pd.Timestamp(0)).dt.days
    assert_allclose(centers.joined.astype(float), days.groupby(model.labels_).mean())
    for init in (model.cluster_centers_, centers.assign(joined=FRAME.joined.groupby(model.labels_).mean())):
        assert_array_equal(clone(model).set_params(init=init).fit_predict(FRAME), model.labels_)


def test_a_stream_keeps_the_transforms_of_its_first_batch():
    prepare = ["log:spend", "weight:age=3", "date:joined", "geo", "missing:-999"]
    first = FRAME[:300][FRAME.plan[:300] != "pro"]
    whole, pieces = (IncrementalKMeans(3, prepare=prepare, scale="zscore").partial_fit(first) for _ in "ab")
    whole.partial_fit(FRAME[150:])
    for start in range(150, 600, 225):
        pieces.partial_fit(FRAME[start : start + 225])
    assert_array_equal(pieces.cluster_centers_, whole.cluster_centers_)
    assert_array_equal(whole.predict(FRAME[150:]), whole.labels_)
    assert adjusted_rand_score(FRAME.plan, whole.predict(FRAME)) > 0.5
    with pytest.raises(InputError, match="begin with at least 100"):
        IncrementalKMeans(3, prepare="quantile").partial_fit(FRAME[:5])

    streams = [IncrementalKMeans(2, init=AMOUNTS[:2], prepare="log"), IncrementalKMeans(2)]
    logs = Log().fit_transform(AMOUNTS)
    streams[1].set_params(init=logs[:2]).partial_fit(logs)
    assert_array_equal(streams[0].partial_fit(AMOUNTS).labels_, streams[1].labels_)


def test_stability_refits_on_the_prepared_rows():
    found = dclust.metrics.stability(AMOUNTS, KMeans(4, init="k-means++", prepare="log"), n_copies=2)
    plain = dclust.metrics.stability(Log().fit_transform(AMOUNTS), KMeans(4, init="k-means++"), n_copies=2)
    assert repr(found) == repr(plain)
    dclust.metrics.stability(FRAME, KMeans(3, init="k-means++", prepare="auto"), n_copies=2, yardstick=True)


def test_the_command_predicts_and_updates_with_the_transforms(command):
    FRAME.assign(joined=FRAME.joined.dt.strftime("%d/%m/%Y")).to_csv("old.csv", index=False)
    (new := customers(200, seed=1)).to_parquet("new.parquet")
    printed = command(
        "fit", "old.csv", "-k", 3, "--prepare", "auto", "--prepare", "pca:3", "--out", "run"
    ).stdout
    model = KMeans(3, prepare=["auto", "pca:3"], scale="zscore").fit(FRAME)
    assert_array_equal(labels_in("run"), model.labels_)
    assert "Took logarithms of spend" in printed
    assert list(pd.read_csv("run/centers.csv"))[:6] == list(FRAME)
    assert "--prepare auto --prepare pca:3" in json.loads(Path("run/summary.json").read_text())["command"]
    command("predict", "run", "new.parquet", "--out", "new.csv")
    assert_array_equal(pd.read_csv("new.csv").cluster, model.predict(new))
    command("export", "run", "--out", "old.parquet")
    assert pd.read_parquet("old.parquet").joined.tolist() == pd.read_csv("old.csv").joined.tolist()
    command("update", "run", "new.parquet", "--out", "later")
    assert adjusted_rand_score(labels_in("later"), model.predict(new)) > 0.95
    assert dclust.load("later").preparation_ == dclust.load("run").preparation_


@pytest.mark.parametrize("own", [{}, {"prepare": "log:spend"}, {"prepare": None}], ids=repr)
def test_steps_share_or_replace_the_pipeline_s_transforms_and_resume(own, command):
    FRAME.to_csv("rows.csv", index=False)
    shared = ["auto", {"use": "pca", "n_components": 3}]
    steps = {
        "a": {"use": "kmeans", "n_clusters": 3},
        "b": {"use": "kmeans", "n_clusters": 4, **own},
        "both": {"use": "consensus", "of": ["a", "b"], "n_clusters": 3},
    }
    pipeline = dclust.Pipeline({"input": "rows.csv", "prepare": shared, "steps": steps})
    summary = pipeline.run("calm")
    for name, prepare in (("a", shared), ("b", own.get("prepare", shared))):
        alone = KMeans(steps[name]["n_clusters"], prepare=prepare, scale="zscore").fit(
            pd.read_csv("rows.csv")
        )
        assert_array_equal(labels_in(f"calm/steps/{name}"), alone.labels_)
        assert_array_equal(dclust.load(f"calm/steps/{name}").predict(FRAME), alone.labels_)
    assert_array_equal(dclust.load("calm").predict(FRAME), labels_in("calm"))
    if not own:
        with reporting_to(Interrupting(3)), pytest.raises(KeyboardInterrupt):
            pipeline.run("resumed")
        assert pipeline.run("resumed")["steps"] == summary["steps"]
        assert passes_made("resumed") == passes_made("calm")


def test_the_dry_run_counts_the_passes_of_the_transforms(command):
    np.save("rows.npy", AMOUNTS)

    def least_passes(*prepare):
        keys = {"input": "rows.npy", "prepare": list(prepare), "steps": {"a": {"use": "kmeans"}}}
        return dclust.Pipeline(keys).plan()["passes"][0]

    plain = least_passes()
    assert [least_passes(*own) - plain for own in (["log"], ["auto", "clip"], ["log", "pca:2"])] == [0, 1, 2]
    with pytest.raises(InputError, match="ask for at most 4"):
        least_passes("pca:5")


@pytest.mark.parametrize(
    ("specs", "message"),
    [
        ("logg", "there is no transform 'logg'; did you mean 'log'?"),
        ("log:spent", "log: there is no column 'spent'; did you mean 'spend'?"),
        ("log:plan", "'plan' holds categories, not numbers"),
        ("log:joined", "put date:joined before log"),
        ("log:customer_id", "'customer_id' is left out (identifier)"),
        ("date:plan", "rows.csv, line 2: 'pro' in column 'plan' is not a date"),
        ("date:spend", "in column 'spend' is not a date"),
        ("date:joined=month", "give a list of year, week, day"),
        ("geo:lat", "as in geo:lat,lon"),
        ("geo:lon,lat", "which is no latitude"),
        ("log:lat geo:lat,lon", "put geo before it"),
        ("pca:5", "5 components cannot be made of 4 numeric columns; ask for at most 4"),
        ("pca", "as in pca:8"),
        ("pca:2 log:spend", "pca has replaced column 'spend'; put log before it"),
        ("weight:spend", "as in weight:income=2"),
        ("weight:spend=0", "give numbers above 0"),
        ("clip:3", "below 0.5"),
        ("auto:spend", "give auto alone"),
    ],
)
def test_a_bad_spec_gets_one_line_with_the_remedy(specs, message, command):
    FRAME[:60].rename_axis("customer_id").to_csv("rows.csv")
    flags = [f"--prepare={spec}" for spec in specs.split()]
    *_, line = command("fit", "rows.csv", "-k", 2, *flags, "--out", "run", exit_code=2).stderr.splitlines()
    assert line.startswith("Error: ")
    assert message in line


def test_a_pipeline_s_bad_transform_is_placed(command):
    Path("p.yaml").write_text(
        "input: a.csv\nprepare:\n  - log\n  - {use: pca, n: 2}\nsteps: {a: {use: kmeans}}\n"
    )
    assert "p.yaml, line 4" in command("run", "p.yaml", "--out", "run", exit_code=2).stderr


def test_what_is_no_transform_or_has_no_features_is_refused():
    with pytest.raises(InputError, match="is no transform of dclust"):
        KMeans(2, prepare=decomposition.PCA(2)).fit(AMOUNTS)
    with pytest.raises(InputError, match="leave out prepare"):
        dclust.KMedoids(2, metric="precomputed", prepare="log").fit(1 - np.eye(3))


def test_dates_alone_and_among_chosen_columns(command):
    frame = pd.DataFrame({"seen": ["30/01/2025", "02/01/2025", "20/01/2025"]})
    assert dclust.transforms.Date().fit_transform(frame).tolist() == [[0], [28], [10]]
    frame.assign(a=[1.5, 2, 9], b=[3.5, 1, 2]).to_csv("rows.csv", index=False)
    command("fit", "rows.csv", "-k", 2, "--columns=seen,a", "--prepare=auto", "--no-report", "--out", "run")
    assert sorted(dclust.load("run").feature_names_in_) == ["a", "seen"]


@pytest.mark.parametrize("flags", [["--prepare=log:spend"], ["--prepare=log:spend", "--prepare=pca:4"]])
def test_names_without_a_report_come_from_the_columns_that_differ(command, flags):
    rng, group = np.random.default_rng(0), np.arange(300) % 2
    frame = pd.DataFrame(rng.normal(size=(300, 3)), columns=["noise1", "noise2", "noise3"])
    frame["spend"], frame["age"] = rng.lognormal(2 + group, 0.1), rng.normal(30 + 30 * group, 3)
    frame.to_csv("rows.csv", index=False)
    command("fit", "rows.csv", "-k", 2, *flags, "--no-report", "--out", "run")
    printed = command("name", "run").stdout
    assert printed.count("spend") == 2
    assert "noise" not in printed
