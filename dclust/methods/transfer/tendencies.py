"""Central tendencies: the mean of a row's non-negative cosines, and the threshold that a criterion makes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.engine.job import Job
from dclust.engine.per_row import Gather
from dclust.engine.randomness import Draws
from dclust.kernels.cosines import BATCH, PANEL, sum_non_negative
from dclust.kernels.transfers import Rows
from dclust.methods.transfer.sphere import Sphere, in_panels

# The threshold a_i is so many times the row's tendency m_i, plus so many times the overall one g.
CRITERIA = {"B+": (1.0, -0.5), "E+": (0.0, 0.5), "J+": (0.5, 0.0)}
REFERENCE_ROWS = 2048
_SPLITS = 11


@dataclass(frozen=True)
class Reference:
    """The rows that cosines are taken with. Those that stand for others give estimates, in float32."""

    sphere: Sphere
    rows: Block
    estimates: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return Reference, (self.sphere, self.rows, self.estimates)  # a copy of the panels would be unaligned

    @property
    def tie(self) -> float:
        """Cosines that differ by less are equal but for rounding."""
        return 4e-6 if self.estimates else 1e-12

    def non_negative(self, block: Block) -> Array:
        """Rows x 2: the weight of the reference rows whose cosine is not negative, and these cosines' sum."""
        kind, dense = self._panels.dtype, len(self.sphere.signs)
        lanes, out = in_panels(np.zeros((BATCH * PANEL, 2), kind)), np.empty((len(block), 2))
        for rows, directions in self.sphere.strips(block):
            floor = kind.type(-self.tie)
            sum_non_negative(frozen(directions, kind), dense, self._panels, floor, lanes, out[rows])
        return out

    @cached_property
    def _panels(self) -> Array:
        vectors = np.column_stack([self.sphere.directions(self.rows), self.rows.row_weights])
        vectors[:, : len(self.sphere.signs)] *= self.sphere.signs
        return frozen(in_panels(vectors.astype(np.float32 if self.estimates else np.float64, copy=False)))


@dataclass(frozen=True)
class Thresholds:
    reference: Reference
    criterion: str
    overall: float  # g

    @property
    def is_constant(self) -> bool:
        return not CRITERIA[self.criterion][0]

    def __call__(self, block: Block) -> Array:
        return self.given(
            np.zeros((len(block), 2)) if self.is_constant else self.reference.non_negative(block)
        )

    def given(self, non_negative: Array) -> Array:
        """Estimates are float32, so that they take less space to keep."""
        own, overall = CRITERIA[self.criterion]
        weights, totals = non_negative.T
        thresholds = own * totals / np.where(weights > 0, weights, 1) + overall * self.overall
        return np.asarray(thresholds, np.float32 if self.reference.estimates else np.float64)


class Measured(NamedTuple):
    """Rows in memory, ready for the paper's algorithm."""

    rows: Rows
    order: Array  # by rising N_i, then by position


def fitted_thresholds(reference: Reference, criterion: str, block: Block) -> tuple[Thresholds, Array]:
    """With g taken from these rows; and their non-negative cosines."""
    non_negative = non_negative_on_threads(reference, block)
    weight, total = (math.fsum(column * block.row_weights) for column in non_negative.T)
    return Thresholds(reference, criterion, total / weight), non_negative


def non_negative_on_threads(reference: Reference, block: Block) -> Array:
    with Job.on_sample(block, len(reference.rows) * reference.sphere.width) as job:
        return job.reduce(Gather(reference.non_negative))


def measured(thresholds: Thresholds, block: Block, non_negative: Array) -> Measured:
    sphere = thresholds.reference.sphere
    values = frozen(thresholds.given(non_negative), np.float64)
    rows = Rows(sphere.directions(block), values, frozen(block.row_weights), sphere.signs)
    return Measured(rows, np.argsort(non_negative[:, 0], kind="stable"))


def representatives(sphere: Sphere, pool: Block, draws: Draws) -> Reference:
    """Rows at even steps of weight along an order that keeps like directions together.

    Their tendencies err much less than those of as many rows drawn at random.
    """
    if len(pool) <= REFERENCE_ROWS:
        return Reference(sphere, pool, estimates=False)
    directions, dense = sphere.directions(pool), len(sphere.signs)
    positions, order = np.arange(len(pool)), np.arange(len(pool))
    for level in range(_SPLITS):
        cells = positions * 2**level // len(pool)
        firsts = np.searchsorted(cells, np.arange(2**level + 1))
        offsets = draws.uniform(2 * 2**level).reshape(2, -1) * np.diff(firsts)
        one, other = directions[order[firsts[:-1] + offsets.astype(np.int64)], :dense]
        along = (directions[order, :dense] * (one - other)[cells]).sum(axis=1)
        order = order[np.lexsort((along, cells))]
    totals = np.cumsum(pool.row_weights[order])
    step = totals[-1] / REFERENCE_ROWS
    picks = np.searchsorted(totals[:-1], (np.arange(REFERENCE_ROWS) + draws.uniform(REFERENCE_ROWS)) * step)
    rows = pool.take(order[picks]).weighted(np.full(REFERENCE_ROWS, 1 / REFERENCE_ROWS))
    return Reference(sphere, rows, estimates=True)
