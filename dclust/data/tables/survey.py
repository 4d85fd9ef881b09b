"""One pass over a table: what each column holds, with its cells set aside until their kind is known."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dclust.data.options import ReadOptions, quoted
from dclust.data.schema import Schema
from dclust.data.tables.batch import Batch, Request, Source, reading_threads
from dclust.data.tables.decimals import Decimals
from dclust.data.tables.examining import Finding, Manner, examine
from dclust.data.tables.joining import Joiner
from dclust.data.tables.limits import too_many_categories
from dclust.data.tables.roles import Roles, assign_roles
from dclust.data.tables.spellings import Missing
from dclust.data.tables.spill import Spill
from dclust.data.tables.tally import Tally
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

    def run(self) -> None:
        watcher().begin(f"Reading {self.place}", sum(source.size for source in self.sources) or None)
        for file, batch, findings in in_order(self._tasks(), reading_threads()):
            self._add(file, batch, findings)
        if not self.n_rows:
            raise InputError(f"{self.place}: there are no rows; check that this is the right file, and whole")
        self._assign_roles(strict=True)

    def _assign_roles(self, *, strict: bool) -> None:
        self.roles = assign_roles(list(self.tallies), self.named, self.options, self.like, self.place, strict)

    def _tasks(self) -> Iterator[Callable[[], tuple[int, Batch, dict[str, Finding]]]]:
        expected = self.like.columns if self.like and self.like.named else ()
        joiner = Joiner(
            self.sources, Request(expected, self._may_need, watcher().advance), self.lessons.uneven_lists
        )
        missing = Missing.of(self.options.na)
        for file, batch in joiner.batches():
            header = batch.header
            for name, length in header.vectors:
                self.list_lengths.setdefault(name, set()).add(length)
            if len(joiner.names) > len(self.tallies):
                self.named = header.named
                for name in joiner.names[len(self.tallies) :]:
                    self.tallies[name] = Tally(name, name in header.unlabelled)
                self._assign_roles(strict=not self.sources[file].open_ended)
            if header.names:
                joiner.check_agreement(file, header, self.roles.needs)
            self.declared |= header.textual - self.roles.numeric
            manners = [self._manner(file, name) for name in header.names]
            yield partial(_examine_all, file, batch, manners, missing)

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


def _examine_all(
    file: int, batch: Batch, manners: list[Manner], missing: Missing
) -> tuple[int, Batch, dict[str, Finding]]:
    columns = zip(batch.header.names, batch.columns, manners, strict=True)
    findings = {name: examine(cells, manner, missing) for name, cells, manner in columns}
    return file, replace(batch, columns=[]), findings


def _check_weights(name: str, finding: Finding, batch: Batch) -> None:
    weights = finding.numbers.values if finding.numbers else np.full(1, np.nan)
    if (wrong := ~(weights >= 0)).any():
        row = int(wrong.argmax())
        fault = "missing or not a number" if np.isnan(weights[row]) else f"negative ({weights[row]:g})"
        raise InputError(
            f"{batch.where(row)}: the weight in column {quoted(name)} is {fault}; give 0 or more"
        )
