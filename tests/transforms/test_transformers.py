"""Each transformer alone, against scikit-learn or NumPy."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import decomposition, preprocessing
from sklearn.metrics.pairwise import haversine_distances
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import dclust
from dclust import InputError
from dclust.transforms import PCA, Auto, Clip, Date, Geo, Log, MissingCodes, Normalize, Quantile, Weight

RNG = np.random.default_rng(0)
SIGNED = RNG.lognormal(0, 3, (1500, 5)) * RNG.choice([-1, 0, 1, 1, 1], (1500, 5))
GAPPY = np.where(RNG.random(SIGNED.shape) < 0.05, np.nan, SIGNED)
MIXED = RNG.standard_normal((1500, 20)) @ RNG.standard_normal((20, 20)) + 1e6
PLACES = np.column_stack([RNG.uniform(-90, 90, 300), RNG.uniform(-180, 180, 300)])


def test_log_is_numpy_s_also_for_zeros_negatives_and_extremes():
    rows = np.vstack([GAPPY, [1e-300, -1e-17, 1e130, -1e130, 0]])
    expected = np.sign(rows) * np.log1p(np.abs(rows))
    assert_allclose(Log().fit_transform(rows), expected, rtol=1e-15)
    assert_allclose(Log(unit=0.01).fit_transform(rows)[:-1], Log().fit_transform(GAPPY * 100), rtol=1e-14)
    assert_allclose(Log().fit(rows).inverse_transform(expected), rows, rtol=1e-13)


@pytest.mark.parametrize("rows", [GAPPY, GAPPY.round(), SIGNED[:40]], ids=["gaps", "ties", "few"])
def test_quantile_is_scikit_learn_s(rows):
    theirs = preprocessing.QuantileTransformer(n_quantiles=min(len(rows), 1000)).fit(rows)
    ours, new = Quantile().fit(rows), np.vstack([rows, 3 * SIGNED])
    assert_allclose(ours.quantiles_, theirs.quantiles_, rtol=1e-10, atol=1e-12)
    assert_allclose(ours.transform(new), theirs.transform(new), atol=1e-3)  # a tie may begin a level apart
    assert np.nanmedian(np.abs(ours.transform(new) - theirs.transform(new))) < 1e-12


def test_quantiles_of_a_sample_are_near_those_of_all_rows(monkeypatch):
    monkeypatch.setattr("dclust.transforms.fitting.MAX_SAMPLE_ROWS", 4000)
    rows = np.sort(np.random.default_rng(1).lognormal(size=(30_000, 1)), axis=0)
    assert_allclose(Quantile().fit_transform(rows)[:, 0], np.linspace(0, 1, len(rows)), atol=0.03)


def test_clip_is_numpy_s():
    expected = np.clip(GAPPY, *np.nanquantile(GAPPY, [0.05, 0.95], axis=0))
    assert_allclose(Clip(tail=0.05).fit_transform(GAPPY), expected, rtol=1e-12)


def test_normalize_is_scikit_learn_s_and_keeps_zeros_and_gaps():
    rows = np.vstack([GAPPY, np.zeros(5), np.full(5, np.nan)])
    expected = np.where(np.isnan(rows), np.nan, preprocessing.normalize(np.nan_to_num(rows)))
    assert_allclose(Normalize().fit_transform(rows), expected, rtol=1e-15)


def test_pca_is_scikit_learn_s():
    ours, theirs = PCA(17).fit(MIXED), decomposition.PCA(17, svd_solver="full").fit(MIXED)
    for name in ("components_", "explained_variance_", "explained_variance_ratio_", "mean_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-9, atol=1e-9)
    scores = theirs.transform(MIXED)
    assert_allclose(ours.transform(MIXED), scores, atol=1e-7)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), rtol=1e-12)
    assert PCA(0.9).fit(MIXED).n_components_ == decomposition.PCA(0.9).fit(MIXED - 1e6).n_components_


def test_pca_scales_first_and_takes_the_mean_for_a_gap():
    rows = np.column_stack([GAPPY, np.full(len(GAPPY), 0.1)])
    filled = np.nan_to_num((GAPPY - np.nanmean(GAPPY, axis=0)) / np.nanstd(GAPPY, axis=0))
    ours = PCA(2, scale="zscore").fit(rows)
    assert_allclose(ours.transform(rows), decomposition.PCA(2).fit_transform(filled), atol=1e-9)
    assert np.isnan(ours.transform(np.full((1, 6), np.nan))).all()


@pytest.mark.parametrize("rank", [3, 40])
def test_pca_of_many_columns_iterates_to_the_same_components(rank):
    rng = np.random.default_rng(rank)
    rows = (rng.standard_normal((120, rank)) * 0.9 ** np.arange(rank)) @ rng.standard_normal((rank, 1100))
    rows += 0.1 * rng.standard_normal(rows.shape) * (rank > 3)
    ours, theirs = PCA(5).fit(rows), decomposition.PCA(5, svd_solver="full").fit(rows)
    assert_allclose(ours.explained_variance_, theirs.explained_variance_, rtol=1e-9, atol=1e-9)
    assert_allclose(ours.components_[:rank], theirs.components_[:rank], atol=1e-6)
    assert "approximate" not in ours.preparation_[0]
    assert_array_equal(PCA(5).fit(da.from_array(rows, (77, 1100))).components_, ours.components_)


def test_pca_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr("dclust.transforms.components.MAX_ITERATIONS", 2)
    assert "approximate" in PCA(2).fit(RNG.standard_normal((100, 1100))).preparation_[0]


def test_geo_gives_the_chords_of_great_circles():
    points = Geo([0, 1]).fit_transform(PLACES)
    chords = 2 * 6371.0088 * np.sin(haversine_distances(np.radians(PLACES)) / 2)
    assert_allclose(np.linalg.norm(points[:, None] - points, axis=2), chords, atol=1e-9)
    assert_allclose(Geo([0, 1]).fit(PLACES).inverse_transform(points), PLACES, atol=1e-11)
    named = Geo().fit(pd.DataFrame(PLACES[:, ::-1], columns=["pickup_lng", "pickupLat"]))
    assert_array_equal(named.transform(pd.DataFrame(PLACES, columns=["pickupLat", "pickup_lng"])), points)
    assert np.isnan(Geo([0, 1]).fit_transform([[10.0, np.nan]])).all()


def test_date_gives_ages_and_cycles():
    moments = pd.Series(pd.to_datetime(RNG.integers(0, 2 * 10**9, 200), unit="s"))
    frame = pd.DataFrame({"seen": moments.mask(moments.index == 3)})
    date = Date("seen", cycles=["day", "week"], reference="2030-01-01").fit(frame)
    days = (frame.seen - pd.Timestamp(0)) / pd.Timedelta(days=1)
    waves = [wave(2 * np.pi * (days % period) / period) for period in (1, 7) for wave in (np.sin, np.cos)]
    ages = (pd.Timestamp("2030-01-01") - frame.seen) / pd.Timedelta(days=1)
    assert_allclose(date.transform(frame), np.column_stack([ages, *waves]), atol=1e-10)
    assert list(date.get_feature_names_out()[:3]) == ["seen_days_ago", "seen_day_sin", "seen_day_cos"]


def test_other_columns_pass_through_in_their_places():
    frame = pd.DataFrame({"a": [1.0, 9.0, 1.0], "plan": ["x", "y", "x"], "b": [0.0, np.e - 1, 3.0]})
    log = Log(["b"]).set_output(transform="pandas")
    result = log.fit_transform(frame)
    assert result[["a", "plan"]].to_numpy().tolist() == frame[["a", "plan"]].to_numpy().tolist()
    assert_allclose(result.b.astype(float), np.log1p(frame.b))
    assert_allclose(log.inverse_transform(result)[:, 2].astype(float), frame.b)
    assert list(PCA(1).fit(frame).get_feature_names_out()) == ["pc1", "plan"]


ALL = [Log(), Quantile(), Clip(), Normalize(), Weight({0: 3}), PCA(3), MissingCodes(0), Auto()]


@pytest.mark.parametrize("transformer", ALL, ids=repr)
def test_lazy_rows_give_the_same_bits_lazily(transformer):
    rows = GAPPY.astype(np.float32)
    expected = transformer.fit_transform(rows.astype(np.float64))
    with dclust.settings(memory="1MiB"):
        lazy = transformer.fit_transform(da.from_array(rows, (211, 2)))
    assert isinstance(lazy, da.Array)
    assert_array_equal(lazy.compute(), expected)
    assert_array_equal(pickle.loads(pickle.dumps(transformer)).transform(rows[7:8]), expected[7:8])
    assert_array_equal(transformer.inverse_transform(lazy).compute(), transformer.inverse_transform(expected))


@pytest.mark.parametrize("transformer", [Quantile(), Clip(), PCA(3), Auto()], ids=repr)
def test_a_weight_counts_as_copies(transformer):
    counts = np.random.default_rng(2).integers(4, size=len(GAPPY))
    weighted = transformer.fit(GAPPY, sample_weight=counts).transform(GAPPY)
    assert_allclose(weighted, transformer.fit(GAPPY.repeat(counts, axis=0)).transform(GAPPY), atol=1e-7)


@pytest.mark.parametrize("transformer", [Log(), Quantile(), PCA(1)], ids=repr)
def test_scikit_learn_s_checks(transformer):
    check_estimator(transformer, on_skip=None)


def test_a_pipeline_of_scikit_learn_gives_what_prepare_does():
    chained = make_pipeline(Log(), PCA(3), dclust.KMeans(4)).fit(SIGNED)
    assert_array_equal(chained.predict(SIGNED), dclust.KMeans(4, prepare=["log", PCA(3)]).fit(SIGNED).labels_)


def test_a_place_off_the_globe_is_refused():
    with pytest.raises(InputError, match="'x0' holds 120, which is no latitude"):
        Geo([0, 1]).fit_transform([[120.0, 45.0]])
