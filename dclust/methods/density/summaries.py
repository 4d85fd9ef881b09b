"""The weighted points on which a density method runs: all distinct rows, or micro-clusters of many.

The micro-clusters of `algorithms.micro_clusters` are too few and too even for densities. Those here are
sampled rows, found in three passes:

1. A small uniform sample shows how sparse each region is.
2. The representatives are drawn, half of them uniformly and half in favor of sparse regions (Palmer and
   Faloutsos). That is where noise must be told from the edges of clusters, and from small clusters.
3. Each row is counted for its nearest representative, with its distance.

As with the data bubbles of Breunig, Kriegel, Kröger and Sander, the distances between the representatives
then give estimates of those between the rows, so that all parameters keep their meaning.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dclust.algorithms.micro_clusters import MIN_COMPLETE
from dclust.algorithms.reachability import Edges, ListedPairs, NeighborSearch, enough
from dclust.algorithms.spaces import Space
from dclust.data.centers import MetricContext
from dclust.engine.accumulators import FixedPoint
from dclust.engine.block import Array, Block, points_as_rows
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, Reduction
from dclust.engine.sampling import SampledRows, TopK, content_hashes, uniform
from dclust.errors import InputError
from dclust.wording import counted

NEIGHBORS = 10  # the representatives around one from which its density is estimated
PILOT_RATIO = 8  # the representatives for each row of the first sample
MIN_PILOT_ROWS = 256
SPARSEST = 0.998  # regions that are sparser than this fraction of the rows all get the same favor
OVERHANG = 0.75  # the radii by which a region's rows reach beyond its representatives, on average
_VALUES_AT_ONCE = 2**19  # of coordinates, which categories may make far wider than the rows


class Extents(NamedTuple):
    """How much nearer the rows of each micro-cluster come to their surroundings than its representative."""

    radii: Array  # the root of the mean squared length from the representative to its rows
    shrinks: Array  # the spacing of the rows there, as a fraction of that of the representatives

    def to_rows(self, points: Array, lengths: Array) -> Array:
        """Estimate the lengths to the nearest rows of micro-clusters, from those to their representatives."""
        gaps = lengths - OVERHANG * self.radii[points]
        return np.asarray(np.maximum(gaps, lengths * self.shrinks[points]))

    def between(self, first: Array, second: Array, lengths: Array) -> Array:
        """Estimate the gaps between pairs of micro-clusters.

        Rows lie up to about two radii out, so two within that touch. Across a wide gap the nearest
        representatives are those at its edges, whose rows lie beside them and not in the gap.
        """
        touching = 2 * (self.radii[first] + self.radii[second])
        gaps = np.sqrt(np.maximum(lengths * lengths - touching * touching, 0))
        return np.asarray(np.maximum(gaps, lengths * np.minimum(self.shrinks[first], self.shrinks[second])))


@dataclass(frozen=True)
class WeightedPoints:
    """The distinct rows as points with weights, in an order that the values alone decide."""

    space: Space
    search: NeighborSearch
    weights: Array
    rows: Block  # the first copy of each
    row_numbers: Array  # of those

    @classmethod
    def of(cls, space: Space, sample: SampledRows, place: str, is_summary: bool = False) -> Self:
        """Return the distinct rows of a sample, with their missing values filled in."""
        order = np.argsort(sample.rows)
        given = space.coordinates(sample.block)[order] + 0.0  # which turns -0.0 into 0.0
        if not (is_placed := ~np.isnan(given).all(axis=1)).any():
            raise InputError(f"{place}: no row has the values that the metric needs; check the input")
        given, order = given[is_placed], order[is_placed]
        filled = _filled_from_nearest(space, given) if np.isnan(given).any() else given
        firsts, owners = _copies(filled)
        if filled is not given:
            # A row with a missing value may be at distance 0 from several points. It must count for the one
            # that a prediction finds, which leaves the others empty.
            nearest = space.search(filled[firsts]).nearest(given)[0][:, 0]
            used, owners = np.unique(nearest, return_inverse=True)
            firsts = firsts[used]
        weights, kept = np.bincount(owners, sample.block.row_weights[order]), order[firsts]
        search = space.search(filled[firsts], is_summary)
        return cls(space, search, weights, sample.block.take(kept), sample.rows[kept])

    @property
    def extents(self) -> Extents | None:
        """The extents of the micro-clusters, or None if each point stands only for its copies."""
        return None

    def spanning_tree(self, cores: Array, alpha: float = 1.0, limit: float = math.inf) -> Edges:
        """Return the minimum spanning forest of mutual reachability, in lengths."""
        return self.search.spanning_tree(cores, alpha, limit)

    def cores(self, min_samples: int, limit: float = math.inf) -> Array:
        """Return each point's core distance as a length, or infinity if it exceeds the limit."""
        return self.search.radii(self.weights, min_samples, limit)

    def findings(self) -> list[str]:
        """Return the sentences that tell users what the method ran on."""
        return []


