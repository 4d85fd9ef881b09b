"""Fuzzy K-Means and k-modes: the least sum of membership^fuzziness x distance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dclust.data.centres import Centres
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Plan
from dclust.kernels.memberships import to_fuzzy
from dclust.kernels.soft_costs import Axes
from dclust.kernels.vector_math import TILE
from dclust.methods.alternating.method import Method, Step, ready
from dclust.methods.soft.model import SoftPrototypes
from dclust.methods.soft.sums import SoftSums, by_batch, soft_sums

TIE = 1e-11  # categories whose masses are closer than this share differ by rounding alone


@dataclass(frozen=True)
class FuzzyCentres(SoftPrototypes):
    space: Space
    fuzziness: float

    @cached_property
    def centres(self) -> Centres:
        return Centres(self.space, self.points)

    @cached_property
    def _axes(self) -> Axes:
        numbers, factors, costs, offsets = self.centres.targets
        arrays = numbers, np.tile(factors, (len(self), 1)), np.zeros(numbers.shape), np.zeros(len(self))
        return Axes(*map(frozen, (*arrays, costs, offsets)))

    def labels(self, block: Block) -> Array:
        return self.centres.labels(block)

    def to_all(self, block: Block) -> Array:
        return self.centres.to_all(block)

    def to_own(self, block: Block) -> Array:
        return np.nan_to_num(by_batch(block, len(self), lambda rows: self.shares(rows)[1]), copy=False)

    def tiled_memberships(self, block: Block) -> Array:
        return self.shares(block, raised=False)[0]

    def shares(self, block: Block, raised: bool = True) -> tuple[Array, Array]:
        shares = self._axes.costs(block.numbers, block.codes)
        errors = np.empty(len(shares) * TILE)
        to_fuzzy(shares, self.fuzziness, raised, errors)
        return shares, errors[: len(block)]

    def arrays(self) -> dict[str, Array]:
        return {"fuzziness": np.array(self.fuzziness)}


@dataclass(frozen=True)
class Fuzzy(Method[FuzzyCentres]):
    fuzziness: float

    def start(self, points: Array) -> Plan[FuzzyCentres]:
        return ready(FuzzyCentres(points, self.geometry.space, self.fuzziness))

    def step(self, model: FuzzyCentres) -> Plan[Step[FuzzyCentres]]:
        return self.update(model, (yield from self.sums(model)))

    def sums(self, model: FuzzyCentres) -> Plan[SoftSums]:
        return soft_sums(self.geometry, model.points, model.shares)

    def update(self, model: FuzzyCentres, sums: SoftSums) -> Step[FuzzyCentres]:
        points = self._best_points(sums, model.points)
        change = self.geometry.shift(model.points, points) / (self.geometry.mean_variance or 1)
        return Step(replace(model, points=points), sums.objective, change)

    def _best_points(self, sums: SoftSums, earlier: Array) -> Array:
        """Where no row with a share has a value, a centre stays as it was."""
        space, masses = self.geometry.space, sums.categories
        if self.geometry.modal:
            largest = space.by_column(np.maximum, masses)
            masses = np.where(masses >= largest * (1 - TIE), largest, masses)
        with np.errstate(divide="ignore", invalid="ignore"):
            numbers = earlier[:, : space.n_numeric] + sums.deviations / sums.present
            points = np.hstack([numbers, masses / space.by_column(np.add, masses)])
        np.copyto(points, earlier, where=~np.isfinite(points))
        return space.modal(points) if self.geometry.modal else points
