"""K-Means, K-Prototypes and K-Modes cluster numeric, mixed and categorical rows around centers."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from dclust.algorithms.choose_k import Choice, candidates, choose, largest_count
from dclust.algorithms.lloyd import StoppingRule
from dclust.algorithms.restarts import STARTS, KMeansResult, KMeansSearch, restarts_at_once
from dclust.algorithms.sample import refining_size, sample_size
from dclust.base.centroids import CentroidEstimator, CentroidModel
from dclust.base.estimator import MemoryNeeds
from dclust.base.model import FitResult, required
from dclust.base.parameters import (
    CENTERS,
    CLUSTER_COUNTS,
    CRITERION,
    MISSING,
    NOT_NEGATIVE,
    POSITIVE,
    SEED,
    Constraint,
    one_of,
    refuse_scaling,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.base.storage import record
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.profile import Profile, profile_and_sample
from dclust.data.scaling import SCALES, FeatureScaling, UnitSphere, by_mismatch, numeric_factors, standardized
from dclust.distance.catalog import KMEANS_METRICS, SCALED_METRICS, UNIT_ROW_METRICS
from dclust.engine.reduction import Plan
from dclust.engine.sampling import reweighted
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput, all_as_categories

# Spherical K-Means (Dhillon and Modha): Lloyd's iteration with rows and centers of unit length.


def unconstrained(context: MetricContext) -> MetricContext:
    """The unit rows as plain points, whose scatter is about their means, as every index supposes."""
    return replace(context, scaling=standardized(context.profile, "none"))


def choose_by_cosine(
    fitting: KMeansSearch, n_clusters: Any, criterion: Any, init: str, restarts: int
) -> Plan[tuple[KMeansResult, Choice]]:
    """The cosine error falls most with the first few clusters, so the rules would stop too early on it."""
    plain = replace(fitting, context=unconstrained(fitting.context), stop=StoppingRule(0, 0))
    chosen, results = yield from choose(plain, n_clusters, criterion, "auto", 1)
    points = fitting.context.scaling.allowed(chosen.nearest.centers.points)
    start = points if init == "auto" and restarts == 1 else init
    return (yield from fitting.best_of(restarts, len(points), start)), results


RANDOM_RESTARTS = 10


@record
class KMeansModel(CentroidModel):
    """The centers of K-Means, k-prototypes or k-modes."""

    gamma_: float | None = None  # the cost of a category that differs, in k-prototypes


class KMeans(CentroidEstimator[KMeansModel]):
    """K-Means on data of any size, with the same result for any chunking, threads or cluster.

    Parameters
    ----------
    n_clusters : int, range, text such as "2:20" (both ends count), or "auto"
    metric : "euclidean" or "cosine"
        By the cosine only a row's direction counts. Centers then have unit length, `inertia_`, `transform`
        and `score` are in terms of 1 - cosine, and a row of zeros gets the label -1.
    criterion : how K is chosen
        "auto", "calinski_harabasz", "silhouette", "lerman", "hartigan", "jump", "gap", "average_distance" or
        "stability". The last three are worked out only when named: in a list the first decides, and "all"
        names every one.
    init : "auto", "k-means++", "random", "maxmin", "anomalous", "build" or an array of centers
        "auto" solves a sample, by adding and removing centers, before it turns to all rows. The others are
        starts for plain Lloyd iterations. An array is in the form of `cluster_centers_`.
    n_init : int or "auto"
        Restarts, which share their passes. "auto" is 10 for init="random" and otherwise 1.
    max_iter : int
        The most iterations on all rows.
    tol : float
        Stop when the centers' total squared shift is at most this times the mean variance of a column.
    random_state : int, NumPy generator or None
    scale : "none", "zscore" or "range"
        How columns are standardized. Centers stay in the input's units.
    missing : "partial" or "refuse"
        Whether a row with gaps is measured on the values that it has, or is an error.

    Attributes
    ----------
    cluster_centers_ : array, clusters x columns
        In the input's units. With categorical columns it is an object array with the commonest category.
    labels_ : int32 array
        NumPy for input in memory, else a lazy Dask array. -1 for a row with no values.
    inertia_ : float
        The weighted sum of squared distances, after scaling, for these labels and centers.
    selection_ : dict
        If K was chosen: each rule's curve and pick, and whether the data show structure.
    cluster_sizes_, n_clusters_, n_iter_, n_passes_, n_features_in_, feature_names_in_
    """

    model_class = KMeansModel

    metric = "euclidean"  # of the subclasses, which have no such parameter
    _modal: ClassVar[bool] = False
    parameter_rules: ClassVar[dict[str, Constraint]] = {
        "n_clusters": CLUSTER_COUNTS,
        "metric": one_of(*KMEANS_METRICS),
        "criterion": CRITERION,
        "init": one_of(*STARTS) | CENTERS,
        "n_init": whole(1) | one_of("auto"),
        "max_iter": whole(1),
        "tol": NOT_NEGATIVE,
        "random_state": SEED,
        "scale": one_of(*SCALES),
        "missing": MISSING,
        "gamma": POSITIVE | one_of(None),
    }

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        metric: str = "euclidean",
        criterion: Any = "auto",
        init: Any = "auto",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.metric = metric
        self.criterion = criterion
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def _space(self, profile: Profile) -> tuple[FeatureScaling, float | None]:
        """Return how the columns are scaled, and the cost of a differing category if that was chosen."""
        if self.metric in UNIT_ROW_METRICS:
            return UnitSphere.of(len(profile.low)), None
        return standardized(profile, self.scale), None

    def takes_scale(self) -> bool:
        return super().takes_scale() and self.metric in SCALED_METRICS

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        if self.metric in UNIT_ROW_METRICS and (names := dataset.schema.categorical):
            raise InputError(
                f"{dataset.table.form.place}: column {names[0]} holds categories, which have no cosine; "
                "ignore it, or use kprototypes"
            )
        columns, passes = super().encode_columns(dataset)
        return replace(columns, as_directions=self.metric in UNIT_ROW_METRICS), passes

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.metric not in SCALED_METRICS:
            refuse_scaling(self.scale, self.metric)
        if not isinstance(self.init, str) and not isinstance(self.n_clusters, Integral):
            raise InputError("init is an array of centers, so there is no K to choose; give their number")

    def plan(self, data: FitInput) -> Plan[FitResult[KMeansModel]]:
        table, columns, seed = data.table, data.columns, seed_of(self.random_state)
        fewest = (candidates(self.n_clusters) or [1])[0]
        refuse_too_few_rows(table, fewest)
        given = None if isinstance(self.init, str) else columns.block_of(self.init, "init")
        if given is not None and len(given) != fewest:
            raise InputError(f"init has {len(given)} centers, but n_clusters is {fewest}; make them agree")
        size = (
            sample_size(largest_count(self.n_clusters), len(columns.schema.columns)) if given is None else 0
        )
        is_default = given is None and self.init == "auto" and isinstance(self.n_clusters, Integral)
        larger = refining_size(table.n_rows, len(columns.schema.columns)) if is_default else 0
        larger = larger if larger >= 2 * size else 0
        void = "zero or missing" if columns.as_directions else "missing"
        profile, sample = yield from profile_and_sample(
            table, columns.category_counts, max(size, larger), seed, void
        )
        scaling, gamma = self._space(profile)
        context = MetricContext(scaling, profile, self._modal)
        fitting = KMeansSearch(
            context,
            reweighted(sample, size),
            StoppingRule(self.max_iter, self.tol),
            seed,
            sample if larger else None,
        )
        init = self.init if given is None else context.points_at(given)
        if isinstance(self.n_clusters, Integral):
            fit, choice = (yield from fitting.best_of(self._restarts(), fewest, init)), Choice()
        else:
            fit, choice = yield from (choose_by_cosine if columns.as_directions else choose)(
                fitting, self.n_clusters, self.criterion, self.init, self._restarts()
            )
        context = unconstrained(context) if columns.as_directions else context
        centers = fit.nearest.centers
        model = KMeansModel(
            columns=columns,
            n_clusters_=len(centers),
            centers=centers,
            n_iter_=fit.n_iter,
            gamma_=gamma,
            selection_=choice.selection,
            findings=choice.findings,
        )
        return model.fit_result(context, fit.nearest)

    def _restarts(self) -> int:
        if not isinstance(self.init, str):
            return 1
        if self.n_init == "auto":
            return RANDOM_RESTARTS if self.init == "random" else 1
        return int(self.n_init)

    def _explain_empty(self, model: KMeansModel, empty: int) -> Iterator[str]:
        if required(model.n_iter_) < self.max_iter:
            yield from super()._explain_empty(model, empty)
        else:
            yield (
                f"{empty:,} of the {model.n_clusters_:,} clusters were empty when the fit reached max_iter; "
                "raise it, or if the data have few distinct rows, ask for fewer clusters"
            )

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        needs = super().memory_needs(data)
        at_once = min(self._restarts(), restarts_at_once(needs.model_values))
        return needs._replace(model_values=at_once * needs.model_values)


class KPrototypes(KMeans):
    """Huang's k-prototypes: squared distance on the numbers, plus `gamma` for each category that differs.

    `gamma` defaults to half the mean standard deviation of the numeric columns after scaling, or 1 if that is
    zero; `gamma_` is the value used. `transform` gives this cost. The rest is as for `KMeans`.
    """

    _modal = True
    _transform_is_squared = True

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        criterion: Any = "auto",
        gamma: float | None = None,
        init: Any = "auto",
        n_init: int | str = "auto",
        max_iter: int = 300,
        tol: float = 1e-4,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.criterion = criterion
        self.gamma = gamma
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def _space(self, profile: Profile) -> tuple[FeatureScaling, float | None]:
        deviations = np.sqrt(profile.variances) * numeric_factors(profile, self.scale)
        gamma = float(self.gamma or (deviations.mean() / 2 if deviations.any() else 1))
        return by_mismatch(profile, self.scale, gamma), gamma


class KModes(KMeans):
    """Huang's k-modes: the count of columns that differ. Every column is read as categories, numbers too.

    `transform` gives these counts. The rest is as for `KMeans`.
    """

    _modal = True
    _transform_is_squared = True
    tol = 0.0

    def __init__(
        self,
        n_clusters: Any = 8,
        *,
        criterion: Any = "auto",
        init: Any = "auto",
        n_init: int | str = "auto",
        max_iter: int = 300,
        random_state: Any = 0,
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.criterion = criterion
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.random_state = random_state
        self.missing = missing

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        return all_as_categories(super().encode_columns(dataset)[0], dataset.table)

    def _space(self, profile: Profile) -> tuple[FeatureScaling, float | None]:
        return by_mismatch(profile, "none", 1), None
