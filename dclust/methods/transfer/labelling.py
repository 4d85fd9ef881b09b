"""How rows get their labels: by their best gain, or from a partition that is known."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dclust.engine.block import Array, Block, frozen
from dclust.engine.shelf import Shelf
from dclust.kernels.cosines import PANEL
from dclust.kernels.transfers import Rows, choose
from dclust.methods.transfer.sphere import Sphere, in_panels
from dclust.methods.transfer.tendencies import Thresholds


@dataclass(frozen=True)
class BestGain:
    """A label that depends on the row alone, so no pass needs the labels of the last."""

    thresholds: Thresholds
    summaries: Array
    numbers: Array  # the label of each summary
    # Orphans, whose every gain is negative, lose least in the smallest cluster. Rows that move at once would
    # all go there and ruin it, so they choose by their mean gain over a cluster's rows.
    orphans_by_mean: bool = False
    slot: Hashable = None  # under which a fit keeps the rows' thresholds

    @property
    def sphere(self) -> Sphere:
        return self.thresholds.reference.sphere

    def __call__(self, block: Block) -> Array:
        labels = np.empty(len(block), np.int32)
        for strip, _, chosen, _ in self.choices(block):
            labels[strip] = self.numbers[chosen]
        return labels if _is_complete(block) else np.where(block.has_values(), labels, np.int32(-1))

    def choices(self, block: Block) -> Iterator[tuple[slice, Rows, Array, Array]]:
        """Strip by strip: the rows, the summary that each chooses, and whether every gain was negative."""
        is_kept = self.slot is not None and not self.thresholds.is_constant
        shelf = block.shelf if is_kept else Shelf()
        thresholds = shelf.lasting(self.slot, lambda: self.thresholds(block))
        weights, gains = frozen(block.row_weights), np.empty(len(self._panels) * PANEL)
        clusters = self._panels, len(self.summaries), self.thresholds.reference.tie, self.orphans_by_mean
        for strip, directions in self.sphere.strips(block):
            rows = Rows(directions, frozen(thresholds[strip], np.float64), weights[strip], self.sphere.signs)
            chosen, orphans = np.empty(len(directions), np.int32), np.empty(len(directions), bool)
            choose(rows, *clusters, gains, chosen, orphans)
            yield strip, rows, chosen, orphans

    @cached_property
    def _panels(self) -> Array:
        return in_panels(self.summaries)


@dataclass(frozen=True)
class Known:
    """The labels of the rows that took part in a fit. Those of no weight take their best gain."""

    rows: Array  # global numbers, rising
    labels: Array
    others: BestGain

    def __call__(self, block: Block) -> Array:
        own = slice(*np.searchsorted(self.rows, [block.start, block.start + len(block)]))
        labels = np.full(len(block), -1, np.int32)
        labels[self.rows[own] - block.start] = self.labels[own]
        if len(rest := np.flatnonzero(labels < 0)):
            labels[rest] = self.others(block.take(rest))
        return labels


def counted(block: Block, exponent: int) -> Block:
    """With weights in units of 2^exponent, and none for a row with no values."""
    weights = (
        np.ldexp(block.weights, -exponent) if len(block.weights) else np.full(len(block), 2.0**-exponent)
    )
    return block.weighted(weights if _is_complete(block) else weights * block.has_values())


def _is_complete(block: Block) -> bool:
    """A quick look at one column, which nearly always shows that every row has a value."""
    return not (np.isnan(block.numbers[:, 0]) if block.numbers.shape[1] else block.codes[:, 0] < 0).any()
