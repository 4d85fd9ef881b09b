"""A leaf is split by its principal direction, its density, 2-Means, separation or a condition on one
column.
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
from dclust.kernels.descending import STRIP, descend
from dclust.methods.divisive.growth import Cutter, Leaf, Routing, Splitter, first_highest, padded

# Splits by planes. A gap stands at the mean of the cluster that is divided.


_DOUBT = 1e-12  # more than rounding can add to a score for each column, since no point's entry exceeds 1
_ALL_ROWS = frozen(np.empty(0, np.int64))


class Plane(NamedTuple):
    """Among a leaf's points. Those whose score is above the threshold are the second side."""

    normal: Array  # of unit length
    threshold: float
    n_iter: int = 0  # that found it

    def goes_second(self, leaf: Leaf) -> Array:
        """As the rule says, by which the rows will be labeled."""
        margins = leaf.scores(self.normal) - self.threshold
        if np.abs(margins).min() > _DOUBT * len(self.normal):
            return margins > 0
        alone = PlaneSplits(leaf.pool.scaling, np.zeros(1, np.int64), self.rule(leaf)[None])
        return alone.leaves_of(leaf.pool.rows, frozen(leaf.rows)).astype(bool)

    def rule(self, leaf: Leaf) -> Array:
        """For rows as they are read, in the layout of `kernels.descending`."""
        pool, scaling = leaf.pool, leaf.pool.scaling
        numbers, shares = slice(scaling.n_numeric), slice(scaling.n_numeric, pool.width)
        normal = self.normal * pool.factors
        terms = normal[shares] - scaling.by_column(np.add, normal[shares] * leaf.mean[shares])
        return np.concatenate([leaf.mean[numbers], normal[numbers], terms, [self.threshold]])


class PlaneSplits(Routing):
    def __call__(self, block: Block) -> Array:
        return self.leaves_of(block, _ALL_ROWS)

    @classmethod
    def rule_length(cls, scaling: FeatureScaling) -> int:
        return scaling.n_numeric + len(scaling.point_factors) + 1

    def leaves_of(self, block: Block, rows: Array) -> Array:
        leaves, waiting = np.empty(len(rows) or len(block), np.int32), np.empty(STRIP, np.int64)
        tree = frozen(self.scaling.offsets), frozen(self.rules, np.float64), frozen(self.children)
        descend(block.numeric, block.categorical, rows, *tree, waiting, leaves)
        return leaves


# A leaf's principal direction, and the cuts across it.


WIDEST_MATRIX = 40  # columns, beyond which a few products with the scatter matrix cost less than making it
MAX_STEPS = 100
FINE = 1e-10
ROUGH = 1e-2
BINS, MAX_SORTED = 256, 1024


def principal_direction(leaf: Leaf, precision: float = FINE) -> Array:
    """The leading eigenvector of its scatter matrix, with the largest entry positive."""
    width = len(leaf.mean)
    if width > WIDEST_MATRIX:
        direction = _lanczos(leaf, precision)
    else:
        add_scatter(leaf.points, leaf.weights, scatter := np.zeros((width, width)))
        direction = np.linalg.eigh(scatter)[1][:, -1]
    return direction * math.copysign(1, direction[first_highest(np.abs(direction))])


def _lanczos(leaf: Leaf, precision: float) -> Array:
    """ARPACK would do this with BLAS, whose sums depend on its threads."""
    from scipy.linalg.lapack import dstev

    basis, vector = np.empty((MAX_STEPS, len(leaf.mean))), uniform(0, "direction", 0, len(leaf.mean)) - 0.5
    diagonal, lengths = np.empty(MAX_STEPS), np.empty(MAX_STEPS + 1)
    lengths[0] = length_of(vector)
    for count in range(1, MAX_STEPS + 1):
        basis[count - 1], vector = vector / lengths[count - 1], np.zeros(len(vector))
        add_scatter_times(leaf.points, leaf.weights, basis[count - 1], vector)
        vector /= leaf.scatter
        along = np.einsum("kj,j->k", basis[:count], vector)
        vector -= np.einsum("k,kj->j", along, basis[:count])
        diagonal[count - 1], lengths[count] = along[-1], length_of(vector)
        values, vectors, _ = dstev(diagonal[:count], lengths[1 : max(count, 2)])
        if lengths[count] * abs(vectors[-1, -1]) <= precision * values[-1]:
            break
    return np.asarray(np.einsum("k,kj->j", vectors[:, -1], basis[:count]))


