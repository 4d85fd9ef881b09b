"""The public external indices say how far the labels `a` agree with the reference labels `b`.

Each counts the contingency table in one pass over labels of any size, and hands it to the function of the
same name in `dclust.algorithms.contingency`.
"""

from typing import TYPE_CHECKING

import numpy as np

from dclust.algorithms import contingency
from dclust.algorithms.contingency import Contingency, Pairs
from dclust.errors import InputError
from dclust.io.labels.open import LabelsLike, open_labels
from dclust.metrics.internal import cross_tabulate

if TYPE_CHECKING:
    import pandas as pd

_MAX_CELLS = 10**8  # of a dense contingency table


def external_indices(a: LabelsLike, b: LabelsLike, *, noise: str = "ignore") -> dict[str, float]:
    """Compute all external indices from one contingency table.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.
    noise : {"ignore", "cluster"}, default="ignore"
        With "cluster", those rows are not left out, but count as one more class of `a` or `b`, as -1 does in
        scikit-learn. Use it for a density method, which would otherwise gain by calling hard rows noise.

    Returns
    -------
    dict of str to float
        Each index under the name of its function. Two keys are in British spelling: "normalised_entropy" and
        "normalised_mutual_information".

    Notes
    -----
    These notes hold for the single indices too. They take no weights, and read the labels once. Counts are
    squared in Python's integers, so they do not overflow at any number of rows. Where a denominator is zero,
    an index of agreement is 1 for equal partitions and otherwise 0.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, chapter 6.
    .. [2] J. Ah-Pine, "Data Clustering", course at Université Lyon 2, 2015-2016.

    Examples
    --------
    >>> from dclust import metrics
    >>> found = metrics.external_indices([0, 0, 0, 1, 1], [0, 0, 1, 1, 2])
    >>> found["rand"], found["jaccard"]
    (0.6, 0.2)
    """
    return contingency.all_indices(_table(a, b, noise))


def contingency_table(a: LabelsLike, b: LabelsLike) -> "pd.DataFrame":
    """Count the rows in each pair of a cluster and a reference class.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    pandas.DataFrame
        The counts, with a row for each class of `a` and a column for each class of `b`.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, chapter 6.

    Examples
    --------
    >>> from dclust import metrics
    >>> metrics.contingency_table([0, 0, 0, 1, 1], ["x", "x", "y", "y", "z"])
       x  y  z
    0  2  1  0
    1  0  1  1
    """
    import pandas as pd

    first, second = open_labels(a, place="a"), open_labels(b, place="b")
    shape = len(first.classes), len(second.classes)
    if shape[0] * shape[1] > _MAX_CELLS:
        raise InputError(
            f"a and b: a table of {shape[0]:,} x {shape[1]:,} classes is too large; use the indices"
        )
    counts = pd.DataFrame(
        cross_tabulate(first, second).dense(shape), list(first.classes), list(second.classes)
    )
    return counts.loc[counts.any(axis=1), counts.any(axis=0)]


def quetelet(a: LabelsLike, b: LabelsLike, *, relative: bool = True) -> "pd.DataFrame":
    """Compute how much more common each reference class is in each cluster than in all rows.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.
    relative : bool, default=True
        If True, the index is p(b | a) / p(b) - 1. If False, it is p(b | a) - p(b).

    Returns
    -------
    pandas.DataFrame
        The Quetelet indices, with a row for each class of `a` and a column for each class of `b`.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012.

    Examples
    --------
    >>> from dclust import metrics
    >>> metrics.quetelet([0, 0, 0, 1, 1], ["x", "x", "y", "y", "z"]).round(2)
          x     y    z
    0  0.67 -0.17 -1.0
    1 -1.00  0.25  1.5
    """
    counts = contingency_table(a, b)
    within, overall = counts.div(counts.sum(axis=1), axis=0), counts.sum(axis=0) / np.sum(counts.to_numpy())
    return within / overall - 1 if relative else within - overall


def pair_counts(a: LabelsLike, b: LabelsLike) -> Pairs:
    """Count the pairs of rows by the labelings that put them in one class.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    Pairs
        A named tuple of the numbers of pairs that are together in `both`, in `a` alone (`first_only`), in `b`
        alone (`second_only`) and in `neither`.

    References
    ----------
    .. [1] J. Ah-Pine, "Data Clustering", course at Université Lyon 2, 2015-2016.

    Examples
    --------
    >>> from dclust import metrics
    >>> metrics.pair_counts([0, 0, 0, 1, 1], [0, 0, 1, 1, 2])
    Pairs(both=1, first_only=3, second_only=1, neither=5)
    """
    return contingency.pairs(_table(a, b))


