"""The examples of Mirkin's chapter 4 and of Ah-Pine's slides, recomputed in float64."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import squareform

from dclust import DivisiveClustering
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.data.scaling import standardized
from dclust.methods.divisive.growth import LeafPool
from dclust.methods.divisive.splitters import bandwidth, deepest_valley, midway, principal_direction, settled
from tests.support import FIXTURES, block_of, book_table, partition

COLLEGES, IRIS = book_table("colleges_standardized"), book_table("iris")
GENES, DIGITS, PRIMATES = (
    pd.read_csv(FIXTURES / f"{name}.csv", index_col=0) for name in ("gene_profiles", "digits", "primates")
)
GOWER = np.repeat([0, 1, 1 + 20**0.5], [50, 50, 1])[:, None]


def near(expected, digits=6):
    return pytest.approx(expected, abs=10.0**-digits)


def named(model, table):
    return {"".join(map(str, table.index[model.labels_ == label])) for label in range(model.n_clusters_)}


def root_of(table):
    """And what its lengths are multiplied by."""
    rows = block_of(table.to_numpy())
    profile = Profiling(()).map(rows)
    pool = LeafPool(MetricContext(standardized(profile, "none"), profile, modal=False), rows)
    return pool.root(), pool.factors[0]


@pytest.mark.parametrize(
    ("splitter", "first", "clusters", "gains", "inertia"),
    [
        *((name, 3, [3, 3, 2], [2.290962, 1.770001], 1.884713) for name in ("kmeans", "rq", "projection")),
        ("conceptual", 3, [3, 3, 2], [2.290962, 1.770001], 1.884713),
        ("sign", 4, [4, 2, 2], [1.956420, 1.614213], 2.375044),
        ("separation", 6, [3, 3, 2], [2.034368, 2.026596], 1.884713),
    ],
)
def test_colleges(splitter, first, clusters, gains, inertia):
    model = DivisiveClustering(3, splitter=splitter).fit(COLLEGES)
    assert model.labels_.tolist() == np.repeat([0, 1, 2], clusters).tolist()
    assert model.cut(2).labels_.tolist() == [0] * first + [1] * (8 - first)
    assert (model.split_gains_, model.inertia_, model.linkage_[-1, 2]) == (
        near(gains),
        near(inertia),
        near(5.945677),
    )


@pytest.mark.parametrize(
    ("init", "side", "gain"), [("farthest", [2, 7, 8], 1.505761), ("anomalous", [5, 7, 8], 1.893869)]
)
def test_colleges_from_other_starts(init, side, gain):
    model = DivisiveClustering(2, init=init).fit(COLLEGES)
    assert (partition(model.labels_)[1], model.split_gains_) == (side, near([gain]))


@pytest.mark.parametrize(("seeds", "side"), [([6, 8], [2, 7, 8]), ([1, 8], [5, 7, 8])])
def test_colleges_from_two_rows(seeds, side):
    root, _ = root_of(COLLEGES)
    _, plane = settled(root, midway(*root.points[np.array(seeds) - 1]), 100, 0)
    assert partition(root.scores(plane.normal) > plane.threshold)[1] == side


def test_the_principal_scores_of_the_colleges_have_no_valley():
    root, zoom = root_of(COLLEGES)
    scores = root.scores(principal_direction(root)) / zoom
    assert (scores**2).sum() == near(2.443644)
    scores *= np.sign(scores[-1]) / np.linalg.norm(scores)
    assert scores == near([-0.5183, -0.4255, -0.2937, -0.0051, 0.2216, 0.1321, 0.4094, 0.4794], 4)
    assert bandwidth(scores, np.ones(8), 1) == near((0.264132, 0.377964))
    assert DivisiveClustering(None, splitter="density").fit(COLLEGES).n_clusters_ == 1


def test_the_book_s_stop_rules_on_the_colleges():
    def count(**rule):
        return DivisiveClustering(None, **rule).fit(COLLEGES).n_clusters_

    assert (count(max_leaf_scatter=1 / 8), count(min_gain=1 / 8), count(explained=0.5)) == (4, 3, 3)


@pytest.mark.parametrize(
    "options", [{}, {"splitter": "rq"}, {"init": "farthest"}, {"splitter": "conceptual"}]
)
def test_genes(options):
    model = DivisiveClustering(4, **options).fit(GENES)
    assert named(model, GENES) == {"y", "aompkz", "efgs", "qvdrbcj"}
    assert (model.split_gains_, model.inertia_) == (near([44.950938, 18.922078, 5.023810]), near(20.547619))


def test_genes_by_separation_gain_more_below_the_root():
    model = DivisiveClustering(3, splitter="separation").fit(GENES)
    assert named(model, GENES) == {"efgsj", "qvdrbc", "yaompkz"}
    assert model.split_gains_ == near([28.213675, 33.206960])


@pytest.mark.parametrize(
    ("splitter", "halves", "sizes", "gains", "inertia"),
    [
        *(
            (name, 53, [38, 53, 59], [529.022648, 68.144199], 84.203753)
            for name in ("kmeans", "rq", "separation")
        ),
        ("sign", 59, [39, 52, 59], [514.953807, 56.339423], 110.077370),
        ("conceptual", 53, [34, 53, 63], [529.022648, 65.948883], 681.3706 - 529.022648 - 65.948883),
    ],
)
def test_iris(splitter, halves, sizes, gains, inertia):
    model = DivisiveClustering(3, splitter=splitter).fit(IRIS)
    assert (model.cut(2).cluster_sizes_.min(), sorted(model.cluster_sizes_)) == (halves, sizes)
    assert (model.split_gains_, model.inertia_) == (near(gains), near(inertia))


def test_iris_has_one_valley():
    model = DivisiveClustering(splitter="density").fit(IRIS)
    assert (model.cluster_sizes_.tolist(), model.split_gains_) == ([50, 100], near([526.4236], 4))
    root, zoom = root_of(IRIS)
    scores = root.scores(principal_direction(root)) / zoom
    assert bandwidth(scores, np.ones(150), 1)[0] == near(0.79956, 5)
    assert deepest_valley(scores, np.ones(150), 1).threshold == pytest.approx(-1.055, abs=0.005)


@pytest.mark.parametrize(
    ("options", "sizes", "gain"),
    [
        ({}, [50, 51], 29.869519),
        ({"init": "farthest"}, [100, 1], 24.477362),
        ({"splitter": "separation"}, [100, 1], 24.477362),
    ],
)
def test_gower_s_case(options, sizes, gain):
    model = DivisiveClustering(2, **options).fit(GOWER)
    assert (model.cluster_sizes_.tolist(), model.split_gains_) == (sizes, near([gain]))


def test_the_digits_are_divided_greedily():
    model = DivisiveClustering(4, splitter="conceptual").fit(DIGITS)
    assert named(model, DIGITS) == {"17", "23", "4", "56890"}
    assert model.split_gains_ == near([4.814286, 2.085714, 1.5])
    assert model.rules_ == [
        f"e7 {e7} 0.5 and e2 {e2} 0.5" for e7, e2 in (("<=", "<="), (">", "<="), ("<=", ">"), (">", ">"))
    ]


def test_rules_name_the_first_of_tied_columns_and_midpoints():
    def rules(table, count):
        return DivisiveClustering(count, splitter="conceptual").fit(table).rules_

    assert rules(IRIS, 3) == ["w3 <= 3.4", "3.4 < w3 <= 5.15", "w3 > 5.15"]
    assert [word for word in rules(COLLEGES, 3)[2].split() if word in COLLEGES] == ["EL", "Acad"]
    assert {word for word in " ".join(rules(GENES, 4)).split() if word in GENES} == {
        "COG0290",
        "COG3073",
        "COG2511",
    }


def diana_of(matrix):
    return DivisiveClustering(2, splitter="diana", metric="precomputed").fit(matrix)


def test_diana_on_seven_objects():
    model = diana_of(
        squareform([10, 7, 30, 29, 38, 42, 7, 23, 25, 34, 36, 21, 22, 31, 36, 7, 10, 13, 11, 17, 9])
    )
    assert (model.linkage_[::-1, 2].tolist(), model.divisive_coefficient_) == (
        [42, 17, 10, 9, 7, 7],
        near(0.809524),
    )
    assert [partition(model.cut(count).labels_) for count in range(2, 7)] == [
        [[1, 2, 3], [4, 5, 6, 7]],
        [[1, 2, 3], [4, 5], [6, 7]],
        [[1], [2, 3], [4, 5], [6, 7]],
        [[1], [2, 3], [4, 5], [6], [7]],
        [[1], [2], [3], [4, 5], [6], [7]],
    ]


def test_diana_on_the_primates():
    model = diana_of(PRIMATES)
    assert (model.linkage_[::-1, 2], model.divisive_coefficient_) == (
        near([7.55, 3.04, 1.57, 1.45]),
        near(0.601060),
    )
    assert partition(model.cut(4).labels_) == [[1, 2], [3], [4], [5]]


def test_diana_on_five_points():
    model = DivisiveClustering(3, splitter="diana").fit([[1, 2], [1, 2.5], [3, 1], [4, 0.5], [4, 2]])
    assert partition(model.labels_) == [[1, 2], [3, 4], [5]]
    assert (model.linkage_[::-1, 2], model.divisive_coefficient_) == (
        near([3.6056, 1.5, 1.1180, 0.5], 4),
        near(0.737290),
    )
