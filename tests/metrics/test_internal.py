from fractions import Fraction
from itertools import product

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn import metrics as peer

import dclust
from dclust import InputError, metrics
from dclust.algorithms.indices import INDICES, indices
from dclust.algorithms.moments import ClusterMoments, counted_labels
from dclust.engine.block import Block
from tests.metrics.reference import classical_lerman, linear_lerman, run_indices
from tests.support import FIXTURES, blobs, block_of, fit_and_score, mixed_frame

TOY, HALVES = np.array([[0, 0], [1, 0], [0, 2], [7, 7], [8, 5], [9, 9]]), [0, 0, 0, 1, 1, 1]
ROWS, _, LABELS = blobs(600, spread=2.0)


def close(expected, tolerance=1e-10):
    return pytest.approx(expected, rel=tolerance, abs=1e-12)


def test_known_answers_on_the_toy():
    assert metrics.lerman(TOY, HALVES) == close(-2.139027583236933)
    assert metrics.lerman_exact(TOY.tolist(), HALVES) == close(-3.4298784089099645)
    mixed = pd.DataFrame(TOY, columns=["u", "v"]).assign(kind=list("aabbbc"))
    assert metrics.lerman(mixed, HALVES) == close(-2.084984256378683)
    assert metrics.lerman(mixed.to_numpy(), HALVES, gamma=1) == close(-2.084984256378683)


@pytest.mark.parametrize(
    ("load", "expected"),
    [
        (
            datasets.load_iris,
            (-0.829029767622139, -60.674424121742156, 487.33087637489984, 0.6566670178786607),
        ),
        (
            datasets.load_wine,
            (-0.3840253568972346, -45.967183575092825, 206.6781164482878, 0.2498280172174305),
        ),
    ],
)
def test_known_answers_on_iris_and_wine(load, expected):
    functions = metrics.lerman, metrics.lerman_exact, metrics.calinski_harabasz, metrics.squared_silhouette
    assert [function(*load(return_X_y=True)) for function in functions] == close(expected)


def test_known_answers_on_the_colleges():
    table = pd.read_csv(FIXTURES / "colleges_standardized.csv")
    found = metrics.internal_indices(table.select_dtypes("number"), table["class"])
    names = "explained_scatter", "within_scatter", "calinski_harabasz", "silhouette", "squared_silhouette"
    assert [found[name] for name in names] == pytest.approx(
        [0.683011, 1.884713, 5.3867, 0.3447, 0.5662], abs=5e-5
    )


@given(
    st.integers(8, 60),
    st.integers(1, 20),
    st.integers(2, 6),
    st.sampled_from(["f4", "f8"]),
    st.integers(0, 99),
)
def test_every_index_equals_its_definition(n_rows, width, count, dtype, seed):
    rng = np.random.default_rng(seed)
    labels = np.append(rng.integers(count, size=n_rows - 2), [0, 1])
    given = (rng.standard_normal((n_rows, width)) * np.exp(rng.normal(0, 2, width)) + labels[:, None]).astype(
        dtype
    )
    rows = given.astype(float)
    within = sum(((part - part.mean(axis=0)) ** 2).sum() for part in (rows[labels == k] for k in set(labels)))
    distances = cdist(rows, rows)
    found = metrics.internal_indices(given, labels)
    assert found.pop("davies_bouldin") == close(
        peer.davies_bouldin_score(rows, labels), 1e-5
    )  # it rounds more
    assert found == close(
        {
            "lerman": linear_lerman(rows, labels),
            "lerman_exact": classical_lerman(rows, labels),
            "calinski_harabasz": peer.calinski_harabasz_score(rows, labels),
            "squared_silhouette": peer.silhouette_score(distances**2, labels, metric="precomputed"),
            "silhouette": peer.silhouette_score(distances, labels, metric="precomputed"),
            "silhouette_error": 0,
            "explained_scatter": 1 - within / (rows.var(axis=0).sum() * n_rows),
            "within_scatter": within,
        },
        1e-9,
    )


