"""The estimators `AdaptiveKMeans` and `MinkowskiKMeans`, which learn how much each column matters.

In both a row's cost is a weighted sum of powers of its differences from a center. They differ in how the
weights are constrained and updated; `weighting` holds those iterations.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dclust.algorithms.alternating import tolerance
from dclust.algorithms.iteration import IterationResult
from dclust.base.model import required, shaped
from dclust.base.parameters import NOT_NEGATIVE, POSITIVE, SWITCH, TOLERANCE, Constraint, one_of
from dclust.base.prototypes import CONSTRAINTS, IterativeEstimator, PrototypeModel, SharedFields
from dclust.base.storage import record, stored
from dclust.data.centers import MetricContext
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding
from dclust.methods.minkowski.weighting import AdaptiveWeighting, MinkowskiWeighting, Weighted

MAX_EXPONENT = 50
_MAX_DIGITS = 270  # a power of a column's range must lie within so many powers of ten of 1


@record
class WeightedModel(PrototypeModel):
    """Centers, each with its own weight for every column."""

    multipliers: Array  # clusters x columns: of |scaled difference|^exponent
    exponent: float = stored(place="arrays")

    @cached_property
    def prototypes(self) -> Weighted:
        centers = required(self.centers)
        multipliers = shaped(self.multipliers, *centers.points.shape)
        return Weighted(centers.points, multipliers, centers.scaling.factors, float(self.exponent))


class AdaptiveModel(WeightedModel):
    """The model of `AdaptiveKMeans`, in which the weights of a cluster have the product 1."""

    @property
    def feature_weights_(self) -> Array:
        return self.multipliers.copy()


class MinkowskiModel(WeightedModel):
    """The model of `MinkowskiKMeans`, in which the weights of a cluster have the sum 1."""

    @property
    def feature_weights_(self) -> Array:
        return np.asarray(self.multipliers ** (1 / np.array(self.exponent)))


class _WeightingEstimator(IterativeEstimator[WeightedModel, Weighted]):
    """What the two estimators share: the check of their exponent, and the making of their model."""

    model_class: ClassVar[type[WeightedModel]]
    _exponent: ClassVar[str]  # the name of the parameter that holds it

    def _nonconstant_columns(self, context: MetricContext, columns: ColumnEncoding) -> Array:
        """Return whether each column varies. Raise InputError if float64 cannot hold a range's power."""
        profile, r = context.profile, getattr(self, self._exponent)
        varies = profile.low < profile.high
        ranges = np.where(varies, (profile.high - profile.low) * context.scaling.factors, 1)
        widest = int(np.where(varies, ranges, 0).argmax())
        if abs(r * np.log10(ranges[widest])) > _MAX_DIGITS:
            raise InputError(
                f"column {columns.numeric[widest]} has the range {ranges[widest]:g}, whose power {r:g} "
                f"does not fit in float64; set scale to zscore or range, or lower {self._exponent}"
            )
        return np.asarray(varies)

    def _model_of(self, run: IterationResult[Weighted], shared: SharedFields) -> WeightedModel:
        return self.model_class(**shared, multipliers=run.model.multipliers, exponent=float(run.model.r))


