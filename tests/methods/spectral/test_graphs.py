"""Cuts of given graphs: Mirkin's answers, brute force and dense eigenvectors."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import laplacian
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from dclust import DclustWarning, InputError, SpectralClustering
from dclust.methods.spectral import graph as spectrum
from dclust.methods.spectral.cuts import sweep
from dclust.methods.spectral.graph import AffinityGraph, spectrum_of
from tests.support import FIXTURES, book_table, partition

RULES = ("refined", "kmeans", "sweep", "sign")
COLLEGES = book_table("colleges_standardized").to_numpy()
AFF = np.exp(-18 / 7 * cdist(COLLEGES, COLLEGES, "sqeuclidean")) - np.eye(8)
ROACH, CONFUSION, BALL_AND_RING = (
    pd.read_csv(FIXTURES / f"{name}.csv", index_col=0).to_numpy(float)
    for name in ("cockroach", "confusion", "ball_ring")
)
SUBJECTS = [[1, 2, 3], [4, 5, 6], [7, 8]]


def cut(matrix, count, rule="kmeans", weights=None):
    model = SpectralClustering(count, affinity="precomputed", assign_labels=rule)
    return model.fit(matrix, sample_weight=weights)


def graph_of(links):
    return AffinityGraph(links, np.ones(links.shape[0]))


def plain_cut(links, labels):
    return sum(links[labels == k][:, labels != k].sum() / links[labels == k].sum() for k in set(labels))


def random_links(size, seed):
    upper = np.triu(np.random.default_rng(seed).random((size, size)) ** 6, 1)
    return upper + upper.T


def cycle(size):
    step = sparse.csr_array(np.roll(np.eye(size), 1, axis=1))
    return step + step.T


def cliques(*sizes):
    return block_diag(*(1 - np.eye(size) for size in sizes))


def test_the_colleges_spectrum_and_cuts():
    graph = graph_of(AFF)
    values, coordinates = spectrum_of(graph, 7, 0)
    assert values == pytest.approx([0.2184, 0.4960, 1.1159, 1.3368, 1.4402, 1.6279, 1.7648], abs=1e-4)
    second = [0.4555, 0.4755, 0.3121, -0.1111, -0.2424, -0.1896, -0.4487, -0.4008]
    assert coordinates[:, 0] * np.sqrt(AFF.sum(axis=1) / AFF.sum()) == pytest.approx(second, abs=1e-4)
    cuts = [graph.normalized_cut(np.isin(np.arange(1, 9), own) * 1) for own in SUBJECTS]
    assert cuts == pytest.approx([0.2556, 0.5220, 0.4289], abs=1e-4)


def test_the_book_s_rule_stops_the_colleges_at_three():
    model = cut(AFF, "auto", "sign")
    assert (partition(model.labels_), model.n_clusters_) == (SUBJECTS, 3)
    assert model.eigenvalues_ == pytest.approx([0, 0.2184, 0.4380], abs=1e-4)
    assert partition(cut(AFF, 2, "sign").labels_) == [[1, 2, 3], [4, 5, 6, 7, 8]]
    further = [cut(AFF[own][:, own], 2, "sign").eigenvalues_[1] for own in np.split(np.arange(8), [3, 6])]
    assert sorted(further) == pytest.approx([1.3000, 1.3755, 2], abs=1e-4)
    assert partition(cut(AFF, 3).labels_) == partition(cut(AFF, 3, "refined").labels_) == SUBJECTS


def test_the_colleges_from_their_features():
    model = SpectralClustering("auto", affinity="rbf", gamma=18 / 7, assign_labels="sign").fit(COLLEGES)
    assert partition(model.labels_) == SUBJECTS
    assert model.eigenvalues_ == pytest.approx([0, 0.2184, 0.4380], abs=1e-4)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_cockroach(form):
    by_sign, by_sweep = cut(form(ROACH), 2, "sign"), cut(form(ROACH), 2, "sweep")
    assert cut(form(ROACH), 3).eigenvalues_ == pytest.approx([0, 0.1058, 0.1476], abs=1e-4)
    assert partition(by_sign.labels_) == [[1, 2, 3, 4, 5, 6], [7, 8, 9, 10, 11, 12]]
    assert by_sign.normalized_cut_ == pytest.approx(0.4615, abs=1e-4)
    assert min(partition(by_sweep.labels_), key=len) in ([1, 2, 3], [7, 8, 9])
    assert by_sweep.normalized_cut_ == pytest.approx(0.247619, abs=1e-6)


@pytest.mark.parametrize("rule", ["refined", "kmeans"])
def test_the_confused_digits(rule):
    assert partition(cut(CONFUSION + CONFUSION.T, 3, rule).labels_) == [[1, 4, 7], [2, 3, 5, 9], [6, 8, 10]]


@pytest.mark.parametrize("rule", RULES)
def test_the_ball_and_the_ring(rule):
    model = SpectralClustering(2, affinity="rbf", gamma=1 / 30, assign_labels=rule).fit(BALL_AND_RING)
    assert partition(model.labels_) == [list(range(1, 21)), list(range(21, 41))]
    assert model.eigenvalues_[1] == pytest.approx(6.9644e-5, abs=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_a_sweep_finds_the_best_prefix_and_no_cut_beats_the_eigenvalue(seed):
    links, line = random_links(9, seed), np.random.default_rng(seed).permutation(9) * 1.0
    best = min(plain_cut(links, line <= last) for last in range(8))
    assert plain_cut(links, sweep(graph_of(links), line)) == pytest.approx(best)
    swept, signed = cut(links, 2, "sweep"), cut(links, 2, "sign")
    optimum = min(plain_cut(links, np.array([0, *rest])) for rest in list(product((0, 1), repeat=8))[1:])
    assert swept.normalized_cut_ == pytest.approx(plain_cut(links, swept.labels_))
    assert swept.eigenvalues_[1] <= optimum <= swept.normalized_cut_ + 1e-12 <= signed.normalized_cut_ + 2e-12


@pytest.mark.parametrize("seed", range(3))
def test_refining_never_raises_the_cut(seed):
    links = random_links(60, seed) ** 8
    plain, refined = cut(links, 4), cut(links, 4, "refined")
    assert refined.normalized_cut_ == pytest.approx(plain_cut(links, refined.labels_))
    assert refined.eigenvalues_.sum() <= refined.normalized_cut_ <= plain.normalized_cut_


def test_refining_finds_a_weak_seam_that_the_second_eigenvector_runs_along():
    """Two paths side by side, joined by faint rungs: it is cheapest to cut all of those."""
    path, rungs = np.eye(100, k=1) + np.eye(100, k=-1), np.eye(100) * 0.002
    ladder = np.block([[path, rungs], [rungs, path]])
    assert cut(ladder, 2, "refined").labels_.tolist() == [0] * 100 + [1] * 100
    assert cut(ladder, 2).normalized_cut_ > 0.01


def star(size):
    links = np.zeros((size, size))
    links[0, 1:] = links[1:, 0] = 1
    return sparse.csr_array(links)


def gaussian_line(size):
    places = np.random.default_rng(0).random((size, 1)) * 100
    return np.exp(-cdist(places, places, "sqeuclidean")) - np.eye(size)


@pytest.mark.parametrize("may_factor", [True, False])
@pytest.mark.parametrize(
    "make",
    [cycle, star, cliques, gaussian_line, lambda size: sparse.csr_array(random_links(size, 0) > 0.9) * 1.0],
)
def test_iterated_eigenpairs_are_the_dense_ones_even_when_repeated(make, may_factor, monkeypatch):
    monkeypatch.setattr(spectrum, "MAX_FACTORING", spectrum.MAX_FACTORING * may_factor)
    graph = graph_of(make(400))
    matrix = laplacian(graph.links.toarray() if graph.is_sparse else graph.links, normed=True)
    values, coordinates = spectrum_of(graph, 5, 0)
    vectors = coordinates * np.sqrt(graph.degrees / graph.degrees.sum())[:, None]
    with threadpool_limits(1):
        np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[1:6], atol=1e-10)
        np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-7)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(5), atol=1e-9)


def test_vectors_that_do_not_settle_give_a_warning(monkeypatch):
    monkeypatch.setattr(spectrum, "MAX_ROUNDS", 1)
    with pytest.warns(DclustWarning, match="did not settle"):
        assert cut(cycle(400), 2).n_clusters_ == 2


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("size", [24, 420])
def test_a_cycle_is_cut_into_the_same_arcs_in_any_form_and_with_any_threads(rule, size):
    labels = cut(cycle(size), 2, rule).labels_
    assert np.count_nonzero(labels != np.roll(labels, 1)) == 2
    assert np.bincount(labels).tolist() == [size // 2] * 2
    with threadpool_limits(1):
        np.testing.assert_array_equal(cut(cycle(size).toarray() * 3e100, 2, rule).labels_, labels)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_pieces_and_lone_rows_are_clusters(rule, form):
    links = cliques(3, 1, 4, 4)
    links[7, 8] = links[8, 7] = 1e-30
    assert cut(form(links), 3, rule).labels_.tolist() == [1] * 3 + [2] + [0] * 8
    model = cut(form(links), 4, rule)
    assert partition(model.labels_) == [[1, 2, 3], [4], [5, 6, 7, 8], [9, 10, 11, 12]]
    assert model.n_connected_components_ == 3
    with pytest.warns(DclustWarning, match="3 unlinked pieces for 2 clusters"):
        assert cut(form(links), 2, rule).labels_.tolist() == [1] * 4 + [0] * 8


def test_a_graph_with_no_links():
    assert cut(np.zeros((3, 3)), 3).labels_.tolist() == [0, 1, 2]
    assert cut(np.eye(1), 1).labels_.tolist() == [0]


@pytest.mark.parametrize("rule", RULES)
def test_a_weight_is_so_many_copies_of_an_entity(rule):
    links, copies = AFF + np.eye(8), np.array([3, 1, 0, 2, 1, 1, 4, 1])
    weighted = cut(links, 3, rule, copies)
    repeated = cut(links.repeat(copies, axis=0).repeat(copies, axis=1), 3, rule)
    assert partition(weighted.labels_.repeat(copies)) == partition(repeated.labels_)
    assert weighted.eigenvalues_ == pytest.approx(repeated.eigenvalues_)
    assert weighted.normalized_cut_ == pytest.approx(repeated.normalized_cut_)
    assert weighted.labels_[2] == weighted.labels_[AFF[2].argmax()]


def test_what_has_no_cut_is_refused():
    with pytest.raises(InputError, match="normalized cut"):
        cut(AFF - 0.1, 2)
    with pytest.raises(InputError, match="give a number of clusters"):
        cut(sparse.csr_array(ROACH), "auto", "sweep")
