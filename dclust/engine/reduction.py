"""A reduction says what one pass computes, and a plan is a generator that asks for passes.

A reduction maps each block to a partial result, combines those in pairs, and finishes the last. A method is a
plan: it yields a reduction, is sent the result, and goes on until it returns its model. Plans know nothing of
Dask, and any number of them can run `together` on the same reads.

Work that depends on the order of rows is done `InStrips`. A strip is a run of a fixed number of rows, counted
from the start of the table. Unlike a block, it is the same under any memory budget.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby, pairwise
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np

from dclust.engine.block import Array, Block, joined
from dclust.engine.cache import BlockCache

# The limits of a strip.
MAX_ROWS = 2**14
MIN_ROWS = 2**8
MAX_VALUES = 2**20

Partial = TypeVar("Partial")
Result = TypeVar("Result")


class Reduction(ABC, Generic[Partial, Result]):
    """A reduction is what one pass computes.

    Its result must not depend on where blocks end, nor on the order in which partial results are combined.
    """

    @abstractmethod
    def map(self, block: Block) -> Partial:
        """Return the partial result of one block. It must be safe to call this again for the same block."""

    @abstractmethod
    def combine(self, first: Partial, second: Partial) -> Partial:
        """Return the partial result of the rows of both arguments, without changing either."""

    @abstractmethod
    def finish(self, partial: Partial) -> Result:
        """Turn the partial result of all rows into the result."""

    @property
    def n_caching_parts(self) -> int:
        """The number of its parts that cache state for `map_cached`. They share a block's cache budget."""
        return 0

    @property
    def needs_unprepared(self) -> bool:
        """Whether `map` uses `Block.unprepared`. Those rows are not cached, so they are then read again."""
        return False

    def map_cached(self, cache: BlockCache) -> Partial | None:
        """Return what `map` would, from the state that it cached, or None if the rows are needed."""
        return None

    @property
    def partial_bytes(self) -> int:
        """The size of the partial result of many blocks, if that may be far larger than a block.

        Each process then keeps a single one, to which `add` adds its blocks.
        """
        return 0

    def add(self, total: Partial | None, partial: Partial) -> Partial:
        """Return what `combine` would. `total` is None or came from this method, and may be changed."""
        return partial if total is None else self.combine(total, partial)


class ArraySum(Reduction[Array, Result]):
    """This reduction adds up an array from each block. By default the sum is its result.

    The arrays must hold whole numbers, so that the order of the additions does not matter.
    """

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> Result:
        return cast(Result, partial)


class Wrapped(Reduction[Partial, Result]):
    """This is the base of a reduction that changes each block, and then hands it to another reduction."""

    inner: Reduction[Partial, Result]

    def combine(self, first: Partial, second: Partial) -> Partial:
        return self.inner.combine(first, second)

    def finish(self, partial: Partial) -> Result:
        return self.inner.finish(partial)

    @property
    def n_caching_parts(self) -> int:
        return self.inner.n_caching_parts

    @property
    def needs_unprepared(self) -> bool:
        return self.inner.needs_unprepared

    def map_cached(self, cache: BlockCache) -> Partial | None:
        return self.inner.map_cached(cache)

    @property
    def partial_bytes(self) -> int:
        return self.inner.partial_bytes

    def add(self, total: Partial | None, partial: Partial) -> Partial:
        return self.inner.add(total, partial)


# A plan yields reductions, is sent the result of each, and returns a Result.
Plan = Generator[Reduction[Any, Any], Any, Result]


def once(reduction: Reduction[Any, Result]) -> Plan[Result]:
    """Return the plan that makes one pass with this reduction."""
    result: Result = yield reduction
    return result


def wrapping(plan: Plan[Result], wrap: Callable[[Reduction[Any, Any]], Reduction[Any, Any]]) -> Plan[Result]:
    """Return the same plan, with each of its reductions wrapped in another that has the same result."""
    answer = None
    while True:
        try:
            reduction = plan.send(answer)
        except StopIteration as end:
            result: Result = end.value
            return result
        answer = yield wrap(reduction)


