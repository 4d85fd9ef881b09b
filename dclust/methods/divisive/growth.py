"""The loop of least-squares divisive clustering: choose a leaf, divide it, and test the stop rules."""

from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.kernels.bisecting import TIE
from dclust.methods.divisive.pool import Pool
from dclust.methods.divisive.routing import Routing
from dclust.methods.divisive.ties import next_leaf
from dclust.methods.divisive.trials import Cut, Cutter, Split, Trials

LEAF_RULES = ("sse", "gain", "size")


class Splitter(NamedTuple):
    cutter: Cutter
    routing: type[Routing]


class Stop(NamedTuple):
    """Scatters are shares of the whole."""

    n_leaves: int | None
    max_leaf_scatter: float
    explained: float | None
    min_gain: float
    min_size: float


class Grown(NamedTuple):
    cuts: list[Cut]
    routing: Routing
    means: Array  # of the leaves, as points in the input's units


def grow(pool: Pool, splitter: Splitter, leaf_rule: str, stop: Stop) -> Grown:
    leaves = [pool.root()]
    total, explained = leaves[0].scatter, 0.0
    most = min(stop.n_leaves or len(pool.rows), len(pool.rows))
    priorities, first_rows, is_untried = np.zeros(most), np.zeros(most, np.int64), np.zeros(most, bool)
    waiting, divided, cuts, rules = dict[int, Split](), list[int](), list[Cut](), list[Array]()

    def consider(number: int) -> None:
        # A split gains at most its leaf's scatter, which thus stands for the gain until that is known.
        leaf = leaves[number]
        is_open = leaf.scatter > stop.max_leaf_scatter * total * TIE
        priorities[number] = is_open * (leaf.weight if leaf_rule == "size" else leaf.scatter)
        first_rows[number], is_untried[number] = leaf.rows[0], True

    consider(0)
    with Trials(splitter.cutter, stop.min_size) as trials:
        while (count := len(leaves)) < most and priorities[:count].any():
            trials.expect(leaves, priorities[:count] * is_untried[:count], most - count)
            number = next_leaf(priorities[:count], first_rows)
            is_new, is_untried[number] = is_untried[number], False
            split = trials.of(leaves[number]) if is_new else waiting.pop(number)
            if split is None or (stop.min_gain and split.gain * TIE < stop.min_gain * total):
                priorities[number] = 0
            elif is_new and leaf_rule == "gain":
                priorities[number], waiting[number] = max(split.gain, 0), split
            else:
                divided.append(number)
                cuts.append(split.cut)
                rules.append(split.cut.rule(leaves[number]))
                leaves[number], explained = split.halves[0], explained + split.gain
                leaves.append(split.halves[1])
                consider(number)
                consider(count)
                if stop.explained is not None and explained * TIE >= stop.explained * total:
                    break

    kind, space = splitter.routing, pool.space
    routing = kind(space, np.array(divided, np.int64), np.reshape(rules, (-1, kind.rule_length(space))))
    return Grown(cuts, routing, np.array([leaf.mean[: pool.width] for leaf in leaves]))
