"""`dclust fit --like` keeps the settings, numbers and names of an earlier run."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dclust
from dclust.base.registry import METHODS
from dclust.files.names import read_names
from dclust.pipeline.command_line import commands_of_candidates, definition_in
from tests.support import FIXTURES, STORED, blobs, labels_in, mixed_frame

CENTERS = blobs(width=3, count=4, seed=5)[1]


def month(seed, n_rows=240):
    rng = np.random.default_rng(seed)
    rows = CENTERS[rng.integers(4, size=n_rows)] + rng.normal(size=(n_rows, 3))
    return pd.DataFrame(rows, columns=["a", "b", "c"])


def summary_of(run):
    return json.loads(Path(run, "summary.json").read_text())


def fit_twice(command, old, new, *flags, now=()):
    old.to_csv("old.csv", index=False)
    new.to_csv("new.csv", index=False)
    command("fit", "old.csv", *flags, "--out", "first", "--no-report")
    return command("fit", "new.csv", "--like", "first", *now, "--out", "second", "--no-report")


@pytest.mark.parametrize("method", [name for name, spec in METHODS.items() if spec.keeps_numbers])
def test_rows_keep_their_number(command, method):
    old, new = month(0), month(1)
    if "modes" in method:
        old, new = (old / 4).round(), (new / 4).round()
    if method == "regression":  # two lines
        old, new = (
            frame.assign(c=frame["a"] * np.resize([3, -3], 240) + frame["c"] / 50) for frame in (old, new)
        )
    count = [] if method in ("transfer", "ikmeans") else ["-k", 2 if method == "regression" else 4]
    if method.endswith("dbscan"):
        count = ["--param", "eps=0.7" if method == "dbscan" else "min_cluster_size=20"]
    fit_twice(command, old, new, "--method", method, *count)
    before, after = dclust.load("first").predict(new), labels_in("second")
    assert (before == after).mean() >= 0.95
    assert (dclust.load("second").predict(new) == after).mean() > 0.99
    summary = summary_of("second")
    assert list(summary["steps"]) == [method]
    assert summary["sizes"] == np.bincount(after[after >= 0], minlength=summary["n_clusters"]).tolist()
    assert summary["like"]["n_stayed"] == (before == after)[after >= 0].sum()
    if method in ("agglomerative", "kmedoids", "spectral", "transfer"):  # the centers are renumbered too
        means = new.groupby(after).mean()
        assert np.abs(dclust.load("second").cluster_centers_ - means).max(axis=None) < 1.5


def test_settings_and_names_carry_over_and_flags_win(command):
    old, new = (
        mixed_frame(300, seed)[0].assign(paid=np.arange(300) % 7, zone=np.arange(300) % 2) for seed in (0, 1)
    )
    old.assign(junk=1.5).to_csv("old.csv", index=False, sep=";", decimal=",")
    new.loc[::9, "age"], new["zone"], new.loc[0, "plan"] = -1, 1, "gold"
    new.assign(extra=np.arange(300) % 5).iloc[:, ::-1].to_csv("new.csv", index=False)
    settings = "--method kprototypes --param gamma=0.7 --scale range --seed 4 --prepare log:income --na -1"
    reading = "--describe paid --categorical zone --ignore junk"
    command("fit", "old.csv", *settings.split(), *reading.split(), "--out", "first")
    command("name", "first", "1=Loyal")
    printed = command("fit", "new.csv", "--like", "first", "--param", "max_iter=50", "--out", "second").stdout
    first, second = dclust.load("first"), dclust.load("second")
    changed = {"n_clusters": first.n_clusters_, "max_iter": 50}
    assert second.get_params() == first.get_params() | changed
    assert sorted(second.feature_names_in_) == sorted(first.feature_names_in_)
    assert summary_of("second")["describe"] == ["paid"]
    assert second.cluster_centers_[:, list(second.feature_names_in_).index("age")].min() > 20
    assert read_names("second") == {1: "Loyal"}
    assert "stay in the cluster that first gives them" in printed
    assert "What changed since the earlier run" in Path("second/report.html").read_text()
    assert "--like first" in summary_of("second")["command"]


def test_the_moves_are_those_between_the_two_labelings(command):
    new = month(1, 400) + np.random.default_rng(0).normal(0, 4, (400, 3))
    fit_twice(command, month(0), new, "-k", 4)
    table = pd.crosstab(dclust.load("first").predict(new), labels_in("second")).stack()
    moves = {(move["from"], move["to"]): move["rows"] for move in summary_of("second")["like"]["moves"]}
    assert moves
    assert moves == {pair: count for pair, count in table.items() if count and pair[0] != pair[1]}


@pytest.mark.parametrize(
    "now", ["-k 3", "-k 5", "-k auto", "--method agglomerative", "--method mixture -k 3"]
)
def test_names_follow_their_clusters_to_another_count_or_method(command, now):
    month(0).to_csv("old.csv", index=False)
    month(1).to_csv("new.csv", index=False)
    command("fit", "old.csv", "-k", 4, "--out", "first", "--no-report")
    command("name", "first", "0=A", "1=B", "2=C", "3=D")
    command("fit", "new.csv", "--like", "first", *now.split(), "--out", "second", "--no-report")
    before, after, names = dclust.load("first").predict(month(1)), labels_in("second"), read_names("second")
    assert len(names) == min(after.max() + 1, 4)
    for cluster, name in names.items():
        assert "ABCD"[np.bincount(before[after == cluster]).argmax()] == name
        assert cluster == "ABCD".index(name) or "ABCD".index(name) > after.max()


def test_a_cluster_that_is_gone_does_not_lend_its_name(command):
    month(0).to_csv("old.csv", index=False)
    command("fit", "old.csv", "-k", 4, "--out", "run", "--no-report")
    command("name", "run", "0=Gone", "1=Here")
    month(1)[dclust.load("run").predict(month(1)) != 0].to_csv("new.csv", index=False)
    printed = command("fit", "new.csv", "--like", "run", "--out", "run", "--overwrite", "--no-report").stdout
    assert "No new cluster matches the earlier 'Gone'" in printed
    assert read_names("run") == {1: "Here"}


def test_other_columns_and_methods_get_one_line(command):
    fit_twice(command, month(0), month(1), "-k", 4)
    month(1).rename(columns={"b": "beta"}).to_csv("other.csv", index=False)
    for arguments, message in [
        ("other.csv --like first", "lacks 'b' and adds 'beta'"),
        ("new.csv --like first --ignore b", "lacks 'b'"),
        ("new.csv --like first --columns a,b", "lacks 'c'"),
        ("new.csv --like first --method ensemble", "cannot keep the numbers"),
        ("new.csv --like nowhere", "no saved model or run"),
    ]:
        [line] = command("fit", *arguments.split(), "--out", "third", exit_code=2).stderr.splitlines()[-1:]
        assert message in line
        assert not Path("third").exists()


def test_a_step_of_the_first_release(command):
    step = STORED / "run-v1/steps/kmeans"
    command("fit", FIXTURES / "colleges.csv", "--like", step, "--out", "again", "--no-report")
    np.testing.assert_array_equal(labels_in("again"), labels_in(step))


def test_a_renumbered_tree_is_stored_in_a_version_of_its_own(command):
    stored = STORED / "numbered-tree-v2"
    assert json.loads((stored / "model.json").read_text())["format_version"] == 2
    model = dclust.load(stored)
    assert model.predict([[0.0], [10.0], [30.0]]).tolist() == [2, 0, 1]
    assert model.cluster_centers_.ravel().tolist() == [10.5, 30.5, 0.5]
    assert model.cut(2).predict([[0.0], [10.0], [30.0]]).tolist() == [0, 0, 1]


def test_dates_keep_their_order_of_day_and_month(command):
    days = pd.Series(pd.date_range("2024-01-01", periods=240))
    old = month(0).assign(flag=np.arange(240) % 2, seen=days.dt.strftime("%d/%m/%Y"))
    new = old[days.dt.day <= 12].assign(flag=1)  # no date shows its order, and a column is now constant
    fit_twice(command, old, new, "-k", 4, "--prepare", "auto")
    assert dclust.load("second").get_model().columns.input_schema.dates == {"seen": "dmy"}
    command("fit", "new.csv", "--like", "first", "--prepare", "clip", "--out", "third", "--no-report")


def test_an_outcome_need_not_be_known_yet(command):
    old, new = (month(seed).assign(paid=np.arange(240) % 7) for seed in (0, 1))
    fit_twice(command, old.assign(churned=np.arange(240) % 2), new, "-k", 4, "--describe", "churned,paid")
    assert summary_of("second")["describe"] == ["paid"]
    assert any("'churned' from the description" in notice for notice in summary_of("second")["notices"])


def test_a_report_that_hid_its_rows_is_followed_by_one_that_does(command):
    month(0).to_csv("old.csv", index=False)
    month(1).to_csv("new.csv", index=False)
    command("fit", "old.csv", "-k", 4, "--hide-rows", "--out", "first")
    command("fit", "new.csv", "--like", "first", "--out", "second")
    assert json.loads(Path("second/report.json").read_text())["hides_rows"]


def test_documents_keep_the_distance_by_which_their_method_was_chosen(command):
    rng = np.random.default_rng(0)
    texts = [f"{topic}a {topic}b {rng.choice(['red', 'blue', 'green'])}" for topic in "xy" * 15]
    frame = pd.DataFrame({"message": texts})
    fit_twice(command, frame, frame, "--text", "message", "--method", "auto", "-k", 2)
    assert dclust.load("second").metric == dclust.load("first").best_estimator_.metric == "euclidean"
    summary = summary_of("first")
    [step] = summary["steps"].values()
    assert "metric=euclidean" in commands_of_candidates(definition_in(summary), step, "first")[0]
