"""A quick check of the input's values, made on each block that is read."""

from dclust.kernels.jit import Array, kernel


@kernel
def any_beyond(values: Array, limit: float) -> bool:
    """Return whether the absolute value of any element exceeds the limit. NaN does not."""
    count = 0
    for i in range(values.size):
        count += abs(values[i]) > limit
    return count > 0
