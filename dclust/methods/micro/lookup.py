"""A row's cluster is that of its nearest entity."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from dclust.data.centres import Centres
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block
from dclust.methods.columns import Columns
from dclust.methods.micro.sizes import point_width
from dclust.methods.numbering import clusters_of


@dataclass(frozen=True)
class Lookup:
    nearest: Centres
    clusters: Array  # of each entity

    def __call__(self, block: Block) -> Array:
        return clusters_of(self.nearest.labels(block), np.asarray(self.clusters, np.int32))

    @property
    def arrays(self) -> dict[str, Array]:
        return {
            "factors": self.nearest.space.factors,
            "share_weights": self.nearest.space.share_weights,
            "entities": self.nearest.points,
            "entity_clusters": np.asarray(self.clusters, np.int32),
        }

    @classmethod
    def of_saved(cls, arrays: Mapping[str, Array], columns: Columns, n_clusters: int) -> Self:
        space = Space(arrays["factors"], arrays["share_weights"], columns.category_counts)
        points, clusters, width = arrays["entities"], arrays["entity_clusters"], point_width(columns)
        shapes = points.shape, clusters.shape, space.factors.shape, space.point_factors.shape
        if shapes != ((len(clusters), width), (len(points),), (len(columns.numeric),), (width,)):
            raise ValueError("its columns are not those of its entities")
        if not len(clusters) or clusters.min() < -1 or clusters.max() >= n_clusters:
            raise ValueError("its entities are not in its clusters")
        return cls(Centres(space, points), clusters)