def length_of(vector: Array) -> float:
    return math.sqrt(np.einsum("j,j->", vector, vector))


def by_sign(leaf: Leaf) -> Plane:
    """Boley's cut, through the mean."""
    return Plane(principal_direction(leaf), 0.0)


def by_projection(leaf: Leaf) -> Plane | None:
    """The cut that explains most of the scatter along the direction."""
    scores = leaf.scores(direction := principal_direction(leaf))
    return _best_plane(padded(scores[:, None]), leaf.weights, direction, scores)


def by_rq(leaf: Leaf) -> Plane | None:
    """The cut that explains most of the scatter in all columns."""
    direction = principal_direction(leaf)
    return _best_plane(leaf.points, leaf.weights, direction, leaf.scores(direction))


def roughly_by_rq(leaf: Leaf) -> Plane | None:
    """For a start. Many rows are not sorted but put in bins, which widen towards the tails."""
    scores = leaf.scores(direction := principal_direction(leaf, ROUGH))
    if leaf.n_copies <= MAX_SORTED:
        return _best_plane(leaf.points, leaf.weights, direction, scores)
    spread = math.sqrt(leaf.scatter / leaf.weight)
    bins = (scores / (np.abs(scores) + spread) * (BINS / 2) + BINS / 2).astype(np.int64)
    sums, masses = np.zeros((BINS + 1, len(direction))), np.zeros(BINS + 1)
    add_to_bins(leaf.points, leaf.weights, bins, sums, masses)
    means = sums[filled := masses > 0] / masses[filled, None]
    return _best_plane(means, masses[filled], direction, np.einsum("ij,j->i", means, direction))


def _best_plane(points: Array, weights: Array, direction: Array, scores: Array) -> Plane | None:
    gain, below, above = best_threshold(points, weights, scores)
    return Plane(direction, below / 2 + above / 2) if gain else None


def best_threshold(points: Array, weights: Array, scores: Array) -> tuple[float, float, float]:
    """The greatest Ward distance of a cut in the order of the scores, or 0; and the scores beside it."""
    order = np.argsort(scores)
    gain, at = best_cut(points, weights, scores, order, np.empty(len(order)), np.zeros(points.shape[1]))
    return gain, float(scores[order[at]]), float(scores[order[at + 1]])


# Cuts where a leaf's rows are thinnest along a direction (Tasoulis, Tasoulis and Plagianakos).


DENSITY_BINS = 2048
# Noise makes shallow minima, and deep ones in the tails.
MIN_SIDE, MAX_DEPTH = 0.01, 0.8
REACH = 12  # standard deviations. No side of that least share lies beyond 10
KERNEL_REACH = 8  # bandwidths
MAX_WITHOUT = 1 / 3  # of random directions that show no minimum


class Valley(NamedTuple):
    density: float  # of the scores in standard deviations
    threshold: float


def by_density(leaf: Leaf) -> Plane | None:
    direction = principal_direction(leaf)
    valley = deepest_valley(leaf.scores(direction), leaf.weights, leaf.pool.copy)
    return None if valley is None else Plane(direction, valley.threshold)


