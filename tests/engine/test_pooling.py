"""A pass whose partial results are large keeps one of them in each process."""

import logging
import os
import tracemalloc
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import dclust
from dclust.engine import cache
from dclust.engine.block import Table
from dclust.engine.executor import Executor
from dclust.engine.reduction import Fused, Reduction
from dclust.engine.sampling import InPieces, Sample
from dclust.engine.tasks import Pass

ROWS = np.random.default_rng(0).integers(1000, size=(40_000, 4)).astype(np.float64)
EXPECTED = np.bincount(ROWS[:, 0].astype(int))


@dataclass(frozen=True)
class Histogram(Reduction):
    bins: int = 1000
    partial_bytes = 2**40

    def map(self, block):
        return block.numeric[:, 0].astype(int)

    def add(self, total, partial):
        total = np.zeros(self.bins, np.uint64) if total is None else total
        np.add.at(total, partial, 1)
        return total

    def combine(self, first, second):
        assert first.dtype == second.dtype == np.uint64  # only totals meet
        return first + second

    def finish(self, partial):
        return partial[:1000]


def counted(reduction=None, passes=2):
    with Executor(Table(ROWS), block_bytes=2**15) as executor:
        assert executor.memory.n_blocks > 30
        return [executor.reduce(reduction or Histogram()) for _ in range(passes)], executor.passes


def test_a_process_holds_a_single_total():
    counted()  # so that no import is counted
    tracemalloc.start()
    try:
        [[found]], _ = counted(Fused([Histogram(2**21)]), passes=1)
        assert tracemalloc.get_traced_memory()[1] < 1.5 * 8 * 2**21
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(found, EXPECTED)


@pytest.mark.parametrize("memory", ["1MiB", "1GiB"])
def test_workers_pool_their_blocks(client, memory):
    with client.as_current(), dclust.settings(memory=memory):
        found, passes = counted()
    np.testing.assert_array_equal(found, [EXPECTED] * 2)
    assert passes == 2


class Counted(Histogram):
    """Counts how often this process unpickles it."""

    arrivals = 0

    def __reduce__(self):
        return arrive, ()


def arrive():
    Counted.arrivals += 1
    return Counted()


def arrivals():
    return Counted.arrivals


def test_a_large_reduction_travels_to_each_worker_once_in_a_pass(client):
    with client.as_current(), dclust.settings(memory="1MiB"):
        np.testing.assert_array_equal(counted(Counted(), passes=3)[0], [EXPECTED] * 3)
    assert list(client.run(arrivals).values()) == [3, 3]


@pytest.mark.parametrize("damage", ["lost", "has another block"])
def test_the_blocks_of_a_damaged_total_are_read_again(monkeypatch, damage):
    collect, damaged = Pass.collect, []

    def damaging(self, owner, blocks):
        if not damaged:
            damaged.append(total := cache.store_of(self.executor, 0).total_of(self.number))
            total.taken() if damage == "lost" else total.include(999, lambda partial: partial + 1)
        return collect(self, owner, blocks)

    monkeypatch.setattr(Pass, "collect", damaging)
    np.testing.assert_array_equal(counted()[0], [EXPECTED] * 2)
    assert damaged


def test_a_block_that_is_mapped_twice_counts_once():
    total = cache.Total()
    for block in (3, 4, 3):
        total.include(block, lambda partial: (partial or 0) + 1)
    assert total.taken() == (2, {3, 4})


@pytest.mark.parametrize("weights", [None, np.random.default_rng(1).exponential(size=len(ROWS))])
def test_a_sample_in_pieces_is_the_same_sample(weights):
    sample, codes = Sample(700, 0, len(ROWS)), ROWS[:, :1].astype(np.int32)
    with Executor(Table(ROWS, codes, weights), block_bytes=2**15) as executor:
        plain, in_pieces = executor.reduce(Fused([sample, InPieces(sample)]))
    np.testing.assert_equal([*in_pieces.block.arrays, *in_pieces[1:]], [*plain.block.arrays, *plain[1:]])


@dataclass(frozen=True)
class Dying(Histogram):
    """Ends the process that first meets the second half of the rows, with the total that it holds."""

    witness: str = ""

    def map(self, block):
        if block.start > len(ROWS) // 2:
            with suppress(FileExistsError):
                os.mkdir(self.witness)
                os._exit(1)
        return super().map(block)


def test_a_worker_that_dies_with_its_total_changes_nothing(tmp_path):
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    zarr.create_array(tmp_path / "rows.zarr", data=ROWS, chunks=(1000, 4))
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **places) as cluster,
        Client(cluster),
        Executor(dclust.open(tmp_path / "rows.zarr").table, block_bytes=2**15) as executor,
    ):
        found = executor.reduce(Dying(witness=str(tmp_path / "died")))
    assert (tmp_path / "died").exists()
    np.testing.assert_array_equal(found, EXPECTED)
