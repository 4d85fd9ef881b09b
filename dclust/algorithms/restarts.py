"""A fit searches a sample from several starts, checks it against the outliers, and iterates on all rows.

`KMeansSearch` is that fit for K-Means, and `RestartSearch` for the methods of `alternating`, which start from
the K-Means solution. Both keep the restart that `best_restart` picks. They differ in where restarts are
compared: K-Means runs each on all rows, in shared passes, and the other methods, whose passes cost more,
compare them on the sample. `OutlierSample` is the check that both make for small clusters that the sample
missed.

The default K-Means fit goes as follows. One pass profiles the columns and draws the sample. That is solved by
k-means++ and breathing, or for a large K by split and merge, as `effort` says; a few rows are searched
several times, and for very many a larger sample refines the result. The first full pass collects the
costliest rows, which join the sample at their true weight. Lloyd's iteration then runs on all rows, and a
last pass gives the labels and the inertia. Tables with categories use breathing at any K.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice
from typing import Generic, TypeVar, cast

import numpy as np

from dclust.algorithms.alternating import M, Method
from dclust.algorithms.breathing import breath, breathe, polished
from dclust.algorithms.effort import FULL, Effort
from dclust.algorithms.iteration import IterationResult, iterate, ready
from dclust.algorithms.lloyd import (
    AcceleratedLloyd,
    Inertia,
    Lloyd,
    NearestCenter,
    StoppingRule,
    estimated_inertia,
    lloyd,
    new_cache_key,
)
from dclust.algorithms.mode_search import ModeSearch, can_search_modes
from dclust.algorithms.outliers import MIN_GAIN, Outliers, join_outliers, weighted_errors
from dclust.algorithms.sample import (
    FINE,
    MAX_VALUES,
    ROUGH,
    ROWS_PER_CLUSTER,
    SampleSolution,
    SampleSolver,
    pair_work,
    sized_columns,
)
from dclust.algorithms.seeding import MIN_ROWS, SEEDINGS, greedy_plus_plus
from dclust.algorithms.split_merge import SplitAndMerge
from dclust.algorithms.verbose import LloydLog
from dclust.data.centers import MetricContext, Sums
from dclust.data.row_form import RowForm
from dclust.engine.block import Array, Block, joined, points_as_rows
from dclust.engine.per_row import Labeled
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Fused, Plan, together
from dclust.engine.sampling import RNG, SampledRows, distinct

STARTS = ("auto", *SEEDINGS)
DETERMINISTIC_STARTS = ("maxmin", "anomalous", "build", "pca")  # a restart would only repeat them
# Among few rows there are many close local minima, so the search is repeated until it has covered FEW_ROWS.
FEW_ROWS, MAX_SEARCHES = 1024, 4
SHARING_VALUES = 2**21  # the centers of the restarts that share a pass hold at most this many values
MIN_SAMPLE_STEPS, MAX_SAMPLE_STEPS = 3, 30  # of the accelerated iteration, after split and merge
WORTH_ANOTHER_LOOK = 0.01  # if new centers save this fraction of the error, more clusters may be missing
MAX_OUTLIER_ROUNDS = 4  # of split and merge, after each pass that collects outliers
MAX_OUTLIER_PASSES = 2  # of one K-Means run
ROWS_PER_OUTLIER = 16  # a pass collects one outlier for this many rows of the sample
MIN_OUTLIERS = 256
CANDIDATES = 16  # outliers tried as a new center: this many by their distance, and as many drawn at random
# An outlier is tried as a center if it saves this fraction of the least useful center's utility. That
# overstates the cost of dropping the center, because its neighbors would move in.
WORTH_TRYING = 0.25
HEAVY_TAIL = 0.2  # if the outliers hold more than this fraction of the error, the sample was misleading
Model = TypeVar("Model")


def best_restart(runs: Iterable[IterationResult[Model]]) -> IterationResult[Model]:
    """Return the run of the least loss, the earliest among equals."""
    return min(runs, key=lambda run: run.loss)


def splits_and_merges(effort: Effort, n_clusters: int, n_rows: int, category_counts: tuple[int, ...]) -> bool:
    """Tell whether the sample is searched by split and merge. Among few rows, breathing is quick enough."""
    return n_clusters > (effort if n_rows > MIN_ROWS else FULL).max_breathing_k and not category_counts


def restarts_at_once(center_values: int) -> int:
    """Return how many restarts share their passes, if the centers of each hold this many values.

    Large models fill the memory, and take far longer than the read that they would share. The memory budget
    has no say in this, because a resumed run must ask for the same passes.
    """
    return max(SHARING_VALUES // center_values, 1)


class OutlierSample:
    """A sample together with the rows that added most to the K-Means inertia in the passes so far."""

    def __init__(self, context: MetricContext, sample: SampledRows) -> None:
        self.context, self.sample = context, sample
        affordable = MAX_VALUES // 4 // sized_columns(context)
        self.count = max(min(len(sample.rows) // ROWS_PER_OUTLIER, affordable), MIN_OUTLIERS)  # in each pass
        self._outliers = SampledRows(sample.block.take(slice(0)), sample.rows[:0], sample.scores[:0])
        self._latest = self._outliers.block  # those of the last pass, with their labels in it

    def collect(self, points: Array, cache_key: str, steps: Lloyd | None = None) -> Plan[Sums]:
        """Assign all rows to these centers as `steps` would, keep the outliers, and return the sums."""
        model = NearestCenter(self.context.centers(points), cache_key)
        costliest = Outliers(self.count, partial(weighted_errors, model.centers))
        sums, outliers = yield (steps or Lloyd(self.context, 0)).assignment(model, costliest)
        self.add(outliers)
        self._latest = outliers.block
        return cast(Sums, sums)

    def add(self, outliers: SampledRows) -> None:
        """Keep these outliers beside the earlier ones, all in the order of the input."""
        block, rows, _ = join_outliers(self._outliers.block, self._outliers.rows, outliers)
        order = np.argsort(rows)
        self._outliers = SampledRows(block.take(order), rows[order], np.ones(len(rows)))

    def better_points(self, points: Array, sums: Sums, rng: RNG) -> Array | None:
        """Return centers that fit the sample and the outliers clearly better, or None if none are found."""
        rows, misled = self.corrected_sample(points, sums)
        form = RowForm.of_sample(self.context, rows, [points])
        with SampleSolver(form.narrowed(self.context), form(rows), len(points)) as solver:
            best = known = solver.solve(form.narrowed_points(points))
            while (new := _promising_row(solver, best, rng)) is not None:
                tried = breath(solver, best, new, rival=best)
                if tried.error >= best.error * (1 - MIN_GAIN):
                    break
                best = tried
            if misled or best is not known:
                best = breathe(solver, best, rng)
        return form.widened_points(best.points) if best.error < known.error * (1 - MIN_GAIN) else None

    def swapped_points(self, points: Array, sums: Sums, effort: Effort) -> tuple[Array | None, float]:
        """Do as `better_points`, in a time that suits thousands of clusters, and tell the fraction saved.

        The outliers of the last pass stand for themselves, and one heavy row for the rest of each cluster.
        What splitting and merging gains on those rows, it gains on all.
        """
        context = self.context
        search = SplitAndMerge(context, effort, estimated_inertia(context.centers(points), self.sample))
        rows = joined(self._latest, self._cores(points, sums))
        points, saved = search.improved(rows, context.best_points(sums, points), 1, MAX_OUTLIER_ROUNDS)
        return points if saved else None, saved

    def _cores(self, points: Array, sums: Sums) -> Block:
        """Return the mean of each cluster without the latest outliers, as a row with the cluster's weight."""
        summing = self.context.summing
        rest = Sums(*(part.copy() for part in sums))
        summing.remove(rest, self._latest)
        means, weights = summing.means(rest), summing.weights(rest)
        del rest  # it is large
        np.copyto(means, points, where=np.isnan(means))
        return points_as_rows(means).weighted(weights).take(weights > 0)

    def corrected_sample(self, points: Array, sums: Sums) -> tuple[Block, bool]:
        """Return the sample with the outliers, and whether the sample alone was misleading.

        `sums` are those of all rows, assigned to `points`. The sampled rows are weighted anew, so that each
        cluster has its true weight.
        """
        centers, true_weights = self.context.centers(points), self.context.summing.weights(sums)
        block, _, n_sampled = join_outliers(self.sample.block, self.sample.rows, self._outliers)
        labels, weights = centers.labels(block), block.row_weights.copy()
        parts = sampled, _ = slice(n_sampled), slice(n_sampled, None)
        in_sample, in_outliers = (np.bincount(labels[part], weights[part], len(points)) for part in parts)
        own = labels[sampled]
        corrections = ((true_weights - in_outliers)[own] / in_sample[own]).clip(2**-40)
        weights[sampled] *= corrections
        block = block.labeled(labels).weighted(weights)
        errors = weighted_errors(centers, block)
        sample_error, outlier_error = (errors[part].sum() for part in parts)
        has_heavy_tail = outlier_error * (1 - HEAVY_TAIL) > sample_error * HEAVY_TAIL
        is_part = len(self.sample.rows) < self.context.profile.n_counted
        return distinct(block), bool(is_part and (corrections.min(initial=1) < 0.5 or has_heavy_tail))


