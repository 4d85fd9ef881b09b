"""A stream takes rows as they arrive. Its state depends on the rows so far, not on their batches.

A good start needs many rows, but a model is due after the first. So a stream holds its first rows, called its
opening, and makes its start afresh on them each time that they have grown by a step. Between the steps, and
after the last, each row joins its nearest center. `Stream` is the state, and `Arrival` advances it by one
block.

Early batches also say little about the columns. New categories are learned until the opening ends, and a
column that has been empty or constant may turn out to be of another kind. `schema_for` and `ready_for` follow
such changes.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.algorithms.lloyd import Inertia, InertiaTotals
from dclust.data.centers import Centers
from dclust.data.dataset import NOT_TICKED, Dataset, Schema
from dclust.data.profile import Profile, Profiling
from dclust.data.scaling import FeatureScaling, grand_mean, standardized
from dclust.engine.block import Array, Block, Table, frozen, joined
from dclust.engine.executor import Executor, as_one_block
from dclust.engine.per_row import Gather, Labeled, labels_of, lazily
from dclust.engine.reduction import Fused
from dclust.engine.sparse import SparseRows
from dclust.io.column_encoding import ColumnEncoding
from dclust.io.inputs import revised
from dclust.io.text import codes_among
from dclust.methods.incremental.epochs import RunningClusters, Start

MIN_OPENING_ROWS = 1024
OPENING_ROWS_PER_CLUSTER = 64
STEP_BITS = 3  # a step ends at a row count of this many leading bits, which is four for each doubling
MIN_CONSTANT_ROWS = 10  # in fewer, one value is no sign that a column of numbers holds codes


class Opening(NamedTuple):
    """The first rows of a stream, which are held until there are enough for a good start."""

    rows: Block
    schema: Schema  # with all the categories that batches have offered
    length: int  # the number of rows at which it is complete


@dataclass(frozen=True)
class Stream:
    """The state of a stream. `clusters` is None before the first row, and `opening` once that is complete."""

    schema: Schema  # the columns and categories that the clusters have
    clusters: RunningClusters | None
    n_rows: int
    opening: Opening | None = None

    @classmethod
    def new(cls, schema: Schema, start: Start, max_rows: float = np.inf) -> Self:
        """Return a stream that has had no row. Its opening takes at most `max_rows`."""
        length = max(MIN_OPENING_ROWS, OPENING_ROWS_PER_CLUSTER * start.n_clusters)
        is_unscaled = start.scale == "none" and not schema.categories and start.preparation is None
        has_scale = start.scaling is not None or is_unscaled
        if has_scale and not isinstance(start.init, str):
            length = 1
        codes = frozen(np.empty((0, len(schema.categorical)), np.int32))
        rows = Block(0, frozen(np.empty((0, len(schema.numeric)))), codes)
        return cls(schema, None, 0, Opening(rows, schema, int(min(length, max_rows))))

    @property
    def begun(self) -> RunningClusters:
        """The clusters of a stream that has had at least one row."""
        if self.clusters is None:
            raise TypeError("this stream has had no row yet")
        return self.clusters

    @property
    def centers(self) -> Centers:
        return self.begun.centers

    @property
    def reading_schema(self) -> Schema:
        """The schema in which batches are read. During the opening it may have more categories."""
        return self.opening.schema if self.opening else self.schema

    def reading(self, wider: Schema) -> Self:
        """Return the stream with its opening rows recoded for a schema that has more categories."""
        if self.opening is None:
            return self
        rows = recoded(self.opening.rows, self.opening.schema, wider)
        return replace(self, opening=Opening(rows, wider, self.opening.length))


@dataclass(frozen=True)
class Arrival:
    """Advances a stream by one block of rows, whose categories are coded for `schema`."""

    schema: Schema
    start: Start
    half_life: float | None

    def __call__(self, stream: Stream, rows: Block) -> Stream:
        stream = replace(stream, n_rows=stream.n_rows + len(rows))
        if stream.opening:
            stream, rows = self._open(stream, stream.opening, rows)
        if stream.clusters is None:
            return stream
        rows, labels = recoded(rows, self.schema, stream.schema), np.full(len(rows), -1, np.int32)
        return replace(stream, clusters=stream.clusters.after_sweep(rows, labels, self.half_life))

    def _open(self, stream: Stream, opening: Opening, rows: Block) -> tuple[Stream, Block]:
        """Add rows to the opening, and start afresh if they complete a step.

        Return the stream, and the rows that its clusters have yet to take.
        """
        n_before = len(opening.rows)
        counted = np.flatnonzero(rows.has_values() & (rows.row_weights > 0))[: opening.length - n_before]
        held = _appended(opening.rows, rows.take(counted))
        is_complete = len(held) == opening.length
        stream = replace(stream, opening=None if is_complete else opening._replace(rows=held))
        step = len(held) if is_complete else self._last_step(len(held))
        if step <= n_before:
            return stream, rows
        first, schema = held.take(slice(step)), self.schema
        if self.start.scaling is None:
            given = self.start.given(ColumnEncoding(schema))
            schema = narrowed(schema, [first] if given is None else [first, given])
        clusters = self.start.on_first_rows(
            recoded(first, self.schema, schema), ColumnEncoding(schema), self.half_life
        )
        rest = rows.take(slice(counted[step - n_before - 1] + 1, None))
        return replace(stream, schema=schema, clusters=clusters), rest

    def _last_step(self, count: int) -> int:
        """Return the largest number of rows, up to `count`, at which the start is made afresh."""
        dropped_bits = max(count.bit_length() - STEP_BITS, 0)
        return max(count >> dropped_bits << dropped_bits, min(count, self.start.n_clusters))


def _appended(held: Block, new: Block) -> Block:
    """Return the opening's rows and new ones, in float64. They stay sparse if all batches have been."""
    if new.is_sparse and not len(held):
        held = held.with_values(SparseRows.from_dense(held.densified().numeric))
    return (
        joined(held, new) if held.is_sparse and new.is_sparse else joined(held.densified(), new.densified())
    )


