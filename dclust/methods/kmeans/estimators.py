"""KMeans, KPrototypes and KModes."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from dclust.base.centroids import CentroidEstimator, CentroidModel
from dclust.base.estimator import MemoryNeeds
from dclust.base.fields import record
from dclust.base.model import FitResult, required
from dclust.base.parameters import (
    CENTRES,
    MISSING,
    NOT_NEGATIVE,
    POSITIVE,
    SEED,
    Rule,
    one_of,
    refuse_scaling,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.data.dataset import Dataset
from dclust.data.directions import UnitSphere
from dclust.data.encoding import Columns, FitInput, all_as_categories
from dclust.data.geometry import Geometry
from dclust.data.profile import Profile
from dclust.data.scaling import SCALES, Space, by_mismatch, numeric_factors, standardised
from dclust.data.survey import survey
from dclust.engine.reduction import Plan
from dclust.engine.sampling import reweighted
from dclust.errors import InputError
from dclust.methods.kmeans.choosing import CRITERION, Choice, choose, largest_count
from dclust.methods.kmeans.cosine import choose_by_cosine, unconstrained
from dclust.methods.kmeans.fitting import STARTS, Fitting, restarts_at_once
from dclust.methods.kmeans.lloyd import Stop
from dclust.methods.kmeans.sample import refining_size, sample_size
from dclust.methods.selection.counts import CLUSTER_COUNTS, candidates

RANDOM_RESTARTS = 10


@record
class KMeansModel(CentroidModel):
    """The centres of K-Means, k-prototypes or k-modes."""

    gamma_: float | None = None  # the cost of a category that differs, in k-prototypes


class KMeans(CentroidEstimator[KMeansModel]):
    """K-Means on data of any size, with the same result for any chunking, threads or cluster.

    Parameters
    ----------
    n_clusters : int, range, text such as "2:20" (both ends count), or "auto"
    metric : "euclidean" or "cosine"
        By the cosine only a row's direction counts. Centres then have unit length, `inertia_`, `transform`
        and `score` are in terms of 1 - cosine, and a row of zeros gets the label -1.
    criterion : how K is chosen
        "auto", "calinski_harabasz", "silhouette", "lerman", "hartigan", "jump", "gap", "average_distance" or
        "stability". The last three are worked out only when named: in a list the first decides, and "all"
        names every one.
    init : "auto", "k-means++", "random", "maxmin", "anomalous", "build" or an array of centres
        "auto" solves a sample, by adding and removing centres, before it turns to all rows. The others are
        starts for plain Lloyd iterations. An array is in the form of `cluster_centers_`.
    n_init : int or "auto"
        Restarts, which share their passes. "auto" is 10 for init="random" and otherwise 1.
    max_iter : int
        The most iterations on all rows.
    tol : float
        Stop when the centres' total squared shift is at most this times the mean variance of a column.
    random_state : int, NumPy generator or None
    scale : "none", "zscore" or "range"
        How columns are standardised. Centres stay in the input's units.
    missing : "partial" or "refuse"
        Whether a row with gaps is measured on the values that it has, or is an error.

    Attributes
    ----------
    cluster_centers_ : array, clusters x columns
        In the input's units. With categorical columns it is an object array with the commonest category.
    labels_ : int32 array
        NumPy for input in memory, else a lazy Dask array. -1 for a row with no values.
    inertia_ : float
        The weighted sum of squared distances, after scaling, for these labels and centres.
    selection_ : dict
        If K was chosen: each rule's curve and pick, and whether the data show structure.
    cluster_sizes_, n_clusters_, n_iter_, n_passes_, n_features_in_, feature_names_in_
    """

    model_class = KMeansModel

    metric = "euclidean"  # of the subclasses, which have no such parameter
    _modal: ClassVar[bool] = False
    parameter_rules: ClassVar[dict[str, Rule]] = {
        "n_clusters": CLUSTER_COUNTS,
        "metric": one_of("euclidean", "cosine"),
        "criterion": CRITERION,
        "init": one_of(*STARTS) | CENTRES,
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

    def _space(self, profile: Profile) -> tuple[Space, float | None]:
        """Return how the columns are scaled, and the cost of a differing category if that was chosen."""
        if self.metric == "cosine":
            return UnitSphere.of(len(profile.low)), None
        return standardised(profile, self.scale), None

    def takes_scale(self) -> bool:
        return super().takes_scale() and self.metric != "cosine"

    def encode_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        if self.metric == "cosine" and (names := dataset._schema.categorical):
            raise InputError(
                f"{dataset._table.form.place}: column {names[0]} holds categories, which have no cosine; "
                "ignore it, or use kprototypes"
            )
        columns, passes = super().encode_columns(dataset)
        return replace(columns, as_directions=self.metric == "cosine"), passes

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.metric == "cosine":
            refuse_scaling(self.scale, self.metric)
        if not isinstance(self.init, str) and not isinstance(self.n_clusters, Integral):
            raise InputError("init is an array of centres, so there is no K to choose; give their number")

    def plan(self, data: FitInput) -> Plan[FitResult[KMeansModel]]:
        table, columns, seed = data.table, data.columns, seed_of(self.random_state)
        fewest = (candidates(self.n_clusters) or [1])[0]
        refuse_too_few_rows(table, fewest)
        given = None if isinstance(self.init, str) else columns.block_of(self.init, "init")
        if given is not None and len(given) != fewest:
            raise InputError(f"init has {len(given)} centres, but n_clusters is {fewest}; make them agree")
        size = (
            sample_size(largest_count(self.n_clusters), len(columns.schema.columns)) if given is None else 0
        )
        is_default = given is None and self.init == "auto" and isinstance(self.n_clusters, Integral)
        larger = refining_size(table.n_rows, len(columns.schema.columns)) if is_default else 0
        larger = larger if larger >= 2 * size else 0
        void = "zero or missing" if columns.as_directions else "missing"
        profile, sample = yield from survey(table, columns.category_counts, max(size, larger), seed, void)
        space, gamma = self._space(profile)
        geometry = Geometry(space, profile, self._modal)
        fitting = Fitting(
            geometry,
            reweighted(sample, size),
            Stop(self.max_iter, self.tol),
            seed,
            sample if larger else None,
        )
        init = self.init if given is None else geometry.points_at(given)
        if isinstance(self.n_clusters, Integral):
            fit, choice = (yield from fitting.best_of(self._restarts(), fewest, init)), Choice()
        else:
            fit, choice = yield from (choose_by_cosine if columns.as_directions else choose)(
                fitting, self.n_clusters, self.criterion, self.init, self._restarts()
            )
        geometry = unconstrained(geometry) if columns.as_directions else geometry
        centres = fit.nearest.centres
        model = KMeansModel(
            columns=columns,
            n_clusters_=len(centres),
            centres=centres,
            n_iter_=fit.n_iter,
            gamma_=gamma,
            selection_=choice.selection,
            findings=choice.findings,
        )
        return model.fit_result(geometry, fit.nearest)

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

    def _space(self, profile: Profile) -> tuple[Space, float | None]:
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

    def encode_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        return all_as_categories(super().encode_columns(dataset)[0], dataset._table)

    def _space(self, profile: Profile) -> tuple[Space, float | None]:
        return by_mismatch(profile, "none", 1), None
