"""To choose K, every candidate is fitted on a sample, and the best few are compared on all rows.

`candidates` reads what the user gave as `n_clusters`. `KSweep` solves each candidate on the sample, computes
the criteria of `k_criteria`, and decides. `choose` is the whole fit: it checks that decision in one shared
pass over all rows, and then runs K-Means with the chosen K.
"""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from dclust.algorithms import k_criteria
from dclust.algorithms.indices import finite, indices
from dclust.algorithms.iteration import IterationResult
from dclust.algorithms.k_criteria import Curve, Ladder, has_structure
from dclust.algorithms.lloyd import NearestCenter, new_cache_key
from dclust.algorithms.restarts import KMeansSearch, OutlierSample
from dclust.algorithms.sample import SampleSolver
from dclust.data.centers import MetricContext
from dclust.engine.block import Array, Block
from dclust.engine.per_row import labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, together
from dclust.engine.sampling import RNG, SampledRows, distinct, reweighted
from dclust.errors import DclustWarning, InputError

MAX_CANDIDATES = 1000
RANGE_OF_COUNTS = re.compile(r"\s*(\d{1,9})\s*:\s*(\d{1,9})\s*(?::\s*(\d{1,9})\s*)?")
DEFAULT_CRITERION = "calinski_harabasz"  # decides under criterion="auto", unless it is overruled
# The criteria that can be computed on all rows, and the index that computes each.
INDEX_OF = {"calinski_harabasz": "calinski_harabasz", "silhouette": "squared_silhouette", "lerman": "lerman"}
FIRST_TOP, LAST_TOP = 64, 256  # the upper end of the range of "auto": at first, and at most
ROWS_PER_CLUSTER = 6  # "auto" tries no K with fewer, at which any criterion rewards isolating rows
NEAR_THE_TOP = 0.8  # a K above this fraction of the largest tried may be beaten by one beyond the range
MAX_REFINED = 4  # how often the leading K is searched harder, which may change the lead
FEW_CLUSTERS = 10  # the most that "auto" makes of data without structure
FEW_ROWS = 1000  # up to this many, every K of a short requested range is searched harder
SHARP = 2  # at an elbow, the last cluster gained this many times what any later one does
COMPARED_ROWS, COMPARED_ROWS_PER_CLUSTER = 2048, 32  # for the tests against reference data
FINALISTS = 3  # the most K that are compared on all rows
CLOSE = 0.1  # a K whose score on the sample is further than this fraction from the best is no finalist
CRITERION_NAMES = ("auto", *k_criteria.CHEAP, *k_criteria.COSTLY)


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
    """

    context: MetricContext
    sample: SampledRows
    requested: Sequence[int] | None  # None for "auto"
    criteria: Sequence[str]  # the first decides
    seed: int
    counts: list[int] = field(default_factory=list)
    curves: dict[str, Curve] = field(default_factory=dict)
    picks: dict[str, int | None] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)
    is_at_end = False  # whether a better K may lie beyond the range
    is_overruled = False  # whether a K other than the deciding criterion's was chosen

    @property
    def decider(self) -> str:
        """The name of the criterion that decides."""
        return DEFAULT_CRITERION if self.criteria[0] == "auto" else self.criteria[0]

    def run(self, rows: Block) -> None:
        """Try the candidates on these weighted rows, and decide."""
        self._rng = RNG(self.seed, "sweep")
        self.n_rows = len(rows)
        with SampleSolver(
            self.context, rows, self.requested[-1] if self.requested else FIRST_TOP // 2
        ) as solver:
            self._ladder = Ladder(solver, self._rng)
            self._climb()
            if self.requested and len(self.counts) <= 2 * FEW_CLUSTERS and len(rows) <= FEW_ROWS:
                for count in self.counts:
                    self._ladder.refine(count)
            self._read_errors()
            for _ in range(MAX_REFINED):
                if not self._ladder.refine(
                    self.picks.get(self.decider) or self.picks[DEFAULT_CRITERION] or 1
                ):
                    break
                self._read_errors()
            self._score(solver)
            self._compute_costly_criteria()
            self._decide()
            self._ladder.refine(self.chosen)
            self._read_errors()

    def points(self, count: int) -> Array:
        """Return the best centers found for this K."""
        return self._ladder.solutions[count].points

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
        max_count = min(max_count, self._supported_clusters())
        top = min(FIRST_TOP, max_count)
        self._try(range(2, top + 1))
        while (
            top < min(LAST_TOP, max_count)
            and self._is_near_top(self.picks[DEFAULT_CRITERION])
            and self._is_worth_widening()
        ):
            top = min(2 * top, LAST_TOP, max_count)
            self._try(range(2, top + 1))

    def _supported_clusters(self) -> int:
        """Return the largest K worth trying, which is lower where most values are missing.

        A center needs several values in each column. With fewer, the error falls to zero on any data.
        """
        rows = self._ladder.solver.rows
        present = np.count_nonzero(~np.isnan(rows.numeric)) + np.count_nonzero(rows.categorical >= 0)
        per_column = int(present) // self.context.scaling.n_columns
        return LAST_TOP if 2 * per_column >= len(rows) else max(per_column // ROWS_PER_CLUSTER, FIRST_TOP)

    def _is_worth_widening(self) -> bool:
        return self._ladder.errors[self.counts[-1]] > 0

    def _is_near_top(self, count: int | None) -> bool:
        return count is not None and count >= NEAR_THE_TOP * self.counts[-1]

    def _try(self, counts: Sequence[int]) -> None:
        """Solve these K, and their neighbors, which Hartigan's statistic and the jump need."""
        self._ladder.climb(near for count in counts for near in (count - 1, count, count + 1) if near)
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
        self._gains = k_criteria.hartigan(
            errors, sorted({1, *self.counts, max(self.counts[0] - 1, 1)}), n_rows
        )
        self._record("hartigan", {count: self._gains[count] for count in self.counts if count in self._gains})
        self.picks["hartigan"] = k_criteria.hartigan_pick(self.curves["hartigan"])

    def _record(self, name: str, curve: Curve) -> None:
        """Keep a criterion's curve and its best K."""
        self.curves[name], self.picks[name] = curve, next(iter(k_criteria.ranked(name, curve)), None)

    def _score(self, solver: SampleSolver) -> None:
        """Compute the criteria that need each row's label."""
        names, scores = ("silhouette", "lerman"), {}
        for count in (count for count in self.counts if count > 1):
            plan = indices(solver.context, count, self.seed, wanted=[INDEX_OF[name] for name in names])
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
            curve, deviations = k_criteria.gap(*arguments, RNG(self.seed, "gap"))
            self.curves["gap"], self.curves["gap_deviation"] = curve, deviations
            self.picks["gap"] = k_criteria.gap_pick(curve, deviations)
        for criterion in (k_criteria.average_distance, k_criteria.stability):
            if criterion.__name__ in self.criteria:
                self._record(criterion.__name__, criterion(*arguments, RNG(self.seed, criterion.__name__)))

    def _compared_rows(self, count: int) -> Block:
        rows = reweighted(self.sample, max(COMPARED_ROWS, COMPARED_ROWS_PER_CLUSTER * count)).block
        return rows.weighted(rows.row_weights)

    def _has_structure(self, count: int) -> bool:
        rows, rng = self._compared_rows(count), RNG(self.seed, "clouds")
        return count > 1 and has_structure(self.context, rows, self.points(count), rng)

    def _decide(self) -> None:
        """Set `chosen` to the deciding criterion's pick, unless the data show that pick to be meaningless."""
        errors = self.curves["inertia"]
        self.chosen = self.picks[self.decider] or self.counts[0]
        if not errors[self.counts[-1]] and self.counts[-1] < self.context.profile.n_counted / 2:
            self.chosen, self.is_overruled, self.is_structured = self.counts[-1], True, self.counts[-1] > 1
            self.findings.append(f"The data have only {self.chosen} distinct rows, and each is a cluster.")
            return
        gain_ratios = k_criteria.gain_ratios(k_criteria.highest_after(self._gains))
        elbow = next(iter(k_criteria.ranked("falls", gain_ratios)), None)
        if self._is_automatic and elbow is not None:
            self._weigh_the_elbow(elbow, gain_ratios)
        tried = dict.fromkeys(count for count in (self.chosen, elbow) if count)
        self.is_structured = any(map(self._has_structure, tried))
        if self._is_automatic and not self.is_structured and self.curves[DEFAULT_CRITERION]:
            self.chosen = next(
                k
                for k in k_criteria.ranked(DEFAULT_CRITERION, self.curves[DEFAULT_CRITERION])
                if k <= FEW_CLUSTERS
            )
            self.findings, self.is_overruled, self.is_at_end = [], True, False

    @property
    def _is_automatic(self) -> bool:
        """Whether the user has given neither a range nor a criterion."""
        return not self.requested and self.criteria[0] == "auto"

    def _weigh_the_elbow(self, elbow: int, gain_ratios: Curve) -> None:
        """Choose the elbow of the error curve if Calinski-Harabasz is not to be trusted.

        That index drifts up with K in few dimensions and down in many, even past a clear answer.
        """
        if self._is_near_top(self.chosen) and self.counts[-1] > FEW_CLUSTERS:
            self.findings.append(
                f"Calinski-Harabasz is still near its best at the end of the range, K={self.counts[-1]}, "
                f"so it settles nothing; the error falls off most sharply after K={elbow}."
            )
            self.chosen, self.is_overruled, self.is_at_end = elbow, True, True
        elif (
            elbow == self.picks["silhouette"]
            and gain_ratios.get(self.chosen, 1) < SHARP <= gain_ratios[elbow] / 2
        ):
            self.chosen, self.is_overruled = elbow, True

    def report(self, chosen: int, on_all_rows: Curve) -> tuple[dict[str, Any], list[str]]:
        """Return `selection_`, in JSON's types, and the findings that a user should read."""
        findings, is_at_end = list(self.findings), self.is_at_end
        is_low = chosen == self.counts[0] > (2 if self.requested else chosen)
        if len(self.counts) > 1 and not findings and (is_low or chosen == self.counts[-1]):
            is_at_end = True
            findings.append(at_range_end(chosen, is_low))
        if not self.is_structured:
            findings.append(
                "The data show no more structure than one featureless cloud: the clusters only cut it up."
            )
        selection = {
            "criterion": self.criteria[0],
            "chosen": chosen,
            "k": self.counts,
            "curves": {
                name: [finite(curve.get(k)) for k in self.counts] for name, curve in self.curves.items()
            },
            "picks": self.picks,
            "on_all_rows": {"k": list(on_all_rows), "values": list(map(finite, on_all_rows.values()))},
            "sample_rows": self.n_rows,
            "at_range_end": is_at_end,
            "has_structure": self.is_structured,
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
    search: KMeansSearch, n_clusters: Any, criterion: Any, init: str, restarts: int
) -> Plan[tuple[IterationResult[NearestCenter], Choice]]:
    """Choose K and fit it on all rows. Return the fit, and how K was chosen.

    One pass scores the best few K and collects the outliers. If those show that the sample was misleading,
    every K is tried again with them.
    """
    context, sample = search.context, search.sample
    sweep = _swept(context, sample, n_clusters, criterion, search.seed)
    outliers, cache_key, sums = OutlierSample(context, sample), new_cache_key(), None
    chosen, points, scores = sweep.chosen, sweep.points(sweep.chosen), {}
    if sweep.n_rows < context.profile.n_counted:
        first: list[Plan[Any]] = [outliers.collect(points, cache_key), _score_finalists(sweep)]
        sums, scores = yield from together(first)
        rows, misled = outliers.corrected_sample(points, sums)
        if misled:
            sweep = KSweep(context, sample, sweep.requested, sweep.criteria, sweep.seed)
            sweep.run(rows)
            scores = {}
        chosen = next(iter(k_criteria.ranked(sweep.decider, scores)), sweep.chosen)
        if misled or chosen != sweep.chosen:
            points, sums = sweep.points(chosen), None
    if init == "auto" and restarts == 1:
        fit = yield from search.from_sample_solution(
            points, outliers, RNG(search.seed, "chosen"), cache_key, sums
        )
    else:
        fit = yield from search.best_of(restarts, chosen, init)
    selection, findings = sweep.report(chosen, scores)
    for finding in findings:
        warnings.warn(finding, DclustWarning, stacklevel=2)
    return fit, Choice(selection, findings)


