"""Micro-clusters, against the rows that they stand for."""

from functools import partial

import dask.array as da
import numpy as np
import pytest

import dclust
from dclust import InputError
from dclust.algorithms.micro_clusters import RowLimits, is_exact, micro_cluster_count
from dclust.algorithms.summary import summarize
from dclust.base.registry import restore
from dclust.data.scaling import standardized
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.io.inputs import as_dataset
from tests.support import blobs, mixed_frame


def opened(rows, weights=None):
    dataset = as_dataset(rows, weights, None)
    return dataset.table, ColumnEncoding(dataset.schema)


def found(rows, count, weights=None, scale="none"):
    """The micro-clusters, each row's label, and the passes that finding them took."""
    table, columns = opened(rows, weights)
    with Executor(table) as executor:
        micro_clusters = executor.run(
            summarize(FitInput(executor.table, columns), count, 0, partial(standardized, scale=scale))
        ).micro_clusters
        passes = executor.passes
        return micro_clusters, executor.reduce(Gather(micro_clusters.nearest.labels)), passes


def assert_summarizes(micro_clusters, labels, rows, weights):
    for group in range(len(micro_clusters)):
        own = np.ma.masked_invalid(rows[labels == group])
        own_weights = weights[labels == group]
        mean = np.ma.average(own, axis=0, weights=own_weights)
        assert micro_clusters.weights[group] == pytest.approx(own_weights.sum())
        assert np.ma.allclose(micro_clusters.centroids[group], mean)
        scatter = (np.square(own - mean).sum(axis=1) * own_weights).sum()
        assert micro_clusters.scatter[group] == pytest.approx(scatter, abs=1e-9)
        assert micro_clusters.first_rows[group] == np.flatnonzero(labels == group)[0]


def test_exact_micro_clusters_are_the_distinct_rows_by_first_appearance():
    rows = np.array([[5, 5], [1, 1], [np.nan, np.nan], [5, 5], [9, 0], [3, 3], [np.nan, 1.2]])
    micro_clusters, labels, passes = found(rows, None, np.array([1, 2, 1, 3, 0, 1, 1]))
    assert micro_clusters.points.tolist() == [[5, 5], [1, 1], [3, 3], [1, 1.2]]
    assert micro_clusters.weights.tolist() == [4, 2, 1, 1]
    assert micro_clusters.row_labels.tolist() == [0, 1, -1, 0, -1, 2, 3]
    assert (labels.tolist(), passes) == ([0, 1, -1, 0, 0, 2, 3], 1)


def test_a_row_with_a_missing_value_joins_a_row_that_it_equals_otherwise():
    micro_clusters, _, _ = found(np.array([[np.nan, 1], [4, 1], [0, 7]]), None)
    assert (micro_clusters.points.tolist(), micro_clusters.weights.tolist()) == ([[4, 1], [0, 7]], [2, 1])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("n_far", [3, 12])
def test_summaries_are_exact_and_rare_outliers_stand_apart(gaps, n_far):
    rows = blobs(200_000, 3, 4, dtype=np.float64)[0] + 1000
    weights = np.random.default_rng(0).uniform(0.5, 2, len(rows))
    far = slice(100_000, 100_000 + n_far)
    rows[far] += 100
    if gaps:
        rows[17::19, 1] = np.nan
    micro_clusters, labels, passes = found(rows, 40, weights)
    assert_summarizes(micro_clusters, labels, rows, weights)
    assert np.isin(labels, labels[far]).sum() == n_far
    assert passes <= 2 + gaps


def test_outliers_anywhere_in_the_sample_get_micro_clusters_of_their_own():
    rows = blobs(12_000, 3, 4)[0]
    rows[::400] = np.random.default_rng(0).normal(size=(30, 3)) * 10**4
    micro_clusters, labels, _ = found(rows, 200)
    assert micro_clusters.weights[labels[::400]].tolist() == [1] * 30


def test_many_copies_of_a_light_far_row_stand_apart():
    rows, weights = blobs(30_000, 2, 3, dtype=np.float64)[0], np.ones(30_000)
    rows[:1000], weights[:1000] = 500, 1e-9
    micro_clusters, labels, _ = found(rows, 20, weights)
    assert_summarizes(micro_clusters, labels, rows, weights)
    assert np.count_nonzero(labels == labels[0]) == 1000


def test_scatter_within_and_between_add_up_with_categories():
    micro_clusters, _, _ = found(mixed_frame(6000, 0, 0)[0], 30, scale="zscore")
    between = (np.square(micro_clusters.centered).sum(axis=1) * micro_clusters.weights).sum()
    total = micro_clusters.context.mean_variance * micro_clusters.context.scaling.n_columns * 6000
    assert between + micro_clusters.scatter.sum() == pytest.approx(total)


def test_few_distinct_rows_are_each_a_micro_cluster():
    micro_clusters, _, _ = found(np.tile(np.eye(3), (50, 1)), 10)
    assert (micro_clusters.weights.tolist(), micro_clusters.scatter.tolist()) == ([50] * 3, [0] * 3)
    assert "3 micro-clusters" in micro_clusters.findings()[0]


def test_too_many_rows_for_the_exact_algorithm_are_refused_unread():
    table, columns = opened(da.zeros((10**9, 2), chunks=(10**7, 2)))
    with pytest.raises(InputError, match=r"at most 200 rows.*'scalable'"):
        is_exact("exact", table, RowLimits(100, 200), columns)
    assert not is_exact("auto", table, RowLimits(100, 200), columns)


def test_the_number_of_micro_clusters():
    assert [micro_cluster_count("auto", k, 5000) for k in (None, 8, 100, 1000)] == [1000, 1000, 2000, 5000]
    with pytest.raises(InputError, match="from 8 to 5,000"):
        micro_cluster_count(7, 8, 5000)


def test_a_model_checks_its_saved_representatives():
    saved = dclust.SpectralClustering(2, n_neighbors=2).fit(rows := np.eye(3)).to_saved()
    assert restore(saved).predict(rows).tolist() == saved.arrays["entity_clusters"].tolist()
    for damage in ({"entities": rows[:, :2]}, {"entity_clusters": np.array([0, 1, 2])}):
        with pytest.raises(ValueError, match="representatives"):
            restore(saved._replace(arrays=saved.arrays | damage))
