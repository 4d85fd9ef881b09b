"""To choose K, every candidate is fitted on a sample, and the best few are compared on all rows.

`candidates` reads what the user gave as `n_clusters`. `KSweep` solves each candidate on the sample, computes
the criteria of `k_criteria`, and decides. `choose` is the whole fit: it checks that decision in one shared
pass over all rows, and then runs K-Means with the chosen K.

Given a range or a criterion, that criterion decides. Given neither, K must be one that the data show, by an
elbow of the error or by valleys between the clusters. If they show none, the rows are cut into segments.

The sample has 8,192 rows or more, and each K starts from its neighbor's solution. Where most values are
missing, the range of "auto" passes 64 only as far as the sample leaves each cluster six values in a column. A
group needs five rows to be a cluster, or fewer in a small table. Fewer than 12 distinct rows are not
segmented, but left to Calinski-Harabasz.

The three costly criteria fit every K 20 to 50 times, on 2,048 rows or more. Under the range "auto" they stop
at 20, or at 1.5 times the pick of Calinski-Harabasz if that is more.
"""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from dclust.algorithms import k_criteria
from dclust.algorithms.breathing import polished
from dclust.algorithms.indices import finite, indices
from dclust.algorithms.iteration import IterationResult
from dclust.algorithms.k_criteria import Curve, Ladder
from dclust.algorithms.lloyd import NearestCenter, StoppingRule, lloyd, new_cache_key
from dclust.algorithms.restarts import KMeansSearch, OutlierSample
from dclust.algorithms.sample import SampleSolver
from dclust.algorithms.segmentation import MAX_SEGMENTS, MIN_SHARE, least_share, segmentation
from dclust.algorithms.structure import NO_STRUCTURE, StructureTest, Verdict, one_row
from dclust.data.centers import MetricContext
from dclust.data.row_form import RowForm
from dclust.engine.block import Array, Block
from dclust.engine.per_row import labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, together
from dclust.engine.sampling import RNG, SampledRows, distinct, reweighted
from dclust.errors import DclustWarning, InputError
from dclust.wording import counted

CHOICE_SEED = 0  # of the sample and the search behind a choice of K, which no `random_state` may change
MAX_CANDIDATES = 1000
RANGE_OF_COUNTS = re.compile(r"\s*(\d{1,9})\s*:\s*(\d{1,9})\s*(?::\s*(\d{1,9})\s*)?")
DEFAULT_CRITERION = "calinski_harabasz"  # decides under criterion="auto" in a given range
# The criteria that can be computed on all rows, and the index that computes each.
INDEX_OF = {"calinski_harabasz": "calinski_harabasz", "silhouette": "squared_silhouette", "lerman": "lerman"}
FIRST_TOP, LAST_TOP = 64, 256  # the upper end of the range of "auto": at first, and at most
ROWS_PER_CLUSTER = 6  # "auto" tries no K with fewer, at which any criterion rewards isolating rows
NEAR_THE_TOP = 0.8  # a K above this fraction of the largest tried may be beaten by one beyond the range
MAX_REFINED = 4  # how often the leading K is searched harder, which may change the lead
FEW_CLUSTERS = 10  # up to this K, clusters are searched for valleys between them
FEW_ROWS = 1000  # up to this many, every K of a short requested range is searched harder
CLEAR_ELBOW, FAINT_ELBOW = 1.8, 1.4  # how many times as steeply the error falls before an elbow as after it
SHORTLY_AFTER = 1.5  # a faint elbow up to this many times a clear one takes its place
STEEPENING = 1.5  # if the slope grows by this factor over the upper half of the range, clusters remain
MAX_CROWDING = 0.75  # at the borders of clusters that no elbow shows
MAX_CROSSING = 0.05  # the fraction of the rows that K-Means may move across a column's valley
LONE_ROWS, LONE_FRACTION = 5, 0.1  # a cluster of outliers has fewer rows, and this part of an average one
MIN_SEGMENTED_ROWS = 12  # fewer are left to Calinski-Harabasz
MAX_SWEEPS = 3  # each without the outliers that the one before has found
FAR = 10  # a small group is a cluster in any case, if the next center is this many of its radii away
COMPARED_ROWS, COMPARED_ROWS_PER_CLUSTER = 2048, 32  # for the tests against reference data
FINALISTS = 3  # the most K that are compared on all rows
CLOSE = 0.1  # a K whose score on the sample is further than this fraction from the best is no finalist
CRITERION_NAMES = ("auto", *k_criteria.CHEAP, *k_criteria.COSTLY)

