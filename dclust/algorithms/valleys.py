"""A valley is a stretch of a line on which values lie less densely than somewhere on each side of it.

One hump has none, however skewed, flat or heavy-tailed it is, so a valley is evidence of two groups that
assumes no shape for either. `valley_evidence` measures that evidence, by comparing the spacings of the sorted
values at all scales, as Dümbgen and Walther (2008) do. The other functions give lines to look along: a
column, the directions that cut the rows in two best, and those between neighboring centers.
"""

from collections.abc import Iterator

import numpy as np

from dclust.algorithms.spanning_trees import prim
from dclust.engine.block import Array
from dclust.engine.sampling import RNG

SHALLOW = 0.85  # a dip to this fraction of the lower peak's density is no valley, on however many rows
MIN_PEAK = 4  # spacings between the values of a peak, at least
STEPS = 48  # the ranks at which a line is looked at, unless a caller asks for more
APART = 3  # a gap this many times as wide as those beside it is not a step of rounding
PURSUIT_ITERATIONS = 12


def valley_evidence(values: Array, steps: int = STEPS) -> float:
    """Return the log-likelihood ratio for the clearest valley among these values, or 0 if there is none.

    A stretch is compared with the densest stretch on its left and with that on its right, and the weaker of
    the two ratios counts, less what the search for them gains by chance.
    Stretches begin and end at about `steps` evenly spaced ranks.
    """
    if len(values) < 2 * MIN_PEAK + 2:
        return 0.0
    steps = min(steps, len(values) - 1)
    edges = np.sort(values)[np.linspace(0, len(values) - 1, steps + 1).round().astype(np.intp)]
    if not edges[-1] > edges[0]:
        return 0.0
    edges = (edges - edges[0]) / (edges[-1] - edges[0])
    lengths = np.unique((1.5 ** np.arange(np.log(0.7 * steps) / np.log(1.5))).round().astype(np.intp))
    counts = lengths * (len(values) - 1) / steps
    starts = np.arange(steps + 1)
    ends, origins = starts + lengths[:, None], starts - lengths[:, None]
    # For each length and edge: the width of the stretch that starts there, and of the one that ends there.
    after = np.where(ends <= steps, edges[ends.clip(max=steps)] - edges, np.inf)
    before = np.where(origins >= 0, edges - edges[origins.clip(0)], np.inf)
    is_peak = counts >= MIN_PEAK
    left = np.minimum.accumulate(before[is_peak], axis=1)
    right = np.minimum.accumulate(after[is_peak, ::-1], axis=1)[:, ::-1]
    length, start = np.nonzero(ends < steps)
    count, width, peaks = counts[length], SHALLOW * after[length, start], counts[is_peak, None]
    sides = left[:, start], right[:, ends[length, start]]
    is_lower = np.logical_and(*((peaks * width > count * side.clip(max=1e9)).any(axis=0) for side in sides))
    count, width = count[is_lower], width[is_lower]
    ratios = [_log_ratio(count, width, peaks, side[:, is_lower], len(values)) for side in sides]
    return float(np.minimum(*(each.max(axis=0, initial=0) for each in ratios)).max(initial=0))


def _log_ratio(count: Array, width: Array, peak_count: Array, peak_width: Array, n_values: int) -> Array:
    """Return the log-likelihood ratio for a stretch being less dense than a peak, or 0 where it is not.

    Short stretches are many, so that some differ by chance. The ratio is lowered for that.
    """
    peak_width = peak_width.clip(1e-12, 1e9)
    density = (count + peak_count) / (width + peak_width)
    expected = density * width
    ratio = count * np.log(count / expected) + peak_count * np.log(peak_count / (density * peak_width))
    by_chance = 2 * np.log(n_values / 2 / np.minimum(expected, peak_count)).clip(0)
    return np.asarray(np.where(count < expected, ratio - by_chance, 0))


