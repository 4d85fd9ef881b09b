"""Bringing a stream to the columns of its next batch, which may fill a column that was empty so far."""

from dataclasses import replace
from typing import Any

import numpy as np

from dclust.data.batches import revised
from dclust.data.centres import Centres
from dclust.data.dataset import Dataset
from dclust.data.profile import Profile, Profiling
from dclust.data.scaling import Space, grand_mean, standardised
from dclust.data.schema import NOT_TICKED, Schema
from dclust.data.tables.names import codes_among
from dclust.engine.block import Array, Block, frozen
from dclust.engine.folding import as_one_block
from dclust.engine.job import Job
from dclust.engine.table import Table
from dclust.methods.incremental.clusters import Clusters
from dclust.methods.incremental.starting import Start
from dclust.methods.incremental.stream import Arrival, Opening, Stream

MIN_CONSTANT_ROWS = 10  # in fewer, one value is no sign that a column of numbers holds codes


def schema_for(stream: Stream, X: Any, start: Start) -> Schema:
    """Return the schema in which to read the next batch."""
    empty = _empty_columns(stream, start)
    if stream.opening is None:
        return revised(stream.schema, X, empty=empty, growing=())
    rows, schema, _ = stream.opening
    constant = {}
    if len(rows) >= MIN_CONSTANT_ROWS and isinstance(start.init, str):
        lows, highs = np.fmin.reduce(rows.numbers), np.fmax.reduce(rows.numbers)
        constant = {schema.numeric[at]: _as_category(lows[at]) for at in np.flatnonzero(lows == highs)}
    return revised(schema, X, empty=empty, constant=constant, growing=schema.categorical)


def ready_for(stream: Stream, batch: Dataset, start: Start, half_life: float | None) -> Stream:
    """Return the stream in the columns of a batch that was read as `schema_for` said."""
    schema = batch._schema
    if stream.opening is None:
        empty = _empty_columns(stream, start)
        return _with_first_values(stream, batch, empty, start.scale) if empty else stream
    rows, old, length = stream.opening
    if _kinds(old) == _kinds(schema):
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
    """Centers that the user gave have settled every column."""
    if not isinstance(start.init, str):
        return []
    schema = stream.reading_schema
    if stream.opening:
        rows = stream.opening.rows
        is_empty = np.concatenate([np.isnan(rows.numbers).all(axis=0), (rows.codes < 0).all(axis=0)])
    else:
        is_empty = stream.begun.masses[:, 1:].sum(axis=0) == 0
        is_empty[len(schema.numeric) :] |= np.array(schema.category_counts) == 0
    names = schema.numeric + schema.categorical
    return [names[at] for at in np.flatnonzero(is_empty)]


def _as_category(value: float) -> str:
    return np.format_float_positional(value, trim="-")


def _converted(rows: Block, old: Schema, new: Schema) -> Block:
    """A column that turns from numbers to categories has had one value at most."""
    numbers = dict(zip(old.numeric, rows.numbers.T, strict=True))
    old_codes = dict(zip(old.categorical, rows.codes.T, strict=True))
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
    return replace(rows, numbers=frozen(rows.numbers[:, kept]), codes=frozen(codes))


def _with_first_values(stream: Stream, batch: Dataset, empty: list[str], scale: str) -> Stream:
    """A column that fills after the opening takes its scale from this batch, and starts at its mean."""
    old, new, clusters = stream.schema, batch._schema, stream.begun
    profile = _profile(batch._table, new)
    names = new.numeric + new.categorical
    n_missing = dict(zip(names, profile.gaps, strict=True))
    filled = {name for name in empty if n_missing.get(name, profile.n_rows) < profile.n_rows}
    if not filled and old == new:
        return stream
    fresh, before = standardised(profile, scale), clusters.centres
    points, weights = np.tile(grand_mean(profile), (len(before), 1)), _weights(fresh)
    masses = np.zeros((len(before), 1 + len(names)))
    masses[:, 0] = clusters.masses[:, 0]
    old_weights, old_places = _weights(before.space), _places(old, before.space)
    for name, (at, span) in _places(new, fresh).items():
        if name not in filled:
            old_at, old_span = old_places[name]
            points[:, span], weights[span] = before.points[:, old_span], old_weights[old_span]
            masses[:, 1 + at] = clusters.masses[:, 1 + old_at]
    space = Space(weights[: fresh.n_numeric], weights[fresh.n_numeric :], new.category_counts)
    return replace(stream, schema=new, clusters=Clusters(Centres(space, points), masses, clusters.boost))


def _profile(table: Table, schema: Schema) -> Profile:
    profiling = Profiling(schema.category_counts)
    if (block := as_one_block(table)) is not None:
        return profiling.finish(profiling.map(block))
    with Job(table, single_pass=True) as job:
        return job.reduce(profiling)


def _weights(space: Space) -> Array:
    return np.concatenate([space.factors, space.share_weights])


def _places(schema: Schema, space: Space) -> dict[str, tuple[int, slice]]:
    """Return each column's position among the columns, and where it lies in a point."""
    spans = [slice(at, at + 1) for at in range(space.n_numeric)] + space.share_columns
    return dict(zip(schema.numeric + schema.categorical, enumerate(spans), strict=True))
