"""`KSweep` fits every candidate K on a sample, computes the criteria of `k_criteria`, and chooses one K.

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
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dclust.algorithms import k_criteria
from dclust.algorithms.breathing import polished
from dclust.algorithms.indices import finite, indices
from dclust.algorithms.k_criteria import Curve, Ladder
from dclust.algorithms.k_range import CHOICE_SEED, FIRST_TOP, LAST_TOP
from dclust.algorithms.sample import SampleSolver
from dclust.algorithms.segmentation import MAX_SEGMENTS, MIN_SHARE, least_share, segmentation
from dclust.algorithms.structure import NO_STRUCTURE, StructureTest, Verdict, weight_of_one_row
from dclust.data.centers import MetricContext
from dclust.data.row_form import RowForm
from dclust.engine.block import Array, Block
from dclust.engine.per_row import ByRowNumber, labeled
from dclust.engine.sampling import RNG, SampledRows, distinct, reweighted
from dclust.wording import counted

DEFAULT_CRITERION = "calinski_harabasz"  # decides under criterion="auto" in a given range
# The criteria that can be computed on all rows, and the index that computes each.
INDEX_OF = {"calinski_harabasz": "calinski_harabasz", "silhouette": "squared_silhouette", "lerman": "lerman"}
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
LONE_ROWS, LONE_FRACTION = 5, 0.1  # outliers are clusters below both limits: in rows, and of the mean size
MIN_SEGMENTED_ROWS = 12  # fewer rows are not cut into segments, and Calinski-Harabasz decides
MAX_SWEEPS = 3  # each without the outliers that the one before has found
FAR = 10  # a small group is a cluster in any case, if the next center is this many of its radii away
COMPARED_ROWS, COMPARED_ROWS_PER_CLUSTER = 2048, 32  # for the tests against reference data

OTHER_SHAPES = "--method auto, or AutoCluster in Python, also tries other shapes."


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
        """Return the best centers for this K in the sweep's columns: for sparse rows, only those in use."""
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
        max_count = min(max_count, self._supported_clusters(), LAST_TOP)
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
        beyond = k_criteria.MIN_LATER if self.is_automatic else 1  # an elbow is compared with later K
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
            labels = self._ladder.solutions[count].labels.astype(np.int32)
            scores[count] = solver.run(labeled(ByRowNumber(labels), plan))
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

        Two clusters count only if neither has a valley inside, since almost any structure can be cut in two.
        """
        solver, test = self._ladder.solver, self._test
        # Categories have no valleys to show, so the peak of Calinski-Harabasz counts instead.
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
        sizes = np.bincount(labels, self._ladder.solver.rows.weights, count) / weight_of_one_row(self.context)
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
        advice = OTHER_SHAPES + " For sparse rows it needs --prepare pca:50." * self.context.scaling.is_sparse
        if self.reason == "distinct rows":
            findings.append(f"The data have only {counted(chosen, 'distinct row')}, and each is a cluster.")
        if not self.verdict.has_structure:
            findings += [NO_STRUCTURE] * (chosen > 1)
        elif self.reason == "segments":
            findings.append(
                "The data have structure, but no number of round clusters fits it, so the rows were only "
                "divided into segments. " + advice
            )
        elif not self.is_round:
            findings.append(f"Some of these round clusters have gaps inside them. {advice}")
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
