"""The two functions that measure rows."""

from collections.abc import Mapping
from typing import Any

from dclust.data.proximity.binary import COEFFICIENTS
from dclust.data.proximity.catalogue import MEASURES
from dclust.proximity.measuring import measured
from dclust.proximity.request import Request

_SIMILARITIES = ("gaussian", "inner", "cosine", "gower", "hamming", *COEFFICIENTS)


def dissimilarities(
    X: Any,
    targets: Any = None,
    *,
    metric: str = "auto",
    scale: str = "none",
    p: float = 2,
    mismatch_weight: float = 1,
    column_weights: Mapping[Any, float] | None = None,
    asymmetric: list[Any] | str | None = None,
) -> Any:
    """Between all pairs of up to 20,000 rows, or from any number of rows to up to 20,000 targets.

    Parameters
    ----------
    X : whatever an estimator takes. Ranges, means and the covariance are those of its rows.
    targets : rows with the same columns, or None for all pairs.
    metric : "auto" is "gower" if a column holds categories, else "euclidean". For numbers there are also
        "sqeuclidean", "manhattan", "chebyshev", "minkowski", "mahalanobis" and "cosine"; for any columns
        "hamming"; and for 0 and 1 "jaccard", "dice", "ochiai", "kulczynski", "sokal_michener",
        "rogers_tanimoto" and "phi".
    scale : "none", "zscore" or "range"
    p : the power of "minkowski".
    mismatch_weight : for "jaccard" and "sokal_michener", what a mismatch counts against a match.
    column_weights : for "gower" and "hamming", a mapping from names or positions. Other columns have 1.
    asymmetric : for the same two, the two-valued columns in which two rows that have 0 are not compared.

    Returns
    -------
    float64, rows x rows or rows x targets; NaN for a pair with nothing to compare. With targets, it is a
    lazy Dask array unless `X` is in memory.
    """
    request = Request(metric, scale, p, mismatch_weight, column_weights, asymmetric, None, False)
    return measured(request.checked(tuple(MEASURES)), X, targets)


def similarities(
    X: Any,
    targets: Any = None,
    *,
    metric: str = "auto",
    scale: str = "none",
    gamma: float | None = None,
    mismatch_weight: float = 1,
    column_weights: Mapping[Any, float] | None = None,
    asymmetric: list[Any] | str | None = None,
) -> Any:
    """As `dissimilarities`, but the nearer two rows are, the larger.

    Parameters
    ----------
    metric : "auto" is "gower" if a column holds categories, else "gaussian": exp(-gamma x squared distance),
        with a diagonal of 0. "inner" is the inner product of centred rows. "cosine", "gower", "hamming" and
        the coefficients for 0 and 1 are one minus the dissimilarity.
    gamma : for "gaussian". By default 18 / columns, which suits `scale="range"`.
    """
    request = Request(metric, scale, 2, mismatch_weight, column_weights, asymmetric, gamma, True)
    return measured(request.checked(_SIMILARITIES), X, targets)
