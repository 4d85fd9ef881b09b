from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dclust.engine.exact import ONE, exact_sum, exact_sums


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
