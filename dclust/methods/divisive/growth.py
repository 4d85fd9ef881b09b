"""The loop of least-squares divisive clustering: choose a leaf, divide it, and test the stop rules."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dclust.engine.block import Array
from dclust.kernels.bisecting import TIE
from dclust.methods.divisive.pool import Leaf, Pool
from dclust.methods.divisive.routing import Routing
from dclust.methods.divisive.ties import next_leaf

LEAF_RULES = ("sse", "gain", "size")


class Cut(Protocol):
    def rule(self, leaf: Leaf) -> Array: ...

    def goes_second(self, leaf: Leaf) -> Array: ...


Cutter = Callable[[Leaf], Cut | None]  # None if the leaf is final


class Splitter(NamedTuple):
    cut: Cutter
    routing: type[Routing]


class Stop(NamedTuple):
    """Scatters are shares of the whole."""

    n_leaves: int | None
    max_leaf_scatter: float
    explained: float | None
    min_gain: float
    min_size: float


class Split(NamedTuple):
    rule: Array
    halves: tuple[Leaf, Leaf]
    gain: float


class Grown(NamedTuple):
    routing: Routing
    means: Array  # of the leaves, as points in the input's units


def grow(pool: Pool, splitter: Splitter, leaf_rule: str, stop: Stop) -> Grown:
    leaves = [pool.root()]
    total, explained = leaves[0].scatter, 0.0
    most = min(stop.n_leaves or len(pool.rows), len(pool.rows))
    priorities, first_rows, trials = np.zeros(most), np.zeros(most, np.int64), dict[int, Split]()
    divided, rules = list[int](), list[Array]()

    def consider(number: int) -> None:
        # A split gains at most its leaf's scatter, which thus stands for the gain until that is needed.
        leaf = leaves[number]
        first_rows[number] = leaf.rows[0]
        is_open = leaf.scatter > stop.max_leaf_scatter * total * TIE
        priorities[number] = is_open * (leaf.weight if leaf_rule == "size" else leaf.scatter)

    consider(0)
    while len(leaves) < most and priorities[: len(leaves)].any():
        number = next_leaf(priorities[: len(leaves)], first_rows)
        is_new = number not in trials
        split = _tried(pool, splitter, leaves[number], stop.min_size) if is_new else trials.pop(number)
        if split is None or (stop.min_gain and split.gain * TIE < stop.min_gain * total):
            priorities[number] = 0
        elif is_new and leaf_rule == "gain":
            priorities[number], trials[number] = split.gain, split
        else:
            divided.append(number)
            rules.append(split.rule)
            leaves[number], explained = split.halves[0], explained + split.gain
            leaves.append(split.halves[1])
            consider(number)
            consider(len(leaves) - 1)
            if stop.explained is not None and explained * TIE >= stop.explained * total:
                break

    kind, space = splitter.routing, pool.space
    routing = kind(space, np.array(divided, np.int64), np.reshape(rules, (-1, kind.rule_length(space))))
    return Grown(routing, np.array([leaf.mean[: pool.width] for leaf in leaves]))


def _tried(pool: Pool, splitter: Splitter, leaf: Leaf, min_size: float) -> Split | None:
    if (cut := splitter.cut(leaf)) is None:
        return None
    is_second = cut.goes_second(leaf)
    if np.count_nonzero(is_second) in (0, len(is_second)):
        return None
    first, second = pool.halves(leaf, is_second)
    if min(first.weight, second.weight) * TIE < min_size * pool.unit:
        return None
    return Split(cut.rule(leaf), (first, second), leaf.scatter - first.scatter - second.scatter)
