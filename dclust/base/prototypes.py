"""These estimators represent a cluster by a prototype with a cost of its own, such as a Gaussian or a
medoid.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypedDict, TypeVar

import numpy as np

from dclust.algorithms.alternating import (
    AlternatingResult,
    InitialLabels,
    Method,
    Prototypes,
    RestartSearch,
    is_partition,
    objective,
)
from dclust.algorithms.choose_k import Choice
from dclust.algorithms.restarts import STARTS
from dclust.algorithms.sample import sample_size
from dclust.algorithms.soft_sums import SoftPrototypes
from dclust.base.centroids import CentroidEstimator
from dclust.base.estimator import MemoryNeeds
from dclust.base.model import FitResult, Model, RowOutput
from dclust.base.parameters import (
    CENTERS,
    MISSING,
    NOT_NEGATIVE,
    SCALE,
    SEED,
    Constraint,
    one_of,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.base.storage import record
from dclust.data.centers import Centers, MetricContext
from dclust.data.dataset import Dataset
from dclust.data.profile import Profile, profile_and_sample
from dclust.data.scaling import FeatureScaling, standardized
from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction, labeled, lazily
from dclust.engine.reduction import Plan, together
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput

M = TypeVar("M", bound="PrototypeModel")
S = TypeVar("S", bound="SoftModel")
P = TypeVar("P", bound=Prototypes)

RULES = {
    "n_clusters": whole(1),
    "init": one_of(*STARTS) | CENTERS,
    "n_init": whole(1),
    "max_iter": whole(1),
    "tol": NOT_NEGATIVE,
    "random_state": SEED,
    "scale": SCALE,
    "missing": MISSING,
}


@record
class PrototypeModel(Model):
    """A model in which each row belongs to the cluster where it costs least."""

    objective_: float | None = None  # the total cost of the fitted rows
    converged_: bool | None = None

    @cached_property
    @abstractmethod
    def prototypes(self) -> Prototypes:
        """The model in the form that measures rows."""

    def predictor(self) -> RowFunction:
        return self.prototypes.labels

    def statistics(self, context: MetricContext, outputs: Mapping[str, RowOutput]) -> Plan[Self]:
        plans: list[Plan[Any]] = [super().statistics(context, outputs), objective(self.prototypes)]
        model, total = yield from together(plans)
        return self._with_objective(model, total)

    @classmethod
    def _with_objective(cls, model: Self, total: float) -> Self:
        return replace(model, objective_=total)


@record
class SoftModel(PrototypeModel):
    """A model in which each row belongs to every cluster in part."""

    @cached_property
    @abstractmethod
    def prototypes(self) -> SoftPrototypes:
        """The model in the form that measures rows."""

    def row_outputs(self) -> dict[str, RowOutput]:
        return {"confidence": RowOutput(self.prototypes.confidence, np.float64)}


class PrototypeEstimator(CentroidEstimator[M]):
    """An estimator whose `transform` and `score` are in terms of its prototypes' costs."""

    def transform(self, X: Any) -> Any:
        """What each row would cost in each cluster; NaN for a row with no values."""
        table, prototypes = self._table_of(X), self.get_model().prototypes
        return self._per_row(table, _Costs(prototypes), np.float64, len(prototypes))

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """Minus the objective of these rows."""
        table, prototypes = self._table_of(X, sample_weight), self.get_model().prototypes
        with self._single_pass(table) as executor:
            return -executor.run(labeled(prototypes.labels, objective(prototypes)))


class SharedFields(TypedDict):
    """The fields that the model of every iterative fit has."""

    columns: ColumnEncoding
    n_clusters_: int
    centers: Centers
    n_iter_: int
    converged_: bool
    selection_: dict[str, Any] | None
    findings: Sequence[str]


