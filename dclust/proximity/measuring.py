"""Rows against targets or against each other, a tile at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dclust.data.inputs import as_dataset
from dclust.data.matrices.matrix import MOST_DENSE
from dclust.data.proximity.measure import STRIP_VALUES, Measure, values_of
from dclust.data.proximity.transforms import gaussian
from dclust.data.schema import Schema
from dclust.engine.block import Array, Block, frozen
from dclust.engine.job import Job
from dclust.engine.per_row import Gather, lazily
from dclust.engine.reduction import Together
from dclust.engine.table import Table
from dclust.errors import InputError
from dclust.proximity.request import Request

MOST_TARGETS = MOST_DENSE
_STRIP = 256  # rows: the kernel's lanes run along them


def measured(request: Request, X: Any, targets: Any) -> Any:
    dataset = as_dataset(X, None, None)
    schema, table = dataset._schema, dataset._table
    request = request.settled(schema, table.form.place)
    with Job(table, single_pass=True) as job:
        if targets is None:
            against = _all_rows(job, "rows", "give targets, against which any number of rows is measured")
        else:
            against = _targets(targets, schema)
        measure = job.run(request.measure(schema, against))
    proximities = _Proximities(request, measure, frozen(measure.prepared(values_of(against))))
    if targets is None:
        return _all_pairs(proximities)
    if not table.in_memory:
        return lazily(job.table, proximities, np.float64, len(against))
    out = np.empty((table.n_rows, len(against)))
    work = len(against) * (len(schema.columns) + 8)
    _in_place(table, work, lambda block: proximities.fill(block, out[block.start : block.start + len(block)]))
    return out


def _all_pairs(proximities: "_Proximities") -> Array:
    """Each pair of strips is measured once, by the one or the other in turn, so that all have equal work."""
    values, request = proximities.targets, proximities.request
    out = np.empty((values.shape[1],) * 2)
    strips = [slice(start, start + _STRIP) for start in range(0, len(out), _STRIP)]
    parts = [frozen(values[:, strip]) for strip in strips]

    def fill(block: Block) -> None:
        for ours in range(block.start, block.start + len(block)):
            for theirs in (*range(ours, len(strips), 2), *range(ours - 1, -1, -2)):
                tile = proximities.between(parts[ours], parts[theirs])
                out[strips[ours], strips[theirs]], out[strips[theirs], strips[ours]] = tile, tile.T

    _in_place(Table(np.zeros((len(strips), 1))), _STRIP * len(out) * (len(values) + 8), fill)
    if not request.is_similarity or request.metric == "gaussian":
        np.fill_diagonal(out, 0)
    return out


def _in_place(table: Table, work_per_row: int, fill: Callable[[Block], None]) -> None:
    """On this machine's threads, so that a large result is never copied."""

    def filled(block: Block) -> Array:
        fill(block)
        return np.empty(0)

    with Job(table, work_per_row, single_pass=True, is_sample=True) as job:
        job.reduce(Gather(filled))


def _targets(given: Any, schema: Schema) -> Block:
    shape = np.shape(given) if isinstance(given, list | np.ndarray) else ()
    if len(shape) == 2 and shape[1] not in (len(schema.columns), schema.source_width):
        raise InputError(
            f"targets have {shape[1]} columns, but X has {len(schema.columns)}; give the same ones"
        )
    with Job(as_dataset(given, None, None, schema)._table, single_pass=True) as job:
        return _all_rows(job, "targets", "give fewer, and the many rows as X")


def _all_rows(job: Job, what: str, remedy: str) -> Block:
    if job.table.n_rows > MOST_TARGETS:
        raise InputError(
            f"{job.table.form.place}: each row is measured against up to {MOST_TARGETS:,} {what}, not "
            f"{job.table.n_rows:,}; {remedy}"
        )
    numbers, codes = job.reduce(Together([Gather(_numbers), Gather(_codes)]))
    return Block(0, frozen(numbers), frozen(codes))


def _numbers(block: Block) -> Array:
    return block.numbers


def _codes(block: Block) -> Array:
    return block.codes


@dataclass(frozen=True)
class _Proximities:
    request: Request
    measure: Measure
    targets: Array  # prepared values

    def __call__(self, block: Block) -> Array:
        self.fill(block, out := np.empty((len(block), self.targets.shape[1])))
        return out

    def fill(self, block: Block, out: Array) -> None:
        """In tiles that stay in the cache."""
        n_rows = max(STRIP_VALUES // max(self.targets.shape), _STRIP)
        n_targets = max(STRIP_VALUES // n_rows, 1)
        for start in range(0, len(block), n_rows):
            rows = self.measure.prepared(values_of(block, slice(start, start + n_rows)))
            for first in range(0, out.shape[1], n_targets):
                tile = self.between(self.targets[:, first : first + n_targets], rows)
                out[start : start + n_rows, first : first + n_targets] = tile.T

    def between(self, targets: Array, rows: Array) -> Array:
        values, request = self.measure.between(targets, rows), self.request
        if not (compared := self.measure.comparable(targets, rows)).all():
            np.copyto(values, np.nan, where=compared == 0)
        if request.metric == "gaussian":
            return gaussian(values, request.gamma or 0)
        return (1 - values).clip(-1) if request.is_similarity and request.metric != "inner" else values
