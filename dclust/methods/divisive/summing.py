"""The figures of a grown tree on all rows, in one pass."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.exact import as_floats
from dclust.engine.per_row import Labelled, RowFunction
from dclust.engine.reduction import Plan, Reduction, Together
from dclust.methods.divisive.growth import Grown
from dclust.methods.hierarchy.leaves import Leaves
from dclust.methods.hierarchy.tree import Tree
from dclust.methods.kmeans.errors import Totals
from dclust.methods.micro.summaries import Summarising


class Figures(NamedTuple):
    leaves: Leaves
    totals: Totals
    tree: Tree  # a node's height is its scatter
    column_gains: Array  # splits x columns, the numeric ones first: each one's part of the Ward distance


def figures_of(geometry: Geometry, leaf_of: RowFunction, grown: Grown) -> Plan[Figures]:
    space, count = geometry.space, len(grown.means)
    both = Together([Summarising(geometry.centres(grown.means), geometry.summing), _Sizes(count)])
    summaries, sizes = yield Labelled(leaf_of, both)
    leaves = Leaves.of(geometry, summaries.sums, summaries.first_rows)
    # Errors were measured from means that are nearly right, so this correction cancels little.
    excess = (leaves.masses * np.square((leaves.means - grown.means) * space.point_factors)).sum(axis=1)
    scatters = np.maximum(as_floats(summaries.errors) - excess, 0)
    totals = Totals(float(scatters.sum()), sizes)

    divided, means, masses = grown.routing.divided, leaves.means.copy(), leaves.masses.copy()
    gains, heights = np.empty((count - 1, means.shape[1])), np.empty(count - 1)
    for split, kept in reversed(list(enumerate(divided.tolist()))):
        both_masses, step = masses[kept] + masses[split + 1], means[split + 1] - means[kept]
        share = masses[split + 1] / np.where(both_masses > 0, both_masses, 1)
        gains[split] = masses[kept] * share * np.square(step * space.point_factors)
        scatters[kept] = heights[split] = scatters[kept] + scatters[split + 1] + gains[split].sum()
        means[kept], masses[kept] = means[kept] + share * step, both_masses
    starts = np.concatenate([np.arange(space.n_numeric), space.n_numeric + space.offsets])
    return Figures(leaves, totals, Tree.of_splits(divided, heights), np.add.reduceat(gains, starts, axis=1))


@dataclass(frozen=True)
class _Sizes(Reduction[Array, Array]):
    count: int

    def map(self, block: Block) -> Array:
        return np.bincount(block.own_labels + 1, minlength=self.count + 1)[1:]

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> Array:
        return partial
