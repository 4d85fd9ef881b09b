"""Points to measure rows against, and the kernels' work on them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.kernels.assign import Moves, assign, measure_drift
from dclust.kernels.distances import Targets, distances_to_all, distances_to_own
from dclust.kernels.screen import Screen, screen_of


class Bounds(NamedTuple):
    """Labels, and how safe each is. They name their centres, so they are valid however old they are."""

    centres: "Centres"
    labels: Array
    gaps: Array


class Centres:
    """All distances are squared."""

    def __init__(self, space: Space, points: Array) -> None:
        self.space, self.points = space, frozen(points, np.float64)

    def __reduce__(self) -> tuple[Any, ...]:
        # Each worker prepares the kernels' forms itself: they depend on its CPU, and are larger.
        return Centres, (self.space, self.points)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def targets(self) -> Targets:
        return self.space.targets(self.points)

    @cached_property
    def screen(self) -> Screen:
        return screen_of(self.targets)

    def labels(self, block: Block) -> Array:
        """The nearest centre, the first among equals; -1 for a row with no values."""
        return self.assign(block, None)[0].labels

    def assign(self, block: Block, earlier: Bounds | None, **outputs: Array) -> tuple[Bounds, Moves]:
        """Earlier bounds, of as many centres, save work. Their arrays are reused."""
        if earlier is None:
            earlier = Bounds(self, np.full(len(block), -1, np.int32), np.zeros(len(block), np.float32))
        drift, rezoom = self.drift_since(earlier.centres)
        rows, state = (block.numbers, block.codes), (earlier.labels, earlier.gaps)
        moves = assign(*rows, self.targets, self.screen, *state, drift, rezoom, **outputs)
        return earlier._replace(centres=self), moves

    def drift_since(self, earlier: "Centres") -> tuple[Array, float]:
        """How much each cluster's gaps may have closed, and the factor that brings old gaps to its units."""
        drift = np.zeros(len(self) + 1, np.float32)
        if earlier is not self:
            measure_drift(
                earlier.points, self.points, frozen(self.space.point_factors), self.screen.zoom, drift
            )
        return drift, self.screen.zoom / earlier.screen.zoom

    def nearest_two(self, block: Block) -> Array:
        """For each row: its label, its distance, and its distance to the next centre."""
        distances = np.zeros((len(block), 2))
        return np.column_stack([self.assign(block, None, nearest_two=distances)[0].labels, distances])

    def to_all(self, block: Block) -> Array:
        """Rows x centres."""
        out = np.empty((len(self), len(block)))
        distances_to_all(block.numbers, block.codes, self.targets, out)
        return out.T

    def to_own(self, block: Block) -> Array:
        """From each row of a labelled block to its centre."""
        out = np.empty(len(block))
        distances_to_own(block.numbers, block.codes, frozen(block.own_labels, np.int32), self.targets, out)
        return out
