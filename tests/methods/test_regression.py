import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from dclust import DclustWarning, InputError, RegressionKMeans
from tests.support import book_table

X = np.tile(np.arange(10.0), 2)
LINES = np.column_stack([X, np.concatenate([1 + 2 * X[:10], 20 - X[:10]])])


def planes(n_rows, width=3, count=3):
    rng = np.random.default_rng(0)
    slopes, labels = rng.normal(0, 3, (count, width)), rng.integers(count, size=n_rows)
    rows = rng.normal(size=(n_rows, width))
    return np.column_stack([rows, (rows * slopes[labels]).sum(axis=1) + rng.normal(0, 0.1, n_rows)]), slopes


@pytest.mark.parametrize("init", [np.repeat([0, 1], [5, 15]), "auto"])
def test_two_crossing_lines(init):
    fit = RegressionKMeans(2, init=init).fit(LINES)
    np.testing.assert_allclose(sorted(zip(fit.intercept_, fit.coef_[:, 0], strict=True)), [(1, 2), (20, -1)])
    assert fit.objective_ == pytest.approx(0, abs=1e-20)


def test_the_irises_from_their_species():
    fit = RegressionKMeans(3, "w4", init=np.repeat([0, 1, 2], 50)).fit(book_table("iris"))
    assert fit.objective_ == pytest.approx(1.560714, abs=6e-7)
    assert fit.cluster_sizes_.tolist() == [42, 72, 36]


def test_planes_through_one_cloud_are_found_among_many_rows():
    rows, slopes = planes(35_000)
    fit = RegressionKMeans(3).fit(rows)
    np.testing.assert_allclose(sorted(fit.coef_.tolist()), sorted(slopes.tolist()), atol=0.02)


@pytest.mark.parametrize("far", [0, 1e9])
def test_each_plane_is_the_weighted_least_squares_fit_of_its_rows(far):
    rows, weights = planes(900)[0] * [1e-4, 1, 1e3, 1], np.random.default_rng(1).exponential(size=900)
    rows[:9, [1, 3]] += [far, far * 0.3]
    fit = RegressionKMeans(3, scale="zscore", n_init=2).fit(rows, sample_weight=weights)
    for k in set(range(3)) - set(fit.labels_[:9] if far else ()):
        own, units = fit.labels_ == k, [1e-4, 1, 1e3]
        plain = LinearRegression().fit(rows[own, :3] / units, rows[own, 3], weights[own])
        np.testing.assert_allclose(fit.coef_[k] * units, plain.coef_, rtol=1e-7)
        assert fit.intercept_[k] == pytest.approx(plain.intercept_, abs=1e-7)
    assert len(set(fit.labels_[:9])) < 3 or not far
    residuals = rows[:, 3:] - rows[:, :3] @ fit.coef_.T - fit.intercept_
    np.testing.assert_array_equal(fit.labels_[9:], np.abs(residuals).argmin(axis=1)[9:])


def test_repeated_and_constant_columns_get_the_least_slopes():
    rows = np.column_stack([X, X, np.full(20, 0.1), LINES[:, 1]])
    fit = RegressionKMeans(2, init=np.repeat([0, 1], 10)).fit(rows)
    np.testing.assert_allclose(fit.coef_, [[1, 1, 0], [-0.5, -0.5, 0]], atol=1e-12)


def test_a_row_needs_its_target_and_other_gaps_stand_for_the_mean():
    frame = pd.DataFrame(LINES[:, ::-1], columns=["t", "x"], copy=True)
    frame.loc[3, "t"] = np.nan
    fit = RegressionKMeans(2, "t", init=np.repeat([0, 1], 10)).fit(frame)
    assert fit.labels_.tolist() == [0, 0, 0, -1] + [0] * 6 + [1] * 10
    assert fit.predict(pd.DataFrame({"t": [10, 15.5], "x": np.nan})).tolist() == [0, 1]


def test_a_plane_that_fits_no_row_stays_with_a_warning():
    with pytest.warns(DclustWarning, match="1 of the 3 clusters are empty"):
        fit = RegressionKMeans(3, init=np.repeat([0, 1], 10)).fit(LINES)
    assert (fit.coef_[2, 0], fit.intercept_[2]) == (0, LINES[:, 1].mean())


@pytest.mark.parametrize(
    ("target", "message"),
    [("prize", "did you mean 'price'"), (3, "position from 0 to 2"), ("none", "column none, has no values")],
)
def test_a_wrong_target_is_refused(target, message):
    with pytest.raises(InputError, match=message):
        RegressionKMeans(2, target).fit(pd.DataFrame({"x": X, "price": LINES[:, 1], "none": np.nan}))
