"""AdaptiveKMeans and MinkowskiKMeans learn how much each column matters to each cluster."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from dclust.algorithms.alternating import AlternatingResult, tolerance
from dclust.base.model import required, shaped
from dclust.base.parameters import NOT_NEGATIVE, POSITIVE, SWITCH, TOLERANCE, Constraint, one_of
from dclust.base.prototypes import RULES, IterativeEstimator, PrototypeModel, SharedFields
from dclust.base.storage import record, stored
from dclust.data.centers import MetricContext
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding
from dclust.methods.minkowski.weighting import AdaptiveWeighting, MinkowskiWeighting, Weighted

LARGEST_EXPONENT = 50
_MAX_DIGITS = 270  # of a power of a column's range, either side of the point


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
    """The weights of a cluster have the product 1."""

    @property
    def feature_weights_(self) -> Array:
        return self.multipliers.copy()


class MinkowskiModel(WeightedModel):
    """The weights of a cluster have the sum 1."""

    @property
    def feature_weights_(self) -> Array:
        return np.asarray(self.multipliers ** (1 / np.array(self.exponent)))


class _Weighting(IterativeEstimator[WeightedModel, Weighted]):
    model_class: ClassVar[type[WeightedModel]]
    _exponent: ClassVar[str]  # the parameter's name

    def _varying(self, context: MetricContext, columns: ColumnEncoding) -> Array:
        """Whether each column has two values. Their difference must survive the power."""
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

    def _model_of(self, run: AlternatingResult[Weighted], shared: SharedFields) -> WeightedModel:
        return self.model_class(**shared, multipliers=run.model.multipliers, exponent=float(run.model.r))


class AdaptiveKMeans(_Weighting):
    """Dynamic clustering under adaptive L_r distances: each cluster learns its own scale for each column.

    Parameters
    ----------
    n_clusters : int
    r : float, from 1 to 50
        A row costs the weighted sum of |difference|^r. Centers are medians for 1 and means for 2.
    adaptive : bool
        False keeps all weights at 1, which is K-medians for r=1 and K-Means for r=2.
    init : a start of `KMeans`, an array of centers, or a label for each row
        "auto" tries the solution of `KMeans`, then k-means++.
    n_init : int
        Restarts, which run on a sample.
    max_iter : int
    tol : float or "auto"
        Stop when an update changes the objective by at most this share. 0 goes on until no label changes.
        "auto" is 0 up to 32,768 rows, and else 1e-5.
    random_state, scale, missing
        As for `KMeans`.

    Attributes
    ----------
    feature_weights_ : array, clusters x columns
        Of the scaled columns. Those of a cluster have the product 1.
    objective_ : float
        The weighted sum of the rows' costs. `transform` gives the costs, and `score` minus their sum.
    converged_ : bool
    cluster_centers_, labels_, inertia_, cluster_sizes_, n_clusters_, n_iter_, n_passes_
        As for `KMeans`.
    """

    model_class = AdaptiveModel

    _exponent = "r"
    parameter_rules: ClassVar[dict[str, Constraint]] = RULES | {
        "r": Constraint(lambda r: POSITIVE.allows(r) and 1 <= r <= LARGEST_EXPONENT, "a number from 1 to 50"),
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
        max_iter: int = 300,
        tol: float | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.r = r
        self.adaptive = adaptive
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> AdaptiveWeighting:
        tol, varies = tolerance(self.tol, context.profile), self._varying(context, columns)
        return AdaptiveWeighting(context, tol, float(self.r), varies, bool(self.adaptive))


class MinkowskiKMeans(_Weighting):
    """Minkowski weighted K-Means: it learns how much each column matters, and so discounts noisy ones.

    Parameters
    ----------
    n_clusters : int
    p : float, above 1 and up to 50
        A row costs the sum of (weight x |difference|)^p. The nearer to 1, the more the weights differ.
    weighting : "cluster" or "global"
        Whether each cluster has its own weights.
    smoothing : float
        This times the mean spread is added to each spread. With 0, a column that is constant in a cluster
        takes all its weight.
    init : a start of `KMeans`, an array of centers, or a label for each row
        "anomalous" is the intelligent start, under this method's distance. "auto" tries the solution of
        `KMeans`, then that start, then k-means++.
    n_init, max_iter, tol, random_state, scale, missing
        As for `AdaptiveKMeans`.

    Attributes
    ----------
    feature_weights_ : array, clusters x columns
        Those of a cluster add up to 1. A constant column has none.
    objective_, converged_, cluster_centers_, labels_ and the rest
        As for `AdaptiveKMeans`.
    """

    model_class = MinkowskiModel

    _exponent = "p"
    parameter_rules: ClassVar[dict[str, Constraint]] = RULES | {
        "p": Constraint(
            lambda p: POSITIVE.allows(p) and 1 < p <= LARGEST_EXPONENT,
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
        max_iter: int = 300,
        tol: float | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.p = p
        self.weighting = weighting
        self.smoothing = smoothing
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> MinkowskiWeighting:
        tol, varies = tolerance(self.tol, context.profile), self._varying(context, columns)
        return MinkowskiWeighting(
            context, tol, float(self.p), varies, self.weighting == "cluster", self.smoothing
        )
