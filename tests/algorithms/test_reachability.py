"""The searches and the spanning trees, against SciPy on the matrix of all distances."""

import numpy as np
import pytest
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

import dclust
from dclust.algorithms.kd_tree import KDTree
from dclust.algorithms.reachability import AllPairs, Edges, ListedPairs

SHAPES = [(1, 2), (2, 1), (32, 3), (33, 2), (700, 1), (700, 2), (500, 7), (200, 40)]


def points_of(shape, has_ties):
    points = np.random.default_rng(shape).normal(size=shape) * 3
    return points.round() if has_ties else points


def searches(points):
    return [KDTree.of(points), AllPairs(points, lambda queries: cdist(queries, points))]


def graphs(points):
    first, second = np.triu_indices(len(points), 1)
    return [*searches(points), ListedPairs(len(points), first, second, cdist(points, points)[first, second])]


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_neighbors_are_those_of_a_stable_sort(shape, has_ties):
    points, queries = points_of(shape, has_ties), points_of((90, shape[1]), has_ties)
    own, count = cdist(points, points) + np.diag(np.full(len(points), np.inf)), min(9, len(points) - 1)
    for search in searches(points):
        indices, distances = search.neighbors(count)
        np.testing.assert_array_equal(indices, own.argsort(axis=1, kind="stable")[:, :count])
        np.testing.assert_allclose(distances, np.sort(own, axis=1)[:, :count])
        lines = cdist(queries, points)
        np.testing.assert_array_equal(search.nearest(queries)[0][:, 0], lines.argmin(axis=1))
        found = search.nearest(queries, 40, limit=2.5)[0]
        np.testing.assert_array_equal((found >= 0).sum(axis=1), (lines <= 2.5).sum(axis=1).clip(max=40))


def test_a_query_is_measured_on_the_values_that_it_has():
    points, queries = points_of((600, 3), False), points_of((80, 3), False)
    queries[:, 1] = np.nan
    found = KDTree.of(points).nearest(queries)[0][:, 0]
    np.testing.assert_array_equal(found, cdist(queries[:, ::2], points[:, ::2]).argmin(axis=1))


@pytest.mark.parametrize("has_ties", [False, True])
@pytest.mark.parametrize("shape", SHAPES[2:])
def test_core_distances_and_the_tree_are_those_of_all_pairs(shape, has_ties):
    points = points_of(shape, has_ties)
    weights, distances = np.random.default_rng(0).integers(1, 9, len(points)) / 4, cdist(points, points)
    last = (weights[distances.argsort(axis=1)].cumsum(axis=1) < 7).sum(axis=1)
    cores = np.sort(distances, axis=1)[np.arange(len(points)), last]
    lengths = np.maximum(distances / 1.5, np.maximum.outer(cores, cores))
    expected = np.sort(minimum_spanning_tree(np.triu(lengths + 1, 1)).data) - 1
    limit = expected[len(expected) // 2] + 1e-9
    for graph in graphs(points):
        np.testing.assert_allclose(graph.radii(weights, 7), cores)
        np.testing.assert_allclose(graph.radii(weights, 7, limit), np.where(cores <= limit, cores, np.inf))
        edges = graph.spanning_tree(cores, 1.5)
        np.testing.assert_allclose(edges.lengths, expected, atol=1e-12)
        np.testing.assert_allclose(lengths[edges.first, edges.second], expected, atol=1e-12)
        assert not edges.components().any()
        assert len(graph.spanning_tree(cores, 1.5, limit).lengths) == (expected <= limit).sum()


def test_threads_do_not_change_how_ties_fall():
    tree, found = KDTree.of((points_of((20_000, 3), False) * 4).round()), []
    for threads in (1, 4):
        with dclust.settings(threads=threads):
            found.append(vars(tree.spanning_tree(tree.radii(np.ones(len(tree)), 6))))
    np.testing.assert_equal(*found)


def test_noise_joins_the_cluster_that_the_shortest_edges_lead_to():
    lengths = np.array([1.0, 1.0, 3.0, 2.0])
    edges = Edges.of(np.arange(4), np.arange(1, 5), lengths, lengths, np.zeros(5))
    assert edges.spread(np.array([0, -1, -1, -1, 1])).tolist() == [0, 0, 0, 1, 1]
