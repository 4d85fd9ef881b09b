import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from sklearn.datasets import make_circles
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import DclustWarning, InputError, KMeans, KModes, KPrototypes
from dclust.algorithms import k_criteria
from dclust.algorithms.k_criteria import mean_mismatch
from tests.support import assert_same_fit, blobs, book_table, mixed_frame

IRIS_ERRORS = dict(enumerate([681.3706, 152.3480, 78.8514, 57.2285, 46.4462, 39.0400], 1))


def test_the_curves_of_colleges():
    selection = (
        KMeans("1:6", criterion="calinski_harabasz").fit(book_table("colleges_standardized")).selection_
    )
    expected = {
        "inertia": [5.9457, 3.6547, 1.8847, 1.3940, 0.9295, 0.5563],
        "calinski_harabasz": [None, 3.7611, 5.3867, 4.3536, 4.0475, 3.8751],
        "silhouette": [None, 0.4181, 0.5662, 0.3838, 0.2985, 0.2133],
    }
    for name, curve in expected.items():
        assert selection["curves"][name] == pytest.approx(curve, abs=1e-4)
    assert selection["curves"]["hartigan"][:5] == pytest.approx(
        [3.7611, 4.6957, 1.4081, 1.4993, 1.3417], abs=1e-4
    )
    assert [selection["picks"][name] for name in ("calinski_harabasz", "silhouette", "hartigan")] == [3, 3, 1]


def test_the_rules_on_the_errors_of_iris():
    counts = range(1, 7)
    calinski = k_criteria.calinski_harabasz(IRIS_ERRORS, counts, 150)
    assert list(calinski.values()) == pytest.approx(
        [513.9245, 561.6278, 530.7658, 495.5415, 473.8506], rel=1e-5
    )
    hartigan = k_criteria.hartigan(IRIS_ERRORS, counts, 150)
    assert list(hartigan.values()) == pytest.approx([513.9245, 137.0170, 55.1640, 33.6612, 27.3179], rel=1e-5)
    assert k_criteria.hartigan_pick(hartigan) == 2
    jumps = np.array(list(k_criteria.jump(IRIS_ERRORS, counts, 4).values())) * (600 / IRIS_ERRORS[6]) ** 2
    assert jumps == pytest.approx([0.7754, 14.7352, 42.3900, 52.0197, 56.9589, 69.3225], rel=1e-4)


def test_the_average_distance_of_three_partitions_of_colleges():
    runs = np.array([[0, 0, 0, 1, 1, 1, 2, 2], [0, 0, 0, 1, 2, 1, 2, 2], [0, 1, 1, 0, 2, 2, 2, 2]])
    assert mean_mismatch(runs, np.ones(8)) == pytest.approx(0.138889, abs=1e-6)


def test_every_rule_finds_three_blobs():
    rows = np.repeat([[0, 0], [10, 0], [5, 9]], 100, axis=0) + np.random.default_rng(0).standard_normal(
        (300, 2)
    )
    model = KMeans(range(1, 6), criterion="all").fit(rows)
    assert model.selection_["picks"] == dict.fromkeys([*k_criteria.CHEAP, *k_criteria.COSTLY], 3)
    assert KMeans([2, 3, 5], criterion="gap").fit(rows).n_clusters_ == 3


@pytest.mark.parametrize("categories", [False, True])
def test_the_lerman_curve_is_lowest_at_five(categories):
    rng = np.random.default_rng(0)
    groups = rng.integers(5, size=20_000)
    frame = pd.DataFrame(10 * np.eye(5)[groups] + rng.standard_normal((20_000, 5))).add_prefix("x")
    for column in range(4 * categories):
        frame[f"c{column}"] = np.array(list("abcde"))[
            np.where(rng.random(20_000) < 0.8, groups, rng.integers(5, size=20_000))
        ]
    model = (KPrototypes if categories else KMeans)("2:12", criterion="lerman").fit(frame)
    assert model.n_clusters_ == model.selection_["k"][np.argmin(model.selection_["curves"]["lerman"])] == 5


@pytest.mark.parametrize("name", ["s1", "s2", "s3", "a1", "a2", "r15", "unbalance"])
def test_auto_finds_the_true_k_of_the_sipu_sets(shared, name):
    table = pd.read_csv(shared / "public" / "sipu" / f"{name}.csv")
    assert KMeans("auto").fit(table[["x", "y"]]).n_clusters_ == table["class"].nunique()