MAX_SHRINKING = 0.8  # the smallest cluster must keep this fraction of its share, once the outliers count too
TRIMMED = (
    "Some rows lie so far out that they would take a center for themselves. They join the nearest cluster, "
    "but do not count in its center."
)
OTHER_SHAPES = "--method auto, or AutoCluster in Python, also tries other shapes."


# What the user may give as `n_clusters` and `criterion`.


def candidates(n_clusters: Any) -> Sequence[int] | None:
    """Return the K to try, in order, or None for "auto". In "2:20" and "10:100:5" both ends count."""
    if isinstance(n_clusters, Integral):
        return [int(n_clusters)]
    if isinstance(n_clusters, str):
        if n_clusters == "auto":
            return None
        low, high, step = (int(part or 1) for part in RANGE_OF_COUNTS.split(n_clusters)[1:4])
        counts: Sequence[int] = range(low, high + 1, step) if step else ()
    else:
        counts = n_clusters
    shown = f"n_clusters is {str(n_clusters)[:40]!r}"
    if not len(counts) or (isinstance(counts, range) and counts.step < 0):
        raise InputError(f"{shown}, an empty or reversed range; give the lower end first, as in 2:20")
    if len(counts) > MAX_CANDIDATES:
        raise InputError(f"{shown}, over {MAX_CANDIDATES:,} values; give a step, as in 100:5000:100")
    if min(counts) < 1:
        raise InputError(f"{shown}; start the range at 1 or more")
    return sorted(set(map(int, counts)))


def largest_count(n_clusters: Any) -> int:
    """Return the largest K that will be tried at first, which sets the size of the sample."""
    return (candidates(n_clusters) or [FIRST_TOP])[-1]


def sample_seed(n_clusters: Any, seed: int) -> int:
    """Return the seed of a fit's sample: the user's, unless K is to be chosen on it."""
    return seed if isinstance(n_clusters, Integral) else CHOICE_SEED


def criteria_of(criterion: Any) -> list[str]:
    """Return the names that the parameter `criterion` stands for. The first of them decides."""
    if criterion == "all":
        return list(CRITERION_NAMES)
    return [criterion] if isinstance(criterion, str) else list(criterion)


# Every candidate on a sample.


