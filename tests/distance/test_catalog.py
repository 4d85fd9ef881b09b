import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import nan_euclidean_distances

from dclust import InputError
from dclust.data.profile import Profiling
from dclust.distance.catalog import METRICS, metric_from_arrays, metric_to_arrays
from dclust.distance.metric import MetricParams, values_of
from tests.support import blobs, block_of, book_table

ROWS = blobs(300, 5)[0]
BITS = (np.random.default_rng(0).random((300, 30)) < 0.4).astype(float)
P5 = np.array([[1, 2], [1, 2.5], [3, 1], [4, 0.5], [4, 2]])


def all_pairs(metric, numbers, codes=None, p=2, weights=None, asymmetric=(), new=None):
    """Through the stored form of the measure."""
    block = block_of(np.asarray(numbers, float), codes)
    width = block.numeric.shape[1] + block.categorical.shape[1]
    profile = Profiling(tuple(block.categorical.max(axis=0) + 1)).map(block)
    roles = np.ones(width) if weights is None else np.array(weights), np.isin(range(width), asymmetric)
    names, factors = tuple(f"c{at}" for at in range(width)), np.ones(block.numeric.shape[1])
    made = METRICS[metric].metric_class.of(MetricParams(metric, names, profile, factors, block, p, *roles))
    measure = metric_from_arrays(metric, metric_to_arrays(made))
    return measure.to_all(measure.prepared(values_of(block)), block if new is None else block_of(new))


@pytest.mark.parametrize(
    ("metric", "p", "distance"),
    [
        ("manhattan", 2, 4.5),
        ("euclidean", 2, 3.354102),
        ("minkowski", 3, 3.120126),
        ("chebyshev", 2, 3),
        ("mahalanobis", 2, 2.341767),
        ("cosine", 2, 1 - 0.554700),
    ],
)
def test_two_of_five_points(metric, p, distance):
    assert all_pairs(metric, P5, p=p)[0, 3] == pytest.approx(distance, abs=1e-6)


@pytest.mark.parametrize(
    ("metric", "similarity"),
    [
        ("jaccard", 0.5),
        ("dice", 0.666667),
        ("ochiai", 0.670820),
        ("kulczynski", 0.675),
        ("sokal_michener", 0.571429),
        ("rogers_tanimoto", 0.4),
        ("phi", 0.091287),
    ],
)
def test_two_binary_rows_with_a_column_that_one_lacks(metric, similarity):
    rows = [[1, 1, 1, 1, 0, 1, 0, np.nan], [1, 0, 1, 1, 1, 0, 0, 1], [0] * 8, [1] * 8]
    distances = all_pairs(metric, rows)
    assert distances[0, 1] == distances[1, 0] == pytest.approx(1 - similarity, abs=1e-6)
    assert distances[2:, 2:].tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("metric", "theirs", "rows", "options"),
    [
        ("euclidean", "euclidean", ROWS + 1e9, {}),
        ("sqeuclidean", "sqeuclidean", ROWS, {}),
        ("manhattan", "cityblock", ROWS, {}),
        ("chebyshev", "chebyshev", ROWS, {}),
        ("minkowski", "minkowski", ROWS, {"p": 1.3}),
        ("minkowski", "minkowski", ROWS, {"p": 40}),
        ("mahalanobis", "mahalanobis", ROWS, {"VI": np.linalg.inv(np.cov(ROWS.T, ddof=0))}),
        ("cosine", "cosine", ROWS, {}),
        ("hamming", "hamming", (ROWS / 9).round() / 1000, {}),
        ("jaccard", "jaccard", BITS, {}),
        ("dice", "dice", BITS, {}),
        ("ochiai", "cosine", BITS, {}),
        ("sokal_michener", "hamming", BITS, {}),
        ("rogers_tanimoto", "rogerstanimoto", BITS, {}),
        ("phi", "correlation", BITS, {}),
    ],
)
def test_all_pairs_are_scipy_s(metric, theirs, rows, options):
    ours = all_pairs(metric, rows, p=options.get("p", 2))
    np.testing.assert_allclose(ours, cdist(rows, rows, theirs, **options), rtol=1e-11, atol=1e-14)
    assert not ours.diagonal().any()


def test_a_high_power_does_not_overflow():
    np.testing.assert_allclose(
        all_pairs("minkowski", P5 * 1e100, p=1e4), cdist(P5, P5, "chebyshev") * 1e100, 1e-4
    )


def test_gaps_are_made_up_for_as_scikit_learn_does():
    rows = ROWS.copy()
    rows[::3, 1] = rows[::7, 4] = np.nan
    np.testing.assert_allclose(all_pairs("euclidean", rows), nan_euclidean_distances(rows), atol=1e-6)
    np.testing.assert_allclose(all_pairs("minkowski", rows, p=2 + 1e-9), all_pairs("euclidean", rows), 1e-8)


def test_dependent_and_constant_columns_change_no_mahalanobis_distance():
    wider = np.column_stack([ROWS * [1, 1e9, 1e-9, 1, 1], ROWS[:, 0] - ROWS[:, 3], np.ones(len(ROWS))])
    np.testing.assert_allclose(all_pairs("mahalanobis", wider), all_pairs("mahalanobis", ROWS), rtol=1e-9)


def test_gower_on_the_colleges():
    table = book_table("colleges")
    numbers = table[["Stud", "Acad", "NS"]].to_numpy(float)
    codes = np.column_stack([pd.factorize(table[name], sort=True)[0] for name in ("EL", "Course")])
    similarities = 1 - all_pairs("gower", numbers, codes)
    assert similarities[[0, 0, 6], [1, 7, 7]] == pytest.approx([0.775633, 0.235616, 0.759903], abs=1e-6)
    assert 1 - all_pairs("gower", numbers, codes, asymmetric=[3])[0, 1] == pytest.approx(0.719541, abs=1e-6)
    weighted = all_pairs("gower", numbers, codes, weights=[2, 0, 1, 1, 1.0])
    np.testing.assert_allclose(weighted, all_pairs("gower", numbers[:, [0, 0, 2]], codes))
    numbers[0, 0] = np.nan
    assert 1 - all_pairs("gower", numbers, codes)[0, 1] == pytest.approx(0.869830, abs=1e-6)


def test_gower_beyond_the_range_and_on_a_constant_column():
    assert all_pairs("gower", [[0, 5], [2, 5]], new=np.array([[9.0, 6]])).tolist() == [[0.5], [0.5]]


@pytest.mark.parametrize(("metric", "asymmetric"), [("jaccard", ()), ("gower", [1])])
def test_more_than_two_values_are_refused(metric, asymmetric):
    with pytest.raises(InputError, match="column c1 holds more than 0 and 1"):
        all_pairs(metric, [[0, 1], [1, 0.5]], asymmetric=asymmetric)
