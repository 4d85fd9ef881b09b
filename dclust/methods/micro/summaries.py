"""The exact weight, centroid and scatter of the rows nearest to each of some points, in one pass."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.sums import Summing, Sums
from dclust.engine.block import Array, Block
from dclust.engine.exact import as_floats, exact_sums
from dclust.engine.reduction import Reduction
from dclust.methods.kmeans.errors import weighted_errors
from dclust.methods.micro.entities import Entities

NO_ROW = np.iinfo(np.int64).max


class Summaries(NamedTuple):
    sums: Sums
    errors: Array  # exact, about the points themselves
    first_rows: Array


@dataclass(frozen=True)
class Summarising(Reduction[Summaries, Summaries]):
    """Of labelled blocks."""

    centres: Centres
    summing: Summing

    def map(self, block: Block) -> Summaries:
        return self.of_rows(block, np.arange(block.start, block.start + len(block)))

    def of_rows(self, rows: Block, numbers: Array) -> Summaries:
        count, labels = len(self.centres), rows.own_labels
        first_rows = np.full(count + 1, NO_ROW)
        np.minimum.at(first_rows, labels, numbers)
        errors = exact_sums(weighted_errors(self.centres, rows), labels, count)
        return Summaries(self.summing.of_labelled(rows, count), errors, first_rows[:-1])

    def combine(self, first: Summaries, second: Summaries) -> Summaries:
        first_rows = np.minimum(first.first_rows, second.first_rows)
        return Summaries(first.sums.plus(second.sums), first.errors + second.errors, first_rows)

    def finish(self, partial: Summaries) -> Summaries:
        return partial


def of_summaries(geometry: Geometry, points: Array, summaries: Summaries) -> Entities:
    """The points that no row of any weight is nearest to are left out."""
    kept = ~summaries.sums.empty
    sums, points = Sums(*(part[kept] for part in summaries.sums)), points[kept]
    centroids = geometry.best_points(sums, points)
    # The points lie close to the centroids, so this correction is small and cancels little.
    shifts = np.square((centroids - points) * geometry.space.point_factors)
    excess = (shifts * geometry.summing.present_weights(sums)).sum(axis=1)
    scatter = np.maximum(as_floats(summaries.errors[kept]) - excess, 0)
    first_rows = summaries.first_rows[kept]
    return Entities(
        geometry, geometry.centres(points), centroids, sums, scatter, first_rows, np.empty(0, int)
    )
