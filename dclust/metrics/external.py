"""The external indices say how far the labels `a` agree with the reference labels `b`.

Each is a vector, a file or a run folder, of any size. Rows that either leaves unlabeled are left out.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from dclust.algorithms import contingency
from dclust.algorithms.contingency import Contingency, Pairs
from dclust.errors import InputError
from dclust.io.labels.open import open_labels
from dclust.metrics.internal import cross_tabulate

if TYPE_CHECKING:
    import pandas as pd

_MAX_CELLS = 10**8


def _table(a: Any, b: Any) -> Contingency:
    return cross_tabulate(open_labels(a, place="a"), open_labels(b, place="b"))


def external_indices(a: Any, b: Any) -> dict[str, float]:
    """All external indices by name, from one contingency table."""
    return contingency.all_indices(_table(a, b))


def contingency_table(a: Any, b: Any) -> "pd.DataFrame":
    """The count of rows in each class of `a` (down) and `b` (across)."""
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


def quetelet(a: Any, b: Any, *, relative: bool = True) -> "pd.DataFrame":
    """For each class of `a`, how much commoner each class of `b` is there than in all rows.

    Relative: p(b | a) / p(b) - 1. Absolute: p(b | a) - p(b).
    """
    counts = contingency_table(a, b)
    within, overall = counts.div(counts.sum(axis=1), axis=0), counts.sum(axis=0) / np.sum(counts.to_numpy())
    return within / overall - 1 if relative else within - overall


def pair_counts(a: Any, b: Any) -> Pairs:
    """The pairs of rows that are together in both, in `a` only, in `b` only and in neither."""
    return contingency.pairs(_table(a, b))


def adjusted_rand(a: Any, b: Any) -> float:
    """Hubert and Arabie's adjusted Rand index: 1 for equal partitions, about 0 by chance."""
    return contingency.adjusted_rand(_table(a, b))


def rand(a: Any, b: Any) -> float:
    """The share of pairs of rows on which the two agree."""
    return contingency.rand(_table(a, b))


def jaccard(a: Any, b: Any) -> float:
    """Of the pairs that either puts together, the share that both do."""
    return contingency.jaccard(_table(a, b))


def fowlkes_mallows(a: Any, b: Any) -> float:
    """The geometric mean of precision and recall on pairs."""
    return contingency.fowlkes_mallows(_table(a, b))


def russel_rao(a: Any, b: Any) -> float:
    """The share of all pairs that both put together."""
    return contingency.russel_rao(_table(a, b))


def phi(a: Any, b: Any) -> float:
    """The correlation, over pairs, of being together in `a` and in `b`."""
    return contingency.phi(_table(a, b))


def mirkin_distance(a: Any, b: Any) -> float:
    """The share of pairs on which the two disagree: 1 - rand."""
    return contingency.mirkin_distance(_table(a, b))


def mirkin_mismatch(a: Any, b: Any) -> float:
    """Mirkin's M: the disagreements as a share of all N^2 ordered pairs."""
    return contingency.mirkin_mismatch(_table(a, b))


def normalised_mutual_information(a: Any, b: Any) -> float:
    """Mutual information over the mean of the two entropies."""
    return contingency.normalised_mutual_information(_table(a, b))


def normalised_entropy(a: Any, b: Any) -> float:
    """The entropy of `b` within the clusters of `a`, over its largest value; 0 is best."""
    return contingency.normalised_entropy(_table(a, b))


def janson_vegelius(a: Any, b: Any) -> float:
    """Janson and Vegelius's J, which corrects for the numbers of classes."""
    return contingency.janson_vegelius(_table(a, b))


def chi_squared(a: Any, b: Any) -> float:
    """Pearson's statistic over the number of rows."""
    return contingency.chi_squared(_table(a, b))


def tchouproff(a: Any, b: Any) -> float:
    """Tchouproff's T: chi_squared over the root of (K - 1)(L - 1)."""
    return contingency.tchouproff(_table(a, b))


def gini_gain(a: Any, b: Any) -> float:
    """By how much knowing `a` lowers the Gini impurity of `b`."""
    return contingency.gini_gain(_table(a, b))
