from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from dclust.engine.block import frozen
from dclust.kernels import floating
from dclust.kernels.simd import load, store
from dclust.kernels.vector_math import TILE, exp, log


@njit
def exp_and_log(values, exps, logs):
    for at in range(0, values.shape[1], TILE):
        store(exps, at, exp(load(values[0], at, TILE)))
        store(logs, at, log(load(values[1], at, TILE)))


@njit
def add(terms, sums):
    floating.add_terms(terms, terms.size, sums, np.int64(0))


def sum_of(terms):
    sums = np.zeros((1, floating.FIELDS), np.int64)
    for term in terms:
        add(np.array([term]), sums)
    return sums


def test_exp_and_log_are_right_to_the_last_bits():
    rng = np.random.default_rng(0)
    powers = np.append(
        rng.uniform(-700, 700, 4000), rng.standard_normal(4000) * 10.0 ** rng.integers(-12, 1, 4000)
    )
    values = np.array([powers, np.exp(powers)])
    exps, logs = np.empty(values.shape)
    exp_and_log(values, exps, logs)
    np.testing.assert_allclose(exps, np.exp(values[0]), rtol=5e-16)
    np.testing.assert_allclose(logs, np.log(values[1]), rtol=7e-16)


FLOATS = st.floats(-1e300, 1e300) | st.builds(np.ldexp, st.floats(-1, 1), st.integers(-70, 70))


@given(st.lists(FLOATS, min_size=1, max_size=12), st.randoms())
def test_floating_sums_are_close_and_the_same_in_any_order(terms, random):
    whole, cut = sum_of(terms), random.randrange(len(terms))
    random.shuffle(terms)
    merged = sum_of(terms[:cut])
    floating.merge(merged, frozen(sum_of(terms[cut:])))
    np.testing.assert_array_equal(merged, whole)
    exact, largest = sum(map(Fraction, terms)), Fraction(max(map(abs, terms)))
    assert (
        abs(Fraction(floating.values_of(whole)[0]) - exact)
        <= abs(exact) / 2**51 + largest * len(terms) / 2**64
    )
