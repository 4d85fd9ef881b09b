import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as peer

import dclust
from dclust import InputError, metrics
from dclust.algorithms.contingency import EXTERNAL, Contingency, all_indices, pairs

TOY, IRIS = [[2, 1, 0], [0, 1, 1]], [[50, 0, 0], [0, 39, 14], [0, 11, 36]]
BIG = np.array([[45, 5], [5, 45]]) * 10**7
KNOWN = {
    "rand": (0.6, 0.8322148, 0.81999999982),
    "adjusted_rand": (0.0909091, 0.6201352, 0.63999999964),
    "jaccard": (0.2, 0.5938921, 0.69491525372),
    "fowlkes_mallows": (0.3535534, 0.7452105, 0.81999999964),
    "russel_rao": (0.1, 0.2453691, 0.40999999941),
    "phi": (0.1020621, 0.6201362, 0.63999999964),
    "mirkin_distance": (0.4, 0.1677852, 0.18000000018),
    "mirkin_mismatch": (0.32, 0.1666667, 0.18),
    "normalised_mutual_information": (0.4580653, 0.6594869, 0.5310044),
    "normalised_entropy": (0.6, 0.3408735, 0.4689956),
    "janson_vegelius": (0.3882901, 0.6252250, 0.64),
    "chi_squared": (0.5833333, 1.2509033, 0.64),
    "tchouproff": (0.4124790, 0.6254516, 0.64),
    "gini_gain": (0.1733333, 0.4169678, 0.32),
}


def labelings(table):
    return np.indices(np.shape(table)).reshape(2, -1).repeat(np.ravel(table), axis=1)


@pytest.mark.parametrize("name", EXTERNAL)
def test_known_answers(name):
    toy, iris, big = KNOWN[name]
    assert getattr(metrics, name)(*labelings(TOY)) == pytest.approx(toy, abs=6e-8)
    assert getattr(metrics, name)(*labelings(IRIS)) == pytest.approx(iris, abs=6e-8)
    assert EXTERNAL[name](Contingency.of(BIG)) == pytest.approx(big, abs=6e-8 if "norm" in name else 1e-11)


def test_pairs_are_exact_at_ten_billion_rows():
    assert metrics.pair_counts(*labelings(IRIS)) == (2742, 942, 933, 6558)
    assert pairs(Contingency.of(BIG)).both == 204999999500000000
    table = Contingency.of(10 * BIG)
    assert pairs(table) == (20499999995 * 10**9, 45 * 10**17, 45 * 10**17, 205 * 10**17)
    assert all_indices(table)["adjusted_rand"] == pytest.approx(0.639999999964, abs=1e-14)


@given(
    st.lists(st.tuples(st.integers(0, 5), st.integers(0, 10**6)), min_size=2, max_size=40), st.integers(1, 9)
)
def test_they_agree_with_scikit_learn_and_with_all_pairs(rows, classes):
    a, b = np.array(rows).T
    b = b % classes * 10**12
    found = metrics.external_indices(a, b)
    assert found["adjusted_rand"] == pytest.approx(peer.adjusted_rand_score(a, b))
    assert found["rand"] == pytest.approx(peer.rand_score(a, b))
    assert found["normalised_mutual_information"] == pytest.approx(peer.normalized_mutual_info_score(a, b))
    first, second = ((own[:, None] == own)[np.triu_indices(len(a), 1)] for own in (a, b))
    if first.std() and second.std():
        assert found["phi"] == pytest.approx(np.corrcoef(first, second)[0, 1], abs=1e-12)
        assert found["fowlkes_mallows"] == pytest.approx(peer.fowlkes_mallows_score(a, b))


@pytest.mark.parametrize(
    ("a", "b", "expected"),
    [
        ([0, 0, 0], [7, 7, 7], 1),
        ([0, 1, 2], [5, 4, 3], 1),
        ([0, 0, 0], [0, 1, 2], 0),
        ([0, 1, 2], [0, 0, 0], 0),
    ],
)
def test_zero_denominators(a, b, expected):
    found = metrics.external_indices(a, b)
    names = (
        "adjusted_rand jaccard fowlkes_mallows phi normalised_mutual_information janson_vegelius tchouproff"
    )
    assert [found[name] for name in names.split()] == pytest.approx([expected] * 7)


def test_quetelet_indices_add_up_to_chi_squared_and_the_gini_gain():
    towns = np.array([[12, 13, 7, 4], [1, 1, 5, 2]])
    a, b = labelings(towns)
    assert (towns * metrics.quetelet(a, b)).sum(axis=None) == pytest.approx(6.864698, abs=1e-6)
    assert (towns / 45 * metrics.quetelet(a, b, relative=False)).sum(axis=None) == pytest.approx(
        metrics.gini_gain(a, b)
    )


def test_unlabeled_rows_and_the_classes_that_they_empty_are_left_out():
    a, b = ["x", "x", "y", "y", None, "z"], [3, 8, 8, 8, 9, -1]
    expected = pd.DataFrame([[1, 1], [0, 2]], ["x", "y"], [3, 8])
    pd.testing.assert_frame_equal(metrics.contingency_table(a, b), expected)
    assert metrics.external_indices(a, b) == metrics.external_indices(a[:4], b[:4])


def test_many_classes_in_any_chunks(client):
    rng = np.random.default_rng(0)
    a = rng.integers(5000, size=30_000)
    b = np.where(rng.random(len(a)) < 0.7, a, rng.permutation(a))
    expected = metrics.external_indices(a, b)
    assert expected["adjusted_rand"] == pytest.approx(peer.adjusted_rand_score(a, b))
    with dclust.settings(memory="1MiB"):
        assert metrics.external_indices(da.from_array(a, 7000), b) == expected
    with client.as_current():
        assert metrics.external_indices(a, da.from_array(b, 9000)) == expected


def test_bad_input():
    with pytest.raises(InputError, match="b: there are 2 labels, but a has 3 rows"):
        metrics.adjusted_rand([0, 1, 1], [0, 1])
    with pytest.raises(InputError, match="at least two"):
        metrics.adjusted_rand([0, -1, 1], [0, 1, -1])


@pytest.mark.parametrize("name", ["normalised_entropy", "normalised_mutual_information"])
def test_both_spellings_give_the_same_value(name):
    a, b = [0, 0, 0, 1, 1], [0, 0, 1, 1, 2]
    british, american = getattr(metrics, name), getattr(metrics, name.replace("ised", "ized"))
    assert british(a, b) == american(a, b) == metrics.external_indices(a, b)[name]
