"""A mixture of Gaussians, and its fit by expectation and maximization (EM).

`Gaussians` holds the parameters and computes densities and probabilities, which is the E step. `EM` makes the
M step from one pass's sums. The default fit does not depend on the columns' units: the regularizer and the
starts use each column's own spread (`local_spreads`), and random choices an order of rows that no change of
units alters (`distinct_in_order`).
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self, TypedDict

import numpy as np
from scipy.special import xlogy

from dclust.algorithms.alternating import Method
from dclust.algorithms.iteration import UNMEASURED, IterationLog, UpdateStep
from dclust.algorithms.seeding import SEEDINGS, greedy_plus_plus, random_rows
from dclust.algorithms.soft_sums import (
    HardMemberships,
    MembershipFunction,
    SoftPrototypes,
    SoftSums,
    as_rows,
    by_batch,
    soft_sums,
    weighted_sum,
)
from dclust.algorithms.verbose import EMLog
from dclust.data.centers import MetricContext
from dclust.data.profile import Profile
from dclust.engine.accumulators import as_float
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Plan, Reduction, together
from dclust.engine.sampling import RNG, SampledRows, distinct
from dclust.engine.settings import one_blas_thread
from dclust.errors import InputError
from dclust.kernels.covariances import invert
from dclust.kernels.memberships import to_probabilities
from dclust.kernels.soft_costs import Axes, Ellipsoids, grouped
from dclust.kernels.vector_math import TILE

SAMPLE_ROWS = 4096  # the rows from which the columns' spreads are estimated
MAX_INTERVALS = 64
MIN_SPREAD = 1e-140  # a small fraction of its square is still a float64

COVARIANCE_TYPES = ("full", "tied", "diag", "spherical")
CORRELATED = ("full", "tied")  # the types whose covariances are matrices
LOG_TWO_PI = math.log(2 * math.pi)
# In standard deviations from a common origin: rounding then takes up to 4 of a covariance's 16 digits.
NEAR = 100
_MIN_VARIANCE = 2.0**-1000

DEFAULT_RIDGE, MAX_RIDGE = 1e-6, 1e-5  # the regularizer, as a fraction of a column's squared local spread
COLLAPSED = 0.999  # a variance has collapsed if the regularizer is this fraction of it
# A component with less than this fraction of the lightest row keeps its mean and covariance.
MIN_WEIGHT = 1e-10
ENOUGH_ROWS = 10  # the sampled rows that a component needs for its variance to be trusted
# Rounding would swallow a regularizer below these fractions of a variance, and of a mean's squared step.
MIN_RIDGE, MIN_RIDGE_OF_STEP = 1e-10, 1e-13


# The mixture


def shape_of(covariance_type: str, count: int, width: int) -> tuple[int, ...]:
    """Return the shape of the covariances of this type, which is scikit-learn's."""
    return {
        "full": (count, width, width),
        "tied": (width, width),
        "diag": (count, width),
        "spherical": (count,),
    }[covariance_type]


class Inverse(NamedTuple):
    """The inverses of covariances, and their roots, both in the covariances' shape.

    The root R of a matrix is upper triangular, and R R' is the inverse.
    """

    values: Array
    roots: Array


def inverse_of(covariances: Array, covariance_type: str) -> Inverse | None:
    """Return the inverses of the covariances, or None unless all are positive definite."""
    if covariance_type not in CORRELATED:
        is_positive = ((covariances > _MIN_VARIANCE) & (covariances < np.inf)).all()
        return Inverse(1 / covariances, 1 / np.sqrt(covariances)) if is_positive else None
    matrices = np.array(covariances, np.float64, order="C", ndmin=3)
    whitenings, inverses = np.zeros(matrices.shape), np.zeros(matrices.shape)
    if not all(map(invert, matrices, whitenings, inverses)):
        return None
    return Inverse(inverses.reshape(covariances.shape), whitenings.mT.reshape(covariances.shape))


