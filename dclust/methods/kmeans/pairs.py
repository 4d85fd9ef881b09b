"""What the deterministic starts share: a sample in the input's order, and distances between its rows."""

from collections.abc import Iterator

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.sampling import Picked

VALUES_AT_ONCE = 2**18


def in_row_order(sample: Picked) -> Block:
    """So that the first among equals is the earliest row of the input."""
    return sample.block.take(np.argsort(sample.rows))


def from_point(geometry: Geometry, point: Array, rows: Block) -> Array:
    return geometry.centres(point.reshape(1, -1)).to_all(rows)[:, 0]


def from_rows(geometry: Geometry, positions: Array, rows: Block) -> Iterator[Array]:
    """Positions x rows, a few positions at a time. As a centre, a row has the mean in its gaps."""
    step = max(VALUES_AT_ONCE // max(len(rows), len(geometry.grand_centre)), 1)
    for first in range(0, len(positions), step):
        points = geometry.points_at(rows.take(positions[first : first + step]))
        yield geometry.centres(points).to_all(rows).T
