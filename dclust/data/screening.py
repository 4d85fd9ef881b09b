"""This module decides whether the byte screen pays for a set of centers, and with how many coordinates.

Few principal coordinates are quick to score, but leave more centers to be measured. So some numbers of them
are tried on a few rows. The choice decides only the speed: every screen leads to the same neighbors.

Costs are for one row, in multiplications of one vector. Their constants were fitted to timings.
"""

import math
from threading import Lock

import numpy as np

from dclust.engine.block import Array, Block
from dclust.engine.settings import one_blas_thread
from dclust.kernels.byte_screen import MAX_COLUMNS, PRODUCT_RATE, ByteScreen, byte_screen_of
from dclust.kernels.byte_search import search
from dclust.kernels.distances import Targets
from dclust.kernels.frame import Frame
from dclust.kernels.simd import LANES

COORDINATES = (16, 32, 48, 64, 96)  # the numbers that are tried, beside the columns themselves
# A screen is prepared once so many rows, and so much work, have come without it.
MIN_ROWS, MIN_WORK = 1024, 2**26
MIN_GAIN = 1.2
MIN_CENTERS = 128  # for an assignment; with fewer it never gains so much
_PROBED_ROWS = 24
_SAMPLED_CENTERS = 1024  # from which the axes are found
_MIN_SCATTER = 0.6  # axes that hold a smaller fraction of the centers' scatter are not worth trying


def plain_cost(count: int, width: int, is_wide: bool, n_neighbors: int) -> float:
    """Return what a row costs in the 16-bit screen, or else in the float32 screen."""
    n_measured = (n_neighbors - 1) * (1 + math.log(count / n_neighbors))
    return count / LANES * (width / 2 + 8 if is_wide else width + 3) + 2 * width + n_measured * (150 + width)


def _byte_cost(count: int, width: int, n_coordinates: int, n_measured: float) -> float:
    projection = 0 if n_coordinates == width else width * max(n_coordinates, 2 * LANES) / LANES
    scores = count / LANES * (n_coordinates / PRODUCT_RATE + 5)
    return 400 + width + projection + scores + n_measured * (250 + 2 * width / LANES)


class ByteScreens:
    """Holds the best byte screen of some centers, for each number of neighbors that has been asked for."""

    def __init__(self) -> None:
        self._chosen: dict[int, ByteScreen | None] = {}
        self._rows_seen = 0
        self._lock = Lock()

    def best(
        self, block: Block, n_rows: int, targets: Targets, frame: Frame, n_neighbors: int, rival_cost: float
    ) -> ByteScreen | None:
        """Return the screen for `n_rows` of the block's rows, or None if no screen beats the rival's cost."""
        count, width = frame.centers.shape
        least_cost = _byte_cost(count, width, min(width, COORDINATES[0]), n_neighbors)
        if block.categorical.shape[1] or width > MAX_COLUMNS or MIN_GAIN * least_cost > rival_cost:
            return None
        with self._lock:
            self._rows_seen += n_rows
            if n_neighbors not in self._chosen and self._rows_seen >= max(MIN_ROWS, MIN_WORK / rival_cost):
                with one_blas_thread():  # other threads are busy with blocks
                    screen = _fastest(block, targets, frame, n_neighbors, rival_cost / MIN_GAIN)
                self._chosen[n_neighbors] = screen
            return self._chosen.get(n_neighbors)


def _fastest(
    block: Block, targets: Targets, frame: Frame, n_neighbors: int, cost: float
) -> ByteScreen | None:
    """Return the screen that costs least on some of the block's rows, if that is less than `cost`."""
    count, width = frame.centers.shape
    probed = block.take(slice(None, None, len(block) // _PROBED_ROWS + 1))
    rows = np.flatnonzero(~np.isnan(probed.numeric).any(axis=1))
    if not len(rows):
        return None
    spacing, best = _spacing(probed.numeric[rows], frame, n_neighbors), None
    fewest = _MIN_SCATTER**2 * _effective_rank(frame.centers)
    sizes = [
        size
        for size in COORDINATES
        if fewest <= size <= width / 2 and _byte_cost(count, width, size, 2) < cost
    ]
    axes, scatter = principal_axes(frame.centers, max(sizes, default=0))
    for size in [*(size for size in sizes if scatter[size - 2] >= _MIN_SCATTER), width]:
        if _byte_cost(count, width, size, n_neighbors) >= cost:
            break
        screen = byte_screen_of(
            frame.centers, None if size == width else _mixed(axes[:, : size - 1]), spacing
        )
        found = search(probed.numeric, None, probed.categorical, rows, targets, frame, screen, n_neighbors)
        fallback = (found.labels[:, 0] < 0).mean() * plain_cost(count, width, False, n_neighbors)
        if (own_cost := _byte_cost(count, width, size, found.n_measured / len(rows)) + fallback) < cost:
            best, cost = screen, own_cost
    return best


def _spacing(rows: Array, frame: Frame, n_neighbors: int) -> float:
    """Estimate the median distance from a row to its `n_neighbors`-th center, in the frame's units."""
    origin, _, factors = frame.double
    with np.errstate(all="ignore"):  # a row may lie too far off for float32
        placed = ((rows - origin) * factors).astype(np.float32)
        scores = np.einsum("kj,kj->k", frame.centers, frame.centers) - 2 * (placed @ frame.centers.T)
        squares = np.partition(scores, n_neighbors - 1)[:, n_neighbors - 1] + np.square(placed).sum(axis=1)
        square = float(np.median(squares))
    return math.sqrt(square) if square > 0 else 0.0


def _effective_rank(centers: Array) -> float:
    """Estimate, from few centers, a number r such that m axes hold at most sqrt(m / r) of the scatter."""
    sample = centers[:: -(-len(centers) // 64)].astype(np.float64)
    sample = sample[: len(sample) // 2] - sample[len(sample) // 2 :][: len(sample) // 2]
    products = sample @ sample.T
    between = np.square(products[np.triu_indices(len(sample), 1)])
    return float(products.diagonal().mean() ** 2 / between.mean()) if between.any() else 0.0


def principal_axes(centers: Array, count: int) -> tuple[Array, Array]:
    """Return orthonormal axes that are nearly the centers' principal ones, as columns x axes.

    Also returns the fraction of the scatter that each holds, together with those before it. This is Halko,
    Martinsson and Tropp's randomized method.
    """
    if not count:
        return np.empty((centers.shape[1], 0)), np.empty(0)
    sample = centers[:: -(-len(centers) // _SAMPLED_CENTERS)]
    sample = sample / (np.abs(sample).max() or np.float32(1))
    start = np.random.default_rng(0).standard_normal((len(sample), count + 16), np.float32)
    with np.errstate(under="ignore"):
        span = np.linalg.qr((sample.T @ (sample @ (sample.T @ start))).astype(np.float64))[0]
        along = (sample @ span.astype(np.float32)).astype(np.float64)
        scatter, turns = np.linalg.eigh(along.T @ along)
        return span @ turns[:, ::-1], np.cumsum(scatter[::-1]) / (np.square(sample).sum() or 1)


def _mixed(axes: Array) -> Array:
    """Turn the axes at random within their span, so that no coordinate is much larger than the others."""
    return np.asarray(axes @ np.linalg.qr(np.random.default_rng(0).standard_normal((axes.shape[1],) * 2))[0])