def adjusted_rand(a: LabelsLike, b: LabelsLike, *, noise: str = "ignore") -> float:
    """Compute the Rand index, adjusted for chance.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.
    noise : {"ignore", "cluster"}, default="ignore"
        With "cluster", those rows are not left out, but count as one more class of `a` or `b`, as -1 does in
        scikit-learn. Use it for a density method, which would otherwise gain by calling hard rows noise.

    Returns
    -------
    float
        The index, which is 1 for equal partitions and about 0 for independent ones.

    Notes
    -----
    With the four numbers A, B, C and D of `pair_counts`, in their order, the index is ``2 (AD - BC) / ((A +
    B)(B + D) + (A + C)(C + D))``.

    References
    ----------
    .. [1] L. Hubert and P. Arabie, "Comparing partitions", Journal of Classification 2, 1985.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.adjusted_rand([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.091
    """
    return contingency.adjusted_rand(_table(a, b, noise))


def rand(a: LabelsLike, b: LabelsLike) -> float:
    """Compute the Rand index: the fraction of pairs of rows on which two labelings agree.

    They agree on a pair if both put it in one class, or neither does.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The index, from 0 to 1. Equal partitions have 1.

    References
    ----------
    .. [1] J. Ah-Pine, "Data Clustering", course at Université Lyon 2, 2015-2016.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.rand([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.6
    """
    return contingency.rand(_table(a, b))


def jaccard(a: LabelsLike, b: LabelsLike) -> float:
    """Compute the Jaccard index of two labelings.

    Of the pairs of rows that either labeling puts in one class, it is the fraction that both do.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The index, from 0 to 1. Equal partitions have 1.

    References
    ----------
    .. [1] J. Ah-Pine, "Data Clustering", course at Université Lyon 2, 2015-2016.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.jaccard([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.2
    """
    return contingency.jaccard(_table(a, b))


def fowlkes_mallows(a: LabelsLike, b: LabelsLike) -> float:
    """Compute the Fowlkes-Mallows index: the geometric mean of precision and recall on pairs of rows.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The index, from 0 to 1. Equal partitions have 1.

    Notes
    -----
    With the four numbers A, B, C and D of `pair_counts`, in their order, the index is ``A / sqrt((A + B)(A +
    C))``.

    References
    ----------
    .. [1] scikit-learn's `sklearn.metrics.fowlkes_mallows_score`, which computes the same index.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.fowlkes_mallows([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.354
    """
    return contingency.fowlkes_mallows(_table(a, b))


def russel_rao(a: LabelsLike, b: LabelsLike) -> float:
    """Compute the Russel-Rao index: the fraction of all pairs of rows that both put in one class.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The index, from 0 to 1. Higher is better, but even equal partitions reach 1 only with a single class.

    References
    ----------
    .. [1] J. Ah-Pine, "Data Clustering", course at Université Lyon 2, 2015-2016.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.russel_rao([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.1
    """
    return contingency.russel_rao(_table(a, b))


def phi(a: LabelsLike, b: LabelsLike) -> float:
    """Compute the correlation, over pairs of rows, of being in one class of `a` and in one of `b`.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The phi coefficient, from -1 to 1. Equal partitions have 1.

    Notes
    -----
    With the four numbers A, B, C and D of `pair_counts`, in their order, the index is ``(AD - BC) / sqrt((A +
    B)(A + C)(B + D)(C + D))``.

    References
    ----------
    .. [1] J. Ah-Pine, "Data Clustering", course at Université Lyon 2, 2015-2016.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.phi([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.102
    """
    return contingency.phi(_table(a, b))


def mirkin_distance(a: LabelsLike, b: LabelsLike) -> float:
    """Compute the fraction of pairs of rows on which two labelings disagree, which is 1 - `rand`.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The distance, from 0 to 1. Equal partitions have 0.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, chapter 6.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.mirkin_distance([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.4
    """
    return contingency.mirkin_distance(_table(a, b))