@pytest.mark.parametrize(("count", "width", "spread"), [(2, 3, 15), (9, 100, 1), (50, 16, 2), (80, 6, 30)])
def test_auto_finds_the_true_k_and_raises_no_doubt(count, width, spread):
    with warnings.catch_warnings(action="error", category=DclustWarning):
        assert KMeans("auto").fit(blobs(100 * count, width, count, spread)[0]).n_clusters_ == count


def findings_of(model):
    return " ".join(model.get_model().findings)


@pytest.mark.parametrize(("count", "width"), [(12, 16), (30, 8)])
def test_auto_finds_overlapping_blobs(count, width):
    rng = np.random.default_rng(0)
    rows = rng.normal(0, 16 / width, (count, width)).repeat(100, axis=0)
    model = KMeans("auto").fit(rows + rng.standard_normal(rows.shape))
    assert model.n_clusters_ == pytest.approx(count, rel=0.05)  # two of thirty may well coincide
    assert model.selection_["reason"] == "elbow"


@pytest.mark.parametrize("width", [1, 2, 30])
def test_auto_finds_two_groups_that_one_column_parts(width):
    rows, groups = np.random.default_rng(0).standard_normal((400, width)), np.arange(400) % 2
    rows[:, 0] += 7 * groups
    model = KMeans("auto", scale="zscore").fit(rows)
    assert adjusted_rand_score(groups, model.labels_) > 0.97
    assert not findings_of(model)


def test_rings_get_few_segments_and_a_pointer_to_other_methods():
    with pytest.warns(DclustWarning, match="--method auto"):
        model = KMeans("auto").fit(make_circles(600, noise=0.05, factor=0.5, random_state=0)[0])
    assert 3 <= model.n_clusters_ <= 8
    assert model.selection_["has_structure"]
    assert "featureless" not in findings_of(model)


@pytest.mark.parametrize(("n_outliers", "distance"), [(1, 50), (1, 1e6), (8, 300)])
def test_outliers_get_no_clusters_of_their_own(n_outliers, distance):
    rng, groups = np.random.default_rng(0), np.arange(450) % 3
    rows = np.vstack(
        [12 * np.eye(3)[groups] + rng.standard_normal((450, 3)), rng.normal(0, distance, (n_outliers, 3))]
    )
    model = KMeans("auto").fit(rows)
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(groups, model.labels_[:450]) == 1
    assert ("do not count in its center" in findings_of(model)) == (distance == 1e6)


def test_a_small_far_group_is_a_cluster_beside_one_cloud():
    rows = np.random.default_rng(0).standard_normal((50_000, 2), np.float32)
    rows[:10] += 200
    model = KMeans("auto").fit(rows)
    assert sorted(model.cluster_sizes_) == [10, 49_990]
    assert model.selection_["has_structure"]


@pytest.mark.parametrize("sigma", [1, 2])
def test_a_heavy_tail_gets_no_tiny_segment(sigma):
    with pytest.warns(DclustWarning) as caught:
        model = KMeans("auto").fit(np.random.default_rng(0).lognormal(0, sigma, (1000, 3)))
    assert "featureless cloud" in str(caught[0].message)
    assert 3 <= model.n_clusters_ <= 8
    assert model.cluster_sizes_.min() >= 40


def test_rounded_values_are_not_each_a_cluster():
    model = KMeans("auto").fit(np.random.default_rng(0).normal(40, 10, (2000, 1)).round())
    assert (model.selection_["reason"], model.selection_["has_structure"]) == ("segments", False)


@pytest.mark.parametrize("n_rows", [200, 40_000])
def test_the_choice_does_not_depend_on_the_seed(n_rows):
    rows = np.random.default_rng(0).random((n_rows, 2), np.float32)
    first, second = (KMeans("auto", random_state=seed).fit(rows) for seed in (1, 2))
    assert first.selection_ == second.selection_
    assert np.array_equal(first.labels_, second.labels_)


@pytest.mark.parametrize("name", ["wholesale", "marketing_campaign"])
def test_customer_tables_get_useful_segments(shared, name):
    model = KMeans("auto", scale="zscore").fit(dclust.open(shared / "public" / "business" / f"{name}.csv"))
    assert 3 <= model.n_clusters_ <= 8
    assert model.cluster_sizes_.min() >= 0.04 * model.cluster_sizes_.sum()