def by_random_density(leaf: Leaf, seed: int) -> Plane | None:
    """The deepest valley along as many random directions as there are columns (Mirkin 4.3.5)."""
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
    """Silverman's, and the standard deviation, of centered scores.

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
    step, shares = (high - low) / (DENSITY_BINS - 1), weights / weights.sum()
    inside = (low <= scores) & (scores <= high)
    parts, bins = np.modf((scores[inside] - low) / step)
    masses = sum(
        np.bincount(bins.astype(np.intp) + ahead, shares[inside] * part, DENSITY_BINS + 1)[:DENSITY_BINS]
        for ahead, part in enumerate((1 - parts, parts))
    )
    radius = min(math.ceil(KERNEL_REACH * width / step), 4 * DENSITY_BINS)
    density = gaussian_filter1d(masses, width / step, mode="constant", radius=radius) * (deviation / step)

    before = shares[scores < low].sum() + np.cumsum(masses)
    peaks = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    is_valley = density <= np.minimum(np.roll(density, 1), np.roll(density, -1))
    is_valley &= (density <= MAX_DEPTH * peaks) & (np.minimum(before, 1 - before) * TIE >= MIN_SIDE)
    if not is_valley.any():
        return None
    is_lowest = is_valley & (density <= density[is_valley].min() * TIE)
    first = int(is_lowest.argmax())
    run = int(is_lowest[first:].argmin())  # between far clusters the estimate is 0 over a stretch
    return Valley(float(density[first]), float(low + (first + (run - 1) / 2) * step))


# Bisecting K-Means, and its starts.


STARTS = ("principal", "anomalous", "farthest", "random")


@dataclass(frozen=True)
class TwoMeans:
    init: str
    n_init: int
    max_iter: int
    tol: float
    seed: int

    def __call__(self, leaf: Leaf) -> Plane | None:
        least_shift = self.tol * leaf.scatter / leaf.weight / leaf.pool.scaling.n_columns
        best, most = None, 0.0
        for start in filter(None, self._starts(leaf)):
            gain, plane = settled(leaf, start, self.max_iter, least_shift)
            if gain > most * TIE:
                best, most = plane, gain
        return best

    def _starts(self, leaf: Leaf) -> Iterator[Plane | None]:
        """The one that is named, then random ones."""
        if self.init == "principal":
            yield roughly_by_rq(leaf)
        elif self.init != "random":
            yield midway(*(_farthest_pair(leaf) if self.init == "farthest" else _largest_patterns(leaf)))
        draws = leaf.draws(self.seed)
        for _ in range(self.n_init - (self.init != "random")):
            yield midway(*_random_pair(leaf, draws))


def settled(leaf: Leaf, start: Plane, max_iter: int, least_shift: float) -> tuple[float, Plane]:
    """Where Lloyd's iteration leads, and the Ward distance there: 0 if a side is empty."""
    (count, width), normal = leaf.points.shape, start.normal.copy()
    scratch = np.zeros((4, width)), np.empty((3, count)), np.empty(count, np.int64)
    rows = leaf.points, leaf.weights, leaf.squares
    gain, threshold, n_iter = two_means(*rows, max_iter, least_shift, normal, start.threshold, *scratch)
    return gain, Plane(normal, threshold, n_iter)


def midway(first: Array, second: Array) -> Plane | None:
    if not (length := length_of(second - first)):
        return None
    normal = (second - first) / length
    return Plane(normal, float((normal * (first + second)).sum() / 2))


def _random_pair(leaf: Leaf, draws: RNG) -> tuple[Array, Array]:
    """Two rows that differ, each drawn by its weight."""
    first = leaf.points[draws.by_weight(leaf.weights, 1)[0]]
    return first, leaf.points[draws.by_weight(leaf.weights * (leaf.points != first).any(axis=1), 1)[0]]


