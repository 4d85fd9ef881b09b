"""Powers of all the values of an array, with the same bits on every CPU."""

from dclust.kernels.jit import Array, kernel
from dclust.kernels.powers import WIDTH, power
from dclust.kernels.simd import load, store


@kernel
def raise_to(values: Array, exponent: float) -> None:
    """Their sizes, in place and in whole vectors. NaN becomes 0."""
    for i in range(0, values.size, WIDTH):
        store(values, i, power(load(values, i, WIDTH), exponent))
