"""Lanczos' method, against NumPy's dense eigenvalue solver."""

import numpy as np
import pytest

from dclust.algorithms.lanczos import lanczos


@pytest.mark.parametrize("n_orthogonalizations", [1, 2])
@pytest.mark.parametrize("size", [1, 2, 30])
def test_each_residual_is_true_and_the_last_pair_is_the_leading_one(size, n_orthogonalizations):
    rng = np.random.default_rng(size)
    matrix = (half := rng.normal(size=(size, size))) + half.T
    for space in lanczos(matrix.__matmul__, rng.normal(size=size), size, n_orthogonalizations):
        value, coordinates, residual = space.leading_pair()
        vector = space.vector_at(coordinates)
        assert np.linalg.norm(matrix @ vector - value * vector) == pytest.approx(residual, abs=1e-8)
        if residual < 1e-9:
            break
    values, vectors = np.linalg.eigh(matrix)
    assert value == pytest.approx(values[-1])
    assert abs(vector @ vectors[:, -1]) == pytest.approx(1)
