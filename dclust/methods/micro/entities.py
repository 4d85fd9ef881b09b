"""Weighted points that stand for all rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.sums import Sums
from dclust.engine.block import Array
from dclust.report.wording import counted, percent


@dataclass(frozen=True)
class Entities:
    """Distinct rows, by first appearance, or micro-clusters. Each holds the rows to which it is nearest."""

    geometry: Geometry
    nearest: Centres
    centroids: Array  # in the input's units
    sums: Sums
    scatter: Array  # the weighted squared distances from each one's rows to its centroid
    first_rows: Array
    of_rows: Array  # each row's entity, or -1 if it has no values or no weight; empty for micro-clusters

    def __len__(self) -> int:
        return len(self.centroids)

    @property
    def is_exact(self) -> bool:
        return len(self.of_rows) > 0

    @cached_property
    def weights(self) -> Array:
        return self.geometry.summing.weights(self.sums)

    @cached_property
    def points(self) -> Array:
        """Scaled, so that their Euclidean distances are the rows'."""
        return np.asarray(self.centroids * self.geometry.space.point_factors)

    @cached_property
    def centred(self) -> Array:
        return np.asarray((self.centroids - self.geometry.grand_centre) * self.geometry.space.point_factors)

    @property
    def value_order(self) -> Array:
        """Their positions, in an order that no shuffle of the rows changes."""
        return np.lexsort(self.centroids.T[::-1])

    def cluster_centres(self, clusters: Array, count: int) -> Centres:
        """The mean of each cluster's rows, with no pass."""
        totals, members = self.geometry.summing.zeros(count), np.flatnonzero(clusters >= 0)
        for total, own in zip(totals, self.sums, strict=True):
            np.add.at(total, clusters[members], own[members])
        return self.geometry.centres(self.geometry.best_points(totals, self.geometry.grand_centre))

    def findings(self) -> list[str]:
        """Return the sentence that tells users of micro-clusters, and of how much scatter they hide."""
        if self.is_exact:
            return []
        within = self.scatter.sum()
        total = within + (np.square(self.centred).sum(axis=1) * self.weights).sum()
        return [
            f"The method ran on {counted(len(self), 'micro-cluster')}, not on single rows; "
            f"{percent(within / total if total else 0)} of the scatter lies within them."
        ]
