"""Rows taken as they arrive. The state depends on the rows so far, not on how they were cut into batches.

A good start needs many rows, but a model is due after the first. So the opening rows are held, and the start
is made afresh on them each time that they have grown by a step. Between steps, and after the last, each row
joins its nearest centre.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dclust.data.centres import Centres
from dclust.data.encoding import Columns
from dclust.data.schema import Schema
from dclust.engine.block import Block, frozen, joined
from dclust.methods.incremental.categories import narrowed, recoded
from dclust.methods.incremental.clusters import Clusters
from dclust.methods.incremental.starting import Start

FEWEST_OPENING_ROWS = 1024
OPENING_ROWS_PER_CLUSTER = 64
STEP_BITS = 3  # four steps for each doubling


class Opening(NamedTuple):
    rows: Block
    schema: Schema  # with all the categories that batches have offered
    length: int  # when it is complete


@dataclass(frozen=True)
class Stream:
    schema: Schema  # of the clusters
    clusters: Clusters | None
    n_rows: int
    opening: Opening | None = None

    @classmethod
    def new(cls, schema: Schema, start: Start, most_rows: float = np.inf) -> Self:
        length = max(FEWEST_OPENING_ROWS, OPENING_ROWS_PER_CLUSTER * start.n_clusters)
        has_scale = start.space is not None or (start.scale == "none" and not schema.categories)
        if has_scale and not isinstance(start.init, str):
            length = 1
        codes = frozen(np.empty((0, len(schema.categorical)), np.int32))
        rows = Block(0, frozen(np.empty((0, len(schema.numeric)))), codes)
        return cls(schema, None, 0, Opening(rows, schema, int(min(length, most_rows))))

    @property
    def begun(self) -> Clusters:
        if self.clusters is None:
            raise TypeError("this stream has had no row yet")
        return self.clusters

    @property
    def centres(self) -> Centres:
        return self.begun.centres

    @property
    def reading_schema(self) -> Schema:
        return self.opening.schema if self.opening else self.schema

    def reading(self, wider: Schema) -> Self:
        if self.opening is None:
            return self
        rows = recoded(self.opening.rows, self.opening.schema, wider)
        return replace(self, opening=Opening(rows, wider, self.opening.length))


@dataclass(frozen=True)
class Arrival:
    """The step from a stream to the stream after a block, whose codes are those of `schema`."""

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
        return replace(stream, clusters=stream.clusters.swept(rows, labels, self.half_life))

    def _open(self, stream: Stream, opening: Opening, rows: Block) -> tuple[Stream, Block]:
        """And the rows that the clusters have yet to take."""
        n_before = len(opening.rows)
        counted = np.flatnonzero(rows.has_values() & (rows.row_weights > 0))[: opening.length - n_before]
        held = joined(opening.rows, rows.take(counted))
        is_complete = len(held) == opening.length
        stream = replace(stream, opening=None if is_complete else opening._replace(rows=held))
        step = len(held) if is_complete else self._last_step(len(held))
        if step <= n_before:
            return stream, rows
        first, schema = held.take(slice(step)), self.schema
        if self.start.space is None:
            given = self.start.given(Columns(schema))
            schema = narrowed(schema, [first] if given is None else [first, given])
        clusters = self.start.on_first_rows(
            recoded(first, self.schema, schema), Columns(schema), self.half_life
        )
        rest = rows.take(slice(counted[step - n_before - 1] + 1, None))
        return replace(stream, schema=schema, clusters=clusters), rest

    def _last_step(self, count: int) -> int:
        dropped_bits = max(count.bit_length() - STEP_BITS, 0)
        return max(count >> dropped_bits << dropped_bits, min(count, self.start.n_clusters))
