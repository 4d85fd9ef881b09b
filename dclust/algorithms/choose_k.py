"""To choose K, every candidate is fitted on a sample, and the best few on all rows in shared passes."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from dclust.algorithms import k_criteria
from dclust.algorithms import k_criteria as resampling
from dclust.algorithms import k_criteria as rules
from dclust.algorithms.indices import indices
from dclust.algorithms.k_criteria import Curve, Ladder, has_structure
from dclust.algorithms.lloyd import NearestCenter, new_cache_key
from dclust.algorithms.restarts import KMeansResult, KMeansSearch, OutlierSample
from dclust.algorithms.sample import SampleSolver
from dclust.data.centers import MetricContext
from dclust.engine.block import Array, Block
from dclust.engine.per_row import labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Plan, together
from dclust.engine.sampling import RNG, SampledRows, distinct, reweighted
from dclust.errors import DclustWarning, InputError

# What a user may give as the number of clusters.


MAX_CANDIDATES = 1000
RANGE_OF_COUNTS = re.compile(r"\s*(\d{1,9})\s*:\s*(\d{1,9})\s*(?::\s*(\d{1,9})\s*)?")


def candidates(n_clusters: Any) -> Sequence[int] | None:
    """The K to try, in order; None for "auto". In "2:20" and "10:100:5" both ends count."""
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


# Every K on a sample: the curves, what each rule picks, and the choice.


LEADER = "calinski_harabasz"  # of "auto"
INDEX_OF = {"calinski_harabasz": "calinski_harabasz", "silhouette": "squared_silhouette", "lerman": "lerman"}
FIRST_TOP, LAST_TOP = 64, 256  # of the range of "auto"
ROWS_PER_CLUSTER = 6  # at least, for a K that "auto" tries: with fewer, any rule rewards isolating rows
NEAR_THE_TOP = 0.8
MAX_REFINED = 4
FEW_CLUSTERS, FEW_ROWS = 10, 1000
SHARP = 2  # an elbow: the last cluster gained this many times what any later one does
COMPARED_ROWS, COMPARED_ROWS_PER_CLUSTER = 2048, 32


@dataclass
class KSweep:
    context: MetricContext
    sample: SampledRows
    asked: Sequence[int] | None  # None for "auto"
    criteria: Sequence[str]  # the first decides
    seed: int
    counts: list[int] = field(default_factory=list)
    curves: dict[str, Curve] = field(default_factory=dict)
    picks: dict[str, int | None] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)
    is_at_end = False
    is_overruled = False  # the leader's pick was not taken

    @property
    def decider(self) -> str:
        return LEADER if self.criteria[0] == "auto" else self.criteria[0]

    def run(self, rows: Block) -> None:
        self._draws = RNG(self.seed, "sweep")
        self.n_rows = len(rows)
        with SampleSolver(self.context, rows, self.asked[-1] if self.asked else FIRST_TOP // 2) as solver:
            self._ladder = Ladder(solver, self._draws)
            self._climb()
            if self.asked and len(self.counts) <= 2 * FEW_CLUSTERS and len(rows) <= FEW_ROWS:
                for count in self.counts:
                    self._ladder.refine(count)
            self._read_errors()
            for _ in range(MAX_REFINED):
                if not self._ladder.refine(self.picks.get(self.decider) or self.picks[LEADER] or 1):
                    break
                self._read_errors()
            self._score(solver)
            self._resample()
            self._decide()
            self._ladder.refine(self.chosen)
            self._read_errors()

    def points(self, count: int) -> Array:
        return self._ladder.solutions[count].points

    def _climb(self) -> None:
        """The range of "auto" widens while the best K lies near its top."""
        if self.asked:
            self._try(self.asked)
            return
        most = max(
            self.context.profile.n_counted // ROWS_PER_CLUSTER,
            min(self.context.profile.n_counted - 1, 4),
            2,
        )
        most = min(most, self._supported_clusters())
        top = min(FIRST_TOP, most)
        self._try(range(2, top + 1))
        while (
            top < min(LAST_TOP, most) and self._is_near_top(self.picks[LEADER]) and self._is_worth_widening()
        ):
            top = min(2 * top, LAST_TOP, most)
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
        self._ladder.climb(near for count in counts for near in (count - 1, count, count + 1) if near)
        errors = self._ladder.errors
        # Once the error is zero, more clusters mean nothing.
        perfect = next((count for count, error in errors.items() if not error), math.inf)
        self.counts = [count for count in counts if count in errors and count <= perfect] or [max(errors)]
        self._read_errors()

    def _read_errors(self) -> None:
        profile, errors = self.context.profile, self._ladder.errors
        n_rows = max(profile.weight, profile.n_counted)  # weights count as copies, unless they are small
        varying = np.count_nonzero(profile.variances) + sum(shares.max() < 1 for shares in profile.shares)
        self.curves["inertia"] = {count: errors[count] for count in self.counts}
        self._note(LEADER, rules.calinski_harabasz(errors, self.counts, n_rows))
        self._note("jump", rules.jump(errors, self.counts, int(varying)))
        self._gains = rules.hartigan(errors, sorted({1, *self.counts, max(self.counts[0] - 1, 1)}), n_rows)
        self._note("hartigan", {count: self._gains[count] for count in self.counts if count in self._gains})
        self.picks["hartigan"] = rules.hartigan_pick(self.curves["hartigan"])

    def _note(self, name: str, curve: Curve) -> None:
        self.curves[name], self.picks[name] = curve, next(iter(rules.ranked(name, curve)), None)

    def _score(self, solver: SampleSolver) -> None:
        names, scores = ("silhouette", "lerman"), {}
        for count in (count for count in self.counts if count > 1):
            plan = indices(solver.context, count, self.seed, wanted=[INDEX_OF[name] for name in names])
            scores[count] = solver.run(labeled(_Known(self._ladder.solutions[count].labels), plan))
        for name in names:
            self._note(name, {k: value for k in scores if (value := scores[k][INDEX_OF[name]]) is not None})

    def _resample(self) -> None:
        top = math.inf if self.asked else max(2 * FEW_CLUSTERS, 1.5 * (self.picks[LEADER] or 0))
        counts = [count for count in self.counts if count <= top]
        arguments = (self.context, self._compared_rows(counts[-1]), counts)
        if "gap" in self.criteria:
            self.curves["gap"], deviations = resampling.gap(*arguments, RNG(self.seed, "gap"))
            self.curves["gap_deviation"], self.picks["gap"] = (
                deviations,
                rules.gap_pick(self.curves["gap"], deviations),
            )
        for rule in (resampling.average_distance, resampling.stability):
            if rule.__name__ in self.criteria:
                self._note(rule.__name__, rule(*arguments, RNG(self.seed, rule.__name__)))

    def _compared_rows(self, count: int) -> Block:
        rows = reweighted(self.sample, max(COMPARED_ROWS, COMPARED_ROWS_PER_CLUSTER * count)).block
        return rows.weighted(rows.row_weights)

    def _has_structure(self, count: int) -> bool:
        rows, draws = self._compared_rows(count), RNG(self.seed, "clouds")
        return count > 1 and has_structure(self.context, rows, self.points(count), draws)

    def _decide(self) -> None:
        errors = self.curves["inertia"]
        self.chosen = self.picks[self.decider] or self.counts[0]
        if not errors[self.counts[-1]] and self.counts[-1] < self.context.profile.n_counted / 2:
            self.chosen, self.is_overruled, self.is_structured = self.counts[-1], True, self.counts[-1] > 1
            self.findings.append(f"The data have only {self.chosen} distinct rows, and each is a cluster.")
            return
        falls = rules.falls(rules.highest_after(self._gains))
        elbow = next(iter(rules.ranked("falls", falls)), None)
        if self._is_free and elbow is not None:
            self._weigh_the_elbow(elbow, falls)
        tried = dict.fromkeys(count for count in (self.chosen, elbow) if count)
        self.is_structured = any(map(self._has_structure, tried))
        if self._is_free and not self.is_structured and self.curves[LEADER]:
            self.chosen = next(k for k in rules.ranked(LEADER, self.curves[LEADER]) if k <= FEW_CLUSTERS)
            self.findings, self.is_overruled, self.is_at_end = [], True, False

    @property
    def _is_free(self) -> bool:
        """Whether the user has left both the range and the rule to us."""
        return not self.asked and self.criteria[0] == "auto"

    def _weigh_the_elbow(self, elbow: int, falls: Curve) -> None:
        """Calinski-Harabasz drifts up with K in few dimensions and down in many, past even a clear answer."""
        if self._is_near_top(self.chosen) and self.counts[-1] > FEW_CLUSTERS:
            self.findings.append(
                f"Calinski-Harabasz is still near its best at the end of the range, K={self.counts[-1]}, "
                f"so it settles nothing; the error falls off most sharply after K={elbow}."
            )
            self.chosen, self.is_overruled, self.is_at_end = elbow, True, True
        elif elbow == self.picks["silhouette"] and falls.get(self.chosen, 1) < SHARP <= falls[elbow] / 2:
            self.chosen, self.is_overruled = elbow, True

    def report(self, chosen: int, on_all_rows: Curve) -> tuple[dict[str, Any], list[str]]:
        """`selection_`, in JSON's types, and the sentences that a user should read."""
        findings, is_at_end = list(self.findings), self.is_at_end
        is_low = chosen == self.counts[0] > (2 if self.asked else chosen)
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
                name: [_finite(curve.get(k)) for k in self.counts] for name, curve in self.curves.items()
            },
            "picks": self.picks,
            "on_all_rows": {"k": list(on_all_rows), "values": list(map(_finite, on_all_rows.values()))},
            "sample_rows": self.n_rows,
            "at_range_end": is_at_end,
            "has_structure": self.is_structured,
        }
        return selection, findings


