"""Agglomeration against scipy and against its definitions."""

from functools import partial
from itertools import combinations

import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.stats import chi2_contingency
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import AgglomerativeClustering, DclustWarning, DivisiveClustering, InputError
from dclust.methods.agglomerative import LINKAGES
from tests.support import blobs, mixed_frame, partition

each_linkage = pytest.mark.parametrize("linkage", LINKAGES)


def assert_same_merges(found, expected):
    np.testing.assert_array_equal(found[:, [0, 1, 3]], expected[:, [0, 1, 3]])
    np.testing.assert_allclose(found[:, 2], expected[:, 2], rtol=1e-9)


def on_matrix(linkage, count=1, **parameters):
    return AgglomerativeClustering(count, linkage=linkage, metric="precomputed", squared=False, **parameters)


@each_linkage
def test_the_merges_are_scipy_s(linkage):
    rng = np.random.default_rng(0)
    for count, width in ((2, 3), (3, 1), (17, 70), (70, 2), (600, 5)):
        rows = rng.normal(size=(count, width))
        expected = hierarchy.linkage(rows, linkage)
        assert_same_merges(AgglomerativeClustering(1, linkage=linkage).fit(rows).linkage_, expected)
        table = rng.random(count * (count - 1) // 2)
        assert_same_merges(
            on_matrix(linkage).fit(squareform(table)).linkage_, hierarchy.linkage(table, linkage)
        )


@each_linkage
def test_weights_give_scipy_s_tree_of_repeated_rows(linkage):
    rng = np.random.default_rng(1)
    for count in (2, 9, 120):
        rows, copies = rng.normal(size=(count, 3)), rng.integers(1, 5, count)
        expected = hierarchy.cophenet(hierarchy.linkage(rows.repeat(copies, axis=0), linkage))
        firsts = copies.cumsum() - copies
        models = (
            AgglomerativeClustering(1, linkage=linkage).fit(rows, sample_weight=copies),
            on_matrix(linkage).fit(cdist(rows, rows), sample_weight=copies),
        )
        for model in models:
            found = squareform(hierarchy.cophenet(model.linkage_))
            np.testing.assert_allclose(found, squareform(expected)[np.ix_(firsts, firsts)], rtol=1e-9)
        repeated = AgglomerativeClustering(1, linkage=linkage).fit(rows.repeat(copies, axis=0))
        np.testing.assert_allclose(hierarchy.cophenet(repeated.linkage_), expected, rtol=1e-9, atol=1e-7)


@each_linkage
def test_ties_break_alike_for_weights_copies_and_chunks(linkage):
    rng = np.random.default_rng(2)
    rows, copies = rng.integers(4, size=(60, 3)).astype(float), rng.integers(3, size=60)
    weighted = AgglomerativeClustering(2, linkage=linkage).fit(rows, sample_weight=copies)
    repeated = AgglomerativeClustering(2, linkage=linkage).fit(da.from_array(rows.repeat(copies, 0), (7, 3)))
    for count in (2, 5, 11, 23):
        np.testing.assert_array_equal(weighted.cut(count).labels_.repeat(copies), repeated.cut(count).labels_)


def test_among_ties_ward_always_merges_a_cheapest_pair():
    rows = np.unique(np.random.default_rng(3).integers(3, size=(60, 4)), axis=0) / 3
    members = {leaf: [leaf] for leaf in range(len(rows))}

    def cost(first, second):
        a, b = rows[members[first]], rows[members[second]]
        return len(a) * len(b) / (len(a) + len(b)) * np.square(a.mean(axis=0) - b.mean(axis=0)).sum()

    for node, (a, b, height, _) in enumerate(AgglomerativeClustering(1).fit(rows).linkage_, len(rows)):
        least = min(cost(*pair) for pair in combinations(members, 2))
        assert [cost(a, b), height**2 / 2] == pytest.approx([least, least])
        members[node] = members.pop(a) + members.pop(b)


def test_dense_and_sparse_spanning_trees_are_kruskal_s_among_ties():
    count = 300
    table = squareform(np.random.default_rng(4).integers(400, size=count * (count - 1) // 2)).astype(float)
    nodes, merges = np.arange(count), []
    for length, a, b in sorted((table[pair], *pair) for pair in combinations(range(count), 2)):
        if nodes[a] != nodes[b]:
            merges.append([*sorted(nodes[[a, b]]), length])
            nodes[np.isin(nodes, nodes[[a, b]])] = count + len(merges) - 1
    ends = np.nonzero(~np.eye(count, dtype=bool))
    for matrix in (table, sparse.csr_array((table[ends], ends))):  # a stored zero is an edge
        np.testing.assert_array_equal(on_matrix("single").fit(matrix).linkage_[:, :3], merges)


def test_the_smallest_pieces_of_a_graph_are_joined_first():
    edges = sparse.coo_array(([1.0, 2, 3, 4], ([0, 2, 3, 6], [1, 3, 4, 7])), shape=(8, 8))
    model = on_matrix("single", 4).fit(edges + edges.T)
    assert partition(model.labels_) == [[1, 2], [3, 4, 5], [6], [7, 8]]
    assert partition(model.cut(2).labels_) == [[1, 2, 6, 7, 8], [3, 4, 5]]
    assert len(hierarchy.dendrogram(model.linkage_, no_plot=True)["leaves"]) == 8
    assert "inf" not in model.to_newick()
    assert "4 pieces" in model._repr_html_()
    weighted = on_matrix("single", 3).fit(edges + edges.T, sample_weight=[1, 1, 1, 1, 0, 0, 1, 1])
    assert weighted.labels_.tolist() == [0, 0, 1, 1, 1, -1, 2, 2]


@pytest.mark.parametrize(
    ("metric", "theirs", "linkage"),
    [
        ("manhattan", "cityblock", "complete"),
        ("cosine", "cosine", "average"),
        ("chebyshev", "chebyshev", "single"),
        ("manhattan", "cityblock", "ward"),
        ("sqeuclidean", "euclidean", "centroid"),
    ],
)
def test_other_measures_give_scipy_s_tree(metric, theirs, linkage, tmp_path):
    rows = blobs(150)[0]
    model = AgglomerativeClustering(6, linkage=linkage, metric=metric).fit(rows[:100])
    assert_same_merges(model.linkage_, hierarchy.linkage(pdist(rows[:100], theirs), linkage))
    model.save(tmp_path)
    nearest = cdist(rows, rows[:100], theirs).argmin(axis=1)
    np.testing.assert_array_equal(dclust.load(tmp_path).predict(rows), model.labels_[nearest])


def test_similarities_count_by_their_shortfall_whatever_the_diagonal():
    table = np.random.default_rng(5).normal(size=45)
    model = AgglomerativeClustering(2, linkage="average", affinity="precomputed")
    expected = hierarchy.linkage(table.max() - table, "average")
    assert_same_merges(model.fit(squareform(table) + 9 * np.eye(10)).linkage_, expected)


@each_linkage
def test_huge_and_tiny_dissimilarities_change_only_the_heights(linkage):
    table, weights = squareform(np.random.default_rng(6).random(28)), np.arange(1, 9)
    expected = on_matrix(linkage).fit(table, sample_weight=weights).linkage_
    for factor in (1e-200, 1e120):
        found = on_matrix(linkage).fit(table * factor, sample_weight=weights).linkage_
        assert_same_merges(found, expected * [1, 1, factor, 1])


@each_linkage
def test_one_row_is_a_tree_and_copies_are_never_parted(linkage):
    assert AgglomerativeClustering(1, linkage=linkage).fit([[1.0, 2]]).to_newick() == "row0;"
    with pytest.warns(DclustWarning, match="only 2 distinct rows"):
        model = AgglomerativeClustering(3, linkage=linkage).fit([[5.0], [1], [5], [1]])
    assert (model.labels_.tolist(), model.n_leaves_) == ([0, 1, 0, 1], 4)


@pytest.mark.parametrize(("linkage", "metric"), [("ward", "euclidean"), ("average", "sqeuclidean")])
def test_above_micro_clusters_the_heights_are_those_of_all_rows(linkage, metric):
    rows, weights = blobs(900, spread=2)[0], np.random.default_rng(7).random(900)
    model = AgglomerativeClustering(2, linkage=linkage, metric=metric, n_micro_clusters=30)
    assert model.fit(rows, sample_weight=weights).algorithm_ == "scalable"
    a, b = model.labels_ == 0, model.labels_ == 1
    if linkage == "ward":
        gap = np.average(rows[a], 0, weights[a]) - np.average(rows[b], 0, weights[b])
        expected = np.sqrt(2 * gap @ gap / (1 / weights[a].sum() + 1 / weights[b].sum()))
    else:
        expected = np.average(cdist(rows[a], rows[b], metric), weights=np.outer(weights[a], weights[b]))
    assert model.linkage_[-1, 2] == pytest.approx(expected)
    assert f"{model.n_micro_clusters_} micro-clusters" in model._repr_html_()


@each_linkage
@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_the_scalable_way_finds_separate_clusters(linkage, metric):
    rows, _, truth = blobs(1500, 6, 4, spread=12)
    model = AgglomerativeClustering(4, linkage=linkage, metric=metric, n_micro_clusters=40).fit(rows)
    assert (adjusted_rand_score(truth, model.labels_), model.algorithm_) == (1, "scalable")


@pytest.mark.parametrize(("metric", "linkage"), [("euclidean", "ward"), ("gower", "average")])
def test_categories_and_gaps_are_used(metric, linkage):
    frame, truth = mixed_frame(400, gaps=0.02)
    model = AgglomerativeClustering(3, linkage=linkage, metric=metric, scale="range").fit(frame)
    assert adjusted_rand_score(truth, model.labels_) > 0.55


@pytest.mark.parametrize("linkage", ["single", "average"])
@pytest.mark.parametrize(("metric", "peer"), [("manhattan", "cityblock"), ("chebyshev", "chebyshev")])
def test_rows_with_no_column_in_common_are_measured_with_medians_in_their_gaps(metric, peer, linkage):
    rows = np.random.default_rng(3).random((21, 2))
    rows[:4, 0], rows[4:8, 1] = np.nan, np.nan
    filled = np.where(np.isnan(rows), np.nanmedian(rows, axis=0), rows)
    expected = dclust.proximity.dissimilarities(rows, metric=metric)
    assert np.isnan(expected[:4, 4:8]).all()
    expected = np.where(np.isnan(expected), cdist(filled, filled, peer), expected)
    model = AgglomerativeClustering(2, linkage=linkage, metric=metric).fit(rows)
    heights = hierarchy.linkage(squareform(expected), linkage)[:, 2]
    np.testing.assert_allclose(model.linkage_[:, 2], heights, rtol=1e-12)


@pytest.mark.parametrize("metric", ["manhattan", "gower", "jaccard"])
@pytest.mark.parametrize(
    "method",
    [partial(AgglomerativeClustering, linkage="single"), partial(DivisiveClustering, splitter="diana")],
)
def test_rows_with_no_column_in_common_do_not_pass_for_equal(method, metric):
    low, high, gaps = [0.0] * 3, [1.0] * 3, [np.nan] * 3
    rows = np.array([low + gaps, gaps + high, low + low, high + high, low + low])  # the medians are low
    model = method(2, metric=metric).fit(rows)
    assert model.labels_.tolist() == [0, 1, 0, 1, 0]
    assert model.predict(np.array([gaps + high, high + gaps])).tolist() == [1, 1]


def x_squared(table):
    table = table[table.any(axis=1)][:, table.any(axis=0)]
    return chi2_contingency(table, correction=False).statistic / table.sum()


@pytest.mark.parametrize("algorithm", ["exact", "scalable"])
def test_the_inertia_of_counts_is_the_x_squared_that_pooling_loses(algorithm, tmp_path):
    table = np.random.default_rng(8).poisson([1, 3, 0, 2, 9], (400, 5))
    table[7] = 0
    model = AgglomerativeClustering(5, metric="chi2", algorithm=algorithm, n_micro_clusters=20).fit(table)
    pooled = np.array([table[model.labels_ == cluster].sum(axis=0) for cluster in range(5)])
    assert model.inertia_ == pytest.approx(x_squared(table) - x_squared(pooled))
    np.testing.assert_allclose(model.cluster_centers_, pooled / pooled.sum(axis=1, keepdims=True))
    model.save(tmp_path)
    np.testing.assert_array_equal(dclust.load(tmp_path).predict(4 * table), model.labels_)
    assert model.labels_[7] == -1


def test_joint_pooling_takes_the_least_loss_each_time():
    table = np.random.default_rng(9).poisson(4, (7, 7)) + 9 * np.eye(7)
    table[2] = table[:, 4] = 0
    model = AgglomerativeClustering(1, metric="chi2", pool_columns=True).fit(table)

    def kept(labels):
        members = np.eye(7)[labels]
        return x_squared(members.T @ table @ members)

    for count, height in zip(range(7, 1, -1), model.linkage_[:, 2], strict=True):
        labels = model.cut(count).labels_
        best = max(kept(np.where(labels == b, a, labels)) for a, b in combinations(range(count), 2))
        assert [kept(model.cut(count - 1).labels_), kept(labels) - height**2 / 2] == pytest.approx([best] * 2)


@pytest.mark.parametrize(
    ("parameters", "rows", "message"),
    [
        ({"metric": "precomputed"}, 1 - np.eye(3), "set squared"),
        ({"affinity": "precomputed"}, np.eye(3), "not similarities"),
        ({"affinity": "precomputed", "metric": "cosine", "linkage": "single"}, np.eye(3), "one of them"),
        ({"squared": True}, np.eye(3), "contradicts"),
        ({"squared": True, "linkage": "single"}, np.eye(3), "as they are"),
        ({"pool_columns": True}, np.eye(3), "set metric to 'chi2'"),
        ({"metric": "chi2", "pool_columns": True}, np.ones((3, 4)), "3 x 4"),
        ({"metric": "chi2"}, [[1, 2], [3, -1]], "row 1 .* column x1: -1 is not a count"),
        ({"metric": "chi2"}, [[1, np.nan], [3, 1]], "row 0 .* a missing value"),
        ({"metric": "chi2", "scale": "zscore"}, np.eye(3), "leave out scale"),
        ({"metric": "cosine"}, np.zeros((3, 2)), "no cosine"),
        ({"metric": "precomputed", "linkage": "average"}, sparse.csr_array(1 - np.eye(3)), "dense"),
        (
            {"metric": "precomputed", "linkage": "single", "algorithm": "scalable"},
            1 - np.eye(3),
            "does not work with a precomputed matrix",
        ),
        ({"n_clusters": 4}, np.eye(3), "4 clusters cannot be made of 3 rows"),
    ],
)
def test_what_cannot_be_done_is_named(parameters, rows, message):
    with pytest.raises(InputError, match=message):
        AgglomerativeClustering(**{"n_clusters": 2} | parameters).fit(rows)


@pytest.mark.parametrize(("linkage", "n_rows"), [("average", 20_001), ("ward", 100_001)])
def test_an_exact_fit_past_its_size_is_refused_before_any_read(linkage, n_rows):
    unreadable = da.zeros((n_rows, 2)).map_blocks(lambda _: 1 / 0, meta=np.empty((0, 2)))
    with pytest.raises(InputError, match="'scalable'"):
        AgglomerativeClustering(linkage=linkage, algorithm="exact").fit(unreadable)
