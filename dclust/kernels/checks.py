"""Scans of raw values."""

from dclust.kernels.jit import Array, kernel


@kernel
def any_beyond(values: Array, limit: float) -> bool:
    """Whether some value is larger in size than the limit. NaN is not."""
    count = 0
    for i in range(values.size):
        count += abs(values[i]) > limit
    return count > 0