@given(st.integers(0, 999), st.sampled_from([0, 5, 40]), st.booleans())
def test_moments_are_exact_however_rows_are_grouped(seed, orders, weighted):
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((12, 2)) * 10.0 ** rng.integers(-orders, orders + 1, (12, 2))
    weights, labels = rng.random(12) * 100 if weighted else None, rng.integers(2, size=12)
    block, reduction = block_of(rows, weights=weights).labeled(labels), ClusterMoments(2, ())
    partials = [
        reduction.map(block.take(part)) for part in np.array_split(np.arange(12), rng.integers(2, 14))
    ]
    while len(partials) > 1:
        partials.append(reduction.combine(*(partials.pop(rng.integers(len(partials))) for _ in range(2))))
    (found,) = partials
    for power, limbs in enumerate((found.weight_sums, found.sums, found.squares)):
        sums = limbs.rows()
        for cluster, column in product(range(2), range(2 if power else 1)):
            terms = zip(block.row_weights[labels == cluster], rows[labels == cluster, column], strict=True)
            expected = sum(Fraction(weight) * Fraction(value) ** power for weight, value in terms)
            assert sums.integers[cluster, column] * Fraction(2) ** int(sums.exponents[column]) == expected


@pytest.mark.parametrize("value", [1 - 2**-53, 2**-53 - 1, 1e-30])
def test_moments_of_very_many_rows_outgrow_their_limbs(value):
    reduction = ClusterMoments(1, ())
    found = reduction.map(block_of(np.array([[value]])).labeled(np.zeros(1, int)))
    for doublings in range(1, 63):
        found = reduction.combine(found, found)
        for power, limbs in enumerate((found.weight_sums, found.sums, found.squares)):
            sums = limbs.rows()
            total = sums.integers[0, 0] * Fraction(2) ** int(sums.exponents[0])
            assert total == Fraction(value) ** power * 2**doublings


@pytest.mark.parametrize("gamma", [None, 0.3])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_lerman_on_mixed_data_counts_mismatches_with_modes(gamma, gaps):
    frame, labels = mixed_frame(400, gaps=gaps)
    scaled = frame.assign(**{name: frame[name] / frame[name].std(ddof=0) for name in ("income", "age")})
    expected = linear_lerman(scaled, labels, gamma or 1)
    assert metrics.lerman(frame, labels, scale="zscore", gamma=gamma) == close(expected)


def test_silhouettes_on_mixed_data_equal_those_of_all_pairs():
    frame, labels = mixed_frame(300)
    numbers = frame[["income", "age"]] / (frame[["income", "age"]].max() - frame[["income", "age"]].min())
    words = frame[["plan", "member"]].to_numpy(str)
    costs = cdist(numbers, numbers, "sqeuclidean") + 0.2 * (words[:, None] != words).sum(axis=2)
    found = metrics.internal_indices(frame, labels, scale="range", gamma=0.2)
    assert found["squared_silhouette"] == close(peer.silhouette_score(costs, labels, metric="precomputed"))
    assert found["silhouette"] == close(peer.silhouette_score(np.sqrt(costs), labels, metric="precomputed"))
    assert found["lerman_exact"] is None


@pytest.mark.parametrize(("estimator", "gamma"), [(dclust.KMeans, {}), (dclust.KPrototypes, {"gamma": 0.7})])
def test_the_scatter_of_a_converged_fit_is_its_inertia(estimator, gamma):
    frame = mixed_frame(400, gaps=0.1)[0]
    model = estimator(4, scale="zscore", tol=0, **gamma).fit(frame)
    found = metrics.internal_indices(frame, model.labels_, scale="zscore", **gamma)
    assert found["within_scatter"] == close(model.inertia_)


def test_categories_alone_score_as_k_modes_does():
    rows = np.random.default_rng(0).integers(3, size=(200, 5))
    model = dclust.KModes(4)
    found = fit_and_score(model, dclust.open(rows), indices)
    labels = model.predict(rows)
    assert found["lerman"] == close(linear_lerman(rows.astype(str), labels))
    assert found["squared_silhouette"] == close(peer.silhouette_score(rows, labels, metric="hamming"))
    assert found["within_scatter"] == close(model.inertia_)


