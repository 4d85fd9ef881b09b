"""These public functions transform a matrix of similarities, and leave the one that they are given unchanged.

They open the matrix and check the parameters. The arithmetic is in `dclust.distance.affinities`.
"""

import math
from numbers import Real
from typing import TypeAlias

from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from dclust.base.parameters import NOT_NEGATIVE, Constraint, check_parameters, one_of, whole
from dclust.data.matrix import SIMILARITIES, WIDEST, Values
from dclust.data.options import ReadOptions
from dclust.distance import affinities
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.inputs import DataLike
from dclust.io.matrices import open_matrix
from dclust.io.open import warn_of_notices

MatrixLike: TypeAlias = DataLike | sparse.sparray | sparse.spmatrix

MAX_RANK = 1_000
_LEVEL = Constraint(lambda value: isinstance(value, Real) and math.isfinite(value), "a number")
_RANK = Constraint(lambda value: whole(1).allows(value) and value <= MAX_RANK, f"1 to {MAX_RANK:,}")


def threshold(A: MatrixLike, level: float, *, binary: bool = False) -> Array | sparse.csr_array:
    """Set each similarity below a level to 0.

    Parameters
    ----------
    A : array-like, sparse matrix, dataframe or path
        A symmetric matrix of similarities, in any form that `affinity="precomputed"` takes.
    level : float
        The smallest similarity that is kept.
    binary : bool, default=False
        Whether to set the similarities that are kept to 1.

    Returns
    -------
    ndarray or scipy.sparse.csr_array
        The thresholded matrix. It is sparse if `A` is, and the pairs that `A` lacks then stay 0.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 2.5.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import proximity
    >>> A = np.array([[0.0, 4.0, 1.0], [4.0, 0.0, 1.0], [1.0, 1.0, 0.0]])
    >>> proximity.threshold(A, 2)
    array([[0., 4., 0.],
           [4., 0., 0.],
           [0., 0., 0.]])
    """
    check_parameters({"level": level}, {"level": _LEVEL})
    return affinities.thresholded(_values(A), level, binary)


def uniform(A: MatrixLike, level: float | None = None) -> Array | LinearOperator:
    """Subtract the same level from every similarity.

    The diagonal of `A` counts as 0.

    Parameters
    ----------
    A : array-like, sparse matrix, dataframe or path
        A symmetric matrix of similarities, in any form that `affinity="precomputed"` takes.
    level : float, default=None
        What to subtract. By default it is the mean of the similarities off the diagonal.

    Returns
    -------
    ndarray or scipy.sparse.linalg.LinearOperator
        The shifted similarities, with 0 on the diagonal. They are dense, so a sparse `A` gives an operator
        that multiplies by them.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 2.5.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import proximity
    >>> A = np.array([[0.0, 4.0, 1.0], [4.0, 0.0, 1.0], [1.0, 1.0, 0.0]])
    >>> proximity.uniform(A)
    array([[ 0.,  2., -1.],
           [ 2.,  0., -1.],
           [-1., -1.,  0.]])
    """
    check_parameters({"level": level}, {"level": _LEVEL | one_of(None)})
    values = affinities.without_diagonal(_values(A))
    return _shifted(values, affinities.uniform_shift(values, level))


def modularity(A: MatrixLike, resolution: float = 1.0) -> Array | LinearOperator:
    """Subtract from each similarity what chance would give a pair of entities with those degrees.

    That is `resolution` times the product of the two degrees, divided by the sum of all degrees. An entity's
    degree is the sum of its similarities, in which the diagonal counts as 0.

    Parameters
    ----------
    A : array-like, sparse matrix, dataframe or path
        A symmetric matrix of similarities, in any form that `affinity="precomputed"` takes. It may have no
        negative values.
    resolution : float, default=1.0
        The factor on what is subtracted. A larger one leads to smaller clusters.

    Returns
    -------
    ndarray or scipy.sparse.linalg.LinearOperator
        The shifted similarities, with 0 on the diagonal. They are dense, so a sparse `A` gives an operator
        that multiplies by them.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 2.5.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import proximity
    >>> A = np.array([[0.0, 4.0, 1.0], [4.0, 0.0, 1.0], [1.0, 1.0, 0.0]])
    >>> proximity.modularity(A).round(2)
    array([[0.  , 1.92, 0.17],
           [1.92, 0.  , 0.17],
           [0.17, 0.17, 0.  ]])
    """
    check_parameters({"resolution": resolution}, {"resolution": NOT_NEGATIVE})
    values = affinities.without_diagonal(_values(A, "the modularity transform"))
    return _shifted(values, affinities.modularity_shift(values, resolution))


def laplacian(A: MatrixLike) -> Array | sparse.csr_array:
    """Compute the normalized Laplacian, I - D^-1/2 A D^-1/2.

    D holds the degrees, which are the row sums of `A` without its diagonal.

    Parameters
    ----------
    A : array-like, sparse matrix, dataframe or path
        A symmetric matrix of similarities, in any form that `affinity="precomputed"` takes. It may have no
        negative values.

    Returns
    -------
    ndarray or scipy.sparse.csr_array
        The Laplacian, which is sparse if `A` is. An entity with no edge has 0 on the diagonal.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 2.5.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import proximity
    >>> A = np.array([[0.0, 4.0, 1.0], [4.0, 0.0, 1.0], [1.0, 1.0, 0.0]])
    >>> proximity.laplacian(A).round(2)
    array([[ 1.  , -0.8 , -0.32],
           [-0.8 ,  1.  , -0.32],
           [-0.32, -0.32,  1.  ]])
    """
    return affinities.laplacian(affinities.without_diagonal(_values(A, "the Laplacian")))


def lapin(A: MatrixLike, rank: int | None = None) -> Array:
    """Compute the Lapin transform: the pseudo-inverse of the normalized Laplacian.

    Entities that are well connected, directly or through others, get positive values.

    Parameters
    ----------
    A : array-like, sparse matrix, dataframe or path
        A symmetric matrix of similarities, in any form that `affinity="precomputed"` takes. It may have no
        negative values.
    rank : int, default=None
        The number of terms to keep, up to 1,000. By default the whole transform is computed, which is
        possible for up to 5,000 entities.

    Returns
    -------
    ndarray
        The transform, of shape (n_entities, n_entities). With `rank` it is instead a factor F with up to
        `rank` columns, such that `F @ F.T` holds the transform's largest terms.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 2.5.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import proximity
    >>> A = np.array([[0.0, 4.0, 1.0], [4.0, 0.0, 1.0], [1.0, 1.0, 0.0]])
    >>> proximity.lapin(A).round(2)
    array([[ 0.35, -0.21, -0.22],
           [-0.21,  0.35, -0.22],
           [-0.22, -0.22,  0.69]])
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


def _values(A: MatrixLike, not_negative_for: str = "") -> Values:
    """Open the matrix. If `not_negative_for` names a transform, refuse negative values on its behalf."""
    warn_of_notices(dataset := open_matrix(A, ReadOptions(), SIMILARITIES, WIDEST), A)
    if not_negative_for:
        dataset.matrix.refuse_negative(not_negative_for)
    return dataset.matrix.values


def _shifted(values: Values, shift: affinities.Shift) -> Array | LinearOperator:
    """Subtract the shift. The result would be dense, so a sparse matrix gives an operator instead."""
    return (affinities.shifted_operator if sparse.issparse(values) else affinities.shifted)(values, shift)
