"""One scan of a table counts what each column holds, and sets its cells aside until their type is known.

`TableScan` runs the scan. `Joiner` gives it the batches of several files as one table, and `Spill` keeps the
parsed cells, so that the files need not be read again to encode them. If a scan learns something too late,
`ParseHints` carry that to the next one.
"""

import pickle
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from dclust.data.dataset import Schema
from dclust.data.options import ReadOptions, listed, quoted
from dclust.engine.progress import current_progress
from dclust.engine.settings import release_freed_memory
from dclust.errors import InputError
from dclust.io.columns import Roles, assign_roles
from dclust.io.tables.arrow_types import partition_values
from dclust.io.tables.batch import (
    Batch,
    Header,
    Part,
    ReadRequest,
    TableSource,
    check_width,
    in_order,
    reading_threads,
    too_many_categories,
)
from dclust.io.tables.cells import Numbers, flattened
from dclust.io.tables.statistics import (
    ColumnOptions,
    ColumnStatistics,
    DecimalEvidence,
    ParsedColumn,
    parse_columns,
    without_codes,
)
from dclust.io.tables.text_vectors import (
    VectorFault,
    expanded_names,
    item_names,
    lengths_in_names,
    parse_vectors,
    vector_length,
)
from dclust.io.text import Missing, matches

SpilledCells = dict[str, Any]  # by column: floats, Texts, or None where every cell is missing

_KEPT_IN_MEMORY = 2  # this many batches are not spilled, so a small table never touches the disk


# Several sources as one table.


@dataclass
class Joiner:
    """The batches of several sources as one table, with their columns matched by name.

    `names` holds the columns of the first source, followed by any that later ones bring.
    """

    sources: list[TableSource]
    request: ReadRequest
    unsplit: frozenset[str] | None = frozenset()  # lists that are not split into columns; None splits nothing
    names: list[str] = field(default_factory=list)
    first: Header | None = None  # the first source's header
    _renamed: tuple[Header, Header] | None = None  # the latest header, and what it was renamed to

    def batches(self) -> Iterator[tuple[int, Batch]]:
        """Yield each batch under the table's column names, with the index of its source."""
        for file, source in enumerate(self.sources):
            request = self.request
            if self.first and self.first.named:
                request = replace(request, expected=self.first.names)
            tasks = (partial(self._parse, part) for part in source.parts(request))
            for batch in in_order(tasks, reading_threads()):
                if batch.header.names:
                    batch = replace(batch, header=self._rename(batch.header, source))
                    batch = self._with_partition(batch, self._partitions[file])
                yield file, batch

    def schemas(self) -> list[Any]:
        """Return each source's Arrow schema with its partition columns, or None where it has no schema."""
        schemas = [source.schema() for source in self.sources]
        for file, values in enumerate(self._partitions):
            for name, value in values.items():
                if schemas[file] is not None and name not in schemas[file].names:
                    schemas[file] = schemas[file].append(pa.field(name, value.type))
        return schemas

    @cached_property
    def _partitions(self) -> list[dict[str, Any]]:
        return partition_values(self.sources, self.request.expected)

    def _with_partition(self, batch: Batch, values: dict[str, Any]) -> Batch:
        """Add the partition columns to a batch, except those that the file holds itself."""
        if not values:
            return batch
        own = matches(list(values), batch.header.names)
        added = {name: value for name, value in values.items() if name not in own}
        self.names += [name for name in added if name not in self.names]
        return replace(
            batch,
            header=replace(batch.header, names=(*batch.header.names, *added)),
            columns=[*batch.columns, *(pa.repeat(value, batch.n_rows) for value in added.values())],
        )

    def _parse(self, part: Part) -> Batch:
        return part() if self.unsplit is None else flattened(part(), self.unsplit)

    def _rename(self, header: Header, source: TableSource) -> Header:
        """Return a header with the table's spelling of its names, and add the new ones to `names`."""
        if self._renamed and self._renamed[0] == header:
            return self._renamed[1]
        self.first = first = self.first or header
        if header.named and first.named:
            found = matches(header.names, self.names)
        else:
            found = self._by_position(header, first, source)
        known = set(self.names)
        self.names += [name for name in header.names if found.setdefault(name, name) not in known]
        check_width(len(self.names), source.place)
        renamed = Header(
            tuple(found[name] for name in header.names),
            first.named,
            frozenset(found[name] for name in header.unlabeled if name in found),
            frozenset(found[name] for name in header.textual if name in found),
            header.vectors,
            frozenset(found[name] for name in header.periods if name in found),
        )
        self._renamed = header, renamed
        return renamed

    def _by_position(self, header: Header, first: Header, source: TableSource) -> dict[str, str]:
        """Match the columns of a file without a header to the first file's, by position.

        This is for a file that was split by lines, of which only the first piece has the header.
        """
        widths = [len(set(each.names) - each.unlabeled) for each in (header, first)]
        if header.named:
            raise InputError(
                f"{source.place}: it has a header, but {self.sources[0].place} has none; "
                "give the file with the header first, or use --header"
            )
        if widths[0] != widths[1] and len(header.names) != len(first.names):
            raise InputError(
                f"{source.place}: it has {widths[0]} columns, but {self.sources[0].place} has {widths[1]}; "
                "give files with the same columns"
            )
        return dict(zip(header.names, first.names, strict=False))

    def check_agreement(self, file: int, header: Header, needs: Callable[[str], bool]) -> None:
        """Raise InputError if a source and the first one differ in a column that is needed."""
        source, first = self.sources[file], self.first or header
        if source.open_ended or header.names == first.names:
            return
        lacking, extra = (
            [name for name in _only_in(one, other, needs) if name not in self._partitions[file]]
            for one, other in ((first, header), (header, first))
        )
        if self.sources[0].open_ended or not (lacking or extra):
            return
        faults = [f"lacks {listed(lacking)}"] * bool(lacking) + [f"has {listed(extra)}"] * bool(extra)
        raise InputError(
            f"{source.place}: it {' and '.join(faults)}, unlike {self.sources[0].place}; "
            "give files with the same columns, or choose the shared ones with --columns or --ignore"
        )


