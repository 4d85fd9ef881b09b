import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dclust
from dclust import InputError, metrics
from tests.explain.reading import awkward
from tests.support import blobs


@pytest.fixture(scope="module")
def given():
    """The awkward rows, and their dummies with NaN for gaps."""
    frame, labels, weights = awkward(600)
    dummies = [
        pd.get_dummies(frame[[name]], prefix_sep=" = ", dtype=float).mask(frame[name].isna(), axis=0)
        for name in frame
    ]
    return frame, labels, weights, pd.concat(dummies, axis=1)


def mean(values, weights):
    return values.mul(weights, axis=0).sum() / values.notna().mul(weights, axis=0).sum()


def test_centers_and_contributions_follow_their_definitions(given):
    frame, labels, weights, dummies = given
    counted = weights * (labels >= 0)
    overall, clusters = mean(dummies, counted), [0, 1, 2, 4, 5]
    means = pd.DataFrame({k: mean(dummies, weights * (labels == k)) for k in clusters}).T
    centers = metrics.cluster_centers(frame, labels, sample_weight=weights)
    assert (list(centers.columns), list(centers.index)) == (list(dummies), [*clusters, "(all)"])
    assert_allclose(centers, [*means.to_numpy(), overall])
    deviations = np.sqrt(mean((dummies - overall) ** 2, counted))
    for compare, below in {"difference": 1, "relative": overall, "zscore": deviations}.items():
        found = metrics.cluster_centers(frame, labels, sample_weight=weights, compare=compare)
        assert_allclose(found, (means - overall) / below, atol=1e-9)

    sizes = dummies.notna().mul(weights, axis=0).groupby(labels).sum().loc[clusters]
    between = (sizes * (means - overall) ** 2).fillna(0) / np.where(dummies.columns.str[:6] == "member", 2, 1)
    found = metrics.contributions(frame, labels, sample_weight=weights, by_category=True)
    assert_allclose(found.between, between, atol=1e-9)
    by_column = metrics.contributions(frame, labels, sample_weight=weights, scale="zscore")
    assert list(by_column.between) == list(frame)
    explained = metrics.explained_scatter(frame, labels, sample_weight=weights, scale="zscore")
    assert by_column.explained == pytest.approx(explained)
    assert f"{100 * explained:.2f}" in repr(by_column)


def test_typical_rows_are_those_of_brute_force():
    rng = np.random.default_rng(0)
    rows, _, labels = blobs(500, 11, 3)
    rows[rng.random(rows.shape) < 0.1] = np.nan
    frame = pd.DataFrame(rows).add_prefix("c").assign(make=rng.choice(["a", "b", "c", None], 500))
    points = pd.get_dummies(frame, dtype=float)
    points.loc[frame["make"].isna(), "make_a":] = np.nan
    points -= points.mean()
    centers = points.groupby(labels).transform("mean")
    scores = {
        "typical": ((points - centers) ** 2).fillna(points.var(ddof=0)).sum(axis=1),
        "pronounced": (points * centers).sum(axis=1),
    }
    found = metrics.typical_rows(frame, labels, n_rows=4)
    for (cluster, kind), own in found.reset_index().groupby(["cluster", "kind"]):
        best = scores[kind][labels == cluster].sort_values(ascending=kind == "typical")[:4]
        assert own["row"].tolist() == best.index.tolist()
        assert_allclose(own["score"], best)
        pd.testing.assert_frame_equal(
            own.set_index(best.index)[list(frame)], frame.loc[best.index], check_dtype=False
        )


def test_category_indices_are_quetelets(given):
    frame, labels, *_ = given
    found = metrics.category_indices(frame, labels, n_categories=None, min_count=0)
    expected = metrics.quetelet(labels, frame["plan"])
    assert_allclose(found.xs("plan", level="column")["quetelet"].unstack()[expected.columns], expected)
    top = metrics.category_indices(frame, labels, n_categories=2)
    best = found[found["count"] >= 5].groupby("cluster")["quetelet"].nlargest(2)
    assert top["quetelet"].tolist() == best.tolist()