def mirkin_mismatch(a: LabelsLike, b: LabelsLike) -> float:
    """Compute Mirkin's mismatch coefficient M.

    It counts the same disagreements as `mirkin_distance`, but as a fraction of all N^2 ordered pairs of the N
    rows.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The coefficient, from 0 to 1. Equal partitions have 0.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, chapter 6.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.mirkin_mismatch([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.32
    """
    return contingency.mirkin_mismatch(_table(a, b))


def normalized_mutual_information(a: LabelsLike, b: LabelsLike) -> float:
    """Compute the mutual information of two labelings, divided by the mean of their entropies.

    `normalised_mutual_information` is another name for this function.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The index, from 0 to 1. Equal partitions have 1.

    References
    ----------
    .. [1] scikit-learn's `sklearn.metrics.normalized_mutual_info_score`, which computes the same index.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.normalized_mutual_information([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.458
    """
    return contingency.normalized_mutual_information(_table(a, b))


def normalized_entropy(a: LabelsLike, b: LabelsLike) -> float:
    """Compute the entropy of `b` within the clusters of `a`, divided by its largest possible value.

    `normalised_entropy` is another name for this function.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The entropy, from 0 to 1. It is 0 if each cluster holds only one reference class.

    Notes
    -----
    With H for entropy and L classes in `b`, it is ``(H(a, b) - H(a)) / log(L)``.

    References
    ----------
    .. [1] J. Ah-Pine, "Cluster Analysis Based on the Central Tendency Deviation Principle", 2009, section
       4.1.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.normalized_entropy([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.6
    """
    return contingency.normalized_entropy(_table(a, b))


def janson_vegelius(a: LabelsLike, b: LabelsLike) -> float:
    """Compute Janson and Vegelius's J, which corrects for the numbers of classes.

    It is the cosine of the two labelings' co-membership matrices, after 1 / the number of classes is
    subtracted from each.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The index, which is 1 for equal partitions and near 0 for independent ones with classes of equal size.

    References
    ----------
    .. [1] S. Janson and J. Vegelius, "The J-index as a measure of association for nominal scale response
       agreement", Applied Psychological Measurement 6, 1982.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.janson_vegelius([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.388
    """
    return contingency.janson_vegelius(_table(a, b))


def chi_squared(a: LabelsLike, b: LabelsLike) -> float:
    """Compute Pearson's chi-squared statistic divided by the number of rows.

    This is not the test statistic itself. To get that, multiply it by the number of rows that have both
    labels.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The statistic divided by n. It is 0 for independent labelings, and at most the smaller number of
        classes minus 1.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, chapter 6.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.chi_squared([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.583
    """
    return contingency.chi_squared(_table(a, b))


def tchouproff(a: LabelsLike, b: LabelsLike) -> float:
    """Compute Tchouproff's coefficient T.

    It is `chi_squared` divided by the root of (K - 1)(L - 1), where `a` has K classes and `b` has L.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The index, from 0 to 1. Equal partitions have 1.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, chapter 6.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.tchouproff([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.412
    """
    return contingency.tchouproff(_table(a, b))


def gini_gain(a: LabelsLike, b: LabelsLike) -> float:
    """Compute by how much knowing `a` lowers the Gini impurity of `b`.

    Parameters
    ----------
    a : array-like of shape (n_samples,) or path
        The clusters' labels: a vector, a file or a run folder.
    b : array-like of shape (n_samples,) or path
        The reference labels. Rows that `a` or `b` labels -1, such as noise, or leaves missing, are left out.

    Returns
    -------
    float
        The gain, from 0 for independent labelings up to the whole impurity of `b`.

    Notes
    -----
    With p for the fraction of the rows in a class k of `a`, in a class l of `b` or in both, the gain is
    ``sum(p_kl^2 / p_k) - sum(p_l^2)``.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, chapter 6.

    Examples
    --------
    >>> from dclust import metrics
    >>> round(metrics.gini_gain([0, 0, 0, 1, 1], [0, 0, 1, 1, 2]), 3)
    0.173
    """
    return contingency.gini_gain(_table(a, b))


# These two were released under their British spellings, which stay.
normalised_mutual_information = normalized_mutual_information
normalised_entropy = normalized_entropy


def _table(a: LabelsLike, b: LabelsLike, noise: str = "ignore") -> Contingency:
    if noise not in ("ignore", "cluster"):
        raise InputError(f"noise is {noise!r}; give 'ignore' or 'cluster'")
    return cross_tabulate(
        open_labels(a, place="a"), open_labels(b, place="b"), counts_noise=noise == "cluster"
    )
