"""One scan of a table counts what each column holds, and may set its cells aside until their type is known.

`TableScan` runs the scan, over the whole table or over some of its segments; scans of consecutive segments
can be merged. `BatchParser` parses the cells of a batch. If a scan learns something too late, `ParseHints`
carry that to the next one.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, starmap, takewhile
from operator import not_
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from dclust.data.dataset import Schema
from dclust.data.options import ReadOptions, quoted
from dclust.engine.block import Array
from dclust.engine.progress import current_progress
from dclust.engine.settings import release_freed_memory
from dclust.errors import InputError
from dclust.io.columns import Roles, assign_roles
from dclust.io.tables.arrow_types import SparseVectorsError, UnevenVectorsError, VectorsError, is_flat
from dclust.io.tables.batch import (
    Batch,
    ColumnKey,
    Header,
    ReadRequest,
    Segment,
    TableSource,
    check_width,
    in_order,
    no_progress,
    reading_threads,
    too_many_categories,
)
from dclust.io.tables.cells import Numbers, item_names, keyed_columns, other_length
from dclust.io.tables.decimal_marks import DecimalEvidence
from dclust.io.tables.joining import Joiner
from dclust.io.tables.parsing import ColumnOptions, ParsedColumn, parse_columns, without_codes
from dclust.io.tables.spill import ParsedCells, Spill
from dclust.io.tables.statistics import ColumnStatistics, NumberSummary
from dclust.io.tables.text_vectors import (
    VectorFault,
    expanded_names,
    lengths_in_names,
    parse_vectors,
    vector_length,
)
from dclust.io.text import DateError, Missing, column_key, matches


def release_memory() -> None:
    """Return to the system what parsing has freed, which the allocators would keep through the whole fit."""
    pa.default_memory_pool().release_unused()
    release_freed_memory()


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


# Parsing one batch.


class ParsedBatch(NamedTuple):
    """The parsed columns of a batch."""

    columns: dict[str, ParsedColumn]
    vectors: dict[tuple[str, ...], Array]  # rows x items, by the names of the items
    faults: dict[str, VectorFault]  # of the columns whose text is not the vectors that were expected

    @property
    def cells(self) -> ParsedCells:
        """All that is needed to encode the batch."""
        found: list[tuple[ColumnKey, Any]] = [(name, parsed.cells) for name, parsed in self.columns.items()]
        return {key: cells for key, cells in [*found, *self.vectors.items()] if cells is not None}


@dataclass(frozen=True)
class BatchParser:
    """The parser of a table's batches, with all that is settled about its columns. Any thread may use it."""

    options: ReadOptions
    roles: Roles
    hints: ParseHints
    textual: frozenset[str]  # the columns that are categories, whatever their cells look like

    @cached_property
    def _missing(self) -> Missing:
        return Missing.of(self.options.na)

    def parse(self, file: int, batch: Batch) -> ParsedBatch:
        """Parse a batch of the source at position `file`."""
        singles: dict[str, Any] = {}
        matrices, faults = {}, {}
        for key, cells in keyed_columns(batch):
            if isinstance(key, tuple):
                if self.textual.isdisjoint(key) and self.roles.weights not in key:
                    matrices[key] = cells.matrix()
                else:
                    singles |= dict(zip(key, cells.items(), strict=True))
            elif (length := self.hints.text_vectors.get(key)) is None:
                singles[key] = cells
            elif isinstance(
                items := parse_vectors(cells, length, self._missing, key, batch.where), VectorFault
            ):
                faults[key] = items
            else:
                matrices[tuple(item_names(key, length))] = items.T
        options = [self._column_options(file, name, batch.header) for name in singles]
        try:
            parsed = parse_columns(list(singles.values()), options, self._missing)
        except DateError as error:
            error.args = (f"{batch.where(error.row)}: {error}",)
            raise
        columns = dict(zip(singles, parsed, strict=True))
        vectors = {
            key: without_codes(Numbers(values), self._missing).values for key, values in matrices.items()
        }
        for key in [key for key in vectors if self.roles.weights in key]:  # weights are checked as a column
            columns |= zip(key, (ParsedColumn(Numbers(values)) for values in vectors.pop(key).T), strict=True)
        return ParsedBatch(columns, vectors, faults)

    def _column_options(self, file: int, name: str, header: Header) -> ColumnOptions:
        """Return how to parse a column of one file, from the user's options and the hints."""
        return ColumnOptions(
            as_text=name in self.textual,
            as_numbers=name in self.roles.numeric,
            mark=self.options.decimal or self.hints.marks.get((file, name)),
            with_units=name not in self.hints.without_units,
            with_flags=name not in self.hints.without_flags,
            with_bare_marks=name in self.hints.with_bare_marks,
            holds_periods=name in header.periods,
            as_dates=(name, self.roles.dates[name]) if name in self.roles.dates else None,
        )


