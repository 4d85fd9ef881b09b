import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn import mixture

import dclust
from dclust import DclustWarning, GaussianMixture, InputError
from dclust.metrics import adjusted_rand
from tests.support import STORED, blobs, book_table

KINDS = ["full", "tied", "diag", "spherical"]
IRIS = book_table("iris").to_numpy()
ARRAYS = ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_")


def stretched(n_rows, width, count, spread=2.0, seed=0):
    rng = np.random.default_rng(seed)
    rows, centers, labels = blobs(n_rows, width, count, spread, seed)
    shapes = np.eye(width) + rng.standard_normal((count, width, width)) * 0.5 / width**0.5
    return centers[labels] + np.einsum("nij,nj->ni", shapes[labels], rows - centers[labels]), labels


def unit_start(kind, means):
    count, width = means.shape
    unit = {"full": [np.eye(width)] * count, "tied": np.eye(width), "diag": np.ones(means.shape)}
    return {
        "covariance_type": kind,
        "weights_init": np.full(count, 1 / count),
        "means_init": means,
        "precisions_init": np.array(unit.get(kind, np.ones(count))),
    }


def matrices(model):
    count, width = model.means_.shape
    if model.covariance_type in ("full", "tied"):
        return np.broadcast_to(model.covariances_, (count, width, width))
    return model.covariances_.reshape(count, 1, -1) * np.eye(width)


def joint_logs(model, rows):
    """Rows x components, from the marginal density of the values that each row has."""
    logs = np.zeros((len(rows), len(model.weights_)))
    for has in np.unique(~np.isnan(rows), axis=0):
        alike = (~np.isnan(rows) == has).all(axis=1)
        for k, (mean, matrix) in enumerate(zip(model.means_, matrices(model), strict=True)):
            if has.any():
                logs[alike, k] = multivariate_normal(mean[has], matrix[has][:, has]).logpdf(
                    rows[alike][:, has]
                )
    return logs + np.log(model.weights_)


