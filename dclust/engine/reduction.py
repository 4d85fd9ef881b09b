"""What a pass computes, and how a method asks for passes.

A method is a plan: a generator that yields a reduction and is sent its result. Plans know nothing of Dask,
and any number of them can run `together` on the same reads.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from dclust.engine.block import Block
from dclust.engine.shelf import Shelf

Partial = TypeVar("Partial")
Result = TypeVar("Result")


class Reduction(ABC, Generic[Partial, Result]):
    """The result must not depend on where blocks end, nor on the order in which partials are combined."""

    @abstractmethod
    def map(self, block: Block) -> Partial:
        """Must be safe to repeat."""

    @abstractmethod
    def combine(self, first: Partial, second: Partial) -> Partial:
        """Must change neither argument."""

    @abstractmethod
    def finish(self, partial: Partial) -> Result: ...

    @property
    def recallers(self) -> int:
        """How many of its parts keep something for `recall`. They share a block's room on the shelf."""
        return 0

    def recall(self, shelf: Shelf) -> Partial | None:
        """What `map` would return, from what it left on the shelf; None if the rows are needed."""
        return None


class Around(Reduction[Partial, Result]):
    """Another reduction, on blocks that `map` changes first."""

    inner: Reduction[Partial, Result]

    def combine(self, first: Partial, second: Partial) -> Partial:
        return self.inner.combine(first, second)

    def finish(self, partial: Partial) -> Result:
        return self.inner.finish(partial)

    @property
    def recallers(self) -> int:
        return self.inner.recallers

    def recall(self, shelf: Shelf) -> Partial | None:
        return self.inner.recall(shelf)


Plan = Generator[Reduction[Any, Any], Any, Result]


def once(reduction: Reduction[Any, Result]) -> Plan[Result]:
    result: Result = yield reduction
    return result


def wrapping(plan: Plan[Result], wrap: Callable[[Reduction[Any, Any]], Reduction[Any, Any]]) -> Plan[Result]:
    """The same plan, with each of its reductions wrapped in another that has the same result."""
    answer = None
    while True:
        try:
            reduction = plan.send(answer)
        except StopIteration as end:
            result: Result = end.value
            return result
        answer = yield wrap(reduction)


@dataclass(frozen=True)
class Together(Reduction[list[Any], list[Any]]):
    """Several reductions on one read."""

    parts: Sequence[Reduction[Any, Any]]

    def map(self, block: Block) -> list[Any]:
        whole = max(self.recallers, 1)
        return [part.map(block.shelved(block.shelf.share(part.recallers / whole))) for part in self.parts]

    def combine(self, first: list[Any], second: list[Any]) -> list[Any]:
        return [part.combine(a, b) for part, a, b in zip(self.parts, first, second, strict=True)]

    def finish(self, partial: list[Any]) -> list[Any]:
        return [part.finish(own) for part, own in zip(self.parts, partial, strict=True)]

    @property
    def recallers(self) -> int:
        return sum(part.recallers for part in self.parts)

    def recall(self, shelf: Shelf) -> list[Any] | None:
        partials = []
        for part in self.parts:
            if (partial := part.recall(shelf)) is None:
                return None
            partials.append(partial)
        return partials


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
        answers = dict(zip(requests, (yield Together(list(requests.values()))), strict=True))
