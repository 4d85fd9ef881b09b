"""What the report of a run says, and when it is written."""

import json
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust.base.registry import METHODS, new_estimator
from tests.pipeline.test_faults import interrupt, passes_made
from tests.report.pages import evidence_in, said, text_of
from tests.support import STORED, blobs, labels_in, mixed_frame


@pytest.fixture
def people(command):
    frame = mixed_frame(600, gaps=0.02)[0]
    frame.to_parquet("people.parquet")
    return frame


def summary_in(run):
    return json.loads(Path(run, "summary.json").read_text())


def test_its_figures_are_those_of_the_labeled_rows(command, people):
    printed = command("fit", "people.parquet", "-k", "2:6", "--out", "run").stdout
    groups = people.groupby(labels_in("run"))
    for cluster in evidence_in("run")["clusters"]:
        own = groups.get_group(cluster["number"])
        assert cluster["rows"] == len(own)
        assert len(cluster["traits"]) >= 2
        for trait in cluster["traits"]:
            for rows, key in ((own, "value"), (people, "overall")):
                values = rows[trait["column"]].dropna()
                values = values if trait["category"] is None else values == trait["category"]
                assert trait[key] == pytest.approx(values.mean())
        for example in cluster["examples"]:
            assert example["values"] == [
                None if pd.isna(value) else value for value in own.loc[example["row"]]
            ]
    richest = groups.income.mean().idxmax()
    words = f"high income ({groups.income.mean()[richest]:,.0f})"
    assert words in said("run", "findings")
    assert words in next(line for line in printed.splitlines() if line.split()[:1] == [str(richest)])
    assert "Of the numbers from 2 to 6" in said("run", "findings")
    assert f"Lerman picks {summary_in('run')['selection']['picks']['lerman']}" in said("run", "choice")
    assert "run/report.html" in printed


@pytest.mark.filterwarnings("error:.*(report|described).*")
@pytest.mark.parametrize("method", [name for name in METHODS if name != "consensus"])
def test_every_method_has_a_report_and_a_display(command, method):
    rows = blobs(300, 3, 3)[0].round().astype(np.float32)
    np.save("rows.npy", rows)
    takes_k = "n_clusters" in new_estimator(method).get_params()
    result = command("fit", "rows.npy", "--method", method, *["-k", 3] * takes_k, "--out", "run")
    assert "report" not in result.stderr
    assert evidence_in("run")["saw_rows"]
    model, largest = dclust.load("run"), np.bincount(labels_in("run") + 1)[1:].max()
    assert f"{largest} rows" in said("run", "clusters")
    assert f"{largest} rows" in text_of(model._repr_html_())
    assert "h0" in model.plot(rows).svg
    model.report(rows, "again.html")
    assert f"{np.bincount(model.predict(rows) + 1)[1:].max()} rows" in text_of(Path("again.html"), "clusters")


def test_steps_and_members_are_compared(command, people):
    steps = {
        "a": {"use": "kmeans", "n_clusters": 2},
        "b": {"use": "kmeans", "n_clusters": 9},
        "c": {"use": "consensus", "of": ["a", "b"], "n_clusters": 3},
    }
    dclust.Pipeline({"input": "people.parquet", "steps": steps}).run("run")
    labels, evidence = [labels_in(f"run/steps/{name}") for name in steps], evidence_in("run")
    expected = [[adjusted_rand_score(first, second) for first in labels] for second in labels]
    np.testing.assert_allclose(evidence["agreement"]["adjusted_rand"], expected)
    confidence = pd.Series(zarr.open_array("run/confidence.zarr", mode="r")[:])
    np.testing.assert_allclose(
        evidence["confidence"]["means"], confidence.groupby(labels[2]).mean(), atol=1e-5
    )
    assert sum(evidence["confidence"]["bins"]) == len(people)
    assert f"{expected[0][1]:.2f}" in said("run", "agreement")
    command("consensus", "run/steps/a/labels.zarr", "run/steps/b/labels.zarr", "--out", "joined")
    assert f"9 {adjusted_rand_score(labels[1], labels_in('joined')):.2f}" in said("joined")


