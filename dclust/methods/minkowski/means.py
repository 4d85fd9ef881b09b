"""Centres and spreads for r = 2, which a single pass gives."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.profile import Profile
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import Labelled, RowFunction
from dclust.engine.reduction import Plan, Reduction
from dclust.kernels.spreads import FIELDS, HIGH, LIFT, LOW, MASS, WIDTH, add_spreads
from dclust.metrics.moments import ClusterMoments
from dclust.metrics.scatter import cluster_groups

LEAST_UNITS = 2.0**30  # of the grid, in a row's share of a spread
MOST_CANCELLED = 2.0**20


class Centred(NamedTuple):
    """Each matrix is clusters x columns. Where a cluster has no values, its centre stays."""

    points: Array
    spreads: Array  # the sums of w |scaled deviation|^r
    earlier_spreads: Array  # around the earlier centres
    empty: Array


def means(geometry: Geometry, label: RowFunction, earlier: Array) -> Plan[Centred]:
    quick: Centred | None = yield Labelled(label, Spreading.of(geometry, earlier))
    return quick or (yield from _exact_means(geometry, label, earlier))


def _exact_means(geometry: Geometry, label: RowFunction, earlier: Array) -> Plan[Centred]:
    moments = yield Labelled(label, ClusterMoments(len(earlier), ()))
    clusters, _ = cluster_groups(moments, np.arange(len(earlier)))
    weights, squared = clusters.present, geometry.space.factors**2
    points, spreads = np.where(weights > 0, clusters.means, earlier), clusters.deviations * squared
    return Centred(points, spreads, spreads + weights * (points - earlier) ** 2 * squared, moments.rows == 0)


class Totals(NamedTuple):
    counts: Array
    limbs: Array  # 6 x clusters x columns
    low: Array
    high: Array


@dataclass(frozen=True)
class Spreading(Reduction[Totals, Centred | None]):
    """Of labelled blocks. None if the grid, which the columns' ranges set, is too coarse for some cluster."""

    centres: Array
    factors: Array
    scales: Array
    step: float
    weight_scale: float
    weigh: bool

    @classmethod
    def of(cls, geometry: Geometry, centres: Array) -> "Spreading":
        profile = geometry.profile
        sizes = [reach(profile, np.zeros(1)), reach(profile, centres).max(axis=0)]
        scales = np.ldexp(1.0, -np.frexp(sizes)[1].clip(-500))
        heaviest = max(math.frexp(profile.weight_range[1])[1], -900) if profile.weight_range else 0
        step = 2.0 ** min(62 - profile.n_rows.bit_length(), 50)
        weigh = bool(profile.weight_range or profile.gaps.any())
        return cls(centres, geometry.space.factors, scales, step, 2.0**-heaviest, weigh)

    @cached_property
    def _padded(self) -> list[Array]:
        padding = np.zeros((len(self.centres) + 2, -self.centres.shape[1] % WIDTH))
        both = frozen(np.hstack([np.vstack([self.centres, self.scales]), padding]))
        return [both[:-2], both[-2:]]

    def map(self, block: Block) -> Totals:
        (count, width), labels = self.centres.shape, frozen(block.own_labels, np.int32)
        space = np.zeros(self._padded[0].size * FIELDS + 8)
        sums = space[-space.ctypes.data % 64 // 8 :][: space.size - 8].reshape(count, -1, FIELDS, WIDTH)
        sums[:, :, LOW], sums[:, :, HIGH] = np.inf, -np.inf
        counts = np.zeros(count, np.int64)
        rest: tuple[Any, ...] = (*self._padded, self.step, self.weight_scale, self.weigh, sums, counts)
        safe = max(len(block) - -width % WIDTH, 0)
        add_spreads(block.numbers, block.weights, labels[:safe], *rest)
        if safe < len(block):  # the kernel reads past a row's end
            last = frozen(block.numbers.take(range(safe, len(block) + WIDTH), axis=0, mode="clip"))
            add_spreads(last, block.weights[safe:], labels[safe:], *rest)
        fields = sums.transpose(2, 0, 1, 3).reshape(FIELDS, count, -1)[:, :, :width]
        limbs = fields[:LOW].view(np.int64) - counts[:, None] * np.float64(LIFT).view(np.int64)
        if not self.weigh:
            limbs[MASS], limbs[MASS + 1] = counts[:, None] * int(self.step), 0
        return Totals(counts, limbs, fields[LOW], fields[HIGH])

    def combine(self, first: Totals, second: Totals) -> Totals:
        low, high = np.minimum(first.low, second.low), np.maximum(first.high, second.high)
        return Totals(first.counts + second.counts, first.limbs + second.limbs, low, high)

    def finish(self, partial: Totals) -> Centred | None:
        counts, limbs, low, high = partial
        sums, squares, masses = limbs[::2] + limbs[1::2] / self.step
        points = np.divide(sums, masses, out=np.zeros_like(sums), where=masses > 0) / self.scales[0]
        points = np.where(low <= high, np.minimum(np.maximum(points, low), high) + 0.0, self.centres)
        spreads = np.where(low < high, squares - masses * ((points - self.centres) * self.scales[1]) ** 2, 0)
        least = np.maximum(counts[:, None] * LEAST_UNITS / self.step, squares / MOST_CANCELLED)
        if ((low < high) & (spreads < least)).any():
            return None
        unit = (self.factors / self.scales[1]) ** 2 / self.step / self.weight_scale
        return Centred(points, spreads * unit, squares * unit, counts == 0)


def reach(profile: Profile, points: Array) -> Array:
    """How far a value of each column can lie from these."""
    return np.where(profile.low <= profile.high, np.maximum(profile.high - points, points - profile.low), 0)
