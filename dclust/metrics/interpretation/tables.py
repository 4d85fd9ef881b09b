"""The public aids that are tables: centres, distinguishing features, Quetelet indices and typical rows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.metrics.interpretation.asking import Question, all_clusters, check_choice, check_whole
from dclust.metrics.interpretation.decomposition import ratio
from dclust.metrics.interpretation.representatives import KINDS
from dclust.metrics.scoring import Scorer

if TYPE_CHECKING:
    import pandas as pd

OVERALL = "(all)"
_MOST_ROWS = 1000


def cluster_centers(
    X: Any, labels: Any, *, sample_weight: Any = None, compare: str | None = None
) -> "pd.DataFrame":
    """Each cluster's means in the input's units and its shares of the categories; last, those of all rows.

    `compare` sets them against the overall ones instead: as a "difference", a "relative" one, or a "zscore".
    """
    import pandas as pd

    check_choice("compare", compare, (None, "difference", "relative", "zscore"))
    question = Question.of(X, labels, sample_weight)
    survey = question.survey()
    parts, clusters = survey.parts, question.clusters(survey)
    if compare is None:
        values, clusters = np.vstack([parts.means, parts.mean]), [*clusters, OVERALL]
    elif compare == "relative":
        values = parts.relative_differences(slice(None), survey.moments.low)
    else:
        values = parts.standard_scores(slice(None)) if compare == "zscore" else parts.means - parts.mean
    features, names = parts.named_features(question.names)
    return pd.DataFrame(values[:, features], pd.Index(clusters, name="cluster"), names)


def distinguishing_features(
    X: Any, labels: Any, *, n_features: int = 5, sample_weight: Any = None, scale: str = "none"
) -> "pd.DataFrame":
    """For each cluster, the columns that set it apart most, by falling relative contribution index.

    A categorical column appears once, with its most telling category. The order does not depend on `scale`.
    """
    import pandas as pd

    count = check_whole("n_features", n_features, 1)
    question = Question.of(X, labels, sample_weight, Scorer(scale))
    survey, names = question.survey(), question.names
    parts, lines = survey.parts, []
    for k, cluster in enumerate(question.clusters(survey)):
        figures = (
            parts.means[k],
            parts.mean,
            parts.relative_differences(k, survey.moments.low),
            parts.standard_scores(k),
            parts.relative_contributions(k),
            ratio(parts.between[k], parts.total),
        )
        for column, feature in parts.leading(k, count, names.in_input_order):
            lines.append((cluster, parts.name(column, feature, names), *(own[feature] for own in figures)))
    header = ["cluster", "feature", "mean", "overall", "relative", "zscore", "rci", "contribution"]
    return pd.DataFrame(lines, columns=header).set_index(header[:2])


def category_indices(
    X: Any, labels: Any, *, n_categories: int | None = 10, min_count: float = 5, sample_weight: Any = None
) -> "pd.DataFrame":
    """For each cluster, the categories that are most over-represented in it, by falling Quetelet index.

    One with less than `min_count` of the cluster's rows is left out. `n_categories=None` lists all others.
    """
    import pandas as pd

    count = None if n_categories is None else check_whole("n_categories", n_categories, 1)
    if not isinstance(min_count, int | float | np.number) or not min_count >= 0:
        raise InputError(f"min_count is {min_count!r}; give a number of rows from 0")
    question = Question.of(X, labels, sample_weight)
    if not question.names.categories:
        raise InputError(
            f"{question.dataset._table.form.place}: it has no categorical column; name those that hold "
            "codes with dclust.open(..., categorical=[...])"
        )
    survey, names = question.survey(), question.names
    parts, partition, width = survey.parts, survey.partition, names.n_numeric
    features = parts.in_order([column for column in names.in_input_order if column >= width])
    overlaps = partition.clusters.categories[:, features - width]
    sizes = survey.space.by_column(np.add, partition.clusters.categories)[:, features - width]
    totals, everyone = partition.whole.categories[0, features - width], parts.present[features]

    indices = np.nan_to_num(ratio(overlaps * everyone, sizes * totals) - 1, nan=-np.inf)
    indices[overlaps < min_count * partition.unit] = -np.inf
    best = np.array(
        [np.lexsort((-own, -index))[:count] for own, index in zip(overlaps, indices, strict=True)]
    )
    clusters, ranks = np.nonzero(np.take_along_axis(indices, best, axis=1) > -np.inf)
    at = best[clusters, ranks]
    columns = np.searchsorted(parts.starts, features[at], side="right") - 1
    known = question.clusters(survey)
    keys = [
        [known[k] for k in clusters],
        [names.columns[column] for column in columns],
        list(map(names.category, columns, features[at] - parts.starts[columns])),
    ]
    cells = overlaps[clusters, at], sizes[clusters, at], totals[at], everyone[at]
    figures = _overlap_figures(*cells, is_weighted=question.dataset._table.weights is not None)
    return pd.DataFrame(figures, pd.MultiIndex.from_arrays(keys, names=["cluster", "column", "category"]))


def _overlap_figures(
    overlap: Array, cluster: Array, category: Array, everyone: Array, is_weighted: bool
) -> dict[str, Any]:
    from scipy.stats import hypergeom

    return {
        "count": overlap,
        "share": overlap / cluster,
        "overall": category / everyone,
        "quetelet": overlap * everyone / (cluster * category) - 1,
        "difference": overlap / cluster - category / everyone,
        "recall": overlap / category,
        "f_measure": 2 * overlap / (cluster + category),
        "mean_share": (overlap / cluster + overlap / category) / 2,
        "jaccard": overlap / (cluster + category - overlap),
        "p_value": np.nan if is_weighted else hypergeom.sf(overlap - 1, everyone, category, cluster),
    }


def typical_rows(
    X: Any, labels: Any, *, n_rows: int = 1, sample_weight: Any = None, scale: str = "none"
) -> "pd.DataFrame":
    """Each cluster's `typical` rows, nearest to its centre, and `pronounced` ones, farthest out its way.

    The index holds the row's number, from 0, and its score: the squared distance, or the inner product.
    """
    import pandas as pd

    count = check_whole("n_rows", n_rows, 1, _MOST_ROWS)
    question = Question.of(X, labels, sample_weight, Scorer(scale))
    names, columns = question.names, np.arange(len(question.names.columns))
    survey, found = question.count(
        lambda survey: survey.representing(all_clusters(survey), columns, count), sampled=False
    )
    at, known = np.nonzero(found.scores < np.inf), question.clusters(survey)
    keys = [
        [known[k] for k in at[0]],
        np.array(KINDS)[at[1]],
        found.rows[at],
        found.scores[at] * (1 - 2 * at[1]),
    ]
    values: list[Any] = list(found.numbers[at].T)
    for column, codes in enumerate(found.codes[at].T.tolist(), names.n_numeric):
        values.append([names.category(column, code) for code in codes])
    return pd.DataFrame(
        {names.columns[column]: values[column] for column in names.in_input_order},
        pd.MultiIndex.from_arrays(keys, names=["cluster", "kind", "row", "score"]),
    )
