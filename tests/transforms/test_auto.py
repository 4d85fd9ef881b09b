"""What `prepare="auto"` finds, and what it must leave alone."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

import dclust
from dclust import KMeans
from dclust.data.profile import Profiling
from dclust.engine.executor import as_one_block
from dclust.io.dates import date_columns
from dclust.transforms import Auto
from dclust.transforms.signs import signs_of
from tests.support import blobs

N = 1000


def signs_in(**columns):
    dataset = dclust.open(pd.DataFrame(columns))
    rows = as_one_block(dataset.table)
    profile = Profiling(dataset.schema.category_counts).map(rows)
    return {
        sign.kind: sign.columns for sign in signs_of(dataset.schema, profile, rows, date_columns(dataset))
    }


def coded(values, code, every=20):
    return np.where(np.arange(len(values)) % every, values, code)


@pytest.mark.parametrize("scale", ["none", "zscore"])
@pytest.mark.parametrize("seed", range(3))
def test_lognormal_segments_with_wild_outliers_are_found_in_one_more_pass(seed, scale):
    rng = np.random.default_rng(seed)
    labels = rng.integers(4, size=4000)
    rows = np.exp(rng.uniform(-3, 3, (4, 6))[labels] + 0.4 * rng.standard_normal((4000, 6)))
    rows[:4] *= 10 ** rng.uniform(3, 9, (4, 6))
    model = KMeans(4, prepare="auto", scale=scale).fit(rows)
    assert adjusted_rand_score(labels, model.labels_) > 0.9
    assert adjusted_rand_score(labels, KMeans(4, scale=scale).fit_predict(rows)) < 0.5
    prepared = model.get_model().columns.preparation
    twin = KMeans(4, scale=scale)
    twin.keep_preparation(prepared)
    assert model.n_passes_ == twin.fit(rows).n_passes_ + 1


def test_round_clusters_are_left_alone():
    rows = blobs()[0]
    model = KMeans(5, prepare="auto").fit(rows)
    assert_array_equal(model.cluster_centers_, KMeans(5).fit(rows).cluster_centers_)
    assert model.preparation_[0].startswith("Found no")


@pytest.mark.parametrize("name", ["a1", "s1", "s3", "r15", "aggregation", "unbalance", "birch1"])
def test_franti_s_sets_are_left_alone(name, shared):
    rows = pd.read_csv(shared / "public" / "sipu" / f"{name}.csv")[["x", "y"]].to_numpy(float)
    assert_array_equal(Auto().fit_transform(rows), rows)


def test_each_sign_is_seen():
    rng = np.random.default_rng(0)
    assert signs_in(
        spend=rng.lognormal(3, 1, N),
        heat=coded(rng.normal(15, 8, N), -200),
        born=np.append(rng.normal(1970, 10, N - 1), 1066),
        flag=rng.random(N) < 0.02,
        lat=rng.uniform(-60, 60, N),
        lon=rng.lognormal(0, 1, N),
        joined=pd.date_range("2020-01-01", periods=N),
    ) == {
        "skewed": ("spend",),
        "missing code": ("heat",),
        "outliers": ("born",),
        "rare values": ("flag",),
        "coordinates": ("lat", "lon"),
        "dates": ("joined",),
    }


def test_ordinary_columns_show_no_sign():
    rng = np.random.default_rng(0)
    assert not signs_in(
        normal=rng.normal(50, 15, N),
        uniform=rng.random(N),
        score=rng.normal(6, 2.5, N).round().clip(-1),
        percent=rng.integers(100, size=N),
        price=rng.choice([9, 19, 29, 49, 99], N),
        depth=rng.normal(0, 60, N).clip(-100),
        rating=rng.integers(1, 6, size=N),
        long=rng.normal(size=N),
        plan=rng.choice(["a", "b", "c"], N),
    )


@pytest.mark.parametrize("code", [-1, -9, -99.9, -200, -999, 999, 9999, -32768])
def test_a_code_becomes_missing_in_any_precision(code):
    values = coded(np.random.default_rng(0).uniform(0, 90, N), code).astype(np.float32)[:, None]
    auto = Auto().fit(values)
    assert_array_equal(np.isnan(auto.transform(values)), values == np.float32(code))
    assert np.isnan(auto.transform([[code]])).all()


def test_auto_leaves_columns_to_other_transforms_and_takes_the_user_s_codes():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.lognormal(3, 1, N), "b": rng.lognormal(3, 1, N), "c": rng.normal(size=N)})
    frame["c"] = coded(frame.c, 7777.7, every=500)
    model = KMeans(2, prepare=["quantile:a", "auto", "missing:7777.7,c"], scale="range").fit(frame)
    transforms = model.get_model().columns.preparation.transforms
    assert [(each.name, *each.columns) for each in transforms] == [
        ("missing", "c"),
        ("log", "b"),
        ("quantile", "a"),
    ]


def test_columns_in_new_units_are_made_comparable():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=N)
    frame = pd.DataFrame({"spend": rng.lognormal(3 * group, 0.5), "days": rng.normal(0, 300, N)})
    frame["visits"] = rng.lognormal(3 * group, 0.5)
    assert adjusted_rand_score(group, KMeans(2, prepare="auto").fit_predict(frame)) > 0.9


def test_rare_values_get_no_clusters_of_their_own():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=N), "y": rng.normal(size=N), "flag": np.arange(N) < 10})
    frame["plan"] = np.where(np.arange(N) % 200 == 99, "odd", "usual")
    assert KMeans(4, scale="zscore").fit(frame).cluster_sizes_.min() <= 10
    assert KMeans(4, scale="zscore", prepare="auto").fit(frame).cluster_sizes_.min() > 100


def test_numbers_that_may_be_codes_are_pointed_out():
    frame = pd.DataFrame({"sales_region": np.arange(N) % 3 + 1, "children": np.arange(N) % 4 + 1})
    assert Auto().fit(frame).preparation_[-1].startswith("Left sales_region as numbers; name any that are")


def test_the_air_quality_file_loses_its_codes(shared):
    model = KMeans(3, prepare="auto").fit(dclust.open(shared / "public" / "raw" / "AirQualityUCI.csv"))
    assert model.preparation_[0].startswith("Read -200 as a missing value")
    assert min(value for value in model.cluster_centers_.flat if isinstance(value, float)) > 0
