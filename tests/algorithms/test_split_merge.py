"""The start for many clusters, and the fits that stop early."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans as ScikitKMeans

import dclust
from dclust.algorithms.effort import DEFAULT
from dclust.algorithms.lloyd import AcceleratedLloyd
from dclust.algorithms.split_merge import SplitAndMerge
from dclust.engine.block import Table
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.sampling import Sample
from tests.algorithms.test_inverted_index import context_of
from tests.support import assert_same_fit, blobs, block_of, missed


def uniform(n_rows, width=8):
    return np.random.default_rng(0).random((n_rows, width), np.float32)


def test_a_split_saves_what_it_says():
    rng = np.random.default_rng(0)
    rows, weights = rng.standard_normal((600, 11)) * np.arange(1, 12), rng.exponential(size=600)
    labels, context = rng.integers(5, size=600).astype(np.int32), context_of(rows, "zscore")
    found = SplitAndMerge(context, DEFAULT)._splits(block_of(rows, weights=weights), labels, np.ones((6, 11)))
    assert found.weights[5] == found.gains[5] == 0
    for k in range(5):
        own, weight = rows[labels == k], weights[labels == k]
        np.testing.assert_allclose(found.points[k], np.average(own, 0, weight))
        second = -found.offsets[k] * found.first_weights[k] / (weight.sum() - found.first_weights[k])
        centers = found.points[k] + np.array([0 * second, found.offsets[k], second])
        distances = cdist(own / rows.std(axis=0), centers / rows.std(axis=0), "sqeuclidean")
        assert found.errors[k] == pytest.approx(weight @ distances[:, 0])
        saved = found.errors[k] - weight @ distances[:, 1:].min(axis=1)
        assert 0.8 * saved < found.gains[k] <= saved * (1 + 1e-9)


@pytest.mark.parametrize("effort", ["fast", "default"])
@pytest.mark.parametrize(("width", "count", "spread"), [(2, 150, 2000), (32, 400, 2), (16, 2200, 20)])
def test_every_separated_cluster_is_found(effort, width, count, spread):
    rows, truth, _ = blobs(25 * count + 4000, width, count, spread, dtype=np.float32)
    model = dclust.KMeans(count, effort=effort).fit(rows)
    assert missed(truth, model.cluster_centers_) == 0


@pytest.mark.parametrize(("effort", "count"), [("fast", 4), ("fast", 6), ("fast", 140), ("default", 140)])
def test_rare_distant_clusters_are_found(effort, count):
    rows = uniform(400_000, 3)
    rare = {7: [900, 0, 0], 200_001: [0, -700, 0], 399_990: [0, 0, 800]}
    for first, place in rare.items():
        rows[first : first + 2] += np.float32(place)
    model = dclust.KMeans(count, effort=effort).fit(rows)
    assert model.cluster_sizes_[model.labels_[list(rare)]].tolist() == [2, 2, 2]


def test_the_default_comes_close_to_convergence_in_few_reads():
    rows = da.from_array(uniform(150_000, 12), chunks=(20_000, 12))
    with dclust.settings(memory="4MiB"):
        default, fast = (dclust.KMeans(150, effort=effort).fit(rows) for effort in ("default", "fast"))
    full = dclust.KMeans(150, init=default.cluster_centers_, max_iter=3000).fit(rows.compute())
    assert default.n_passes_ <= 11
    assert fast.n_passes_ <= 5
    assert full.n_iter_ > 30
    assert full.inertia_ < default.inertia_ < min(1.003 * full.inertia_, fast.inertia_)
    assert (default.converged_, full.converged_) == (False, True)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_approximate_steps_end_in_exact_labels_and_beat_ten_plain_ones(metric):
    rows = uniform(30_000, 5) - np.float32(0.5)
    model = dclust.KMeans(2500, metric=metric).fit(rows)
    distances = cdist(rows[:3000], model.cluster_centers_, "sqeuclidean" if metric == "euclidean" else metric)
    np.testing.assert_array_equal(model.labels_[:3000], distances.argmin(axis=1))
    assert model.cluster_sizes_.min() > 0
    plain = dclust.KMeans(2500, metric=metric, init="random", n_init=1, max_iter=10).fit(rows)
    assert model.inertia_ < plain.inertia_


@pytest.mark.parametrize("memory", ["1MiB", "1GiB"])
def test_clusters_that_approximate_steps_left_empty_are_refilled(memory):
    rows = uniform(200_000, 2)
    sample, context = Sample(5000, 0, len(rows)).map(block_of(rows)), context_of(rows)
    points = np.vstack([rows[:2100], np.full((9, 2), 50.0)])
    steps = AcceleratedLloyd(context, 0, sample=sample, effort=DEFAULT)
    with dclust.settings(memory=memory), Executor(Table(rows)) as executor:
        model = executor.run(steps.run(points, 2)).model
        labels = executor.reduce(Gather(model))
    assert executor.passes >= 5
    assert len(np.unique(labels)) == len(points)
    np.testing.assert_array_equal(labels, cKDTree(model.points).query(rows)[1])


def test_fewer_distinct_rows_than_clusters_give_a_warning_and_no_error():
    rows = np.tile(uniform(90), (60, 1))
    with pytest.warns(dclust.DclustWarning, match="only 90 distinct rows"):
        assert dclust.KMeans(200).fit(rows).inertia_ == 0


def test_a_huge_outlier_does_not_hide_the_other_clusters():
    rows, truth, _ = blobs(12_000, 6, 200, spread=50)
    rows[5] = 1e40
    assert missed(np.vstack([truth, rows[5]]), dclust.KMeans(201).fit(rows).cluster_centers_) == 0


@pytest.mark.parametrize("init", ["k-means++", "random", uniform(20)])
def test_other_starts_stay_plain_lloyd(init):
    rows = uniform(40_000).astype(np.float64)
    fast, full = (dclust.KMeans(20, init=init, n_init=1, effort=e).fit(rows) for e in ("fast", "full"))
    assert_same_fit(fast, full)
    if not isinstance(init, str):
        np.testing.assert_array_equal(fast.labels_, ScikitKMeans(20, init=init, n_init=1).fit(rows).labels_)


def test_a_tolerance_of_zero_asks_for_a_fixed_point():
    rows = uniform(40_000, 3).astype(np.float64)
    model = dclust.KMeans(5, tol=0).fit(rows)
    np.testing.assert_allclose(model.cluster_centers_, pd.DataFrame(rows).groupby(model.labels_).mean())


@pytest.mark.parametrize("method", ["IntelligentKMeans", "AdaptiveKMeans", "MinkowskiKMeans", "FuzzyKMeans"])
def test_other_centroid_methods_stop_early_too(method):
    rows, estimator = uniform(60_000, 2 if method == "FuzzyKMeans" else 5), getattr(dclust, method)
    once = {"n_init": 1} if "n_init" in estimator().get_params() else {}
    default, full = (estimator(7, effort=effort, **once).fit(rows) for effort in ("default", "full"))
    assert default.n_iter_ <= 9
    assert default.n_iter_ < full.n_iter_
    assert default.score(rows) == pytest.approx(full.score(rows), rel=0.03)


def test_the_command_says_that_it_stopped_early(command, tmp_path):
    np.save(tmp_path / "rows.npy", uniform(40_000))
    printed = command("fit", "rows.npy", "-k", 20, "--effort", "fast", "--no-report", "--out", "run")
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert not summary["findings"]  # those are of the data, and open the report
    assert 'gain too little for effort="fast"' in summary["steps"]["kmeans"]["early_stop"]
    assert "gain too little" in printed.output
    assert summary["passes"] <= 6


def test_k_means_plus_plus_adds_thousands_of_seeds_in_batches():
    rows, truth, _ = blobs(40_000, 8, 4200, spread=300)
    model = dclust.KMeans(4200, init="k-means++", max_iter=2).fit(rows)
    assert missed(truth, model.cluster_centers_) < 42
