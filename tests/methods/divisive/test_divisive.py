"""Against plain versions of each method, and as a user meets them."""

import itertools
import re
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.cluster.hierarchy import is_valid_linkage
from scipy.spatial.distance import pdist, squareform
from sklearn.cluster import BisectingKMeans
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import DclustWarning, DivisiveClustering, InputError
from dclust.base.storage import read_model, write_model
from dclust.methods.divisive.splitters import SPLITTERS, deepest_valley
from tests.support import STORED, assert_same_fit, blobs, book_table, mixed_frame, partition

ALL_SPLITTERS = (*SPLITTERS, "diana")


def scatter(rows, weights):
    present = weights[:, None] * ~np.isnan(rows)
    means = np.nansum(present * rows, axis=0) / np.maximum(present.sum(axis=0), 1e-300)
    return np.nansum(present * (rows - means) ** 2)


def left_by(rows, weights, side):
    return scatter(rows[side], weights[side]) + scatter(rows[~side], weights[~side])


def best_of(rows, weights, sides):
    return min(
        (side for side in sides if 0 < side.sum() < len(side)), key=lambda s: left_by(rows, weights, s)
    )


def scores_of(rows, weights):
    centered = rows - np.average(rows, axis=0, weights=weights)
    return centered @ np.linalg.svd(centered * np.sqrt(weights)[:, None], full_matrices=False)[2][0]


def by_rq(rows, weights):
    scores = scores_of(rows, weights)
    return best_of(rows, weights, (scores > score for score in scores))


def by_two_means(rows, weights):
    side, before = by_rq(rows, weights), None
    while not np.array_equal(side, before):
        means = (np.average(rows[own], axis=0, weights=weights[own]) for own in (~side, side))
        side, before = np.greater(*(((rows - mean) ** 2).sum(axis=1) for mean in means)), side
    return side


def by_separation(rows, weights):
    flips = np.eye(len(rows), dtype=bool)
    side = flips[((rows - np.average(rows, axis=0, weights=weights)) ** 2).sum(axis=1).argmax()]
    while not np.array_equal(side, better := best_of(rows, weights, [side, *(flips ^ side)])):
        side = better
    return side


PLAIN = {
    "kmeans": by_two_means,
    "separation": by_separation,
    "rq": by_rq,
    "sign": lambda rows, weights: scores_of(rows, weights) > 0,
    "projection": lambda rows, weights: by_rq(scores_of(rows, weights)[:, None], weights),
    "conceptual": lambda rows, weights: best_of(rows, weights, (x > a for x in rows.T for a in x)),
}


def plain_tree(rows, weights, count, split, leaf_rule):
    def priority(leaf):
        own = rows[leaf], weights[leaf]
        if leaf_rule == "gain":
            return scatter(*own) - left_by(*own, split(*own))
        return scatter(*own) if leaf_rule == "sse" else weights[leaf].sum()

    leaves = [np.arange(len(rows))]
    while len(leaves) < count:
        leaves.sort(key=lambda leaf: priority(leaf) if len(leaf) > 1 else -1)
        side = split(rows[leaf := leaves.pop()], weights[leaf])
        leaves += [leaf[side], leaf[~side]]
    return sorted((leaf + 1).tolist() for leaf in leaves)


@pytest.mark.parametrize("splitter", PLAIN)
@pytest.mark.parametrize(("leaf_rule", "width"), [("sse", 1), ("gain", 3), ("size", 13), ("sse", 45)])
def test_a_tree_is_that_of_the_plain_method(splitter, leaf_rule, width):
    rows = blobs(30, width, 4, spread=1.5, seed=width)[0] + 1000
    weights = np.random.default_rng(width).exponential(size=len(rows))
    options = {"splitter": splitter, "leaf_rule": leaf_rule} | ({"tol": 0} if splitter == "kmeans" else {})
    model = DivisiveClustering(6, **options).fit(rows, sample_weight=weights)
    assert partition(model.labels_) == plain_tree(rows, weights, 6, PLAIN[splitter], leaf_rule)


def test_two_means_that_skips_rows_ends_as_lloyd_s_does():
    rows = np.random.default_rng(0).standard_normal((600, 6))
    side = by_two_means(rows, np.ones(len(rows)))
    assert partition(side) != partition(by_rq(rows, np.ones(len(rows))))
    assert partition(DivisiveClustering(2, tol=0).fit(rows).labels_) == partition(side)


def test_more_starts_never_explain_less():
    rows = blobs(300, 10, 40)[0]
    for init in ("principal", "random"):
        gains = [DivisiveClustering(2, init=init, n_init=n).fit(rows).split_gains_[0] for n in (1, 4, 30)]
        assert gains == sorted(gains)
    assert gains[0] < gains[-1]


