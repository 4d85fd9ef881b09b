"""The distances from rows to a model's clusters, as `transform` and `kneighbors` report them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dclust.algorithms.alternating import Prototypes
from dclust.base.parameters import check_parameters, whole
from dclust.data.centers import Centers
from dclust.data.neighbors import Neighbors, nearest_by_tiles
from dclust.data.scaling import row_tiles
from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction
from dclust.errors import InputError


@dataclass(frozen=True)
class ClusterDistances:
    """Measures blocks of rows against centers, or against prototypes by their costs."""

    clusters: Centers | Prototypes
    takes_root: bool = False  # of the squared distances
    if_empty: float = np.nan  # the distance of a row that has no values

    def to_all(self, block: Block) -> Array:
        """Return the distance from each row to each cluster."""
        return self._reported(np.ascontiguousarray(self.clusters.to_all(block)), ~block.has_values())

    def to_own(self, block: Block) -> Array:
        """Return the distance from each labeled row to its own cluster, and NaN for the label -1."""
        labels = block.own_labels
        if isinstance(self.clusters, Centers):
            own = self.clusters.to_own(block)
        else:  # a prototype's `to_own` is a term of the objective, which need not be a cost
            own = np.empty(len(block))
            for tile in row_tiles(len(block), len(self.clusters)):
                costs = self.clusters.to_all(block.take(tile))
                own[tile] = costs[np.arange(len(costs)), labels[tile]]
        return np.where(labels < 0, np.nan, np.sqrt(own) if self.takes_root else own)

    def nearest(self, block: Block, count: int) -> Neighbors:
        """Return the `count` nearest clusters of each row."""
        if isinstance(self.clusters, Centers):
            labels, distances = self.clusters.nearest(block, count)
        else:
            labels, distances = nearest_by_tiles(self.clusters.to_all, len(self.clusters), block, count)
        return Neighbors(labels, self._reported(distances, labels[:, 0] < 0))

    def neighbors(self, count: int) -> RowFunction:
        """Return the row function that gives the distances of the nearest clusters, and then their labels."""
        check_parameters({"n_neighbors": count}, {"n_neighbors": whole(1)})
        if count > len(self.clusters):
            raise InputError(
                f"n_neighbors is {count:,}, but the model has only {len(self.clusters):,} clusters; "
                "ask for fewer"
            )
        return partial(self._side_by_side, int(count))

    def _side_by_side(self, count: int, block: Block) -> Array:
        labels, distances = self.nearest(block, count)
        return np.hstack([distances, labels])

    def _reported(self, distances: Array, is_empty: Array) -> Array:
        distances[is_empty] = self.if_empty
        return np.sqrt(distances, out=distances) if self.takes_root else distances
