"""The examples of Mirkin's chapter 6, recomputed."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dclust
from dclust import metrics
from dclust.algorithms import contingency
from dclust.explain.tables import LabeledData
from dclust.explain.terms import Term
from dclust.explain.tree import RuleCounts
from tests.support import FIXTURES, book_table

SUBJECTS = ["Science", "Engineering", "Arts"]
TOWNS = [{4, 9, 25, 26, 29, 35, 41, 44}, {5, 8, 12, 16, 21, 43}, set(), {3, 19, 32}, {1, 11}]
TOWNS += [{15, 28, 36, 39, 42}, {18, 20, 45}]
TAXONOMY = {"A": ["A1", "A2", "A3", "A4"], "B": ["B1", "B2", "B3"], "C": None}


def classified(name):
    return book_table(name), pd.read_csv(FIXTURES / f"{name}.csv")["class"]


def bribery():
    cases = pd.read_csv(FIXTURES / "bribery.csv").drop(columns="Case")
    return dclust.open(cases, categorical=list(cases)), pd.read_csv(FIXTURES / "bribery_clusters.csv")[
        "cluster"
    ]


def printed(actual, expected, digits):
    assert_allclose(actual, expected, atol=0.5001 * 10.0**-digits, rtol=0)


def test_contributions_of_the_colleges():
    found = metrics.contributions(*classified("colleges_standardized"))
    printed(found.table.loc[["(total)", "(explained)"], "(all)"], [5.945677, 4.060964], 6)
    printed(found.explained, 0.683011, 6)
    between = [
        [0.0273, 0.0463, 0.0370, 1.1719, 0.0851, 0.0017, 0.0625, 1.4319],
        [0.1385, 0.2455, 0.1481, 0.4219, 0.0017, 0.0851, 0.0625, 1.1033],
        [0.0642, 0.1178, 0.5000, 0.2812, 0.0938, 0.0938, 0.3750, 1.5258],
    ]
    printed(found.table.loc[SUBJECTS], between, 4)
    printed(found.total, [0.7386, 0.6932, 0.8889, 1.8750, 0.6250, 0.6250, 0.5000], 4)
    rci = [
        [-84.66, -72.24, -82.70, 159.53, -43.48, -98.85, -48.09],
        [1.02, 90.89, -10.19, 21.25, -98.50, -26.65, -32.64],
        [-66.12, -33.77, 119.20, -41.55, -41.55, -41.55, 192.26],
    ]
    printed(100 * found.rci.loc[SUBJECTS], rci, 2)
    printed(
        [found.split("Arts", SUBJECTS[:2]).sum(), found.split(*SUBJECTS[:2]).sum()], [2.034368, 2.026596], 6
    )


def test_the_colleges_as_they_are_written():
    colleges, subjects = classified("colleges")
    found = metrics.contributions(colleges, subjects, scale="range")
    printed(found.explained, 0.683011, 6)
    printed(found.between["Course"].sum(), 0.861111, 6)
    printed(8 * metrics.gini_gain(subjects, colleges["Course"]) / 3, 0.861111, 6)
    printed(metrics.cluster_centers(colleges, subjects).loc["Science"][:3], [4820, 392.3333, 2.6667], 4)
    relative = metrics.cluster_centers(colleges, subjects, compare="relative")
    printed(100 * relative.loc["Science"][:3], [7.3497, 14.9695, -11.1111], 4)


def test_representatives_of_the_colleges():
    rows = metrics.typical_rows(*classified("colleges_standardized"), n_rows=3).index.to_frame(index=False)
    scores = rows.pivot(index="kind", columns="row", values="score")
    printed(scores.loc["typical"], [0.2222, 0.1865, 0.3097, 0.3271, 0.2856, 0.2511, 0.1513, 0.1513], 4)
    printed(scores.loc["pronounced"], [0.5244, 0.5214, 0.3860, 0.2840, 0.2694, 0.5499, 0.5804, 0.9454], 4)
    names = pd.read_csv(FIXTURES / "colleges.csv")["name"]
    first = rows.groupby(["kind", "cluster"])["row"].first().map(names)
    assert first["typical"][SUBJECTS[:2]].tolist() == ["Sembey", "Enkee"]
    assert first["pronounced"][SUBJECTS].tolist() == ["Soliver", "Enkee", "Annaty"]


def test_market_towns():
    towns = book_table("market_towns")
    labels = [next((k for k, own in enumerate(TOWNS, 1) if row in own), 3) for row in range(1, 46)]
    found = metrics.contributions(towns, labels, scale="range")
    printed(found.table.loc[["(total)", "(explained)"], "(all)"], [42.041374, 30.806456], 6)
    printed(found.between.sum(axis=1), [14.7690, 4.1919, 7.8187, 1.7518, 0.6690, 0.9498, 0.6562], 4)
    printed(found.between.loc[2, "FM"], 3.84, 2)
    printed(found.correlation_ratios[["P", "DIY"]], [0.8864, 0.4507], 4)
    leading = metrics.distinguishing_features(towns, labels, n_features=1, scale="range")
    assert [feature for _, feature in leading.index] == ["P", "FM", "CA", "Ho", "Do", "SP", "SP"]
    printed(100 * leading["rci"], [67.23, 434.89, 68.78, 323.75, 219.92, 206.73, 191.16], 2)
    printed(leading["mean"].iloc[0], 18484, 0)
    printed(100 * leading["relative"].iloc[0], 151.4366, 4)


def test_bribery():
    cases, labels = bribery()
    printed(metrics.contributions(cases, labels, scale="range").explained, 0.349270, 6)
    leading = metrics.distinguishing_features(cases, labels, n_features=1, scale="range")
    assert [name for _, name in leading.index] == [
        "Branch = 3",
        "Serv = 1",
        "Serv = 3",
        "Serv = 2",
        "Serv = 5",
    ]
    printed(100 * leading["rci"], [824.4, 557.1, 446.6, 917.1, 1176.7], 1)
    indices = metrics.category_indices(cases, labels)
    cells = indices.loc[[(1, "Branch", "3"), (2, "Serv", "1")]]
    printed(cells[["count", "share", "recall"]], [[8, 1, 1], [14, 14 / 19, 1]], 9)
    printed(cells[["difference", "quetelet"]], [[0.854545, 5.875], [0.482297, 1.894737]], 6)
    assert_allclose(cells["p_value"], [8.2131e-10, 2.6709e-9], rtol=1e-4)


def test_the_books_rules_for_bribery_make_no_mistake():
    data = LabeledData.of(*bribery(), None)

    def term(name, code, negated=False):
        return Term(data.names.columns.index(name), codes=(code - 1,), negated=negated)

    rules = [[], [term("Branch", 2), term("Of", 1, True), term("Serv", 5, True)], [], []]
    rules.append([term("Serv", 5), term("Of", 1, True)])
    _, counted = data.count(
        lambda statistics: RuleCounts(statistics.partition.numbering, 55, rules), sampled=False
    )
    assert [rule[2:] for rule in counted[1::3]] == [(0, 0), (0, 0)]
    assert counted[0][1:] == (8, 47, 0)


def table_of(node):
    return contingency.Contingency.of(pd.DataFrame([child.counts for child in node.children]).fillna(0))


@pytest.mark.parametrize(
    ("first_row", "bounds", "gains", "best_chi_squared"),
    [
        (0, [5.4, 3.3, 1.9, 0.6], [0.227760, 0.126923, 0.333333, 0.333333], 1),
        (50, [6.1, 2.4, 4.7, 1.7], [0.106869, 0.035556, 0.373535, 0.389694], 0.779388),
    ],
)
def test_best_splits_of_the_irises(first_row, bounds, gains, best_chi_squared):
    irises, species = (part[first_row:] for part in classified("iris"))
    for name, bound, gain in zip(irises, bounds, gains, strict=True):
        tree = metrics.decision_tree(irises[[name]], species, max_depth=1)
        assert tree.children[0].condition == f"{name} <= {bound}"
        printed(contingency.gini_gain(table_of(tree)), gain, 6)
    tree = metrics.decision_tree(irises, species, max_depth=1, criterion="chi_squared")
    printed(contingency.chi_squared(table_of(tree)), best_chi_squared, 6)


def test_tree_of_the_irises():
    tree = metrics.decision_tree(*classified("iris"), max_depth=2)
    leaves = [tree.children[0], *tree.children[1].children]
    assert [list(leaf.counts.values()) for leaf in leaves] == [[50], [49, 5], [1, 45]]
    assert tree.accuracy == 144 / 150
    assert repr(tree).splitlines() == [
        "96.0% of 150 rows reach a leaf of their own cluster",
        "w3 <= 1.9  ->  setosa (100% of 50 rows)",
        "w3 > 1.9",
        "|   w4 <= 1.7  ->  versicolor (90.7% of 54 rows)",
        "|   w4 > 1.7  ->  virginica (97.8% of 46 rows)",
    ]


def appcod(X, labels, **options):
    rules = metrics.cluster_rules(X, labels, tighten=False, **options)
    assert all(rule.false_negatives == 0 for rule in rules.values())

    def short(text):
        return re.sub(r"\d+\.\d{4,}", lambda number: f"{float(number[0]):.4f}", text)

    return {cluster: (short(rule.text), rule.false_positives) for cluster, rule in rules.items()}


def test_appcod_of_the_irises_and_the_colleges():
    assert appcod(*classified("iris")) == {
        "setosa": ("0.1 <= w4 <= 0.6", 0),
        "versicolor": ("3 <= w3 <= 5.1 and 1 <= w4 <= 1.8", 8),
        "virginica": ("1.4 <= w4 <= 2.5 and 4.5 <= w3 <= 6.9", 18),
    }
    assert appcod(*classified("colleges")) == {
        "Science": ("EL = No", 0),
        "Engineering": ("169 <= Acad <= 279", 0),
        "Arts": ("Course = Certif", 0),
    }


def test_appcod_finds_the_body_mass_index():
    people = pd.read_csv(FIXTURES / "body_mass.csv").rename(columns={"Height": "H", "Weight": "W"})
    given = people[["H", "W"]], people["Overweight"]
    assert appcod(*given) == {0: ("60 <= W <= 84", 9), 1: ("67 <= W <= 85 and 160 <= H <= 180", 4)}
    assert appcod(*given, rounds=1) == {
        0: ("2.2024 <= H / W <= 2.6452 and -102 <= W - H <= -97", 3),
        1: ("2.1176 <= H / W <= 2.3881 and -98 <= W - H <= -89", 0),
    }
    assert appcod(*given, rounds=2)[0] == ("404.4459 <= (H / W) * H <= 433.8065", 0)
    assert appcod(*given, rounds=2, max_terms=1)[1] == ("360.5634 <= (H / W) * H <= 395.8904", 0)


def test_cross_validation_of_ik_means():
    model = dclust.IntelligentKMeans(min_size=2, scale="range", tol=0)
    found = metrics.stability(book_table("market_towns"), model, scheme="interleaved", pairwise=True)
    indices = ["mirkin_mismatch", "tchouproff"]
    printed(found.summary["mean"][["centre_distance", *indices]], [0.050414, 0.018527, 0.902480], 6)
    printed(found.pairs["common"][indices].mean(), [0.034790, 0.844104], 6)
    printed(found.pairs["all"][indices].mean(), [0.040560, 0.807476], 6)


@pytest.mark.parametrize(
    ("memberships", "offshoot", "gap", "heads", "gaps", "penalty"),
    [
        ((0.8, 0.5, 0.1, 0.01), 0.9, 0.2, "A1 A2 B1 B2", "", 1.3376),
        ((0.8, 0.5, 0.1, 0.01), 0.9, 0.1, "A B1 B2", "A3 A4", 1.2976),
        ((0.1, 0.01, 0.8, 0.5), 0.9, 0.2, "B A1 A2", "B3", 1.2976),
        ((0.1, 0.01, 0.8, 0.5), 0.9, 0.1, "B A1 A2", "B3", 1.1982),
        ((0.8, 0.5, 0.1, 0.1), 0.9, 0.2, "B A1 A2", "B3", 1.4044),
        ((0.8, 0.5, 0.1, 0.1), 1.1, 0.2, "A B", "A3 A4 B3", 1.5624),
        ((0.8, 0.5, 0.1, 0.1), 0.9, 0.1, "(all)", "A3 A4 B3 C", 1.3126),
        ((0.1, 0.1, 0.8, 0.5), 0.9, 0.1, "(all)", "A3 A4 B3 C", 1.2285),
        ((0, 0, 0, 0), 0.9, 0.2, "", "", 0),
    ],
)
def test_lifting(memberships, offshoot, gap, heads, gaps, penalty):
    given = pd.Series(np.array(memberships), ["A1", "A2", "B1", "B2"])
    found = metrics.lift(given, TAXONOMY, gap=gap, offshoot=offshoot)
    assert (" ".join(found.subjects + found.offshoots), " ".join(found.gaps)) == (heads, gaps)
    printed(found.penalty, penalty, 4)