def _promising_row(solver: SampleSolver, solution: SampleSolution, rng: RNG) -> Array | None:
    """Return a row that may save more as a new center than the least useful center does, or None."""
    distances = solution.errors / solver.rows.weights
    if solution.n_clusters == 1 or not distances.any():
        return None
    farthest = np.argsort(-distances, kind="stable")[: CANDIDATES**2]
    drawn = rng.by_weight(solution.errors * (distances / distances.max()), CANDIDATES)
    candidates = solver.points_at(np.unique(np.concatenate([farthest[::CANDIDATES], drawn])))
    gains = np.maximum(solution.errors - solver.distances(candidates), 0).sum(axis=1)
    return candidates[[gains.argmax()]] if gains.max() > WORTH_TRYING * solution.utilities.min() else None


@dataclass(frozen=True)
class KMeansSearch:
    """A K-Means fit: it finds starts on a sample, and runs Lloyd's iteration from them on all rows."""

    context: MetricContext
    sample: SampledRows
    stop: StoppingRule
    seed: int
    larger: SampledRows | None = None  # a larger sample, on which the solution is refined before any pass
    effort: Effort = FULL
    verbose: bool = False

    def best_of(
        self, restarts: int, n_clusters: int, init: str | Array | list[Array]
    ) -> Plan[IterationResult[NearestCenter]]:
        """Return the restart of the least inertia on all rows. Restarts share their passes, in groups.

        `init` is the name of a start, the first centers, or a list with those of each restart.
        """
        starts = init if isinstance(init, list) else [init] * restarts
        size = restarts_at_once(n_clusters * len(self.context.scaling.point_factors))
        best: list[IterationResult[NearestCenter]] = []
        for first in range(0, restarts, size):
            group = range(restarts)[first : first + size]
            runs = yield from together(
                [
                    self._run(n_clusters, starts[at], at, self.new_log(at if restarts > 1 else None))
                    for at in group
                ]
            )
            if restarts == 1:
                return runs[0]
            totals = yield Fused([Labeled(run.model, Inertia(run.model.centers)) for run in runs])
            runs = [replace(run, loss=total.inertia) for run, total in zip(runs, totals, strict=True)]
            best = [best_restart(best + runs)]
        return best[0]

    def new_log(self, restart: int | None = None) -> LloydLog | None:
        """Return what prints the iterations of a run on all rows, if the fit is verbose."""
        return LloydLog(self.stop.tol * self.context.mean_variance, restart) if self.verbose else None

    def _run(
        self, n_clusters: int, init: str | Array, restart: int, log: LloydLog | None
    ) -> Plan[IterationResult[NearestCenter]]:
        """Find one restart's first centers on the sample, and return the plan of its passes."""
        if not isinstance(init, str):
            return lloyd(self.context, init, self.stop, log=log)
        current_progress().begin("Searching a sample", None)
        rng = RNG(self.seed, f"start {restart}")
        if init != "auto":
            points = SEEDINGS[init](self.context, self.sample, n_clusters, rng)
            return lloyd(self.context, points, self.stop, log=log)
        points = self._refined(self.solve_sample(n_clusters, rng))
        # Breathing starts from MIN_ROWS of the sample, and may overlook the others.
        seen = (
            len(self.sample.rows)
            if self._searches_modes(n_clusters)
            else min(len(self.sample.rows), MIN_ROWS)
        )
        if self.context.profile.n_counted <= seen:
            return lloyd(self.context, points, self.stop, log=log)
        outliers = OutlierSample(self.context, self.sample)
        return RunFromSample(self, points, new_cache_key(), log=log).check_and_iterate(outliers, rng)

    def solve_sample(self, n_clusters: int, rng: RNG) -> Array:
        """Return good centers for the sample, by greedy k-means++ and breathing or by split and merge."""
        if self.splits(n_clusters):
            return self._iterated_on_sample(
                SplitAndMerge(self.context, self.effort).solve(self.sample, n_clusters, rng)
            )
        if self._searches_modes(n_clusters):
            return ModeSearch(self.context, self.sample.block).solve(n_clusters, rng)
        form = RowForm.of_sample(self.context, self.sample.block)
        sample = self.sample._replace(block=form(self.sample.block))
        search = replace(self, context=form.narrowed(self.context), sample=sample)
        return form.widened_points(search.by_breathing(n_clusters, rng))

    def by_breathing(self, n_clusters: int, rng: RNG) -> Array:
        """Return good centers for the sample, by greedy k-means++ and breathing.

        Sparse rows have no split and merge, so at an effort that never breathes they only iterate.
        """
        is_hasty = not self.effort.max_breathing_k and self.context.profile.n_rows > MIN_ROWS
        breathes = not (is_hasty and self.context.scaling.is_sparse)
        with SampleSolver(self.context, distinct(self.sample.block), n_clusters) as solver:
            solutions = []
            for _ in range(min(max(FEW_ROWS // len(solver.rows), 1), MAX_SEARCHES)):
                start = greedy_plus_plus(self.context, self.sample, n_clusters, rng)
                solution = polished(solver, solver.solve(start, ROUGH))
                solutions.append(breathe(solver, solution, rng) if breathes else solution)
            best = min(solutions, key=lambda solution: solution.error)
            if len(self.sample.rows) == self.context.profile.n_counted:  # so a fixed point is cheap
                best = solver.solve(best.points, 0, best.error)
            return best.points

    def _iterated_on_sample(self, points: Array) -> Array:
        """Take as many further steps on the sample as are cheap, since each saves part of a pass."""
        rows = self.sample.block
        work = len(rows) * len(points) * pair_work(self.context.scaling.n_columns)
        n_steps = min(self.effort.sample_work // work, MAX_SAMPLE_STEPS)
        # With few rows for each cluster, the steps would only follow the chance errors of the sample.
        if n_steps < MIN_SAMPLE_STEPS or 2 * len(rows) < ROWS_PER_CLUSTER * len(points):
            return points
        with SampleSolver(self.context, rows, len(points)) as solver:
            steps = AcceleratedLloyd(solver.context, self.stop.tol, sample=self.sample, effort=self.effort)
            return solver.run(steps.run(points, n_steps)).model.points

    def _searches_modes(self, n_clusters: int) -> bool:
        takes_shortcuts = not self.effort.converges and self.context.profile.n_rows > MIN_ROWS
        return takes_shortcuts and can_search_modes(self.context, n_clusters)

    def splits(self, n_clusters: int) -> bool:
        """Tell whether this fit searches by split and merge, and not by breathing."""
        context = self.context
        return not context.scaling.is_sparse and splits_and_merges(
            self.effort, n_clusters, context.profile.n_rows, context.scaling.category_counts
        )

    def _refined(self, points: Array) -> Array:
        if self.larger is None:
            return points
        with SampleSolver(self.context, self.larger.block, len(points)) as solver:
            return solver.run(lloyd(solver.context, points, self.stop)).model.points


class RunFromSample:
    """One run of Lloyd's iteration on all rows, from the centers that a search has found on the sample.

    A caller that has already assigned all rows to these centers gives the `sums` of that pass.
    """

    def __init__(
        self,
        search: KMeansSearch,
        points: Array,
        cache_key: str,
        sums: Sums | None = None,
        log: LloydLog | None = None,
    ) -> None:
        self._search, self._cache_key, self._log = search, cache_key, log or search.new_log()
        self._points, self._sums = points, sums
        self._splits = search.splits(len(points))
        # Breathing has converged on the sample. If that holds all rows, there is nothing left to save.
        has_all_rows = len(search.sample.rows) == search.context.profile.n_counted
        self._converges = search.effort.converges or (has_all_rows and not self._splits)
        self._steps = AcceleratedLloyd(
            search.context, search.stop.tol, sample=search.sample, effort=search.effort
        )
        self._n_passes = 0  # whose outliers led to better centers

    def check_and_iterate(self, outliers: OutlierSample, rng: RNG) -> Plan[IterationResult[NearestCenter]]:
        """Check the centers against the rows that the sample may have missed, and then iterate."""
        yield from self._check(outliers, rng)
        return (yield from self.iterate())

    def _check(self, outliers: OutlierSample, rng: RNG) -> Plan[None]:
        """Collect the outliers in a pass. If they lead to better centers, repeat it from those."""
        steps = None if self._converges else self._steps
        while self._n_passes < MAX_OUTLIER_PASSES:
            self._sums = self._sums or (yield from outliers.collect(self._points, self._cache_key, steps))
            if self._splits:
                better, saved = outliers.swapped_points(self._points, self._sums, self._search.effort)
            else:
                better, saved = outliers.better_points(self._points, self._sums, rng), 1
            if better is None:
                break
            self._points, self._sums, self._n_passes = better, None, self._n_passes + 1
            if saved < WORTH_ANOTHER_LOOK:
                break

    def iterate(self) -> Plan[IterationResult[NearestCenter]]:
        """Iterate from the centers as they stand, for as long as the effort allows."""
        search, steps = self._search, self._steps
        # Split and merge also moves the centers to their means, so each of its passes was an iteration.
        n_iter = min(self._n_passes * self._splits, search.stop.max_iter)
        stop = search.stop._replace(max_iter=search.stop.max_iter - n_iter)
        if self._converges:
            plan = lloyd(search.context, self._points, stop, self._cache_key, self._sums, self._log)
        else:
            steps.first_sums, steps.log = self._sums, self._log
            # A pass that has been made is used, even if the effort allows no more.
            max_passes = max(search.effort.max_passes - self._n_passes, self._sums is not None)
            plan = steps.run(self._points, min(stop.max_iter, max_passes), self._cache_key)
        del self._points, self._sums  # they may be large, and the iteration is long
        run = yield from plan
        return replace(run, n_iter=run.n_iter + n_iter)


@dataclass(frozen=True)
class RestartSearch(Generic[M]):
    """A fit of an alternating method: it compares restarts on a sample, and runs the best on all rows."""

    method: Method[M]
    sample: SampledRows
    max_iter: int
    seed: int
    effort: Effort = FULL

    def best_of(self, restarts: int, count: int, init: str) -> Plan[IterationResult[M]]:
        """Return the fit of `count` clusters that the best of so many restarts leads to."""
        current_progress().begin("Searching a sample", None)
        first: str | Array = init
        rows = distinct(self.sample.block)
        if init == "auto":
            first, rows = yield from self._with_outliers(self._kmeans(count), rows)
        run = self.on_sample(rows, count, self.starts(first, restarts))
        if self.has_all_rows and not run.settled:  # it has used up max_iter, on all rows already
            return replace(run, model=(yield from self.method.polished(run.model)))
        return (yield from self.on_all_rows(ready(self.generalized(run.model, rows))))

    @property
    def has_all_rows(self) -> bool:
        """Whether the sample holds every row that has a value and a weight."""
        return len(self.sample.rows) == self.method.context.profile.n_counted

    @property
    def limits(self) -> tuple[int, float]:
        """The most iterations on all rows, and the least fraction of the loss that each must save."""
        effort = FULL if self.has_all_rows else self.effort  # then the fit has converged on the sample
        return min(self.max_iter, effort.max_passes - 1), effort.min_gain  # one pass sought the outliers

    def starts(self, first: str | Array, restarts: int) -> list[str | Array]:
        """Return the start of each restart, as a name or as centers.

        A named start is drawn anew each time. Given centers are followed by the method's `other_starts`.
        """
        others = (first,) if isinstance(first, str) else self.method.other_starts
        names = list(islice(cycle(others), restarts - 1))
        fresh = [
            name for at, name in enumerate(names) if name not in DETERMINISTIC_STARTS or at < len(others)
        ]
        return [first] if isinstance(first, str) and first in DETERMINISTIC_STARTS else [first, *fresh]

    def generalized(self, model: M, rows: Block) -> M:
        """Turn the model found on these sampled rows into the start on all rows."""
        return model if self.has_all_rows else self.method.generalized(model, rows)

    def _kmeans(self, count: int) -> Array:
        """Return the centers that the default K-Means finds in the sample."""
        search = KMeansSearch(self.method.context, self.sample, StoppingRule(self.max_iter, FINE), self.seed)
        return search.solve_sample(count, RNG(self.seed, "start 0"))

    def _with_outliers(self, points: Array, rows: Block) -> Plan[tuple[Array, Block]]:
        """Make a pass that looks for small, distant clusters. Return the centers and the sample with them."""
        if self.has_all_rows:
            return points, rows
        outliers = OutlierSample(self.method.context, self.sample)
        sums = yield from outliers.collect(points, new_cache_key())
        better = outliers.better_points(points, sums, RNG(self.seed, "far rows"))
        return points if better is None else better, outliers.corrected_sample(points, sums)[0]

    def on_sample(self, rows: Block, count: int, starts: list[str | Array]) -> IterationResult[M]:
        """Run the method on these rows from each start, and finish the best run at the full tolerance."""
        with SampleSolver(self.method.context, rows, 32 * count) as solver:
            method = self.method.on(solver.context)
            rough = replace(method, tol=max(method.tol, method.rough_tol)) if len(rows) > FEW_ROWS else method
            runs = (
                solver.run(iterate(rough, self._first_model(rough, count, start, restart), self.max_iter))
                for restart, start in enumerate(starts)
            )
            best = best_restart(runs)
            if rough.tol == method.tol:
                return best
            return solver.run(iterate(method, ready(best.model), self.max_iter))

    def on_all_rows(self, start: Plan[M]) -> Plan[IterationResult[M]]:
        """Run the method on all rows, from the model that `start` returns."""
        run = yield from iterate(self.method, start, *self.limits)
        return replace(run, model=(yield from self.method.polished(run.model)))

    def _first_model(self, method: Method[M], count: int, start: str | Array, restart: int) -> Plan[M]:
        if isinstance(start, str):
            return method.seeded(start, self.sample, count, RNG(self.seed, f"start {restart}"))
        return method.start(start)
