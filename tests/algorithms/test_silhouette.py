import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics import silhouette_samples

from dclust.algorithms.silhouette import MeanDistances
from tests.support import blobs


def mean_distances(distances, labels, n_clusters, n_batches=1):
    sums = (np.arange(n_clusters)[:, None] == labels) @ distances
    sizes = np.bincount(labels, minlength=n_clusters)
    return MeanDistances.from_sums(np.array_split(sums, n_batches), labels, sizes, sizes[labels] - 1)


@pytest.mark.parametrize("n_batches", [1, 3, 7])
def test_the_widths_are_those_of_scikit_learn_with_a_singleton_and_an_empty_cluster(n_batches):
    rows = blobs(60, 3)[0].astype(float)
    labels = np.append(np.random.default_rng(0).choice([0, 1, 3, 4, 5], 59), 6)
    distances = cdist(rows, rows)
    found = mean_distances(distances, labels, 7, n_batches)
    np.testing.assert_allclose(found.widths, silhouette_samples(distances, labels, metric="precomputed"))
    to_neighbors = [distances[row, labels == cluster].mean() for row, cluster in enumerate(found.neighbors)]
    np.testing.assert_allclose(found.nearest, to_neighbors)


@pytest.mark.parametrize(("distance", "labels"), [(1.0, [1, 1, 1, 1]), (0.0, [0, 0, 1, 1])])
def test_a_single_cluster_and_equal_rows_have_the_width_0(distance, labels):
    assert mean_distances(distance * (1 - np.eye(4)), np.array(labels), 2).widths.tolist() == [0] * 4
