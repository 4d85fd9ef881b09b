"""Adding integers that are cut into limbs, the highest first."""

from dclust.kernels.jit import Array, kernel

BITS = 61  # the sum of two limbs still fits an int64
_LOW = 2**BITS - 1
_SIGN = 2 ** (BITS - 1)


@kernel
def add_shifted(source: Array, source_bits: int, shifts: Array, sums: Array) -> None:
    """Add the source times 2^shift, for each column's shift. Both are rows x limbs x columns.

    The arithmetic wraps around, so the results must fit the limbs of BITS bits, with their sign.
    """
    last = sums.shape[1] - 1
    for row in range(sums.shape[0]):
        for j in range(sums.shape[2]):
            for limb in range(source.shape[1]):
                place = shifts[j] + (source.shape[1] - 1 - limb) * source_bits
                at, within, value = last - place // BITS, place % BITS, source[row, limb, j]
                part, rest = (value << within) & _LOW, value >> (BITS - within)
                while at >= 0 and (part or rest):
                    total = sums[row, at, j] + part
                    sums[row, at, j] = total & _LOW
                    rest += total >> BITS
                    at, part, rest = at - 1, rest & _LOW, rest >> BITS
            sums[row, 0, j] = ((sums[row, 0, j] & _LOW) ^ _SIGN) - _SIGN
