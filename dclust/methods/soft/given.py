"""The starting parameters that a user gives a mixture, checked."""

from typing import Any

import numpy as np

from dclust.data.encoding import Columns
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.methods.soft.gaussians import CORRELATED, inverse_of, shape_of

SLACK = 1e-5  # for values that were printed, or held in float32


def given_fields(estimator: Any, columns: Columns, count: int) -> dict[str, Array]:
    """By the names that `Gaussians` has for them."""
    fields, kind = {}, estimator.covariance_type
    if estimator.means_init is not None:
        means = columns.block_of(estimator.means_init, "means_init").numbers
        fields["points"] = _numbers(means, "means_init", (count, len(columns.numeric)))
    if estimator.weights_init is not None:
        weights = _numbers(estimator.weights_init, "weights_init", (count,))
        if weights.min() < 0 or abs(weights.sum() - 1) > SLACK:
            raise InputError("weights_init are no shares; give numbers from 0 that add up to 1")
        fields["weights"] = weights / weights.sum()
    if estimator.precisions_init is not None:
        shape = shape_of(kind, count, len(columns.numeric))
        precisions = _numbers(estimator.precisions_init, "precisions_init", shape)
        inverse = inverse_of(precisions, kind)
        if inverse is None or (kind in CORRELATED and not _is_symmetric(precisions)):
            wanted = "symmetric and positive definite" if kind in CORRELATED else "positive"
            raise InputError(f"precisions_init is not {wanted}; give the inverses of covariances")
        fields["covariances"] = inverse.values
    return fields


def _numbers(values: Any, name: str, shape: tuple[int, ...]) -> Array:
    try:
        numbers = np.array(values, np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers; give one of shape {shape}") from error
    if numbers.shape != shape:
        raise InputError(f"{name} has shape {numbers.shape}; give an array of shape {shape}")
    if not np.isfinite(numbers).all():
        raise InputError(f"{name} holds a missing or infinite value; give finite numbers")
    return numbers


def _is_symmetric(matrices: Array) -> bool:
    roots = np.sqrt(matrices.diagonal(0, -2, -1))
    return bool((np.abs(matrices - matrices.mT) <= SLACK * roots[..., None] * roots[..., None, :]).all())