def test_k_for_categories():
    rng = np.random.default_rng(0)
    rows = np.where(
        rng.random((2000, 12)) < 0.3,
        rng.integers(5, size=(2000, 12)),
        rng.integers(5, size=(6, 12))[rng.integers(6, size=2000)],
    )
    assert KModes("auto").fit(rows).n_clusters_ == 6
    assert KPrototypes("auto", scale="zscore").fit(mixed_frame(gaps=0.02)[0]).n_clusters_ == 3


def test_far_rows_count_in_the_choice():
    rows, _, _ = blobs(400_000, 4, 4, spread=10, seed=1, dtype=np.float32)
    rows[[5, 6, 7, 8]] += 2000
    model = KMeans("2:9").fit(rows)
    assert (model.n_clusters_, model.cluster_sizes_.min()) == (5, 4)


@pytest.mark.parametrize(("n_clusters", "chosen", "end"), [("3:6", 6, "upper"), ("8:12", 8, "lower")])
def test_the_end_of_the_range_is_told(n_clusters, chosen, end):
    rows = 20 * np.eye(7).repeat(100, axis=0) + np.random.default_rng(0).standard_normal((700, 7))
    with pytest.warns(DclustWarning, match=f"{end} end of the range"):
        model = KMeans(n_clusters).fit(rows)
    assert (model.n_clusters_, model.selection_["at_range_end"]) == (chosen, True)


@pytest.mark.parametrize("shape", [(3000, 1), (3000, 2), (500, 10), (200, 300)])
@pytest.mark.parametrize("kind", ["standard_normal", "random"])
def test_a_featureless_cloud_is_told(shape, kind):
    rows = getattr(np.random.default_rng(0), kind)(shape)
    with pytest.warns(DclustWarning, match="featureless cloud"):
        model = KMeans("auto").fit(rows)
    assert not model.selection_["has_structure"]
    assert 3 <= model.n_clusters_ <= 8
    assert model.cluster_sizes_.min() >= 0.04 * len(rows)


@pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
@pytest.mark.parametrize("criterion", ["auto", *k_criteria.CHEAP, *k_criteria.COSTLY])
@pytest.mark.parametrize(("distinct", "copies"), [(1, 1), (2, 1), (3, 1), (1, 30), (4, 30)])
def test_few_distinct_rows(distinct, copies, criterion):
    model = KMeans("auto", criterion=criterion).fit(np.eye(4)[:distinct].repeat(copies, axis=0))
    assert model.n_clusters_ == distinct if copies > 1 else model.n_clusters_ <= distinct
    assert model.cluster_sizes_.min() > 0


def test_a_sweep_takes_few_passes_and_gives_one_answer(tmp_path, client):
    rows = blobs(200_000, 8, 12, spread=4, dtype=np.float32)[0]
    expected = KMeans("2:30").fit(rows)
    with dclust.settings(memory="8MiB"):
        stored = KMeans("2:30").fit(zarr.create_array(tmp_path / "rows.zarr", data=rows, chunks=(4000, 8)))
    assert stored.n_passes_ <= 5
    stored.save(tmp_path / "model")
    with client.as_current():
        for model in (stored, KMeans("2:30").fit(da.from_array(rows, chunks=(30_000, 8)))):
            assert_same_fit(model, expected)
            assert model.selection_ == expected.selection_ == dclust.load(tmp_path / "model").selection_


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": "9:2"}, "reversed"),
        ({"n_clusters": range(5, 5)}, "empty"),
        ({"n_clusters": range(9, 2, -1)}, "reversed"),
        ({"n_clusters": "0:4"}, "start the range at 1"),
        ({"n_clusters": "2:999999"}, "give a step"),
        ({"n_clusters": "2-9"}, "such as '2:20'"),
        ({"n_clusters": "3000:3010"}, "cannot be made of 2,000 rows"),
        ({"n_clusters": "auto", "criterion": "best"}, "criterion is 'best'"),
        ({"n_clusters": "auto", "init": np.zeros((2, 3))}, "no K to choose"),
    ],
)
def test_a_bad_range_leaves_the_model_as_it_was(options, message):
    rows = blobs()[0]
    model = KMeans(5).fit(rows)
    with pytest.raises(InputError, match=message):
        model.set_params(**options).fit(rows)
    assert_same_fit(model, KMeans(5).fit(rows))


@pytest.mark.parametrize("criterion", ["auto", "all", "hartigan"])
def test_a_range_above_the_distinct_rows(criterion):
    with pytest.warns(DclustWarning) as caught:
        assert KMeans("5:9", criterion=criterion).fit(np.eye(3).repeat(10, axis=0)).n_clusters_ == 3
    assert "only 3 distinct rows" in str(caught[0].message)
