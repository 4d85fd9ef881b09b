"""Fuzzy K-Means and fuzzy K-Modes minimize the sum of distances, each weighted by a power of its
membership.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np

from dclust.algorithms.alternating import (
    AlternatingResult,
    InitialLabels,
    Method,
    RestartSearch,
    UpdateStep,
    alternate,
    ready,
)
from dclust.algorithms.choose_k import Choice, candidates, choose, largest_count
from dclust.algorithms.lloyd import StoppingRule
from dclust.algorithms.restarts import KMeansSearch
from dclust.algorithms.sample import MAX_ITERATIONS, SampleSolver
from dclust.algorithms.soft_sums import SoftPrototypes, SoftSums, by_batch, soft_sums
from dclust.base.model import required
from dclust.base.parameters import CLUSTER_COUNTS, Constraint
from dclust.base.prototypes import RULES, SharedFields, SoftEstimator, SoftModel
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

# Fuzzy K-Means and k-modes: the least sum of membership^fuzziness x distance.


TIE = 1e-11  # categories whose masses are closer than this share differ by rounding alone


@dataclass(frozen=True)
class FuzzyCenters(SoftPrototypes):
    scaling: FeatureScaling
    fuzziness: float

    @cached_property
    def centers(self) -> Centers:
        return Centers(self.scaling, self.points)

    @cached_property
    def _axes(self) -> Axes:
        numbers, factors, costs, offsets = self.centers.targets
        arrays = numbers, np.tile(factors, (len(self), 1)), np.zeros(numbers.shape), np.zeros(len(self))
        return Axes(*map(frozen, (*arrays, costs, offsets)))

    def labels(self, block: Block) -> Array:
        return self.centers.labels(block)

    def to_all(self, block: Block) -> Array:
        return self.centers.to_all(block)

    def to_own(self, block: Block) -> Array:
        return np.nan_to_num(by_batch(block, len(self), lambda rows: self.shares(rows)[1]), copy=False)

    def tiled_memberships(self, block: Block) -> Array:
        return self.shares(block, raised=False)[0]

    def shares(self, block: Block, raised: bool = True) -> tuple[Array, Array]:
        shares = self._axes.costs(block.numeric, block.categorical)
        errors = np.empty(len(shares) * TILE)
        to_fuzzy(shares, self.fuzziness, raised, errors)
        return shares, errors[: len(block)]

    def arrays(self) -> dict[str, Array]:
        return {"fuzziness": np.array(self.fuzziness)}


@dataclass(frozen=True)
class Fuzzy(Method[FuzzyCenters]):
    fuzziness: float

    def start(self, points: Array) -> Plan[FuzzyCenters]:
        return ready(FuzzyCenters(points, self.context.scaling, self.fuzziness))

    def step(self, model: FuzzyCenters) -> Plan[UpdateStep[FuzzyCenters]]:
        return self.update(model, (yield from self.sums(model)))

    def sums(self, model: FuzzyCenters) -> Plan[SoftSums]:
        return soft_sums(self.context, model.points, model.shares)

    def update(self, model: FuzzyCenters, sums: SoftSums) -> UpdateStep[FuzzyCenters]:
        points = self._best_points(sums, model.points)
        change = self.context.shift(model.points, points) / (self.context.mean_variance or 1)
        return UpdateStep(replace(model, points=points), sums.objective, change)

    def _best_points(self, sums: SoftSums, earlier: Array) -> Array:
        """Where no row with a share has a value, a center stays as it was."""
        scaling, masses = self.context.scaling, sums.categories
        if self.context.modal:
            largest = scaling.by_column(np.maximum, masses)
            masses = np.where(masses >= largest * (1 - TIE), largest, masses)
        with np.errstate(divide="ignore", invalid="ignore"):
            numbers = earlier[:, : scaling.n_numeric] + sums.deviations / sums.present
            points = np.hstack([numbers, masses / scaling.by_column(np.add, masses)])
        np.copyto(points, earlier, where=~np.isfinite(points))
        return scaling.modal(points) if self.context.modal else points


# Fuzzy centers creep towards their place, so between passes a sample does the creeping.
#
# After a pass, the sums at any nearby centers are close to the sample's there, plus what the sample lacked in
# that pass. A fit still ends only when a plain step on all rows has settled.


MIN_RATIO = 2  # of all rows to the sample's, for its iterations to be worth while
MIN_TRUST = 2**-6  # the share of a leap that is taken. It is halved whenever one makes the objective worse
PRECISION = 1e-5  # of the sample's last step, as a share of the pass's


@dataclass(frozen=True)
class GuidedSearch(RestartSearch[FuzzyCenters]):
    method: Fuzzy

    def on_all_rows(self, start: Plan[FuzzyCenters]) -> Plan[AlternatingResult[FuzzyCenters]]:
        context = self.method.context
        if context.modal or context.profile.n_counted < MIN_RATIO * len(self.sample.rows):
            return (yield from super().on_all_rows(start))
        model, trust, n_iter = (yield from start), 1.0, 0
        best: UpdateStep[FuzzyCenters] | None = None
        while True:
            sums, n_iter = (yield from self.method.sums(model)), n_iter + 1
            is_misled = best is not None and model is not best.model and not sums.objective < best.loss
            if best is None or not is_misled:
                best = self.method.update(model, sums)
            if (settled := best.change <= self.method.tol) or n_iter == self.max_iter:
                return AlternatingResult(best.model, best.loss, n_iter, settled)
            trust /= 2 if is_misled else 1
            if is_misled or trust < MIN_TRUST:
                model = best.model
            else:
                leap = self._further(model, sums, best).points - best.model.points
                model = replace(model, points=best.model.points + trust * leap)

    def _further(self, model: FuzzyCenters, sums: SoftSums, step: UpdateStep[FuzzyCenters]) -> FuzzyCenters:
        with SampleSolver(self.method.context, self.sample.block, 4 * len(model)) as solver:
            sampled = solver.run(self.method.on(solver.context).sums(model))
            lacking = SoftSums._make(map(operator.sub, sums, sampled))
            method = _Corrected(
                solver.context, step.change * PRECISION, model.fuzziness, lacking, model.points
            )
            return solver.run(alternate(method, ready(step.model), MAX_ITERATIONS)).model


@dataclass(frozen=True)
class _Corrected(Fuzzy):
    lacking: SoftSums
    origin: Array  # the centers that its deviations are from

    def sums(self, model: FuzzyCenters) -> Plan[SoftSums]:
        sampled = yield from super().sums(model)
        sums = SoftSums._make(map(operator.add, sampled, self.lacking))
        back = (self.origin - model.points)[:, : self.context.scaling.n_numeric]
        return sums._replace(deviations=sums.deviations + self.lacking.present * back)


MAX_FUZZINESS = 50  # beyond it, the powers of equal memberships soon underflow
MERGED = 1e-4  # of a row's mean error: centers at a smaller squared distance are one
_FUZZINESS = Constraint(
    lambda value: isinstance(value, Real) and 1 < float(value) <= MAX_FUZZINESS,
    f"a number above 1 and at most {MAX_FUZZINESS} (kmeans and kmodes are the methods for 1)",
)


@record
class FuzzyModel(SoftModel):
    """The centers of fuzzy clusters."""

    fuzziness: float = stored(place="arrays")

    @cached_property
    def prototypes(self) -> FuzzyCenters:
        centers = required(self.centers)
        return FuzzyCenters(centers.points, centers.scaling, float(self.fuzziness))


class FuzzyKMeans(SoftEstimator[FuzzyModel, FuzzyCenters]):
    """Fuzzy K-Means (fuzzy c-means): each row belongs to every cluster, the more the nearer it is.

    Parameters
    ----------
    n_clusters : int, range, text such as "2:20", or "auto"
        From a range it takes the K that `KMeans` chooses.
    fuzziness : float above 1
        The power of the memberships in the objective. Near 1 the clusters are those of K-Means.
    init : as for `KMeans`, or a label for each row
        Given centers must differ, since equal ones never part.
    n_init : int
        Restarts, on the sample.
    max_iter, tol, random_state, scale, missing : as for `KMeans`

    Attributes
    ----------
    memberships_ : Dask array, rows x clusters
    labels_ : the cluster of the largest membership, which is the nearest
    objective_ : float
        The weighted sum of membership^fuzziness x squared distance. `transform` gives these distances.
    converged_ : bool
    cluster_centers_, inertia_, cluster_sizes_, selection_, n_clusters_, n_iter_, n_passes_ : as for `KMeans`
    """

    model_class = FuzzyModel

    _for_categories = None
    parameter_rules: ClassVar[dict[str, Constraint]] = RULES | {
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
        max_iter: int = 300,
        tol: float = 1e-8,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.fuzziness = fuzziness
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> Fuzzy:
        return Fuzzy(context, self.tol, float(self.fuzziness))

    def _counts(self) -> tuple[int, int]:
        return (candidates(self.n_clusters) or [1])[0], largest_count(self.n_clusters)

    def _given(self, columns: ColumnEncoding, n_rows: int) -> Block | InitialLabels | None:
        given = super()._given(columns, n_rows)
        if isinstance(given, Block) and len(distinct(given)) < len(given):
            raise InputError("init has equal centers, which fuzzy clusters never part; give distinct ones")
        return given

    def _search(
        self, search: RestartSearch[FuzzyCenters]
    ) -> Plan[tuple[AlternatingResult[FuzzyCenters], Choice]]:
        search = GuidedSearch(**vars(search))
        if isinstance(self.n_clusters, Integral):
            return (yield from super()._search(search))
        fitting = KMeansSearch(search.method.context, search.sample, StoppingRule(1, 0), search.seed)
        fit, choice = yield from choose(fitting, self.n_clusters, "auto", "auto", 1)
        return (yield from search.best_of(self.n_init, len(fit.nearest.centers), self.init)), choice

    def _explain_empty(self, model: FuzzyModel, empty: int) -> Iterator[str]:
        yield (
            f"{empty:,} of the {model.n_clusters_:,} clusters are empty, being nearest to no row; "
            "ask for fewer clusters"
        )

    def _model_of(self, run: AlternatingResult[FuzzyCenters], shared: SharedFields) -> FuzzyModel:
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
    """Huang and Ng's fuzzy k-modes: the distance counts the columns that differ, and a center holds the
    categories of the greatest mass. Every column is read as categories, numbers too.

    It stops when no center changes. The rest is as for `FuzzyKMeans`.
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
        max_iter: int = 300,
        random_state: Any = 0,
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.fuzziness = fuzziness
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.random_state = random_state
        self.missing = missing

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        return all_as_categories(super().encode_columns(dataset)[0], dataset.table)

    def _space(self, profile: Profile) -> FeatureScaling:
        return by_mismatch(profile, "none", 1)


def _count_merged(model: FuzzyCenters, limit: float) -> int:
    """The centers that lie within a squared distance of an earlier one."""
    points, factors = model.points, model.scaling.point_factors
    return sum(
        bool((((points[:k] - points[k]) * factors) ** 2).sum(axis=1).min() <= limit)
        for k in range(1, len(points))
    )
