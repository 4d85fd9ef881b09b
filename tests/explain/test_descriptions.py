import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeClassifier

from dclust import metrics
from tests.explain.reading import awkward, meeting
from tests.support import blobs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("options", [{}, {"tighten": False}, {"rounds": 1}], ids=str)
def test_a_rule_is_counted_on_all_rows_as_it_is_printed(dtype, options):
    frame, labels, weights = awkward(dtype=dtype)
    frame["age"] = frame["age"].round(1)  # bounds then fall on values
    if "rounds" in options:
        frame[["age", "income"]] = frame[["age", "income"]].fillna(1)
    rules = metrics.cluster_rules(frame, labels, sample_weight=weights, sample_size=400, **options)
    assert list(rules) == [0, 1, 2, 4, 5]
    for cluster, rule in rules.items():
        meets = meeting(rule.text, frame)
        assert rule.false_positives == pytest.approx(
            weights[meets & (labels != cluster) & (labels >= 0)].sum()
        )
        assert rule.false_negatives == pytest.approx(weights[~meets & (labels == cluster)].sum())
        assert rule.coverage == pytest.approx(np.average(meets, weights=weights * (labels == cluster)))
        assert rule.text in repr(rules)


@pytest.mark.parametrize("criterion", ["gini", "chi_squared", "entropy"])
def test_a_tree_is_counted_on_all_rows_as_it_is_printed(criterion):
    frame, labels, weights = awkward()
    tree = metrics.decision_tree(frame, labels, sample_weight=weights, sample_size=400, criterion=criterion)
    leaves, reached = tree.to_frame(), np.zeros(len(frame), int)
    assert leaves["conditions"].str.contains("age is missing").any()
    for leaf in leaves.itertuples():
        meets = meeting(leaf.conditions, frame)
        reached += meets
        own = pd.Series(weights * meets).groupby(labels).sum().drop(-1)
        assert (leaf.size, leaf.precision) == pytest.approx((own.sum(), own.max() / own.sum()))
        assert leaf.cluster == own.idxmax()
    assert (reached[(labels >= 0) & (weights > 0)] == 1).all()


def test_planted_rules_are_found_among_noise():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((4000, 40)).round(3)).add_prefix("c")
    frame["shop"] = rng.choice([f"s{code}" for code in range(12)], 4000)
    frame.loc[::9, "c7"] = np.nan
    planted = {
        "a": "c7 is missing",
        "b": "shop in {s1, s4} and c7 is present",
        "c": "0.2 <= c3 <= 0.4 and c7 >= 0.5",
    }
    for text in planted.values():
        rule = metrics.cluster_rules(frame, meeting(text, frame))[1]
        assert sorted(rule.text.split(" and ")) == sorted(text.split(" and "))


def test_tightening_sees_past_outliers():
    rows, _, labels = blobs(3000, 4, 3)
    labels[:30] = (labels[:30] + 1) % 3
    assert max(rule.precision for rule in metrics.cluster_rules(rows, labels, tighten=False).values()) < 0.8
    for rule in metrics.cluster_rules(rows, labels).values():
        assert min(rule.precision, rule.coverage) > 0.97


def plain_appcod(rows, members):
    """Steps 1 and 2, row by row. Returns the columns."""
    inside = (rows >= rows[members].min(axis=0)) & (rows <= rows[members].max(axis=0))

    def false_positives(columns):
        return inside[~members][:, columns].all(axis=1).sum()

    kept = []
    for column in np.argsort(
        -(((rows[members].mean(axis=0) - rows.mean(axis=0)) / np.ptp(rows, axis=0)) ** 2)
    ):
        if false_positives([*kept, column]) < false_positives(kept):
            kept.append(column)
    for column in kept[::-1]:
        if false_positives(others := [other for other in kept if other != column]) == false_positives(kept):
            kept = others
    return kept, false_positives(kept)


@pytest.mark.parametrize("seed", range(10))
def test_appcod_equals_its_plain_steps(seed):
    rows, _, labels = blobs(80, 7, 4, spread=1, seed=seed)
    for cluster, rule in metrics.cluster_rules(rows, labels, tighten=False, max_terms=16).items():
        columns = [int(word[1:]) for word in rule.text.split() if word[0] == "x"]
        assert (columns, rule.false_positives) == plain_appcod(rows, labels == cluster)


@pytest.mark.parametrize("criterion", ["gini", "entropy"])
@pytest.mark.parametrize("seed", range(3))
def test_trees_split_as_scikit_learns_do(criterion, seed):
    rows, _, labels = blobs(600, 4, 6, spread=1.5, seed=seed)
    rows, weights = rows.round(1), np.random.default_rng(seed).random(600)
    rows[::7, 0] = np.nan
    theirs = DecisionTreeClassifier(criterion=criterion, max_depth=2).fit(rows, labels, weights)
    ours = metrics.decision_tree(rows, labels, max_depth=2, criterion=criterion, sample_weight=weights)
    assert ours.accuracy == pytest.approx(theirs.score(rows, labels, weights))


def test_one_cluster_has_no_condition():
    rows = blobs(20)[0]
    assert metrics.cluster_rules(rows, [3] * 20)[3].text == "every row"
    assert repr(metrics.decision_tree(rows, [3] * 20)).endswith("every row  ->  3 (100% of 20 rows)")
