"""Tables that are mostly missing values, or have very many categories, take other routes to the same bits."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import dclust
from dclust.data.centers import Centers, Sums
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Block, frozen
from dclust.metrics import internal_indices

LIMITS = ("data.scaling", "data.centers")


def set_large(monkeypatch, values):
    for module in LIMITS:
        monkeypatch.setattr(f"dclust.{module}.LARGE", values)


def shops(n_rows, n_shops, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "spent": rng.normal(size=n_rows),
            "shop": pd.Categorical(rng.integers(n_shops, size=n_rows).astype(str)),
            "kind": pd.Categorical(rng.choice(["a", "b", "c"], n_rows)),
        }
    )
    return frame.mask(rng.random(frame.shape) < 0.1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("count", "width"), [(1, 3), (7, 21), (30, 100)])
def test_mostly_missing_rows_get_the_nearest_center_by_brute_force(count, width, dtype):
    rng = np.random.default_rng(count)
    numbers = rng.integers(4, size=(1500, width)).astype(dtype)  # with many ties
    numbers[rng.random(numbers.shape) < 0.93] = np.nan
    block = Block(0, frozen(numbers), frozen(np.empty((1500, 0), np.int32)))
    scaling, points, bounds = (
        FeatureScaling(np.ones(width), np.empty(0), ()),
        rng.integers(4, size=(count, width)),
        None,
    )
    for _ in range(3):
        points = points + rng.integers(-1, 2, points.shape) / 16
        distances = np.nansum((numbers[:, None] - points) ** 2, axis=2)
        bounds, _ = Centers(scaling, points).assign(block, bounds)
        np.testing.assert_array_equal(bounds.labels, np.where(block.has_values(), distances.argmin(1), -1))
    nearest = Centers(scaling, points).nearest_two(block)[block.has_values(), 1 : 1 + min(count, 2)]
    np.testing.assert_array_equal(nearest, np.sort(distances)[block.has_values(), :2])


@pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
def test_auto_does_not_chase_the_few_values_of_a_mostly_missing_table():
    rng = np.random.default_rng(0)
    rows = np.where(rng.random((6000, 20)) < 0.98, np.nan, rng.normal(size=(6000, 20)))
    assert dclust.KMeans("auto").fit(rows).selection_["k"][-1] == 64


@pytest.mark.parametrize("method", [dclust.KMeans, dclust.KPrototypes])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_sparse_categories_give_the_bits_of_dense_ones(method, is_weighted, monkeypatch):
    frame = shops(900, 300)
    weights = np.random.default_rng(1).uniform(0.5, 2, len(frame)) if is_weighted else None
    found = []
    for large in (2**40, 64):
        set_large(monkeypatch, large)
        model = method(40, scale="zscore").fit(frame, sample_weight=weights)
        indices = internal_indices(frame, model.labels_, sample_weight=weights, scale="zscore")
        found.append((model.labels_.tolist(), model.inertia_, model.transform(frame).tobytes(), indices))
    assert found[0] == found[1]


def test_bounds_of_blocks_that_keep_no_sums_change_nothing(monkeypatch):
    frame, found = shops(1500, 200), []
    for large in (2**40, 64):
        set_large(monkeypatch, large)
        model = dclust.KMeans(60, init="random", n_init=1, tol=0).fit(frame)
        found.append((model.labels_.tolist(), model.inertia_, model.n_iter_))
    assert found[0] == found[1]


def test_many_categories_take_a_few_copies_of_the_centers():
    frame, count = shops(40_000, 10_000), 100
    model = dclust.KMeans(count, init="random", n_init=1, max_iter=2)
    model.fit(frame)  # compiles
    tracemalloc.start()
    with dclust.settings(threads=4):
        model.fit(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7 * 8 * count * 10_000


def test_sums_are_stored_without_their_zeros():
    sums = Sums(np.ones((100, 1, 2), np.int64), np.zeros((100, 2, 5000), np.int64))
    sums.weight_sums[np.arange(100), 1, np.arange(100) * 7] = -3
    stored = pickle.dumps(sums)
    assert len(stored) < sums.nbytes / 100
    np.testing.assert_array_equal(pickle.loads(stored).weight_sums, sums.weight_sums)