def test_it_is_rebuilt_without_the_input(command, people):
    command("fit", "people.parquet", "-k", 3, "--out", "run")
    page = Path("run/report.html").read_text()
    Path("people.parquet").unlink()
    Path("run/report.html").unlink()
    assert command("report", "run").stderr == ""
    assert Path("run/report.html").read_text() == page
    assert "no finished run" in command("report", "typo", exit_code=2).stderr
    Path("run/report.json").write_text(json.dumps(evidence_in("run") | {"clusters": 3}))
    assert "damaged" in command("report", "run", exit_code=2).stderr


def test_it_costs_no_pass_and_is_the_same_made_later_or_in_other_blocks(command):
    zarr.create_array("rows.zarr", data=blobs(40_000, 8, 4, dtype=np.float32)[0], chunks=(3000, 8))
    command("fit", "rows.zarr", "-k", 4, "--out", "with", "--memory", "10MiB")
    printed = command(
        "fit", "rows.zarr", "-k", 4, "--out", "without", "--no-report", "--memory", "10MiB"
    ).stdout
    assert "high x" in printed
    assert not list(Path("without").glob("report*"))
    assert summary_in("with")["passes"] == summary_in("without")["passes"]
    command("report", "without")
    assert evidence_in("without") == evidence_in("with")


@pytest.mark.parametrize("evidence", [None, "report-v1.json"])
def test_a_stored_run_gets_one(command, evidence):
    shutil.copytree(STORED / "run-v1", "run")
    if evidence:
        shutil.copy(STORED / evidence, "run/report.json")
    command("report", "run", "--out", "pages/colleges.html")
    text = text_of(Path("pages/colleges.html"))
    assert "3 clusters in colleges.csv" in text
    assert "EL: No (100%)" in text
    assert ("centers alone" in text) == (evidence is None) == ("Typical rows" not in text)
    assert "dclust run" in text


def test_hidden_rows_are_nowhere_in_the_page(command, people):
    people.loc[0] = [987654.321, "secret-plan", 41.5, "no"]
    people.to_parquet("people.parquet")
    command("fit", "people.parquet", "-k", 4, "--out", "open")
    typical = [row["values"][0] for each in evidence_in("open")["clusters"] for row in each["examples"]]
    secrets = ["secret-plan", "987,654", "987654", "988k", *(f"{value:.7g}" for value in typical if value)]
    assert all(secret in Path("open/report.html").read_text() for secret in secrets)
    command("fit", "people.parquet", "-k", 4, "--out", "hidden", "--hide-rows")
    command("report", "hidden")  # does not bring them back
    command("report", "open", "--hide-rows", "--out", "later.html")
    keys = {"input": "people.parquet", "steps": {"a": {"use": "kmeans", "n_clusters": 4}}}
    dclust.Pipeline(keys).run("again")
    dclust.Pipeline(keys | {"hide_rows": True}).run("again")
    for path in ("hidden/report.html", "hidden/report.json", "later.html", "again/report.html"):
        page = Path(path).read_text()
        assert [secret for secret in secrets if secret in page] == []
        assert page.count("h0") <= 4  # dots: the centers alone
    assert "plan: pro" in said("hidden", "findings")


@pytest.mark.parametrize("broken", ["page_of", "data_of_scores", "_compare_steps"])
def test_a_failed_report_never_loses_the_run(command, people, monkeypatch, broken):
    keys = {"input": "people.parquet", "steps": {"a": {"use": "kmeans", "n_clusters": 3}}}
    with monkeypatch.context() as patch:
        patch.setattr(f"dclust.pipeline.reports.{broken}", lambda *_, **__: 1 / 0)
        assert "the run is whole" in command("fit", "people.parquet", "-k", 3, "--out", "run").stderr
        with warnings.catch_warnings(action="error"), pytest.raises(dclust.DclustWarning, match="is whole"):
            dclust.Pipeline(keys).run("strict")
    np.testing.assert_array_equal(labels_in("strict"), labels_in("run"))
    assert summary_in("strict")["sizes"] == summary_in("run")["sizes"]
    command("report", "run")
    assert "Typical rows" in said("run")


def test_nor_does_a_fault_in_its_part_of_a_pass(command, people, monkeypatch):
    monkeypatch.setattr("dclust.explain.decomposition.ExemplarSearch.map", lambda *_: 1 / 0)
    assert "could not be described" in command("fit", "people.parquet", "-k", 3, "--out", "run").stderr
    assert summary_in("run")["metrics"]["silhouette"] > 0
    assert "centers alone" in said("run")