def at_range_end(chosen: int, is_low: bool) -> str:
    return (
        f"The best K, {chosen}, is the {'lower' if is_low else 'upper'} end of the range that was tried; "
        "a better one may lie beyond it."
    )


def sweep_rows(sample: SampledRows, top: int) -> Block:
    """Fewer than one fit takes, because there are many fits."""
    return distinct(reweighted(sample, max(8192, 64 * top)).block)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


@dataclass(frozen=True)
class _Known:
    labels: Array

    def __call__(self, block: Block) -> Array:
        return self.labels[block.start : block.start + len(block)].astype(np.int32)


# A fit that chooses K: a sweep on the sample, then the best few on all rows, in shared passes.


FINALISTS = 3
CLOSE = 0.1  # a K whose score on the sample is further than this share from the best is no finalist
CRITERION_NAMES = ("auto", *k_criteria.CHEAP, *k_criteria.COSTLY)


def criteria_of(criterion: Any) -> list[str]:
    return (
        list(CRITERION_NAMES)
        if criterion == "all"
        else [criterion]
        if isinstance(criterion, str)
        else list(criterion)
    )


class Choice(NamedTuple):
    """How K was chosen: each rule's curve and pick, and what the user should know. Empty if K was given."""

    selection: dict[str, Any] | None = None
    findings: Sequence[str] = ()


