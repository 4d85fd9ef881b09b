"""The `GaussianMixture` estimator and its model, and the checks of a start that the user gives.

`em` holds the mixture and its iteration, and `search` the starts and the choice of the number of components.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dclust.algorithms.alternating import InitialLabels
from dclust.algorithms.choose_k import Choice
from dclust.algorithms.iteration import IterationResult
from dclust.algorithms.k_range import candidates
from dclust.algorithms.restarts import RestartSearch
from dclust.base.estimator import MemoryNeeds
from dclust.base.model import required, shaped
from dclust.base.parameters import (
    CENTERS,
    CLUSTER_COUNTS,
    NOT_NEGATIVE,
    SWITCH,
    VERBOSE,
    Constraint,
    check_parameters,
    one_of,
    seed_of,
    whole,
)
from dclust.base.prototypes import CONSTRAINTS, SharedFields, SoftEstimator, SoftModel
from dclust.base.storage import record, stored
from dclust.data.centers import MetricContext
from dclust.data.preparation import Preparation
from dclust.engine.block import Array, Block, frozen, points_as_rows
from dclust.engine.reduction import Plan
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.mixture.em import (
    CORRELATED,
    COVARIANCE_TYPES,
    EM,
    SAMPLE_ROWS,
    Gaussians,
    GivenStart,
    Likelihood,
    Likelihoods,
    inverse_of,
    shape_of,
)
from dclust.methods.mixture.search import MixtureSearch, choose_by_bic

SLACK = 1e-5  # the error allowed in given values, which may have been printed or held in float32

MAX_PRODUCTS = 2**23  # the limit on clusters x columns^2: each running task holds half as many sums
LIKELY_COMPONENTS = 8  # the number that "auto" usually reaches, for the dry run
MAX_AUTO = 64  # the largest number of components that "auto" tries
MIN_ROWS = 10  # for each component that "auto" tries: BIC rewards one that collapses on a few rows
_STARTS = {"kmeans": "auto", "k-means++": "k-means++", "random": "random", "random_from_data": "random"}
_ARRAY = Constraint(CENTERS.allows, "an array") | one_of(None)


@record
class MixtureModel(SoftModel):
    """The weights, means and covariances of a mixture of Gaussians."""

    weights: Array
    covariances: dict[str, Array] = stored("*_covariances")  # one array, under its covariance type
    lower_bound_: float
    log_likelihood_: float | None = None
    bic_: float | None = None
    aic_: float | None = None
    total_weight: float = stored(place="nowhere", default=0)  # of the fitted rows, for the BIC

    @cached_property
    def prototypes(self) -> Gaussians:
        centers, [(kind, values)] = required(self.centers), self.covariances.items()
        if kind not in COVARIANCE_TYPES:
            raise ValueError(f"{kind} is no covariance type")
        covariances = shaped(values, *shape_of(kind, *centers.points.shape))
        weights = shaped(self.weights, len(centers))
        return Gaussians(centers.points, weights, covariances, kind, centers.scaling.factors)

    @classmethod
    def _with_objective(cls, model: Self, total: float) -> Self:
        gaussians = model.prototypes
        return replace(
            model,
            objective_=total,
            log_likelihood_=-total,
            bic_=gaussians.bic(Likelihood(-total, model.total_weight)),
            aic_=2 * (gaussians.n_parameters + total),
        )


class GaussianMixture(SoftEstimator[MixtureModel, Gaussians]):
    """A mixture of Gaussians, fitted by expectation and maximization (EM) to data of any size.

    Parameters and attributes have the names that they have in scikit-learn.

    Parameters
    ----------
    n_components : int, range, str or None, default=None
        The number of components. From a range, text such as "1:10", or "auto", it takes the number with the
        least Bayesian information criterion (BIC). If it is None, `n_clusters` is used.
    n_clusters : int, range or str, default="auto"
        Another name for `n_components`, which the other methods and the command use.
    covariance_type : {"full", "tied", "diag", "spherical"}, default="full"
        Whether each component has its own covariance matrix, all share one, each has a diagonal one, or each
        has a single variance.
    tol : float, default=1e-4
        The fit stops when the mean log-likelihood of a row changes by less than this.
    reg_covar : float or "auto", default="auto"
        What is added to each variance, after scaling. "auto" is a millionth of the square of the column's
        spread, so that the fit is the same in any units.
    max_iter : int, default=200
        The largest number of EM iterations.
    n_init : int, default=1
        The number of starts, which run on a sample.
    init : str or array-like, default="auto"
        The start: "auto", "k-means++", "random", "maxmin", "anomalous" or "build" as in `KMeans`, an array of
        centers, or a label for each row. EM starts from the partition that this gives.
    init_params : {"kmeans", "k-means++", "random_from_data", "random"}, default="kmeans"
        The start under its name in scikit-learn, which is used if `init` is "auto". The last two both draw
        rows.
    weights_init : array-like of shape (n_components,), default=None
        The first weights, which replace those of the start.
    means_init : array-like of shape (n_components, n_features), default=None
        The first means. With them no sample is solved first.
    precisions_init : array-like, default=None
        The first precisions, in the shape of `precisions_`, which replace those of the start.
    random_state : int, NumPy generator or None, default=0
        The seed of every random choice. The same integer gives the same result for any chunking or workers.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are standardized. Centers stay in the input's units.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values has the density of the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.
    warm_start : bool, default=False
        Whether a further call of `fit` continues from the fitted mixture, in place of any other start. The
        rows may be others. The transforms of `prepare` stay as they were fitted.
    verbose : int or bool, default=0
        With 1, each run of EM and its iterations are printed, those on a sample too. 2 adds the time and the
        log-likelihood.
    verbose_interval : int, default=10
        The number of iterations from one printed line to the next.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components,)
        The weights of the components, which add up to 1.
    means_, cluster_centers_ : ndarray of shape (n_components, n_features)
        The means, in the input's units.
    covariances_ : ndarray
        The covariances, in the shape that scikit-learn has for `covariance_type`. They are in the input's
        units, except for spherical ones, which are given and round after scaling.
    precisions_ : ndarray
        The inverses of the covariances, in the same shape.
    precisions_cholesky_ : ndarray
        The upper triangular Cholesky factors of the precisions, in the same shape.
    memberships_ : Dask array of shape (n_samples, n_clusters)
        The memberships of the fitted rows, which are read when it is computed. It is not saved with the
        model.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array.
    log_likelihood_ : float
        The log-likelihood of the fitted rows. A weight counts as that many rows.
    objective_ : float
        Minus that log-likelihood.
    bic_, aic_ : float
        The Bayesian and Akaike's information criterion on the fitted rows.
    lower_bound_ : float
        The mean log-likelihood of a row before the last M step.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centers, after scaling.
    selection_ : dict
        The BIC of each number of components that was tried. It is set only if there was a choice.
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
    **Units.** Rescaling or shifting a column changes neither the number of components nor the partition. The
    exceptions are a number as `reg_covar`, given centers, which take their nearest rows after `scale`, and
    "spherical", which is free only of a unit that all columns share. A column's spread comes from how densely
    the distinct values of 4,096 sampled rows lie, so neither outliers nor far clusters inflate it. From given
    centers or labels, ``reg_covar="auto"`` adds scikit-learn's 1e-6, or 1e-5 of the squared spread if that is
    less.

    **The default start.** EM runs on a sample from several partitions by K-Means, and the likeliest result
    wins. They divide the columns by their spreads or standard deviations, or look across long, parallel
    clusters. That direction may be oblique for "full" and "tied" with up to 64 columns and 10 complete rows
    for each; otherwise it is a column. "spherical" has only the partition of the scaled rows. Further starts
    use k-means++. With centers, labels or `means_init`, every iteration is on all rows.

    **Choosing the number.** Each number of components is fitted to the sample and scored on all rows, and the
    best three are fitted to all rows. "auto" counts up from 1 until four in a row bring no gain. It leaves
    each component 10 rows, or for "full" more rows than there are columns. ``selection_["curves"]["bic"]``
    has a score for each of ``selection_["k"]``.

    **Singular data.** Constant columns, repeated rows and dependent columns are allowed. In a covariance
    matrix, a variance gets 1e-10 of itself added if that is more than `reg_covar`. With ``reg_covar=0``, a
    singular covariance is an error. A component that loses all its rows keeps its mean and covariance, with a
    warning.

    `transform` gives minus the logarithm of each component's weight times its density. The fitted weights,
    means and covariances are read-only.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 3.5.5.

    Examples
    --------
    >>> from dclust import GaussianMixture
    >>> X = [[0, 0], [0, 2], [2, 1], [10, 10], [10, 12], [12, 11]]
    >>> model = GaussianMixture(2).fit(X)
    >>> sorted(model.means_.round(2).tolist())
    [[0.67, 1.0], [10.67, 11.0]]
    >>> model.weights_.round(2).tolist()
    [0.5, 0.5]
    """

    model_class = MixtureModel

    _for_categories = "fuzzy or kprototypes"
    _calibration_rows = SAMPLE_ROWS
    warm_start = False
    verbose: int = 0
    verbose_interval = 10
    _added_parameters = ("warm_start", "verbose", "verbose_interval")
    parameter_constraints: ClassVar[dict[str, Constraint]] = CONSTRAINTS | {
        "n_components": CLUSTER_COUNTS | one_of(None),
        "n_clusters": CLUSTER_COUNTS,
        "covariance_type": one_of(*COVARIANCE_TYPES),
        "reg_covar": NOT_NEGATIVE | one_of("auto"),
        "init_params": one_of(*_STARTS),
        "weights_init": _ARRAY,
        "means_init": _ARRAY,
        "precisions_init": _ARRAY,
        "warm_start": SWITCH,
        "verbose": VERBOSE,
        "verbose_interval": whole(1),
    }

    def __init__(
        self,
        n_components: Any = None,
        *,
        n_clusters: Any = "auto",
        covariance_type: str = "full",
        tol: float = 1e-4,
        reg_covar: float | str = "auto",
        max_iter: int = 200,
        n_init: int = 1,
        init: Any = "auto",
        init_params: str = "kmeans",
        weights_init: Any = None,
        means_init: Any = None,
        precisions_init: Any = None,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
        prepare: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        verbose_interval: int = 10,
    ) -> None:
        self.n_components = n_components
        self.n_clusters = n_clusters
        self.covariance_type = covariance_type
        self.tol = tol
        self.reg_covar = reg_covar
        self.max_iter = max_iter
        self.n_init = n_init
        self.init = init
        self.init_params = init_params
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare
        self.warm_start = warm_start
        self.verbose = verbose
        self.verbose_interval = verbose_interval

    @property
    def weights_(self) -> Array:
        return frozen(self._fitted.weights)

    @property
    def means_(self) -> Array:
        return frozen(self._fitted.points)

    @property
    def covariances_(self) -> Array:
        return frozen(self._fitted.covariances)

    @property
    def precisions_(self) -> Array:
        return frozen(self._fitted.inverse.values)

    @property
    def precisions_cholesky_(self) -> Array:
        return frozen(self._fitted.inverse.roots)

    def score_samples(self, X: Any) -> Any:
        """Compute the log of the mixture's density at each row.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.

        Returns
        -------
        log_densities : array of shape (n_samples,)
            The log densities, or NaN for a row with no values. It is a NumPy array for input in memory, and
            otherwise a Dask array.
        """
        return self._per_row(self._table_of(X), self._fitted.log_densities, np.float64)

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """Compute the mean log density of the rows.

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
            The weighted mean over the rows that have values. Higher is better.
        """
        total, weight = self._likelihood(X, sample_weight)
        return total / weight

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute the Bayesian information criterion on these rows.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row. By default every row has the weight 1.

        Returns
        -------
        bic : float
            The criterion, in which a weight counts as that many rows. Lower is better.
        """
        return self._fitted.bic(self._likelihood(X, sample_weight))

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute Akaike's information criterion on these rows.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_features)
            Rows with the columns of the fit. Named columns are matched by name.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row. By default every row has the weight 1.

        Returns
        -------
        aic : float
            The criterion, in which a weight counts as that many rows. Lower is better.
        """
        return 2 * (self._fitted.n_parameters - self._likelihood(X, sample_weight).total)

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Draw rows from the fitted mixture, with `random_state` as the seed.

        Parameters
        ----------
        n_samples : int, default=1
            The number of rows to draw.

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
            The rows.
        y : ndarray of shape (n_samples,)
            The component from which each was drawn.
        """
        check_parameters({"n_samples": n_samples}, {"n_samples": whole(1)})
        rows, labels = self._fitted.draw(n_samples, np.random.default_rng(seed_of(self.random_state) % 2**64))
        preparation = self._model.columns.preparation
        return preparation.invert(rows) if preparation else rows, labels

    @property
    def _fitted(self) -> Gaussians:
        return self.get_model().prototypes

    def _likelihood(self, X: Any, sample_weight: Any) -> Likelihood:
        table = self._table_of(X, sample_weight)
        with self._single_pass(table) as executor:
            likelihood = executor.reduce(Likelihoods(self._fitted))
        if not likelihood.weight:
            raise InputError(f"{table.form.place}: no row has both a value and a weight; check the input")
        return likelihood

    @property
    def _requested_counts(self) -> Sequence[int] | None:
        """The numbers of components to try, or None for "auto"."""
        requested = candidates(self.n_clusters if self.n_components is None else self.n_components)
        given = self.weights_init if self.means_init is None else self.means_init
        return requested or (None if given is None else [max(len(given), 1)])

    @property
    def _continued(self) -> MixtureModel | None:
        """The fitted model that the next fit continues, if it is a warm start."""
        return self.__dict__.get("_model") if self.warm_start else None

    def kept_preparation(self) -> Preparation | None:
        return self._continued.columns.preparation if self._continued else super().kept_preparation()

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.n_components is not None and candidates(self.n_clusters) not in (
            None,
            self._requested_counts,
        ):
            message = f"n_components is {self.n_components}, so n_clusters={self.n_clusters} is not used"
            warnings.warn(message, DclustWarning, stacklevel=2)
        for name in ("weights_init", "means_init", "precisions_init"):
            if getattr(self, name) is not None and len(self._requested_counts or ()) != 1:
                raise InputError(f"{name} is given, so there is no K to choose; give the number of clusters")
        if self.means_init is not None and not isinstance(self.init, str):
            raise InputError("init and means_init are both arrays; give one of them")

    def _counts(self) -> tuple[int, int]:
        requested = (
            [self._continued.n_clusters_] if self._continued else self._requested_counts or (1, MAX_AUTO)
        )
        return requested[0], requested[-1]

    def scale_of_prepared(self) -> str:
        """Return "zscore", since the method's result does not depend on the units of the columns."""
        return "zscore"

    def work_per_row(self, columns: ColumnEncoding) -> int:
        width = len(columns.schema.columns) + 8
        return min(self._counts()[1], 16) * width * (width // 2 if self.covariance_type in CORRELATED else 4)

    def _model_values(self, n_clusters: int, width: int) -> int:
        products = n_clusters * width**2 if self.covariance_type in CORRELATED else 0
        return super()._model_values(n_clusters, width) + products

    def _max_components(self, width: int) -> int:
        """Return the largest number of components whose sums fit in memory."""
        return MAX_PRODUCTS // width**2 if self.covariance_type in CORRELATED else MAX_PRODUCTS

    def _given(self, columns: ColumnEncoding, n_rows: int) -> Block | InitialLabels | None:
        count, width = (self._requested_counts or [1])[-1], len(columns.schema.columns)
        if count > self._max_components(width):
            raise InputError(
                f"covariance_type is {self.covariance_type!r}, too large for {count:,} clusters of {width:,} "
                f"columns (clusters x columns^2 may be {MAX_PRODUCTS:,}); use 'diag', or fewer columns"
            )
        if earlier := self._continued:
            self._check_continues(earlier, columns)
            return points_as_rows(earlier.prototypes.points)
        means = _given_start(self, columns, count).get("points")
        return super()._given(columns, n_rows) if means is None else columns.block_of(means, "means_init")

    def _check_continues(self, earlier: MixtureModel, columns: ColumnEncoding) -> None:
        """Raise InputError if the fitted mixture is not one of these parameters and columns."""
        count, ours, theirs = earlier.n_clusters_, columns.input_schema, earlier.columns.input_schema
        changes = {
            f"{count:,} components": count not in (self._requested_counts or [count]),
            "another covariance_type": self.covariance_type not in earlier.covariances,
            "other transforms": bool(self.transformers()) != bool(earlier.columns.preparation),
            "other columns": len(ours.columns) != len(theirs.columns)
            or (ours.named and theirs.named and ours.columns != theirs.columns),
        }
        for change in filter(changes.get, changes):
            raise InputError(f"warm_start continues the last fit, which had {change}; set it to False")

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> EM:
        given = _given_start(self, columns, self._counts()[0])
        reg_covar = None if self.reg_covar == "auto" else float(self.reg_covar)
        has_given_start = "points" in given or not isinstance(self.init, str)
        method = EM(context, self.tol, self.covariance_type, reg_covar, given, has_given_start)
        if earlier := self._continued:
            last = earlier.prototypes
            given = GivenStart(points=last.points, weights=last.weights, covariances=last.covariances)
            method = replace(method, given=given, last_loss=-earlier.lower_bound_)
        return replace(method, verbose=int(self.verbose), verbose_interval=self.verbose_interval)

    def _search(self, search: RestartSearch[Gaussians]) -> Plan[tuple[IterationResult[Gaussians], Choice]]:
        init, (min_count, max_count) = (
            _STARTS[self.init_params] if self.init == "auto" else self.init,
            self._counts(),
        )
        search = MixtureSearch.of(search)
        if min_count == max_count:
            return (yield from search.best_of(self.n_init, max_count, init)), Choice()
        if not self._requested_counts:
            profile = search.method.context.profile
            min_rows = max(MIN_ROWS, len(profile.low) + 1 if self.covariance_type == "full" else 0)
            max_count = min(
                max_count,
                self._max_components(len(profile.low)),
                int(max(profile.weight, profile.n_counted)) // min_rows or 1,
            )
        return (yield from choose_by_bic(search, self._requested_counts, max_count, init, self.n_init))

    def _explain_empty(self, model: MixtureModel, empty: int) -> Iterator[str]:
        yield (
            f"{empty:,} of the {model.n_clusters_:,} clusters are empty, because every row is likelier "
            "under another; ask for fewer clusters"
        )

    def _model_of(self, run: IterationResult[Gaussians], shared: SharedFields) -> MixtureModel:
        gaussians = run.model
        return MixtureModel(
            **shared,
            weights=gaussians.weights,
            covariances={gaussians.covariance_type: gaussians.covariances},
            lower_bound_=-float(run.loss),
            total_weight=gaussians.total_weight,
        )

    def warnings_about(self, model: MixtureModel, context: MetricContext) -> Iterator[str]:
        yield from super().warnings_about(model, context)
        if self.tol and not model.converged_:
            yield f"EM has not converged in {model.n_iter_:,} iterations; raise max_iter or tol"

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        return (
            super()
            .memory_needs(data)
            ._replace(likely_clusters=None if self._requested_counts else LIKELY_COMPONENTS)
        )


def _given_start(estimator: GaussianMixture, columns: ColumnEncoding, count: int) -> GivenStart:
    """Return the parts of the start that the user gave, or raise InputError for one that is wrong."""
    fields, kind = GivenStart(), estimator.covariance_type
    if estimator.means_init is not None:
        means = columns.block_of(estimator.means_init, "means_init").numeric
        fields["points"] = _checked_array(means, "means_init", (count, len(columns.numeric)))
    if estimator.weights_init is not None:
        weights = _checked_array(estimator.weights_init, "weights_init", (count,))
        if weights.min() < 0 or abs(weights.sum() - 1) > SLACK:
            raise InputError(
                "weights_init has a negative value or the wrong sum; give numbers of at least 0 that add "
                "up to 1"
            )
        fields["weights"] = weights / weights.sum()
    if estimator.precisions_init is not None:
        shape = shape_of(kind, count, len(columns.numeric))
        precisions = _checked_array(estimator.precisions_init, "precisions_init", shape)
        inverse = inverse_of(precisions, kind)
        if inverse is None or (kind in CORRELATED and not _is_symmetric(precisions)):
            wanted = "symmetric and positive definite" if kind in CORRELATED else "positive"
            raise InputError(f"precisions_init is not {wanted}; give the inverses of covariances")
        fields["covariances"] = inverse.values
    return fields


def _checked_array(values: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Return a parameter as an array of finite floats of this shape, or raise InputError."""
    try:
        numbers = np.array(values, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers; give one of shape {shape}") from error
    if numbers.shape != shape:
        raise InputError(f"{name} has shape {numbers.shape}; give an array of shape {shape}")
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} holds a missing or infinite value; give finite numbers")
    return numbers


def _is_symmetric(matrices: Array) -> bool:
    roots = np.sqrt(matrices.diagonal(0, -2, -1))
    return bool((np.abs(matrices - matrices.mT) <= SLACK * roots[..., None] * roots[..., None, :]).all())
