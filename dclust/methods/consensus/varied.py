"""K-Means members that differ in their start, their K, their rows and their columns."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.progress import watcher
from dclust.engine.randomness import Draws, uniform
from dclust.engine.reduction import Around, Partial, Plan, Reduction, Result, wrapping
from dclust.engine.sampling import Picked, distinct
from dclust.methods.kmeans.assignment import Nearest, new_slot
from dclust.methods.kmeans.lloyd import Stop, lloyd
from dclust.methods.kmeans.sample import SampleSolver
from dclust.methods.kmeans.seeding import SEEDINGS


class Variant(NamedTuple):
    nearest: Nearest
    used: Array | None  # of a block's columns, numbers first; None for all
    n_iter: int


@dataclass(frozen=True)
class Varying:
    geometry: Geometry
    sample: Picked
    init: str
    stop: Stop
    row_fraction: float
    column_fraction: float
    seed: int

    def fit(self, number: int, n_clusters: int) -> Plan[Variant]:
        """One start, solved on the sample, so that it needs few iterations on all rows."""
        watcher().begin("Starting the members on a sample", None)
        draws, slot = Draws(self.seed, f"member {number}"), new_slot()
        used = self._columns(draws)
        geometry = self.geometry if used is None else _blind_to(~used, self.geometry)
        points = self._on_sample(geometry, n_clusters, draws)
        if self.row_fraction == 1:
            run = yield from lloyd(geometry, points, self.stop, slot)
        else:
            # Sums must be laid out for weights, which the table itself may lack.
            profile = replace(geometry.profile, weight_range=geometry.profile.weight_range or (1.0, 1.0))
            drawn = _RowDraw(self.seed, f"rows of member {number}", self.row_fraction)
            plan = lloyd(replace(geometry, profile=profile), points, self.stop, slot)
            run = yield from wrapping(plan, lambda reduction: _OnDrawnRows(drawn, reduction))
        return Variant(Nearest(geometry.centres(run.points), slot), used, run.n_iter)

    def _on_sample(self, geometry: Geometry, n_clusters: int, draws: Draws) -> Array:
        """Apart from the plan, which would hold each member's copy of the sample until all have ended."""
        sample = self._thinned(draws, n_clusters)
        start = SEEDINGS[self.init](geometry, sample, n_clusters, draws)
        with SampleSolver(geometry, distinct(sample.block), n_clusters) as solver:
            return solver.solve(start).points

    def _columns(self, draws: Draws) -> Array | None:
        if self.column_fraction == 1:
            return None
        useful = np.flatnonzero(varying_columns(self.geometry))
        order = np.argsort(draws.uniform(len(useful)), kind="stable")
        chosen = useful[order[: max(round(self.column_fraction * len(useful)), 1)]]
        return np.isin(np.arange(self.geometry.space.n_columns), chosen)

    def _thinned(self, draws: Draws, n_clusters: int) -> Picked:
        block, rows, scores = self.sample
        if self.row_fraction == 1:
            return self.sample
        count = max(round(self.row_fraction * len(rows)), n_clusters)
        kept = np.sort(np.argsort(draws.uniform(len(rows)), kind="stable")[:count])
        return Picked(block.take(kept), rows[kept], scores[kept])


def varying_columns(geometry: Geometry) -> Array:
    """Numbers first."""
    profile = geometry.profile
    categorical = [np.count_nonzero(shares) > 1 for shares in profile.shares]
    return np.concatenate([profile.low < profile.high, np.array(categorical, bool)])


def _blind_to(unused: Array, geometry: Geometry) -> Geometry:
    space = geometry.space
    numeric, categorical = np.split(unused, [space.n_numeric])
    shares = np.repeat(categorical, np.array(space.category_counts, np.int64) + 1)
    blind = replace(
        space,
        factors=np.where(numeric, 0, space.factors),
        share_weights=np.where(shares, 0, space.share_weights),
    )
    return replace(geometry, space=blind)


class _RowDraw(NamedTuple):
    seed: int
    purpose: str
    fraction: float


@dataclass(frozen=True)
class _OnDrawnRows(Around[Partial, Result]):
    """Another reduction, for which the rows that are not drawn have no weight."""

    draw: _RowDraw
    inner: Reduction[Partial, Result]

    def map(self, block: Block) -> Partial:
        seed, purpose, fraction = self.draw
        is_drawn = uniform(seed, purpose, block.start, len(block)) < fraction
        return self.inner.map(block.weighted(block.row_weights * is_drawn))
