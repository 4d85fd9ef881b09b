"""The search for a good mixture, and the choice of its number of components.

EM finds only a local optimum, so `MixtureSearch` runs it on a sample from several partitions, none of which
depends on the columns' units. Each is K-Means' solution in one `View` of the rows. `choose_by_bic` repeats
the search for each number of components, and takes the one with the least Bayesian information criterion.

One view comes from projection pursuit, which finds the direction across long, parallel clusters that K-Means
would cut lengthwise. Once the rows are whitened they have the same variance in every direction, and the
direction that separates clusters is the one in which they look least like a Gaussian: the one of least
entropy.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dclust.algorithms.alternating import InitialLabels
from dclust.algorithms.choose_k import Choice
from dclust.algorithms.iteration import IterationResult, iterate, ready
from dclust.algorithms.k_criteria import Ladder
from dclust.algorithms.k_sweep import at_range_end, sweep_rows
from dclust.algorithms.lloyd import new_cache_key
from dclust.algorithms.partitions import by_first_row
from dclust.algorithms.restarts import FEW_ROWS, OutlierSample, RestartSearch, best_restart
from dclust.algorithms.sample import SampleSolver
from dclust.algorithms.structure import NO_STRUCTURE, structure_verdict
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.data.scaling import FeatureScaling, numeric_factors
from dclust.engine.block import Array, Block, frozen
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Fused, Plan, together
from dclust.engine.sampling import RNG
from dclust.engine.settings import one_blas_thread
from dclust.errors import DclustWarning, InputError
from dclust.methods.mixture.em import (
    CORRELATED,
    EM,
    Gaussians,
    Likelihood,
    Likelihoods,
    distinct_in_order,
    rescaled,
)

# Of projection pursuit.
MAX_ROWS, MAX_COLUMNS = 2048, 64
MIN_ROWS_PER_COLUMN = 10  # with fewer, some direction shows clusters by chance
MAX_LEVELS = 5  # a column with no more distinct values is left out
RANDOM_DIRECTIONS = 24
FREQUENCIES = (1.0, 2.0)  # at which a projection's characteristic function is compared with a Gaussian's
ITERATIONS = 12
MIN_VARIANCE = 1e-10  # of a direction, as a fraction of the largest: below it, columns depend on each other
MAX_DEVIATIONS = 6  # a row that lies farther out in some column is left out of the search
GAUSSIAN_ENTROPY = math.log(2 * math.pi * math.e) / 2
MIN_NEGENTROPY = 0.1  # a projection that is nearer to a Gaussian shows no clusters

# Of the search, and of the choice of K.
TRIAL_ITERATIONS = 5  # after which, on many rows, only the best of the K-Means starts goes on

PATIENCE = 4  # "auto" goes on until so many K in a row have not lowered the sample's BIC
PROBING_CLUSTERS = 16  # the size of the K-Means solution whose outliers join the sample
FINALISTS = 3  # the best values of K, which are fitted to all rows


# The search on a sample


class View(NamedTuple):
    """One way to measure a sample's rows, and K-Means' solutions in it."""

    ladder: Ladder
    placed: Array | slice  # the rows that it can measure

    @property
    def is_projection(self) -> bool:
        return not isinstance(self.placed, slice)

    def labels(self, count: int, n_rows: int) -> Array:
        """Return K-Means' partition into so many clusters, with -1 for a row that is not placed."""
        self.ladder.climb([count])
        count = min(count, len(self.ladder.solver.rows))
        self.ladder.refine(count)
        labels = np.full(n_rows, -1, np.int32)
        labels[self.placed] = by_first_row(self.ladder.solutions[count].labels)
        return labels


