"""One pass over a table: what each column holds, with its cells set aside until their kind is known."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np

from dclust.data.options import ReadOptions, quoted
from dclust.data.schema import Schema
from dclust.data.tables.batch import Batch, Request, Source, reading_threads
from dclust.data.tables.decimals import Decimals
from dclust.data.tables.examining import Finding, Manner, examine_columns, without_codes
from dclust.data.tables.joining import Joiner
from dclust.data.tables.limits import check_width, too_many_categories
from dclust.data.tables.names import matches
from dclust.data.tables.numbers import Numbers
from dclust.data.tables.roles import Roles, assign_roles
from dclust.data.tables.spellings import Missing
from dclust.data.tables.spill import Spill
from dclust.data.tables.tally import Tally
from dclust.data.tables.text_vectors import (
    VectorFault,
    expanded_names,
    item_names,
    lengths_in_names,
    parse_vectors,
    vector_length,
)
from dclust.data.tables.threads import in_order
from dclust.engine.progress import watcher
from dclust.errors import InputError


@dataclass(frozen=True)
class Lessons:
    """What an earlier pass found out too late."""

    as_text: frozenset[str] = frozenset()
    without_units: frozenset[str] = frozenset()
    without_flags: frozenset[str] = frozenset()
    uneven_lists: frozenset[str] = frozenset()
    marks: dict[tuple[int, str], str] = field(default_factory=dict)  # by file and column
    text_vectors: dict[str, int] = field(default_factory=dict)  # the length of each column's vectors
    faulty_vectors: dict[str, VectorFault] = field(default_factory=dict)


class _StartAgain(Exception):
    """Ends a pass at once, because what it has learned changes the columns of the table."""

    def __init__(self, lessons: Lessons) -> None:
        self.lessons = lessons


@dataclass
class Survey:
    sources: list[Source]
    place: str
    options: ReadOptions
    like: Schema | None
    lessons: Lessons
    spill: Spill
    roles: Roles = field(default_factory=Roles)
    named: bool = True
    n_rows: int = 0
    empty_rows: int = 0
    tallies: dict[str, Tally] = field(default_factory=dict)
    declared: set[str] = field(default_factory=set)  # categories, by their source's word
    decimals: Decimals = field(default_factory=Decimals)
    list_lengths: dict[str, set[int]] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    cut_short_by: Lessons | None = None  # what the next pass must know, if this one did not finish

    def run(self) -> None:
        watcher().begin(f"Reading {self.place}", sum(source.size for source in self.sources) or None)
        try:
            for file, batch, findings in in_order(self._tasks(), reading_threads()):
                self._add(file, batch, findings)
        except _StartAgain as stop:
            self.cut_short_by = stop.lessons
            return
        if not self.n_rows:
            raise InputError(f"{self.place}: there are no rows; check that this is the right file, and whole")
        self._assign_roles(strict=True)

    def _assign_roles(self, *, strict: bool) -> None:
        self.roles = assign_roles(list(self.tallies), self.named, self.options, self.like, self.place, strict)

    def _tasks(self) -> Iterator[Callable[[], tuple[int, Batch, dict[str, Finding]]]]:
        expected = self.like.columns if self.like and self.like.named else ()
        request = Request(expected, self._may_need, watcher().advance, self._settled_kinds())
        joiner = Joiner(self.sources, request, self.lessons.uneven_lists)
        batches, n_names = joiner.batches(), 0
        for file, batch in batches:
            header = batch.header
            for name, length in header.vectors:
                self.list_lengths.setdefault(name, set()).add(length)
            if len(joiner.names) > n_names:
                self.named = header.named
                for name in expanded_names(joiner.names[n_names:], self.lessons.text_vectors):
                    self.tallies.setdefault(name, Tally(name, name in header.unlabelled))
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
            yield partial(self._examine_all, file, batch, [self._manner(file, name) for name in header.names])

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
        if name in self.lessons.text_vectors:
            return any(map(self.roles.needs, item_names(name, self.lessons.text_vectors[name])))
        return self.roles.needs(name)

    def _find_vectors(self, batch: Batch) -> None:
        """Start the pass again if the batch has columns of vectors in text that it did not know of."""
        names, known = batch.header.names, self.lessons
        model_columns = self.like.columns if self.like else ()
        in_model = lengths_in_names(model_columns, names)
        asked = in_model | lengths_in_names(self.options.columns or (), names)
        settled = {*known.text_vectors, *known.faulty_vectors, *batch.header.textual, *self.roles.categorical}
        settled |= set(matches(self.options.categorical, names).values())
        if self.like and self.like.named:
            settled |= set(names) - set(in_model)
        found = {}
        for name, cells in zip(names, batch.columns, strict=True):
            if (
                name in settled
                or f"{name}[0]" in self.tallies
                or not (name in asked or self.roles.needs(name))
            ):
                continue
            if length := vector_length(cells, self._missing) or in_model.get(name):
                found[name] = length
        if found:
            check_width(len(self.tallies) + sum(found.values()) - len(found), self.place)
            raise _StartAgain(replace(known, text_vectors=known.text_vectors | found))

    def _examine_all(
        self, file: int, batch: Batch, manners: list[Manner]
    ) -> tuple[int, Batch, dict[str, Finding]]:
        names, vectors = batch.header.names, self.lessons.text_vectors
        others = [at for at, name in enumerate(names) if name not in vectors]
        found = examine_columns(
            [batch.columns[at] for at in others], [manners[at] for at in others], self._missing
        )
        findings = {names[at]: finding for at, finding in zip(others, found, strict=True)}
        for name, cells in zip(names, batch.columns, strict=True):
            if (length := vectors.get(name)) is None:
                continue
            items = parse_vectors(cells, length, self._missing, name, batch.where)
            if isinstance(items, VectorFault):
                raise self._after_fault(name, items)
            for item, values in zip(item_names(name, length), items, strict=True):
                findings[item] = Finding(without_codes(Numbers(values), self._missing))
        return file, replace(batch, columns=[]), findings

    def _after_fault(self, name: str, fault: VectorFault) -> Exception:
        """Return an error if the vectors were asked for, or else start a pass that reads them as text."""
        if self.roles.chosen is not None and self._needs(name) and (self.like or not fault.may_be_categories):
            return fault.error()
        known = self.lessons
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
        """Before the first batch, and for a name spelled otherwise, the answer must be yes."""
        return name not in self.tallies or self.roles.needs(name)

    def _manner(self, file: int, name: str) -> Manner:
        return Manner(
            as_text=name in self.roles.categorical or name in self.declared or name in self.lessons.as_text,
            as_numbers=name in self.roles.numeric,
            mark=self.options.decimal or self.lessons.marks.get((file, name)),
            with_units=name not in self.lessons.without_units,
            with_flags=name not in self.lessons.without_flags,
        )

    def _add(self, file: int, batch: Batch, findings: dict[str, Finding]) -> None:
        pieces = {}
        for name, finding in findings.items():
            tally = self.tallies[name]
            tally.add(finding, batch.where)
            self.decimals.add(file, name, finding, batch.where)
            if not self.roles.needs(name):
                continue
            if tally.vocabulary.overflowed and self.like is None:
                if name in self.roles.categorical:
                    raise too_many_categories(name, self.place)
            else:
                pieces[name] = finding.piece
        if self.roles.weights and batch.n_rows:
            _check_weights(self.roles.weights, findings.get(self.roles.weights, Finding()), batch)
        self.spill.add(batch.n_rows, pieces)
        self.n_rows += batch.n_rows
        self.empty_rows += batch.empty_rows
        self.notices += batch.notices


def _check_weights(name: str, finding: Finding, batch: Batch) -> None:
    weights = finding.numbers.values if finding.numbers else np.full(1, np.nan)
    if (wrong := ~(weights >= 0)).any():
        row = int(wrong.argmax())
        fault = "missing or not a number" if np.isnan(weights[row]) else f"negative ({weights[row]:g})"
        raise InputError(
            f"{batch.where(row)}: the weight in column {quoted(name)} is {fault}; give 0 or more"
        )
