"""The results that an export writes for each row: its cluster, and the columns that were asked for.

`RowResults` computes them for any range of rows, on any worker. Shards are written from that on the spot. For
a single file, `collect` brings them to this process, so the workers need no place in common with it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dclust.engine.block import AnyArray, Array, Block
from dclust.engine.grid import LABEL
from dclust.engine.per_row import RowFunction
from dclust.engine.progress import current_progress
from dclust.engine.ranges import RangeReader, Span, read_rows, run_tasks
from dclust.engine.reduction import Reduction

_TASKS_PER_THREAD = 8  # in one round of `collect`, if memory allows; threads are idle at the end of each

Columns = dict[str, Array]  # the results of some consecutive rows, by name


class ResultColumn(NamedTuple):
    """One result of each row, which is either computed from the row or was stored by a run."""

    dtype: np.dtype[Any]
    width: int | None = None  # None for one value a row
    function: RowFunction | None = None  # all but that of the labels get labeled blocks
    stored: AnyArray | None = None

    @property
    def trailing(self) -> tuple[int, ...]:
        """The shape of one row's entry."""
        return () if self.width is None else (self.width,)

    def of(self, block: Block) -> Array:
        """Return the entries of a block's rows."""
        if self.function is None:
            return np.asarray(read_rows(self.stored, block.start, block.start + len(block)))
        return np.asarray(self.function(block), self.dtype)


def bytes_per_row(columns: dict[str, ResultColumn]) -> int:
    """Return the memory that the results of one row take."""
    return sum(column.dtype.itemsize * (column.width or 1) for column in columns.values())


class Outcome(NamedTuple):
    """What some tasks return: an entry from each, and the partial result of the extra reduction."""

    entries: list[Any]
    partials: list[Any]  # one, or none


@dataclass(frozen=True)
class RowResults:
    """This computes the results of the rows of one table. `columns` begins with the labels."""

    reader: RangeReader
    columns: dict[str, ResultColumn]
    extra: Reduction[Any, Any] | None = None  # shares the pass, and gets labeled blocks

    def of_range(self, span: Span, partials: list[Any]) -> Iterator[Columns]:
        """Yield the results of a range of rows, a block at a time, and add these rows to `partials`."""
        for block in self.reader.blocks(*span):
            labeled = block.labeled(self.columns[LABEL].of(block))
            if self.extra:
                partials[:] = self._merged([*partials, self.extra.map(labeled)])
            yield {
                name: labeled.own_labels if name == LABEL else column.of(labeled)
                for name, column in self.columns.items()
            }

    def combine(self, first: Outcome, second: Outcome) -> Outcome:
        """Return the outcome of the tasks of both."""
        return Outcome(first.entries + second.entries, self._merged(first.partials + second.partials))

    def _merged(self, partials: list[Any]) -> list[Any]:
        return [self.extra.combine(*partials)] if self.extra and len(partials) == 2 else partials

    def collect(self, folder: Path) -> tuple[dict[str, AnyArray], list[Any]]:
        """Return each result as an array of all rows, and the partial result of the extra reduction.

        Those that must be computed are fetched from the workers in rounds, and kept as files in `folder`.
        """
        arrays, n_rows = {name: each.stored for name, each in self.columns.items()}, self.reader.table.n_rows
        files = {
            name: _RawFile(folder / f"result-{at}", (n_rows, *column.trailing), column.dtype)
            for at, (name, column) in enumerate(self.columns.items())
            if column.function is not None
        }
        if not files:
            return arrays, []
        reader, total = self.reader, Outcome([], [])
        round_rows = reader.task_bytes // bytes_per_row(self.columns)
        spans = reader.spans(round_rows // reader.n_threads)
        affordable = round_rows // max(stop - start for start, stop in spans)
        per_round = min(max(affordable, reader.n_threads), _TASKS_PER_THREAD * reader.n_threads)
        current_progress().begin("Labeling", n_rows)
        for first in range(0, len(spans), per_round):
            own = spans[first : first + per_round]
            sizes = [stop - start for start, stop in own]
            outcome = run_tasks(self._listed, own, self.combine, sizes=sizes, at_once=reader.at_once)
            for name, file in files.items():
                file.append([columns[name] for columns in outcome.entries])
            total = self.combine(total, outcome._replace(entries=[]))
        return arrays | files, total.partials

    def _listed(self, span: Span) -> Outcome:
        partials: list[Any] = []
        return Outcome(list(self.of_range(span, partials)), partials)


@dataclass(frozen=True)
class _RawFile:
    """A stored array that is nothing but its bytes in a local file."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    chunk_rows: int = 1

    def append(self, pieces: list[Array]) -> None:
        with self.path.open("ab") as file:
            file.writelines(np.ascontiguousarray(piece, self.dtype).data for piece in pieces)

    def read(self, start: int, stop: int) -> Array:
        width = math.prod(self.shape[1:])
        offset = start * width * self.dtype.itemsize
        values = np.fromfile(self.path, self.dtype, (stop - start) * width, offset=offset)
        return values.reshape(-1, *self.shape[1:])