def _only_in(one: Header, other: Header, needs: Callable[[str], bool]) -> list[str]:
    """Return the needed columns that the first header has and the second lacks."""
    # The items of a vector come and go with its values, and the scan checks them.
    items = {f"{name}[{at}]" for name, width in one.vectors for at in range(width)}
    excused = set(other.names) | one.unlabeled | items
    return [name for name in one.names if name not in excused and needs(name)]


# Keeping parsed cells until they are encoded.


class Spill:
    """A queue of parsed batches that wait to be encoded, in a private folder or, without one, in memory."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._batches: deque[tuple[int, SpilledCells | Path]] = deque()

    @property
    def on_disk(self) -> bool:
        """Whether any batch was written to a file."""
        return any(isinstance(kept, Path) for _, kept in self._batches)

    def add(self, n_rows: int, spilled: SpilledCells) -> None:
        """Append the parsed cells of one batch."""
        if not n_rows:
            return
        if self._folder is None or len(self._batches) < _KEPT_IN_MEMORY:
            self._batches.append((n_rows, spilled))
            return
        path = self._folder / f"batch-{len(self._batches)}"
        with path.open("wb") as file:
            pickle.dump(spilled, file, pickle.HIGHEST_PROTOCOL)
        self._batches.append((n_rows, path))

    def drain(self) -> Iterator[tuple[int, SpilledCells]]:
        """Yield each batch's row count and cells, and delete it, so the table is never on disk twice."""
        while self._batches:
            n_rows, kept = self._batches.popleft()
            if isinstance(kept, Path):
                with kept.open("rb") as file:
                    spilled = pickle.load(file)
                kept.unlink()
                yield n_rows, spilled
            else:
                yield n_rows, kept

    def clear(self) -> None:
        """Delete all batches, before the table is scanned again."""
        for _, kept in self._batches:
            if isinstance(kept, Path):
                kept.unlink()
        self._batches.clear()


def release_memory() -> None:
    """Return to the system what parsing has freed, which the allocators would keep through the whole fit."""
    pa.default_memory_pool().release_unused()
    release_freed_memory()


# The scan.


@dataclass(frozen=True)
class ParseHints:
    """What an earlier scan found out too late, and the next one must know from its first row."""

    as_text: frozenset[str] = frozenset()  # columns of categories, though some cells look like numbers
    without_units: frozenset[str] = frozenset()  # columns that mix units, so that '5 kg' is a word
    without_flags: frozenset[str] = frozenset()  # columns in which '12 b' is a label
    with_bare_marks: frozenset[str] = frozenset()  # columns in which 'x' stands for a withheld number
    uneven_lists: frozenset[str] = frozenset()  # columns of lists that cannot be split into columns
    marks: dict[tuple[int, str], str] = field(default_factory=dict)  # decimal marks, by file and column
    text_vectors: dict[str, int] = field(default_factory=dict)  # the length of each column's vectors
    faulty_vectors: dict[str, VectorFault] = field(default_factory=dict)


