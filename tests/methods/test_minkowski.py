"""AdaptiveKMeans and MinkowskiKMeans against the sources' figures and plain definitions."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import AdaptiveKMeans, InputError, MinkowskiKMeans
from dclust.methods.minkowski.weighting import Weighted
from tests.support import FIXTURES, blobs, block_of, book_table, missed

IRIS = book_table("iris").to_numpy()
SPECIES = np.repeat([0, 1, 2], 50)


def misplaced(labels):
    commonest = np.array([np.bincount(labels[species == SPECIES]).argmax() for species in range(3)])
    return (np.flatnonzero(labels != commonest[SPECIES]) + 1).tolist()


def costs(rows, centers, multipliers, r):
    return np.nansum(multipliers * np.abs(rows[:, None].astype(float) - centers) ** r, axis=2)


def plain_center(values, r):
    values = values[~np.isnan(values)]
    if r == 1 or np.ptp(values) == 0:
        return np.median(values)
    return brentq(
        lambda c: (np.sign(c - values) * np.abs(c - values) ** (r - 1)).sum(), min(values), max(values)
    )


def center_of(rows, r, **options):
    return AdaptiveKMeans(1, r, init=np.zeros((1, rows.shape[1])), **options).fit(rows).cluster_centers_[0]


def test_the_book_s_minkowski_centers():
    values = np.array([[2.0], [2], [3], [4], [5], [1]])
    for r, center in {1: 2.5, 1.2: 2.7319, 1.5: 2.7690, 2: 2.8333, 3: 2.9286, 5: 2.9868}.items():
        assert center_of(values, r) == pytest.approx([center], abs=6e-5)
    people = pd.read_csv(FIXTURES / "body_mass.csv")[["Height", "Weight"]].to_numpy(float)
    known = {1: (170, 73.5), 3: (169.2240, 71.3884), 10: (170.5405, 72.1101), 20: (170.9088, 72.2993)}
    for r, center in known.items():
        assert center_of(people, r) == pytest.approx(center, abs=6e-5)


@pytest.mark.parametrize("r", [1, 1.05, 1.5, 2, 7])
def test_centers_of_many_awkward_values_are_exact(r):
    rng, size = np.random.default_rng(0), 40_000
    rows = np.column_stack(
        [
            rng.lognormal(0, 2, size),
            rng.poisson(2, size),
            1e9 + rng.normal(size=size),
            np.where(rng.random(size) < 0.3, np.nan, rng.normal(size=size)),
            np.append(rng.normal(size=size - 1), 1e15),
            np.full(size, 0.1),
        ]
    )
    errors = np.abs(center_of(rows, r) - [plain_center(values, r) for values in rows.T])
    allowed = (
        1e-9 * (np.nanmax(rows, axis=0) - np.nanmin(rows, axis=0)) + 4 * np.spacing(rows[1:9]).clip(0)[0]
    )
    assert (errors <= (0 if r == 1 else np.nan_to_num(allowed, nan=1e-9))).all()


@pytest.mark.parametrize("r", [1, 1.01, 1.3, 2, 3, 20])
def test_labels_are_those_of_brute_force(r):
    rng = np.random.default_rng(0)
    for width, count, offset, unit in [(1, 1, 0, 1), (3, 5, 1e8, 1), (17, 9, 0, 1e-6), (6, 30, 5e3, 1e3)]:
        rows = offset + unit * rng.normal(size=(3001, width))
        centers, multipliers = rows[:count].copy(), rng.lognormal(0, 1, (count, width))
        centers[3:4] += 1e5 * unit
        centers[2:3], multipliers[2:3] = centers[1:2] + 1e-7 * unit, multipliers[1:2]
        rows[50::7, 0], rows[60], rows[61] = np.nan, np.nan, 1e12 * unit
        model = Weighted(centers, multipliers, np.ones(width), r)
        expected, found = costs(rows, centers, multipliers, r), model.to_all(block_of(rows))
        np.testing.assert_allclose(found, expected, rtol=1e-12)
        labels = np.where(np.isnan(rows).all(axis=1), -1, found.argmin(axis=1))
        np.testing.assert_array_equal(model.labels(block_of(rows)), labels)


@pytest.mark.parametrize(
    ("r", "adaptive", "objective", "sizes", "errors"),
    [
        (1, False, 159.2000, [50, 63, 37], 17),
        (1, True, 148.7280, [50, 63, 37], 15),
        (2, False, 78.8514, [50, 62, 38], 16),
        (2, True, 63.9755, [50, 64, 36], 14),
        (3, False, 50.7205, [50, 62, 38], 16),
        (3, True, 34.0089, [50, 64, 36], 14),
    ],
)
def test_dynamic_clustering_of_the_irises(r, adaptive, objective, sizes, errors):
    fit = AdaptiveKMeans(3, r, adaptive, init=IRIS[[0, 50, 100]]).fit(IRIS)
    assert fit.objective_ == pytest.approx(objective, abs=6e-5)
    assert (fit.cluster_sizes_.tolist(), len(misplaced(fit.labels_)), fit.converged_) == (sizes, errors, True)
    np.testing.assert_allclose(fit.feature_weights_.prod(axis=1), 1)
    if (r, adaptive) == (2, True):
        assert fit.feature_weights_[0] == pytest.approx([0.3980, 0.3442, 1.6397, 4.4526], abs=6e-5)


@pytest.mark.parametrize(
    ("weighting", "p", "smoothing", "wrong", "objective", "weights"),
    [
        ("global", 2, 1, [63, 82, 127, 133, 136, 139], 0.358723, [0.1828, 0.1837, 0.3200, 0.3135]),
        ("global", 1.3, 1, [63, 82, 127, 133, 136, 139], 3.450685, [0.1061, 0.1116, 0.4146, 0.3677]),
        ("global", 2, 0, [63, 82, 127, 133, 139], 0.327558, [0.1158, 0.1163, 0.4234, 0.3445]),
        ("global", 1.3, 0, [63, 78, 82, 127, 139], 3.238517, [0.0291, 0.0310, 0.6334, 0.3065]),
        ("cluster", 1.2, 1, [63, 82, 127, 133, 136, 139], 4.523622, [0.0574, 0.0129, 0.5527, 0.3770]),
        ("cluster", 1.1, 1, [63, 78, 82, 127, 139], 6.014954, [0.0086, 0.0006, 0.6498, 0.3410]),
        ("cluster", 2, 0, [63, 78, 82, 127, 133, 139], 0.301123, [0.0574, 0.0221, 0.6351, 0.2854]),
    ],
)
def test_the_intelligent_start_on_the_irises(weighting, p, smoothing, wrong, objective, weights):
    fit = MinkowskiKMeans(3, p, weighting=weighting, smoothing=smoothing, init="anomalous", scale="range")
    assert misplaced(fit.fit_predict(IRIS)) == wrong
    assert fit.objective_ == pytest.approx(objective, abs=6e-7)
    assert fit.feature_weights_[fit.labels_[0]] == pytest.approx(weights, abs=6e-5)


def test_minkowski_weights_from_given_seeds():
    options = {"weighting": "global", "init": IRIS[[0, 50, 100]], "scale": "range"}
    assert len(misplaced(MinkowskiKMeans(3, **options).fit_predict(IRIS))) == 14
    assert MinkowskiKMeans(3, smoothing=0, **options).fit(IRIS).objective_ == pytest.approx(
        0.326047, abs=6e-7
    )


def test_adaptive_distances_are_ahead_in_the_paper_s_design():
    """With 5 starts, not its 50, which benchmarks/variants.py runs."""
    means, spreads = [(0, 0), (0, 3), (4, 3)], [[[4, 1.7], [1.7, 1]], np.eye(2) / 4, [[4, -1.7], [-1.7, 1]]]
    rng, scores = np.random.default_rng(0), []
    for seed in range(30):
        rows = np.vstack([rng.multivariate_normal(*each, 50) for each in zip(means, spreads, strict=True)])
        fits = [AdaptiveKMeans(3, 2, on, init="random", n_init=5, random_state=seed) for on in (True, False)]
        scores.append([adjusted_rand_score(SPECIES, fit.fit_predict(rows)) for fit in fits])
    adaptive, plain = np.mean(scores, axis=0)
    assert (adaptive, plain) == pytest.approx((0.6415, 0.6011), abs=0.06)
    assert adaptive > plain


@pytest.mark.parametrize("r", [1, 2, 2.5])
def test_the_loss_never_rises_and_units_do_not_matter_from_a_partition(r):
    rows, _, labels = blobs(300, spread=1)
    rows[::5, 1] = np.nan
    losses = [AdaptiveKMeans(5, r, init=labels, max_iter=n).fit(rows).objective_ for n in range(1, 6)]
    assert np.diff(losses).max() <= 1e-9
    assert losses[-1] < losses[0]
    fits = [AdaptiveKMeans(5, r, init=labels).fit_predict(rows * units) for units in (1, [1e-6, 3, 1e5])]
    np.testing.assert_array_equal(*fits)


def test_without_weights_it_is_kmeans():
    rows = blobs(spread=1, width=5)[0]
    ours, kmeans = AdaptiveKMeans(5, adaptive=False, init=rows[:5]), dclust.KMeans(5, init=rows[:5], tol=0)
    np.testing.assert_array_equal(ours.fit_predict(rows), kmeans.fit_predict(rows))
    np.testing.assert_allclose(ours.cluster_centers_, kmeans.cluster_centers_, rtol=1e-13)


def test_spreads_keep_their_digits_beside_a_far_cluster():
    rows, _, labels = blobs(600, count=2, spread=20)
    rows[labels == 1] += 1e14
    spreads = rows[labels == 0].var(axis=0)
    weights = AdaptiveKMeans(2, init=labels).fit(rows).feature_weights_[0]
    np.testing.assert_allclose(weights, spreads.prod() ** (1 / 3) / spreads, rtol=1e-9)


@pytest.mark.parametrize("r", [1.5, 2])
def test_a_column_with_no_spread(r):
    rows, centers, labels = blobs(400, count=3, spread=20)
    rows[labels == 0, 1] = centers[0, 1]
    rows = np.column_stack([rows, np.full(400, 0.3), np.full(400, np.nan)])
    adaptive = AdaptiveKMeans(3, r, init=labels).fit(rows).feature_weights_
    assert (adaptive[0] == 1).all()
    assert (adaptive[1:] != 1).tolist() == [[True] * 3 + [False] * 2] * 2
    sharp, smooth = (
        MinkowskiKMeans(3, r, smoothing=s, init=labels).fit(rows).feature_weights_ for s in (0, 1)
    )
    assert sharp[0, 1] > 0.999 > 0.8 > smooth[0, 1]
    assert not smooth[:, 3:].any()
    np.testing.assert_allclose(smooth.sum(axis=1), 1)


@pytest.mark.parametrize("r", [1, 1.01, 2, 3])
def test_a_fixed_point_is_reached_beside_an_outlier(r):
    rows = blobs(300, count=3)[0]
    rows[0] = 1e30
    assert AdaptiveKMeans(3, r, n_init=1, max_iter=30).fit(rows).converged_


def test_noisy_columns_are_discounted_and_every_cluster_is_found():
    rows, centers, _ = blobs(3000, 4, 12, spread=12)
    noisy = np.column_stack([rows, np.random.default_rng(0).uniform(-9, 9, (3000, 2))])
    fit = MinkowskiKMeans(12, weighting="global").fit(noisy)
    assert missed(centers, fit.cluster_centers_[:, :4]) == 0
    assert fit.feature_weights_[0, 4:].max() < fit.feature_weights_[0, :4].min() / 2


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (AdaptiveKMeans(r=0.5), "r is 0.5; give a number from 1 to 50"),
        (MinkowskiKMeans(p=1), "p is 1; .* use adaptive with r=1"),
        (AdaptiveKMeans(r=30), "column x2 has the range .* set scale"),
    ],
)
def test_an_exponent_out_of_range_is_refused(estimator, message):
    with pytest.raises(InputError, match=message):
        estimator.fit(IRIS * 1e10)
