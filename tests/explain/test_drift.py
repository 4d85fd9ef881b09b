"""Drift is found where the population has changed, and nowhere else."""

import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dclust
from dclust import DclustWarning
from dclust.data.options import ReadOptions
from dclust.explain.baseline import LEVELS
from dclust.files.locations import Location
from dclust.io.open import open_dataset
from dclust.pipeline.drift import drift_of
from tests.support import FIXTURES, STORED, blobs

MEANS = np.array([[3, 5, 1], [5, 3, 2], [4, 6, 4], [6, 6, 1]])


def customers(n_rows, seed, mix=(0.4, 0.3, 0.2, 0.1)):
    """Skewed amounts with outliers and missing values, counts, and categories of which many are rare."""
    rng = np.random.default_rng(seed)
    segment = rng.choice(4, n_rows, p=mix)
    spend, income, visits = np.exp(MEANS[segment] + rng.normal(0, 0.5, (n_rows, 3))).T
    plan = np.where(rng.random(n_rows) < 0.7, segment, rng.integers(4, size=n_rows))
    return pd.DataFrame(
        {
            "spend": spend * np.where(rng.random(n_rows) < 0.001, 1000, 1),
            "income": np.where(rng.random(n_rows) < 0.05, np.nan, income),
            "visits": visits.round(),
            "plan": np.array(["basic", "plus", "pro", "team"])[plan],
            "city": np.char.add("c", (rng.zipf(1.6, n_rows) % 40).astype(str)),
        }
    )


@pytest.fixture(scope="module")
def model():
    return dclust.KMeans(4, prepare="log").fit(customers(3000, 0))


def drift(model, frame):
    dataset = open_dataset(frame, ReadOptions(), model.get_model().columns.input_schema)
    return drift_of(Location.of("memory://none"), model, {}, dataset, ReadOptions())


def test_the_baseline_holds_the_quantiles_of_the_input_for_any_chunks():
    rows = np.exp(blobs(30_000)[0] / 6)
    whole, chunked = (
        dclust.KMeans(3, prepare="log").fit(each).get_model().baseline.quantiles.values
        for each in (rows, da.from_array(rows, (777, -1)))
    )
    np.testing.assert_array_equal(whole, chunked)
    for column, quantiles in zip(rows.T, whole, strict=False):
        np.testing.assert_allclose((column[:, None] <= quantiles).mean(axis=0), LEVELS, atol=0.02)


def test_samples_of_any_size_from_one_population_raise_no_alarm(model):
    sizes = [1, 5, 20, 40, 100, 300, 1000, 3000] * 2 + [10_000, 10_000, 30_000, 100_000]
    assert sum(drift(model, customers(size, seed))["drifted"] for seed, size in enumerate(sizes, 1)) <= 1


def test_a_trifle_in_many_rows_and_single_precision_are_no_drift():
    rng = np.random.default_rng(0)
    old, new = (rng.normal(size=(50_000, 2)).round(1) for _ in range(2))
    fitted = dclust.KMeans(2, init=[[-1, 0], [1, 0]], max_iter=1).fit(old)
    assert not drift(fitted, new.astype(np.float32))["drifted"]
    assert not drift(fitted, (rng.normal(size=new.shape) + 0.06).round(1))["drifted"]


@pytest.mark.parametrize(
    ("column", "factor"), [("spend", 100), ("income", 0.001), ("visits", 12), ("income", 2.2)]
)
def test_a_changed_unit_is_named(model, column, factor):
    new = customers(1000, 1)
    found = drift(model, new.assign(**{column: new[column] * factor}))
    [changed] = found["columns"]
    assert changed["column"] == column
    exact = stats.ks_2samp(customers(3000, 0)[column].dropna(), new[column].dropna() * factor).statistic
    assert exact - 0.03 <= changed["change"] <= exact + 1e-9
    assert "another unit" in changed["reason"] or factor == 2.2


