import numpy as np
from numba import njit

from dclust.kernels.simd import load, store
from dclust.kernels.vector_math import TILE, exp, log


@njit
def exp_and_log(values, exps, logs):
    for at in range(0, values.shape[1], TILE):
        store(exps, at, exp(load(values[0], at, TILE)))
        store(logs, at, log(load(values[1], at, TILE)))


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