def labeled_batch(table: Table, centers: Centers, work_per_row: int) -> tuple[Any, InertiaTotals]:
    """Return a batch's labels, which are lazy unless it is in memory, and its inertia and cluster sizes."""
    both = Labeled(centers.labels, Fused([Gather(labels_of), Inertia(centers)]))
    if (block := as_one_block(table)) is not None:
        labels, totals = both.finish(both.map(block))
        return labels, totals
    with Executor(table, work_per_row, single_pass=True) as executor:
        if table.in_memory:
            labels, totals = executor.reduce(both)
            return labels, totals
        totals = executor.reduce(Labeled(centers.labels, Inertia(centers)))
    return lazily(executor.table, centers.labels, np.int32), totals


def _profile(table: Table, schema: Schema) -> Profile:
    profiling = Profiling(schema.category_counts)
    if (block := as_one_block(table)) is not None:
        return profiling.of(block)
    with Executor(table, single_pass=True) as executor:
        return executor.reduce(profiling)


# Following changes in the columns.


def narrowed(schema: Schema, blocks: Iterable[Block]) -> Schema:
    """Return the schema with only the categories that these rows have."""
    codes = np.vstack([block.categorical for block in blocks])
    categories = {}
    for name, column in zip(schema.categorical, codes.T, strict=True):
        known = schema.categories[name]
        categories[name] = tuple(known[code] for code in np.unique(column) if 0 <= code < len(known))
    return _with_categories(schema, categories)


def recoded(rows: Block, old: Schema, new: Schema) -> Block:
    """Return rows whose categories are coded for the `old` schema with the codes of the `new` one."""
    if old.categories == new.categories:
        return rows
    columns = []
    for name, codes in zip(old.categorical, rows.categorical.T, strict=True):
        known = {category: code for code, category in enumerate(new.categories[name])}
        # After the old categories come the old code for an unseen one, and -1.
        table = [*(known.get(category, len(known)) for category in old.categories[name]), len(known), -1]
        columns.append(np.array(table)[codes])
    return replace(rows, categorical=frozen(np.column_stack(columns), np.int32))


def _with_categories(schema: Schema, categories: Mapping[str, Iterable[str]]) -> Schema:
    return replace(schema, categories={name: tuple(sorted(values)) for name, values in categories.items()})


def input_schema(schema: Schema, start: Start) -> Schema:
    """Return the columns of the input, given those that the stream has after any transforms."""
    return start.preparation.with_categories_of(schema).schema if start.preparation else schema


def schema_for(stream: Stream, X: Any, start: Start) -> Schema:
    """Return the schema in which to read the next batch."""
    if start.preparation:  # its columns cannot change their kind
        schema = input_schema(stream.reading_schema, start)
        return revised(schema, X, growing=schema.categorical if stream.opening else ())
    empty = _empty_columns(stream, start)
    if stream.opening is None:
        return revised(stream.schema, X, empty=empty, growing=())
    rows, schema, _ = stream.opening
    constant = {}
    if len(rows) >= MIN_CONSTANT_ROWS and isinstance(start.init, str) and not rows.is_sparse:
        lows, highs = np.fmin.reduce(rows.numeric), np.fmax.reduce(rows.numeric)
        constant = {schema.numeric[at]: _as_category(lows[at]) for at in np.flatnonzero(lows == highs)}
    return revised(schema, X, empty=empty, constant=constant, growing=schema.categorical)


