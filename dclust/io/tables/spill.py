"""A column's type is not known before its last row, so parsed cells wait in a `Spill` until they are encoded.

They wait in Arrow IPC files. Those hold nothing but data, which matters in a folder that others can write to.
"""

import json
import secrets
from collections import deque
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from dclust.engine.block import Array
from dclust.files.atomic import write_atomically
from dclust.files.locations import Location
from dclust.io.tables.batch import ColumnKey
from dclust.io.tables.parsing import Texts

# The cells of a batch. A column in which every cell is missing is absent.
ParsedCells = dict[ColumnKey, Array | Texts]

_KEPT_IN_MEMORY = 2  # this many batches are not spilled, so a small table never touches the disk


class Spill:
    """A queue of parsed batches that wait to be encoded, in a folder or, without one, in memory.

    With `shared`, other processes will encode them, so every batch goes to a file.
    """

    def __init__(self, folder: Location | None = None, *, shared: bool = False) -> None:
        self.folder, self._shared = folder, shared
        self.batches: deque[tuple[int, ParsedCells | Location]] = deque()  # each with its number of rows

    @property
    def on_disk(self) -> bool:
        """Whether any batch was written to a file."""
        return any(isinstance(kept, Location) for _, kept in self.batches)

    def add(self, n_rows: int, cells: ParsedCells) -> None:
        """Append the parsed cells of one batch."""
        if not n_rows:
            return
        if self.folder is None or (not self._shared and len(self.batches) < _KEPT_IN_MEMORY):
            self.batches.append((n_rows, cells))
            return
        file = self.folder / f"batch-{secrets.token_hex(8)}"  # a task that runs twice writes other files
        _write(file, cells)
        self.batches.append((n_rows, file))

    def drain(self) -> Iterator[tuple[int, ParsedCells]]:
        """Yield each batch's row count and cells, and delete it, so the table is never on disk twice."""
        while self.batches:
            n_rows, kept = self.batches.popleft()
            cells = cells_of(kept)
            if isinstance(kept, Location):
                kept.unlink()
            yield n_rows, cells

    def clear(self) -> None:
        """Delete all batches, before the table is scanned again."""
        files = [kept.name for _, kept in self.batches if isinstance(kept, Location)]
        if self.folder is not None and files:
            self.folder.remove(files)
        self.batches.clear()


def cells_of(kept: ParsedCells | Location) -> ParsedCells:
    """Return the cells of a batch in a spill, from its file if it has one."""
    if not isinstance(kept, Location):
        return kept
    batch = pa.ipc.open_stream(kept.read_bytes()).read_next_batch()
    keys = (json.loads(name) for name in batch.schema.names)
    return {
        key if isinstance(key, str) else tuple(key): _from_arrow(column)
        for key, column in zip(keys, batch.columns, strict=True)
    }


def _write(file: Location, cells: ParsedCells) -> None:
    batch = pa.record_batch(list(map(_as_arrow, cells.values())), list(map(json.dumps, cells)))
    sink: Any
    with pa.BufferOutputStream() if file.is_url else open(file.url, "wb") as sink:
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        if file.is_url:
            write_atomically(file, sink.getvalue().to_pybytes())


def _as_arrow(cells: Array | Texts) -> Any:
    if isinstance(cells, Texts):
        return pa.DictionaryArray.from_arrays(cells.positions, cells.spellings, safe=False)
    if cells.ndim == 1:
        return pa.array(cells)
    return pa.FixedSizeListArray.from_arrays(pa.array(cells.ravel()), cells.shape[1])


def _from_arrow(column: Any) -> Array | Texts:
    if pa.types.is_dictionary(column.type):
        return Texts(column.dictionary, column.indices.to_numpy())
    is_matrix = pa.types.is_fixed_size_list(column.type)
    values: Array = column.values.to_numpy().reshape(len(column), -1) if is_matrix else column.to_numpy()
    return values