class IterativeEstimator(PrototypeEstimator[M], Generic[M, P]):
    """Alternates between assigning rows and updating prototypes of the type `P`.

    A subclass has the parameters in `RULES`, and writes `_method_on` and `_model_of`.
    """

    parameter_rules: ClassVar[dict[str, Constraint]] = RULES
    _modal: ClassVar[bool] = False
    _for_categories: ClassVar[str | None] = "kprototypes"  # the method to name; None if this one takes them
    _calibration_rows: ClassVar[int] = 0  # of the sample that the method needs even with a given start

    @abstractmethod
    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> Method[P]:
        """Return the assignment and update steps of the method."""

    @abstractmethod
    def _model_of(self, run: AlternatingResult[P], shared: SharedFields) -> M:
        """Return the model of a finished run."""

    def _space(self, profile: Profile) -> FeatureScaling:
        return standardized(profile, self.scale)

    def _counts(self) -> tuple[int, int]:
        """Return the fewest and the most clusters that may be tried."""
        return int(self.n_clusters), int(self.n_clusters)

    def _model_values(self, n_clusters: int, width: int) -> int:
        """Return how many values a pass sums for a model of so many clusters and coordinates."""
        return n_clusters * width

    def _search(self, search: RestartSearch[P]) -> Plan[tuple[AlternatingResult[P], Choice]]:
        """Fit from a named start, and choose K if it is not given."""
        return (yield from search.best_of(self.n_init, self._counts()[0], self.init)), Choice()

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        fewest, count = self._counts()
        values = self._model_values(count, data.columns.point_width)
        return MemoryNeeds(count, values, chooses_k=fewest != count)

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        if self._for_categories and (names := dataset.schema.categorical):
            raise InputError(
                f"{dataset.table.form.place}: column {names[0]} holds categories, which "
                f"{self.method_spec().name} cannot use; ignore it, or use {self._for_categories}"
            )
        return super().encode_columns(dataset)

    def plan(self, data: FitInput) -> Plan[FitResult[M]]:
        table, columns, seed = data.table, data.columns, seed_of(self.random_state)
        fewest, most = self._counts()
        refuse_too_few_rows(table, fewest)
        given = self._given(columns, table.n_rows)
        size = sample_size(most, len(columns.schema.columns))
        size = size if given is None else min(size, self._calibration_rows)
        profile, sample = yield from profile_and_sample(table, columns.category_counts, size, seed)
        context = MetricContext(self._space(profile), profile, self._modal)
        method = self._method_on(context, columns).calibrated(sample.block)
        search = RestartSearch(method, sample, self.max_iter, seed)
        if given is None:
            run, choice = yield from self._search(search)
        elif isinstance(given, InitialLabels):
            run, choice = (yield from search.on_all_rows(method.from_partition(given, fewest))), Choice()
        else:
            run, choice = (yield from search.on_all_rows(method.start(context.points_at(given)))), Choice()
        shared = SharedFields(
            columns=columns,
            n_clusters_=len(run.model),
            centers=context.centers(run.model.points),
            n_iter_=run.n_iter,
            converged_=bool(run.settled),
            selection_=choice.selection,
            findings=choice.findings,
        )
        return self._model_of(run, shared).fit_result(context)

    def _given(self, columns: ColumnEncoding, n_rows: int) -> Block | InitialLabels | None:
        if isinstance(self.init, str):
            return None
        count, most = self._counts()
        if count != most:
            raise InputError("init is an array, so there is no K to choose; give the number of clusters")
        if is_partition(self.init):
            return InitialLabels.of(self.init, n_rows, count)
        centers = columns.block_of(self.init, "init")
        if len(centers) != count:
            raise InputError(
                f"init has {len(centers)} centers, but there are {count} clusters; make them agree"
            )
        return centers


class SoftEstimator(IterativeEstimator[S, P]):
    """An iterative estimator that also gives each row's membership in every cluster."""

    _keeps_fitted_rows = True

    def predict_proba(self, X: Any) -> Any:
        """Each row's membership in each cluster: NumPy for input in memory, else a Dask array.

        A row's memberships add up to 1. They are NaN if it has no values.
        """
        table, prototypes = self._table_of(X), self.get_model().prototypes
        return self._per_row(table, prototypes.memberships, np.float64, len(prototypes))

    @property
    def memberships_(self) -> Any:
        """The memberships of the fitted rows, as a Dask array that reads them when it is computed."""
        table = self._fitted_table("memberships_", "predict_proba")
        prototypes = self.get_model().prototypes
        return lazily(table, prototypes.memberships, np.float64, len(prototypes))

    def _model_values(self, n_clusters: int, width: int) -> int:
        return 4 * n_clusters * width  # three sums for each value, and those are wider


@dataclass(frozen=True)
class _Costs:
    model: Prototypes

    def __call__(self, block: Block) -> Array:
        costs = np.ascontiguousarray(self.model.to_all(block))
        costs[~block.has_values()] = np.nan
        return costs