def test_weights_count_as_repeats_unless_they_are_shares():
    weights = np.random.default_rng(0).integers(4, size=len(ROWS))
    repeated = metrics.internal_indices(ROWS.repeat(weights, axis=0), LABELS.repeat(weights))
    assert metrics.internal_indices(ROWS, LABELS, sample_weight=weights) == close(repeated)
    plain = metrics.internal_indices(ROWS, LABELS)
    plain["within_scatter"] /= len(ROWS)
    assert metrics.internal_indices(ROWS, LABELS, sample_weight=1 / len(ROWS)) == close(plain)


def test_pair_counts_of_ten_billion_rows_do_not_overflow():
    found = metrics.internal_indices(TOY, HALVES, sample_weight=np.full(6, 2e9))
    assert found["lerman"] == close(-2.139027583236933)
    fewer = classical_lerman(TOY.repeat(200, axis=0), np.repeat(HALVES, 200))
    assert found["lerman_exact"] / 2e9 == close(fewer / 200, 1e-2)  # it grows as n does


def test_rows_without_a_label_or_a_value_and_empty_clusters_are_left_out():
    rows, labels = np.vstack([ROWS, [[50, 1, 2], [np.nan] * 3]]), np.append(3 * LABELS, [-1, 1])
    assert run_indices(rows, labels, 20)[0] == close(metrics.internal_indices(ROWS, LABELS))


@pytest.mark.parametrize(("factor", "offset"), [(1e120, 0), (1e-120, 0), (1, 2.0**30)])
def test_the_units_and_the_origin_do_not_matter(factor, offset):
    rows = np.round(ROWS * 1024) / 1024
    expected = metrics.internal_indices(rows, LABELS)
    expected["within_scatter"] *= factor**2
    assert metrics.internal_indices(rows * factor + offset, LABELS) == close(expected, 1e-6)


def test_tight_clusters_far_apart_keep_their_scatter():
    rows = np.array([[0.0], [2**-20], [2**30], [2**30 + 2**-20]])
    assert metrics.internal_indices(rows, [0, 0, 1, 1])["within_scatter"] == 2**-40


@pytest.mark.parametrize("weighted", [False, True])
def test_one_answer_for_any_chunks_threads_and_cluster(weighted, client, tmp_path):
    rows, _, labels = blobs(6000, 9, 7, dtype=np.float32)
    weights = np.random.default_rng(0).lognormal(size=6000) if weighted else None
    options = {"sample_weight": weights, "scale": "zscore", "sample_size": 300}
    expected = metrics.internal_indices(rows, labels, **options)
    stored = zarr.create_array(tmp_path / "rows.zarr", data=rows, chunks=(2500, 4))
    np.save(tmp_path / "labels.npy", labels)
    with dclust.settings(memory="1MiB", threads=2):
        assert metrics.internal_indices(da.from_array(rows, (777, 5)), labels, **options) == expected
        assert metrics.internal_indices(stored, tmp_path / "labels.npy", **options) == expected
    with client.as_current():
        assert metrics.internal_indices(stored, da.from_array(labels, 1000), **options) == expected


@pytest.mark.parametrize("name", INDICES)
def test_the_plan_takes_a_second_pass_only_when_it_must(name):
    found, passes = run_indices(ROWS, LABELS, 5, wanted=[name])
    assert found == {name: metrics.internal_indices(ROWS, LABELS)[name]}
    assert passes == 1 + (name in ("lerman_exact", "davies_bouldin", "squared_silhouette"))


def test_lerman_on_a_sample_uses_the_center_of_the_sample():
    found, passes = run_indices(ROWS[:99], LABELS[:99], 5, profiled=ROWS, wanted=["lerman"])
    assert (found["lerman"], passes) == (close(linear_lerman(ROWS[:99], LABELS[:99])), 2)