def _copies(points: Array) -> tuple[Array, Array]:
    """Return the first copy of each distinct point, and which of those each point equals."""
    _, firsts, owners = np.unique(content_hashes(points_as_rows(points)), True, True)
    return firsts, owners


def _filled_from_nearest(space: Space, points: Array) -> Array:
    """Return the points with missing values taken from the nearest complete point.

    The columns' medians would build bridges between clusters, so they serve only if few points are complete.
    """
    points = np.where(np.isnan(points).all(axis=0), 0.0, points)
    is_complete = ~np.isnan(points).any(axis=1)
    if is_complete.mean() < MIN_COMPLETE:
        return np.where(np.isnan(points), np.nanquantile(points, 0.5, axis=0, method="lower"), points)
    complete, others = points[is_complete], points[~is_complete]
    complete = complete[_copies(complete)[0]]
    donors = complete[space.search(complete).nearest(others)[0][:, 0]]
    points[~is_complete] = np.where(np.isnan(others), donors, others)
    return points


def tiles_of(block: Block, width: int) -> list[Block]:
    """Cut a block into parts whose coordinates take little memory. There is at least one."""
    step = max(_VALUES_AT_ONCE // width, 256)
    return [block.take(slice(first, first + step)) for first in range(0, len(block) or 1, step)]


def nearest_points(space: Space, search: NeighborSearch, block: Block) -> tuple[Array, Array]:
    """Return each row's nearest point and the length to it, or -1 and infinity if the row has no place."""
    found = [nearest_of(search, space.coordinates(tile)) for tile in tiles_of(block, search.points.shape[1])]
    return np.concatenate([own[0] for own in found]), np.concatenate([own[1] for own in found])


def nearest_of(search: NeighborSearch, queries: Array, limit: float = math.inf) -> tuple[Array, Array]:
    """Return each query's nearest point within the limit and the length to it, or else -1 and infinity."""
    is_missing = np.isnan(queries)
    placed = np.flatnonzero(~is_missing.all(axis=1)) if is_missing.any() else slice(None)
    points, lengths = np.full(len(queries), -1), np.full(len(queries), np.inf)
    points[placed], lengths[placed] = (own[:, 0] for own in search.nearest(queries[placed], 1, limit))
    return points, lengths


@dataclass(frozen=True)
class DensitySummary(WeightedPoints):
    """Micro-clusters: sampled rows, each with the weight of the rows that are nearest to it."""

    neighbors: Array  # the NEIGHBORS nearest other representatives of each
    lengths: Array  # to those
    radii: Array
    dimension: float  # the power of a radius with which the weight within it grows

    @cached_property
    def _nearby_weights(self) -> Array:
        """The weight within the length to the last neighbor, half of whose own rows lie farther out."""
        weights = self.weights[self.neighbors]
        return np.asarray(self.weights + weights.sum(axis=1) - weights[:, -1] / 2)

    def _shrunk(self, weight: float) -> Array:
        """Return the radius that holds this weight, as a fraction of the length to the last neighbor."""
        return np.asarray(np.minimum(weight / self._nearby_weights, 1) ** (1 / self.dimension))

    @cached_property
    def extents(self) -> Extents:
        return Extents(self.radii, self._shrunk(NEIGHBORS))

    def spanning_tree(self, cores: Array, alpha: float = 1.0, limit: float = math.inf) -> Edges:
        """Return the forest of the estimated gaps: between neighbors, and along the representatives' tree."""
        count, tree = len(self.weights), self.search.spanning_tree(cores, alpha)
        ours = np.append(np.arange(count).repeat(self.neighbors.shape[1]), tree.first)
        theirs = np.append(self.neighbors, tree.second)
        lengths = np.append(self.lengths, alpha * tree.lengths)
        pairs = np.minimum(ours, theirs) * count + np.maximum(ours, theirs)
        pairs, once = np.unique(pairs, return_index=True)
        first, second = np.divmod(pairs, count)
        gaps = self.extents.between(first, second, lengths[once])
        return ListedPairs(count, first, second, gaps).spanning_tree(cores, alpha, limit)

    def cores(self, min_samples: int, limit: float = math.inf) -> Array:
        """Estimate the core distances of the rows around each representative.

        Counting whole micro-clusters is too coarse if a few of them hold `min_samples`. The rows are then
        taken to be spread evenly, as far as the micro-cluster's own radius allows that.
        """
        coarse = self.search.radii(self.weights, min_samples)
        even = self.lengths[:, -1] * self._shrunk(min_samples - 1)
        own_share = np.minimum(min_samples / self.weights, 1) ** (1 / self.dimension)
        fine = even.clip(coarse - 2 * self.radii, coarse + 2 * self.radii * own_share)
        cores = np.where(self._nearby_weights >= enough(min_samples), fine, coarse)
        return np.where(cores <= limit, cores, np.inf)

    def findings(self) -> list[str]:
        return [
            f"The method ran on {counted(len(self.weights), 'micro-cluster')}, not on single rows, so "
            "densities are estimated, and a cluster as small as a few of them may be missed; each row was "
            "judged as noise or not by itself."
        ]


@dataclass(frozen=True)
class DensityBiasedSample(TopK[SampledRows]):
    """Draws rows in proportion to their weight, times 1 plus a favor that grows with the squared spacing."""

    space: Space
    pilot: NeighborSearch
    spacings: Array  # the length from each point of the pilot to its last neighbor
    widest: float  # a greater spacing gets no more favor than this one
    greatest_favor: float
    least_score: float  # rows below it are as good as never drawn, so most need no search
    seed: int

    def score(self, block: Block) -> Array:
        priorities = block.row_weights / uniform(self.seed, "density summary", block.start, len(block))
        rows = np.flatnonzero(priorities * (1 + self.greatest_favor) > self.least_score)
        points, lengths = nearest_points(self.space, self.pilot, block.take(rows))
        spacings = np.minimum(np.maximum(self.spacings[points], lengths) / self.widest, 1)
        scores = np.zeros(len(block))
        scores[rows] = priorities[rows] * (1 + self.greatest_favor * spacings * spacings) * (points >= 0)
        return np.where(scores > self.least_score, scores, 0)

    def finish(self, partial: SampledRows) -> SampledRows:
        return partial


@dataclass(frozen=True)
class MicroClusterSums(Reduction[tuple[Array, Array], tuple[Array, Array]]):
    """Adds up, for each representative, the weight of its rows and their weighted squared lengths."""

    space: Space
    search: NeighborSearch
    units: Array  # each representative's lengths are fractions of this, and count as 1 at most
    weight_format: FixedPoint
    scatter_format: FixedPoint

    def map(self, block: Block) -> tuple[Array, Array]:
        points, lengths = nearest_points(self.space, self.search, block)
        weights = self.weight_format.zeros(len(self.units))
        scatters = self.scatter_format.zeros(len(self.units))
        fractions = np.minimum(lengths, self.units[points]) / self.units[points]
        self.weight_format.add(weights, block.row_weights, points)
        self.scatter_format.add(scatters, block.row_weights * fractions * fractions, points)
        return weights, scatters

    def combine(self, first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] + second[0], first[1] + second[1]

    def finish(self, partial: tuple[Array, Array]) -> tuple[Array, Array]:
        return self.weight_format.to_float(partial[0]), self.scatter_format.to_float(partial[1])


def summarize_density(
    context: MetricContext, space: Space, sample: SampledRows, size: int, seed: int, place: str
) -> Plan[DensitySummary]:
    """Find up to `size` micro-clusters in two passes, given a uniform sample."""
    current_progress().begin("Finding micro-clusters", None)
    profile, pilot = context.profile, WeightedPoints.of(space, sample, place, is_summary=True)
    spacings = _neighbors(pilot.search)[1][:, -1]
    widest = float(np.quantile(spacings, SPARSEST))
    greatest_favor = 1 / float(np.average(np.minimum(spacings / widest, 1) ** 2, weights=pilot.weights))
    # Half the score at which the sample is expected to end. Unequal weights make that hard to foresee.
    can_foresee = not profile.weight_range and MIN_PILOT_ROWS <= size < profile.n_counted / 4
    least_score = pilot.weights.sum() / size if can_foresee else 0
    drawn = yield DensityBiasedSample(
        size, space, pilot.search, spacings, widest, greatest_favor, least_score, seed
    )

    chosen = WeightedPoints.of(space, drawn, place, is_summary=True)
    neighbors, lengths = _neighbors(chosen.search)
    weight_format = context.summing.weight_format
    top = np.frexp([(profile.weight_range or (1, 1))[1]])[1]
    scatter_format = FixedPoint(weight_format.bits, top, weight_format.bits)
    weights, scatters = yield MicroClusterSums(
        space, chosen.search, lengths[:, -1], weight_format, scatter_format
    )
    weights = np.maximum(weights, chosen.weights)  # a row may be at distance 0 from another representative
    radii = np.sqrt(scatters / weights) * lengths[:, -1]
    found = space, chosen.search, weights, chosen.rows, chosen.row_numbers
    return DensitySummary(
        *found, neighbors, lengths, radii, _dimension(lengths, chosen.search.points.shape[1])
    )


def _neighbors(search: NeighborSearch) -> tuple[Array, Array]:
    """Return each point's nearest others, at lengths above 0. A single point is its own neighbor."""
    if len(search) == 1:
        return np.zeros((1, 1), np.int64), np.ones((1, 1))
    neighbors, lengths = search.neighbors(min(NEIGHBORS, len(search) - 1))
    return neighbors, lengths.clip(1e-150)


def _dimension(lengths: Array, width: int) -> float:
    """Estimate the intrinsic dimension from the lengths to the nearest neighbors, as Levina and Bickel do."""
    growth = float(np.log(lengths[:, -1:] / lengths[:, :-1]).mean()) if lengths.shape[1] > 1 else 0
    return round(min(max(1 / growth, 1), width), 1) if growth else width
