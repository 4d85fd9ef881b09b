"""GaussianMixture fits a mixture of Gaussians, and gives each row a probability for each component."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dclust.algorithms.alternating import AlternatingResult, InitialLabels, RestartSearch
from dclust.algorithms.choose_k import Choice, candidates
from dclust.base.estimator import MemoryNeeds
from dclust.base.model import required, shaped
from dclust.base.parameters import (
    CENTERS,
    CLUSTER_COUNTS,
    NOT_NEGATIVE,
    Constraint,
    check_parameters,
    one_of,
    seed_of,
    whole,
)
from dclust.base.prototypes import RULES, SharedFields, SoftEstimator, SoftModel
from dclust.base.storage import record, stored
from dclust.data.centers import MetricContext
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Plan
from dclust.errors import DclustWarning, InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.mixture.em import (
    CORRELATED,
    COVARIANCE_TYPES,
    EM,
    SAMPLE_ROWS,
    Gaussians,
    Likelihood,
    Likelihoods,
    inverse_of,
    shape_of,
)
from dclust.methods.mixture.search import MixtureSearch, choose

# The starting parameters that a user gives a mixture, checked.


SLACK = 1e-5  # for values that were printed, or held in float32


def given_fields(estimator: Any, columns: ColumnEncoding, count: int) -> dict[str, Array]:
    """By the names that `Gaussians` has for them."""
    fields, kind = {}, estimator.covariance_type
    if estimator.means_init is not None:
        means = columns.block_of(estimator.means_init, "means_init").numeric
        fields["points"] = _numbers(means, "means_init", (count, len(columns.numeric)))
    if estimator.weights_init is not None:
        weights = _numbers(estimator.weights_init, "weights_init", (count,))
        if weights.min() < 0 or abs(weights.sum() - 1) > SLACK:
            raise InputError("weights_init are no shares; give numbers from 0 that add up to 1")
        fields["weights"] = weights / weights.sum()
    if estimator.precisions_init is not None:
        shape = shape_of(kind, count, len(columns.numeric))
        precisions = _numbers(estimator.precisions_init, "precisions_init", shape)
        inverse = inverse_of(precisions, kind)
        if inverse is None or (kind in CORRELATED and not _is_symmetric(precisions)):
            wanted = "symmetric and positive definite" if kind in CORRELATED else "positive"
            raise InputError(f"precisions_init is not {wanted}; give the inverses of covariances")
        fields["covariances"] = inverse.values
    return fields


def _numbers(values: Any, name: str, shape: tuple[int, ...]) -> Array:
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


MAX_PRODUCTS = 2**23  # clusters x columns^2: each running task holds the sums of half as many
LIKELY_COMPONENTS = 8  # that "auto" reaches
MAX_AUTO = 64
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
    """A mixture of Gaussians, fitted by EM to data of any size. The names are scikit-learn's.

    Parameters
    ----------
    n_components, n_clusters : int, range, text such as "1:10", or "auto"
        Two names for K. From a range it takes the K of the least BIC.
    covariance_type : "full", "tied", "diag" or "spherical"
    tol : float
        Stop when the mean log-likelihood of a row changes by less.
    reg_covar : float or "auto"
        Added to each variance, after scaling. "auto" is a millionth of the square of the column's spread,
        so that the fit is the same in any units.
    max_iter : int
    n_init : int
        Restarts, on the sample.
    init : as for `KMeans`, or a label for each row
        EM starts from the partition that this gives.
    init_params : "kmeans", "k-means++", "random_from_data" or "random"
        scikit-learn's names for `init`. The last two both draw rows.
    weights_init, means_init, precisions_init : arrays, in the form of the attributes
        They replace that part of the start. With `means_init` no sample is solved first.
    random_state, scale, missing : as for `KMeans`
        A row with gaps has the density of the values that it has.

    Attributes
    ----------
    weights_, means_, covariances_, precisions_, precisions_cholesky_ : arrays
        In the input's units, but for spherical covariances, which are round after scaling.
    memberships_ : Dask array, rows x clusters
    log_likelihood_, bic_, aic_ : float
        Of the fitted rows. A weight counts as that many rows. `objective_` is minus the log-likelihood.
    lower_bound_ : float
        The mean log-likelihood before the last M step.
    converged_ : bool
    labels_, cluster_centers_, inertia_, cluster_sizes_, selection_, n_iter_, n_passes_ : as for `KMeans`
    """

    model_class = MixtureModel

    _for_categories = "fuzzy or kprototypes"
    _calibration_rows = SAMPLE_ROWS
    parameter_rules: ClassVar[dict[str, Constraint]] = RULES | {
        "n_components": CLUSTER_COUNTS | one_of(None),
        "n_clusters": CLUSTER_COUNTS,
        "covariance_type": one_of(*COVARIANCE_TYPES),
        "reg_covar": NOT_NEGATIVE | one_of("auto"),
        "init_params": one_of(*_STARTS),
        "weights_init": _ARRAY,
        "means_init": _ARRAY,
        "precisions_init": _ARRAY,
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
        """Each row's log density; NaN for a row with no values."""
        return self._per_row(self._table_of(X), self._fitted.log_densities, np.float64)

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """The mean log density of these rows."""
        total, weight = self._likelihood(X, sample_weight)
        return total / weight

    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """The Bayesian information criterion on these rows. Less is better."""
        return self._fitted.bic(self._likelihood(X, sample_weight))

    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Akaike's information criterion on these rows. Less is better."""
        return 2 * (self._fitted.n_parameters - self._likelihood(X, sample_weight).total)

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Rows drawn from the mixture with `random_state`, and the component of each."""
        check_parameters({"n_samples": n_samples}, {"n_samples": whole(1)})
        return self._fitted.draw(n_samples, np.random.default_rng(seed_of(self.random_state) % 2**64))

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
    def _asked(self) -> Sequence[int] | None:
        """The K to try; None for "auto"."""
        asked = candidates(self.n_clusters if self.n_components is None else self.n_components)
        given = self.weights_init if self.means_init is None else self.means_init
        return asked or (None if given is None else [max(len(given), 1)])

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.n_components is not None and candidates(self.n_clusters) not in (None, self._asked):
            message = f"n_components is {self.n_components}, so n_clusters={self.n_clusters} is not used"
            warnings.warn(message, DclustWarning, stacklevel=2)
        for name in ("weights_init", "means_init", "precisions_init"):
            if getattr(self, name) is not None and len(self._asked or ()) != 1:
                raise InputError(f"{name} is given, so there is no K to choose; give the number of clusters")
        if self.means_init is not None and not isinstance(self.init, str):
            raise InputError("init and means_init are both arrays; give one of them")

    def _counts(self) -> tuple[int, int]:
        asked = self._asked or (1, MAX_AUTO)
        return asked[0], asked[-1]

    def work_per_row(self, columns: ColumnEncoding) -> int:
        width = len(columns.schema.columns) + 8
        return min(self._counts()[1], 16) * width * (width // 2 if self.covariance_type in CORRELATED else 4)

    def _model_values(self, n_clusters: int, width: int) -> int:
        products = n_clusters * width**2 if self.covariance_type in CORRELATED else 0
        return super()._model_values(n_clusters, width) + products

    def _affordable(self, width: int) -> int:
        """The most clusters."""
        return MAX_PRODUCTS // width**2 if self.covariance_type in CORRELATED else MAX_PRODUCTS

    def _given(self, columns: ColumnEncoding, n_rows: int) -> Block | InitialLabels | None:
        count, width = (self._asked or [1])[-1], len(columns.schema.columns)
        if count > self._affordable(width):
            raise InputError(
                f"covariance_type is {self.covariance_type!r}, too large for {count:,} clusters of {width:,} "
                f"columns (clusters x columns^2 may be {MAX_PRODUCTS:,}); use 'diag', or fewer columns"
            )
        means = given_fields(self, columns, count).get("points")
        return super()._given(columns, n_rows) if means is None else columns.block_of(means, "means_init")

    def _method_on(self, context: MetricContext, columns: ColumnEncoding) -> EM:
        given = given_fields(self, columns, self._counts()[0])
        reg_covar = None if self.reg_covar == "auto" else float(self.reg_covar)
        has_given_start = "points" in given or not isinstance(self.init, str)
        return EM(context, self.tol, self.covariance_type, reg_covar, given, has_given_start)

    def _search(self, search: RestartSearch[Gaussians]) -> Plan[tuple[AlternatingResult[Gaussians], Choice]]:
        init, (fewest, most) = _STARTS[self.init_params] if self.init == "auto" else self.init, self._counts()
        search = MixtureSearch.of(search)
        if fewest == most:
            return (yield from search.best_of(self.n_init, most, init)), Choice()
        if not self._asked:
            profile = search.method.context.profile
            least_rows = max(MIN_ROWS, len(profile.low) + 1 if self.covariance_type == "full" else 0)
            most = min(
                most,
                self._affordable(len(profile.low)),
                int(max(profile.weight, profile.n_counted)) // least_rows or 1,
            )
        return (yield from choose(search, self._asked, most, init, self.n_init))

    def _explain_empty(self, model: MixtureModel, empty: int) -> Iterator[str]:
        yield (
            f"{empty:,} of the {model.n_clusters_:,} clusters are empty, being the likeliest for no row; "
            "ask for fewer"
        )

    def _model_of(self, run: AlternatingResult[Gaussians], shared: SharedFields) -> MixtureModel:
        gaussians = run.model
        return MixtureModel(
            **shared,
            weights=gaussians.weights,
            covariances={gaussians.kind: gaussians.covariances},
            lower_bound_=-float(run.loss),
            total_weight=gaussians.mass,
        )

    def warnings_about(self, model: MixtureModel, context: MetricContext) -> Iterator[str]:
        yield from super().warnings_about(model, context)
        if self.tol and not model.converged_:
            yield f"EM has not converged in {model.n_iter_:,} iterations; raise max_iter or tol"

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        return super().memory_needs(data)._replace(likely_clusters=None if self._asked else LIKELY_COMPONENTS)
