"""Cuts where a leaf's rows are thinnest along a direction (Tasoulis, Tasoulis and Plagianakos)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from dclust.engine.block import Array
from dclust.kernels.bisecting import TIE
from dclust.methods.divisive.planes import Plane
from dclust.methods.divisive.pool import Leaf
from dclust.methods.divisive.principal import length_of, principal_direction

BINS = 2048
# Noise makes shallow minima, and deep ones in the tails.
LEAST_SIDE, MOST_DEPTH = 0.01, 0.8
REACH = 12  # standard deviations. No side of that least share lies beyond 10
KERNEL_REACH = 8  # bandwidths
MOST_WITHOUT = 1 / 3  # of random directions that show no minimum


class Valley(NamedTuple):
    density: float  # of the scores in standard deviations
    threshold: float


def by_density(leaf: Leaf) -> Plane | None:
    direction = principal_direction(leaf)
    valley = deepest_valley(leaf.scores(direction), leaf.weights, leaf.pool.copy)
    return None if valley is None else Plane(direction, valley.threshold)


def by_random_density(leaf: Leaf, seed: int) -> Plane | None:
    """The deepest valley along as many random directions as there are columns (Mirkin 4.3.5)."""
    count, draws, found = leaf.pool.space.n_columns, leaf.draws(seed), list[tuple[Valley, Array]]()
    for tried in range(1, count + 1):
        direction = ndtri(draws.uniform(len(leaf.mean)))
        direction /= length_of(direction)
        if valley := deepest_valley(leaf.scores(direction), leaf.weights, leaf.pool.copy):
            found.append((valley, direction))
        elif tried - len(found) >= MOST_WITHOUT * count:
            return None
    valley, direction = min(found, key=lambda entry: entry[0].density)
    return Plane(direction, valley.threshold)


def bandwidth(scores: Array, weights: Array, copy: float) -> tuple[float, float]:
    """Silverman's, and the standard deviation, of centred scores.

    Rows whose weights are no counts are as many as Kish's effective sample size.
    """
    shares = weights / weights.sum()
    count = 1 / (shares * np.minimum(shares, copy / weights.sum())).sum()
    deviation = math.sqrt((shares * scores**2).sum() * count / (count - 1)) if count > 1 else 0.0
    return deviation * (4 / (3 * count)) ** 0.2, deviation


def deepest_valley(scores: Array, weights: Array, copy: float) -> Valley | None:
    """The lowest interior minimum of a Gaussian kernel estimate, among those that noise would not make."""
    width, deviation = bandwidth(scores, weights, copy)
    low, high = max(scores.min(), -REACH * deviation), min(scores.max(), REACH * deviation)
    if not low < high:
        return None
    step, shares = (high - low) / (BINS - 1), weights / weights.sum()
    inside = (low <= scores) & (scores <= high)
    parts, bins = np.modf((scores[inside] - low) / step)
    masses = sum(
        np.bincount(bins.astype(np.intp) + ahead, shares[inside] * part, BINS + 1)[:BINS]
        for ahead, part in enumerate((1 - parts, parts))
    )
    radius = min(math.ceil(KERNEL_REACH * width / step), 4 * BINS)
    density = gaussian_filter1d(masses, width / step, mode="constant", radius=radius) * (deviation / step)

    before = shares[scores < low].sum() + np.cumsum(masses)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    is_valley = density <= np.minimum(np.roll(density, 1), np.roll(density, -1))
    is_valley &= (density <= MOST_DEPTH * peaks) & (np.minimum(before, 1 - before) * TIE >= LEAST_SIDE)
    if not is_valley.any():
        return None
    is_lowest = is_valley & (density <= density[is_valley].min() * TIE)
    first = int(is_lowest.argmax())
    run = int(is_lowest[first:].argmin())  # between far clusters the estimate is 0 over a stretch
    return Valley(float(density[first]), float(low + (first + (run - 1) / 2) * step))
