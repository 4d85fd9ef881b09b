"""Workers write a Zarr array at a path or a URL. Each block is one chunk, so no two tasks write one file.

Zarr only encodes a chunk, in memory. It is stored like any other file: whole, and with retries.
"""

from dataclasses import dataclass
from typing import Any

import zarr
from numpy.typing import DTypeLike
from zarr.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from dclust.engine.block import Block
from dclust.engine.executor import Executor
from dclust.engine.per_row import RowFunction, labels_of
from dclust.engine.reduction import Reduction
from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.locations import AnyPath, Location
from dclust.io.formats.zarr import mark_of

_METADATA = "zarr.json"


@dataclass(frozen=True)
class WriteRows(Reduction[None, None]):
    """This reduction writes a row function's entries for each block into an existing Zarr array."""

    path: Location
    metadata: bytes
    function: RowFunction

    def map(self, block: Block) -> None:
        files: dict[str, Any] = {_METADATA: Buffer.from_bytes(self.metadata)}
        # Unwritten chunks would read as the fill value too, and could not be told from lost ones.
        array = zarr.open_array(MemoryStore(files), mode="r+").with_config({"write_empty_chunks": True})
        array[block.start : block.start + len(block)] = self.function(block)
        # The metadata differ if this task has outlived its driver, and the next one has other blocks.
        if (self.path / _METADATA).read_if_present() != self.metadata:
            raise InputError(
                f"{self.path.parent}: a worker cannot reach it; write to a place that all workers share"
            )
        for key in files.keys() - {_METADATA}:
            (self.path / key).parent.mkdir()
            write_atomically(self.path / key, files[key].to_bytes(), sync=False)

    def combine(self, first: None, second: None) -> None:
        pass

    def finish(self, partial: None) -> None:
        pass


def rows_writer(
    place: AnyPath,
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
    path, n_rows = Location.of(place), executor.table.n_rows
    chunks = (min(executor.memory.block_rows, n_rows), *trailing)
    options.setdefault("attributes", mark_of(path))
    files: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(files), shape=(n_rows, *trailing), chunks=chunks, dtype=dtype, zarr_format=3, **options
    )
    metadata = files[_METADATA].to_bytes()
    if not executor.next_pass_is_done:
        path.remove_tree()
        path.mkdir()
        write_atomically(path / _METADATA, metadata, sync=False)
    return WriteRows(path, metadata, function)


def labels_writer(path: AnyPath, executor: Executor) -> WriteRows:
    """Return the reduction that writes the labels of labeled blocks in the executor's very next pass."""
    return rows_writer(path, executor, labels_of, "int32", fill_value=-1)