@dataclass(frozen=True)
class Gaussians(SoftPrototypes):
    """The weights, means (`points`) and covariances of a mixture.

    They are in the input's units, except for spherical covariances, which are given and round after scaling.
    """

    weights: Array
    covariances: Array
    covariance_type: str
    factors: Array  # that scale the columns
    total_weight: float = 0  # of the rows that it was last fitted to

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, for the information criteria."""
        count, width = self.points.shape
        triangle = width * (width + 1) // 2
        own = {"full": count * triangle, "tied": triangle, "diag": count * width, "spherical": count}
        return int(count - 1 + count * width + own[self.covariance_type])

    @cached_property
    def inverse(self) -> Inverse:
        """The inverses of the covariances. It raises InputError if one is singular."""
        if (inverse := inverse_of(self.covariances, self.covariance_type)) is None:
            raise InputError(
                "a cluster has no spread in some direction, so its covariance is singular; raise reg_covar, "
                "or ask for fewer clusters"
            )
        return inverse

    @cached_property
    def common_origin(self) -> Array | None:
        """The one point from which all tied components can be measured, which is faster.

        It is None for other types, and if the components lie too far apart.
        """
        if self.covariance_type != "tied":
            return None
        origin = (self.weights[:, None] * self.points).sum(axis=0)
        deviations = np.abs(self.points - origin) * np.sqrt(self.inverse.values.diagonal())
        return origin if deviations.max() < NEAR else None

    @cached_property
    def shapes(self) -> Axes | Ellipsoids:
        """The mixture in the kernels' form, in which a row costs -2 log(weight x density)."""
        (count, width), centers, roots = self.points.shape, self.points, self.inverse.roots
        base = -2 * _log(self.weights)
        if self.covariance_type in CORRELATED:
            whitenings = roots.reshape(-1, width, width).mT
            base += (LOG_TWO_PI - 2 * _log(whitenings.diagonal(0, 1, 2))).sum(axis=1)
            precisions = self.inverse.values.reshape(-1, width, width)
            origin, shared = np.empty(0), np.empty((0, width))
            if self.common_origin is not None:
                origin = self.common_origin
                shared = np.array([(whitenings[0] * (center - origin)).sum(axis=1) for center in centers])
            arrays = map(frozen, (centers, grouped(whitenings), precisions, base, origin, shared))
            return Ellipsoids(LOG_TWO_PI, *arrays)
        factors = roots if self.covariance_type == "diag" else np.outer(roots, self.factors)
        constants = LOG_TWO_PI - 2 * _log(factors)
        no_categories = np.empty((0, count)), np.empty(0, np.int64)
        return Axes(*map(frozen, (centers, factors, constants, base + constants.sum(axis=1), *no_categories)))

    def bic(self, likelihood: "Likelihood") -> float:
        """Return the Bayesian information criterion for rows of this likelihood."""
        return self.n_parameters * math.log(likelihood.weight) - 2 * likelihood.total

    def labels(self, block: Block) -> Array:
        return by_batch(block, len(self), lambda rows: self._expect(rows)[2].astype(np.int32))

    def log_densities(self, block: Block) -> Array:
        """Return the log of the mixture's density at each row, or NaN for a row with no values."""
        return by_batch(block, len(self), lambda rows: self._expect(rows)[1])

    def to_all(self, block: Block) -> Array:
        return by_batch(
            block,
            len(self),
            lambda rows: as_rows(self.shapes.costs(rows.numeric, rows.categorical), len(rows)) / 2,
        )

    def to_own(self, block: Block) -> Array:
        return np.where(block.own_labels >= 0, -self.log_densities(block), 0)

    def tiled_memberships(self, block: Block) -> Array:
        return self._expect(block)[0]

    def expectation(self, block: Block) -> tuple[Array, Array]:
        """Return the rows' probabilities in the kernels' layout, and their log densities."""
        return self._expect(block)[:2]

    def draw(self, n_rows: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Return rows drawn from the mixture, and the component of each."""
        count, width = self.points.shape
        labels = generator.choice(count, n_rows, p=self.weights).astype(np.int32)
        rows, shapes = generator.standard_normal((n_rows, width)), self.shapes
        if isinstance(shapes, Axes):
            rows /= shapes.factors[labels]
        else:
            with one_blas_thread():
                for k, root in enumerate(np.broadcast_to(self.inverse.roots, (count, width, width))):
                    rows[labels == k] = rows[labels == k] @ np.linalg.inv(root)
        return rows + self.points[labels], labels

    def arrays(self) -> dict[str, Array]:
        return {"weights": self.weights, f"{self.covariance_type}_covariances": self.covariances}

    def _expect(self, block: Block) -> tuple[Array, Array, Array]:
        """Make the E step. Return probabilities in the kernels' layout, log densities and labels."""
        tiles = self.shapes.costs(block.numeric, block.categorical)
        log_densities, labels = np.empty((2, len(tiles) * TILE))
        to_probabilities(tiles, log_densities, labels)
        return tiles, log_densities[: len(block)], labels[: len(block)]


class Likelihood(NamedTuple):
    """The log-likelihood of some rows, and their weight."""

    total: float  # of the log densities
    weight: float  # of the rows that have values


@dataclass(frozen=True)
class Likelihoods(Reduction[tuple[int, int], Likelihood]):
    """Sums the weighted log densities of the rows exactly."""

    model: Gaussians

    def map(self, block: Block) -> tuple[int, int]:
        densities = self.model.log_densities(block)
        return weighted_sum(block, densities), weighted_sum(block, ~np.isnan(densities))

    def combine(self, first: tuple[int, int], second: tuple[int, int]) -> tuple[int, int]:
        return first[0] + second[0], first[1] + second[1]

    def finish(self, partial: tuple[int, int]) -> Likelihood:
        return Likelihood(*map(as_float, partial))


def _log(values: Array) -> Array:
    """Return the C library's logarithms, because NumPy's own have other last bits on some CPUs."""
    return np.asarray(xlogy(1, values))


# Independence of the columns' units


def local_spreads(profile: Profile, sample: Block) -> Array:
    """Estimate each column's spread from how densely its distinct values lie.

    For one Gaussian this is about the standard deviation. Unlike that, it does not grow with an outlier or
    with the distance between clusters. A constant column has no unit, and gets 1.
    """
    spreads = np.where(profile.low < profile.high, profile.high - profile.low, 1)
    for column, values in enumerate(sample.numeric[:SAMPLE_ROWS].T):
        values = np.unique(values[~np.isnan(values)]).astype(np.float64)
        if (count := min(len(values) - 1, MAX_INTERVALS)) > 0:
            widths = np.diff(values[np.arange(count + 1) * (len(values) - 1) // count])
            # The median density of a standard Gaussian's values is close to 1 / pi.
            spreads[column] = np.sort(widths)[(count - 1) // 2] * count / math.pi
    return np.asarray(np.maximum(spreads, MIN_SPREAD))


def rescaled(context: MetricContext, factors: Array) -> MetricContext:
    """Return the context in which the columns are multiplied by these factors."""
    return replace(context, scaling=replace(context.scaling, factors=factors))


def distinct_in_order(context: MetricContext, rows: Block) -> Block:
    """Return each row once, with the weight of its copies, in an order that no change of units alters.

    Random choices then fall on the same rows in any units. `distinct` alone orders rows by their bits.
    """
    rows, profile = distinct(rows), context.profile
    coefficients = np.sqrt(np.arange(len(profile.low)) + math.pi) * context.scaling.factors
    keys = np.nansum((rows.numeric - profile.means) * coefficients, axis=1)
    return rows.take(np.argsort(keys, kind="stable"))


# Expectation and maximization


class GivenStart(TypedDict, total=False):
    """The fields of the first `Gaussians` that the user gave."""

    points: Array
    weights: Array
    covariances: Array


@dataclass(frozen=True)
class EM(Method[Gaussians]):
    """The EM iteration. Its loss is minus the mean log-likelihood of a row."""

    covariance_type: str
    reg_covar: float | None  # in scaled units; None for a fraction of each column's own spread
    given: GivenStart
    has_given_start: bool  # the user gave means, centers or labels
    spreads: Array = field(default_factory=lambda: np.ones(1))  # of the columns, once it is calibrated
    is_varying: Array = field(default_factory=lambda: np.ones(1, bool))
    verbose: int = 0
    verbose_interval: int = 1
    last_loss: float = UNMEASURED  # of the fit that a warm start continues

    def new_log(self) -> IterationLog:
        if not self.verbose:
            return super().new_log()
        return EMLog(self.verbose, self.verbose_interval, self.context.profile.n_counted)

    def calibrated(self, sample: Block) -> Self:
        profile = self.context.profile
        return replace(self, spreads=local_spreads(profile, sample), is_varying=profile.low < profile.high)

    @property
    def start_context(self) -> MetricContext:
        """The context in which starts measure distances. Only spherical ones use the user's scaling."""
        return (
            self.context if self.covariance_type == "spherical" else rescaled(self.context, 1 / self.spreads)
        )

    def seeded(self, init: str, sample: SampledRows, count: int, rng: RNG) -> Plan[Gaussians]:
        context = self.start_context
        if drawn := {"k-means++": greedy_plus_plus, "random": random_rows}.get(init):
            points = drawn(context, sample, count, rng, partial(distinct_in_order, context))
        else:
            points = SEEDINGS[init](context, sample, count, rng)
        return self._of_partition(context.centers(points).labels, points)

    def start(self, points: Array) -> Plan[Gaussians]:
        if self.given.keys() == {"points", "weights", "covariances"}:
            return replace(self._broad(points), **self.given)
        return (yield from self._of_partition(self.context.centers(points).labels, points))

    def from_partition(self, label: RowFunction, count: int) -> Plan[Gaussians]:
        return (yield from self._of_partition(label, (yield from self.means(label, count))))

    def step(self, model: Gaussians) -> Plan[UpdateStep[Gaussians]]:
        sums, whole = yield from self._sums(model, model.expectation)
        return UpdateStep(
            self._maximize(model, sums, whole), -sums.objective / sums.weight_sums.sum(), change=0
        )

    def settled(self, step: UpdateStep[Gaussians], earlier_loss: float) -> bool:
        return abs(step.loss - (self.last_loss if earlier_loss == UNMEASURED else earlier_loss)) < self.tol

    def generalized(self, model: Gaussians, sample: Block) -> Gaussians:
        """Widen the components that saw few sampled rows, which would lose the rest of their clusters."""
        enough = ENOUGH_ROWS + (2 * model.points.shape[1] if self.covariance_type == "full" else 0)
        thin = np.bincount(model.labels(sample), minlength=len(model)) < enough
        if self.covariance_type == "tied" or not thin.any():
            return model
        mean_covariance = (model.covariances.T * model.weights).sum(axis=-1)
        return replace(model, covariances=model.covariances + np.multiply.outer(thin, mean_covariance))

    def n_collapsed(self, model: Gaussians) -> int:
        """Count the directions, over all components, in which a variance is the regularizer's alone."""
        if self.covariance_type not in CORRELATED:
            ridge = self._ridge if self.covariance_type == "diag" else self._scaled_ridge
            return int(np.count_nonzero(ridge > COLLAPSED * model.covariances))
        roots = np.sqrt(self._ridge)
        with one_blas_thread():
            fractions = np.linalg.eigvalsh(model.inverse.values * roots * roots[:, None])
        return int(np.count_nonzero(fractions > COLLAPSED))

    def _of_partition(self, label: RowFunction, points: Array) -> Plan[Gaussians]:
        """Return the mixture that an M step makes of a partition, but for the fields that are given."""
        broad = self._broad(points)
        sums, whole = yield from self._sums(broad, HardMemberships(label, len(points)), is_partition=True)
        return replace(self._maximize(broad, sums, whole), **self.given)

    def _sums(
        self, model: Gaussians, sharing: MembershipFunction, is_partition: bool = False
    ) -> Plan[tuple[SoftSums, SoftSums | None]]:
        """Return each component's sums, and those of all rows if their products can stand for these."""
        context, origin = self.context, model.common_origin
        precisions = model.shapes.precisions if isinstance(model.shapes, Ellipsoids) else None
        if origin is None or is_partition or context.profile.n_missing.any():
            return (yield from soft_sums(context, model.points, sharing, precisions)), None
        as_one = soft_sums(context, origin[None], HardMemberships(_first_cluster, 1), precisions)
        own, whole = yield from together([soft_sums(context, model.points, sharing), as_one])
        return own, whole

    def _broad(self, points: Array) -> Gaussians:
        """Return components as wide as all the data, which stand in where a partition has no rows."""
        factors, count = self.context.scaling.factors, len(points)
        variances = self.context.profile.variances + self._ridge
        variances = np.where(variances > 0, variances, 1)
        own = np.diag(variances) if self.covariance_type in CORRELATED else variances
        own = (variances * factors**2).mean() if self.covariance_type == "spherical" else own
        covariances = np.broadcast_to(own, shape_of(self.covariance_type, *points.shape))
        return Gaussians(points, np.full(count, 1 / count), covariances, self.covariance_type, factors)

    @property
    def _ridge(self) -> Array:
        """What is added to each column's variance, in the input's units."""
        factors = self.context.scaling.factors
        if self.reg_covar is None and self.covariance_type != "spherical":
            return np.asarray(self._default_ridge(np.square(self.spreads * factors)) / factors**2)
        return np.asarray(self._scaled_ridge / factors**2)

    @property
    def _scaled_ridge(self) -> float:
        """What is added to a spherical variance, after scaling."""
        if self.reg_covar is not None:
            return self.reg_covar
        spreads = (self.spreads * self.context.scaling.factors)[self.is_varying]
        return float(self._default_ridge(np.square(spreads).mean())) if len(spreads) else DEFAULT_RIDGE

    def _default_ridge(self, variances: Array) -> Array:
        """Return the regularizer for reg_covar="auto", given the squared spreads.

        From a given start EM takes scikit-learn's steps, so its constant is kept wherever it is harmless.
        """
        if self.has_given_start:
            return np.asarray(np.minimum(DEFAULT_RIDGE, MAX_RIDGE * variances))
        return DEFAULT_RIDGE * variances

    def _maximize(self, model: Gaussians, sums: SoftSums, whole: SoftSums | None) -> Gaussians:
        """Make the M step from the results of `_sums`."""
        lightest, _ = self.context.profile.weight_range or (1, 1)
        present = np.where(sums.present > MIN_WEIGHT * lightest, sums.present, np.inf)
        steps, total_weight = sums.deviations / present, float(sums.weight_sums.sum())
        weights = sums.weight_sums / total_weight
        if self.covariance_type == "full":
            matrices = self._about_means(sums.products / present[:, :, None], _outer(steps))
            covariances = np.where(present[:, :, None] < np.inf, matrices, model.covariances)
        elif self.covariance_type == "tied":
            away = steps if whole is None else (model.points - model.common_origin) + steps
            between = (weights[:, None, None] * _outer(away)).sum(axis=0)
            covariances = self._about_means((whole or sums).products.sum(axis=0) / total_weight, between)
        else:
            covariances = self._variances(model, sums, present, steps)
        return replace(
            model,
            points=model.points + steps,
            weights=weights,
            covariances=covariances,
            total_weight=total_weight,
        )

    def _variances(self, model: Gaussians, sums: SoftSums, present: Array, steps: Array) -> Array:
        """Return diagonal or spherical covariances. A column's variance is over the rows that have it."""
        variances = np.maximum(sums.products / present - steps**2, 0)
        known = present < np.inf
        if self.covariance_type == "diag":
            return np.where(known, variances + self._ridge, model.covariances)
        weight_sums = np.where(known, present, 0)
        fractions = weight_sums / np.where(known.any(axis=1), weight_sums.sum(axis=1), 1)[:, None]
        pooled = (fractions * variances * model.factors**2).sum(axis=1) + self._scaled_ridge
        return np.where(known.any(axis=1), pooled, model.covariances)

    def _about_means(self, products: Array, of_steps: Array) -> Array:
        """Turn mean products about the old means into regularized covariances about the new ones."""
        matrices, columns = products - of_steps, np.arange(products.shape[-1])
        diagonal = (..., columns, columns)
        if self.reg_covar != 0:
            least = MIN_RIDGE * matrices[diagonal] + MIN_RIDGE_OF_STEP * of_steps[diagonal]
            matrices[diagonal] += np.maximum(self._ridge, least)
        return np.asarray(matrices)


def _outer(rows: Array) -> Array:
    return np.asarray(rows[:, :, None] * rows[:, None, :])


def _first_cluster(block: Block) -> Array:
    return np.zeros(len(block), np.int32)