def test_undefined_indices_are_none():
    def defined(rows, labels):
        return {
            name for name, value in run_indices(rows, np.array(labels), 9)[0].items() if value is not None
        }

    silhouettes = {"silhouette", "silhouette_error", "squared_silhouette"}
    assert defined(TOY, [-1] * 6) == set()
    assert defined(TOY, [2] * 6) == {"within_scatter", "explained_scatter"}
    assert defined(np.ones((6, 2)), HALVES) == {"within_scatter", *silhouettes}
    assert defined(TOY, range(6)) == set(INDICES) - {"calinski_harabasz", "lerman_exact"}
    angles = np.arange(6) * np.pi / 3
    assert defined(np.column_stack([np.cos(angles), np.sin(angles)]), HALVES) == set(INDICES) - {"lerman"}


def test_the_classical_criterion_is_left_out_of_wide_data_unless_asked_for():
    rows, _, labels = blobs(100, 2000, 2)
    assert metrics.internal_indices(rows, labels)["lerman_exact"] is None
    assert metrics.lerman_exact(rows, labels) == close(classical_lerman(rows, labels))


@pytest.mark.parametrize(("count", "weighted"), [(4, False), (4, True), (40, False)])
def test_the_sampled_silhouette_errs_by_about_its_standard_error(count, weighted):
    rows, _, labels = blobs(2500, 4, count, spread=3.0)
    weights = np.random.default_rng(1).integers(1, 4, 2500) if weighted else np.ones(2500, int)
    exact = peer.silhouette_score(rows.repeat(weights, axis=0), labels.repeat(weights))
    runs = [
        metrics.internal_indices(rows, labels, sample_weight=weights, sample_size=600, random_state=seed)
        for seed in range(25)
    ]
    misses = np.array([(run["silhouette"] - exact) / run["silhouette_error"] for run in runs])
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.6


def test_with_very_many_clusters_only_part_of_the_sample_is_scored():
    rows, _, labels = blobs(3000, 6, 150, spread=5.0)
    found = metrics.internal_indices(rows, labels, sample_size=400)
    assert found["silhouette"] == pytest.approx(peer.silhouette_score(rows, labels), abs=0.03)
    assert 0.001 < found["silhouette_error"] < 0.03


def test_a_tiny_cluster_is_in_the_sample_and_has_its_true_share():
    rows, _, labels = blobs(4000, 2, 2, spread=20.0)
    labels[:3], rows[:3] = 2, rows[5] + [[4, 0], [4, 1], [5, 0]]
    exact = peer.silhouette_score(rows, labels)
    assert exact < peer.silhouette_score(rows[3:], labels[3:]) - 0.1
    assert metrics.silhouette(rows, labels, sample_size=200) == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize(
    ("rows", "labels", "options", "message"),
    [
        (TOY, HALVES[1:], {}, "5 labels for 6 rows"),
        (TOY, ["a"] * 6, {}, "in one cluster"),
        (TOY, [-1] * 6, {}, "no row has a label"),
        (TOY, HALVES, {"sample_weight": HALVES}, "with values and weight are in one cluster"),
        (TOY, HALVES, {"sample_weight": [1, 2]}, "one weight for each row"),
        (TOY, HALVES, {"sample_weight": list("abcdef")}, "^sample_weight"),
        (TOY, HALVES, {"scale": "z"}, "scale is 'z'"),
        (TOY, HALVES, {"gamma": -1}, "gamma is -1"),
        (np.where(TOY == 8, np.inf, TOY), HALVES, {}, "infinite"),
        ([[-1], [1]], [0, 1], {}, "equally far"),
    ],
)
def test_bad_input(rows, labels, options, message):
    with pytest.raises(InputError, match=message):
        metrics.lerman(rows, labels, **options)


@pytest.mark.parametrize(("n_numeric", "n_categorical"), [(2, 0), (0, 2)])
def test_an_empty_block_has_no_counted_labels(n_numeric, n_categorical):
    block = Block(0, np.empty((0, n_numeric)), np.empty((0, n_categorical), np.int32))
    assert len(counted_labels(block.labeled(np.empty(0, np.int32)))) == 0
