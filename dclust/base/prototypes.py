"""The base classes of methods that represent a cluster by a prototype, such as a Gaussian or a medoid.

A prototype gives each row a cost, and a row belongs where it costs least (`PrototypeModel`,
`PrototypeEstimator`). Most of these methods alternate between assigning rows and updating prototypes, and
share the plan of `IterativeEstimator`. Some also give each row a membership in every cluster (`SoftModel`,
`SoftEstimator`).
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypedDict, TypeVar

import numpy as np

from dclust.algorithms.alternating import InitialLabels, Method, Prototypes, is_partition, objective
from dclust.algorithms.choose_k import Choice
from dclust.algorithms.effort import early_stop_of
from dclust.algorithms.iteration import IterationResult
from dclust.algorithms.k_range import CHOICE_SEED
from dclust.algorithms.restarts import STARTS, RestartSearch
from dclust.algorithms.sample import sample_size
from dclust.algorithms.soft_sums import SoftPrototypes
from dclust.base.centroids import CentroidEstimator
from dclust.base.distances import ClusterDistances
from dclust.base.estimator import MemoryNeeds
from dclust.base.model import FitResult, Model, RowOutput
from dclust.base.parameters import (
    CENTERS,
    EFFORT,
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
from dclust.engine.block import Block
from dclust.engine.per_row import RowFunction, labeled, lazily, shaped_like
from dclust.engine.reduction import Plan, together
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput

M = TypeVar("M", bound="PrototypeModel")
S = TypeVar("S", bound="SoftModel")
P = TypeVar("P", bound=Prototypes)

# The parameters that every `IterativeEstimator` has.
CONSTRAINTS = {
    "n_clusters": whole(1),
    "init": one_of(*STARTS) | CENTERS,
    "n_init": whole(1),
    "effort": EFFORT,
    "max_iter": whole(1),
    "tol": NOT_NEGATIVE,
    "random_state": SEED,
    "scale": SCALE,
    "missing": MISSING,
}


@record
class PrototypeModel(Model):
    """A model in which each row belongs to the cluster where it costs least."""

    centers_are_means = False

    objective_: float | None = None  # the total cost of the fitted rows
    converged_: bool | None = None

    @cached_property
    @abstractmethod
    def prototypes(self) -> Prototypes:
        """The prototypes, which compute the cost of a row in each cluster."""

    def predictor(self) -> RowFunction:
        return self.prototypes.labels

    def statistics(self, context: MetricContext, outputs: Mapping[str, RowOutput]) -> Plan[Self]:
        plans: list[Plan[Any]] = [super().statistics(context, outputs), objective(self.prototypes)]
        model, total = yield from together(plans)
        return self._with_objective(model, total)

    @classmethod
    def _with_objective(cls, model: Self, total: float) -> Self:
        """Return the model with the attributes that follow from the total cost of the fitted rows."""
        return replace(model, objective_=total)


@record
class SoftModel(PrototypeModel):
    """A model in which each row belongs to every cluster in part."""

    @cached_property
    @abstractmethod
    def prototypes(self) -> SoftPrototypes:
        """The prototypes, which also compute a row's membership in each cluster."""

    def row_outputs(self) -> dict[str, RowOutput]:
        return {"confidence": RowOutput(self.prototypes.confidence, np.float64)}


class PrototypeEstimator(CentroidEstimator[M]):
    """An estimator whose `transform` and `score` are in terms of its prototypes' costs."""

    def transform(self, X: Any) -> Any:
        """Compute what each row would cost in each cluster.

        The cost is the method's own, such as a dissimilarity, a squared residual or a negative log density.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.

        Returns
        -------
        costs : array of shape (n_samples, n_clusters)
            The costs, or NaN for a row with no values. It is a NumPy array for input in memory, and otherwise
            a Dask array.
        """
        return super().transform(X)

    def distances(self) -> ClusterDistances:
        model = self.get_model()
        model.require_features()
        return ClusterDistances(model.prototypes)

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """Compute the negative of the method's objective on these rows.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.
        y : None, default=None
            Ignored. It is present for scikit-learn's conventions.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row. By default every row has the weight 1.

        Returns
        -------
        score : float
            Minus the weighted sum of what the rows add to the objective. Higher is better.
        """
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
    early_stop: str | None


