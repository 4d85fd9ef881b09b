import os
import signal
import time
import weakref
from dataclasses import dataclass, field

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from distributed import Client, LocalCluster

import dclust
from dclust.engine.block import Table
from dclust.engine.cache import _stores
from dclust.engine.executor import Executor
from dclust.engine.memory import Machines, plan_memory
from dclust.engine.per_row import Gather
from dclust.engine.reduction import Reduction, together
from dclust.engine.tasks import Pass
from dclust.io.formats.zarr import zarr_rows

ROWS = np.arange(200_000.0).reshape(-1, 4)


@dataclass
class Counted:
    """A stored array that notes what is read from it."""

    shape: tuple = ROWS.shape
    dtype: np.dtype = ROWS.dtype
    chunk_rows: int = 1000
    reads: list = field(default_factory=list)

    def read(self, start, stop):
        self.reads.append(stop - start)
        return ROWS[start:stop].copy()


def first_column(block):
    return block.numeric[:, 0]


def passes_of(count):
    total = 0
    for _ in range(count):
        total += (yield Gather(first_column)).sum()
    return total


@pytest.mark.parametrize(("memory", "reads"), [("1GiB", 1), ("1MiB", 3)])
def test_plans_share_passes_and_rows_are_read_again_only_if_they_do_not_fit(memory, reads):
    stored = Counted()
    with dclust.settings(memory=memory), Executor(Table(stored)) as executor:
        totals = executor.run(together([passes_of(1), together([passes_of(3), passes_of(0)]), passes_of(2)]))
    once = ROWS[:, 0].sum()
    assert totals == [once, [3 * once, 0], 2 * once]
    assert executor.passes == 3
    assert sum(stored.reads) == reads * len(ROWS)
    assert executor._name not in _stores


class Alive(Reduction):
    """The most partial results that exist at once."""

    def __init__(self):
        self.partials, self.most = weakref.WeakSet(), 0

    def map(self, block):
        self.partials.add(partial := Alive())
        self.most = max(self.most, len(self.partials))
        time.sleep(0.001)
        return partial

    def combine(self, first, second):
        return first

    def finish(self, partial):
        return self.most


def test_results_do_not_pile_up_behind_large_chunks():
    with dclust.settings(threads=2), Executor(Table(Counted(chunk_rows=250)), block_bytes=800) as executor:
        assert executor.reduce(Alive()) < 40 < executor.memory.n_blocks / 5


def test_a_task_that_outlives_its_executor_keeps_nothing():
    with Executor(Table(Counted())) as executor:
        late = Pass(
            executor._name, 1, Gather(first_column), executor.table.form, executor.memory, False, True
        )
    late.read_run(executor.table.arrays, [None] * 3, [0])
    assert executor._name not in _stores


@pytest.mark.parametrize("on_workers", [False, True])
def test_many_blocks_are_read_by_fewer_tasks(client, on_workers, monkeypatch, tmp_path):
    stored = zarr.create_array(tmp_path, data=ROWS, chunks=(1000, 4))
    monkeypatch.setattr("dclust.engine.executor.MAX_TASKS", 5)
    where = client.as_current() if on_workers else dclust.settings(threads=2)
    with where, Executor(Table(zarr_rows(stored, "store")), block_bytes=32_000) as executor:
        assert len(executor._runs(list(range(executor.memory.n_blocks)))) <= 8 < executor.memory.n_blocks
        for _ in range(2):
            np.testing.assert_array_equal(executor.reduce(Gather(first_column)), ROWS[:, 0])
    assert executor.passes == 2


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
def test_dask_chunks_are_computed_once_in_a_pass(scheduler):
    computed = []

    def noted(chunk):
        computed.append(chunk.size)
        return chunk

    rows = da.from_array(ROWS, chunks=((0, 17, 30_000, 0, 19_983), (1, 3))).map_blocks(noted, meta=ROWS[:0])
    with (
        dask.config.set(scheduler=scheduler),
        dclust.settings(memory="1MiB"),
        Executor(Table(rows)) as executor,
    ):
        np.testing.assert_array_equal(executor.reduce(Gather(first_column)), ROWS[:, 0])
    assert sum(computed) == ROWS.size


@pytest.mark.parametrize("threads", [1, 2, 64])
@pytest.mark.parametrize("width", [1, 32, 4000])
def test_blocks_fit_the_budget_whatever_the_row_count(threads, width):
    table = Table(Counted((10**10, width), np.dtype(np.float32), 100))
    plan = plan_memory(table, Machines(1, threads, 2**30), 64, borrowed=False)
    assert not plan.resident
    assert plan.capacity + 3 * threads * plan.block_rows * table.row_bytes < 0.75 * 2**30
    assert plan.block_rows % 100 == 0 or 100 % plan.block_rows == 0
    assert plan.span(plan.n_blocks - 1)[1] == 10**10


@pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
@pytest.mark.parametrize("chunk_rows", [7001, 20_000, 80_000])
def test_a_chunk_larger_than_a_block_is_decoded_once(chunk_rows):
    stored = Counted(chunk_rows=chunk_rows)
    with dclust.settings(memory="1MiB"), Executor(Table(stored)) as executor:
        np.testing.assert_array_equal(executor.reduce(Gather(first_column)), ROWS[:, 0])
    assert executor.memory.block_rows < chunk_rows
    assert len(stored.reads) == -(-len(ROWS) // chunk_rows)


@pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
def test_large_chunks_are_not_all_decoded_ahead(client):
    alive, most = [], []

    class Watched(Counted):
        def read(self, start, stop):
            rows = super().read(start, stop)
            alive.append(weakref.ref(rows))
            most.append(sum(each() is not None for each in alive))
            return rows

    with dclust.settings(memory="1MiB", threads=4):
        with Executor(Table(Watched(chunk_rows=5000))) as executor:
            executor.reduce(Gather(first_column))
        with client.as_current(), Executor(Table(Counted(chunk_rows=20_000))) as far:
            np.testing.assert_array_equal(far.reduce(Gather(first_column)), ROWS[:, 0])
    assert len(most) == 10
    assert max(most) <= 3


def test_a_chunk_too_large_for_the_budget_is_reported():
    with dclust.settings(memory="1MiB"), pytest.warns(dclust.DclustWarning, match="decoded whole"):
        Executor(Table(Counted(chunk_rows=50_000)))


def process_ids(block):
    return np.full(len(block), os.getpid())


def test_workers_keep_their_blocks_between_passes(client):
    with client.as_current(), Executor(Table(da.from_array(ROWS, chunks=(1000, 4))), 10**4) as executor:
        first, second = executor.reduce(Gather(process_ids)), executor.reduce(Gather(process_ids))
    assert set(first) <= set(client.run(os.getpid).values())
    np.testing.assert_array_equal(first, second)
    assert not any(client.run(lambda: len(__import__("dclust.engine.cache").engine.cache._stores)).values())


@pytest.mark.parametrize("lazy", [False, True])
def test_a_killed_worker_loses_no_row(lazy):
    rows = da.from_array(ROWS, chunks=(1000, 4)) if lazy else ROWS
    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **places) as cluster,
        Client(cluster),
        Executor(Table(rows), 10**4) as executor,
    ):
        os.kill(int(executor.reduce(Gather(process_ids))[0]), signal.SIGKILL)
        for _ in range(2):
            np.testing.assert_array_equal(executor.reduce(Gather(first_column)), ROWS[:, 0])
