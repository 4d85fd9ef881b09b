"""A mixture of Gaussians: its parameters, and the densities and probabilities of rows."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from dclust.engine.block import Array, Block, frozen
from dclust.engine.exact import as_float
from dclust.engine.reduction import Reduction
from dclust.errors import InputError
from dclust.kernels.covariances import invert
from dclust.kernels.memberships import to_probabilities
from dclust.kernels.soft_costs import Axes, Ellipsoids, grouped
from dclust.kernels.vector_math import TILE
from dclust.methods.soft.model import SoftPrototypes
from dclust.methods.soft.sums import as_rows, by_batch, weighted_sum

COVARIANCE_TYPES = ("full", "tied", "diag", "spherical")
CORRELATED = ("full", "tied")
LOG_TWO_PI = math.log(2 * math.pi)
NEAR = 100  # standard deviations: rounding then takes up to 4 of a covariance's 16 digits
_LEAST_VARIANCE = 2.0**-1000


def shape_of(kind: str, count: int, width: int) -> tuple[int, ...]:
    """Of the covariances, as scikit-learn has them."""
    return {
        "full": (count, width, width),
        "tied": (width, width),
        "diag": (count, width),
        "spherical": (count,),
    }[kind]


class Inverse(NamedTuple):
    """Of covariances, in their shape. A root R of a matrix is upper triangular, and R R' is the inverse."""

    values: Array
    roots: Array


def inverse_of(covariances: Array, kind: str) -> Inverse | None:
    """None unless all are positive definite."""
    if kind not in CORRELATED:
        is_positive = ((covariances > _LEAST_VARIANCE) & (covariances < np.inf)).all()
        return Inverse(1 / covariances, 1 / np.sqrt(covariances)) if is_positive else None
    matrices = np.array(covariances, np.float64, order="C", ndmin=3)
    whitenings, inverses = np.zeros(matrices.shape), np.zeros(matrices.shape)
    if not all(map(invert, matrices, whitenings, inverses)):
        return None
    return Inverse(inverses.reshape(covariances.shape), whitenings.mT.reshape(covariances.shape))


@dataclass(frozen=True)
class Gaussians(SoftPrototypes):
    """In the input's units, but for spherical covariances: these are round, and given, after scaling."""

    weights: Array
    covariances: Array
    kind: str
    factors: Array  # that scale the columns
    mass: float = 0  # of the rows that it was last fitted to

    @property
    def n_parameters(self) -> int:
        count, width = self.points.shape
        triangle = width * (width + 1) // 2
        own = {"full": count * triangle, "tied": triangle, "diag": count * width, "spherical": count}
        return int(count - 1 + count * width + own[self.kind])

    @cached_property
    def inverse(self) -> Inverse:
        if (inverse := inverse_of(self.covariances, self.kind)) is None:
            raise InputError(
                "a cluster has no spread in some direction, so its covariance is singular; raise reg_covar, "
                "or ask for fewer clusters"
            )
        return inverse

    @cached_property
    def common_origin(self) -> Array | None:
        """For tied components so near each other that all can be measured from one point, which is faster."""
        if self.kind != "tied":
            return None
        origin = (self.weights[:, None] * self.points).sum(axis=0)
        reach = np.abs(self.points - origin) * np.sqrt(self.inverse.values.diagonal())
        return origin if reach.max() < NEAR else None

    @cached_property
    def shapes(self) -> Axes | Ellipsoids:
        """The kernels' form, in which a row costs -2 log(weight x density)."""
        (count, width), centres, roots = self.points.shape, self.points, self.inverse.roots
        base = -2 * _log(self.weights)
        if self.kind in CORRELATED:
            whitenings = roots.reshape(-1, width, width).mT
            base += (LOG_TWO_PI - 2 * _log(whitenings.diagonal(0, 1, 2))).sum(axis=1)
            precisions = self.inverse.values.reshape(-1, width, width)
            origin, shared = np.empty(0), np.empty((0, width))
            if self.common_origin is not None:
                origin = self.common_origin
                shared = np.array([(whitenings[0] * (centre - origin)).sum(axis=1) for centre in centres])
            arrays = map(frozen, (centres, grouped(whitenings), precisions, base, origin, shared))
            return Ellipsoids(LOG_TWO_PI, *arrays)
        factors = roots if self.kind == "diag" else np.outer(roots, self.factors)
        constants = LOG_TWO_PI - 2 * _log(factors)
        no_categories = np.empty((0, count)), np.empty(0, np.int64)
        return Axes(*map(frozen, (centres, factors, constants, base + constants.sum(axis=1), *no_categories)))

    def bic(self, likelihood: "Likelihood") -> float:
        return self.n_parameters * math.log(likelihood.weight) - 2 * likelihood.total

    def labels(self, block: Block) -> Array:
        return by_batch(block, len(self), lambda rows: self._expect(rows)[2].astype(np.int32))

    def log_densities(self, block: Block) -> Array:
        return by_batch(block, len(self), lambda rows: self._expect(rows)[1])

    def to_all(self, block: Block) -> Array:
        return by_batch(
            block, len(self), lambda rows: as_rows(self.shapes.costs(rows.numbers, rows.codes), len(rows)) / 2
        )

    def to_own(self, block: Block) -> Array:
        return np.where(block.own_labels >= 0, -self.log_densities(block), 0)

    def tiled_memberships(self, block: Block) -> Array:
        return self._expect(block)[0]

    def shares(self, block: Block) -> tuple[Array, Array]:
        return self._expect(block)[:2]

    def draw(self, n_rows: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Rows, and the component of each."""
        count, width = self.points.shape
        labels = generator.choice(count, n_rows, p=self.weights).astype(np.int32)
        rows, shapes = generator.standard_normal((n_rows, width)), self.shapes
        if isinstance(shapes, Axes):
            rows /= shapes.factors[labels]
        else:
            for k, root in enumerate(np.broadcast_to(self.inverse.roots, (count, width, width))):
                rows[labels == k] = rows[labels == k] @ np.linalg.inv(root)
        return rows + self.points[labels], labels

    def arrays(self) -> dict[str, Array]:
        return {"weights": self.weights, f"{self.kind}_covariances": self.covariances}

    def _expect(self, block: Block) -> tuple[Array, Array, Array]:
        """The E step: probabilities in the kernels' layout, and each row's log density and label."""
        shares = self.shapes.costs(block.numbers, block.codes)
        log_densities, labels = np.empty((2, len(shares) * TILE))
        to_probabilities(shares, log_densities, labels)
        return shares, log_densities[: len(block)], labels[: len(block)]


class Likelihood(NamedTuple):
    total: float  # of the log densities
    weight: float  # of the rows that have values


@dataclass(frozen=True)
class Likelihoods(Reduction[tuple[int, int], Likelihood]):
    model: Gaussians

    def map(self, block: Block) -> tuple[int, int]:
        densities = self.model.log_densities(block)
        return weighted_sum(block, densities), weighted_sum(block, ~np.isnan(densities))

    def combine(self, first: tuple[int, int], second: tuple[int, int]) -> tuple[int, int]:
        return first[0] + second[0], first[1] + second[1]

    def finish(self, partial: tuple[int, int]) -> Likelihood:
        return Likelihood(*map(as_float, partial))


def _log(values: Array) -> Array:
    """The C library's: NumPy's own has other last bits on some CPUs."""
    return np.asarray(xlogy(1, values))
