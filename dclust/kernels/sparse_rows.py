"""Kernels that treat each sparse row by itself. Rows come as the three arrays of a canonical CSR matrix."""

import math

import numpy as np

from dclust.kernels.hashing import _GOLDEN, _mix
from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import bits_of, item
from dclust.kernels.widening import _LIFT, _TOO_SMALL


@kernel
def unit_values(indptr: Array, indices: Array, data: Array, width: int, lanes: Array, out: Array) -> None:
    """Bring rows to unit length, with the bits that `widening.unit_rows` gives. `lanes` holds 8 floats."""
    for row in range(indptr.size - 1):
        first, stop, lift = indptr[row], indptr[row + 1], 1.0
        total = _squared_length(indices, data, first, stop, width, lift, lanes)
        if total < _TOO_SMALL:
            lift = _LIFT
            total = _squared_length(indices, data, first, stop, width, lift, lanes)
        factor = 1 / math.sqrt(total)
        for at in range(first, stop):
            out[np.uint64(at)] = item(data, at) * lift * factor


@inlined
def _squared_length(
    indices: Array, data: Array, first: int, stop: int, width: int, lift: float, lanes: Array
) -> float:
    """Add the squares in the order of a dense row: in eight lanes, and then the remaining columns."""
    for at in range(8):
        lanes[at] = 0
    at = first
    while at < stop and item(indices, at) < width & -8:
        x = item(data, at) * lift
        lanes[np.uint64(item(indices, at) & 7)] += x * x
        at += 1
    total: float = ((lanes[0] + lanes[1]) + (lanes[2] + lanes[3])) + (
        (lanes[4] + lanes[5]) + (lanes[6] + lanes[7])
    )
    for rest in range(at, stop):
        x = item(data, rest) * lift
        total += x * x
    return total


@kernel
def hash_sparse_rows(indptr: Array, indices: Array, data: Array, out: Array) -> None:
    """Hash each row. Equal values in equal columns give equal hashes, whatever their dtype."""
    for row in range(out.size):
        state = _GOLDEN
        for at in range(indptr[row], indptr[row + 1]):
            state = _mix(state + np.uint64(item(indices, at))) + _GOLDEN
            state = _mix(state + np.uint64(bits_of(np.float64(item(data, at))))) + _GOLDEN
        out[row] = state
