import tracemalloc
from unittest.mock import patch

import numpy as np
import pytest
import zarr

import dclust
from dclust.data.scaling import directions
from dclust.engine import deferred
from dclust.engine.block import Block, Table, frozen
from dclust.engine.deferred import DeferredValues
from dclust.engine.memory import Machines, plan_memory
from dclust.errors import InputError


@pytest.mark.parametrize("width", [1, 7, 23, 64])
def test_every_float16_is_widened_as_numpy_does(width):
    halves = np.resize(np.arange(2**16, dtype=np.uint16), (2**16 // width + 1, width)).view(np.float16)
    widened = DeferredValues(frozen(halves)).whole()
    np.testing.assert_array_equal(widened, halves.astype(np.float32), strict=True)
    np.testing.assert_array_equal(np.signbit(widened), np.signbit(halves))


def test_directions_have_the_same_bits_from_every_type():
    halves = np.random.default_rng(0).standard_normal((50, 21)).astype(np.float16)
    halves[3], halves[4, 5] = 0, np.nan
    rows = np.nan_to_num(halves.astype(float))
    with np.errstate(invalid="ignore"):
        expected = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    np.testing.assert_allclose(directions(halves), expected, rtol=1e-15)
    for same in (halves.astype(np.float32), rows, rows * 2.0**-700):
        np.testing.assert_array_equal(directions(same), directions(halves))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize(("width", "count"), [(9, 7), (110, 30)])
def test_deferred_rows_give_the_fit_of_widened_ones(metric, width, count):
    rng = np.random.default_rng(width)
    halves = (rng.standard_normal((3000, 4)) @ rng.standard_normal((4, width))).astype(np.float16)
    halves[100::50, 2], halves[105::400], halves[107::400] = np.nan, np.nan, 0
    weights, model = rng.random(len(halves)), dclust.KMeans(count, init=halves[:count], metric=metric)
    with patch.object(deferred, "PIECE_BYTES", 2**15):
        fits = [vars(model.fit(rows, sample_weight=weights)).copy() for rows in (halves, halves.astype("f4"))]
    with patch.object(Block, "as_directions", widened_directions):
        model.fit(halves.astype("f4"), sample_weight=weights)
    assert model.n_iter_ > 5
    for fit in fits:
        for name in ("labels_", "cluster_centers_", "inertia_", "n_iter_"):
            np.testing.assert_array_equal(fit[name], getattr(model, name))


def widened_directions(block):
    return Block(block.start, frozen(directions(block.numeric)), *block.arrays[1:])


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("is_stored", [False, True])
def test_float16_is_kept_at_two_bytes_a_value(metric, is_stored, tmp_path):
    halves = np.random.default_rng(0).standard_normal((120_000, 64), np.float32).astype(np.float16)
    if is_stored:
        zarr.create_array(tmp_path / "x.zarr", data=halves, chunks=(2000, 64), compressors=None)
    rows = dclust.open(tmp_path / "x.zarr") if is_stored else halves
    model = dclust.KMeans(3, init=halves[:3], max_iter=3, metric=metric)
    model.fit(halves[:100])  # compiling takes memory too
    with dclust.settings(memory="80MiB", threads=1):
        tracemalloc.start()
        model.fit(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < halves.nbytes * (1 + is_stored)


def test_the_memory_plan_counts_two_bytes_for_float16():
    halves, machines = np.empty((120_000, 64), np.float16), Machines(1, 1, 80 * 2**20)
    assert plan_memory(Table(halves), machines, 64, borrowed=False).resident
    assert not plan_memory(Table(np.empty(halves.shape, np.float32)), machines, 64, borrowed=False).resident


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinite_float16_is_refused(sign):
    halves = np.ones((40, 3), np.float16)
    halves[5, 0], halves[31, 2] = np.nan, sign * np.inf
    with pytest.raises(InputError, match=r"row 31 .* column .*2: the value is infinite"):
        dclust.KMeans(2).fit(halves)
