"""A sample misses the few rows that are most anomalous, so a pass fetches them."""

from dataclasses import dataclass

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block, joined
from dclust.engine.reduction import Plan
from dclust.engine.sampling import Highest, Picked

OUTERMOST_ROWS = 1024


def with_outermost(geometry: Geometry, sample: Picked) -> Plan[Picked]:
    """The rows farthest from the grand mean stand only for themselves. The result is in no order."""
    far: Picked = yield _Outermost(OUTERMOST_ROWS, geometry.centres(geometry.grand_centre[np.newaxis]))
    usual = np.flatnonzero(~np.isin(sample.rows, far.rows))
    rows = np.concatenate([sample.rows[usual], far.rows])
    return Picked(joined(sample.block.take(usual), far.block), rows, np.ones(len(rows)))


@dataclass(frozen=True)
class _Outermost(Highest[Picked]):
    origin: Centres

    def score(self, block: Block) -> Array:
        return np.asarray(self.origin.to_all(block)[:, 0] * (block.row_weights > 0))

    def finish(self, partial: Picked) -> Picked:
        return partial