def test_every_aid_has_one_answer(client):
    rows, _, labels = blobs(3000, 3, 4, spread=2)
    weights = np.random.default_rng(0).random(3000)

    def answers(chunk):
        X, own, options = (
            da.from_array(rows, (chunk, 2)),
            da.from_array(labels, 1100),
            {"sample_weight": weights},
        )
        return [
            metrics.contributions(X, own, scale="zscore", **options).table.to_dict(),
            metrics.typical_rows(X, own, n_rows=2, **options).to_dict(),
            dict(metrics.cluster_rules(X, own, sample_size=300, **options)),
            metrics.decision_tree(X, own, sample_size=300, **options).to_frame().to_dict(),
        ]

    expected = answers(3000)
    with client.as_current(), dclust.settings(memory="1MiB"):
        assert answers(700) == expected


def test_clusters_are_lifted_into_a_taxonomy():
    taxonomy = {"fruit": ["apple", "pear", "plum"], "dairy": {"cheese": ["brie", "feta"], "milk": None}}
    bought = ["apple", "pear", "plum", "brie", "feta", "apple", "milk", "milk"]
    frame, labels = pd.DataFrame({"item": bought * 5}), list("aaabbccc") * 5
    found = metrics.lift_clusters(frame, labels, "item", taxonomy)
    assert [(own.subjects, own.offshoots) for own in found.values()] == [
        (("fruit",), ()),
        (("cheese",), ()),
        ((), ("apple", "milk")),
    ]
    paths = [["fruit", None, name] for name in taxonomy["fruit"]] + [["dairy", "milk", None]]
    levels = pd.DataFrame([*paths, ["dairy", "cheese", "brie"], ["dairy", "cheese", "feta"]])
    assert repr(metrics.lift_clusters(frame, labels, "item", levels)) == repr(found)
    with pytest.raises(
        InputError, match="column 'item': the taxonomy has no leaf for 'brie', 'feta', 'milk'"
    ):
        metrics.lift_clusters(frame, labels, "item", {"fruit": taxonomy["fruit"]})


LOOP = {}
LOOP["again"] = LOOP
ROWS, LABELS = np.arange(8.0).reshape(4, 2), [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.cluster_centers(ROWS, [-1] * 4), "no row has a label"),
        (
            lambda: metrics.cluster_centers(ROWS, LABELS, sample_weight=[0] * 4),
            "no row with values and weight",
        ),
        (lambda: metrics.cluster_centers(ROWS, LABELS, compare=True), "compare is True; give one of"),
        (lambda: metrics.contributions(ROWS, LABELS[:3]), "3 labels for 4 rows"),
        (lambda: metrics.contributions(ROWS, LABELS).split(0, 7), "no cluster 7"),
        (lambda: metrics.contributions(ROWS, LABELS).split(0, [0, 1]), "no cluster to both"),
        (lambda: metrics.category_indices(ROWS, LABELS), "no categorical column"),
        (lambda: metrics.typical_rows(ROWS, LABELS, n_rows=0), "n_rows is 0"),
        (lambda: metrics.cluster_rules(ROWS, LABELS, max_terms=17), "from 1 to 16"),
        (lambda: metrics.decision_tree(ROWS, LABELS, criterion="twoing"), "criterion is 'twoing'"),
        (lambda: metrics.stability(ROWS, dclust.KMeans), "give one such as"),
        (lambda: metrics.stability(ROWS, dclust.KMeans(2), size=4), "size is 4"),
        (lambda: metrics.stability(da.from_array(ROWS), len), "neither a NumPy array"),
        (lambda: metrics.lift({"a": -1}, ["a"]), "membership of 'a' is -1"),
        (lambda: metrics.lift({"a": 1}, {"a": "parent"}), "'a' holds 'parent'; give a dict from each group"),
        (lambda: metrics.lift({"a": 1}, {"x": ["a"], "y": ["a"]}), "two places"),
        (lambda: metrics.lift({"a": 1}, LOOP), "look for a loop"),
        (lambda: metrics.lift_clusters(ROWS, LABELS, "x0", ["a"]), "'x0' is numeric"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
