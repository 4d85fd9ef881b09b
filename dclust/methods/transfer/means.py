"""The clusters' means, sizes and inertia, in one pass over labelled blocks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.sums import Sums
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Reduction


class Described(NamedTuple):
    points: Array
    sizes: Array  # in rows
    inertia: float


@dataclass(frozen=True)
class Means(Reduction[tuple[Sums, Array], Described]):
    geometry: Geometry
    count: int

    def map(self, block: Block) -> tuple[Sums, Array]:
        sizes = np.bincount(block.own_labels + 1, minlength=self.count + 1)[1:]
        return self.geometry.summing.of_labelled(block, self.count), sizes

    def combine(self, first: tuple[Sums, Array], second: tuple[Sums, Array]) -> tuple[Sums, Array]:
        return first[0].plus(second[0]), first[1] + second[1]

    def finish(self, partial: tuple[Sums, Array]) -> Described:
        """The inertia is the scatter less the part that the means explain, which saves a pass."""
        (sums, sizes), geometry = partial, self.geometry
        space, centre = geometry.space, geometry.grand_centre
        points = geometry.best_points(sums, np.tile(centre, (self.count, 1)))
        shares = centre[space.n_numeric :]
        deviations = np.sqrt(np.concatenate([geometry.profile.variances, shares * (1 - shares)]))
        unexplained = (deviations * space.point_factors) ** 2 - ((points - centre) * space.point_factors) ** 2
        return Described(points, sizes, max(float((self._present(sums) * unexplained).sum()), 0.0))

    def _present(self, sums: Sums) -> Array:
        """For each cluster and coordinate, the weight of the rows that have a value there."""
        space, summing = self.geometry.space, self.geometry.summing
        total, absent, categories = np.split(sums.masses, [1, 1 + summing.grid.gap_slots], axis=2)
        numeric = total - absent if absent.size else total.repeat(space.n_numeric, axis=2)
        masses = np.concatenate([numeric, space.by_column(np.add, categories)], axis=2)
        one_by_one = masses.transpose(0, 2, 1).reshape(-1, masses.shape[1], 1)
        return summing.weights(sums._replace(masses=one_by_one)).reshape(self.count, -1)
