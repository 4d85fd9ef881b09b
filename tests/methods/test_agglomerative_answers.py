"""The worked examples of Mirkin's book and Ah-Pine's slides, recomputed in float64. Rows count from 1."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.cluster.hierarchy import to_tree

from dclust import AgglomerativeClustering
from tests.support import FIXTURES, book_table, partition

P5 = np.array([[1, 2], [1, 2.5], [3, 1], [4, 0.5], [4, 2]])
HEIGHTS = {  # the last two of P5, and the last three of the primates
    "single": ([1.414214, 2.236068], [1.51, 2.94, 7.10]),
    "complete": ([1.5, 3.605551], [1.57, 3.04, 7.55]),
    "average": ([1.457107, 2.956184], [1.54, 2.986667, 7.3875]),
    "weighted": ([1.457107, 2.972310], [1.54, 3.0, 7.28]),
    "ward": ([1.554563, 4.459073], [1.569235, 3.498793, 9.165619]),
    "centroid": ([1.346291, 2.878319], [1.358998, 2.856752, 7.246058]),
    "median": ([1.346291, 2.885849], [1.358998, 2.877024, 7.113492]),
}


def named_table(name):
    return pd.read_csv(FIXTURES / f"{name}.csv", index_col=0).rename(index=str)


def near(values, digits=6):
    return pytest.approx(values, abs=10**-digits)


def increments(model):
    return model.linkage_[:, 2] ** 2 / 2


def merged(model, names="123456789"):
    nodes = to_tree(model.linkage_, rd=True)[1][model.n_leaves_ :]
    return ["".join(names[leaf] for leaf in sorted(node.pre_order())) for node in nodes]


def test_ward_on_the_colleges():
    rows = book_table("colleges_standardized")
    model = AgglomerativeClustering(3).fit(rows)
    assert merged(model) == ["12", "78", "56", "123", "456", "45678", "12345678"]
    assert increments(model) == near([0.253799, 0.302506, 0.373185, 0.464514, 0.490708, 1.770001, 2.290962])
    assert partition(model.labels_) == [[1, 2, 3], [4, 5, 6], [7, 8]]
    assert [model.cut(count).inertia_ for count in (3, 2, 1)] == near(
        [0.718314 + 0.863893 + 0.302506, 0.718314 + 2.936401, 5.945677], 5
    )
    summaries = AgglomerativeClustering(1).fit(model.cluster_centers_, sample_weight=model.cluster_sizes_)
    assert increments(summaries) == near([1.770001, 2.290962])


def test_ward_with_weights():
    model = AgglomerativeClustering(2).fit(P5, sample_weight=[3, 1, 2, 1, 4])
    assert merged(model) == ["12", "34", "345", "12345"]
    assert increments(model) == near([0.1875, 0.833333, 3.095238, 19.747565])


def test_ward_merges_the_far_pair_of_gower_s_case():
    points = np.array([[0], [1], [1 + 20**0.5]])
    model = AgglomerativeClustering(2).fit(points, sample_weight=[50, 50, 1])
    assert (merged(model)[0], increments(model)) == ("23", near([19.607843, 29.869519]))
    assert merged(AgglomerativeClustering(2).fit(points))[0] == "12"


def test_ward_on_the_genomes():
    rows = named_table("gene_profiles")
    model = AgglomerativeClustering(4).fit(rows.to_numpy())
    assert increments(model)[-3:] == near([5.023810, 18.922078, 44.950938])
    groups = [set(rows.index[model.labels_ == cluster]) for cluster in range(4)]
    assert sorted(groups, key=min) == sorted(map(set, ["y", "aompkz", "qvdrbcj", "efgs"]), key=min)


def test_ward_on_the_irises():
    model = AgglomerativeClustering(3).fit(book_table("iris"))
    assert increments(model)[-3:] == near([20.4762, 75.6499, 526.4236], 4)
    assert (sorted(model.cluster_sizes_), model.inertia_) == ([36, 50, 64], near(79.297128))


@pytest.mark.parametrize("linkage", HEIGHTS)
def test_each_linkage_on_five_points_and_the_primates(linkage):
    points = AgglomerativeClustering(2, linkage=linkage).fit(P5)
    assert merged(points) == ["12", "34", "345", "12345"]
    assert points.linkage_[:, 2] == near([0.5, 1.118034, *HEIGHTS[linkage][0]])
    primates = AgglomerativeClustering(2, linkage=linkage, metric="precomputed", squared=False)
    assert merged(primates.fit(named_table("primates"))) == ["12", "123", "1234", "12345"]
    assert primates.linkage_[:, 2] == near([1.45, *HEIGHTS[linkage][1]])


def test_ward_on_the_primates_read_as_squared():
    model = AgglomerativeClustering(2, metric="precomputed", squared=True).fit(named_table("primates"))
    assert increments(model) == near([0.725, 0.785, 1.8625, 5.2355])


def test_ward_on_the_confusion_of_digits():
    table = named_table("confusion")
    model = AgglomerativeClustering(4, metric="chi2").fit(table)
    order = ["39", "68", "17", "359", "680", "147", "356890", "2356890", "1234567890"]
    assert merged(model, "1234567890") == order
    losses = [0.255624, 0.285027, 0.338991, 0.399133, 0.443821, 0.549203, 0.566970, 0.607240, 0.765490]
    assert increments(model) == near(losses)
    assert (model.cut(1).inertia_, 4.211498 - model.inertia_) == near((4.211498, 1.939699))

    joint = AgglomerativeClustering(4, metric="chi2", pool_columns=True).fit(table)
    assert merged(joint, "1234567890") == order
    assert (increments(joint)[0], increments(joint)[-3:].sum()) == near((0.264685, 1.933057))
    members = np.eye(4, dtype=int)[joint.labels_]
    pooled = [[2827, 33, 96, 44], [32, 782, 90, 94], [203, 84, 2432, 280], [134, 46, 263, 2557]]
    assert (members.T @ table.to_numpy() @ members).tolist() == pooled


def test_the_spanning_tree_of_the_colleges():
    model = AgglomerativeClustering(3, linkage="single", metric="sqeuclidean")
    lengths = model.fit(book_table("colleges_standardized")).linkage_[:, 2]
    assert lengths == near([0.5076, 0.6050, 0.7464, 0.7701, 0.8255, 0.8709, 1.1490], 4)
    assert lengths.sum() == near(5.474538)
    assert partition(model.labels_) == [[1, 2, 3], [4], [5, 6, 7, 8]]


def test_single_linkage_parts_the_ball_from_the_ring_and_ward_does_not():
    rows, truth = named_table("ball_ring").to_numpy(), [0] * 20 + [1] * 20
    model = AgglomerativeClustering(2, linkage="single").fit(rows)
    assert model.linkage_[:, 2].sum() == near(134.447802)
    assert model.linkage_[-2:, 2] == near([15.7940, 17.2567], 4)
    assert model.labels_.tolist() == truth != AgglomerativeClustering(2).fit_predict(rows).tolist()


@pytest.mark.parametrize(
    ("least", "pieces"), [(5, [[1, 2], [3, 4], [5, 6, 7, 8, 9]]), (4, [[1, 2, 5, 6, 7, 8, 9], [3, 4]])]
)
def test_the_components_of_the_algebraic_functions(least, pieces):
    scores = named_table("algebraic_functions").to_numpy()
    model = AgglomerativeClustering(len(pieces), linkage="single", affinity="precomputed")
    assert partition(model.fit_predict(scores)) == pieces
    assert partition(model.fit_predict(sparse.csr_array(scores * (scores >= least)))) == pieces
    assert np.isinf(model.linkage_[:, 2]).sum() == len(pieces) - 1


def test_tied_heights_still_give_as_many_clusters_as_asked():
    model = AgglomerativeClustering(2, linkage="single").fit(np.arange(4.0)[:, None])
    assert model.labels_.tolist() == [0, 0, 0, 1]
