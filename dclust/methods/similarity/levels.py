"""Large graphs: transfers gather the entities into groups, level by level, as in the Louvain method."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dclust.engine.block import Array
from dclust.methods.micro.sizes import USUAL_COUNT
from dclust.methods.similarity.agglomerative import agglomerative
from dclust.methods.similarity.graph import Graph
from dclust.methods.similarity.transfers import NO_PARTS, gathered, refined

Search = Callable[[Graph, int | None], Array]
GROWTH = 2
MOST_CYCLES = 5
LEAST_GAIN = 1e-3  # of the criterion, for another cycle to follow
RELAXATIONS = (1 / 2, 1 / 4, 1 / 16, 1 / 256, 0)  # of the shift


class Level(NamedTuple):
    graph: Graph
    groups: Array  # of its entities: those of the next level


class Coarsened(NamedTuple):
    levels: list[Level]
    top: Graph


def coarsened(graph: Graph, most: int, fewest: int | None = None, parts: Array = NO_PARTS) -> Coarsened:
    """Until there are at most so many groups, or no two gain by merging.

    With `fewest` the search must end at a given count, so it goes on at a loss: under lower shifts, and then
    by bundling groups that have no link.
    """
    # Unchecked, a group can flood several clusters in one level. The search is to make the last merges.
    levels, total = [], graph.masses.sum()
    heaviest = GROWTH * total / most
    for factor in (1, *RELAXATIONS) if fewest else (1,):
        while len(graph) > most:
            relaxed = replace(graph, shift=graph.shift * factor, averaged=False)
            groups = gathered(relaxed, fewest or 1, heaviest, parts)
            if groups.max() + 1 < len(graph):
                levels.append(Level(graph, groups))
                graph, parts = graph.contracted(groups), _of_groups(parts, groups)
            elif heaviest > total:
                break
            else:
                heaviest *= GROWTH
    if fewest and len(graph) > most:
        levels.append(Level(graph, _bundles(graph, most)))
        graph = graph.contracted(levels[-1].groups)
    return Coarsened(levels, graph)


def _of_groups(parts: Array, groups: Array) -> Array:
    if not len(parts):
        return parts
    result = np.empty(groups.max() + 1, np.int32)
    result[groups] = parts
    return result


def _bundles(graph: Graph, count: int) -> Array:
    """Dealt out in turn from the heaviest, so that their masses are alike."""
    return np.asarray(np.argsort(np.argsort(-graph.masses, kind="stable")) % count)


def communities(graph: Graph, cycles: int = MOST_CYCLES) -> Array:
    """A quick partition by the sum of b. Of few entities, transfers alone make it."""
    most = USUAL_COUNT if len(graph) > 2 * USUAL_COUNT else 1
    return searched(replace(graph, averaged=False), agglomerative, None, most, True, cycles)[0]


def searched(
    graph: Graph, search: Search, n_clusters: int | None, most: int, refine: bool, cycles: int = MOST_CYCLES
) -> tuple[Array, int]:
    """The labels from a search among at most so many groups, refined at each level; and the groups' count.

    The first groups are made blindly, and can tie clusters together. So the next cycle makes them anew,
    inside the clusters of the last.
    """
    labels, count = _cycle(graph, search, n_clusters, most, refine, NO_PARTS)
    if count == len(graph) or not refine or cycles == 1:
        return labels, count
    worth = graph.worth(labels)
    for _ in range(cycles - 1):
        again = _cycle(graph, search, n_clusters, most, refine, labels)
        if (gain := graph.worth(again[0]) - worth) > graph.tie:
            (labels, count), worth = again, worth + gain
        if gain <= LEAST_GAIN * abs(worth):
            break
    return labels, count


def _cycle(
    graph: Graph, search: Search, n_clusters: int | None, most: int, refine: bool, parts: Array
) -> tuple[Array, int]:
    levels, top = coarsened(graph, max(most, n_clusters or 1), n_clusters, parts)
    if len(parts) and n_clusters is None:  # groups of different parts may still gain by merging
        higher, top = coarsened(top, most)
        levels += higher
    labels = np.arange(len(top)) if n_clusters is None and len(top) > most else search(top, n_clusters)
    for level in [Level(top, np.arange(len(top))), *reversed(levels)]:
        labels = labels[level.groups]
        labels = refined(level.graph, labels, n_clusters) if refine else labels
    return labels, len(top)