def plain_diana(table):
    clusters, steps = [list(range(len(table)))], []
    while len(clusters) < len(table):
        rest = max(
            sorted(each for each in clusters if len(each) > 1), key=lambda c: table[np.ix_(c, c)].max()
        )
        height, gone = table[np.ix_(rest, rest)].max(), []
        while len(rest) > 1:
            gains = table[np.ix_(rest, rest)].sum(axis=1) / (len(rest) - 1)
            gains = (gains - (table[np.ix_(rest, gone)].mean(axis=1) if gone else 0)).round(9)
            if gone and gains.max() <= 0:
                break
            gone.append(rest.pop(gains.argmax()))
        clusters.append(sorted(gone))
        steps.append((height, sorted([row + 1 for row in cluster] for cluster in clusters)))
    return steps


def assert_is_diana(model, table):
    heights, partitions = zip(*plain_diana(table), strict=True)
    np.testing.assert_allclose(model.linkage_[::-1, 2], heights)
    assert [partition(model.cut(count).labels_) for count in range(2, len(table) + 1)] == list(partitions)


@pytest.mark.parametrize(
    ("ours", "scipy_s"), [("euclidean",) * 2, ("manhattan", "cityblock"), ("cosine",) * 2]
)
def test_diana_is_the_plain_method(ours, scipy_s):
    rows = blobs(25, 3, 3, spread=2)[0]
    model = DivisiveClustering(3, splitter="diana", metric=ours).fit(rows)
    assert_is_diana(model, squareform(pdist(rows, scipy_s)))
    np.testing.assert_array_equal(model.predict(rows), model.labels_)


