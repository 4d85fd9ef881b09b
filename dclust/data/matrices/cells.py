"""The cells of a table, as names and as numbers. No column is judged, and none is left out."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from dclust.data.options import quoted
from dclust.data.tables.batch import Batch, Cells, Request, Source
from dclust.data.tables.cells import as_floats, as_text, is_numeric, trimmed
from dclust.data.tables.decimals import Decimals
from dclust.data.tables.examining import Manner, examine
from dclust.data.tables.joining import Joiner
from dclust.data.tables.spellings import Missing
from dclust.engine.block import Array
from dclust.engine.progress import watcher
from dclust.errors import InputError

_ALL = "values"  # the cells of a matrix share their decimal mark, as those of one column do


@dataclass
class CellReader:
    sources: list[Source]
    expected: tuple[str, ...] = ()  # the header, if it is known
    marks: dict[tuple[int, str], str] = field(default_factory=dict)
    _decimals: Decimals = field(default_factory=Decimals)
    _file: int = 0
    _notices: list[str] = field(default_factory=list)

    @property
    def notices(self) -> list[str]:
        own = (notice for source in self.sources for notice in source.notices)
        return [*own, *self._notices, *self._decimals.notices.values()]

    def batches(self) -> Generator[Batch, None, None]:
        watcher().begin(f"Reading {self.sources[0].place}", sum(each.size for each in self.sources) or None)
        joiner = Joiner(self.sources, Request(self.expected, advance=watcher().advance))
        for self._file, batch in joiner.batches():
            self._notices += batch.notices
            if not batch.n_rows:
                continue
            if set(batch.header.names) != set(joiner.names):
                raise InputError(f"{batch.where(0)}: the columns change here; give all rows the same ones")
            cells = dict(zip(batch.header.names, batch.columns, strict=True))
            header = replace(batch.header, names=tuple(joiner.names))
            yield replace(batch, header=header, columns=[cells[name] for name in joiner.names])

    def numbers(self, columns: list[Cells], where: Callable[[int], str]) -> Array:
        """Rows x columns, with NaN for a missing value."""
        options, n_rows = self.sources[self._file].options, len(columns[0])
        if all(is_numeric(cells.type) for cells in columns):
            joined = pa.array(np.concatenate(list(map(as_floats, columns))))
        else:
            joined = pa.concat_arrays(list(map(as_text, columns)))
        manner = Manner(as_numbers=True, mark=options.decimal or self.marks.get((self._file, _ALL)))
        finding = examine(joined, manner, Missing.of(options.na))
        if finding.first_word:
            at, word = finding.first_word
            raise InputError(
                f"{where(at % n_rows)}: {quoted(word)} is not a number; correct it, or check --header and "
                "--decimal"
            )
        self._decimals.add(self._file, _ALL, finding, lambda at: where(at % n_rows))
        values = finding.numbers.values if finding.numbers else np.full(len(joined), np.nan)
        return values.reshape(len(columns), n_rows).T

    def corrected(self) -> "CellReader | None":
        """A reader to start again with, if later cells have shown that the decimal mark is another."""
        marks = self._decimals.corrections(self.sources, {_ALL})
        return CellReader(self.sources, self.expected, marks) if marks and not self.marks else None


def texts_of(cells: Cells) -> list[str]:
    return list(trimmed(as_text(cells)).fill_null("").to_pylist())


def first_row(batch: Batch) -> list[str]:
    return [texts_of(cells[:1])[0] for cells in batch.columns]