# The scan.


@dataclass
class TableScan:
    """One scan of a table. After `run`, its fields hold what was found, and any `spill` holds the cells."""

    sources: list[TableSource]
    place: str
    options: ReadOptions
    like: Schema | None
    hints: ParseHints
    spill: Spill | None
    joiner: Joiner | None = None  # of an earlier look at the first rows, if this scan starts further on
    roles: Roles = field(default_factory=Roles)
    named: bool = True  # False if the table has no header
    n_rows: int = 0
    empty_rows: int = 0
    has_counts: bool = True  # False if no cell was looked at, since the stored types told all that is needed
    statistics: dict[str, ColumnStatistics] = field(default_factory=dict)
    declared: set[str] = field(default_factory=set)  # columns that a source declares to be categorical
    decimals: DecimalEvidence = field(default_factory=DecimalEvidence)
    # For each column of lists, each file and length that it has, with the place where that was first seen.
    list_lengths: dict[str, dict[tuple[int, int], str]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    cut_short_by: ParseHints | None = None  # what the next scan must know, if this one did not finish

    def run(self) -> None:
        """Scan the whole table."""
        current_progress().begin(f"Reading {self.place}", sum(source.size for source in self.sources) or None)
        self.read(None, current_progress().advance)
        self.finish()

    def read(self, segments: Iterable[Segment] | None, advance: Callable[[int], None] = no_progress) -> None:
        """Read the batches of these segments, parse them on several threads, and add them up in row order."""
        batches = self._batches(segments, replace(self.request, needs=self._may_need, advance=advance))
        tasks = (partial(self._parse, self.parser, *each) for each in batches)
        self._unless_cut_short(starmap(self._add, in_order(tasks, reading_threads())))

    def look(self, segments: Iterable[Segment]) -> None:
        """Read only as far as the first rows, to learn the table's columns. No row is counted."""
        skipped = self._plainly_unneeded()
        batches = self._batches(segments, replace(self.request, needs=lambda name: name not in skipped))
        self._unless_cut_short(takewhile(not_, (batch.n_rows for _, batch in batches)))

    def _unless_cut_short(self, steps: Iterable[object]) -> None:
        """Take all steps, unless one shows that the scan must start again with other hints."""
        try:
            for _ in steps:
                pass
        except _StartAgain as stop:
            self.cut_short_by = stop.hints
        except VectorsError as error:
            if isinstance(error, SparseVectorsError) and self._is_wanted(error.column):
                raise
            fault = VectorFault(str(error)) if isinstance(error, UnevenVectorsError) else None
            self.cut_short_by = self._without_splitting(error.column, fault)

    def _without_splitting(self, name: str, fault: VectorFault | None) -> ParseHints:
        """Return the hints by which a column of lists stays whole, or raise an error if it must not."""
        hints = replace(self.hints, uneven_lists=self.hints.uneven_lists | {name})
        if fault is None or not self._is_wanted(name):
            return hints
        if (self.like and self.like.named) or lengths_in_names(self.options.columns or (), [name]):
            raise fault.error()
        return replace(hints, faulty_vectors=hints.faulty_vectors | {name: fault})

    def continued(self, sources: list[TableSource], spill: Spill | None) -> Self:
        """Return a scan that knows the columns that this one has found, and has counted no rows."""
        return type(self)(
            sources,
            self.place,
            self.options,
            self.like,
            self.hints,
            spill,
            self.joiner,
            self.roles,
            self.named,
            statistics={
                name: ColumnStatistics(name, stats.unlabeled) for name, stats in self.statistics.items()
            },
            declared=set(self.declared),
        )

    def merge(self, later: "TableScan") -> None:
        """Add what a scan of the rows that follow has found. That scan is left as it is."""
        for name, stats in later.statistics.items():
            if name not in self.statistics:
                self.statistics[name] = ColumnStatistics(name, stats.unlabeled)
            self.statistics[name].merge(stats)
        for name, lengths in later.list_lengths.items():
            for key, place in lengths.items():
                self.list_lengths.setdefault(name, {}).setdefault(key, place)
        self.n_rows += later.n_rows
        self.empty_rows += later.empty_rows
        self.has_counts &= later.has_counts
        self.declared |= later.declared
        self.decimals.merge(later.decimals)
        self.notices += later.notices
        self.cut_short_by = later.cut_short_by
        if self.spill is not None and later.spill is not None:
            self.spill.batches += later.spill.batches

    def finish(self) -> None:
        """Check what only the whole table can show."""
        for name, lengths in self.list_lengths.items():
            if not self.cut_short_by and len({length for _, length in lengths}) > 1:
                self.cut_short_by = self._after_other_lengths(name, lengths)
        if self.cut_short_by:
            return
        if not self.n_rows:
            raise InputError(
                f"{self.place}: there are no rows; check that this is the right file, and that it is complete"
            )
        self._assign_roles(strict=True)
        for name in self.roles.categorical if self.like is None else ():
            if self.statistics[name].vocabulary.overflowed and self.roles.needs(name):
                raise too_many_categories(name, self.place)

    def _after_other_lengths(self, name: str, lengths: dict[tuple[int, int], str]) -> ParseHints:
        """Return the hints for lists of several lengths. Files that each have another one are refused."""
        first_file, usual = next(iter(lengths))
        file, length = next(key for key in lengths if key[1] != usual)
        if len(dict(lengths.keys())) == len(lengths) and self._is_wanted(name):
            raise InputError(
                f"{self.sources[file].place}: the vectors in column {quoted(name)} have {length:,} "
                f"number{'s' * (length > 1)}, but those in {self.sources[first_file].place} have {usual:,}; "
                "give files whose vectors were made in the same way, or leave the column out with --ignore"
            )
        return self._without_splitting(
            name, VectorFault(other_length(lengths[file, length], name, length, usual))
        )

    @property
    def request(self) -> ReadRequest:
        """What the sources are told about the table."""
        expected = self.like.columns if self.like and self.like.named else ()
        expected = (self.options.documents,) if self.options.documents else expected
        return ReadRequest(expected, categorical=self._settled_kinds())

    @property
    def parser(self) -> BatchParser:
        """The parser for what is known of the columns so far."""
        textual = self.roles.categorical | self.declared | self.hints.as_text
        return BatchParser(self.options, self.roles, self.hints, textual)

    def _assign_roles(self, *, strict: bool) -> None:
        """Match the options and the model's columns to the columns that are known so far."""
        self.roles = assign_roles(
            list(self.statistics), self.named, self.options, self.like, self.place, strict
        )

    def _batches(
        self, segments: Iterable[Segment] | None, request: ReadRequest
    ) -> Iterator[tuple[int, Batch]]:
        """Yield each batch with the position of its source, and register the columns that it brings."""
        if self.joiner is None:
            joiner = Joiner(self.sources, request, self.hints.uneven_lists, whole_vectors=True)
        else:
            joiner = self.joiner.resumed(self.sources, request)
        self.joiner, batches, n_names = joiner, joiner.batches(segments), len(joiner.names)
        for file, batch in batches:
            header = batch.header
            for name, length in header.vectors:
                if length and (file, length) not in (known := self.list_lengths.setdefault(name, {})):
                    known[file, length] = batch.where(0)
            if len(joiner.names) > n_names:
                self.named = header.named
                for name in expanded_names(joiner.names[n_names:], self.hints.text_vectors):
                    self.statistics.setdefault(name, ColumnStatistics(name, name in header.unlabeled))
                n_names = len(joiner.names)
                try:
                    # Vectors that are all missing so far have no items yet.
                    is_complete = all(length for _, length in header.vectors)
                    self._assign_roles(strict=is_complete and not self.sources[file].open_ended)
                except InputError:
                    # The columns that seem to be absent may be the items of vectors in the first rows.
                    with suppress(InputError, StopIteration):
                        ahead = chain([batch], (later for _, later in batches))
                        self._find_vectors(next(each for each in ahead if each.n_rows))
                    raise
            if header.names or header.vectors:
                joiner.check_agreement(file, header, self._needs)
            self.declared |= header.textual - self.roles.numeric
            if batch.n_rows:
                self._find_vectors(batch)
            yield file, batch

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

    def _is_wanted(self, vector: str) -> bool:
        """Tell whether the model or the options use a column of vectors, or any of its items."""
        options = self.options

        def names_it(names: Iterable[str]) -> bool:
            return column_key(vector) in set(map(column_key, {name.partition("[")[0] for name in names}))

        if self.like and self.like.named:
            return names_it(self.like.columns)
        is_ignored = names_it(name for name in options.ignore if "[" not in name)
        return not is_ignored and (options.columns is None or names_it(options.columns))

    def _find_vectors(self, batch: Batch) -> None:
        """Start the scan again if the batch has columns of vectors in text that are not yet known."""
        columns = {key: cells for key, cells in keyed_columns(batch) if isinstance(key, str)}
        names, known = tuple(columns), self.hints
        model_columns = self.like.columns if self.like else ()
        in_model = lengths_in_names(model_columns, names)
        requested = in_model | lengths_in_names(self.options.columns or (), names)
        settled = {*known.text_vectors, *known.faulty_vectors, *batch.header.textual, *self.roles.categorical}
        settled |= set(matches(self.options.categorical, names).values())
        if self.like and self.like.named:
            settled |= set(names) - set(in_model)
        found = {}
        for name, cells in columns.items():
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

    def _parse(
        self, parser: BatchParser, file: int, batch: Batch
    ) -> tuple[int, Batch, ParsedBatch, list[list[NumberSummary]]]:
        """Parse a batch, and sum up its vectors. The batch is returned without its cells, to free them."""
        parsed = parser.parse(file, batch)
        for name, fault in parsed.faults.items():
            raise self._after_fault(name, fault)
        summaries = list(map(NumberSummary.of_matrix, parsed.vectors.values()))
        return file, replace(batch, columns=[]), parsed, summaries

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
        if name in self.statistics:
            return self.roles.needs(name)
        members = [known for known in self.statistics if known.startswith((f"{name}[", f"{name}."))]
        return not members or any(map(self.roles.needs, members)) or self._is_wanted(name)

    def _plainly_unneeded(self) -> set[str]:
        """Name the flat columns of the first source that its schema alone shows not to be needed."""
        source = self.sources[0]
        if not source.skips_columns or (self.like and not self.like.named):
            return set()
        schema = source.schema()
        roles = assign_roles(schema.names, True, self.options, self.like, self.place, strict=False)
        named = (*(self.like.columns if self.like else ()), *(self.options.columns or ()))
        in_text = lengths_in_names(named, schema.names)
        flat = (column.name for column in schema if is_flat(column.type))
        return {name for name in flat if not roles.needs(name) and name not in in_text}

    def _add(
        self, file: int, batch: Batch, parsed: ParsedBatch, summaries: list[list[NumberSummary]]
    ) -> None:
        """Add a parsed batch to the statistics, and spill the columns that may be used."""
        kept: set[ColumnKey] = set()
        for name, column in parsed.columns.items():
            stats = self.statistics[name]
            stats.add(column, batch.where)
            self.decimals.add(file, name, column, batch.where)
            if not self.roles.needs(name):
                continue
            if not stats.vocabulary.overflowed or self.like:
                kept.add(name)
            elif name in self.roles.categorical:
                raise too_many_categories(name, self.place)
        for (items, matrix), found in zip(parsed.vectors.items(), summaries, strict=True):
            for name, values, summary in zip(items, matrix.T, found, strict=True):
                self.statistics[name].add_numbers(values, summary, batch.where)
            kept |= {items} if any(map(self.roles.needs, items)) else set()
        if self.roles.weights and batch.n_rows:
            _check_weights(self.roles.weights, parsed.columns.get(self.roles.weights, ParsedColumn()), batch)
        if self.spill is not None:
            self.spill.add(batch.n_rows, {key: cells for key, cells in parsed.cells.items() if key in kept})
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