@dataclass(frozen=True)
class MixtureSearch(RestartSearch[Gaussians]):
    """Runs EM on a sample from several starts, and the best result on all rows."""

    method: EM

    @classmethod
    def of(cls, search: RestartSearch[Gaussians]) -> Self:
        """Return the search that has the method, the sample and the seed of a plain one."""
        assert isinstance(search.method, EM)
        return cls(search.method, search.sample, search.max_iter, search.seed)

    def best_of(self, restarts: int, count: int, init: str) -> Plan[IterationResult[Gaussians]]:
        current_progress().begin("Searching a sample", None)
        rows = yield from self.sample_rows(count if init == "auto" else 0)
        with self.views(rows, count, init) as views:
            run = self.fit_sample(rows, count, views, init, restarts)
        if self.has_all_rows and not run.settled:  # it has had its iterations
            return run
        return (yield from self.on_all_rows(ready(self.generalized(run.model, rows))))

    def sample_rows(self, count: int) -> Plan[Block]:
        """Return the sample's rows, joined by the outliers that K-Means with `count` centers leaves."""
        context = self.method.start_context
        rows = distinct_in_order(context, self.sample.block)
        if self.has_all_rows or not count:
            return rows
        with SampleSolver(context, rows, count) as solver:
            ladder = Ladder(solver, RNG(self.seed, "far rows"))
            ladder.climb([count])
        points, outliers = (
            ladder.solutions[min(count, len(rows))].points,
            OutlierSample(context, self.sample),
        )
        sums = yield from outliers.collect(points, new_cache_key())
        return distinct_in_order(context, outliers.corrected_sample(points, sums)[0])

    @contextmanager
    def views(self, rows: Block, count: int, init: str) -> Iterator[list[View]]:
        """Open the views of the rows in which the default start runs K-Means, for up to `count` clusters."""
        with ExitStack() as stack:
            views: list[View] = []
            for context, seen, placed in self._view_inputs(rows) if init == "auto" else ():
                solver = stack.enter_context(SampleSolver(context, seen, count))
                views.append(View(Ladder(solver, RNG(self.seed, f"view {len(views)}")), placed))
            yield views

    def _view_inputs(self, rows: Block) -> Iterator[tuple[MetricContext, Block, Array | slice]]:
        """Yield the rows in units of their local spreads, standardized, and across any parallel clusters."""
        context, covariance_type = self.method.start_context, self.method.covariance_type
        yield context, rows, slice(None)
        if covariance_type == "spherical" or context.scaling.n_numeric == 1:
            return
        for scale in ("zscore", "range") if len(rows) <= FEW_ROWS else ("zscore",):
            yield rescaled(context, numeric_factors(context.profile, scale)), rows, slice(None)
        rng = RNG(self.seed, "projection")
        projected = least_gaussian_projection(
            rows, context.scaling.factors, rng, covariance_type in CORRELATED
        )
        if projected is not None:
            placed = np.flatnonzero(~np.isnan(projected))
            line = replace(rows.take(placed), numeric=frozen(projected[placed, None]))
            scaling = FeatureScaling.of_numbers(np.ones(1))
            yield MetricContext(scaling, Profiling(()).of(line), modal=False), line, placed

    def fit_sample(
        self, rows: Block, count: int, views: list[View], init: str, restarts: int
    ) -> IterationResult[Gaussians]:
        """Return the best run of EM on these rows, from K-Means' partitions or from a named start."""
        with SampleSolver(self.method.context, rows, 32 * count) as solver:
            method = self.method.on(solver.context)
            is_small = len(rows) <= FEW_ROWS
            rough = method if is_small else replace(method, tol=max(method.tol, method.rough_tol))
            runs = [self._from_views(solver, rough, count, views)] if views else []
            for restart, start in list(enumerate(self.starts(init, restarts)))[len(runs) :]:
                first = self._first_model(rough, count, "k-means++" if views else start, restart)
                runs.append(solver.run(iterate(rough, first, self.max_iter)))
            best = best_restart(runs)
            if rough.tol == method.tol:
                return best
            return solver.run(iterate(method, ready(best.model), self.max_iter))

    @staticmethod
    def _partitions(views: list[View], count: int, n_rows: int) -> list[tuple[Array, bool]]:
        """Return the different partitions that the views give, and whether each came from a projection."""
        found: dict[bytes, tuple[Array, bool]] = {}
        for view in views:
            labels = view.labels(count, n_rows)
            found.setdefault(labels.tobytes(), (labels, view.is_projection))
        return list(found.values())

    def _from_views(
        self, solver: SampleSolver, method: EM, count: int, views: list[View]
    ) -> IterationResult[Gaussians]:
        """Return the best run from the views' partitions. On many rows only the early leader goes on."""
        rows = solver.rows
        starts = self._partitions(views, count, len(rows))
        is_race = len(starts) > 1 and len(rows) > FEW_ROWS and self.max_iter > TRIAL_ITERATIONS
        iterations = TRIAL_ITERATIONS if is_race else self.max_iter
        best, least_collapsed = None, 0
        for at, (labels, is_projection) in enumerate(starts):
            try:
                run = solver.run(
                    iterate(method, method.from_partition(InitialLabels(labels), count), iterations)
                )
                collapsed = method.n_collapsed(run.model)
            except InputError:  # a singular covariance, under reg_covar=0, which another start may avoid
                if best is None and at == len(starts) - 1:
                    raise
                continue
            # A slice of a rounded column holds equal values, whose likelihood is high and means nothing.
            is_spurious = is_projection and collapsed > least_collapsed
            if best is None or (run.loss < best.loss and not is_spurious):
                best, least_collapsed = run, collapsed
        assert best is not None
        if best.settled or not is_race:
            return best
        return solver.run(iterate(method, ready(best.model), self.max_iter - iterations))


