"""Workers write a Zarr array. Each block is one chunk, so no two tasks write the same file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zarr
from numpy.typing import DTypeLike

from dclust.engine.block import Block
from dclust.engine.executor import Executor
from dclust.engine.per_row import RowFunction, labels_of
from dclust.engine.reduction import Reduction
from dclust.errors import InputError
from dclust.io.formats.zarr import mark_of


@dataclass(frozen=True)
class WriteRows(Reduction[None, None]):
    """This reduction writes a row function's entries for each block into an existing Zarr array."""

    path: Path
    function: RowFunction

    def map(self, block: Block) -> None:
        if not self.path.is_dir():
            raise InputError(
                f"{self.path.parent}: a worker cannot reach it; write to a place that all workers share"
            )
        # Unwritten chunks would read as the fill value too, and could not be told from lost ones.
        array = zarr.open_array(self.path, mode="r+").with_config({"write_empty_chunks": True})
        array[block.start : block.start + len(block)] = self.function(block)

    def combine(self, first: None, second: None) -> None:
        pass

    def finish(self, partial: None) -> None:
        pass


def rows_writer(
    path: Path,
    executor: Executor,
    function: RowFunction,
    dtype: DTypeLike,
    trailing: tuple[int, ...] = (),
    **options: Any,
) -> WriteRows:
    """Create a Zarr array, and return the reduction that fills it, a chunk for each block.

    `trailing` is the shape of one row's entry. Yield the reduction at once: if the executor's next pass has
    a checkpoint, that is taken to be this pass, and the array that the interrupted run wrote is kept.
    """
    n_rows = executor.table.n_rows
    chunks = (min(executor.memory.block_rows, n_rows), *trailing)
    options.setdefault("attributes", mark_of(path))
    if not executor.next_pass_is_done:
        shape = (n_rows, *trailing)
        zarr.create_array(
            path, shape=shape, chunks=chunks, dtype=dtype, zarr_format=3, overwrite=True, **options
        )
    return WriteRows(path.absolute(), function)


def labels_writer(path: Path, executor: Executor) -> WriteRows:
    """Return the reduction that writes the labels of labeled blocks in the executor's very next pass."""
    return rows_writer(path, executor, labels_of, "int32", fill_value=-1)