@dataclass(frozen=True)
class Fused(Reduction[list[Any], list[Any]]):
    """This reduction computes several others on one read, and returns the list of their results."""

    parts: Sequence[Reduction[Any, Any]]

    def map(self, block: Block) -> list[Any]:
        whole = max(self.n_caching_parts, 1)
        return [
            part.map(block.with_cache(block.cache.with_budget_fraction(part.n_caching_parts / whole)))
            for part in self.parts
        ]

    def combine(self, first: list[Any], second: list[Any]) -> list[Any]:
        return [part.combine(a, b) for part, a, b in zip(self.parts, first, second, strict=True)]

    def finish(self, partial: list[Any]) -> list[Any]:
        return [part.finish(own) for part, own in zip(self.parts, partial, strict=True)]

    @property
    def n_caching_parts(self) -> int:
        return sum(part.n_caching_parts for part in self.parts)

    @property
    def needs_unprepared(self) -> bool:
        return any(part.needs_unprepared for part in self.parts)

    def map_cached(self, cache: BlockCache) -> list[Any] | None:
        partials = []
        for part in self.parts:
            if (partial := part.map_cached(cache)) is None:
                return None
            partials.append(partial)
        return partials

    @property
    def partial_bytes(self) -> int:
        return sum(part.partial_bytes for part in self.parts)

    def add(self, total: list[Any] | None, partial: list[Any]) -> list[Any]:
        totals = total or [None] * len(self.parts)
        return [part.add(a, b) for part, a, b in zip(self.parts, totals, partial, strict=True)]


def together(plans: Sequence[Plan[Result]]) -> Plan[list[Result]]:
    """Run plans side by side, in as many passes as the longest needs."""
    results: dict[int, Result] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while True:
        requests = {}
        for index, answer in answers.items():
            try:
                requests[index] = plans[index].send(answer)
            except StopIteration as end:
                results[index] = end.value
        if not requests:
            return [results[index] for index in range(len(plans))]
        answers = dict(zip(requests, (yield Fused(list(requests.values()))), strict=True))


@dataclass(frozen=True)
class Adapted(Wrapped[Partial, Result]):
    """This reduction applies `adapt` to each block, anew in each pass, and then another reduction."""

    adapt: Callable[[Block], Block]
    inner: Reduction[Partial, Result]

    def map(self, block: Block) -> Partial:
        return self.inner.map(self.adapt(block).with_cache(block.cache))


def strip_rows(n_columns: int) -> int:
    """Return the length of a strip. It depends on the data alone, so that the budget changes no result."""
    return max(min(MAX_ROWS, MAX_VALUES // n_columns), MIN_ROWS)


class Unfinished(NamedTuple, Generic[Partial]):
    """This is the partial result of `InStrips`."""

    done: list[Partial]  # of the whole strips: one partial, or none yet
    loose_ends: list[Block]  # the rows of strips that lie partly in other blocks


@dataclass(frozen=True)
class InStrips(Reduction[Unfinished[Partial], Result], Generic[Partial, Result]):
    """This reduction hands whole strips of `length` rows to the `map` of another.

    A strip that lies in several blocks is put together in `combine`.
    """

    inner: Reduction[Partial, Result]
    length: int
    n_rows: int

    def map(self, block: Block) -> Unfinished[Partial]:
        cuts = [0, *range(-block.start % self.length or self.length, len(block), self.length), len(block)]
        done: list[Partial] = []
        loose_ends = []
        for first, stop in pairwise(cuts):
            piece = block.take(slice(first, stop)).starting_at(block.start + first)
            if self._is_whole(piece.start, len(piece)):
                done = self._merged([*done, self.inner.map(piece)])
            else:  # a view would keep the whole block in memory
                loose_ends.append(piece if block.cache.resident else piece.take(np.arange(len(piece))))
        return Unfinished(done, loose_ends)

    def combine(self, first: Unfinished[Partial], second: Unfinished[Partial]) -> Unfinished[Partial]:
        done, loose_ends = self._merged(first.done + second.done), []
        pieces = sorted(first.loose_ends + second.loose_ends, key=lambda piece: piece.start)
        for _, group in groupby(pieces, lambda piece: piece.start // self.length):
            strip = list(group)
            if self._is_whole(strip[0].start, sum(map(len, strip))):
                done = self._merged([*done, self.inner.map(reduce(joined, strip))])
            else:
                loose_ends += strip
        return Unfinished(done, loose_ends)

    def finish(self, partial: Unfinished[Partial]) -> Result:
        return self.inner.finish(partial.done[0])

    def _is_whole(self, start: int, count: int) -> bool:
        return start % self.length == 0 and count == min(self.length, self.n_rows - start)

    def _merged(self, partials: list[Partial]) -> list[Partial]:
        return [reduce(self.inner.combine, partials)] if partials else []
