"""Hashes of row numbers and of rows' values, by the finalizer of the splitmix64 generator."""

import numpy as np

from dclust.kernels.jit import Array, inlined, kernel
from dclust.kernels.simd import bits_of

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inlined
def _mix(x: np.uint64) -> np.uint64:
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@kernel
def fill_uniform(key: int, start: int, out: Array) -> None:
    """Draw a number in (0, 1) for each row from `start` on. It depends on the key and the row alone."""
    for i in range(out.size):
        bits = _mix(np.uint64(key) + np.uint64(start + i) * _GOLDEN) >> np.uint64(12)
        out[i] = (np.int64(bits) + 0.5) * 2.0**-52


@kernel
def hash_rows(numeric: Array, codes: Array, out: Array) -> None:
    """Hash each row. Equal values give equal hashes, whatever their dtype, sign of zero or kind of NaN."""
    for row in range(out.size):
        state = _GOLDEN
        for j in range(numeric.shape[1]):
            x = np.float64(numeric[row, j])
            state = _mix(state + np.uint64(bits_of(x + 0.0) if x == x else -1)) + _GOLDEN
        for j in range(codes.shape[1]):
            state = _mix(state + np.uint64(codes[row, j] + 1)) + _GOLDEN
        out[row] = state
