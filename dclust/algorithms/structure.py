"""The test for structure tells whether rows form natural groups, or only one cloud.

The cloud that they are held against has one hump, and may be skewed, bounded, correlated, rounded or
heavy-tailed. Its categories are independent of each other and of the numbers. Rows differ from it if

- their categories are associated, or as sparse rows the columns in which they have values,
- a column has a valley in its density,
- once each column has been given a normal shape, which turns a cloud with any marginals into a Gaussian one,
  the rows have a valley along some other line, or K-Means fits them better than it does a uniform box,
- their K-Means clusters lie farther apart than slices of a uniform box, which few rows suffice to show, or
- they are a few points, each repeated many times.

The test takes no seed, so the same rows always get the same verdict. Every sentence on whether there
are natural clusters rests on it.

A spike on one value, such as a floor at zero, makes no valley. A numeric column with two values counts as a
category.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dclust.algorithms.cooccurrence import have_associated_columns
from dclust.algorithms.coordinates import (
    filled,
    less_skewed,
    normal_scores,
    numeric_columns,
    observations,
    principal_coordinates,
)
from dclust.algorithms.k_criteria import Ladder
from dclust.algorithms.sample import SampleSolution, SampleSolver
from dclust.algorithms.valleys import (
    STEPS,
    ashman_distance,
    best_cuts,
    between_neighbors,
    unrounded,
    valley_evidence,
)
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.data.scaling import standardized
from dclust.engine.block import Array, Block, frozen
from dclust.engine.sampling import RNG, distinct
from dclust.engine.sparse import SparseRows

NO_STRUCTURE = (
    "The data show no natural clusters, only one featureless cloud: the clusters are segments that cut it up."
)
# The log-likelihood ratios that a valley needs. Single clouds of many kinds pass one of them in about one
# case of a hundred; `benchmarks/verdict.py` measures that.
IN_A_COLUMN, ALONG_A_CUT, BETWEEN_CENTERS = 4.2, 3.3, 5.0
CUT_PER_AXIS, BETWEEN_PER_AXIS = 0.5, 0.2  # added for each axis, in which a line could be fitted to chance
COLUMN_STEPS, MAX_STEPS = 4096, 512  # the ranks looked at in all columns together, and in one
ROWS_PER_AXIS, MIN_AXES, MAX_AXES = 16, 3, 24  # with fewer rows for each, some direction always shows a gap
CENTER_COUNTS, ROWS_PER_CENTER = (2, 3, 5, 8, 13, 21, 34, 55), 8
FEW_CENTERS, FITTED_ROWS = 8, 1024  # for the two tests that judge K-Means clusters as a whole
BOXES = 2  # the number of uniform data sets with which the K-Means error is compared
# The logarithm of the error must be lower than in the boxes by MIN_LEAD + LEAD_IF_BENT / axes^2. More is
# asked of few axes, because there K-Means also fits a cloud well that is only bent.
MIN_LEAD, LEAD_IF_BENT = 0.025, 0.4
SLICES_APART, BY_CHANCE = 3.5, 13  # Ashman's D must exceed SLICES_APART + BY_CHANCE / sqrt(rows)
SPIKE = 0.04  # the fraction of the rows by which one value stands above its neighbors
MIN_ASSOCIATION = 0.4  # for two columns, their canonical correlation
MIN_CATEGORY_ROWS, MIN_CATEGORY_SHARE, MAX_CATEGORIES = 5, 0.02, 256  # of those that are looked at
FEW_POINTS, MANY_POINTS, MANY_COPIES = 10, 256, 6
BETWEEN_CLUSTERS = 2.0  # less is asked of a valley whose place is given
WITHIN_A_CLUSTER = 3.0  # added to what a valley needs, if it is sought in each of several clusters


@dataclass(frozen=True)
class Verdict:
    """Whether rows have structure, and what shows it: "duplicates", "valley", "categories" or "fit"."""

    evidence: str | None

    @property
    def has_structure(self) -> bool:
        """Whether the rows are more than one cloud."""
        return self.evidence is not None


def structure_verdict(context: MetricContext, rows: Block) -> Verdict:
    """Test a weighted sample of any size for structure."""
    return StructureTest(context, rows).verdict


class StructureTest:
    """Tests a weighted sample for structure, and partitions of it for valleys between their clusters."""

    def __init__(self, context: MetricContext, rows: Block) -> None:
        self.context = context
        self._distinct = distinct(rows.take(rows.row_weights > 0))
        self.rows = observations(context, self._distinct, self._is_discrete)
        columns = numeric_columns(context, self.rows).T
        levels = np.array([len(_levels(column)) for column in columns], np.intp)
        self._flags, self._numbers = columns[levels == 2], columns[levels > 2]

    @cached_property
    def verdict(self) -> Verdict:
        """The first evidence of structure that is found. The cheapest is sought first."""
        if self._is_few_points():
            return Verdict("duplicates")
        if self._has_valley.any():
            return Verdict("valley")
        if self._has_associated_categories() or self._has_associated_columns():
            return Verdict("categories")
        if self._has_valley_across_columns():
            return Verdict("valley")
        return Verdict("fit" if self._beats_a_box() or self._has_clusters_far_apart() else None)

    def sides(self) -> Array | None:
        """Return on which side of its valley each of `rows` lies, if one column alone has a valley."""
        if np.count_nonzero(self._has_valley) != 1:
            return None
        column = self._numbers[self._has_valley.argmax()]
        values = column[~np.isnan(column)]
        cut = self._kmeans(values[:, None], [2])[2].points.mean()
        return np.where(np.isnan(column), -1, column > cut).astype(np.int32)

    def has_valleys_between(self, points: Array) -> bool:
        """Tell whether a valley parts each cluster of these centers from its neighbors."""
        labels = self.context.centers(points).labels(self.rows)
        if len(np.unique(labels)) < len(points) or not self._coordinates.size:
            return False
        means = np.array([self._coordinates[labels == own].mean(axis=0) for own in range(len(points))])
        lines = between_neighbors(self._coordinates, means)
        return all(valley_evidence(line) > BETWEEN_CLUSTERS for line in lines)

    def has_valleys_within(self, points: Array) -> bool:
        """Tell whether any cluster of these centers is itself parted by a valley."""
        labels = self.context.centers(points).labels(self.rows)
        for own in range(len(points)):
            if (inside := self._coordinates[labels == own]).size:
                axes = principal_coordinates(inside, _n_axes(len(inside)))
                if axes.size and _has_valley_along_a_cut(axes, WITHIN_A_CLUSTER):
                    return True
        return False

    # Rows that repeat.

    @cached_property
    def _distinct_levels(self) -> list[Array]:
        """The different values of each numeric column, among the first distinct rows."""
        rows = self._distinct.take(slice(2 * MANY_POINTS))
        return [_levels(column) for column in numeric_columns(self.context, rows).T]

    @cached_property
    def _is_discrete(self) -> bool:
        """Whether rows can be equal by chance, because each column has few values or evenly spaced ones."""
        n_rows = min(len(self._distinct), 2 * MANY_POINTS)
        return not self._distinct.is_sparse and all(
            len(levels) <= max(n_rows / 2, 2) or np.median(gaps := np.diff(levels)) < 1.001 * gaps.min()
            for levels in self._distinct_levels
        )

    def _is_few_points(self) -> bool:
        """Tell whether the rows are copies of a few points, which are not just all the values on a grid."""
        n_points, n_rows = len(self._distinct), self.context.profile.n_counted
        if not 1 < n_points < n_rows / 2 or np.median(self._distinct.weights) < 2 * weight_of_one_row(
            self.context
        ):
            return False
        if not self._is_discrete:
            return n_points <= min(max(n_rows // MANY_COPIES, FEW_POINTS), MANY_POINTS)
        sizes = [len(levels) for levels in self._distinct_levels]
        sizes += [int(np.count_nonzero(shares)) for shares in self.context.profile.shares]
        n_cells = math.prod(max(size, 1) for size in sizes)
        return (n_points == 2 and bool(self._distinct_levels)) or n_points <= min(FEW_POINTS, n_cells // 2)

    # Valleys.

    @cached_property
    def _unrounded(self) -> list[tuple[Array, Array]]:
        """Each numeric column's values without their rounding and skew, and which of them to count."""
        rng = RNG(0, "rounding")
        spread = (unrounded(column[~np.isnan(column)], rng) for column in self._numbers)
        return [(less_skewed(values), is_counted) for values, is_counted in spread]

    @cached_property
    def _has_valley(self) -> Array:
        """Whether each numeric column has a valley of its own. The more columns, the clearer it must be."""
        count = max(len(self._numbers), 1)
        steps = int(np.clip(COLUMN_STEPS // count, STEPS, MAX_STEPS))
        evidence = [valley_evidence(values[is_counted], steps) for values, is_counted in self._unrounded]
        return np.array(evidence) > IN_A_COLUMN + 0.7 * math.log(count)

    @cached_property
    def _coordinates(self) -> Array:
        """The rows on their principal axes, after each column without a valley has been made normal."""
        return self._on_principal_axes(is_kept=self._has_valley)

    def _on_principal_axes(self, is_kept: Array) -> Array:
        """Return the rows' principal coordinates, with normal scores for the columns that are not kept."""
        rng, columns = RNG(0, "normal scores"), np.full(self._numbers.shape, np.nan)
        for at, (values, _) in enumerate(self._unrounded):
            is_present = ~np.isnan(self._numbers[at])
            if not is_kept[at]:
                values = normal_scores(self._numbers[at, is_present], rng) * values.std()
            columns[at, is_present] = (values - values.mean()) * is_present.mean()
        return principal_coordinates(filled(columns.T, rng), _n_axes(len(self.rows)))

    def _has_valley_across_columns(self) -> bool:
        if (n_axes := self._coordinates.shape[1]) < 2:
            return False
        needed = BETWEEN_CENTERS + BETWEEN_PER_AXIS * n_axes
        return _has_valley_along_a_cut(self._coordinates) or any(
            valley_evidence(line) > needed for line in self._lines_between_centers()
        )

    def _lines_between_centers(self) -> Iterator[Array]:
        """Yield the rows between neighboring K-Means centers. Many centers follow rings and spirals too."""
        points = self._coordinates
        counts = [count for count in CENTER_COUNTS if count * ROWS_PER_CENTER <= len(points)]
        for solution in self._kmeans(points, counts).values():
            yield from between_neighbors(points, solution.points)

    # K-Means clusters.

    def _kmeans(self, points: Array, counts: Sequence[int]) -> dict[int, SampleSolution]:
        """Return K-Means solutions of plain points, for those of these K that they have enough rows for."""
        if not counts:
            return {}
        # The input's own precision is used, for which the kernels are compiled already.
        numeric = frozen(points, self.rows.values.dtype)
        rows = Block(0, numeric, frozen(np.empty((len(points), 0), np.int32))).weighted(np.ones(len(points)))
        profile = Profiling(()).of(rows)
        with SampleSolver(MetricContext(standardized(profile, "none"), profile, False), rows, 8) as solver:
            ladder = Ladder(solver, RNG(0, "structure"))
            ladder.climb(counts)
        return {count: ladder.solutions[count] for count in counts if count in ladder.solutions}

    def _beats_a_box(self) -> bool:
        """Tell whether K-Means fits the normal scores better than uniform rows with the same variances.

        A uniform box is the hardest rival, because any other single hump gains less from being cut up.
        """
        points, rng = _thinned(self._coordinates), RNG(0, "boxes")
        counts = [k for k in CENTER_COUNTS if k <= min(FEW_CENTERS, len(points) / ROWS_PER_CENTER)]
        if points.shape[1] < 2 or not counts:
            return False
        boxes = [rng.uniform(points.size).reshape(points.shape) for _ in range(BOXES)]
        ours, *theirs = (
            np.log([solution.error for solution in self._kmeans(each, counts).values()])
            for each in (points, *(box / box.std(axis=0) * points.std(axis=0) for box in boxes))
        )
        return bool((np.mean(theirs, axis=0) - ours).max() > MIN_LEAD + LEAD_IF_BENT / points.shape[1] ** 2)

    @property
    def _has_spike(self) -> Array:
        """Whether each numeric column has a spike on one value, which would pass for a tight cluster."""
        heights = [
            np.unique(column[~np.isnan(column)][~is_counted], return_counts=True)[1].max(initial=0)
            for column, (_, is_counted) in zip(self._numbers, self._unrounded, strict=True)
        ]
        return np.asarray(np.array(heights) > SPIKE * len(self.rows))

    def _has_clusters_far_apart(self) -> bool:
        """Tell whether, at some K, clusters of fair sizes lie farther apart than slices of a cloud could."""
        points = _thinned(self._on_principal_axes(is_kept=~self._has_spike))
        if not points.size:
            return False
        solutions = self._kmeans(points, range(2, min(FEW_CENTERS, len(points) // 3) + 1))
        return any(
            np.bincount(solution.labels, minlength=count).min() >= max(3, len(points) / count / 5)
            and ashman_distance(points, solution.labels) > SLICES_APART + BY_CHANCE / math.sqrt(len(points))
            for count, solution in solutions.items()
        )

    # Categories.

    def _has_associated_columns(self) -> bool:
        rows = self.rows.values
        return isinstance(rows, SparseRows) and have_associated_columns(rows, RNG(0, "shuffles"))

    def _has_associated_categories(self) -> bool:
        """Tell whether categories go together, or with the numbers, strongly and beyond chance.

        The statistic is the largest eigenvalue of the correlations between different columns, as in multiple
        correspondence analysis. The numbers count as one column, since one cloud may have them correlated.
        """
        flags = (np.where(np.isnan(flag), -1, flag > np.nanmin(flag)) for flag in self._flags)
        parts, width = [], 0
        for codes in (*self.rows.categorical.T, *flags):
            if width < MAX_CATEGORIES and (part := _indicators(codes)).size:
                parts.append(part)
                width += part.shape[1]
        if parts and self._coordinates.size:
            leading = self._coordinates[:, : max(self._coordinates.shape[1] // 2, MIN_AXES)]
            parts.append(leading / np.linalg.norm(leading, axis=0))
        if len(parts) < 2:
            return False
        joined = np.hstack(parts)
        n_rows, width = joined.shape
        by_chance = 2 * math.sqrt(width / n_rows) + width / n_rows  # the edge of Marchenko and Pastur's law
        association = np.linalg.eigvalsh(joined.T @ joined)[-1] - 1
        return bool(association > max(by_chance + 1.5 / math.sqrt(n_rows), MIN_ASSOCIATION))


def weight_of_one_row(context: MetricContext) -> float:
    """Return the weight that counts as one row. Weights count as copies, unless they are small."""
    return min(context.profile.weight / context.profile.n_counted, 1)


def _thinned(points: Array) -> Array:
    """Return at most `FITTED_ROWS` of the points, evenly spread over them."""
    return points[:: -(-len(points) // FITTED_ROWS)]


def _n_axes(n_rows: int) -> int:
    """Return along how many principal axes so many rows are looked at."""
    return int(np.clip(n_rows // ROWS_PER_AXIS, MIN_AXES, MAX_AXES))


def _has_valley_along_a_cut(coordinates: Array, further: float = 0) -> bool:
    """Tell whether the best cuts of principal coordinates show a valley. `further` raises the threshold."""
    needed = ALONG_A_CUT + CUT_PER_AXIS * coordinates.shape[1] + further
    return any(valley_evidence(line) > needed for line in best_cuts(coordinates))


def _levels(column: Array) -> Array:
    """Return the different values of a column, in order."""
    return np.unique(column[~np.isnan(column)])


def _indicators(codes: Array) -> Array:
    """Return orthonormal columns that span the centered indicators of a column's common categories."""
    is_present = codes >= 0
    counts = np.bincount(codes[is_present])
    least = max(MIN_CATEGORY_ROWS, MIN_CATEGORY_SHARE * len(codes))
    common = np.flatnonzero((counts >= least) & (counts.sum() - counts >= least))
    centered = ((codes[:, None] == common) - counts[common] / max(counts.sum(), 1)) * is_present[:, None]
    axes = principal_coordinates(centered, len(common))
    return np.asarray(axes / np.linalg.norm(axes, axis=0))
