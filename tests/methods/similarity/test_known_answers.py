"""Mirkin's examples, as recomputed in float64."""

import numpy as np
import pytest
from scipy import sparse

from dclust import AdditiveClustering, SimilarityClustering
from dclust.methods.similarity import leading_eigenvector
from tests.methods.similarity.definitions import COLLEGES, MATRICES, covering, shifted
from tests.support import partition

# Entities count from 1, and a, b and c are 10, 11 and 12.
X, Y, Z = "123 456abc 789", "1234 56bc 789a", "123 4a 56bc 789"
UNIFORM, MODULARITY = {"criterion": "uniform"}, {"criterion": "modularity"}
FOUR, THREE = "147 2 359 68a", "123 456 78"
# What the agglomerative, the divisive and the AddRem search find. The last one given stands for the rest.
TABLE = [
    ("CONF", UNIFORM, [(FOUR, 2019.6), (FOUR, 2019.6), ("147 2 35689a", 1901.2)]),
    ("CONF", {"threshold": 100}, [(FOUR, 1424)]),
    ("CONF", MODULARITY, [*[("147 2359 68a", 2146.555297)] * 2, ("147 235689a", 1945.361342)]),
    ("CONF", {"resolution": 1.5}, [(FOUR, 1478.552972)]),
    ("NET6", UNIFORM, [("1234 56", 5.466667)]),
    ("NET6", MODULARITY, [*[("123 456", 5.428571)] * 2, ("1234 56", 5.285714)]),
    ("ROACH", UNIFORM, [(Y, 12.909091), (X, 13.727273)]),
    ("ROACH", MODULARITY, [(X, 12.615385), (Z, 13.230769), (None, 11.692308)]),
    ("AFF", UNIFORM, [*[(THREE, 1.407402)] * 2, ("123 45678", 1.170733)]),
    ("AFF", MODULARITY, [*[(THREE, 1.483485)] * 2, ("123 45678", 1.408254)]),
]
FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


def written(clusters):
    return " ".join("".join(f"{member:x}" for member in members) for members in clusters)


def fitted(matrix, **parameters):
    return SimilarityClustering(affinity="precomputed", **parameters).fit(matrix)


def additive(matrix, **parameters):
    model = AdditiveClustering(affinity="precomputed", **parameters).fit(matrix)
    return model, written(np.flatnonzero(column) + 1 for column in model.memberships_.T)


@FORMS
@pytest.mark.parametrize(("name", "parameters", "answers"), TABLE)
def test_summary_similarity(name, parameters, answers, form):
    for position, search in enumerate(("agglomerative", "divisive", "addrem")):
        clusters, objective = answers[min(position, len(answers) - 1)]
        model = fitted(form(MATRICES[name]), search=search, refine=False, **parameters)
        assert model.objective_ == pytest.approx(objective, abs=1e-6), search
        assert clusters in (None, written(partition(model.labels_))), search


def test_newman_s_modularity_and_the_mean_threshold():
    assert fitted(MATRICES["CONF"]).modularity_ == pytest.approx(0.250344, abs=1e-6)
    assert fitted(MATRICES["NET6"]).modularity_ == pytest.approx(0.204082, abs=1e-6)
    assert fitted(MATRICES["CONF"], **UNIFORM).threshold_ == pytest.approx(66.911111, abs=1e-6)


def test_no_single_move_leads_from_y_to_x():
    assert written(partition(fitted(MATRICES["ROACH"], **UNIFORM).labels_)) == Y


def test_the_leading_eigenvector():
    vector = leading_eigenvector(shifted(MATRICES["NET6"], "uniform").__matmul__, 6)
    expected = [0.4720, 0.4107, 0.4720, 0.1562, -0.3933, -0.4546]
    np.testing.assert_allclose(vector * np.sign(vector[0]), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("parameters", "objective"),
    [
        ({"gamma": 18 / 7}, 1.483485),
        ({"gamma": 18 / 7, "criterion": "uniform"}, 1.407402),
        ({"gamma": 18 / 7, "lapin": True}, 6.791774),
        ({"gamma": 18 / 7, "criterion": "semi-average", "n_clusters": 3}, 3.776891),
        ({"gamma": 18 / 7, "criterion": "semi-average", "n_clusters": 3, "search": "divisive"}, 3.776891),
        ({"affinity": "linear", "criterion": "semi-average", "n_clusters": 3}, 4.060964),
    ],
)
def test_the_colleges_from_their_features(parameters, objective):
    model = SimilarityClustering(**parameters).fit(COLLEGES)
    assert written(partition(model.labels_)) == THREE
    assert model.objective_ == pytest.approx(objective, abs=1e-6)


@FORMS
def test_lapin_and_the_semi_average_of_a_matrix(form):
    matrix = form(MATRICES["AFF"])
    assert fitted(matrix, lapin=True).objective_ == pytest.approx(6.791774, abs=1e-6)
    assert fitted(matrix, criterion="semi-average", n_clusters=3).objective_ == pytest.approx(
        3.776891, abs=1e-6
    )


@FORMS
def test_the_algebraic_functions(form):
    matrix = form(MATRICES["ALG"])
    model, clusters = additive(matrix)
    assert clusters == "5678 12 34 59 278"
    assert model.labels_.tolist() == [1, 1, 2, 2, 0, 0, 0, 0, 3]
    assert (model.threshold_, model.explained_) == pytest.approx((2.555556, 0.872830), abs=1e-6)
    np.testing.assert_allclose(
        model.intensities_, [2.111111, 3.444444, 3.444444, 2.444444, 1.074074], atol=1e-6
    )
    np.testing.assert_allclose(
        100 * model.contributions_, [7.9115, 3.5101, 3.5101, 1.7678, 1.0239], atol=1e-4
    )
    assert model.explained_ - model.contributions_.sum() == pytest.approx(0.695595, abs=1e-6)

    model, _ = additive(matrix, refit=True)
    np.testing.assert_allclose(model.intensities_, [2.7586, 4.3931, 4.3931, 3.3931, 1.8069], atol=1e-4)
    assert model.threshold_ == pytest.approx(1.6069, abs=1e-4)
    assert model.explained_ == pytest.approx(0.941563, abs=1e-6)

    model, clusters = additive(matrix, n_clusters=6)
    assert clusters.split()[5] == "56"
    assert (model.intensities_[5], model.contributions_[5]) == pytest.approx((1.333333, 0.00526), abs=1e-5)

    model, clusters = additive(matrix, disjoint=True)
    assert (clusters, model.labels_[8]) == ("5678 12 34", -1)


def test_light_overlaps_are_recovered_and_strong_ones_are_not():
    matrix = covering(6, (1, 2, 3), (3, 4, 5), (4, 6))
    model, clusters = additive(matrix, n_clusters=3)
    assert clusters == "123 345 46"
    np.testing.assert_allclose(
        [model.threshold_, *model.intensities_], [0.466667, *[0.533333] * 3], atol=1e-6
    )
    model, _ = additive(matrix, n_clusters=3, refit=True)
    np.testing.assert_allclose(
        [model.threshold_, *model.intensities_, model.explained_], [0, 1, 1, 1, 1], atol=1e-9
    )

    model, clusters = additive(covering(7, (1, 2, 3, 4), (3, 4, 5, 6), (3, 4, 7)), n_clusters=1)
    assert (clusters, model.intensities_[0]) == ("34", pytest.approx(2.285714, abs=1e-6))