def ready_for(stream: Stream, batch: Dataset, start: Start, half_life: float | None) -> Stream:
    """Return the stream in the columns of a batch that was read as `schema_for` said."""
    schema = batch.schema
    if stream.opening is None:
        empty = _empty_columns(stream, start)
        return _with_first_values(stream, batch, empty, start.scale) if empty else stream
    rows, old, length = stream.opening
    if rows.is_sparse or _kinds(old) == _kinds(schema):
        return stream.reading(schema)
    # The rows are still held, so the stream can be what it would have been with these kinds from the start.
    rows = _converted(rows, old, schema)
    new = Stream(schema, None, stream.n_rows - len(rows), Opening(rows.take(slice(0)), schema, length))
    return Arrival(schema, start, half_life)(new, rows)


def _kinds(schema: Schema) -> list[tuple[str, bool, bool]]:
    """Return each column's name, whether it is categorical, and whether it is a tick box."""
    known = schema.categories
    return [(name, name in known, NOT_TICKED in known.get(name, ())) for name in schema.columns]


def _empty_columns(stream: Stream, start: Start) -> list[str]:
    """Return the columns that have had no value yet. There are none if the user gave the centers."""
    if not isinstance(start.init, str) or (stream.opening and stream.opening.rows.is_sparse):
        return []
    schema = stream.reading_schema
    if stream.opening:
        rows = stream.opening.rows
        is_empty = np.concatenate([np.isnan(rows.numeric).all(axis=0), (rows.categorical < 0).all(axis=0)])
    else:
        is_empty = stream.begun.masses[:, 1:].sum(axis=0) == 0
        is_empty[len(schema.numeric) :] |= np.array(schema.category_counts) == 0
    names = schema.numeric + schema.categorical
    return [names[at] for at in np.flatnonzero(is_empty)]


def _as_category(value: float) -> str:
    return np.format_float_positional(value, trim="-")


def _converted(rows: Block, old: Schema, new: Schema) -> Block:
    """Return the opening rows in a schema in which some columns have changed their kind.

    A column that turns from numbers to categories has had one value at most.
    """
    numbers = dict(zip(old.numeric, rows.numeric.T, strict=True))
    old_codes = dict(zip(old.categorical, rows.categorical.T, strict=True))
    codes = np.empty((len(rows), len(new.categorical)), np.int32)
    for column, name in zip(codes.T, new.categorical, strict=True):
        known = new.categories[name]
        if name in numbers:
            code = codes_among(known, [_as_category(np.fmax.reduce(numbers[name]))])
            column[:] = np.where(np.isnan(numbers[name]), -1, code)
        else:
            table = np.array([*codes_among(known, old.categories[name]), len(known), -1])
            table[old.empty_code(name)] = new.empty_code(name)
            column[:] = table[old_codes[name]]
    kept = [old.numeric.index(name) for name in new.numeric]
    return replace(rows, numeric=frozen(rows.numeric[:, kept]), categorical=frozen(codes))


def _with_first_values(stream: Stream, batch: Dataset, empty: list[str], scale: str) -> Stream:
    """Add the columns that get their first values in this batch, after the opening has ended.

    Such a column takes its scale from the batch, and every center starts at its mean.
    """
    old, new, clusters = stream.schema, batch.schema, stream.begun
    profile = replace(_profile(batch.table, new), scale_rules=batch.table.form.scale_rules)
    names = new.numeric + new.categorical
    n_missing = dict(zip(names, profile.n_missing, strict=True))
    filled = {name for name in empty if n_missing.get(name, profile.n_rows) < profile.n_rows}
    if not filled and old == new:
        return stream
    fresh, before = standardized(profile, scale), clusters.centers
    points, weights = np.tile(grand_mean(profile), (len(before), 1)), _weights(fresh)
    masses = np.zeros((len(before), 1 + len(names)))
    masses[:, 0] = clusters.masses[:, 0]
    old_weights, old_positions = _weights(before.scaling), _positions(old, before.scaling)
    for name, (at, span) in _positions(new, fresh).items():
        if name not in filled:
            old_at, old_span = old_positions[name]
            points[:, span], weights[span] = before.points[:, old_span], old_weights[old_span]
            masses[:, 1 + at] = clusters.masses[:, 1 + old_at]
    scaling = FeatureScaling(weights[: fresh.n_numeric], weights[fresh.n_numeric :], new.category_counts)
    return replace(
        stream, schema=new, clusters=RunningClusters(Centers(scaling, points), masses, clusters.boost)
    )


def _weights(scaling: FeatureScaling) -> Array:
    """Return the factor or weight that the scaling gives to each coordinate of a point."""
    return np.concatenate([scaling.factors, scaling.share_weights])


def _positions(schema: Schema, scaling: FeatureScaling) -> dict[str, tuple[int, slice]]:
    """Return each column's position among the columns, and where it lies in a point."""
    spans = [slice(at, at + 1) for at in range(scaling.n_numeric)] + scaling.share_columns
    return dict(zip(schema.numeric + schema.categorical, enumerate(spans), strict=True))
