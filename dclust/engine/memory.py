"""The memory plan decides how large blocks are, and whether they stay in memory between passes."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from dclust.engine.block import AnyArray, StoredArray, Table, working_dtype
from dclust.engine.settings import MIB
from dclust.errors import DclustWarning
from dclust.kernels.wide_assign import MIN_COLUMNS

MAX_BLOCK_ROWS = 2**20
MAX_BLOCK_BYTES = 32 * MIB
RESERVED = 400 * MIB  # of the budget, for Python and its libraries; but at most half of it
SHELF_SHARE = 0.5  # of the rest, for rows and state that outlive a task
TASK_SHARE = 0.25  # for running tasks; what remains is for samples and models
COPIES_IN_A_TASK = 3  # stored bytes, decoded rows, converted rows
WORKING_BYTES_PER_ROW = 48  # labels, bounds, moves, distances
STATE_BYTES_PER_ROW = 24
BLOCKS_PER_THREAD = 4  # so that a slow thread does not hold up a pass
ROUND_ROWS = 1024  # the strip of soft methods: one that a block cuts is left to the single merging thread
MIN_BLOCK_WORK = 2**23  # in multiply-adds: handing less to another thread costs more than it saves


@dataclass(frozen=True)
class Machines:
    processes: int
    threads: int  # of each
    memory: float  # of each


@dataclass(frozen=True)
class MemoryPlan:
    n_rows: int
    block_rows: int
    resident: bool  # whether all rows stay in memory
    capacity: int  # bytes that each process keeps between passes
    block_budget: int  # each block's part of that
    chunks_at_once: int  # in all processes, of stored chunks that are larger than a block

    @property
    def n_blocks(self) -> int:
        return -(-self.n_rows // self.block_rows)

    def span(self, block: int) -> tuple[int, int]:
        return block * self.block_rows, min((block + 1) * self.block_rows, self.n_rows)


def plan_memory(
    table: Table,
    machines: Machines,
    work_per_row: int,
    borrowed: bool,
    output_bytes: int = 0,
    block_bytes: int = MAX_BLOCK_BYTES,
) -> MemoryPlan:
    """`borrowed` says that blocks will be views of an array that is in memory anyway."""
    n_rows = table.n_rows
    row_bytes = max(_widest_row_bytes(table), output_bytes)
    spare = max(machines.memory - RESERVED, machines.memory / 2)
    task_bytes = spare * TASK_SHARE / machines.threads
    affordable = max(int(task_bytes / (COPIES_IN_A_TASK * row_bytes + WORKING_BYTES_PER_ROW)), 1)
    largest = max(min(affordable, block_bytes // row_bytes, MAX_BLOCK_ROWS), 1)

    threads = machines.processes * machines.threads
    worthwhile = min(n_rows * work_per_row // MIN_BLOCK_WORK, BLOCKS_PER_THREAD * threads)
    count = max(-(-n_rows // largest), worthwhile if threads > 1 else 1)
    if count > 1:
        count += -count % threads
    wanted = -(-n_rows // max(count, 1))
    if count > 1 and 4 * ROUND_ROWS <= wanted <= largest - ROUND_ROWS and _chunk_rows(table.numeric) == 1:
        wanted += -wanted % ROUND_ROWS
    block_rows = _aligned(wanted, _chunk_rows(table.numeric), min(affordable, 2 * largest))

    chunk_bytes = min(_chunk_rows(table.numeric), n_rows) * _stored_row_bytes(table)
    at_once = min(max(int(spare * TASK_SHARE / max(COPIES_IN_A_TASK * chunk_bytes, 1)), 1), machines.threads)
    if isinstance(table.numeric, StoredArray) and COPIES_IN_A_TASK * chunk_bytes > spare:
        warnings.warn(
            f"{table.form.place}: a stored chunk of {chunk_bytes / MIB:,.0f} MiB must be decoded whole, "
            "which may exceed the memory budget; store the array in chunks of fewer rows",
            DclustWarning,
            stacklevel=2,
        )

    # Large chunks take their room from the shelves.
    excess = max(at_once * COPIES_IN_A_TASK * chunk_bytes - spare * TASK_SHARE, 0)
    capacity = int(max(spare * SHELF_SHARE - excess, spare * SHELF_SHARE / 4))
    total = capacity * machines.processes
    resident = borrowed or n_rows * (table.row_bytes + STATE_BYTES_PER_ROW) <= total
    block_budget = int(0.9 * total * block_rows / max(n_rows, block_rows))
    return MemoryPlan(n_rows, block_rows, resident, capacity, block_budget, at_once * machines.processes)


def peak_of_passes(table: Table, machines: Machines, plan: MemoryPlan) -> int:
    """The most that rows take in one process: on its shelves, and in its running tasks."""
    share = -(-table.n_rows // machines.processes) + machines.threads * plan.block_rows
    bounds = 4 * table.numeric.shape[1] if table.numeric.shape[1] >= MIN_COLUMNS else 0  # one for each center
    shelves = min(plan.capacity, min(share, table.n_rows) * (table.row_bytes + STATE_BYTES_PER_ROW + bounds))
    decoded = max(plan.block_rows, min(_chunk_rows(table.numeric), table.n_rows))
    task = decoded * COPIES_IN_A_TASK * _widest_row_bytes(table) + plan.block_rows * WORKING_BYTES_PER_ROW
    return shelves + min(machines.threads, plan.n_blocks) * task


def _widest_row_bytes(table: Table) -> int:
    return max(table.row_bytes, _stored_row_bytes(table), 1)


def _stored_row_bytes(table: Table) -> int:
    return int(math.prod(table.numeric.shape[1:]) * table.numeric.dtype.itemsize)


def is_borrowable(table: Table) -> bool:
    numbers = table.numeric
    return bool(
        table.in_memory
        and table.form.picked is None
        and table.form.adapt is None
        and numbers.flags.c_contiguous
        and numbers.dtype == working_dtype(numbers.dtype)
    )


def _chunk_rows(array: AnyArray) -> int:
    if isinstance(array, np.ndarray):
        return 1
    return max(array.chunk_rows if isinstance(array, StoredArray) else max(array.chunks[0]), 1)


def _aligned(wanted: int, chunk_rows: int, affordable: int) -> int:
    """A multiple of the chunk, so that each chunk is decoded once; else as few parts of it as fit."""
    if chunk_rows <= wanted:
        return wanted // chunk_rows * chunk_rows
    return -(-chunk_rows // -(-chunk_rows // affordable))