class IterativeEstimator(PrototypeEstimator[M], Generic[M, P]):
    """Alternates between assigning rows and updating prototypes of the type `P`.

    A subclass has the parameters in `CONSTRAINTS`, and writes `_method_on` and `_model_of`.
    """

    parameter_constraints: ClassVar[dict[str, Constraint]] = CONSTRAINTS
    # Whether a center holds each column's commonest category, not their fractions.
    _modal: ClassVar[bool] = False
    # The method to suggest for categories; None if this one takes them.
    _for_categories: ClassVar[str | None] = "kprototypes"
    # The size of the sample that the method needs even with a given start.
    _calibration_rows: ClassVar[int] = 0

    @abstractmethod
    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> Method[P]:
        """Return the assignment and update steps of the method."""

    @abstractmethod
    def _model_of(self, run: IterationResult[P], shared: SharedFields) -> M:
        """Return the model of a finished run."""

    def _scaling(self, profile: Profile) -> FeatureScaling:
        """Return the scaling of the columns under which the method measures rows."""
        return standardized(profile, self.scale)

    def _counts(self) -> tuple[int, int]:
        """Return the smallest and the largest number of clusters that may be tried."""
        return int(self.n_clusters), int(self.n_clusters)

    def _model_values(self, n_clusters: int, width: int) -> int:
        """Return how many values a pass sums for a model of so many clusters and coordinates."""
        return n_clusters * width

    def _search(self, search: RestartSearch[P]) -> Plan[tuple[IterationResult[P], Choice]]:
        """Fit from a named start, and choose K if it is not given."""
        return (yield from search.best_of(self.n_init, self._counts()[0], self.init)), Choice()

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        min_count, count = self._counts()
        values = self._model_values(count, data.columns.point_width)
        return MemoryNeeds(count, values, chooses_k=min_count != count)

    def expected_passes(self, data: FitInput) -> tuple[int, int]:
        """Count the profile, the start, the iterations, an exact update, and the last two passes."""
        return self.method_spec().passes[0], 5 + min(self.max_iter + 1, self.chosen_effort().max_passes)

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        if self._for_categories and (names := dataset.schema.categorical):
            raise InputError(
                f"{dataset.table.form.place}: column {names[0]} holds categories, which "
                f"{self.method_spec().name} cannot use; ignore it, or use {self._for_categories}"
            )
        return super().encode_columns(dataset)

    def plan(self, data: FitInput) -> Plan[FitResult[M]]:
        table, columns, seed = data.table, data.columns, seed_of(self.random_state)
        min_count, max_count = self._counts()
        refuse_too_few_rows(table, min_count)
        given = self._given(columns, table.n_rows)
        size = sample_size(max_count, len(columns.schema.columns))
        size = size if given is None else min(size, self._calibration_rows)
        sample_seed = seed if min_count == max_count else CHOICE_SEED
        profile, sample = yield from profile_and_sample(table, columns.category_counts, size, sample_seed)
        context = MetricContext(self._scaling(profile), profile, self._modal)
        method = self._method_on(context, columns).calibrated(sample.block)
        effort = self.chosen_effort()
        search = RestartSearch(method, sample, self.max_iter, seed, effort)
        if data.start:
            start = method.from_partition(data.start.label, data.start.n_clusters)
            run, choice = (yield from search.on_all_rows(start)), Choice()
        elif given is None:
            run, choice = yield from self._search(search)
        elif isinstance(given, InitialLabels):
            run, choice = (yield from search.on_all_rows(method.from_partition(given, min_count))), Choice()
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
            early_stop=early_stop_of(run, effort, self.max_iter),
        )
        return self._model_of(run, shared).fit_result(context)

    def _given(self, columns: ColumnEncoding, n_rows: int) -> Block | InitialLabels | None:
        """Return the centers or the labels that the user gave as a start, or None for a named start."""
        if isinstance(self.init, str):
            return None
        count, max_count = self._counts()
        if count != max_count:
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
        """Compute each row's membership in each cluster.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.

        Returns
        -------
        memberships : array of shape (n_samples, n_clusters)
            A row's memberships add up to 1, or are NaN if it has no values. It is a NumPy array for input in
            memory, and otherwise a Dask array.
        """
        table, prototypes = self._table_of(X), self.get_model().prototypes
        return self._per_row(table, prototypes.memberships, np.float64, len(prototypes))

    @property
    def memberships_(self) -> Any:
        """The memberships of the fitted rows, as a Dask array that reads them when it is computed."""
        table = self._fitted_table("memberships_", "predict_proba")
        prototypes = self.get_model().prototypes
        return shaped_like(table, lazily(table, prototypes.memberships, np.float64, len(prototypes)))

    def _model_values(self, n_clusters: int, width: int) -> int:
        return 4 * n_clusters * width  # three sums for each value, and those are wider
