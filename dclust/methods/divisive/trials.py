"""Trial splits. Each depends on its leaf alone, so idle threads make those that are likely to be needed."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple, Protocol, Self

import numpy as np

from dclust.engine.block import Array
from dclust.engine.settings import thread_count
from dclust.kernels.bisecting import TIE
from dclust.methods.divisive.pool import Leaf

FEWEST_VALUES = 2**18  # in a leaf that is worth handing to another thread


class Cut(Protocol):
    def goes_second(self, leaf: Leaf) -> Array: ...

    def rule(self, leaf: Leaf) -> Array: ...


Cutter = Callable[[Leaf], Cut | None]  # None if the leaf is final


class Split(NamedTuple):
    cut: Cut
    halves: tuple[Leaf, Leaf]
    gain: float


class Trials:
    def __init__(self, cutter: Cutter, min_size: float) -> None:
        self._cutter, self._min_size, self._n_threads = cutter, min_size, thread_count()
        self._threads = ThreadPoolExecutor(self._n_threads, "dclust-split")
        self._begun: dict[int, Future[Split | None]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(cancel_futures=True)

    def expect(self, leaves: Sequence[Leaf], priorities: Array, n_splits: int) -> None:
        """Of leaves that have not been tried, a few may be among the splits still to come."""
        count = min(2 * self._n_threads, n_splits // 2 + 1, len(leaves))
        if min(count, self._n_threads) == 1:
            return
        for number in np.argsort(-priorities)[:count].tolist():
            leaf = leaves[number]
            if priorities[number] and leaf.points.size >= FEWEST_VALUES and leaf.path not in self._begun:
                self._begun[leaf.path] = self._threads.submit(self._tried, leaf)

    def of(self, leaf: Leaf) -> Split | None:
        """Once for each leaf."""
        return self._begun.pop(leaf.path).result() if leaf.path in self._begun else self._tried(leaf)

    def _tried(self, leaf: Leaf) -> Split | None:
        if (cut := self._cutter(leaf)) is None:
            return None
        is_second = cut.goes_second(leaf)
        if np.count_nonzero(is_second) in (0, len(is_second)):
            return None
        first, second = leaf.pool.halves(leaf, is_second)
        if min(first.weight, second.weight) * TIE < self._min_size * leaf.pool.unit:
            return None
        return Split(cut, (first, second), leaf.scatter - first.scatter - second.scatter)
