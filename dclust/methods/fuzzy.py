"""Fuzzy K-Means and fuzzy k-modes (Mirkin, "Clustering: A Data Recovery Approach", section 3.5.3).

Both minimize the sum, over rows and clusters, of membership^fuzziness x distance. `FuzzyCenters` computes
memberships, `Fuzzy` is the iteration, and `GuidedSearch` saves passes by iterating on a sample between them.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from dclust.algorithms.alternating import InitialLabels, Method
from dclust.algorithms.choose_k import Choice, choose
from dclust.algorithms.iteration import UNMEASURED, IterationResult, UpdateStep, iterate, ready
from dclust.algorithms.k_range import candidates, largest_count
from dclust.algorithms.lloyd import StoppingRule
from dclust.algorithms.restarts import KMeansSearch, RestartSearch
from dclust.algorithms.sample import MAX_ITERATIONS, SampleSolver
from dclust.algorithms.soft_sums import SoftPrototypes, SoftSums, by_batch, soft_sums
from dclust.base.model import required
from dclust.base.parameters import CLUSTER_COUNTS, Constraint
from dclust.base.prototypes import CONSTRAINTS, SharedFields, SoftEstimator, SoftModel
from dclust.base.storage import record, stored
from dclust.data.centers import Centers, MetricContext
from dclust.data.dataset import Dataset
from dclust.data.profile import Profile
from dclust.data.scaling import FeatureScaling, by_mismatch
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Plan
from dclust.engine.sampling import distinct
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, all_as_categories
from dclust.kernels.memberships import to_fuzzy
from dclust.kernels.soft_costs import Axes
from dclust.kernels.vector_math import TILE

TIE = 1e-11  # categories whose weights differ by less than this fraction are equal but for rounding

MIN_RATIO = 2  # of all rows to the sample's rows, for iterations on the sample to be worthwhile
MIN_TRUST = 2**-6  # the smallest fraction of the sample's advice that is still followed
PRECISION = 1e-5  # the sample is iterated until its step is this fraction of the pass's step

MAX_FUZZINESS = 50  # beyond it, the powers of equal memberships soon underflow
MERGED = 1e-4  # centers whose squared distance is below this fraction of a row's mean cost count as one
_FUZZINESS = Constraint(
    lambda value: isinstance(value, Real) and 1 < float(value) <= MAX_FUZZINESS,
    f"a number above 1 and at most {MAX_FUZZINESS} (kmeans and kmodes are the methods for 1)",
)


@dataclass(frozen=True)
class FuzzyCenters(SoftPrototypes):
    """Centers in which a row's membership falls with its distance from each."""

    scaling: FeatureScaling
    fuzziness: float

    @cached_property
    def centers(self) -> Centers:
        return Centers(self.scaling, self.points)

    @cached_property
    def _axes(self) -> Axes:
        """The centers in the form that the kernels take."""
        numeric, factors, costs, offsets = self.centers.targets
        arrays = numeric, np.tile(factors, (len(self), 1)), np.zeros(numeric.shape), np.zeros(len(self))
        return Axes(*map(frozen, (*arrays, costs, offsets)))

    def labels(self, block: Block) -> Array:
        return self.centers.labels(block)

    def to_all(self, block: Block) -> Array:
        return self.centers.to_all(block)

    def to_own(self, block: Block) -> Array:
        return np.nan_to_num(by_batch(block, len(self), lambda rows: self.expectation(rows)[1]), copy=False)

    def tiled_memberships(self, block: Block) -> Array:
        return self.expectation(block, raised=False)[0]

    def expectation(self, block: Block, raised: bool = True) -> tuple[Array, Array]:
        """Return the memberships in the kernels' layout, and what each row adds to the objective.

        If `raised`, the memberships are raised to the power `fuzziness`.
        """
        tiles = self._axes.costs(block.numeric, block.categorical)
        errors = np.empty(len(tiles) * TILE)
        to_fuzzy(tiles, self.fuzziness, raised, errors)
        return tiles, errors[: len(block)]

    def arrays(self) -> dict[str, Array]:
        return {"fuzziness": np.array(self.fuzziness)}


