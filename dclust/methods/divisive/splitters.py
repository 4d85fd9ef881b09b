"""Each splitter finds how to divide one leaf of a least-squares tree in two.

Most return a `Plane`: across the leaf's principal direction, at a minimum of its density, between the centers
of 2-Means, or by Mirkin's separation. The conceptual splitter returns a `Condition` on one column.
`PlaneSplits` and `ConditionSplits` apply a whole tree of these to rows, and `splitter_named` chooses. See
Mirkin, "Clustering: A Data Recovery Approach", chapter 4.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from dclust.algorithms.lanczos import lanczos, length_of
from dclust.algorithms.moments import counted_labels
from dclust.algorithms.sample import VALUES_AT_ONCE
from dclust.algorithms.seeding import anomalous_patterns
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Array, Block, frozen
from dclust.engine.sampling import RNG, copies_in, uniform
from dclust.explain.terms import FeatureNames, Term, roundings, written
from dclust.kernels.bisecting import (
    TIE,
    add_scatter,
    add_scatter_times,
    add_to_bins,
    best_cut,
    separate,
    two_means,
)
from dclust.kernels.hyperplane_tree import STRIP, descend
from dclust.methods.divisive.growth import Cutter, Leaf, Routing, Splitter, first_highest, padded

_ROUNDING_MARGIN = (
    1e-12  # more than rounding can add to a score for each column, since no point's entry exceeds 1
)
_ALL_ROWS = frozen(np.empty(0, np.int64))  # tells the kernel to take every row of a block

# Beyond this many columns, a few products with the scatter matrix cost less than forming it.
WIDEST_MATRIX = 40
MAX_STEPS = 100  # the most steps of Lanczos' method
FINE, ROUGH = 1e-10, 1e-2  # the residuals at which it ends, as fractions of the eigenvalue
# A rough cut sorts up to MAX_SORTED rows, and puts more into bins.
BINS, MAX_SORTED = 256, 1024

DENSITY_BINS = 2048
# Noise makes shallow minima, and deep ones in the tails. So each side must hold a least fraction of the
# weight, and the minimum be at most a fraction of the peaks on both sides.
MIN_SIDE, MAX_DEPTH = 0.01, 0.8
REACH = 12  # in standard deviations; no side that holds MIN_SIDE can lie beyond 10
KERNEL_REACH = 8  # in bandwidths
MAX_WITHOUT = 1 / 3  # a leaf is final if this fraction of the random directions show no minimum

STARTS = ("principal", "anomalous", "farthest", "random")

# How far a threshold may lie from the midpoint of two values, as a fraction of their distance.
ROUNDING = 0.01

BY_DENSITY = ("density", "random_density")  # these splitters need no stop rule
SPLITTERS = ("kmeans", "separation", "sign", "projection", "rq", *BY_DENSITY, "conceptual")


# Splits by planes. A missing value counts as the mean of the cluster that is divided.


class Plane(NamedTuple):
    """A plane among a leaf's points. Those whose score is above the threshold are the second side."""

    normal: Array  # of unit length
    threshold: float
    n_iter: int = 0  # the iterations that it took to find

    def goes_second(self, leaf: Leaf) -> Array:
        """Return whether each row of the leaf is on the second side, just as the stored rule will say."""
        margins = leaf.scores(self.normal) - self.threshold
        if np.abs(margins).min() > _ROUNDING_MARGIN * len(self.normal):
            return margins > 0
        alone = PlaneSplits(leaf.pool.scaling, np.zeros(1, np.int64), self.rule(leaf)[None])
        return alone.leaves_of(leaf.pool.rows, frozen(leaf.rows)).astype(bool)

    def rule(self, leaf: Leaf) -> Array:
        """Return the plane in the input's units, as the numbers that the kernel `descend` reads."""
        pool, scaling = leaf.pool, leaf.pool.scaling
        numeric, categorical = slice(scaling.n_numeric), slice(scaling.n_numeric, pool.width)
        normal = self.normal * pool.factors
        terms = normal[categorical] - scaling.by_column(np.add, normal[categorical] * leaf.mean[categorical])
        return np.concatenate([leaf.mean[numeric], normal[numeric], terms, [self.threshold]])


