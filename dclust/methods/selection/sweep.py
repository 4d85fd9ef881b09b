"""Every K on a sample: the curves, what each rule picks, and the choice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.per_row import labelled
from dclust.engine.randomness import Draws
from dclust.engine.sampling import Picked, distinct, reweighted
from dclust.methods.kmeans.sample import SampleSolver
from dclust.methods.selection import resampling, rules
from dclust.methods.selection.ladder import Ladder
from dclust.methods.selection.references import has_structure
from dclust.methods.selection.rules import Curve
from dclust.metrics.internal import indices

LEADER = "calinski_harabasz"  # of "auto"
INDEX_OF = {"calinski_harabasz": "calinski_harabasz", "silhouette": "squared_silhouette", "lerman": "lerman"}
FIRST_TOP, LAST_TOP = 64, 256  # of the range of "auto"
ROWS_PER_CLUSTER = 6  # at least, for a K that "auto" tries: with fewer, any rule rewards isolating rows
NEAR_THE_TOP = 0.8
MOST_REFINED = 4
FEW_CLUSTERS, FEW_ROWS = 10, 1000
SHARP = 2  # an elbow: the last cluster gained this many times what any later one does
COMPARED_ROWS, COMPARED_ROWS_PER_CLUSTER = 2048, 32


@dataclass
class Sweep:
    geometry: Geometry
    sample: Picked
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
        self._draws = Draws(self.seed, "sweep")
        self.n_rows = len(rows)
        with SampleSolver(self.geometry, rows, self.asked[-1] if self.asked else FIRST_TOP // 2) as solver:
            self._ladder = Ladder(solver, self._draws)
            self._climb()
            if self.asked and len(self.counts) <= 2 * FEW_CLUSTERS and len(rows) <= FEW_ROWS:
                for count in self.counts:
                    self._ladder.refine(count)
            self._read_errors()
            for _ in range(MOST_REFINED):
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
            self.geometry.profile.n_counted // ROWS_PER_CLUSTER,
            min(self.geometry.profile.n_counted - 1, 4),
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
        present = np.count_nonzero(~np.isnan(rows.numbers)) + np.count_nonzero(rows.codes >= 0)
        per_column = int(present) // self.geometry.space.n_columns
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
        profile, errors = self.geometry.profile, self._ladder.errors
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
            plan = indices(solver.geometry, count, self.seed, wanted=[INDEX_OF[name] for name in names])
            scores[count] = solver.run(labelled(_Known(self._ladder.solutions[count].labels), plan))
        for name in names:
            self._note(name, {k: value for k in scores if (value := scores[k][INDEX_OF[name]]) is not None})

    def _resample(self) -> None:
        top = math.inf if self.asked else max(2 * FEW_CLUSTERS, 1.5 * (self.picks[LEADER] or 0))
        counts = [count for count in self.counts if count <= top]
        arguments = (self.geometry, self._compared_rows(counts[-1]), counts)
        if "gap" in self.criteria:
            self.curves["gap"], deviations = resampling.gap(*arguments, Draws(self.seed, "gap"))
            self.curves["gap_deviation"], self.picks["gap"] = (
                deviations,
                rules.gap_pick(self.curves["gap"], deviations),
            )
        for rule in (resampling.average_distance, resampling.stability):
            if rule.__name__ in self.criteria:
                self._note(rule.__name__, rule(*arguments, Draws(self.seed, rule.__name__)))

    def _compared_rows(self, count: int) -> Block:
        rows = reweighted(self.sample, max(COMPARED_ROWS, COMPARED_ROWS_PER_CLUSTER * count)).block
        return rows.weighted(rows.row_weights)

    def _has_structure(self, count: int) -> bool:
        rows, draws = self._compared_rows(count), Draws(self.seed, "clouds")
        return count > 1 and has_structure(self.geometry, rows, self.points(count), draws)

    def _decide(self) -> None:
        errors = self.curves["inertia"]
        self.chosen = self.picks[self.decider] or self.counts[0]
        if not errors[self.counts[-1]] and self.counts[-1] < self.geometry.profile.n_counted / 2:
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


def sweep_rows(sample: Picked, top: int) -> Block:
    """Fewer than one fit takes, because there are many fits."""
    return distinct(reweighted(sample, max(8192, 64 * top)).block)


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


@dataclass(frozen=True)
class _Known:
    labels: Array

    def __call__(self, block: Block) -> Array:
        return self.labels[block.start : block.start + len(block)].astype(np.int32)