@dataclass(frozen=True)
class Fuzzy(Method[FuzzyCenters]):
    """Moves each center to the mean of all rows, weighted by their membership^fuzziness."""

    fuzziness: float

    def start(self, points: Array) -> Plan[FuzzyCenters]:
        return ready(FuzzyCenters(points, self.context.scaling, self.fuzziness))

    def step(self, model: FuzzyCenters) -> Plan[UpdateStep[FuzzyCenters]]:
        return self.update(model, (yield from self.sums(model)))

    def sums(self, model: FuzzyCenters) -> Plan[SoftSums]:
        """Return the plan of one pass, which sums the rows by their memberships."""
        return soft_sums(self.context, model.points, model.expectation)

    def update(self, model: FuzzyCenters, sums: SoftSums) -> UpdateStep[FuzzyCenters]:
        """Return the step to the centers that these sums give."""
        points = self._best_points(sums, model.points)
        change = self.context.shift(model.points, points) / (self.context.mean_variance or 1)
        return UpdateStep(replace(model, points=points), sums.objective, change)

    def _best_points(self, sums: SoftSums, earlier: Array) -> Array:
        """Return the new centers. A coordinate stays as it was if no row with a membership has it."""
        scaling, weight_sums = self.context.scaling, sums.categories
        if self.context.modal:
            largest = scaling.by_column(np.maximum, weight_sums)
            weight_sums = np.where(weight_sums >= largest * (1 - TIE), largest, weight_sums)
        with np.errstate(divide="ignore", invalid="ignore"):
            numeric = earlier[:, : scaling.n_numeric] + sums.deviations / sums.present
            points = np.hstack([numeric, weight_sums / scaling.by_column(np.add, weight_sums)])
        np.copyto(points, earlier, where=~np.isfinite(points))
        return scaling.modal(points) if self.context.modal else points


@dataclass(frozen=True)
class GuidedSearch(RestartSearch[FuzzyCenters]):
    """Saves passes by letting a sample do most of the many small steps that fuzzy centers take.

    After a pass, the sums at any nearby centers are close to the sample's sums there, plus what the sample
    lacked in that pass. The centers move toward the solution of those corrected sums, by a fraction (`trust`)
    that is halved whenever such a move makes the objective worse. A fit still ends only when a plain step on
    all rows has settled.
    """

    method: Fuzzy

    def on_all_rows(self, start: Plan[FuzzyCenters]) -> Plan[IterationResult[FuzzyCenters]]:
        context = self.method.context
        if context.modal or context.profile.n_counted < MIN_RATIO * len(self.sample.rows):
            return (yield from super().on_all_rows(start))
        model, trust, n_iter = (yield from start), 1.0, 0
        best: UpdateStep[FuzzyCenters] | None = None
        max_iter, min_gain = self.limits
        while True:
            sums, n_iter = (yield from self.method.sums(model)), n_iter + 1
            is_misled = best is not None and model is not best.model and not sums.objective < best.loss
            earlier_loss = UNMEASURED if best is None or is_misled else best.loss
            if best is None or not is_misled:
                best = self.method.update(model, sums)
            settled = best.change <= self.method.tol
            if settled or n_iter == max_iter or not best.pays(earlier_loss, min_gain):
                return IterationResult(best.model, best.loss, n_iter, settled)
            trust /= 2 if is_misled else 1
            if is_misled or trust < MIN_TRUST:
                model = best.model
            else:
                leap = self._further(model, sums, best).points - best.model.points
                model = replace(model, points=best.model.points + trust * leap)

    def _further(self, model: FuzzyCenters, sums: SoftSums, step: UpdateStep[FuzzyCenters]) -> FuzzyCenters:
        """Return the centers at which the iteration on the sample's corrected sums ends."""
        with SampleSolver(self.method.context, self.sample.block, 4 * len(model)) as solver:
            sampled = solver.run(self.method.on(solver.context).sums(model))
            lacking = SoftSums._make(map(operator.sub, sums, sampled))
            method = _Corrected(
                solver.context, step.change * PRECISION, model.fuzziness, lacking, model.points
            )
            return solver.run(iterate(method, ready(step.model), MAX_ITERATIONS)).model


@dataclass(frozen=True)
class _Corrected(Fuzzy):
    """The iteration on a sample, with what the sample lacked in the last pass added to its sums."""

    lacking: SoftSums
    origin: Array  # the centers from which the deviations in `lacking` are taken

    def sums(self, model: FuzzyCenters) -> Plan[SoftSums]:
        sampled = yield from super().sums(model)
        sums = SoftSums._make(map(operator.add, sampled, self.lacking))
        back = (self.origin - model.points)[:, : self.context.scaling.n_numeric]
        return sums._replace(deviations=sums.deviations + self.lacking.present * back)


@record
class FuzzyModel(SoftModel):
    """The centers of fuzzy clusters."""

    fuzziness: float = stored(place="arrays")

    @cached_property
    def prototypes(self) -> FuzzyCenters:
        centers = required(self.centers)
        return FuzzyCenters(centers.points, centers.scaling, float(self.fuzziness))