class PlaneSplits(Routing):
    """Sends rows down a tree of planes."""

    def __call__(self, block: Block) -> Array:
        return self.leaves_of(block, _ALL_ROWS)

    @classmethod
    def rule_length(cls, scaling: FeatureScaling) -> int:
        return scaling.n_numeric + len(scaling.point_factors) + 1

    def leaves_of(self, block: Block, rows: Array) -> Array:
        """Return the leaves of these rows of a block, or of all its rows if `rows` is empty."""
        leaves, waiting = np.empty(len(rows) or len(block), np.int32), np.empty(STRIP, np.int64)
        tree = frozen(self.scaling.offsets), frozen(self.rules, np.float64), frozen(self.children)
        descend(block.numeric, block.categorical, rows, *tree, waiting, leaves)
        return leaves


# A leaf's principal direction, and the cuts across it.


def principal_direction(leaf: Leaf, precision: float = FINE) -> Array:
    """Return the leading eigenvector of a leaf's scatter matrix, with its largest entry positive."""
    width = len(leaf.mean)
    if width > WIDEST_MATRIX:
        direction = _lanczos(leaf, precision)
    else:
        add_scatter(leaf.points, leaf.weights, scatter := np.zeros((width, width)))
        direction = np.linalg.eigh(scatter)[1][:, -1]
    return direction * math.copysign(1, direction[first_highest(np.abs(direction))])


def _lanczos(leaf: Leaf, precision: float) -> Array:
    """Return the leading eigenvector of the scatter matrix, without forming that matrix."""

    def product(vector: Array) -> Array:
        add_scatter_times(leaf.points, leaf.weights, vector, image := np.zeros(len(vector)))
        return image / leaf.scatter

    for space in lanczos(product, uniform(0, "direction", 0, len(leaf.mean)) - 0.5, MAX_STEPS):
        value, coordinates, residual = space.leading_pair()
        if residual <= precision * value:
            break
    return space.vector_at(coordinates)


def by_sign(leaf: Leaf) -> Plane:
    """Cut across the principal direction at the mean, as Boley's PDDP does."""
    return Plane(principal_direction(leaf), 0.0)


def by_projection(leaf: Leaf) -> Plane | None:
    """Cut across the principal direction where that explains most of the scatter along it."""
    scores = leaf.scores(direction := principal_direction(leaf))
    return _best_plane(padded(scores[:, None]), leaf.weights, direction, scores)


def by_rq(leaf: Leaf) -> Plane | None:
    """Cut across the principal direction where that explains most of the scatter in all columns."""
    direction = principal_direction(leaf)
    return _best_plane(leaf.points, leaf.weights, direction, leaf.scores(direction))


def roughly_by_rq(leaf: Leaf) -> Plane | None:
    """Approximate `by_rq`, as a start for 2-Means. Many rows go into bins that widen toward the tails."""
    scores = leaf.scores(direction := principal_direction(leaf, ROUGH))
    if leaf.n_copies <= MAX_SORTED:
        return _best_plane(leaf.points, leaf.weights, direction, scores)
    spread = math.sqrt(leaf.scatter / leaf.weight)
    bins = (scores / (np.abs(scores) + spread) * (BINS / 2) + BINS / 2).astype(np.int64)
    sums, bin_weights = np.zeros((BINS + 1, len(direction))), np.zeros(BINS + 1)
    add_to_bins(leaf.points, leaf.weights, bins, sums, bin_weights)
    means = sums[filled := bin_weights > 0] / bin_weights[filled, None]
    return _best_plane(means, bin_weights[filled], direction, np.einsum("ij,j->i", means, direction))


def _best_plane(points: Array, weights: Array, direction: Array, scores: Array) -> Plane | None:
    gain, below, above = best_threshold(points, weights, scores)
    return Plane(direction, below / 2 + above / 2) if gain else None


def best_threshold(points: Array, weights: Array, scores: Array) -> tuple[float, float, float]:
    """Find the cut along the scores with the greatest Ward distance between its sides.

    Return that distance, which is 0 if there is no cut, and the scores just below and above the cut.
    """
    order = np.argsort(scores)
    gain, at = best_cut(points, weights, scores, order, np.empty(len(order)), np.zeros(points.shape[1]))
    return gain, float(scores[order[at]]), float(scores[order[at + 1]])