def test_it_replaces_only_itself(command, people):
    command("fit", "people.parquet", "-k", 2, "--out", "run")
    command("fit", "people.parquet", "-k", 3, "--out", "run", "--overwrite", "--no-report")
    assert not list(Path("run").glob("report*"))
    mine = [Path("run/report.html"), Path("run/report.json")]
    for path in mine:
        path.write_text("mine")
    assert "did not write" in command("fit", "people.parquet", "-k", 2, "--out", "run", "--overwrite").stderr
    assert "did not write" in command("report", "run", exit_code=2).stderr
    command("report", "run", "--out", "other.html")
    keys = {"input": "people.parquet", "steps": {"kmeans": {"use": "kmeans", "n_clusters": 2}}}
    with pytest.warns(dclust.DclustWarning, match="did not write"):
        dclust.Pipeline(keys).run("run")  # which is done already
    assert [path.read_text() for path in mine] == ["mine", "mine"]


@pytest.mark.parametrize("is_wanted", [True, False])
def test_a_run_that_was_cut_off_may_change_its_mind(command, is_wanted):
    np.save("rows.npy", blobs()[0])
    keys = {"input": "rows.npy", "steps": {"a": {"use": "kmeans", "n_clusters": 5}}}
    calm = dclust.Pipeline(keys).run("calm")
    interrupt(dclust.Pipeline(keys | {"report": not is_wanted}), "run", calm["passes"])
    assert dclust.Pipeline(keys | {"report": is_wanted}).run("run")["steps"] == calm["steps"]
    np.testing.assert_array_equal(labels_in("run"), labels_in("calm"))
    assert passes_made("run") == passes_made("calm") + 1
    assert evidence_in("run") == evidence_in("calm") if is_wanted else not Path("run/report.html").exists()


def test_it_says_what_to_distrust(command):
    rows = blobs(900, 3, 3, spread=30)[0]
    np.save("clear.npy", rows)
    command("fit", "clear.npy", "-k", 3, "--scale", "zscore", "--out", "clear")
    assert "lie far apart" in said("clear", "findings")
    assert "No check found" in said("clear", "findings")
    rows[0], rows[1], rows[2:300, 1] = 1e4, np.nan, np.nan
    np.save("flawed.npy", rows * [1000, 1, 1])
    command("fit", "flawed.npy", "-k", 4, "--out", "flawed")
    for doubt in ("has 1 row", "1 row (0.1%) got no cluster", "column x0 makes up", "missing in x1 (33%)"):
        assert doubt in said("flawed", "findings")
    np.save("cloud.npy", np.random.default_rng(0).normal(size=(500, 8)))
    command("fit", "cloud.npy", "-k", "2:5", "--out", "cloud")
    assert "with no clear gaps between them" in said("cloud", "findings")
    assert "featureless cloud" in said("cloud", "findings")


ODD = {
    "one cluster": (blobs(50)[0], 1),
    "one row": (np.ones((1, 3)), 1),
    "one column": (blobs(50, 1)[0], 3),
    "empty clusters": (np.tile(np.eye(2, 3), (9, 1)), 4),
    "constant": (np.ones((9, 2)), 1),
    "a column of gaps": (blobs(50)[0] * [1, np.nan, 1], 2),
    "huge": (blobs(50, 2)[0] * 1e100, 2),
    "minute": (blobs(50)[0] * 1e-100, 2),
    "a row each": (blobs(4)[0], 4),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("rows", "count"), ODD.values(), ids=ODD)
def test_odd_data(command, rows, count):
    np.save("rows.npy", rows)
    assert "report" not in command("fit", "rows.npy", "-k", count, "--out", "run").stderr
    command("report", "run", "--hide-rows", "--out", "hidden.html")
    model = dclust.load("run")
    pages = [Path(path).read_text() for path in ("run/report.html", "hidden.html")]
    for page in (*pages, model._repr_html_(), model.plot().svg, model.plot(rows).svg):
        assert not {"nan", "inf", "None"} & set(re.findall("[A-Za-z]+", page))


def test_rings_are_not_called_overlapping_if_the_method_follows_shapes(command):
    np.save("rings.npy", make_circles(200, factor=0.4, random_state=0)[0])
    method = "--method", "agglomerative", "--param", "linkage=single"
    command("fit", "rings.npy", "-k", 2, *method, "--out", "run")
    assert "judged by density" in said("run")
    assert "overlap heavily" not in said("run")
    assert "not natural groups" not in said("run")
