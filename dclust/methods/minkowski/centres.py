"""Each cluster's Minkowski centre in each column, and its spread: the sum of w |scaled deviation|^r."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block, frozen
from dclust.engine.exact import as_floats, integers_of
from dclust.engine.per_row import Labelled, RowFunction
from dclust.engine.reduction import Plan, Reduction
from dclust.kernels.exact import BINS, add_by_group
from dclust.kernels.histograms import Binning, solve, summarise
from dclust.kernels.powers import WIDTH
from dclust.methods.alternating.members import in_clusters
from dclust.methods.minkowski.means import Centred, means, reach

PRECISION = 1e-10  # of a centre, as a share of its distance to the cluster's farthest value
NEAR = 1e-4  # a spread that was measured so near the centre needs no new pass
MOST_PASSES = 40
VALUES_AT_ONCE = 2**15
MOST_BINS = 2**20  # with more clusters and columns each has fewer bins, and takes more passes


def centred(geometry: Geometry, label: RowFunction, earlier: Array, r: float, exact: bool) -> Plan[Centred]:
    """Means take one pass. Other centres are then near, and a few more passes make them `exact`."""
    if r == 2:
        return (yield from means(geometry, label, earlier))
    weight_scale = 2.0 ** min(61 - math.frexp(geometry.profile.weight)[1], 1000)
    precision = 0 if r == 1 else PRECISION
    points, window, spreads = earlier, reach(geometry.profile, earlier), []
    for _ in range(MOST_PASSES):
        summarising = Summarising(points, geometry.space.factors, window, r, weight_scale)
        found, doubts, extents = yield Labelled(label, summarising)
        is_known = doubts <= precision / 4 * extents
        is_near = np.abs(found.points - points) <= NEAR * extents
        points = found.points
        spreads.append(found.earlier_spreads)
        window = np.where(doubts > 0, doubts, extents) if r == 1 else extents
        if not exact or (is_known & is_near).all():
            break
    # A centre that was as good as found stays, so that the iteration can reach a fixed point.
    stays = np.abs(points - earlier) <= precision * extents
    new_spreads = np.where(stays, spreads[0], found.spreads)
    return Centred(np.where(stays, earlier, points), new_spreads, spreads[0], found.empty)


class Summary(NamedTuple):
    """In the layout of `kernels.histograms`, for each cluster."""

    masses: Array
    ends: Array
    sums: Array  # in the bins of `kernels.exact`


class Estimate(NamedTuple):
    centred: Centred
    doubts: Array
    extents: Array


@dataclass(frozen=True)
class Summarising(Reduction[Summary, Estimate]):
    """Of labelled blocks."""

    origins: Array
    factors: Array
    window: Array  # the distance from the origin at which the bins end
    r: float
    weight_scale: float

    @property
    def _bins(self) -> int:
        return next((bins for bins in (256, 128, 64) if bins * self.origins.size <= MOST_BINS), 32)

    @property
    def _binning(self) -> Binning:
        return Binning(float(self.r), 2 if self._bins > 64 else 1, self.weight_scale)

    @property
    def _frame(self) -> Array:
        factors = np.broadcast_to(self.factors, self.origins.shape)
        return np.array([self.origins, factors, 1 / np.maximum(self.window, 1e-300)])

    def map(self, block: Block) -> Summary:
        (count, width), frame = self.origins.shape, self._frame
        masses = np.zeros((count, width * self._bins), np.int64)
        ends, binning = np.full((*masses.shape, 2), np.inf), self._binning
        sums = np.zeros((count, BINS, 2 * width), np.int64)
        for k, rows in in_clusters(block, count, max(VALUES_AT_ONCE // width, 64)):
            length = len(rows) + -len(rows) % WIDTH
            terms, spare = np.empty((2 * width + 2, length)), np.empty((2, length), np.int64)
            own = frozen(frame[:, k])
            summarise(block.numbers, block.weights, rows, own, binning, masses[k], ends[k], terms, spare)
            add_by_group(terms.reshape(-1), np.arange(1, 2 * width + 1) * length, sums[k])
        return Summary(masses, ends, sums)

    def combine(self, first: Summary, second: Summary) -> Summary:
        ends = np.minimum(first.ends, second.ends)
        return Summary(first.masses + second.masses, ends, first.sums + second.sums)

    def finish(self, partial: Summary) -> Estimate:
        (count, width), cells = self.origins.shape, self.origins.size
        sums = as_floats(integers_of(partial.sums.swapaxes(0, 1).reshape(BINS, -1)))
        pulls, spreads = sums.reshape(count, 2, width).swapaxes(0, 1)
        masses, ends = frozen(partial.masses.reshape(cells, -1)), frozen(partial.ends.reshape(cells, -1, 2))
        found, scratch = np.empty((5, cells)), np.empty((4, 2 * self._bins + WIDTH))
        solve(masses, ends, self._frame.reshape(3, -1), self._binning, pulls.flatten(), found, scratch)
        points, doubts, extents, after, before = found.reshape(5, count, width)
        share = np.divide(after, before, out=np.zeros_like(after), where=before > 0)
        empty = np.asarray(~partial.masses.any(axis=1))
        return Estimate(Centred(points, spreads * share, spreads, empty), doubts, extents)