class FuzzyKMeans(SoftEstimator[FuzzyModel, FuzzyCenters]):
    """Fuzzy K-Means (fuzzy c-means), in which each row belongs to every cluster in part.

    The nearer a center is, the larger the row's membership in its cluster. `labels_` gives the nearest.

    Parameters
    ----------
    n_clusters : int, range or str, default=8
        The number of clusters. From a range, text such as "2:20", or "auto", it takes the number that
        `KMeans` chooses.
    fuzziness : float, default=2.0
        The power of the memberships in the objective, above 1 and at most 50. Near 1 the clusters are those
        of K-Means.
    init : str or array-like, default="auto"
        The start: "auto", "k-means++", "random", "maxmin", "anomalous" or "build" as in `KMeans`, an array of
        centers, or a label for each row. Given centers must differ, since equal ones never part.
    n_init : int, default=1
        The number of starts, which run on a sample.
    effort : {"fast", "default", "full"}, default="default"
        When the iteration on all rows stops if `init` is "auto", as in `KMeans`. "full" runs until it
        converges, and the others stop when another pass no longer pays.
    max_iter : int, default=300
        The largest number of iterations on all rows.
    tol : float, default=1e-8
        The fit stops when the centers' total squared shift is at most this times the mean variance of a
        column.
    random_state : int, NumPy generator or None, default=0
        The seed of every random choice. The same integer gives the same result for any chunking or workers.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are standardized. Centers stay in the input's units.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values is measured on the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.

    Attributes
    ----------
    memberships_ : Dask array of shape (n_samples, n_clusters)
        The memberships of the fitted rows, which are read when it is computed. It is not saved with the
        model.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centers, in the input's units.
    objective_ : float
        The weighted sum of membership^fuzziness x squared distance. `transform` gives these squared
        distances.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centers, after scaling.
    selection_ : dict
        How the number of clusters was chosen, as in `KMeans`. It is set only if there was a choice.
    converged_ : bool
        Whether the fit met its stopping rule within `max_iter` iterations.
    n_iter_ : int
        The number of iterations of the final run.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters.
    n_passes_ : int
        The number of passes over the data.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns. It is set only if the input has names.

    Notes
    -----
    A row that lies on a center belongs to that cluster alone. From a named start, the fit iterates on its
    sample between passes, corrected by what the last pass saw, and ends when a plain step on all rows meets
    `tol`. From given centers or labels, every step is a plain one.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 3.5.3.

    Examples
    --------
    >>> from dclust import FuzzyKMeans
    >>> X = [[0, 0], [0, 2], [2, 1], [10, 10], [10, 12], [12, 11]]
    >>> model = FuzzyKMeans(2, init=[[0, 0], [10, 10]]).fit(X)
    >>> model.predict_proba([[1, 1], [5.67, 6]]).round(2).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """

    model_class = FuzzyModel

    _for_categories = None
    parameter_constraints: ClassVar[dict[str, Constraint]] = CONSTRAINTS | {
        "n_clusters": CLUSTER_COUNTS,
        "fuzziness": _FUZZINESS,
    }

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        fuzziness: float = 2.0,
        init: Any = "auto",
        n_init: int = 1,
        effort: str = "default",
        max_iter: int = 300,
        tol: float = 1e-8,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.fuzziness = fuzziness
        self.init = init
        self.n_init = n_init
        self.effort = effort
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> Fuzzy:
        return Fuzzy(context, self.tol, float(self.fuzziness))

    def _counts(self) -> tuple[int, int]:
        return (candidates(self.n_clusters) or [1])[0], largest_count(self.n_clusters)

    def _given(self, columns: ColumnEncoding, n_rows: int) -> Block | InitialLabels | None:
        given = super()._given(columns, n_rows)
        if isinstance(given, Block) and len(distinct(given)) < len(given):
            raise InputError(
                "init has equal centers, which would stay equal throughout a fuzzy fit; give distinct ones"
            )
        return given

    def _search(
        self, search: RestartSearch[FuzzyCenters]
    ) -> Plan[tuple[IterationResult[FuzzyCenters], Choice]]:
        search = GuidedSearch(**vars(search))
        if isinstance(self.n_clusters, Integral):
            return (yield from super()._search(search))
        fitting = KMeansSearch(search.method.context, search.sample, StoppingRule(1, 0), search.seed)
        fit, choice = yield from choose(fitting, self.n_clusters, "auto", "auto", 1, is_final=False)
        return (yield from search.best_of(self.n_init, len(fit.model.centers), self.init)), choice

    def _explain_empty(self, model: FuzzyModel, empty: int) -> Iterator[str]:
        yield (
            f"{empty:,} of the {model.n_clusters_:,} clusters are empty, because every row is nearer to "
            "another center; ask for fewer clusters"
        )

    def _model_of(self, run: IterationResult[FuzzyCenters], shared: SharedFields) -> FuzzyModel:
        return FuzzyModel(**shared, fuzziness=run.model.fuzziness)

    def warnings_about(self, model: FuzzyModel, context: MetricContext) -> Iterator[str]:
        yield from super().warnings_about(model, context)
        mean_cost = required(model.objective_) / context.profile.weight
        if merged := _count_merged(model.prototypes, MERGED * mean_cost):
            yield (
                f"{merged:,} of the {model.n_clusters_:,} centers have merged with another; lower fuzziness "
                "towards 1, or ask for fewer clusters"
            )