# Choosing the number of components


def choose_by_bic(
    search: MixtureSearch, requested: Sequence[int] | None, max_count: int, init: str, restarts: int
) -> Plan[tuple[IterationResult[Gaussians], Choice]]:
    """Fit each K to the sample and score it on all rows; then fit the best few to all rows, and choose."""
    current_progress().begin("Trying each K on a sample", None)
    rows = yield from search.sample_rows(min(max_count, PROBING_CLUSTERS))
    models = _sweep(
        search,
        rows,
        requested or range(1, max_count + 1),
        math.inf if requested else PATIENCE,
        init,
        restarts,
    )
    curve = yield from _bic_on_all_rows(list(models.values()))
    finalists = sorted(curve, key=curve.__getitem__)[: 1 if search.has_all_rows else FINALISTS]
    runs = yield from together([search.on_all_rows(ready(models[count])) for count in sorted(finalists)])
    final = yield from _bic_on_all_rows([run.model for run in runs])
    best = min(runs, key=lambda run: final[len(run.model)])
    chosen, tried = len(best.model), list(curve)
    is_low = chosen == tried[0] > 1
    is_at_end = len(tried) > 1 and (is_low or chosen == max_count)
    has_structure = structure_verdict(search.method.context, sweep_rows(search.sample, 1)).has_structure
    selection = {
        "criterion": "bic",
        "chosen": chosen,
        "k": tried,
        "curves": {"bic": list((curve | final).values())},
        "picks": {"bic": chosen},
        "on_all_rows": {"k": list(final), "values": list(final.values())},
        "sample_rows": len(rows),
        "at_range_end": is_at_end,
        "has_structure": has_structure,
    }
    findings = [at_range_end(chosen, is_low)] if is_at_end else []
    if chosen == 1 and len(tried) > 1:
        verdict = ", although they are more than one cloud" if has_structure else ": they show no clusters"
        findings.append(f"By BIC one Gaussian describes the data best{verdict}.")
    elif chosen > 1 and not has_structure:
        findings.append(NO_STRUCTURE)
    if 2 * (profile := search.method.context.profile).weight < profile.n_counted:
        findings.append(
            f"BIC counts a weight as that many rows, so these {profile.n_counted:,} rows count as only "
            f"{profile.weight:.3g}; unless that is meant, rescale the weights to a mean of 1."
        )
    for finding in findings:
        warnings.warn(finding, DclustWarning, stacklevel=2)
    return best, Choice(selection, findings)


def _sweep(
    search: MixtureSearch, rows: Block, counts: Sequence[int], patience: float, init: str, restarts: int
) -> dict[int, Gaussians]:
    """Return a mixture of the sample for each K, until `patience` in a row have not lowered the BIC."""
    sampled_fraction = len(search.sample.rows) / search.method.context.profile.n_counted
    models, scores = {}, {}
    with search.views(rows, min(counts[-1], PROBING_CLUSTERS), init) as views:
        for count in [count for count in counts if count <= len(rows)] or counts[:1]:
            run = search.fit_sample(rows, count, views, init, restarts)
            models[count], total_weight = (
                search.generalized(run.model, rows),
                run.model.total_weight * sampled_fraction,
            )
            scores[count] = run.model.bic(Likelihood(-run.loss * total_weight, total_weight))
            if count - min(scores, key=scores.__getitem__) >= patience:
                break
    return models


def _bic_on_all_rows(models: list[Gaussians]) -> Plan[dict[int, float]]:
    """Return each mixture's BIC by its number of components, from one pass."""
    likelihoods = yield Fused(list(map(Likelihoods, models)))
    return {len(model): model.bic(own) for model, own in zip(models, likelihoods, strict=True)}


# Projection pursuit


