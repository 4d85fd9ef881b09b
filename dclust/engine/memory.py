"""The memory plan decides how large blocks are, and whether they stay in memory between passes.

The budget of a process is split into a reserve for libraries, the block cache, the running tasks, and a
remainder for samples and models. The plan never changes a result.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from dclust.engine.arrays import chunk_rows_of
from dclust.engine.block import StoredArray, Table, sparse_row_bytes, working_dtype
from dclust.engine.row_groups import InRowGroups
from dclust.engine.settings import MIB
from dclust.engine.sparse import SparseRows, is_sparse, values_per_row
from dclust.errors import DclustWarning
from dclust.kernels.wide_assign import MIN_COLUMNS

MAX_BLOCK_ROWS = 2**20
MAX_BLOCK_BYTES = 32 * MIB
RESERVED = 400 * MIB  # of the budget, for Python and its libraries; but at most half of it
CACHE_FRACTION = 0.5  # of the rest, for rows and state that outlive a task
TASK_FRACTION = 0.25  # for running tasks; what remains is for samples and models
COPIES_IN_A_TASK = 3  # stored bytes, decoded rows, converted rows
WORKING_BYTES_PER_ROW = 48  # labels, bounds, moves, distances
STATE_BYTES_PER_ROW = 24
BLOCKS_PER_THREAD = 4  # so that a slow thread does not hold up a pass
# Blocks are a multiple of the strip that fuzzy and mixture methods sum over (see `reduction.InStrips`) where
# they can be. A strip that two blocks share is left to the one thread that combines them.
ROUND_ROWS = 1024
MIN_BLOCK_WORK = 2**23  # in multiply-adds: handing less to another thread costs more than it saves


@dataclass(frozen=True)
class Machines:
    """This describes the processes that a scheduler runs tasks in."""

    processes: int
    threads: int  # of each process
    memory: float  # the budget of each process, in bytes


@dataclass(frozen=True)
class MemoryPlan:
    """A memory plan cuts a table into blocks of equal length, and says how much of them may be cached."""

    n_rows: int
    block_rows: int
    resident: bool  # whether all rows stay in memory
    capacity: int  # the bytes of each process's block cache
    block_budget: int  # each block's part of the caches
    chunks_at_once: int  # how many stored chunks all processes may decode at once, if larger than a block

    @property
    def n_blocks(self) -> int:
        return -(-self.n_rows // self.block_rows)

    def span(self, block: int) -> tuple[int, int]:
        """Return the first row of a block, and the row after its last."""
        return block * self.block_rows, min((block + 1) * self.block_rows, self.n_rows)


def plan_memory(
    table: Table,
    machines: Machines,
    work_per_row: int,
    borrowed: bool,
    output_bytes: int = 0,
    block_bytes: int = MAX_BLOCK_BYTES,
) -> MemoryPlan:
    """Choose blocks that fit the budget, keep all threads busy and follow the stored chunks.

    `borrowed` says that blocks will be views of an array that is in memory anyway. `output_bytes` is the size
    of what a task returns for each row.
    """
    n_rows = table.n_rows
    row_bytes = max(_widest_row_bytes(table), output_bytes)
    spare = _spare(machines)
    task_bytes = spare * TASK_FRACTION / machines.threads
    affordable = max(int(task_bytes / (COPIES_IN_A_TASK * row_bytes + WORKING_BYTES_PER_ROW)), 1)
    largest = max(min(affordable, block_bytes // row_bytes, MAX_BLOCK_ROWS), 1)

    threads = machines.processes * machines.threads
    worthwhile = min(n_rows * work_per_row // MIN_BLOCK_WORK, BLOCKS_PER_THREAD * threads)
    count = max(-(-n_rows // largest), worthwhile if threads > 1 else 1)
    if count > 1:
        count += -count % threads
    wanted = -(-n_rows // max(count, 1))
    if count > 1 and 4 * ROUND_ROWS <= wanted <= largest - ROUND_ROWS and chunk_rows_of(table.numeric) == 1:
        wanted += -wanted % ROUND_ROWS
    block_rows = _aligned(wanted, chunk_rows_of(table.numeric), min(affordable, 2 * largest))

    chunk_bytes = min(chunk_rows_of(table.numeric), n_rows) * _stored_row_bytes(table)
    at_once = min(
        max(int(spare * TASK_FRACTION / max(COPIES_IN_A_TASK * chunk_bytes, 1)), 1), machines.threads
    )
    if isinstance(table.numeric, StoredArray) and COPIES_IN_A_TASK * chunk_bytes > spare:
        warnings.warn(
            f"{table.form.place}: a stored chunk of {chunk_bytes / MIB:,.0f} MiB must be decoded whole, "
            "which may exceed the memory budget; store the array in chunks of fewer rows",
            DclustWarning,
            stacklevel=2,
        )

    if (readers := machines.threads * _open_bytes(table)) > max(spare, RESERVED / 2) * (1 - TASK_FRACTION):
        warnings.warn(
            f"{table.form.place}: reading so many columns of such large row groups takes about "
            f"{readers / MIB:,.0f} MiB, which may exceed the memory budget; use fewer threads, or store "
            "the table in smaller row groups or as one column of vectors",
            DclustWarning,
            stacklevel=2,
        )

    # Large chunks and the readers of row groups take their memory from the block cache.
    excess = max(at_once * COPIES_IN_A_TASK * chunk_bytes - spare * TASK_FRACTION, 0) + readers
    capacity = int(max(spare * CACHE_FRACTION - excess, spare * CACHE_FRACTION / 4))
    total = capacity * machines.processes
    resident = borrowed or n_rows * (table.cached_row_bytes + STATE_BYTES_PER_ROW) <= total
    block_budget = int(0.9 * total * block_rows / max(n_rows, block_rows))
    return MemoryPlan(n_rows, block_rows, resident, capacity, block_budget, at_once * machines.processes)


def task_memory(machines: Machines) -> int:
    """Return the bytes that each running task may take in work that caches nothing."""
    return int(_spare(machines) * (TASK_FRACTION + CACHE_FRACTION) / machines.threads)


def _spare(machines: Machines) -> float:
    return max(machines.memory - RESERVED, machines.memory / 2)


def peak_of_passes(table: Table, machines: Machines, plan: MemoryPlan) -> int:
    """Return the most bytes that rows take in one process, in its block cache and its running tasks."""
    own_rows = -(-table.n_rows // machines.processes) + machines.threads * plan.block_rows
    is_wide = table.numeric.shape[1] >= MIN_COLUMNS and not table.is_sparse
    bounds = 4 * table.numeric.shape[1] if is_wide else 0  # one for each center
    cached = min(
        plan.capacity, min(own_rows, table.n_rows) * (table.cached_row_bytes + STATE_BYTES_PER_ROW + bounds)
    )
    decoded = max(plan.block_rows, min(chunk_rows_of(table.numeric), table.n_rows))
    task = decoded * COPIES_IN_A_TASK * _widest_row_bytes(table) + plan.block_rows * WORKING_BYTES_PER_ROW
    return cached + min(machines.threads, plan.n_blocks) * (task + _open_bytes(table))


def _open_bytes(table: Table) -> int:
    return table.numeric.open_bytes if isinstance(table.numeric, InRowGroups) else 0


def _widest_row_bytes(table: Table) -> int:
    return max(table.row_bytes, _stored_row_bytes(table), 1)


def _stored_row_bytes(table: Table) -> int:
    if is_sparse(table.numeric):
        return sparse_row_bytes(values_per_row(table.numeric), table.numeric.dtype.itemsize)
    return int(math.prod(table.numeric.shape[1:]) * table.numeric.dtype.itemsize)


def is_borrowable(table: Table) -> bool:
    """Tell whether blocks can be views of the table's own array, with no copy or conversion."""
    numbers = table.numeric
    if not table.in_memory or table.form.picked is not None or table.form.adapt or table.form.densifies:
        return False
    if is_sparse(numbers):  # any other matrix may have to be put in order
        return isinstance(numbers, SparseRows)
    return bool(numbers.flags.c_contiguous and numbers.dtype in (np.float16, working_dtype(numbers.dtype)))


def _aligned(wanted: int, chunk_rows: int, affordable: int) -> int:
    """Return a block length near `wanted` that suits the stored chunks.

    That is a multiple of the chunk, so that each chunk is decoded once, or else a chunk cut into as few parts
    as are affordable.
    """
    if chunk_rows <= wanted:
        return wanted // chunk_rows * chunk_rows
    return -(-chunk_rows // -(-chunk_rows // affordable))