# Cuts where a leaf's rows are thinnest along a direction (Tasoulis, Tasoulis and Plagianakos).


class Valley(NamedTuple):
    """A minimum of the density along a direction, and the score at which it lies."""

    density: float  # with the scores measured in standard deviations
    threshold: float


def by_density(leaf: Leaf) -> Plane | None:
    """Cut across the principal direction at the deepest valley of the density, if there is one."""
    direction = principal_direction(leaf)
    valley = deepest_valley(leaf.scores(direction), leaf.weights, leaf.pool.copy)
    return None if valley is None else Plane(direction, valley.threshold)


def by_random_density(leaf: Leaf, seed: int) -> Plane | None:
    """Cut at the deepest valley along as many random directions as there are columns (Mirkin 4.3.5)."""
    count, draws, found = leaf.pool.scaling.n_columns, leaf.draws(seed), list[tuple[Valley, Array]]()
    for tried in range(1, count + 1):
        direction = ndtri(draws.uniform(len(leaf.mean)))
        direction /= length_of(direction)
        if valley := deepest_valley(leaf.scores(direction), leaf.weights, leaf.pool.copy):
            found.append((valley, direction))
        elif tried - len(found) >= MAX_WITHOUT * count:
            return None
    valley, direction = min(found, key=lambda entry: entry[0].density)
    return Plane(direction, valley.threshold)


def bandwidth(scores: Array, weights: Array, copy: float) -> tuple[float, float]:
    """Return Silverman's bandwidth and the standard deviation of centered scores.

    If the weights are not counts, the number of rows is taken to be Kish's effective sample size.
    """
    fractions = weights / weights.sum()
    count = 1 / (fractions * np.minimum(fractions, copy / weights.sum())).sum()
    deviation = math.sqrt((fractions * scores**2).sum() * count / (count - 1)) if count > 1 else 0.0
    return deviation * (4 / (3 * count)) ** 0.2, deviation


def deepest_valley(scores: Array, weights: Array, copy: float) -> Valley | None:
    """Return the lowest interior minimum of a Gaussian kernel density that noise would not make, if any."""
    width, deviation = bandwidth(scores, weights, copy)
    low, high = max(scores.min(), -REACH * deviation), min(scores.max(), REACH * deviation)
    if not low < high:
        return None
    step, fractions = (high - low) / (DENSITY_BINS - 1), weights / weights.sum()
    inside = (low <= scores) & (scores <= high)
    parts, bins = np.modf((scores[inside] - low) / step)
    bin_weights = sum(
        np.bincount(bins.astype(np.intp) + ahead, fractions[inside] * part, DENSITY_BINS + 1)[:DENSITY_BINS]
        for ahead, part in enumerate((1 - parts, parts))
    )
    radius = min(math.ceil(KERNEL_REACH * width / step), 4 * DENSITY_BINS)
    density = gaussian_filter1d(bin_weights, width / step, mode="constant", radius=radius) * (
        deviation / step
    )

    before = fractions[scores < low].sum() + np.cumsum(bin_weights)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    is_valley = density <= np.minimum(np.roll(density, 1), np.roll(density, -1))
    is_valley &= (density <= MAX_DEPTH * peaks) & (np.minimum(before, 1 - before) * TIE >= MIN_SIDE)
    if not is_valley.any():
        return None
    is_lowest = is_valley & (density <= density[is_valley].min() * TIE)
    first = int(is_lowest.argmax())
    run = int(is_lowest[first:].argmin())  # between distant clusters the density is 0 over a stretch
    return Valley(float(density[first]), float(low + (first + (run - 1) / 2) * step))


# Bisecting K-Means, and its starts.


@dataclass(frozen=True)
class TwoMeans:
    """Splits a leaf by 2-Means, keeping the best result of `n_init` starts."""

    init: str
    n_init: int
    max_iter: int
    tol: float
    seed: int

    def __call__(self, leaf: Leaf) -> Plane | None:
        min_shift = self.tol * leaf.scatter / leaf.weight / leaf.pool.scaling.n_columns
        best, best_gain = None, 0.0
        for start in filter(None, self._starts(leaf)):
            gain, plane = settled(leaf, start, self.max_iter, min_shift)
            if gain > best_gain * TIE:
                best, best_gain = plane, gain
        return best

    def _starts(self, leaf: Leaf) -> Iterator[Plane | None]:
        """Yield the start that `init` names, and then random ones."""
        if self.init == "principal":
            yield roughly_by_rq(leaf)
        elif self.init != "random":
            yield midway(*(_farthest_pair(leaf) if self.init == "farthest" else _largest_patterns(leaf)))
        draws = leaf.draws(self.seed)
        for _ in range(self.n_init - (self.init != "random")):
            yield midway(*_random_pair(leaf, draws))