def unrounded(column: Array, rng: RNG) -> tuple[Array, Array]:
    """Spread equal values over the interval that they were rounded from, so that rounding leaves no valleys.

    Return the values, and which of them to count. A spike on one value, such as a floor, a ceiling or a
    filled-in mean, is counted only up to the height of its neighbors, unless gaps set it apart.
    """
    levels, level_of, counts = np.unique(column, return_inverse=True, return_counts=True)
    if len(levels) == len(column) or len(levels) < 3:
        return column, np.ones(len(column), bool)
    gaps = np.diff(levels)
    beside = np.pad(gaps, 1)
    beside = np.maximum(beside[:-2], beside[2:])
    is_apart = gaps > np.maximum(APART * beside, column.std() / APART)
    reach = np.pad(np.where(is_apart, beside, gaps) / 2, 1, mode="edge")
    below, above = reach[:-1][level_of], reach[1:][level_of]
    spread = column + (counts > 1)[level_of] * (rng.uniform(len(column)) * (below + above) - below)
    neighbors = np.maximum(np.append(0, counts[:-1] * ~is_apart), np.append(counts[1:] * ~is_apart, 0))
    kept = np.where(neighbors > 0, neighbors / counts, 1)
    return spread, rng.uniform(len(column)) < kept[level_of]


def best_cuts(points: Array) -> Array:
    """Return the rows along some directions that cut them in two well, as lines x rows.

    The points must be centered and uncorrelated. Each column is brought to unit variance, so that a thin gap
    between long groups counts as much as any. 2-means then starts from each axis, and from the directions of
    extreme skewness and kurtosis. The last line is the distance from the center, which parts shells.
    """
    whitened = points / points.std(axis=0)
    radii = np.square(whitened).sum(axis=1)
    kurtosis_axes = np.linalg.eigh((whitened.T * radii) @ whitened)[1].T
    starts = np.vstack([np.eye(whitened.shape[1]), kurtosis_axes[:3], kurtosis_axes[-2:], radii @ whitened])
    lines = starts @ whitened.T
    cuts = np.zeros((len(lines), 1))
    for _ in range(PURSUIT_ITERATIONS):
        is_above = lines > cuts
        share = is_above.mean(axis=1, keepdims=True).clip(1e-9, 1 - 1e-9)
        sums = is_above @ whitened / len(whitened)
        lines = sums @ whitened.T
        # The points are centered, so the means of the two sides are sums / share and -sums / (1 - share).
        cuts = np.square(sums).sum(axis=1, keepdims=True) * (1 / share - 1 / (1 - share)) / 2
    return np.vstack([lines, np.sqrt(radii)])


def between_neighbors(points: Array, centers: Array) -> Iterator[Array]:
    """Yield the rows along the line between two centers, for each edge of the centers' spanning tree.

    The rows are those of the prism whose cross-section is the border between the two clusters. It is equally
    wide all along, whereas the clusters narrow toward their border, which would look like a valley.
    """
    scores = points @ centers.T - np.square(centers).sum(axis=1) / 2  # the higher, the nearer
    for first, second in _spanning_tree(centers):
        direction = centers[second] - centers[first]
        if not (length := direction @ direction):
            continue
        along = (scores[:, second] - scores[:, first]) / length  # the centers are at -1/2 and 1/2
        near = np.flatnonzero(np.abs(along) < 1.5)
        on_border = scores[near] - along[near, None] * (centers @ direction)
        yield along[near[np.isin(on_border.argmax(axis=1), (first, second))]]


def ashman_distance(points: Array, labels: Array) -> float:
    """Return how many deviations apart neighboring clusters lie along the line between them: Ashman's D.

    It is the harmonic mean over the edges of the spanning tree. Slices of a uniform cloud reach 3.46.
    """
    clusters = [points[labels == own] for own in range(labels.max() + 1)]
    means, ratios = np.array([cluster.mean(axis=0) for cluster in clusters]), []
    for first, second in _spanning_tree(means):
        direction = means[second] - means[first]
        variance = np.mean([(clusters[own] @ direction).var(ddof=1) for own in (first, second)])
        ratios.append(np.sqrt(variance) / (direction @ direction))
    return 1 / max(float(np.mean(ratios)), 1e-12)


def _spanning_tree(centers: Array) -> Iterator[tuple[int, int]]:
    """Yield the two ends of each edge of the minimum spanning tree of a few centers."""
    distances = np.square(centers[:, None] - centers).sum(axis=2)
    parents = prim(len(centers), lambda center: (distances[center], distances[center])).parents
    return zip(parents[1:].tolist(), range(1, len(centers)), strict=True)
