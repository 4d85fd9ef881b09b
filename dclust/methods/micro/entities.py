"""Weighted points that stand for all rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.sums import Sums
from dclust.engine.block import Array
from dclust.methods.base import Found
from dclust.methods.centroids import found_centres
from dclust.methods.micro.lookup import Lookup
from dclust.methods.micro.telling import notice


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

    def labeller(self, clusters: Array) -> Lookup:
        return Lookup(self.nearest, clusters)

    def results(self) -> dict[str, Any]:
        if self.is_exact:
            return {"algorithm_": "exact", "n_micro_clusters_": 0, "findings": []}
        within = self.scatter.sum()
        total = within + (np.square(self.centred).sum(axis=1) * self.weights).sum()
        finding = notice(len(self), within / total if total else 0)
        return {"algorithm_": "scalable", "n_micro_clusters_": len(self), "findings": [finding]}

    def cluster_centres(self, clusters: Array, count: int) -> Centres:
        """The mean of each cluster's rows, with no pass."""
        totals, members = self.geometry.summing.zeros(count), np.flatnonzero(clusters >= 0)
        for total, own in zip(totals, self.sums, strict=True):
            np.add.at(total, clusters[members], own[members])
        return self.geometry.centres(self.geometry.best_points(totals, self.geometry.grand_centre))

    def found(self, clusters: Array, count: int, results: dict[str, Any], **arrays: Array) -> Found:
        """The clustering in which each entity's rows have its cluster."""
        lookup, shared = self.labeller(clusters), self.results()
        results = shared | results | {"findings": [*shared["findings"], *results.get("findings", ())]}
        centres = self.cluster_centres(clusters, count)
        return found_centres(self.geometry, centres, lookup, results, **lookup.arrays | arrays)
