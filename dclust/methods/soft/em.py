"""Expectation and maximisation for a mixture of Gaussians."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.blas import one_blas_thread
from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan, together
from dclust.engine.sampling import Picked
from dclust.methods.alternating.method import Method, Step
from dclust.methods.kmeans.seeding import SEEDINGS, greedy_plus_plus, random_rows
from dclust.methods.soft.gaussians import CORRELATED, Gaussians, shape_of
from dclust.methods.soft.sums import Sharing, SoftSums, WholeShares, soft_sums
from dclust.methods.soft.units import distinct_in_order, local_spreads, rescaled

DEFAULT_RIDGE, MAX_RIDGE = 1e-6, 1e-5  # of the square of a column's local spread
COLLAPSED = 0.999  # the regularizer's share of a variance to which the rows add nothing
NO_MASS = 1e-10  # of the lightest row: a component with less keeps its mean and covariance
ENOUGH_ROWS = 10  # of a sample, to tell a variance by
# Rounding would swallow a regulariser below these shares of a variance, and of the square of a mean's step.
LEAST_RIDGE, LEAST_RIDGE_OF_STEP = 1e-10, 1e-13


@dataclass(frozen=True)
class EM(Method[Gaussians]):
    kind: str
    reg_covar: float | None  # in scaled units; None for a share of each column's own spread
    given: dict[str, Any] = field(default_factory=dict)  # fields of the first model
    has_given_start: bool = False
    spreads: Array = field(default_factory=lambda: np.ones(1))  # of the columns, once it is calibrated
    is_varying: Array = field(default_factory=lambda: np.ones(1, bool))

    def calibrated(self, sample: Block) -> Self:
        profile = self.geometry.profile
        return replace(self, spreads=local_spreads(profile, sample), is_varying=profile.low < profile.high)

    @property
    def start_geometry(self) -> Geometry:
        """Where starts measure distances. Only round clusters depend on how the user scales the columns."""
        return self.geometry if self.kind == "spherical" else rescaled(self.geometry, 1 / self.spreads)

    def seeded(self, init: str, sample: Picked, count: int, draws: Draws) -> Plan[Gaussians]:
        geometry = self.start_geometry
        if drawn := {"k-means++": greedy_plus_plus, "random": random_rows}.get(init):
            points = drawn(geometry, sample, count, draws, partial(distinct_in_order, geometry))
        else:
            points = SEEDINGS[init](geometry, sample, count, draws)
        return self._of_partition(geometry.centres(points).labels, points)

    def start(self, points: Array) -> Plan[Gaussians]:
        if self.given.keys() == {"points", "weights", "covariances"}:
            return replace(self._vague(points), **self.given)
        return (yield from self._of_partition(self.geometry.centres(points).labels, points))

    def from_partition(self, label: RowFunction, count: int) -> Plan[Gaussians]:
        return (yield from self._of_partition(label, (yield from self.means(label, count))))

    def step(self, model: Gaussians) -> Plan[Step[Gaussians]]:
        sums, whole = yield from self._sums(model, model.shares)
        return Step(self._maximise(model, sums, whole), -sums.objective / sums.masses.sum(), change=0)

    def settled(self, step: Step[Gaussians], earlier_loss: float) -> bool:
        return abs(step.loss - earlier_loss) < self.tol

    def generalised(self, model: Gaussians, sample: Block) -> Gaussians:
        """A component that saw few rows is so thin that it would lose the others of its cluster."""
        enough = ENOUGH_ROWS + (2 * model.points.shape[1] if self.kind == "full" else 0)
        thin = np.bincount(model.labels(sample), minlength=len(model)) < enough
        if self.kind == "tied" or not thin.any():
            return model
        usual = (model.covariances.T * model.weights).sum(axis=-1)
        return replace(model, covariances=model.covariances + np.multiply.outer(thin, usual))

    def n_collapsed(self, model: Gaussians) -> int:
        """Count the directions, over all components, in which a variance is the regularizer's alone."""
        if self.kind not in CORRELATED:
            ridge = self._ridge if self.kind == "diag" else self._scaled_ridge
            return int(np.count_nonzero(ridge > COLLAPSED * model.covariances))
        roots = np.sqrt(self._ridge)
        with one_blas_thread():
            shares = np.linalg.eigvalsh(model.inverse.values * roots * roots[:, None])
        return int(np.count_nonzero(shares > COLLAPSED))

    def _of_partition(self, label: RowFunction, points: Array) -> Plan[Gaussians]:
        vague = self._vague(points)
        sums, whole = yield from self._sums(vague, WholeShares(label, len(points)), is_partition=True)
        return replace(self._maximise(vague, sums, whole), **self.given)

    def _sums(
        self, model: Gaussians, sharing: Sharing, is_partition: bool = False
    ) -> Plan[tuple[SoftSums, SoftSums | None]]:
        """Each component's; and those of all rows, if their products can stand for the components' own."""
        geometry, origin, precisions = (
            self.geometry,
            model.common_origin,
            getattr(model.shapes, "precisions", None),
        )
        if origin is None or is_partition or geometry.profile.gaps.any():
            return (yield from soft_sums(geometry, model.points, sharing, precisions)), None
        as_one = soft_sums(geometry, origin[None], WholeShares(_first_cluster, 1), precisions)
        own, whole = yield from together([soft_sums(geometry, model.points, sharing), as_one])
        return own, whole

    def _vague(self, points: Array) -> Gaussians:
        """Each component as wide as all the data. It stands where a partition's rows say nothing."""
        factors, count = self.geometry.space.factors, len(points)
        variances = self.geometry.profile.variances + self._ridge
        variances = np.where(variances > 0, variances, 1)
        own = np.diag(variances) if self.kind in CORRELATED else variances
        own = (variances * factors**2).mean() if self.kind == "spherical" else own
        covariances = np.broadcast_to(own, shape_of(self.kind, *points.shape))
        return Gaussians(points, np.full(count, 1 / count), covariances, self.kind, factors)

    @property
    def _ridge(self) -> Array:
        """What is added to each column's variance, in the input's units."""
        factors = self.geometry.space.factors
        if self.reg_covar is None and self.kind != "spherical":
            return np.asarray(self._default_ridge(np.square(self.spreads * factors)) / factors**2)
        return np.asarray(self._scaled_ridge / factors**2)

    @property
    def _scaled_ridge(self) -> float:
        """What is added to a spherical variance, after scaling."""
        if self.reg_covar is not None:
            return self.reg_covar
        spreads = (self.spreads * self.geometry.space.factors)[self.is_varying]
        return float(self._default_ridge(np.square(spreads).mean())) if len(spreads) else DEFAULT_RIDGE

    def _default_ridge(self, variances: Array) -> Array:
        """From a given start EM takes scikit-learn's steps, so that constant stays where it is harmless."""
        if self.has_given_start:
            return np.asarray(np.minimum(DEFAULT_RIDGE, MAX_RIDGE * variances))
        return DEFAULT_RIDGE * variances

    def _maximise(self, model: Gaussians, sums: SoftSums, whole: SoftSums | None) -> Gaussians:
        lightest, _ = self.geometry.profile.weight_range or (1, 1)
        present = np.where(sums.present > NO_MASS * lightest, sums.present, np.inf)
        steps, mass = sums.deviations / present, float(sums.masses.sum())
        weights = sums.masses / mass
        if self.kind == "full":
            matrices = self._about_means(sums.products / present[:, :, None], _outer(steps))
            covariances = np.where(present[:, :, None] < np.inf, matrices, model.covariances)
        elif self.kind == "tied":
            away = steps if whole is None else (model.points - model.common_origin) + steps
            between = (weights[:, None, None] * _outer(away)).sum(axis=0)
            covariances = self._about_means((whole or sums).products.sum(axis=0) / mass, between)
        else:
            covariances = self._variances(model, sums, present, steps)
        return replace(
            model, points=model.points + steps, weights=weights, covariances=covariances, mass=mass
        )

    def _variances(self, model: Gaussians, sums: SoftSums, present: Array, steps: Array) -> Array:
        """Each column's, over the rows that have it."""
        variances = np.maximum(sums.products / present - steps**2, 0)
        known = present < np.inf
        if self.kind == "diag":
            return np.where(known, variances + self._ridge, model.covariances)
        masses = np.where(known, present, 0)
        shares = masses / np.where(known.any(axis=1), masses.sum(axis=1), 1)[:, None]
        pooled = (shares * variances * model.factors**2).sum(axis=1) + self._scaled_ridge
        return np.where(known.any(axis=1), pooled, model.covariances)

    def _about_means(self, products: Array, of_steps: Array) -> Array:
        matrices, columns = products - of_steps, np.arange(products.shape[-1])
        diagonal = (..., columns, columns)
        if self.reg_covar != 0:
            least = LEAST_RIDGE * matrices[diagonal] + LEAST_RIDGE_OF_STEP * of_steps[diagonal]
            matrices[diagonal] += np.maximum(self._ridge, least)
        return np.asarray(matrices)


def _outer(rows: Array) -> Array:
    return np.asarray(rows[:, :, None] * rows[:, None, :])


def _first_cluster(block: Block) -> Array:
    return np.zeros(len(block), np.int32)
