"""Micro-clusters for the rare far rows that a sample misses."""

from dataclasses import dataclass

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.sums import Sums
from dclust.engine.block import Array, Block
from dclust.engine.sampling import Picked
from dclust.methods.kmeans.errors import Costliest
from dclust.methods.micro.summaries import Summaries, Summarising


@dataclass(frozen=True)
class FarRows(Costliest):
    """Copies of a row count one by one, so that no row farther than the last is left out."""

    def score(self, block: Block) -> Array:
        distances = self.centres.to_own(block)
        return distances * (block.weights > 0) if len(block.weights) else distances


def spread_over(geometry: Geometry, far: Picked, least: float, most: int) -> Array:
    """Points at the rows beyond a squared distance from all others, the farthest first."""
    distances, chosen = far.scores, list[int]()
    while len(chosen) < most and distances.max(initial=0) > least:
        chosen.append(int(distances.argmax()))
        newest = geometry.centres(geometry.points_at(far.block.take(np.array(chosen[-1:]))))
        distances = np.minimum(distances, newest.to_all(far.block)[:, 0])
    return geometry.points_at(far.block.take(np.array(chosen, np.intp)))


def mended(summarising: Summarising, earlier: Summaries, far: Picked) -> Summaries | None:
    """As another pass would make them, if only far rows go to the new points. None if a first row does."""
    labels = summarising.centres.labels(far.block)
    moved = labels != far.block.own_labels
    rows, numbers = far.block.take(moved), far.rows[moved]
    if np.isin(numbers, earlier.first_rows).any():
        return None
    left, come = (
        summarising.of_rows(rows, numbers),
        summarising.of_rows(rows.labelled(labels[moved]), numbers),
    )
    known = slice(len(earlier.errors))
    sums = Sums(*(new - old for new, old in zip(come.sums, left.sums, strict=True)))
    errors, first_rows = come.errors - left.errors, come.first_rows
    for total, part in zip((*sums, errors), (*earlier.sums, earlier.errors), strict=True):
        total[known] += part
    first_rows[known] = earlier.first_rows
    return Summaries(sums, errors, first_rows)
