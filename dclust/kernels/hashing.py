"""Hashes of row numbers and of rows, by the splitmix64 finalizer."""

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
    """A number in (0, 1) for each row from `start` on."""
    for i in range(out.size):
        bits = _mix(np.uint64(key) + np.uint64(start + i) * _GOLDEN) >> np.uint64(12)
        out[i] = (np.int64(bits) + 0.5) * 2.0**-52


@kernel
def hash_rows(numbers: Array, codes: Array, out: Array) -> None:
    """Rows with equal values get equal hashes, whatever their dtype, sign of zero or kind of NaN."""
    for row in range(out.size):
        state = _GOLDEN
        for j in range(numbers.shape[1]):
            x = np.float64(numbers[row, j])
            state = _mix(state + np.uint64(bits_of(x + 0.0) if x == x else -1)) + _GOLDEN
        for j in range(codes.shape[1]):
            state = _mix(state + np.uint64(codes[row, j] + 1)) + _GOLDEN
        out[row] = state