@pytest.mark.parametrize("levels", [1, 2, 5])
def test_diana_on_ties_and_zeros(levels, tmp_path):
    table = squareform(np.random.default_rng(levels).integers(levels, size=20 * 19 // 2)).astype(float)
    DivisiveClustering(3, splitter="diana", metric="precomputed").fit(table).save(tmp_path)
    assert_is_diana(dclust.load(tmp_path), table)


def test_diana_takes_copies_as_the_plain_method_does():
    rows = blobs(12, 2, 3)[0].repeat([1, 3, 2] * 4, axis=0)
    model, table = DivisiveClustering(5, splitter="diana").fit(rows), squareform(pdist(rows))
    assert partition(model.labels_) == plain_diana(table)[3][1]
    of_table = DivisiveClustering(5, splitter="diana", metric="precomputed").fit(table)
    assert model.divisive_coefficient_ == pytest.approx(of_table.divisive_coefficient_)


@pytest.mark.parametrize("splitter", SPLITTERS)
def test_a_sampled_tree_has_the_figures_of_all_rows_for_any_chunks(splitter, monkeypatch):
    rows = blobs(3000, 3, 4, spread=12, dtype=np.float32)[0]
    rows[::17, 1] = rows[5::700] = np.nan
    weights = np.random.default_rng(0).exponential(size=len(rows))
    model = DivisiveClustering(4, splitter=splitter, sample_size=600).fit(rows, sample_weight=weights)
    assert (model.algorithm_, model.n_passes_) == ("scalable", 4)
    assert 500 < model.sample_size_ < 700
    assert is_valid_linkage(model.linkage_)
    values = rows.astype(np.float64)
    for count in range(1, model.n_clusters_):
        labels, finer = model.cut(count).labels_, model.cut(count + 1).labels_
        own = next(labels == at for at in range(count) if len(set(finer[labels == at])) == 2)
        whole = scatter(values[own], weights[own])
        assert model.linkage_[-count, 2] == pytest.approx(whole, rel=1e-10)
        left = left_by(values[own], weights[own], finer[own] == finer[own][0])
        assert model.split_gains_[count - 1] == pytest.approx(whole - left, rel=1e-10)
    assert model.split_gains_.sum() + model.inertia_ == pytest.approx(scatter(values, weights), rel=1e-10)
    monkeypatch.setattr("dclust.methods.divisive.growth.MIN_VALUES", 1)
    with dclust.settings(memory="1MiB", threads=2):
        chunked = DivisiveClustering(**model.get_params()).fit(
            da.from_array(values, 401), sample_weight=weights
        )
    assert_same_fit(chunked, model)
    np.testing.assert_array_equal(chunked.linkage_, model.linkage_)


@pytest.mark.parametrize("splitter", ALL_SPLITTERS)
def test_a_weight_is_so_many_copies(splitter):
    rows, copies = blobs(80, 3, 5, spread=5)[0], np.random.default_rng(0).integers(4, size=80)
    weighted = DivisiveClustering(5, splitter=splitter).fit(rows, sample_weight=copies)
    repeated = DivisiveClustering(5, splitter=splitter).fit(rows.repeat(copies, axis=0))
    np.testing.assert_array_equal(weighted.labels_.repeat(copies), repeated.labels_)


@pytest.mark.parametrize("splitter", ALL_SPLITTERS)
def test_units_do_not_matter_and_one_row_is_an_empty_tree(splitter):
    rows = blobs(60, 2, 3, spread=12)[0]
    model = DivisiveClustering(3, splitter=splitter)
    labels = model.fit(rows).labels_
    for factor, weight in ((2.0**400, 2.0**-40), (2.0**-400, 1)):
        weights = None if weight == 1 else np.full(len(rows), weight)
        np.testing.assert_array_equal(model.fit(rows * factor, sample_weight=weights).labels_, labels)
    assert model.set_params(n_clusters=1).fit(rows[:1]).linkage_.shape == (0, 4)
    assert model.predict([[1, 2], [np.nan, np.nan]]).tolist() == [0, -1]


def test_a_sample_holds_a_few_far_rows_and_loses_little():
    errors = []
    for seed in range(5):
        rows = blobs(20_000, 8, 10, spread=3, seed=seed)[0]
        rows[[7, 9000, 19_000]] += 3000
        model = DivisiveClustering(11, sample_size=4000).fit(rows)
        assert [8, 9001, 19_001] in partition(model.labels_)
        others = DivisiveClustering(11), BisectingKMeans(11, random_state=0)
        errors.append([model.inertia_ / other.fit(rows).inertia_ for other in others])
    assert (np.mean(errors, axis=0) < [1.03, 1]).all()


def test_a_block_may_give_the_sample_no_row():
    rows, model = blobs(6000, 40, 2)[0], DivisiveClustering(2, sample_size=64)
    labels = model.fit(rows).labels_
    with dclust.settings(memory="1MiB"):
        np.testing.assert_array_equal(model.fit(rows).labels_, labels)


@pytest.mark.parametrize("splitter", ["density", "random_density"])
def test_density_finds_the_number_of_clusters(splitter):
    rows, _, truth = blobs(3000, 6, 4, spread=30)
    assert adjusted_rand_score(truth, DivisiveClustering(None, splitter=splitter).fit(rows).labels_) > 0.99


def test_noise_makes_no_valley_and_a_mixture_does():
    rng, count = np.random.default_rng(0), 100_000
    normal = rng.standard_normal(count)
    valleys = [
        deepest_valley(scores - scores.mean(), np.ones(count), 1)
        for scores in (
            normal,
            rng.random(count),
            rng.standard_t(3, count),
            normal + 4 * (rng.random(count) < 0.3),
        )
    ]
    assert valleys[:3] == [None] * 3
    assert valleys[3].threshold == pytest.approx(2.28 - 1.2, abs=0.15)


@pytest.mark.parametrize("splitter", ["kmeans", "separation", "conceptual"])
def test_categories_count_as_their_dummies(splitter):
    frame = mixed_frame(200)[0].assign(
        income=lambda table: table.income / 1e4, age=lambda table: table.age / 9
    )
    dummies = pd.get_dummies(frame.assign(member=(frame.member == "yes") * 1.0), dtype=float)
    mixed, plain = (DivisiveClustering(7, splitter=splitter).fit(table) for table in (frame, dummies))
    np.testing.assert_array_equal(mixed.labels_, plain.labels_)
    gains = pd.DataFrame(plain.column_gains_, columns=[name.split("_")[0] for name in dummies])
    np.testing.assert_allclose(
        mixed.column_gains_, gains.T.groupby(level=0).sum().T[frame.columns], atol=1e-9
    )


def meets(frame, rule):
    """Reads a rule as a person would."""
    result = np.ones(len(frame), bool)
    for term in rule.split(" and "):
        text = term.removeprefix("(").removesuffix(" or missing)")
        (name,) = (word for word in text.split() if word in frame)
        if text.endswith(("is missing", "is present")):
            result &= frame[name].isna() == text.endswith("missing")
            continue
        query = re.sub(rf"\b(?!(?:in|not|{name})\b)([a-z]+)\b", r"'\1'", text)
        inside = frame.eval(query.replace(" = ", " == ").replace("{", "[").replace("}", "]"))
        result &= inside.where(frame[name].notna(), text != term)
    return result


@pytest.mark.parametrize(("gaps", "options"), [(0, {}), (0.3, {}), (0.1, {"sample_size": 200})])
def test_a_row_is_in_the_cluster_whose_rule_it_meets(gaps, options):
    frame = mixed_frame(400, gaps=gaps)[0].dropna(how="all")
    model = DivisiveClustering(5, n_leaves=25, splitter="conceptual", scale="zscore", **options).fit(frame)
    for each in (model, model.cut(25)):
        for label, rule in enumerate(each.rules_):
            np.testing.assert_array_equal(meets(frame, rule), each.labels_ == label, rule)
    assert model.cut(1).rules_ == ["every row"]


def test_a_condition_takes_gaps_where_they_explain_most():
    for low, kinds in itertools.product((True, False), (False, True)):
        values = [1, 2, np.nan, np.nan, 3, 4] if not kinds else ["a", "a", None, None, "b", "c"]
        frame = pd.DataFrame({"x": values, "y": [0, 0, 90 * (not low), 90 * (not low), 90, 90]})
        model = DivisiveClustering(2, splitter="conceptual").fit(frame)
        text = "x = a" if kinds else "x <= 2.5"
        assert model.rules_[0] == (f"({text} or missing)" if low else text)


def test_new_rows_go_down_the_tree_and_not_to_the_nearest_center():
    rows = np.random.default_rng(0).standard_normal((500, 2))
    model, new = DivisiveClustering(6, tol=0).fit(rows), np.random.default_rng(1).standard_normal((500, 2))
    halves = model.cut(2)
    np.testing.assert_array_equal(halves.predict(new), halves.transform(new).argmin(axis=1))
    assert (model.predict(new) != model.transform(new).argmin(axis=1)).any()


def test_a_cut_is_the_fit_of_so_many_clusters():
    rows = blobs(500, 3, 9)[0]
    model = DivisiveClustering(3, n_leaves=9).fit(rows)
    for count in (2, 3, 9):
        fitted = DivisiveClustering(count).fit(rows)
        np.testing.assert_array_equal(model.cut(count).labels_, fitted.labels_)
        assert model.cut(count).inertia_ == pytest.approx(fitted.inertia_)
    with pytest.raises(InputError, match="n_leaves=10"):
        model.cut(10)


def test_too_few_clusters_give_a_warning():
    with pytest.warns(DclustWarning, match="2 clusters, not 3"):
        assert DivisiveClustering(3).fit([[0.1], [0.7]] * 9).n_clusters_ == 2
    with pytest.warns(DclustWarning, match="min_size"):
        assert DivisiveClustering(20, min_size=30).fit(book_table("iris")).cluster_sizes_.min() >= 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": None}, "nothing would stop"),
        ({"metric": "manhattan"}, "only for splitter 'diana'"),
        ({"splitter": "rq", "n_init": 3}, "only for splitter 'kmeans'"),
        ({"splitter": "diana", "explained": 0.5}, "only for the other splitters"),
        ({"explained": 80}, "a share from 0 to 1"),
        ({"n_leaves": 3}, "below n_clusters"),
        ({"sample_size": 9}, "a number from 64"),
        *(
            ({"splitter": name, "algorithm": "exact"}, "'scalable'")
            for name in ("kmeans", "separation", "diana")
        ),
    ],
)
def test_bad_requests_are_refused_before_a_row_is_read(options, message):
    unreadable = da.zeros((2**21, 2)).map_blocks(lambda block: 1 / 0, meta=np.empty((0, 0)))
    with pytest.raises(InputError, match=message):
        DivisiveClustering(**options).fit(unreadable)