class _StartAgain(Exception):
    """This ends a scan at once, because what it has learned changes the columns of the table."""

    def __init__(self, hints: ParseHints) -> None:
        self.hints = hints


@dataclass
class TableScan:
    """One scan of a table. After `run`, its fields hold what was found, and `spill` holds the cells."""

    sources: list[TableSource]
    place: str
    options: ReadOptions
    like: Schema | None
    hints: ParseHints
    spill: Spill
    roles: Roles = field(default_factory=Roles)
    named: bool = True  # False if the table has no header
    n_rows: int = 0
    empty_rows: int = 0
    statistics: dict[str, ColumnStatistics] = field(default_factory=dict)
    declared: set[str] = field(default_factory=set)  # columns that a source declares to be categorical
    decimals: DecimalEvidence = field(default_factory=DecimalEvidence)
    list_lengths: dict[str, set[int]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    cut_short_by: ParseHints | None = None  # what the next scan must know, if this one did not finish

    def run(self) -> None:
        """Read every batch, parse its columns on several threads, and add them up in row order."""
        current_progress().begin(f"Reading {self.place}", sum(source.size for source in self.sources) or None)
        try:
            for file, batch, parsed_columns in in_order(self._tasks(), reading_threads()):
                self._add(file, batch, parsed_columns)
        except _StartAgain as stop:
            self.cut_short_by = stop.hints
            return
        if not self.n_rows:
            raise InputError(f"{self.place}: there are no rows; check that this is the right file, and whole")
        self._assign_roles(strict=True)

    def _assign_roles(self, *, strict: bool) -> None:
        """Match the options and the model's columns to the columns that are known so far."""
        self.roles = assign_roles(
            list(self.statistics), self.named, self.options, self.like, self.place, strict
        )

    def _tasks(self) -> Iterator[Callable[[], tuple[int, Batch, dict[str, ParsedColumn]]]]:
        """Yield a task that parses each batch, and register the columns that the batch brings."""
        expected = self.like.columns if self.like and self.like.named else ()
        request = ReadRequest(expected, self._may_need, current_progress().advance, self._settled_kinds())
        joiner = Joiner(self.sources, request, self.hints.uneven_lists)
        batches, n_names = joiner.batches(), 0
        for file, batch in batches:
            header = batch.header
            for name, length in header.vectors:
                self.list_lengths.setdefault(name, set()).add(length)
            if len(joiner.names) > n_names:
                self.named = header.named
                for name in expanded_names(joiner.names[n_names:], self.hints.text_vectors):
                    self.statistics.setdefault(name, ColumnStatistics(name, name in header.unlabeled))
                n_names = len(joiner.names)
                try:
                    self._assign_roles(strict=not self.sources[file].open_ended)
                except InputError:
                    # The columns that seem to be absent may be the items of vectors in the first rows.
                    with suppress(InputError, StopIteration):
                        ahead = chain([batch], (later for _, later in batches))
                        self._find_vectors(next(each for each in ahead if each.n_rows))
                    raise
            if header.names:
                joiner.check_agreement(file, header, self._needs)
            self.declared |= header.textual - self.roles.numeric
            if batch.n_rows:
                self._find_vectors(batch)
            column_options = [self._column_options(file, name, header) for name in header.names]
            yield partial(self._parse_batch, file, batch, column_options)

    def _settled_kinds(self) -> dict[str, bool]:
        """Return whether each column is categorical, where the model or the options say."""
        if self.like:
            return {name: name in self.like.categories for name in self.like.columns}
        weights = {self.options.weights: False} if self.options.weights else {}
        return dict.fromkeys(self.options.categorical, True) | weights

    @cached_property
    def _missing(self) -> Missing:
        return Missing.of(self.options.na)

    def _needs(self, name: str) -> bool:
        """Tell whether a column of the source is needed, itself or for the items of its vectors."""
        if name in self.hints.text_vectors:
            return any(map(self.roles.needs, item_names(name, self.hints.text_vectors[name])))
        return self.roles.needs(name)

    def _find_vectors(self, batch: Batch) -> None:
        """Start the scan again if the batch has columns of vectors in text that are not yet known."""
        names, known = batch.header.names, self.hints
        model_columns = self.like.columns if self.like else ()
        in_model = lengths_in_names(model_columns, names)
        requested = in_model | lengths_in_names(self.options.columns or (), names)
        settled = {*known.text_vectors, *known.faulty_vectors, *batch.header.textual, *self.roles.categorical}
        settled |= set(matches(self.options.categorical, names).values())
        if self.like and self.like.named:
            settled |= set(names) - set(in_model)
        found = {}
        for name, cells in zip(names, batch.columns, strict=True):
            if (
                name in settled
                or f"{name}[0]" in self.statistics
                or not (name in requested or self.roles.needs(name))
            ):
                continue
            if length := vector_length(cells, self._missing) or in_model.get(name):
                found[name] = length
        if found:
            check_width(len(self.statistics) + sum(found.values()) - len(found), self.place)
            raise _StartAgain(replace(known, text_vectors=known.text_vectors | found))

    def _parse_batch(
        self, file: int, batch: Batch, column_options: list[ColumnOptions]
    ) -> tuple[int, Batch, dict[str, ParsedColumn]]:
        """Parse the columns of a batch. The batch is returned without its cells, to free them."""
        names, vectors = batch.header.names, self.hints.text_vectors
        others = [at for at, name in enumerate(names) if name not in vectors]
        found = parse_columns(
            [batch.columns[at] for at in others], [column_options[at] for at in others], self._missing
        )
        parsed_columns = {names[at]: parsed for at, parsed in zip(others, found, strict=True)}
        for name, cells in zip(names, batch.columns, strict=True):
            if (length := vectors.get(name)) is None:
                continue
            items = parse_vectors(cells, length, self._missing, name, batch.where)
            if isinstance(items, VectorFault):
                raise self._after_fault(name, items)
            for item, values in zip(item_names(name, length), items, strict=True):
                parsed_columns[item] = ParsedColumn(without_codes(Numbers(values), self._missing))
        return file, replace(batch, columns=[]), parsed_columns

    def _after_fault(self, name: str, fault: VectorFault) -> Exception:
        """Return an error if the vectors were requested, or else the signal to scan them as text."""
        if self.roles.chosen is not None and self._needs(name) and (self.like or not fault.may_be_categories):
            return fault.error()
        known = self.hints
        others = {other: length for other, length in known.text_vectors.items() if other != name}
        return _StartAgain(
            replace(
                known,
                text_vectors=others,
                faulty_vectors=known.faulty_vectors | {name: fault},
                as_text=known.as_text | {name},
            )
        )

    def _may_need(self, name: str) -> bool:
        """Tell a source whether to read a column. An unknown name may be a needed one, spelled otherwise."""
        return name not in self.statistics or self.roles.needs(name)

    def _column_options(self, file: int, name: str, header: Header) -> ColumnOptions:
        """Return how to parse a column of one file, from the user's options and the hints."""
        return ColumnOptions(
            as_text=name in self.roles.categorical or name in self.declared or name in self.hints.as_text,
            as_numbers=name in self.roles.numeric,
            mark=self.options.decimal or self.hints.marks.get((file, name)),
            with_units=name not in self.hints.without_units,
            with_flags=name not in self.hints.without_flags,
            with_bare_marks=name in self.hints.with_bare_marks,
            holds_periods=name in header.periods,
        )

    def _add(self, file: int, batch: Batch, parsed_columns: dict[str, ParsedColumn]) -> None:
        """Add a parsed batch to the statistics, and spill the columns that may be used."""
        spilled = {}
        for name, parsed in parsed_columns.items():
            stats = self.statistics[name]
            stats.add(parsed, batch.where)
            self.decimals.add(file, name, parsed, batch.where)
            if not self.roles.needs(name):
                continue
            if stats.vocabulary.overflowed and self.like is None:
                if name in self.roles.categorical:
                    raise too_many_categories(name, self.place)
            else:
                spilled[name] = parsed.cells
        if self.roles.weights and batch.n_rows:
            _check_weights(self.roles.weights, parsed_columns.get(self.roles.weights, ParsedColumn()), batch)
        self.spill.add(batch.n_rows, spilled)
        self.n_rows += batch.n_rows
        self.empty_rows += batch.empty_rows
        self.notices += batch.notices


def _check_weights(name: str, parsed: ParsedColumn, batch: Batch) -> None:
    """Raise InputError at the first weight that is missing, negative or not a number."""
    weights = parsed.numbers.values if parsed.numbers else np.full(1, np.nan)
    if (wrong := ~(weights >= 0)).any():
        row = int(wrong.argmax())
        fault = "missing or not a number" if np.isnan(weights[row]) else f"negative ({weights[row]:g})"
        raise InputError(
            f"{batch.where(row)}: the weight in column {quoted(name)} is {fault}; give 0 or more"
        )