def settled(leaf: Leaf, start: Plane, max_iter: int, min_shift: float) -> tuple[float, Plane]:
    """Run Lloyd's iteration from a plane. Return the Ward distance (0 if a side is empty) and the plane."""
    (count, width), normal = leaf.points.shape, start.normal.copy()
    scratch = np.zeros((4, width)), np.empty((3, count)), np.empty(count, np.int64)
    rows = leaf.points, leaf.weights, leaf.squares
    gain, threshold, n_iter = two_means(*rows, max_iter, min_shift, normal, start.threshold, *scratch)
    return gain, Plane(normal, threshold, n_iter)


def midway(first: Array, second: Array) -> Plane | None:
    """Return the plane halfway between two points, or None if they are equal."""
    if not (length := length_of(second - first)):
        return None
    normal = (second - first) / length
    return Plane(normal, float((normal * (first + second)).sum() / 2))


def _random_pair(leaf: Leaf, draws: RNG) -> tuple[Array, Array]:
    """Draw two different rows, each with a chance in proportion to its weight."""
    first = leaf.points[draws.by_weight(leaf.weights, 1)[0]]
    return first, leaf.points[draws.by_weight(leaf.weights * (leaf.points != first).any(axis=1), 1)[0]]


def _farthest_pair(leaf: Leaf) -> Array:
    """Return the two rows that are farthest apart.

    Only rows far from the mean are compared, since no others can beat the outermost row's best pair.
    """
    radii = np.sqrt(leaf.squares)
    known = cdist(leaf.points[[radii.argmax()]], leaf.points).max()
    outer = leaf.points[(radii + radii.max()) * TIE**2 >= known]
    step = max(VALUES_AT_ONCE // len(outer), 1)
    reaches = [cdist(outer[at : at + step], outer[at:]).max(axis=1) for at in range(0, len(outer), step)]
    first = first_highest(np.concatenate(reaches))
    return np.asarray(outer[[first, first_highest(cdist(outer[[first]], outer)[0])]])


def _largest_patterns(leaf: Leaf) -> Array:
    """Return the centers of the leaf's two heaviest anomalous patterns."""
    rows = Block(
        0, frozen(leaf.points), frozen(np.empty((len(leaf.rows), 0), np.int32)), frozen(leaf.weights)
    )
    context = MetricContext(
        FeatureScaling.of_numbers(np.ones(len(leaf.mean))), Profiling(()).of(rows), modal=False
    )
    patterns = anomalous_patterns(context, rows)
    return np.asarray(patterns.points[patterns.heaviest(2)[[0, -1]]])


# Mirkin's splitting by separation: a part grows from the farthest row, by the best move at each step.


def by_separation(leaf: Leaf) -> Plane | None:
    """Split by separation. When no move gains, each row is nearer its own side's mean, so a plane fits."""
    signs, sums = np.ones(len(leaf.rows)), np.zeros(len(leaf.mean))
    signs[first_highest(leaf.squares)] = -1
    separate(leaf.points, leaf.weights, leaf.squares, leaf.pool.copy, signs, sums)
    return midway(sums / leaf.weights[signs < 0].sum(), -sums / leaf.weights[signs > 0].sum())


def without_copies(rows: Block) -> Block:
    """Return each distinct row once, where it first appears, with the weight of all its copies."""
    firsts, copy_of = copies_in(rows)
    return rows.take(firsts).weighted(np.bincount(copy_of, rows.row_weights))


# Splits by a condition on one column, and the rule of a cluster in words.


class Condition(NamedTuple):
    """A condition on one column. The rows that meet it are the first side."""

    column: int  # among the numeric ones and then the categorical ones
    value: float  # the highest number that meets it, or the code of the category that does
    missing_meets: bool  # whether a missing value meets it
    has_missing: bool  # whether the input has missing values there, so that its text must mention them

    def rule(self, leaf: Leaf) -> Array:
        return np.array(self, np.float64)

    def goes_second(self, leaf: Leaf) -> Array:
        return ~self.holds(leaf.pool.rows, leaf.rows)

    def holds(self, block: Block, rows: Array) -> Array:
        """Return whether each of these rows of a block meets the condition."""
        if (n_numeric := block.numeric.shape[1]) <= self.column:
            codes = block.categorical[:, self.column - n_numeric][rows]
            return np.asarray((codes == self.value) | (self.missing_meets & (codes < 0)))
        values, bound = block.numeric[:, self.column][rows], np.float64(self.value)
        return np.asarray(~(values > bound) if self.missing_meets else values <= bound)

    def terms(self, n_numeric: int) -> tuple[Term, Term]:
        """Return the terms that describe its two sides."""
        term = Term(self.column, missing=self.missing_meets and self.has_missing)
        is_numeric = self.column < n_numeric
        term = replace(term, high=self.value) if is_numeric else replace(term, codes=(int(self.value),))
        return term, term.opposite(self.has_missing)


class ConditionSplits(Routing):
    """Sends rows down a tree of conditions, and writes the rule of each leaf in words."""

    def __call__(self, block: Block) -> Array:
        leaves = counted_labels(replace(block, weights=block.weights[:0], labels=np.zeros(len(block)))).copy()
        waiting = {0: np.flatnonzero(leaves == 0)}
        for split, (condition, children) in enumerate(
            zip(self.conditions, self.children.tolist(), strict=True)
        ):
            meets = condition.holds(block, rows := waiting.pop(split))
            for child, side in zip(children, (rows.compress(meets), rows.compress(~meets)), strict=True):
                if child < 0:
                    leaves[side] = ~child
                else:
                    waiting[child] = side
        return leaves

    @classmethod
    def rule_length(cls, scaling: FeatureScaling) -> int:
        return len(Condition._fields)

    @classmethod
    def of_saved(cls, scaling: FeatureScaling, divided: Array, rules: Array, n_leaves: int) -> Self:
        routing = super().of_saved(scaling, divided, rules, n_leaves)
        if not np.isin(routing.rules[:, 0], np.arange(scaling.n_columns)).all():
            raise ValueError("its rules are not about its columns")
        return routing

    @cached_property
    def conditions(self) -> list[Condition]:
        """The condition of each split."""
        return [
            Condition(int(at), value, bool(meet), bool(has)) for at, value, meet, has in self.rules.tolist()
        ]

    def texts(self, names: FeatureNames, count: int) -> list[str]:
        """Return the rule of each leaf that the tree had when it had `count` of them."""
        paths: list[tuple[Term, ...]] = [()]
        for leaf, condition in zip(self.divided[: count - 1].tolist(), self.conditions, strict=False):
            meeting, failing = condition.terms(names.n_numeric)
            paths.append((*paths[leaf], failing))
            paths[leaf] += (meeting,)
        return [_text(path, names) for path in paths]


def _text(path: Sequence[Term], names: FeatureNames) -> str:
    """Write the terms on the way to a leaf as one rule, with all that they say of a column in one place."""
    columns = [term.feature for term in path]
    by_column = groupby(sorted(path, key=lambda term: columns.index(term.feature)), lambda term: term.feature)
    return " and ".join(_of_column(list(terms), names) for _, terms in by_column) or "every row"


def _of_column(terms: list[Term], names: FeatureNames) -> str:
    """Write the terms about one column as a single condition."""
    missing, meeting = all(term.missing for term in terms), [term for term in terms if not term.negated]
    failing, whole = [term for term in terms if term.negated], Term(terms[0].feature, missing=missing)
    if terms[0].codes:
        excluded = tuple(sorted(term.codes[0] for term in failing))
        if meeting and meeting[0].codes[0] in excluded:
            return replace(whole, negated=True).text(names)
        codes = meeting[0].codes if meeting else excluded
        return replace(whole, codes=codes, negated=not meeting).text(names)
    high = min((term.high for term in meeting), default=math.inf)
    low = max((term.high for term in failing), default=-math.inf)
    if low >= high:
        return replace(whole, negated=True).text(names)
    if high == math.inf and failing:
        return replace(whole, high=low, negated=True).text(names)
    text = replace(whole, high=high, missing=False).text(names)
    text = f"{written(low)} < {text}" if failing else text
    return f"({text} or missing)" if missing else text


# Conceptual splits: each asks about one column, and is judged by the scatter that it explains in all.


class _Candidate(NamedTuple):
    """A possible condition, and the scatter that it explains."""

    gain: float
    column: int
    below: float  # a category's code, or the values on either side of a threshold
    above: float
    missing_meets: bool | None  # None if the leaf has no missing value in the column


def by_condition(leaf: Leaf, columns: list[int]) -> Condition | None:
    """Return the condition that explains most scatter. Of equals, the first column and lowest value win."""
    pool, best = leaf.pool, _Candidate(0.0, -1, 0, 0, None)
    for column in columns:
        for candidate in (_of_numbers if column < pool.scaling.n_numeric else _of_categories)(leaf, column):
            best = candidate if candidate.gain > best.gain * TIE else best
    if best.column < 0:
        return None
    is_numeric = best.column < pool.scaling.n_numeric
    value = _threshold(best.below, best.above) if is_numeric else best.below
    condition = Condition(best.column, value, bool(best.missing_meets), bool(pool.has_missing[best.column]))
    if best.missing_meets is None:  # missing values in other rows go with the majority
        meeting = leaf.weights[condition.holds(pool.rows, leaf.rows)].sum()
        return condition._replace(missing_meets=bool(2 * meeting > leaf.weight * TIE))
    return condition


def _of_numbers(leaf: Leaf, column: int) -> Iterator[_Candidate]:
    """Yield the best threshold of a numeric column, once for each side that missing values can take."""
    values = leaf.pool.rows.numeric[leaf.rows, column].astype(np.float64)
    if not (is_missing := np.isnan(values)).any():
        gain, below, above = best_threshold(leaf.points, leaf.weights, values)
        yield _Candidate(gain, column, below, above, None)
        return
    for end in (math.inf, -math.inf):
        gain, below, above = best_threshold(leaf.points, leaf.weights, np.where(is_missing, end, values))
        if below > -math.inf:  # otherwise it only parts the missing values from the rest, as was tried first
            yield _Candidate(gain, column, below, above, end < 0)


def _of_categories(leaf: Leaf, column: int) -> Iterator[_Candidate]:
    """Yield the best category of a column, once for each side that missing values can take."""
    pool = leaf.pool
    codes, groups = np.unique(
        pool.rows.categorical[leaf.rows, column - pool.scaling.n_numeric], return_inverse=True
    )
    if len(codes) < 2:
        return
    members = csr_array((leaf.weights, (groups, np.arange(len(groups)))))
    sums, weights, has_missing = members @ leaf.points, np.bincount(groups, leaf.weights), bool(codes[0] < 0)
    for missing_meets in range(1 + (has_missing and len(codes) > 2)):
        own, inside = (part[has_missing:] + missing_meets * part[0] for part in (sums, weights))
        sizes = inside * (leaf.weight - inside)
        gains = np.square(own).sum(axis=1) * leaf.weight / np.where(sizes > 0, sizes, np.inf)
        at = first_highest(gains)
        yield _Candidate(
            gains[at], column, codes[has_missing + at], 0, bool(missing_meets) if has_missing else None
        )


def _threshold(below: float, above: float) -> float:
    """Return a number with few digits near the midpoint of two values."""
    if above == math.inf:
        return above
    middle, distance = below / 2 + above / 2, above - below
    near = (bound for bound in roundings(middle, distance) if abs(bound - middle) <= ROUNDING * distance)
    return next((bound for bound in near if below <= bound < above), below)


def splitter_named(name: str, two_means: TwoMeans, input_order: list[int]) -> Splitter:
    """Return the splitter of this name. `input_order` lists the columns, to break ties between them."""
    if name == "conceptual":
        return Splitter(partial(by_condition, columns=input_order), ConditionSplits)
    cutters: dict[str, Cutter] = {
        "kmeans": two_means,
        "separation": by_separation,
        "sign": by_sign,
        "projection": by_projection,
        "rq": by_rq,
        "density": by_density,
        "random_density": partial(by_random_density, seed=two_means.seed),
    }
    return Splitter(cutters[name], PlaneSplits)