def test_the_report_has_the_rules_as_text_and_tells_of_the_sample(command):
    mixed_frame(600)[0].rename(columns={"income": "<b>pay"}).to_csv("rows.csv", index=False)
    options = "--param", "splitter=conceptual", "--param", "sample_size=300"
    told = command("fit", "rows.csv", "--method", "divisive", "-k", 12, *options, "--out", "run").output
    page = Path("run/report.html").read_text()
    assert all("grown on a sample" in " ".join(text.split()) for text in (told, page))
    assert "<b>pay" in " ".join(rules := dclust.load("run").rules_)
    assert all(rule.replace("<", "&lt;").replace(">", "&gt;") in page for rule in rules)


@pytest.mark.parametrize("splitter", ["kmeans", "conceptual", "diana"])
def test_a_stored_model_predicts(splitter):
    model = dclust.load(STORED / "divisive-v1" / splitter)
    labels = DivisiveClustering(3, splitter=splitter, scale="range").fit(book_table("colleges")).labels_
    np.testing.assert_array_equal(model.predict(book_table("colleges")), labels)


@pytest.mark.parametrize(
    ("splitter", "change"),
    [
        ("kmeans", {"split_rules": np.ones((2, 3))}),
        ("kmeans", {"split_leaves": np.array([0, 2])}),
        ("conceptual", {"split_rules": np.full((2, 4), 99.0)}),
    ],
)
def test_a_damaged_model_is_refused(splitter, change, tmp_path):
    saved = read_model(STORED / "divisive-v1" / splitter)
    write_model(tmp_path, saved._replace(arrays=saved.arrays | change))
    with pytest.raises(InputError, match="damaged"):
        dclust.load(tmp_path)