def test_a_changed_mix_category_or_share_of_missing_values(model):
    shifted = drift(model, customers(1000, 1, mix=(0.3, 0.3, 0.2, 0.2)))
    assert sum(cluster["drifted"] for cluster in shifted["clusters"]) in (1, 2)
    new, some = customers(1000, 2), np.arange(1000) % 20 == 0
    for column, values, reason in [
        ("plan", new["plan"].mask(some, "trial"), "a new category in 5%"),
        ("plan", new["plan"].replace("team", "pro"), "'team' in 0%"),
        ("spend", new["spend"].mask(some), "missing in 5%"),
        ("income", new["income"] * np.nan, "missing in 100%"),
    ]:
        found = drift(model, new.assign(**{column: values}))
        assert [each["column"] for each in found["columns"]] == [column]
        assert reason in found["columns"][0]["reason"]
        json.dumps(found, allow_nan=False)


def test_the_distances_show_what_no_column_does():
    rng = np.random.default_rng(0)
    sides = np.resize([-5.0, 5.0], 2000)[:, None]
    fitted = dclust.KMeans(2).fit(sides + rng.normal(size=(2000, 2)))
    found = drift(fitted, sides * [1, -1] + rng.normal(size=(2000, 2)))
    assert found["drifted"]
    assert found["distances"]["drifted"]
    assert not found["columns"]


def test_predict_warns_of_gross_drift_alone(model, tmp_path):
    model.save(tmp_path)
    loaded, new = dclust.load(tmp_path), customers(500, 1).assign(city="c1")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for rows in (new, new[:1], new[:35], new.assign(spend=new["spend"] * 1.2)):
            loaded.predict(rows)
    for factor in (100, 0.01):
        with pytest.warns(DclustWarning, match="'spend'.*100 times"):
            loaded.predict(new.assign(spend=new["spend"] * factor))


def test_the_commands(command):
    customers(1000, 0).to_csv("old.csv", index=False)
    new = customers(1000, 1)
    new.to_csv("same.csv", index=False)
    new.assign(spend=new["spend"] * 100).to_csv("cents.csv", index=False)
    command("fit", "old.csv", "-k", 4, "--prepare", "log", "--ignore", "city", "--out", "run", "--no-report")
    Path("old.csv").unlink()
    assert command("drift", "run", "same.csv").stdout.startswith("No drift")
    assert "spend: the median is" in command("drift", "run", "cents.csv").stdout
    found = json.loads(command("drift", "run", "cents.csv", "--json").stdout)
    assert "drifted" not in command("predict", "run", "same.csv", "--out", "same.parquet").stderr
    for out in ("shards/", "cents.parquet"):
        assert "drifted far" in command("predict", "run", "cents.csv", "--out", out).stderr
    counts = np.bincount(pd.read_parquet("cents.parquet")["cluster"], minlength=4)
    assert [cluster["rows"] for cluster in found["clusters"]] == counts.tolist()
    new.drop(columns="plan").to_csv("less.csv", index=False)
    assert "lacks 'plan'" in command("drift", "run", "less.csv", exit_code=2).stderr


@pytest.mark.parametrize("has_input", [True, False])
def test_a_run_without_a_baseline(command, has_input):
    """As the first release wrote them."""
    customers(2000, 0).to_csv("old.csv", index=False)
    command("fit", "old.csv", "-k", 4, "--ignore", "city", "--out", "run", "--no-report")
    model = dclust.load("run")
    model.set_model(replace(model.get_model(), baseline=None))
    model.save("bare")
    shutil.rmtree("run/model")
    shutil.copytree("bare", "run/model")
    if not has_input:
        Path("old.csv").unlink()
    new = customers(1000, 1)
    for changed, columns in [
        ({}, []),
        ({"income": new["income"] / 100}, ["income"]),
        ({"plan": "x"}, ["plan"]),
    ]:
        new.assign(**changed).to_csv("new.csv", index=False)
        found = json.loads(command("drift", "run", "new.csv", "--json").stdout)
        assert (found["drifted"], found["has_baseline"]) == (bool(changed), has_input)
        assert [each["column"] for each in found["columns"]] == columns
    with pytest.warns(DclustWarning, match="far from every center"):
        model.predict(new.assign(income=new["income"] * 100))


def test_stored_models(command):
    assert command("drift", STORED / "run-v1/steps/kmodes", FIXTURES / "colleges.csv").stdout.startswith(
        "No drift"
    )
    with pytest.warns(DclustWarning, match="the median is 5,000 .* and was 50 "):
        dclust.load(STORED / "baseline-v1").predict(100 * np.arange(100.0)[:, None])