class FuzzyKModes(FuzzyKMeans):
    """Fuzzy k-modes, which is fuzzy clustering of categories.

    Every column is read as categories, numbers too. The distance counts the columns that differ, and a center
    holds the category of the greatest weight in each column. The fit stops when no center changes. The method
    is Huang and Ng's.

    Parameters
    ----------
    n_clusters : int, range or str, default=8
        The number of clusters, or a range, text such as "2:20", or "auto" to choose it as `FuzzyKMeans` does.
    fuzziness : float, default=2.0
        The power of the memberships in the objective, above 1 and at most 50. Near 1 the clusters are those
        of k-modes.
    init : str or array-like, default="auto"
        The start: "auto", "k-means++", "random", "maxmin", "anomalous" or "build" as in `KMeans`, an array of
        centers, or a label for each row. Given centers must differ, since equal ones never part.
    n_init : int, default=1
        The number of starts, which run on a sample.
    effort : {"fast", "default", "full"}, default="default"
        When the iteration on all rows stops if `init` is "auto", as in `KMeans`. "full" runs until it
        converges, and the others stop when another pass no longer pays.
    max_iter : int, default=300
        The largest number of iterations on all rows.
    random_state : int, NumPy generator or None, default=0
        The seed of every random choice. The same integer gives the same result for any chunking or workers.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values is measured on the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.

    Attributes
    ----------
    memberships_ : Dask array of shape (n_samples, n_clusters)
        The memberships of the fitted rows, which are read when it is computed. It is not saved with the
        model.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The modes of the clusters.
    objective_ : float
        The weighted sum of membership^fuzziness x distance. `transform` gives these distances.
    inertia_ : float
        The weighted sum of the distances from the rows to their nearest centers.
    selection_ : dict
        How the number of clusters was chosen, as in `KMeans`. It is set only if there was a choice.
    converged_ : bool
        Whether the fit met its stopping rule within `max_iter` iterations.
    n_iter_ : int
        The number of iterations of the final run.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters.
    n_passes_ : int
        The number of passes over the data.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns. It is set only if the input has names.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 3.5.3.

    Examples
    --------
    >>> from dclust import FuzzyKModes
    >>> X = [[0, 0, 0], [0, 0, 0], [0, 0, 1], [1, 1, 1], [1, 1, 1], [1, 1, 0]]
    >>> model = FuzzyKModes(2, init=[[0, 0, 0], [1, 1, 1]]).fit(X)
    >>> model.predict_proba([[0, 0, 1]]).round(2).tolist()
    [[0.67, 0.33]]
    """

    _modal = True
    tol = 0.0

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        fuzziness: float = 2.0,
        init: Any = "auto",
        n_init: int = 1,
        effort: str = "default",
        max_iter: int = 300,
        random_state: Any = 0,
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.fuzziness = fuzziness
        self.init = init
        self.n_init = n_init
        self.effort = effort
        self.max_iter = max_iter
        self.random_state = random_state
        self.missing = missing
        self.prepare = prepare

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        return all_as_categories(super().encode_columns(dataset)[0], dataset.table)

    def _scaling(self, profile: Profile) -> FeatureScaling:
        return by_mismatch(profile, "none", 1)


def _count_merged(model: FuzzyCenters, limit: float) -> int:
    """Count the centers that lie within a squared distance of an earlier one."""
    points, factors = model.points, model.scaling.point_factors
    return sum(
        bool((((points[:k] - points[k]) * factors) ** 2).sum(axis=1).min() <= limit)
        for k in range(1, len(points))
    )