class AdaptiveKMeans(_WeightingEstimator):
    """Dynamic clustering under adaptive L_r distances, in which each cluster scales each column itself.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    r : float, default=2
        The exponent, from 1 to 50. A row costs the weighted sum of ``|difference|^r`` over the columns.
        Centers are medians for 1 and means for 2.
    adaptive : bool, default=True
        Whether the weights are learned. False keeps them at 1, which is K-medians for r=1 and K-Means for
        r=2.
    init : str or array-like, default="auto"
        The start: "auto", "k-means++", "random", "maxmin", "anomalous" or "build" as in `KMeans`, an array of
        centers, or a label for each row. "auto" tries the solution of `KMeans`, and then "k-means++".
    n_init : int, default=10
        The number of starts, which run on a sample.
    effort : {"fast", "default", "full"}, default="default"
        When the iteration on all rows stops if `init` is "auto", as in `KMeans`. "full" runs until it
        converges, and the others stop when another pass no longer pays.
    max_iter : int, default=300
        The largest number of iterations.
    tol : float or "auto", default="auto"
        The fit stops when an update changes the objective by at most this fraction. With 0 it goes on until
        no label changes. "auto" is 0 for up to 32,768 rows, and otherwise 1e-5.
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
    feature_weights_ : ndarray of shape (n_clusters, n_features)
        The weights of the scaled columns. Those of a cluster have the product 1.
    objective_ : float
        The weighted sum of the rows' costs. `transform` gives the costs, and `score` minus their sum.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centers, in the input's units.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centers, after scaling.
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
    A cluster with no spread in some column keeps the weights that it had. A column that is constant in all
    rows is left out of the product. A cluster that empties moves to the costliest row. A given start runs on
    all rows from the first step.

    Medians are exact, and that of an even weight lies midway between the middle two values. Centers for other
    values of `r` are exact to 1e-10 of the cluster's range. For `r` other than 2, the iterations on the way
    take their centers from histograms, unless `tol` is 0.

    References
    ----------
    .. [1] F. de Carvalho, Y. Lechevallier and R. de Souza, "A dynamic cluster algorithm based on L_r
       distances for quantitative data".

    Examples
    --------
    >>> from dclust import AdaptiveKMeans
    >>> X = [[0, 0], [1, 4], [2, 8], [50, 50], [54, 51], [58, 52]]
    >>> model = AdaptiveKMeans(2, init=[[1, 4], [54, 51]]).fit(X)
    >>> model.feature_weights_.round(2).tolist()
    [[4.0, 0.25], [0.25, 4.0]]
    """

    model_class = AdaptiveModel

    _exponent = "r"
    parameter_constraints: ClassVar[dict[str, Constraint]] = CONSTRAINTS | {
        "r": Constraint(lambda r: POSITIVE.allows(r) and 1 <= r <= MAX_EXPONENT, "a number from 1 to 50"),
        "adaptive": SWITCH,
        "tol": TOLERANCE,
    }

    def __init__(
        self,
        n_clusters: int = 8,
        r: float = 2,
        adaptive: bool = True,
        *,
        init: Any = "auto",
        n_init: int = 10,
        effort: str = "default",
        max_iter: int = 300,
        tol: float | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.r = r
        self.adaptive = adaptive
        self.init = init
        self.n_init = n_init
        self.effort = effort
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> AdaptiveWeighting:
        tol, varies = tolerance(self.tol, context.profile), self._nonconstant_columns(context, columns)
        return AdaptiveWeighting(context, tol, float(self.r), varies, bool(self.adaptive))


class MinkowskiKMeans(_WeightingEstimator):
    """Minkowski weighted K-Means, which learns how much each column matters and discounts noisy ones.

    Parameters
    ----------
    n_clusters : int, default=8
        The number of clusters.
    p : float, default=2
        The exponent, above 1 and at most 50. A row costs the sum of ``(weight x |difference|)^p`` over the
        columns. The nearer it is to 1, the more the weights differ.
    weighting : {"cluster", "global"}, default="cluster"
        Whether each cluster has its own weights, or all share them.
    smoothing : float, default=1
        This times the mean spread is added to each column's spread before the weights are computed. With 0, a
        column that is constant in a cluster takes all its weight.
    init : str or array-like, default="auto"
        The start: "auto", "k-means++", "random", "maxmin", "anomalous" or "build" as in `KMeans`, an array of
        centers, or a label for each row. "anomalous" uses this method's distance. "auto" tries the solution
        of `KMeans`, then "anomalous", and then "k-means++".
    n_init : int, default=4
        The number of starts, which run on a sample.
    effort : {"fast", "default", "full"}, default="default"
        When the iteration on all rows stops if `init` is "auto", as in `KMeans`. "full" runs until it
        converges, and the others stop when another pass no longer pays.
    max_iter : int, default=300
        The largest number of iterations.
    tol : float or "auto", default="auto"
        The fit stops when an update changes the objective by at most this fraction. With 0 it goes on until
        no label changes. "auto" is 0 for up to 32,768 rows, and otherwise 1e-5.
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
    feature_weights_ : ndarray of shape (n_clusters, n_features)
        The weights of the scaled columns. Those of a cluster add up to 1, and a constant column has none.
    objective_ : float
        The weighted sum of the rows' costs. `transform` gives the costs, and `score` minus their sum.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centers, in the input's units.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centers, after scaling.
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
    With smoothing, the objective may rise a little from one iteration to the next. For `p` other than 2,
    centers are found as in `AdaptiveKMeans`, and anomalous patterns are sought among 2,048 rows, or 16 for
    each cluster if that is more.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, sections 3.4.2 and 7.2.7.

    Examples
    --------
    >>> from dclust import MinkowskiKMeans
    >>> X = [[0, 0], [1, 2], [2, 4], [50, 50], [52, 51], [54, 52]]
    >>> model = MinkowskiKMeans(2, smoothing=0, init=[[1, 2], [52, 51]]).fit(X)
    >>> model.feature_weights_.round(2).tolist()
    [[0.8, 0.2], [0.2, 0.8]]
    """

    model_class = MinkowskiModel

    _exponent = "p"
    parameter_constraints: ClassVar[dict[str, Constraint]] = CONSTRAINTS | {
        "p": Constraint(
            lambda p: POSITIVE.allows(p) and 1 < p <= MAX_EXPONENT,
            "a number above 1 and up to 50 (for medians, use adaptive with r=1)",
        ),
        "weighting": one_of("cluster", "global"),
        "smoothing": NOT_NEGATIVE,
        "tol": TOLERANCE,
    }

    def __init__(
        self,
        n_clusters: int = 8,
        p: float = 2,
        *,
        weighting: str = "cluster",
        smoothing: float = 1,
        init: Any = "auto",
        n_init: int = 4,
        effort: str = "default",
        max_iter: int = 300,
        tol: float | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.p = p
        self.weighting = weighting
        self.smoothing = smoothing
        self.init = init
        self.n_init = n_init
        self.effort = effort
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> MinkowskiWeighting:
        tol, varies = tolerance(self.tol, context.profile), self._nonconstant_columns(context, columns)
        return MinkowskiWeighting(
            context, tol, float(self.p), varies, self.weighting == "cluster", self.smoothing
        )
