"""How one table's rows are measured, and what the centre of a set of them is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dclust.data.centres import Centres
from dclust.data.profile import Profile
from dclust.data.scaling import Space, grand_mean
from dclust.data.sparse_shares import row_strips
from dclust.data.sums import Summing, Sums
from dclust.engine.block import Array, Block


@dataclass(frozen=True)
class Geometry:
    space: Space
    profile: Profile
    modal: bool  # a centre holds the commonest categories, not their shares

    @cached_property
    def summing(self) -> Summing:
        return Summing.of(self.profile, self.space)

    @cached_property
    def mean_variance(self) -> float:
        return self.space.mean_variance(self.profile)

    @cached_property
    def grand_centre(self) -> Array:
        return self._allowed(grand_mean(self.profile))

    def centres(self, points: Array) -> Centres:
        return Centres(self.space, points)

    def points_at(self, rows: Block) -> Array:
        return self.space.points(rows, self.grand_centre)

    def best_points(self, sums: Sums, earlier: Array) -> Array:
        """The centre of each cluster. Where its rows say nothing, it stays as it was."""
        means = self.summing.means(sums)
        np.copyto(means, earlier, where=np.isnan(means))
        return self._allowed(means)

    def shift(self, before: Array, after: Array) -> float:
        total = 0.0
        for strip in row_strips(*after.shape) if self.space.category_counts else [slice(None)]:
            steps = (after[strip] - before[strip]) * self.space.point_factors
            total += float(np.square(steps, out=steps).sum())
        return total

    def _allowed(self, points: Array) -> Array:
        return self.space.modal(points) if self.modal else self.space.allowed(points)