@dataclass
class KSweep:
    """Fits every candidate K on a sample, and chooses one. After `run`, `chosen` holds the choice.

    `counts` are the K that were tried. `curves` and `picks` hold each criterion's values and its best K.
    `verdict` says whether the rows have structure, and `reason` what decided: "criterion", "distinct rows",
    "elbow", "valleys" or "segments".
    """

    context: MetricContext
    sample: SampledRows
    requested: Sequence[int] | None  # None for "auto"
    criteria: Sequence[str]  # the first decides
    max_count: int = LAST_TOP  # that "auto" may try
    has_all_curves: bool = True  # if not, the criteria that need each row's label are left out
    counts: list[int] = field(default_factory=list)
    curves: dict[str, Curve] = field(default_factory=dict)
    picks: dict[str, int | None] = field(default_factory=dict)
    reason = "criterion"
    is_round = True  # False if the rows have structure that the chosen clusters do not follow
    _own_points: Array | None = field(default=None, init=False)  # if they are not those of the least error
    n_outliers = 0  # rows that would have had clusters of their own, and were left out

    @property
    def decider(self) -> str:
        """The name of the criterion that decides."""
        return DEFAULT_CRITERION if self.criteria[0] == "auto" else self.criteria[0]

    @property
    def is_automatic(self) -> bool:
        """Whether the user has given neither a range nor a criterion."""
        return not self.requested and self.criteria[0] == "auto"

    @property
    def has_least_error(self) -> bool:
        """Whether the chosen centers are simply the best that K-Means has found for the whole sample."""
        return self._own_points is None and not self.n_outliers

    def run(self, rows: Block) -> None:
        """Try the candidates on these distinct weighted rows, and decide."""
        self.rows, self._form = rows, RowForm.of_sample(self.context, rows)
        self.context, rows = self._form.narrowed(self.context), self._form(rows)
        self._rng, self._test = RNG(CHOICE_SEED, "sweep"), StructureTest(self.context, rows)
        self.verdict = self._test.verdict
        top = self.requested[-1] if self.requested else FIRST_TOP // 2
        for sweeps_left in reversed(range(MAX_SWEEPS)):
            with SampleSolver(self.context, rows, top) as solver:
                self._solve(solver)
                if sweeps_left and (is_outlier := self._outliers()).any():
                    self.n_outliers += int(is_outlier.sum())
                    rows = rows.take(~is_outlier)
                    continue
                if self.has_all_curves:
                    self._score(solver)
                self._compute_costly_criteria()
                self._decide()
                return

    @property
    def elbows(self) -> Curve:
        """For each K, how many times as steeply the error falls before it as after it."""
        return k_criteria.elbows(self._ladder.errors, self.context.scaling.is_sparse)

    def points(self, count: int) -> Array:
        """Return the best centers found for this K."""
        return self._form.widened_points(self._points(count))

    def _points(self, count: int) -> Array:
        """Return them in the columns that the sweep works in, which for sparse rows are those in use."""
        if self._own_points is not None and count == self.chosen:
            return self._own_points
        return self._ladder.solutions[count].points

    def _solve(self, solver: SampleSolver) -> None:
        """Solve all candidates, and search harder at those that lead."""
        self._ladder = Ladder(solver, self._rng)
        self._climb()
        if self.requested and len(self.counts) <= 2 * FEW_CLUSTERS and len(solver.rows) <= FEW_ROWS:
            for count in self.counts:
                self._ladder.refine(count)
        self._read_errors()
        for _ in range(MAX_REFINED):
            leader = self._elbow() if self.is_automatic else self.picks.get(self.decider)
            if not self._ladder.refine(leader or self._leading_pick() or 1):
                break
            self._read_errors()

    def _leading_pick(self) -> int | None:
        """Return the pick of Calinski-Harabasz, unless "auto" can see that it only follows a rising curve."""
        pick = self.picks[DEFAULT_CRITERION]
        return None if self.is_automatic and self._is_near_top(pick) else pick

    def _climb(self) -> None:
        """Solve the candidates. The range of "auto" is doubled while the best K lies near its top."""
        if self.requested:
            self._try(self.requested)
            return
        max_count = max(
            self.context.profile.n_counted // ROWS_PER_CLUSTER,
            min(self.context.profile.n_counted - 1, 4),
            2,
        )
        max_count = min(max_count, self._supported_clusters(), self.max_count)
        top = min(FIRST_TOP, max_count)
        self._try(range(2, top + 1))
        while top < max_count and self._is_worth_widening():
            top = min(2 * top, max_count)
            self._try(range(2, top + 1))

    def _supported_clusters(self) -> int:
        """Return the largest K worth trying, which is lower where most values are missing.

        A center needs several values in each column. With fewer, the error falls to zero on any data.
        """
        rows = self._ladder.solver.rows
        if rows.is_sparse:
            return LAST_TOP
        present = np.count_nonzero(~np.isnan(rows.numeric)) + np.count_nonzero(rows.categorical >= 0)
        per_column = int(present) // self.context.scaling.n_columns
        return LAST_TOP if 2 * per_column >= len(rows) else max(per_column // ROWS_PER_CLUSTER, FIRST_TOP)

    def _is_worth_widening(self) -> bool:
        """Tell whether there may be more clusters than the largest K so far."""
        top, errors = self.counts[-1], self._ladder.errors
        if not errors[top] or (self.is_automatic and not self.verdict.has_structure):
            return False
        if self._is_near_top(self.picks[DEFAULT_CRITERION]):
            return True
        # In many columns that index falls until the true K is near, but the error falls ever more steeply.
        early, late = (math.log(errors[k // 2] / errors[k]) for k in (max(top // 2, 2), top))
        return self.is_automatic and not self._elbow() and late > STEEPENING * early

    def _is_near_top(self, count: int | None) -> bool:
        return count is not None and count >= NEAR_THE_TOP * self.counts[-1]

    def _try(self, counts: Sequence[int]) -> None:
        """Solve these K, and their neighbors, which Hartigan's statistic and the jump need."""
        beyond = k_criteria.MIN_LATER if self.is_automatic else 1  # which an elbow is held against
        self._ladder.climb(near for k in counts for near in range(max(k - 1, 1), k + beyond + 1))
        errors = self._ladder.errors
        # Once the error is zero, more clusters mean nothing.
        perfect = next((count for count, error in errors.items() if not error), math.inf)
        self.counts = [count for count in counts if count in errors and count <= perfect] or [max(errors)]
        self._read_errors()

    def _read_errors(self) -> None:
        """Compute the criteria that need only the error at each K."""
        profile, errors = self.context.profile, self._ladder.errors
        n_rows = max(profile.weight, profile.n_counted)  # weights count as copies, unless they are small
        varying = np.count_nonzero(profile.variances) + sum(shares.max() < 1 for shares in profile.shares)
        self.curves["inertia"] = {count: errors[count] for count in self.counts}
        self._record(DEFAULT_CRITERION, k_criteria.calinski_harabasz(errors, self.counts, n_rows))
        self._record("jump", k_criteria.jump(errors, self.counts, int(varying)))
        self._record("hartigan", k_criteria.hartigan(errors, self.counts, n_rows))
        self.picks["hartigan"] = k_criteria.hartigan_pick(self.curves["hartigan"])

    def _record(self, name: str, curve: Curve) -> None:
        """Keep a criterion's curve and its best K."""
        self.curves[name], self.picks[name] = curve, next(iter(k_criteria.ranked(name, curve)), None)

    def _score(self, solver: SampleSolver) -> None:
        """Compute the criteria that need each row's label."""
        names, scores = ("silhouette", "lerman"), {}
        for count in (count for count in self.counts if count > 1):
            plan = indices(solver.context, count, CHOICE_SEED, wanted=[INDEX_OF[name] for name in names])
            scores[count] = solver.run(labeled(_KnownLabels(self._ladder.solutions[count].labels), plan))
        for name in names:
            self._record(name, {k: value for k in scores if (value := scores[k][INDEX_OF[name]]) is not None})

    def _compute_costly_criteria(self) -> None:
        """Compute the costly criteria, if the user named them."""
        top = (
            math.inf if self.requested else max(2 * FEW_CLUSTERS, 1.5 * (self.picks[DEFAULT_CRITERION] or 0))
        )
        counts = [count for count in self.counts if count <= top]
        arguments = (self.context, self._compared_rows(counts[-1]), counts)
        if "gap" in self.criteria:
            curve, deviations = k_criteria.gap(*arguments, RNG(CHOICE_SEED, "gap"))
            self.curves["gap"], self.curves["gap_deviation"] = curve, deviations
            self.picks["gap"] = k_criteria.gap_pick(curve, deviations)
        for criterion in (k_criteria.average_distance, k_criteria.stability):
            if criterion.__name__ in self.criteria:
                self._record(criterion.__name__, criterion(*arguments, RNG(CHOICE_SEED, criterion.__name__)))

    def _compared_rows(self, count: int) -> Block:
        rows = reweighted(self.sample, max(COMPARED_ROWS, COMPARED_ROWS_PER_CLUSTER * count)).block
        return self._form(rows.weighted(rows.row_weights))

    def _decide(self) -> None:
        """Set `chosen` and `reason`."""
        self.chosen = self.picks[self.decider] or self.counts[0]
        if self._has_few_distinct_rows():
            self.chosen, self.reason = self.counts[-1], "distinct rows"
        elif self.is_automatic and len(self.counts) > 1:
            self._decide_by_the_data()
        if self._own_points is None:
            self._ladder.refine(self.chosen)
            self._read_errors()

    def _has_few_distinct_rows(self) -> bool:
        """Tell whether each distinct row should be a cluster. Left to "auto", rounded values are not."""
        top = self.counts[-1]
        if self.curves["inertia"][top] or top >= self.context.profile.n_counted / 2:
            return False
        if not self.is_automatic:
            return True
        if self.verdict.evidence == "duplicates":
            return not self._lone_rows(top).any()
        return (
            top <= MAX_SEGMENTS
            and least_share(self.context, self._form(self.rows), self._points(top)) >= MIN_SHARE
        )

    def _decide_by_the_data(self) -> None:
        """Take the K at an elbow, or else the largest with valleys between its clusters, or else segments."""
        elbow = self._elbow()
        if elbow and not self.verdict.has_structure and self._has_far_group(elbow):
            self.verdict = Verdict("valley")
        if self.verdict.has_structure and elbow and not self._lone_rows(elbow).any():
            self.chosen, self.reason, points = elbow, "elbow", self._points(elbow)
            self.is_round = elbow > FEW_CLUSTERS or not self._test.has_valleys_within(points)
        elif self.verdict.has_structure and (found := self._parted_by_valleys()) is not None:
            self.chosen, self.reason, self._own_points = len(found), "valleys", found
            self.is_round = not self._test.has_valleys_within(found)
        elif len(rows := self._ladder.solver.rows) >= MIN_SEGMENTED_ROWS:
            self._own_points = segmentation(self.context, rows)
            self.chosen, self.reason = len(self._own_points), "segments"
            self.is_round = not self.verdict.has_structure

    def _parted_by_valleys(self) -> Array | None:
        """Return the most centers whose borders run where rows are few, and not by chance, if there are any.

        Two clusters count only if they are the whole story, since almost any structure can be cut in two.
        """
        solver, test = self._ladder.solver, self._test
        # Categories have no valleys to show, so the peak of Calinski-Harabasz vouches for them.
        peak = (self._leading_pick() or 0) if self.verdict.evidence == "categories" else 0

        def is_clear(points: Array) -> bool:
            is_uncrowded = k_criteria.crowding(self.context, solver.rows, points) < MAX_CROWDING
            return is_uncrowded and (len(points) > 2 or not test.has_valleys_within(points))

        for count in (k for k in reversed(self.counts) if k <= FEW_CLUSTERS and not self._lone_rows(k).any()):
            points = self._points(count)
            if is_clear(points) and (count == peak > 2 or test.has_valleys_between(points)):
                return polished(solver, self._ladder.solutions[count]).points
        # Among many columns of noise, the least error need not be at the gap that one column has.
        if (sides := test.sides()) is not None:
            sums = self.context.summing.of_labeled(test.rows.labeled(sides), 2)
            points = solver.solve(self.context.best_points(sums, self._ladder.solutions[2].points)).points
            n_crossed = np.count_nonzero(self.context.centers(points).labels(test.rows) == 1 - sides)
            if n_crossed < MAX_CROSSING * len(sides) and is_clear(points):
                return points
        return None

    def _elbow(self) -> int | None:
        """Return the K after which the error falls much less steeply, or None if there is none.

        Among several, Calinski-Harabasz decides, unless a later one is sharper: clusters may come in groups.
        A faint elbow counts only where that index has its peak too. It often peaks at 2 for no reason.
        """
        errors, index, peak = self._ladder.errors, self.curves[DEFAULT_CRITERION], self._leading_pick() or 0
        sharpness, bends = self.elbows, k_criteria.bends(errors)
        is_faint = peak > 2 and max(sharpness.get(peak, 0), bends.get(peak, 0)) >= FAINT_ELBOW
        if clear := [k for k in index if sharpness.get(k, 0) >= CLEAR_ELBOW]:
            best = max(clear, key=index.__getitem__)
            elbow = max((k for k in clear if k >= best), key=sharpness.__getitem__)
        else:
            bent = [k for k in bends if bends[k] >= CLEAR_ELBOW and k in sharpness]
            elbow = max(bent, key=lambda k: bends[k] * sharpness[k], default=0)
        # A few clusters that touch give a faint elbow shortly after the clear one.
        return peak if is_faint and (not elbow or elbow < peak <= SHORTLY_AFTER * elbow) else elbow or None

    def _has_far_group(self, count: int) -> bool:
        """Tell whether a cluster lies far from all others. It may be too small for the test for structure."""
        solution, weights = self._ladder.solutions[count], self._ladder.solver.rows.weights
        sizes, errors = (np.bincount(solution.labels, each, count) for each in (weights, solution.errors))
        is_far = solution.utilities > FAR**2 * np.maximum(errors, sizes * errors.sum() / sizes.sum())
        return bool(is_far[solution.labels[~self._lone_rows(count)]].any())

    def _lone_rows(self, count: int) -> Array:
        """Return which rows are in clusters of only a few, among much larger ones, at this K."""
        labels = self._ladder.solutions[count].labels
        sizes = np.bincount(labels, self._ladder.solver.rows.weights, count) / one_row(self.context)
        most = max(LONE_FRACTION * sizes.mean(), 1.5) if sizes.mean() >= LONE_ROWS else 0
        return np.asarray((sizes < min(LONE_ROWS - 0.5, most))[labels])

    def _outliers(self) -> Array:
        """Return which rows "auto" should leave out, because they would be clusters of their own."""
        is_lone = np.zeros(len(self._ladder.solver.rows), bool)
        elbow = self._elbow()
        if not self.is_automatic or self._has_few_distinct_rows():
            return is_lone
        if not self.verdict.has_structure and not (elbow and self._has_far_group(elbow)):
            return is_lone  # the segments deal with them
        # Outliers take centers before the elbow, or blunt it just after. More centers then find the rest.
        near = min((elbow or MAX_SEGMENTS) + 2, self.counts[-1])
        if any(self._lone_rows(count).any() for count in (elbow or near, near)):
            for count in (count for count in self.counts if count <= 2 * near):
                is_lone |= self._lone_rows(count)
        return is_lone

    def report(self, chosen: int, on_all_rows: Curve) -> tuple[dict[str, Any], list[str]]:
        """Return `selection_`, in JSON's types, and the findings that a user should read."""
        is_low = chosen == self.counts[0] > (2 if self.requested else chosen)
        is_at_end = (
            self.reason == "criterion" and len(self.counts) > 1 and (is_low or chosen == self.counts[-1])
        )
        findings = [at_range_end(chosen, is_low)] if is_at_end else []
        if self.reason == "distinct rows":
            findings.append(f"The data have only {counted(chosen, 'distinct row')}, and each is a cluster.")
        if not self.verdict.has_structure:
            findings += [NO_STRUCTURE] * (chosen > 1)
        elif self.reason == "segments":
            findings.append(
                "The data have structure, but no number of round clusters fits it, so these are segments. "
                + OTHER_SHAPES
            )
        elif not self.is_round:
            findings.append(f"Some of these round clusters have gaps inside them. {OTHER_SHAPES}")
        selection = {
            "criterion": self.criteria[0],
            "chosen": chosen,
            "k": self.counts,
            "curves": {
                name: [finite(curve.get(k)) for k in self.counts] for name, curve in self.curves.items()
            },
            "picks": self.picks,
            "on_all_rows": {"k": list(on_all_rows), "values": list(map(finite, on_all_rows.values()))},
            "sample_rows": len(self.rows),
            "at_range_end": is_at_end,
            "has_structure": self.verdict.has_structure,
            "reason": self.reason,
        }
        return selection, findings


def sweep_rows(sample: SampledRows, top: int) -> Block:
    """Return the rows on which each K up to `top` is tried. The sample is small because many K are fitted."""
    return distinct(reweighted(sample, max(8192, 64 * top)).block)


def at_range_end(chosen: int, is_low: bool) -> str:
    """Return the sentence that warns of a best K at the end of the range."""
    return (
        f"The best K, {chosen}, is the {'lower' if is_low else 'upper'} end of the range that was tried; "
        "a better one may lie beyond it."
    )


@dataclass(frozen=True)
class _KnownLabels:
    """Gives each block of the sample the labels that a solution has already found."""

    labels: Array

    def __call__(self, block: Block) -> Array:
        return self.labels[block.start : block.start + len(block)].astype(np.int32)


# The fit that chooses K.


class Choice(NamedTuple):
    """How K was chosen: each criterion's curve and pick, and the findings. It is empty if K was given."""

    selection: dict[str, Any] | None = None
    findings: Sequence[str] = ()


def choose(
    search: KMeansSearch, n_clusters: Any, criterion: Any, init: str, restarts: int, is_final: bool = True
) -> Plan[tuple[IterationResult[NearestCenter], Choice]]:
    """Choose K and fit it on all rows. Return the fit, and how K was chosen.

    One pass collects the outliers, and scores the best few K if a criterion decides. If the outliers show
    that the sample was misleading, every K is tried again with them. A caller that wants only K, and fits
    its own centers, turns `is_final` off.
    """
    context, sample = search.context, search.sample
    sweep = _swept(context, sample, n_clusters, criterion)
    outliers, cache_key, sums = OutlierSample(context, sample), new_cache_key(), None
    chosen, points, scores = sweep.chosen, sweep.points(sweep.chosen), {}
    rows = sweep.rows
    if len(rows) < context.profile.n_counted:
        first: list[Plan[Any]] = [outliers.collect(points, cache_key), _score_finalists(context, sweep)]
        sums, scores = yield from together(first)
        rows, misled = outliers.corrected_sample(points, sums)
        if misled:
            sweep = KSweep(context, sample, sweep.requested, sweep.criteria)
            sweep.run(rows)
            scores = {}
        chosen = next(iter(k_criteria.ranked(sweep.decider, scores)), sweep.chosen)
        if misled or chosen != sweep.chosen:
            points, sums = sweep.points(chosen), None
    selection, findings = sweep.report(chosen, scores)
    if init != "auto" or restarts > 1:
        fit = yield from search.best_of(restarts, chosen, init)
    elif sweep.has_least_error or not is_final:
        fit = yield from search.from_sample_solution(
            points, outliers, RNG(search.seed, "chosen"), cache_key, sums
        )
    elif (settled := _settled(context, rows, points)) is None:
        fit = replace((yield from lloyd(context, points, StoppingRule(0, 0), cache_key)), settled=True)
        findings.append(TRIMMED)
    else:
        if len(sample.rows) == context.profile.n_counted:  # so the iteration on all rows is done already
            points, sums = settled, None
        # No lower inertia is sought, since that would give the outliers their own centers after all.
        fit = yield from search.from_sample_solution(
            points, None, RNG(search.seed, "chosen"), cache_key, sums
        )
    for finding in findings:
        warnings.warn(finding, DclustWarning, stacklevel=2)
    return fit, Choice(selection, findings)


def _settled(context: MetricContext, rows: Block, points: Array) -> Array | None:
    """Return where Lloyd's iteration takes these centers, or None if far rows draw one away from the rest."""
    with SampleSolver(context, rows, len(points)) as solver:
        settled = solver.solve(points, 0).points
    before, after = (least_share(context, rows, own) for own in (points, settled))
    return settled if after >= MAX_SHRINKING * min(before, MIN_SHARE) else None


def choose_on_sample(context: MetricContext, sample: SampledRows, n_clusters: Any) -> Array:
    """Choose K on the sample alone, with no pass, and return that many centers."""
    sweep = _swept(context, sample, n_clusters, "auto")
    return sweep.points(sweep.chosen)


def _swept(context: MetricContext, sample: SampledRows, n_clusters: Any, criterion: Any) -> KSweep:
    current_progress().begin("Trying each K on a sample", None)
    sweep = KSweep(context, sample, candidates(n_clusters), criteria_of(criterion))
    sweep.run(sweep_rows(sample, largest_count(n_clusters)))
    return sweep


def _score_finalists(context: MetricContext, sweep: KSweep) -> Plan[k_criteria.Curve]:
    """Return the deciding index on all rows, for the K that the sample cannot tell apart."""
    if sweep.reason != "criterion" or sweep.decider not in INDEX_OF or not sweep.picks[sweep.decider]:
        return {}
    index, curve = INDEX_OF[sweep.decider], sweep.curves[sweep.decider]
    best = curve[sweep.chosen]
    ranked = k_criteria.ranked(sweep.decider, curve)[:FINALISTS]
    finalists: Sequence[int] = [
        k for k in ranked if k == sweep.chosen or abs(curve[k] - best) <= CLOSE * abs(best)
    ]
    plans = [
        labeled(
            context.centers(sweep.points(k)).labels,
            indices(context, k, CHOICE_SEED, wanted=[index]),
        )
        for k in finalists
    ]
    scores = yield from together(plans)
    return {
        k: value for k, score in zip(finalists, scores, strict=True) if (value := score[index]) is not None
    }
