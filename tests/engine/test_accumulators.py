import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dclust.engine.accumulators import (
    BINNED,
    CROSS_PRODUCTS,
    ONE,
    SUPERACCUMULATOR,
    FittedSums,
    FixedPoint,
    exact_sum,
    exact_sums,
    limb_bits,
)
from dclust.errors import InputError

GROUPS = 4
FLOATS = st.floats(-1e300, 1e300) | st.builds(np.ldexp, st.floats(-1, 1), st.integers(-70, 70))
SEEDS, ORDERS = st.integers(0, 9999), st.sampled_from([0, 5, 100])


def terms(rng, orders):
    """Values over so many orders of magnitude, some of which cancel. The last group stays empty."""
    count = rng.integers(1, 400)
    values = rng.standard_normal(count) * 10.0 ** rng.integers(-orders, orders + 1, count)
    groups = rng.integers(-1, GROUPS - 1, count)
    return np.append(values, -values[::3]), np.append(groups, groups[::3])


def fitted(values, groups):
    sizes = [np.abs(values[groups == group]) for group in range(GROUPS)]
    largest, least = np.array([(own.max(initial=0), own.min(initial=np.inf)) for own in sizes]).T
    return FixedPoint.fit(limb_bits(len(values)), largest, least)


def summed(accumulator, values, groups, count=GROUPS):
    sums = accumulator.zeros(count)
    accumulator.add(sums, values, groups)
    return sums


def shuffled_parts(rng, count):
    return np.array_split(rng.permutation(count), rng.integers(2, 9))


def merged_at_random(rng, merge, partials):
    while len(partials) > 1:
        partials.append(merge(*(partials.pop(rng.integers(len(partials))) for _ in range(2))))
    return partials[0]


def true_sums(values, groups):
    return [sum(map(Fraction, values[groups == group])) for group in range(GROUPS)]


def fractions_of(dyadic):
    return (dyadic.integers * [Fraction(2) ** int(exponent) for exponent in dyadic.exponents]).tolist()


@pytest.mark.parametrize("kind", ["fixed point", "superaccumulator", "binned"])
@given(SEEDS, ORDERS)
def test_order_and_splitting_change_no_bit_and_the_sums_are_right(kind, seed, orders):
    rng = np.random.default_rng(seed)
    values, groups = terms(rng, orders)
    accumulator = {
        "fixed point": fitted(values, groups),
        "superaccumulator": SUPERACCUMULATOR,
        "binned": BINNED,
    }[kind]
    partials = [summed(accumulator, values[part], groups[part]) for part in shuffled_parts(rng, len(values))]
    for partial in partials:
        partial.setflags(write=False)  # a merge must change neither argument
    found = accumulator.to_float(merged_at_random(rng, accumulator.merge, partials))
    assert found.tobytes() == accumulator.to_float(summed(accumulator, values, groups)).tobytes()
    for group in range(GROUPS):
        own = values[groups == group]
        dropped = np.abs(own).max(initial=0) * len(own) / 2**64
        close = pytest.approx(math.fsum(own), rel=2**-50, abs=dropped)
        assert found[group] == (math.fsum(own) if kind == "superaccumulator" else close)


@given(SEEDS, ORDERS)
def test_blocks_with_formats_of_their_own_add_up_exactly(seed, orders):
    rng = np.random.default_rng(seed)
    values, groups = terms(rng, orders)
    partials = []
    for part in shuffled_parts(rng, len(values)):
        accumulator = fitted(values[part], groups[part])
        sums = summed(accumulator, values[part], groups[part])
        partials.append(FittedSums.of(accumulator, np.stack([sums, -sums, sums, sums]), len(part)))
    whole, expected = merged_at_random(rng, FittedSums.__add__, partials), true_sums(values, groups)
    assert fractions_of(whole.rows([0, 1])) == [expected, [-total for total in expected]]
    assert fractions_of(whole.total()) == [[2 * total for total in expected]]


def test_the_total_of_many_full_limbs_does_not_overflow():
    zeros = np.zeros(3, np.int64)
    sums = FittedSums(np.full((20_000, 2, 3), 2**61 - 1), 61, zeros, zeros, 1)
    assert sums.total().integers.tolist() == [[20_000 * (2**122 - 1)] * 3]


@given(st.integers(-(2**50), 2**50), st.integers(-(2**62), 2**62))
def test_carried_cross_products_are_rounded_correctly(high, low):
    carried = CROSS_PRODUCTS.carried(np.array([[high], [low]]))
    assert 0 <= carried[1, 0] < 2**32
    assert CROSS_PRODUCTS.to_float(carried)[0] == float(Fraction(high * 2**32 + low, 2**50))


@given(st.lists(FLOATS, min_size=1, max_size=12), st.randoms())
def test_binned_sums_of_any_floats_are_close_and_the_same_in_any_order(values, random):
    def sum_of(part):
        return summed(BINNED, np.array(part), np.zeros(len(part), int), 1)

    whole, cut = sum_of(values), random.randrange(len(values))
    random.shuffle(values)
    np.testing.assert_array_equal(BINNED.merge(sum_of(values[:cut]), sum_of(values[cut:])), whole)
    exact, largest = sum(map(Fraction, values)), Fraction(max(map(abs, values)))
    error = abs(Fraction(BINNED.to_float(whole)[0]) - exact)
    assert error <= abs(exact) / 2**51 + largest * len(values) / 2**64


@pytest.mark.parametrize("value", [1e300, -np.inf, np.nan])
def test_a_term_beyond_the_superaccumulator_is_refused(value):
    with pytest.raises(InputError, match="too large"):
        exact_sums(np.array([1.0, value]), np.zeros(2, int), 1)


@given(st.lists(st.floats(-1e290, 1e290), max_size=40), st.integers(1, 30))
def test_a_sum_equals_the_sum_of_fractions(values, copies):
    assert Fraction(exact_sum(np.array(values * copies)), ONE) == sum(map(Fraction, values)) * copies


def test_the_smallest_floats_count():
    assert exact_sum(np.array([5e-324, 1e200, 1.5e-323, -1e200, -5e-324])) == 3


def test_sums_by_group():
    rng = np.random.default_rng(0)
    values, groups = (
        rng.standard_normal(3000) * 10.0 ** rng.integers(-30, 30, 3000),
        rng.integers(-1, 4, 3000),
    )
    expected = [sum(map(Fraction, values[groups == group])) * ONE for group in range(6)]
    assert exact_sums(values, groups, 6).tolist() == expected