@pytest.mark.parametrize(
    ("kind", "likelihood", "bic", "errors"),
    [
        ("full", -180.1855, 580.8389, 5),
        ("tied", -256.3540, 632.9633, 3),
        ("diag", -307.1776, 744.6317, 14),
        ("spherical", -384.3141, 853.8090, 16),
    ],
)
def test_known_answers_on_iris(kind, likelihood, bic, errors):
    kmeans = dclust.KMeans(3, init=IRIS[[0, 50, 100]], tol=0).fit(IRIS)
    centers = kmeans.cluster_centers_
    for start in ({"init": kmeans.labels_}, {"init": centers}, {"means_init": centers}):
        model = GaussianMixture(3, covariance_type=kind, tol=1e-12, **start).fit(IRIS)
        assert (model.log_likelihood_, model.bic_) == pytest.approx((likelihood, bic), abs=1e-4)
        assert np.count_nonzero(model.labels_ != np.arange(150) // 50) == errors
        assert (model.bic(IRIS), model.aic(IRIS)) == pytest.approx((model.bic_, model.aic_))


def test_bic_on_iris_chooses_two():
    model = GaussianMixture("1:3", tol=1e-12).fit(IRIS)
    assert model.selection_["curves"]["bic"] == pytest.approx([829.9782, 574.0178, 580.8389], abs=1e-4)
    assert model.n_clusters_ == GaussianMixture().fit(IRIS).n_clusters_ == 2


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("width", "stop"), [(1, {"tol": 1e-3}), (5, {"tol": 1e-3}), (19, {"tol": 0, "max_iter": 3})]
)
def test_follows_scikit_learn_step_for_step(kind, width, stop):
    rows, _ = stretched(2500, width, 4, spread=3 / width**0.5)
    options = unit_start(kind, rows[:4]) | stop
    ours = GaussianMixture(4, **options).fit(rows)
    theirs = mixture.GaussianMixture(4, init_params="random_from_data", **options).fit(rows)
    for name in (*ARRAYS, "lower_bound_", "n_iter_", "converged_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-9, 1e-11, err_msg=name)
    for name in ("predict", "predict_proba", "score_samples", "score", "bic", "aic"):
        np.testing.assert_allclose(getattr(ours, name)(rows), getattr(theirs, name)(rows), 1e-9, 1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_with_gaps_it_reaches_a_maximum_of_the_likelihood_of_what_is_there(kind):
    rows, _ = stretched(400, 4, 2, spread=3)
    rows[np.random.default_rng(1).random(rows.shape) < 0.3] = np.nan
    rows[7] = np.nan
    model = GaussianMixture(2, covariance_type=kind, tol=1e-13, reg_covar=0, max_iter=999).fit(rows)
    has_values = ~np.isnan(rows).all(axis=1)
    logs = joint_logs(model, rows)
    densities = np.where(has_values, logsumexp(logs, axis=1), np.nan)
    np.testing.assert_allclose(model.score_samples(rows), densities, 1e-10)
    np.testing.assert_allclose(model.memberships_, np.exp(logs - densities[:, None]), atol=1e-10)
    np.testing.assert_array_equal(model.labels_, np.where(has_values, logs.argmax(axis=1), -1))
    assert model.bic_ == pytest.approx(model.bic(rows[has_values]))

    rng = np.random.default_rng(2)
    for name in ("means_", "covariances_") * 3:
        step = rng.standard_normal(getattr(model, name).shape) * 1e-4
        step = step + step.mT if name == "covariances_" and kind in ("full", "tied") else step
        for sign in (1, -1):
            near = {
                key: getattr(model, key) + sign * step * (key == name) if key == name else getattr(model, key)
                for key in (*ARRAYS, "covariance_type")
            }
            assert logsumexp(joint_logs(type("Near", (), near), rows), axis=1).sum() < model.log_likelihood_


@pytest.mark.parametrize("kind", KINDS)
def test_a_rows_result_does_not_depend_on_its_place(kind):
    rows, _ = stretched(333, 9, 3, spread=1)
    rows[::7, 2] = np.nan
    model = GaussianMixture(3, covariance_type=kind).fit(rows)
    order = np.random.default_rng(0).permutation(len(rows))[:101]
    np.testing.assert_array_equal(model.predict_proba(rows[order]), model.predict_proba(rows)[order])
    np.testing.assert_array_equal(model.score_samples(rows[40:41]), model.score_samples(rows)[40:41])


@pytest.mark.parametrize("kind", KINDS)
def test_far_from_the_origin_and_from_an_outlier(kind):
    rows = np.round(stretched(1500, 3, 3, spread=4)[0] * 256) / 256  # so that the shift is exact
    options = {"covariance_type": kind, "tol": 0, "max_iter": 8}
    near = GaussianMixture(3, init=rows[:3], **options).fit(rows)
    far = GaussianMixture(3, init=rows[:3] + 2.0**30, **options).fit(rows + 2.0**30)
    np.testing.assert_allclose(far.covariances_, near.covariances_, atol=1e-5)
    wild = np.vstack([rows, [[1e100, 0, -1e90]]])
    beside = GaussianMixture(4, init=wild[[0, 1, 2, -1]], **options).fit(wild)
    np.testing.assert_allclose(
        matrices(beside)[:3],
        matrices(near),
        rtol=0.01 if kind == "tied" else 1e-9,
        atol=1e-3 * (kind == "tied"),
    )


@pytest.mark.parametrize("kind", KINDS)
def test_scaling_makes_the_fit_independent_of_units(kind):
    rows, units = stretched(600, 3, 3, spread=4)[0], np.array([1e-7, 1, 1e6])
    first, second = (GaussianMixture(3, covariance_type=kind, scale="zscore") for _ in range(2))
    assert adjusted_rand(first.fit_predict(rows), second.fit_predict(rows * units)) == 1
    assert second.score(rows * units) == pytest.approx(first.score(rows) - np.log(units).sum(), rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1, 1e9])
def test_singular_covariances_work(kind, unit):
    rows, _, labels = blobs(600, 2, 3, spread=20)
    rows = np.column_stack([rows, rows[:, 0] - 3 * rows[:, 1], labels, np.full(600, 0.1)]) * unit
    model = GaussianMixture(3, covariance_type=kind).fit(rows)
    assert model.converged_
    assert adjusted_rand(model.labels_, labels) == 1
    assert all(np.isfinite(getattr(model, name)).all() for name in ARRAYS)
    with pytest.raises(InputError, match="raise reg_covar"):
        GaussianMixture(3, covariance_type=kind, reg_covar=0).fit(np.eye(3).repeat(5, axis=0))


@pytest.mark.parametrize("kind", KINDS)
def test_an_emptied_component_keeps_its_place(kind):
    means = np.vstack([IRIS[[0, 100]], np.full(4, 1e3)])
    with pytest.warns(DclustWarning, match="1 of the 3 clusters are empty"):
        model = GaussianMixture(**unit_start(kind, means)).fit(IRIS)
    np.testing.assert_array_equal(model.means_[2], means[2])
    assert model.weights_[2] == 0
    np.testing.assert_allclose(model.predict_proba(np.vstack([IRIS, means * 1e120])).sum(axis=1), 1)


@pytest.mark.parametrize("count", [4, "auto"])
def test_finds_a_small_cluster_that_the_sample_hardly_sees(count, monkeypatch):
    monkeypatch.setattr("dclust.algorithms.sample.DEFAULT_ROWS", 2000)
    monkeypatch.setattr("dclust.algorithms.sample.ROWS_PER_CLUSTER", 8)
    rows, labels = stretched(60_000, 4, 3, spread=8)
    rows[::1500], labels[::1500] = np.random.default_rng(0).normal(300, 1, (40, 4)), 3
    for seed in range(3):
        model = GaussianMixture(count, random_state=seed).fit(rows)
        assert sorted(model.cluster_sizes_)[0] == 40
        assert adjusted_rand(model.labels_, labels) > 0.99
        assert model.n_passes_ <= (20 if count == "auto" else 10)


def test_bic_tells_what_it_cannot_settle():
    rows, _, _ = blobs(600, 2, 6, spread=30)
    with pytest.warns(DclustWarning, match="upper end"):
        assert GaussianMixture(range(1, 4)).fit(rows).selection_["at_range_end"]
    with pytest.warns(DclustWarning, match="one Gaussian"):
        GaussianMixture().fit(blobs(600, 2, 1)[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        GaussianMixture("2:3").fit(rows, sample_weight=np.full(600, 1 / 600))
    assert any("rescale the weights" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", KINDS)
def test_drawn_rows_follow_the_mixture(kind):
    model = GaussianMixture(2, covariance_type=kind).fit(IRIS)
    rows, labels = model.sample(40_000)
    np.testing.assert_allclose(np.bincount(labels) / 40_000, model.weights_, atol=0.01)
    np.testing.assert_allclose(np.cov(rows[labels == 1].T), matrices(model)[1], atol=0.03)
    np.testing.assert_allclose(rows[labels == 1].mean(axis=0), model.means_[1], atol=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance_type": "diagonal"}, "covariance_type is 'diagonal'"),
        ({"reg_covar": -1}, "reg_covar is -1"),
        ({"weights_init": [0.5, 0.6]}, "weights_init .* wrong sum"),
        ({"weights_init": [1.0]}, r"weights_init has shape \(1,\)"),
        ({"means_init": IRIS[:3]}, r"means_init has shape \(3, 4\)"),
        ({"means_init": IRIS[:2], "init": IRIS[:2]}, "give one of them"),
        ({"means_init": IRIS[:2], "n_components": "2:4"}, "no K to choose"),
        ({"precisions_init": np.ones((2, 4, 4))}, "positive definite"),
        ({"precisions_init": [np.eye(4) + np.eye(4, k=-1)] * 2}, "symmetric"),
        ({"precisions_init": [1, 0], "covariance_type": "spherical"}, "not positive"),
        ({"precisions_init": [1, np.nan], "covariance_type": "spherical"}, "missing or infinite"),
        ({"n_components": 151}, "151 clusters cannot be made of 150 rows"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(InputError, match=message):
        GaussianMixture(**{"n_components": 2} | options).fit(IRIS)


def test_limits_and_doubts():
    with pytest.raises(InputError, match="use 'diag'"):
        GaussianMixture(2).fit(np.zeros((5, 3000)))
    with pytest.warns(DclustWarning, match="not converged in 2 iterations"):
        GaussianMixture(3, init=IRIS[:3], max_iter=2).fit(IRIS)
    with pytest.warns(DclustWarning, match="n_clusters=5 is not used"):
        assert GaussianMixture(2, n_clusters=5).fit(IRIS).n_clusters_ == 2


def test_a_fitted_model_keeps_its_covariance_type():
    model = GaussianMixture(4, covariance_type="diag").fit(IRIS)  # as many clusters as columns
    before = model.predict_proba(IRIS)
    np.testing.assert_array_equal(model.set_params(covariance_type="tied").predict_proba(IRIS), before)


def test_opens_the_stored_model():
    model, frame = dclust.load(STORED / "mixture-v1"), pd.DataFrame(book_table("iris"))
    assert model.bic(frame) == pytest.approx(580.8389, abs=1e-4)


def strips(count, width, seed, length=30.0, rows_each=200):
    """Long Gaussians of unequal sizes that lie side by side, ten deviations apart, in a random direction."""
    rng = np.random.default_rng(seed)
    shares = rng.uniform(0.5, 1.5, count)
    labels = rng.choice(count, count * rows_each, p=shares / shares.sum())
    rows = rng.normal(0, length, (len(labels), width))
    rows[:, 0] = rng.normal(3 * labels, 0.3)
    return rows @ np.linalg.qr(rng.standard_normal((width, width)))[0], labels


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "options", [{"n_clusters": "2:4"}, {"n_clusters": 5}, {"n_clusters": 4, "init": "k-means++", "n_init": 2}]
)
@pytest.mark.filterwarnings("ignore:The best K")
def test_the_fit_does_not_depend_on_units_or_origin(kind, options):
    model = GaussianMixture(covariance_type=kind, **options).fit(IRIS)
    one_alone = [] if kind == "spherical" else [([1, 1e7, 1, 1e-5], 0)]
    for units, shift in [(1e-4, 0), (3e6, 0), (1, [1e5, 0, -7, 1e3]), *one_alone]:
        other = GaussianMixture(covariance_type=kind, **options).fit(IRIS * units + shift)
        assert adjusted_rand(other.labels_, model.labels_) == 1
        jacobian = len(IRIS) * np.log(np.broadcast_to(units, 4)).sum()
        assert other.log_likelihood_ + jacobian == pytest.approx(model.log_likelihood_, abs=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_regularizer_swamps_neither_small_units_nor_near_clusters(kind):
    labels = np.arange(600) % 3
    rows = (np.random.default_rng(0).normal(size=(600, 2)) + np.array([0, 10, 1e6])[labels, None]) * 1e-5
    for start in ({}, {"n_clusters": 3, "init": rows[:3]}):
        model = GaussianMixture(covariance_type=kind, **start).fit(rows)
        assert adjusted_rand(model.labels_, labels) == 1
        np.testing.assert_allclose(matrices(model).diagonal(0, 1, 2), 1e-10, rtol=0.3)


def test_a_given_regularizer_is_added_after_scaling():
    for scale, added in (("none", np.full(4, 0.5)), ("zscore", 0.5 * IRIS.var(axis=0))):
        model = GaussianMixture(1, covariance_type="diag", reg_covar=0.5, scale=scale).fit(IRIS)
        np.testing.assert_allclose(model.covariances_[0], IRIS.var(axis=0) + added)


@pytest.mark.parametrize(
    ("count", "width", "length", "kind"),
    [(2, 2, 30, "full"), (3, 8, 30, "full"), (4, 3, 500, "tied"), (5, 4, 30, "full")],
)
def test_finds_long_parallel_clusters(count, width, length, kind):
    rows, labels = strips(count, width, count, length)
    for asked in (count, "auto"):
        assert adjusted_rand(GaussianMixture(asked, covariance_type=kind).fit_predict(rows), labels) > 0.99


def test_finds_parallel_clusters_beside_missing_values_and_a_constant_column():
    rows, labels = strips(3, 3, 0, rows_each=500)
    rows = np.column_stack([rows, np.ones(len(rows))])
    rows[::20, 1] = np.nan
    complete = ~np.isnan(rows).any(axis=1)
    assert adjusted_rand(GaussianMixture(3).fit_predict(rows)[complete], labels[complete]) > 0.99


def test_finds_parallel_clusters_along_a_column_with_diagonal_covariances():
    rng, labels = np.random.default_rng(0), np.arange(1000) % 5
    rows = np.column_stack([rng.normal(0, 30, (1000, 4)), rng.normal(3 * labels, 0.3)])
    assert adjusted_rand(GaussianMixture(covariance_type="diag").fit_predict(rows), labels) == 1
