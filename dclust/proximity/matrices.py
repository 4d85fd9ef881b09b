"""These public functions transform whatever `affinity="precomputed"` takes, and leave it as it is."""

import math
from numbers import Real
from typing import Any

from dclust.base.parameters import NOT_NEGATIVE, Constraint, check_parameters, one_of, whole
from dclust.data.matrix import SIMILARITIES, WIDEST, Values
from dclust.data.options import ReadOptions
from dclust.distance import affinities
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.matrices import open_matrix
from dclust.io.open import warn_of_notices

MAX_RANK = 1_000
_LEVEL = Constraint(lambda value: isinstance(value, Real) and math.isfinite(value), "a number")
_RANK = Constraint(lambda value: whole(1).allows(value) and value <= MAX_RANK, f"1 to {MAX_RANK:,}")


def threshold(A: Any, level: float, *, binary: bool = False) -> Any:
    """With 0 for each similarity below the level; and if `binary`, 1 for the others. Sparse stays sparse."""
    check_parameters({"level": level}, {"level": _LEVEL})
    return affinities.thresholded(_values(A), level, binary)


def uniform(A: Any, level: float | None = None) -> Any:
    """Each similarity less the level, by default their mean. The diagonal counts as 0, and stays 0.

    For a sparse matrix the result would be dense, so it is a `scipy.sparse.linalg.LinearOperator`.
    """
    check_parameters({"level": level}, {"level": _LEVEL | one_of(None)})
    values = affinities.without_diagonal(_values(A))
    return _shifted(values, affinities.uniform_shift(values, level))


def modularity(A: Any, resolution: float = 1.0) -> Any:
    """Each similarity less `resolution` x the two degrees / the sum of all degrees. Else as `uniform`."""
    check_parameters({"resolution": resolution}, {"resolution": NOT_NEGATIVE})
    values = affinities.without_diagonal(_values(A, "the modularity transform"))
    return _shifted(values, affinities.modularity_shift(values, resolution))


def laplacian(A: Any) -> Any:
    """The normalized Laplacian, I - D^-1/2 A D^-1/2, of A without its diagonal. Sparse stays sparse."""
    return affinities.laplacian(affinities.without_diagonal(_values(A, "the Laplacian")))


def lapin(A: Any, rank: int | None = None) -> Array:
    """The pseudo-inverse of `laplacian(A)`, for up to 5,000 entities.

    With `rank`, at any size: F, entities x rank, such that `F @ F.T` holds its largest terms.
    """
    check_parameters({"rank": rank}, {"rank": _RANK | one_of(None)})
    values = _values(A, "the Lapin transform")
    if rank is not None:
        return affinities.lapin_factor(affinities.without_diagonal(values), rank)
    if (count := values.shape[0]) > affinities.MAX_LAPIN:
        raise InputError(
            f"the whole Lapin transform takes up to {affinities.MAX_LAPIN:,} entities, not {count:,}; "
            "give rank, for a factor of it"
        )
    return affinities.lapin(affinities.without_diagonal(values))


def _values(A: Any, not_negative_for: str = "") -> Values:
    warn_of_notices(dataset := open_matrix(A, ReadOptions(), SIMILARITIES, WIDEST), A)
    if not_negative_for:
        dataset.matrix.refuse_negative(not_negative_for)
    return dataset.matrix.values


def _shifted(values: Values, shift: affinities.Shift) -> Any:
    return (affinities.shifted_operator if hasattr(values, "tocsr") else affinities.shifted)(values, shift)
