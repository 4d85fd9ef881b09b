"""The rows on which a tree is grown: all of them, or a sample in which far rows are likelier."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.scaling import standardised
from dclust.data.survey import survey
from dclust.engine.block import Array, Block, frozen
from dclust.engine.randomness import uniform
from dclust.engine.reduction import Plan, Reduction, once, together
from dclust.engine.table import Table
from dclust.methods.kmeans.errors import weighted_errors
from dclust.metrics.moments import counted_labels


def rows_of(
    table: Table, category_counts: tuple[int, ...], scale: str, size: int | None, seed: int
) -> Plan[tuple[Geometry, Block]]:
    """About `size` rows, in two passes; or with None all rows, in one."""
    surveying = survey(table, category_counts, 0, seed)
    if size is None:
        both: list[Plan[Any]] = [surveying, once(Drawn())]
        (profile, _), rows = yield from together(both)
    else:
        profile, _ = yield from surveying
    geometry = Geometry(standardised(profile, scale), profile, modal=False)
    if size is not None:
        rows = yield Drawn(Chances.of(geometry, size, seed) if size < profile.n_counted else None)
    return geometry, rows


class Chances(NamedTuple):
    """A third of the sample goes by number, a third by weight, and a third by share of the scatter.

    This is the lightweight coreset of Bachem, Lucic and Krause. A few far rows are certain to be in it.
    """

    centre: Centres
    for_row: float
    for_weight: float
    for_error: float
    seed: int

    @classmethod
    def of(cls, geometry: Geometry, size: int, seed: int) -> "Chances":
        profile, third = geometry.profile, size / 3
        scatter = geometry.mean_variance * geometry.space.n_columns * profile.weight
        centre = geometry.centres(geometry.grand_centre[None])
        return cls(centre, third / profile.n_counted, third / profile.weight, third / (scatter or 1), seed)

    def drawn(self, block: Block) -> Block:
        """Each with the weight of the rows that it stands for."""
        chances = weighted_errors(self.centre, block.labelled(np.zeros(len(block), np.int32)))
        chances *= self.for_error
        chances += self.for_row + self.for_weight * (block.weights if len(block.weights) else 1)
        picked = np.flatnonzero(uniform(self.seed, "divisive", block.start, len(block)) < chances)
        rows = block.take(picked)
        return rows.weighted(rows.row_weights / np.minimum(chances[picked], 1))


Pieces = list[tuple[int, Block]]


@dataclass(frozen=True)
class Drawn(Reduction[Pieces, Block]):
    """Rows that have a weight and a value, in the input's order."""

    chances: Chances | None = None

    def map(self, block: Block) -> Pieces:
        rows = self.chances.drawn(block) if self.chances else block
        if not len(rows):
            return [(block.start, rows)]
        labels = counted_labels(rows.labelled(np.zeros(len(rows), np.int32)))
        return [(block.start, rows.take(labels == 0 if labels.any() else slice(None)))]

    def combine(self, first: Pieces, second: Pieces) -> Pieces:
        return first + second

    def finish(self, partial: Pieces) -> Block:
        blocks = [rows.arrays for _, rows in sorted(partial, key=lambda piece: piece[0])]
        numbers, codes, weights = (frozen(_joined(parts)) for parts in zip(*blocks, strict=True))
        return Block(0, numbers, codes, weights)


def _joined(parts: tuple[Array, ...]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