def largest_count(n_clusters: Any) -> int:
    """To size a sample by."""
    return (candidates(n_clusters) or [FIRST_TOP])[-1]


def choose_on_sample(context: MetricContext, sample: SampledRows, n_clusters: Any, seed: int) -> Array:
    sweep = _swept(context, sample, n_clusters, "auto", seed)
    return sweep.points(sweep.chosen)


def choose(
    fitting: KMeansSearch, n_clusters: Any, criterion: Any, init: str, restarts: int
) -> Plan[tuple[KMeansResult, Choice]]:
    """The fit, and the results that tell how K was chosen."""
    context, sample = fitting.context, fitting.sample
    sweep = _swept(context, sample, n_clusters, criterion, fitting.seed)
    evidence, slot, sums = OutlierSample(context, sample), new_cache_key(), None
    chosen, points, scores = sweep.chosen, sweep.points(sweep.chosen), {}
    if sweep.n_rows < context.profile.n_counted:
        first: list[Plan[Any]] = [evidence.collect(points, slot), _score_finalists(sweep)]
        sums, scores = yield from together(first)
        rows, misled = evidence.rows(points, sums)
        if misled:
            sweep = KSweep(context, sample, sweep.asked, sweep.criteria, sweep.seed)
            sweep.run(rows)
            scores = {}
        chosen = next(iter(k_criteria.ranked(sweep.decider, scores)), sweep.chosen)
        if misled or chosen != sweep.chosen:
            points, sums = sweep.points(chosen), None
    if init == "auto" and restarts == 1:
        run = yield from fitting.from_sample_solution(
            points, evidence, RNG(fitting.seed, "chosen"), slot, sums
        )
        fit = KMeansResult(NearestCenter(context.centers(run.points), slot), run.n_iter)
    else:
        fit = yield from fitting.best_of(restarts, chosen, init)
    selection, findings = sweep.report(chosen, scores)
    for finding in findings:
        warnings.warn(finding, DclustWarning, stacklevel=2)
    return fit, Choice(selection, findings)


def _swept(context: MetricContext, sample: SampledRows, n_clusters: Any, criterion: Any, seed: int) -> KSweep:
    current_progress().begin("Trying each K on a sample", None)
    sweep = KSweep(context, sample, candidates(n_clusters), criteria_of(criterion), seed)
    sweep.run(sweep_rows(sample, largest_count(n_clusters)))
    return sweep


def _score_finalists(sweep: KSweep) -> Plan[k_criteria.Curve]:
    """The deciding index on all rows, for the K that the sample cannot tell apart."""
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
