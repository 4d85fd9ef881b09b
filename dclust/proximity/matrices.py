"""Transforms. Each takes whatever `affinity="precomputed"` does, and leaves it as it is."""

import math
from numbers import Real
from typing import Any

from dclust.base.parameters import NOT_NEGATIVE, Rule, check_parameters, one_of, whole
from dclust.data.matrices.matrix import SIMILARITIES, WIDEST, Values
from dclust.data.matrices.opening import open_matrix
from dclust.data.opening import told
from dclust.data.options import ReadOptions
from dclust.data.proximity import transforms
from dclust.engine.block import Array
from dclust.errors import InputError

MOST_RANK = 1_000
_LEVEL = Rule(lambda value: isinstance(value, Real) and math.isfinite(value), "a number")
_RANK = Rule(lambda value: whole(1).allows(value) and value <= MOST_RANK, f"1 to {MOST_RANK:,}")


def threshold(A: Any, level: float, *, binary: bool = False) -> Any:
    """With 0 for each similarity below the level; and if `binary`, 1 for the others. Sparse stays sparse."""
    check_parameters({"level": level}, {"level": _LEVEL})
    return transforms.thresholded(_values(A), level, binary)


def uniform(A: Any, level: float | None = None) -> Any:
    """Each similarity less the level, by default their mean. The diagonal counts as 0, and stays 0.

    For a sparse matrix the result would be dense, so it is a `scipy.sparse.linalg.LinearOperator`.
    """
    check_parameters({"level": level}, {"level": _LEVEL | one_of(None)})
    values = transforms.without_diagonal(_values(A))
    return _shifted(values, transforms.uniform_shift(values, level))


def modularity(A: Any, resolution: float = 1.0) -> Any:
    """Each similarity less `resolution` x the two degrees / the sum of all degrees. Else as `uniform`."""
    check_parameters({"resolution": resolution}, {"resolution": NOT_NEGATIVE})
    values = transforms.without_diagonal(_values(A, "the modularity transform"))
    return _shifted(values, transforms.modularity_shift(values, resolution))


def laplacian(A: Any) -> Any:
    """The normalised Laplacian, I - D^-1/2 A D^-1/2, of A without its diagonal. Sparse stays sparse."""
    return transforms.laplacian(transforms.without_diagonal(_values(A, "the Laplacian")))


def lapin(A: Any, rank: int | None = None) -> Array:
    """The pseudo-inverse of `laplacian(A)`, for up to 5,000 entities.

    With `rank`, at any size: F, entities x rank, such that `F @ F.T` holds its largest terms.
    """
    check_parameters({"rank": rank}, {"rank": _RANK | one_of(None)})
    values = _values(A, "the Lapin transform")
    if rank is not None:
        return transforms.lapin_factor(transforms.without_diagonal(values), rank)
    if (count := values.shape[0]) > transforms.MOST_LAPIN:
        raise InputError(
            f"the whole Lapin transform takes up to {transforms.MOST_LAPIN:,} entities, not {count:,}; "
            "give rank, for a factor of it"
        )
    return transforms.lapin(transforms.without_diagonal(values))


def _values(A: Any, not_negative_for: str = "") -> Values:
    told(dataset := open_matrix(A, ReadOptions(), SIMILARITIES, WIDEST), A)
    if not_negative_for:
        dataset.matrix.refuse_negative(not_negative_for)
    return dataset.matrix.values


def _shifted(values: Values, shift: transforms.Shift) -> Any:
    return (transforms.shifted_operator if hasattr(values, "tocsr") else transforms.shifted)(values, shift)
