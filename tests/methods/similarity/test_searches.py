"""Against brute force, the definitions, scipy and planted graphs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.optimize import lsq_linear
from sklearn.metrics import adjusted_rand_score, completeness_score

from dclust import AdditiveClustering, SimilarityClustering
from tests.methods.similarity import definitions
from tests.methods.similarity.definitions import TIE, criterion_of, matrices, partitions, planted, shifted
from tests.support import blobs, partition

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
SUMS, SEARCHES = ["uniform", "modularity"], ["agglomerative", "divisive", "addrem"]
CRITERIA = [*SUMS, "semi-average"]
FORMS = st.sampled_from([np.asarray, sparse.csr_array])
COUNTS = st.sampled_from([None, 1, 2, 3, 5])


def fitted(matrix, n_clusters=None, sample_weight=None, kind=SimilarityClustering, **parameters):
    return kind(n_clusters, affinity="precomputed", **parameters).fit(matrix, sample_weight=sample_weight)


def suited(a, criterion, count):
    count = count or (2 if criterion == "semi-average" else None)
    return abs(a) if criterion == "modularity" else a, count and min(count, len(a))


@given(matrices(signed=True), st.sampled_from(CRITERIA), COUNTS, FORMS)
def test_the_merges_are_those_of_the_definition(a, criterion, count, form):
    a, count = suited(a, criterion, count)
    expected = definitions.merged(criterion_of(a, criterion), len(a), count)
    assert partition(fitted(form(a), count, criterion=criterion, refine=False).labels_) == partition(expected)


@settings(max_examples=30)
@given(matrices(signed=True), st.sampled_from(SUMS), FORMS)
def test_addrem_is_that_of_the_definition(a, criterion, form):
    a, _ = suited(a, criterion, None)
    b, free, expected = shifted(a, criterion), list(range(len(a))), []
    while free:
        members = definitions.added_and_removed(lambda s: b[np.ix_(s, s)].sum(), free)
        expected.append([member + 1 for member in members])
        free = [i for i in free if i not in members]
    model = fitted(form(a), criterion=criterion, search="addrem", refine=False)
    assert partition(model.labels_) == sorted(expected)


@settings(max_examples=100)
@given(
    matrices(signed=True), st.sampled_from(CRITERIA), st.sampled_from(SEARCHES), COUNTS, FORMS, st.booleans()
)
def test_no_move_improves_a_refined_result(a, criterion, search, count, form, in_groups):
    a, count = suited(a, criterion, count)
    groups = {"n_micro_clusters": count or 2} if in_groups else {}
    model, f = (
        fitted(form(a), count, criterion=criterion, search=search, **groups),
        criterion_of(a, criterion),
    )
    labels = model.labels_
    assert model.objective_ == pytest.approx(f(labels), abs=TIE)
    assert len(set(labels)) == model.n_clusters_ == (count or model.n_clusters_)
    for row, label in np.ndindex(len(a), model.n_clusters_ + 1):
        moved = np.where(np.arange(len(a)) == row, label, labels)
        assert (count and len(set(moved)) != count) or f(moved) <= f(labels) + TIE


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("criterion", CRITERIA)
def test_noisy_blocks_come_out_as_by_exhaustive_search(criterion, search):
    every = partitions(7)
    count = 3 if criterion == "semi-average" else None
    every = every[every.max(axis=1) == 2] if count else every
    for seed in range(3):
        rng = np.random.default_rng(seed)
        blocks, noise = rng.permutation([0, 0, 0, 1, 1, 2, 2]), rng.random((7, 7)) / 8
        a = (blocks == blocks[:, None]) + noise + noise.T
        best = max(map(criterion_of(a, criterion), every))
        assert fitted(a, count, criterion=criterion, search=search).objective_ == pytest.approx(best)


def test_merging_by_the_semi_average_of_inner_products_is_ward():
    rows = blobs(120, spread=1)[0]
    model = SimilarityClustering(7, criterion="semi-average", affinity="linear", refine=False).fit(rows)
    assert partition(model.labels_) == partition(fcluster(linkage(rows, "ward"), 7, "maxclust"))
    assert model.objective_ + model.inertia_ == pytest.approx(rows.var(axis=0).sum() * len(rows))


@settings(max_examples=30)
@given(matrices(signed=True), st.booleans(), FORMS)
def test_additive_clusters_are_those_of_the_definition(a, disjoint, form):
    expected = definitions.additive(a, 2 + (len(a) > 3) * 2, disjoint) or [(list(range(len(a))), 0)]
    model = fitted(form(a), len(expected), kind=AdditiveClustering, disjoint=disjoint)
    assert [np.flatnonzero(each).tolist() for each in model.memberships_.T] == [each for each, _ in expected]
    np.testing.assert_allclose(model.intensities_, [each for _, each in expected], atol=TIE)

    pairs, z = np.triu_indices(len(a), 1), np.column_stack([np.ones(len(a)), model.memberships_])
    design, scatter = z[pairs[0]] * z[pairs[1]], (a[pairs] ** 2).sum()
    background = model.threshold_**2 * len(design) / scatter
    assert model.explained_ == pytest.approx(background + model.contributions_.sum())
    best = lsq_linear(design, a[pairs], ([-np.inf] + [0] * len(expected), np.inf), tol=1e-13)
    model.set_params(refit=True).fit(form(a))
    error = ((design @ [model.threshold_, *model.intensities_] - a[pairs]) ** 2).sum()
    assert (error, (1 - model.explained_) * scatter) == pytest.approx((2 * best.cost,) * 2, abs=1e-6)
    assert model.intensities_.min() >= 0


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_weight_in_a_matrix_is_so_many_copies(form):
    rows, copies = blobs(30, count=3, seed=3)[0], np.random.default_rng(0).integers(4, size=30)
    a = np.exp(-((rows[:, None] - rows) ** 2).sum(axis=2) / 20)
    repeated = a.repeat(copies, axis=0).repeat(copies, axis=1)
    for criterion in CRITERIA:
        weighted, plain = (
            fitted(form(a), 3, copies, criterion=criterion),
            fitted(repeated, 3, criterion=criterion),
        )
        assert weighted.objective_ == pytest.approx(plain.objective_)
        assert partition(weighted.labels_.repeat(copies)) == partition(plain.labels_)
        assert partition(weighted.labels_) == partition(blobs(30, count=3, seed=3)[2])
    weighted, plain = (
        fitted(form(a), 3, copies, AdditiveClustering),
        fitted(repeated, 3, None, AdditiveClustering),
    )
    np.testing.assert_array_equal(weighted.memberships_.repeat(copies, axis=0), plain.memberships_)
    np.testing.assert_allclose(weighted.contributions_, plain.contributions_)


@pytest.mark.parametrize(
    "parameters",
    [
        *({"search": search, "n_micro_clusters": 200} for search in ("agglomerative", "divisive")),
        {"criterion": "uniform"},
        {"criterion": "semi-average"},
        {"n_clusters": 20},
    ],
)
def test_the_communities_of_a_large_sparse_graph_are_found(parameters):
    graph, truth = planted(20, 150)
    model = fitted(graph, **parameters)
    assert (model.algorithm_, model.n_clusters_) == ("scalable", 20)
    assert adjusted_rand_score(truth, model.labels_) > 0.99


def test_addrem_joins_whole_communities():
    """A cluster that is sought alone also gains the links inside any other community that it takes in."""
    graph, truth = planted(20, 150)
    labels = fitted(graph, search="addrem", n_micro_clusters=200).labels_
    assert completeness_score(truth, labels) > 0.95
    assert 1 < len(set(labels)) < 20


def test_additive_clusters_of_a_large_sparse_graph_are_its_communities():
    graph, truth = planted(20, 150)
    model = fitted(graph, 20, kind=AdditiveClustering)
    held = model.labels_ >= 0
    assert held.mean() > 0.9
    assert adjusted_rand_score(truth[held], model.labels_[held]) > 0.99


@pytest.mark.parametrize("count", [None, 3])
def test_a_graph_of_very_many_pieces_stays_sparse(count):
    """Dense, it would take 29 GB."""
    graph = sparse.kron(sparse.eye_array(20_000), np.ones((3, 3)), format="csr")
    model = fitted(graph, count, n_micro_clusters=30)
    assert (model.labels_.reshape(-1, 3) == model.labels_[::3, None]).all()
    assert model.n_clusters_ == (count or 20_000)
    assert model.cluster_sizes_.max() < 2 * model.cluster_sizes_.min()


@pytest.mark.parametrize("search", SEARCHES)
def test_a_ring_has_one_answer_though_its_eigenvalues_repeat(search):
    ring = np.roll(np.eye(60), 1, axis=1)
    forms = np.asarray, sparse.csr_array, sparse.coo_array
    first, *others = (fitted(form(ring + ring.T), search=search).labels_.tolist() for form in forms)
    assert others == [first, first]