def least_gaussian_projection(rows: Block, factors: Array, rng: RNG, rotate: bool) -> Array | None:
    """Project the rows on the direction that shows clusters most clearly; return None if none shows any.

    Without `rotate` the direction is one of the columns. A row that lacks too much to be placed gets NaN.
    """
    columns = np.flatnonzero(list(map(_is_continuous, rows.numeric.T)))
    sample, width = _typical_rows(rows, columns, rng), len(columns)
    if not width or len(sample) < 2 * MIN_ROWS_PER_COLUMN:
        return None
    origin = sample.mean(axis=0)
    sample = (sample - origin) * factors[columns]
    deviations = sample.std(axis=0)
    directions = np.divide(1, deviations, out=np.zeros(width), where=deviations > 0)
    with one_blas_thread():
        negentropies = _negentropies(sample * directions)
        best, direction = negentropies.max(), directions * (np.arange(width) == negentropies.argmax())
        if rotate and width <= min(MAX_COLUMNS, len(sample) // MIN_ROWS_PER_COLUMN) and deviations.any():
            candidates = directions[:, None] * _pursue(sample * directions, rng)
            negentropies = _negentropies(sample @ candidates)
            if negentropies.max() > best + 1e-6:
                best, direction = negentropies.max(), candidates[:, negentropies.argmax()]
    if best < MIN_NEGENTROPY:
        return None
    used = direction != 0
    centered = (rows.numeric[:, columns[used]] - origin[used]) * factors[columns[used]]
    return np.asarray((centered * direction[used]).sum(axis=1))


def _is_continuous(values: Array) -> bool:
    """Tell a measurement from a flag or a code, whose few values would look like perfect clusters."""
    present = values[~np.isnan(values)]
    return 2 * len(present) >= len(values) and len(np.unique(present)) > MAX_LEVELS


def _typical_rows(rows: Block, columns: Array, rng: RNG) -> Array:
    """Return a sample of the complete rows, by weight and without outliers, which would draw the search."""
    complete = np.flatnonzero(~np.isnan(rows.numeric)[:, columns].any(axis=1))
    drawn = np.argsort(rng.uniform(len(complete)) / rows.row_weights[complete], kind="stable")[:MAX_ROWS]
    sample = rows.numeric[np.ix_(complete[drawn], columns)].astype(np.float64)
    if not sample.size:
        return np.asarray(sample)
    low, middle, high = np.quantile(sample, [0.02, 0.5, 0.98], axis=0)
    return np.asarray(sample[(np.abs(sample - middle) <= MAX_DEVIATIONS * (high - low) / 4).all(axis=1)])


def _pursue(standardized: Array, rng: RNG) -> Array:
    """Return directions of unit variance, as columns: starting ones, and where FastICA's steps take them."""
    variances, axes = np.linalg.eigh(standardized.T @ standardized / len(standardized))
    kept = variances > MIN_VARIANCE * variances[-1]
    variances, axes = variances[kept], axes[:, kept]
    whitening = axes / np.sqrt(variances)
    white = standardized @ whitening
    # Drawn among the columns, so that the arbitrary signs of the principal axes do not matter.
    drawn = rng.uniform(len(axes) * RANDOM_DIRECTIONS).reshape(len(axes), -1) - 0.5
    found = [_unit_columns(np.hstack([np.eye(len(variances)), axes.T @ drawn]))]
    for frequency in FREQUENCIES:
        directions = found[0]
        for _ in range(ITERATIONS):
            directions = _fixed_point_step(white, directions, frequency)
        found.append(directions)
    return np.asarray(whitening @ np.hstack(found))


def _fixed_point_step(white: Array, directions: Array, frequency: float) -> Array:
    """Take Hyvärinen's step, for the distance of the characteristic function from a Gaussian's.

    Its real part tells of flat or peaked projections, and its imaginary part of lopsided ones.
    """
    angles = frequency * (white @ directions)
    cosines, sines = np.cos(angles), np.sin(angles)
    real, imaginary = cosines.mean(axis=0) - math.exp(-(frequency**2) / 2), sines.mean(axis=0)
    slopes = imaginary * cosines - real * sines
    curvatures = -frequency * (imaginary * sines + real * cosines).mean(axis=0)
    stepped = white.T @ slopes / len(white) - curvatures * directions
    return _unit_columns(np.where(stepped.any(axis=0), stepped, directions))


def _unit_columns(directions: Array) -> Array:
    return np.asarray(directions / np.sqrt(np.square(directions).sum(axis=0)))


def _negentropies(projections: Array) -> Array:
    """Estimate by Vasicek's spacings how far each column's entropy is below a Gaussian's of variance 1."""
    count = len(projections)
    ordered, step = np.sort(projections, axis=0), math.isqrt(count)
    spacings = np.maximum(ordered[step:] - ordered[:-step], 0.1 * step / count)  # ties must not count as -inf
    entropies = np.log(spacings * count / step).mean(axis=0)
    return np.where(ordered[0] < ordered[-1], GAUSSIAN_ENTROPY - entropies, -np.inf)