def _farthest_pair(leaf: Leaf) -> Array:
    """Only rows far from the mean can beat the pair of the farthest row."""
    radii = np.sqrt(leaf.squares)
    known = cdist(leaf.points[[radii.argmax()]], leaf.points).max()
    outer = leaf.points[(radii + radii.max()) * TIE**2 >= known]
    step = max(VALUES_AT_ONCE // len(outer), 1)
    reaches = [cdist(outer[at : at + step], outer[at:]).max(axis=1) for at in range(0, len(outer), step)]
    first = first_highest(np.concatenate(reaches))
    return np.asarray(outer[[first, first_highest(cdist(outer[[first]], outer)[0])]])


def _largest_patterns(leaf: Leaf) -> Array:
    rows = Block(
        0, frozen(leaf.points), frozen(np.empty((len(leaf.rows), 0), np.int32)), frozen(leaf.weights)
    )
    context = MetricContext(
        FeatureScaling(np.ones(len(leaf.mean)), np.empty(0), ()), Profiling(()).map(rows), modal=False
    )
    patterns = anomalous_patterns(context, rows)
    return np.asarray(patterns.points[patterns.heaviest(2)[[0, -1]]])


# Mirkin's splitting by separation: a part grows from the farthest row, by the best move at each step.


def by_separation(leaf: Leaf) -> Plane | None:
    """Where no move gains, each row is nearer the mean of its own side, so a plane parts the two."""
    signs, sums = np.ones(len(leaf.rows)), np.zeros(len(leaf.mean))
    signs[first_highest(leaf.squares)] = -1
    separate(leaf.points, leaf.weights, leaf.squares, leaf.pool.copy, signs, sums)
    return midway(sums / leaf.weights[signs < 0].sum(), -sums / leaf.weights[signs > 0].sum())


def without_copies(rows: Block) -> Block:
    """Each row once, where it first came, with the weight of its copies."""
    firsts, copy_of = copies_in(rows)
    return rows.take(firsts).weighted(np.bincount(copy_of, rows.row_weights))


# Splits by a condition on one column, and the rule of a cluster in words.


class Condition(NamedTuple):
    """The rows that meet it are the first side."""

    column: int  # among the numeric ones and then the categorical ones
    value: float  # the most that a number may be, or the code of a category
    gaps_meet: bool
    has_gaps: bool  # in that column of the input, so that a rule must tell of them

    def rule(self, leaf: Leaf) -> Array:
        return np.array(self, np.float64)

    def goes_second(self, leaf: Leaf) -> Array:
        return ~self.holds(leaf.pool.rows, leaf.rows)

    def holds(self, block: Block, rows: Array) -> Array:
        if (n_numeric := block.numeric.shape[1]) <= self.column:
            codes = block.categorical[:, self.column - n_numeric][rows]
            return np.asarray((codes == self.value) | (self.gaps_meet & (codes < 0)))
        values, bound = block.numeric[:, self.column][rows], np.float64(self.value)
        return np.asarray(~(values > bound) if self.gaps_meet else values <= bound)

    def terms(self, n_numeric: int) -> tuple[Term, Term]:
        """Of its two sides."""
        term = Term(self.column, missing=self.gaps_meet and self.has_gaps)
        is_numeric = self.column < n_numeric
        term = replace(term, high=self.value) if is_numeric else replace(term, codes=(int(self.value),))
        return term, term.opposite(self.has_gaps)


class ConditionSplits(Routing):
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
        return [
            Condition(int(at), value, bool(meet), bool(has)) for at, value, meet, has in self.rules.tolist()
        ]

    def texts(self, names: FeatureNames, count: int) -> list[str]:
        """The rule of each leaf that there was when the tree had `count` of them."""
        paths: list[tuple[Term, ...]] = [()]
        for leaf, condition in zip(self.divided[: count - 1].tolist(), self.conditions, strict=False):
            meeting, failing = condition.terms(names.n_numeric)
            paths.append((*paths[leaf], failing))
            paths[leaf] += (meeting,)
        return [_text(path, names) for path in paths]


def _text(path: Sequence[Term], names: FeatureNames) -> str:
    """With all that it says of a column in one place."""
    columns = [term.feature for term in path]
    by_column = groupby(sorted(path, key=lambda term: columns.index(term.feature)), lambda term: term.feature)
    return " and ".join(_of_column(list(terms), names) for _, terms in by_column) or "every row"


def _of_column(terms: list[Term], names: FeatureNames) -> str:
    missing, meeting = all(term.missing for term in terms), [term for term in terms if not term.negated]
    failing, whole = [term for term in terms if term.negated], Term(terms[0].feature, missing=missing)
    if terms[0].codes:
        excluded = tuple(sorted(term.codes[0] for term in failing))
        if meeting and meeting[0].codes[0] in excluded:
            return replace(whole, negated=True).text(names)
        return replace(whole, codes=meeting[0].codes if meeting else excluded, negated=not meeting).text(
            names
        )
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


ROUNDING = 0.01  # how far a threshold may lie from the midpoint, as a share of the gap between two values


class _Candidate(NamedTuple):
    gain: float
    column: int
    below: float  # a category's code, or the values on either side of a threshold
    above: float
    gaps_meet: bool | None  # None if the leaf has no gap there


def by_condition(leaf: Leaf, columns: list[int]) -> Condition | None:
    """Among equals the first of `columns` wins, and then the lowest value."""
    pool, best = leaf.pool, _Candidate(0.0, -1, 0, 0, None)
    for column in columns:
        for candidate in (_of_numbers if column < pool.scaling.n_numeric else _of_categories)(leaf, column):
            best = candidate if candidate.gain > best.gain * TIE else best
    if best.column < 0:
        return None
    is_numeric = best.column < pool.scaling.n_numeric
    value = _threshold(best.below, best.above) if is_numeric else best.below
    condition = Condition(best.column, value, bool(best.gaps_meet), bool(pool.has_gaps[best.column]))
    if best.gaps_meet is None:  # the gaps of other rows go with the majority
        meeting = leaf.weights[condition.holds(pool.rows, leaf.rows)].sum()
        return condition._replace(gaps_meet=bool(2 * meeting > leaf.weight * TIE))
    return condition


def _of_numbers(leaf: Leaf, column: int) -> Iterator[_Candidate]:
    values = leaf.pool.rows.numeric[leaf.rows, column].astype(np.float64)
    if not (gaps := np.isnan(values)).any():
        gain, below, above = best_threshold(leaf.points, leaf.weights, values)
        yield _Candidate(gain, column, below, above, None)
        return
    for end in (math.inf, -math.inf):
        gain, below, above = best_threshold(leaf.points, leaf.weights, np.where(gaps, end, values))
        if below > -math.inf:  # else it parts the gaps from the values, as the first round has tried
            yield _Candidate(gain, column, below, above, end < 0)


def _of_categories(leaf: Leaf, column: int) -> Iterator[_Candidate]:
    pool = leaf.pool
    codes, groups = np.unique(
        pool.rows.categorical[leaf.rows, column - pool.scaling.n_numeric], return_inverse=True
    )
    if len(codes) < 2:
        return
    members = csr_array((leaf.weights, (groups, np.arange(len(groups)))))
    sums, weights, has_gaps = members @ leaf.points, np.bincount(groups, leaf.weights), bool(codes[0] < 0)
    for gaps_meet in range(1 + (has_gaps and len(codes) > 2)):
        own, inside = (part[has_gaps:] + gaps_meet * part[0] for part in (sums, weights))
        sizes = inside * (leaf.weight - inside)
        gains = np.square(own).sum(axis=1) * leaf.weight / np.where(sizes > 0, sizes, np.inf)
        at = first_highest(gains)
        yield _Candidate(gains[at], column, codes[has_gaps + at], 0, bool(gaps_meet) if has_gaps else None)


def _threshold(below: float, above: float) -> float:
    """The midpoint, in few digits."""
    if above == math.inf:
        return above
    middle, gap = below / 2 + above / 2, above - below
    near = (bound for bound in roundings(middle, gap) if abs(bound - middle) <= ROUNDING * gap)
    return next((bound for bound in near if below <= bound < above), below)


# The least-squares splitters, by name.


BY_DENSITY = ("density", "random_density")  # they stop by themselves
SPLITTERS = ("kmeans", "separation", "sign", "projection", "rq", *BY_DENSITY, "conceptual")


def splitter_named(name: str, two_means: TwoMeans, input_order: list[int]) -> Splitter:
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
