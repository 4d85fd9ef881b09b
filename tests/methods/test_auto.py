"""AutoCluster finds planted clusters of several shapes, and says when there are none."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import AutoCluster, DclustWarning, InputError
from dclust.base.registry import new_estimator
from dclust.methods.auto.borders import Landscape
from tests.support import labels_in

RNG = np.random.default_rng


def gaussians(centers, spreads, size=150):
    labels = np.arange(len(centers)).repeat(size)
    noise = RNG(0).normal(size=(len(labels), len(centers[0])))
    return np.array(centers)[labels] + noise * np.array(spreads)[labels], labels


ROUND = gaussians([(0, 0), (6, 0), (0, 6), (6, 6), (12, 3)], [(1, 1)] * 5, 80)
CROSSING = gaussians([(0, 0), (3, 2)], [(3, 0.2), (0.2, 2)])
RINGS = make_circles(500, noise=0.04, factor=0.4, random_state=0)


@pytest.fixture(scope="module")
def on_rings():
    return AutoCluster().fit(RINGS[0])


def test_rings_get_a_method_for_any_shape(on_rings):
    assert (on_rings.method_, on_rings.n_clusters_, on_rings.has_structure_) == ("hdbscan", 2, True)
    assert adjusted_rand_score(RINGS[1], on_rings.labels_) == 1
    assert {each["family"] for each in on_rings.candidates_} == {"centroid", "mixture", "density", "graph"}
    new, truth = make_circles(200, noise=0.04, factor=0.4, random_state=1)
    assert adjusted_rand_score(truth, on_rings.predict(new)) == 1


@pytest.mark.parametrize(("case", "method", "least"), [(ROUND, "kmeans", 0.97), (CROSSING, "mixture", 0.8)])
def test_the_simplest_method_that_fits_is_chosen(case, method, least):
    rows, truth = case
    model = AutoCluster().fit(rows)
    assert (model.method_, model.n_clusters_) == (method, truth.max() + 1)
    assert adjusted_rand_score(truth, model.labels_) > least
    assert model.best_estimator_.transform(rows).shape == (len(rows), model.n_clusters_)


def test_each_candidate_s_parameters_give_the_clusters_that_were_judged(on_rings):
    for candidate in on_rings.candidates_:
        labels = (
            new_estimator(candidate["method"]).set_params(**candidate["parameters"]).fit_predict(RINGS[0])
        )
        assert len(set(labels)) == candidate["n_clusters"]
        assert adjusted_rand_score(on_rings.labels_, labels) == pytest.approx(
            candidate["agreement"], abs=0.05
        )


def test_a_choice_on_a_sample_holds_on_all_rows(monkeypatch):
    monkeypatch.setattr("dclust.methods.auto.candidates.MAX_ROWS", 500)
    rows, truth = make_moons(20_000, noise=0.06, random_state=0)
    model = AutoCluster(random_state=5).fit(rows)
    assert model.n_clusters_ == 2
    assert adjusted_rand_score(truth, model.labels_) > 0.99


def test_one_skewed_cloud_gets_segments_and_a_warning():
    with pytest.warns(DclustWarning, match="no natural clusters"):
        model = AutoCluster().fit(RNG(0).lognormal(size=(400, 3)))
    assert (model.method_, model.has_structure_) == ("kmeans", False)
    assert 3 <= model.n_clusters_ <= 8
    assert model.cluster_sizes_.min() >= 0.04 * 400


def test_a_given_count_leaves_only_the_method_to_choose():
    model = AutoCluster(2).fit(RINGS[0])
    assert adjusted_rand_score(RINGS[1], model.labels_) == 1
    assert {each["n_clusters"] for each in model.candidates_} == {2}
    with pytest.raises(InputError, match="3"):
        AutoCluster(3).fit([[0.0], [1.0]])


def test_columns_in_other_units_are_scaled_and_missing_values_make_no_cluster():
    rows, truth = gaussians([(0, 0, 0), (7, 7, 0), (0, 7, 7)], [(1, 1, 1)] * 3, 100)
    rows[:, 2] *= 1000
    rows[::7, 0] = np.nan
    model = AutoCluster().fit(rows)
    assert (model.candidates_[0]["parameters"]["scale"], model.n_clusters_) == ("zscore", 3)
    assert adjusted_rand_score(truth, model.labels_) > 0.95


@pytest.mark.parametrize("rows", [np.ones((1, 2)), np.ones((40, 2)), np.eye(3), np.arange(25.0)[:, None]])
def test_few_or_equal_rows_give_a_valid_result(rows, tmp_path):
    model = AutoCluster().fit(rows)
    assert model.labels_.min() == 0
    assert model.cluster_sizes_.sum() == len(rows)
    model.report(rows, tmp_path / "report.html")


def test_a_count_above_the_distinct_rows_is_kept_and_warned_of():
    with pytest.warns(DclustWarning, match="2 of the 5 clusters are empty"):
        model = AutoCluster(5).fit(np.eye(3).repeat(20, axis=0))
    assert sorted(model.cluster_sizes_) == [0, 0, 20, 20, 20]


def test_a_column_without_values_hides_no_valley():
    labels = AutoCluster(2).fit_predict(np.column_stack([RINGS[0], np.full(len(RINGS[0]), np.nan)]))
    assert adjusted_rand_score(RINGS[1], labels) == 1


def test_a_border_has_evidence_only_in_a_valley():
    rng = RNG(0)
    flat = rng.random((800, 2))
    parted = flat + np.outer(flat[:, 0] > 0.5, (0.15, 0))
    sides, weights = (flat[:, 0] > 0.5).astype(int), np.ones(800)
    assert Landscape(flat).borders(sides, weights).weakest < 0.5
    borders = Landscape(parted).borders(sides, weights)
    assert borders.weakest > 1.5
    assert borders.score() == pytest.approx(np.log(2), abs=0.01)


def test_hdbscan_with_a_count_keeps_the_most_distinct_peaks():
    rows, truth = gaussians([(0, 0), (5, 0), (40, 0)], [(1, 1)] * 3)
    for count, expected in ((2, truth // 2), (3, truth)):
        labels = dclust.HDBSCAN(15, n_clusters=count, assign_noise=True).fit_predict(rows)
        assert adjusted_rand_score(expected, labels) > 0.93
    assert dclust.HDBSCAN(100, 5, n_clusters=5).fit(rows).n_clusters_ == 3


def test_the_command_prepares_a_table_and_its_run_can_be_continued(command):
    rows, truth = ROUND
    plans = RNG(0).choice(["a", "b"], len(rows), p=[0.97, 0.03])
    pd.DataFrame({"spend": np.exp(rows[:, 0]), "age": rows[:, 1], "plan": plans}).to_csv("x.csv", index=False)
    command("fit", "x.csv", "--method", "auto", "--ignore", "plan", "--out", "run")
    summary = json.loads(Path("run/summary.json").read_text())
    assert "logarithms of spend" in summary["preparation"][0]
    assert adjusted_rand_score(truth, labels_in("run")) > 0.9
    assert summary["method_choice"]["method"] == "kmeans"
    command("export", "run", "--out", "rows.csv", "--add", "distance")
    assert pd.read_csv("rows.csv").distance.gt(0).all()
    command("fit", "x.csv", "--like", "run", "--method", "auto", "--out", "again", "--no-report")
    assert np.mean(labels_in("again") == labels_in("run")) > 0.98
