"""The indices of thousands of clusters, against scikit-learn's and those of the exact passes."""

import json

import numpy as np
import pytest
from sklearn import metrics

import dclust
from dclust.algorithms.indices import indices
from dclust.algorithms.many_clusters import indices_of_many
from dclust.engine.block import Table
from dclust.engine.executor import Executor
from dclust.engine.per_row import labeled
from tests.algorithms.test_inverted_index import context_of
from tests.support import blobs, labels_in

ESTIMATED = ("silhouette", "silhouette_error", "squared_silhouette")


def scored(plan, rows, centers, weights=None, **options):
    with Executor(Table(rows, None, weights), **options) as executor:
        return executor.run(labeled(centers.labels, plan))


@pytest.mark.parametrize("is_messy", [False, True])
def test_they_agree_with_the_exact_indices_for_any_blocks(is_messy):
    rows = blobs(9000, 5, 30, spread=3)[0] * [1, 10, 100, 1, 1] + 1000
    points, weights = np.vstack([rows[:300], np.full(5, 1e7)]), None  # the last cluster is empty
    if is_messy:
        rows[5::9, 1] = rows[7::500] = np.nan
        weights = np.random.default_rng(0).integers(4, size=len(rows)).astype(float)
    context = context_of(rows, "zscore", weights)
    centers = context.centers(points)
    found = scored(indices_of_many(context, centers, 0), rows, centers, weights)
    assert found == scored(indices_of_many(context, centers, 0), rows, centers, weights, block_bytes=9000)
    exact = scored(indices(context, len(centers)), rows, centers, weights)
    for name in found.keys() - ESTIMATED:
        assert found[name] == (exact[name] and pytest.approx(exact[name], rel=1e-9)), name
    assert found["squared_silhouette"] == pytest.approx(exact["squared_silhouette"], abs=0.04)
    assert found["silhouette"] == pytest.approx(exact["silhouette"], abs=0.06)


def test_a_run_of_many_clusters_is_scored_in_this_way_and_can_be_described_later(command, tmp_path):
    rows = blobs(8000, 6, 40)[0]
    np.save(tmp_path / "rows.npy", rows)
    command("fit", "rows.npy", "-k", 1100, "--out", "run")
    found, labels = json.loads((tmp_path / "run/summary.json").read_text())["metrics"], labels_in("run")
    assert found["calinski_harabasz"] == pytest.approx(metrics.calinski_harabasz_score(rows, labels))
    assert found["davies_bouldin"] == pytest.approx(metrics.davies_bouldin_score(rows, labels))
    assert (
        abs(found["silhouette"] - metrics.silhouette_score(rows, labels))
        < 3 * found["silhouette_error"]
        < 0.04
    )
    assert "dclust report" in (tmp_path / "run/report.html").read_text()
    np.testing.assert_array_equal(
        np.loadtxt("run/centers.csv", delimiter=",", skiprows=1), dclust.load("run").cluster_centers_
    )