def choose_on_sample(context: MetricContext, sample: SampledRows, n_clusters: Any, seed: int) -> Array:
    """Choose K on the sample alone, with no pass, and return that many centers."""
    sweep = _swept(context, sample, n_clusters, "auto", seed)
    return sweep.points(sweep.chosen)


def _swept(context: MetricContext, sample: SampledRows, n_clusters: Any, criterion: Any, seed: int) -> KSweep:
    current_progress().begin("Trying each K on a sample", None)
    sweep = KSweep(context, sample, candidates(n_clusters), criteria_of(criterion), seed)
    sweep.run(sweep_rows(sample, largest_count(n_clusters)))
    return sweep


def _score_finalists(sweep: KSweep) -> Plan[k_criteria.Curve]:
    """Return the deciding index on all rows, for the K that the sample cannot tell apart."""
    if sweep.is_overruled or sweep.decider not in INDEX_OF or sweep.chosen not in sweep.curves[sweep.decider]:
        return {}
    index, curve = INDEX_OF[sweep.decider], sweep.curves[sweep.decider]
    best = curve[sweep.chosen]
    ranked = k_criteria.ranked(sweep.decider, curve)[:FINALISTS]
    finalists: Sequence[int] = [
        k for k in ranked if k == sweep.chosen or abs(curve[k] - best) <= CLOSE * abs(best)
    ]
    plans = [
        labeled(
            sweep.context.centers(sweep.points(k)).labels,
            indices(sweep.context, k, sweep.seed, wanted=[index]),
        )
        for k in finalists
    ]
    scores = yield from together(plans)
    return {
        k: value for k, score in zip(finalists, scores, strict=True) if (value := score[index]) is not None
    }
