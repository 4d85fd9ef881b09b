"""These public functions describe clusters in tables: centers, contributions, features and typical rows.

They follow section 6.2 of B. Mirkin, "Clustering: A Data Recovery Approach" (2012). `LabeledData` opens a
user's rows and labels and runs the passes, here and for the other public functions of this package.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dclust.algorithms.indices import Requests
from dclust.algorithms.moments import ClusterMoments
from dclust.algorithms.silhouette import StratifiedSample
from dclust.data.dataset import Dataset
from dclust.engine.block import Array
from dclust.engine.executor import Executor
from dclust.engine.per_row import labeled
from dclust.engine.reduction import Plan, Reduction, Result
from dclust.errors import InputError
from dclust.explain.decomposition import KINDS, Decomposition, ratio
from dclust.explain.profile import ClusterStatistics
from dclust.explain.terms import FeatureNames, sample_size
from dclust.io.inputs import DataLike
from dclust.io.labels.codes import Attached, Labels, with_labels
from dclust.io.labels.open import LabelsLike
from dclust.metrics.internal import Scorer, open_labeled

if TYPE_CHECKING:
    import pandas as pd

MAX_CELLS = 10**8  # the limit on the number of clusters times the number of features
_MAX_ROWS = 1000  # the most exemplars of each kind for one cluster
OVERALL = "(all)"  # the name of the row or column that stands for all others


@dataclass(frozen=True)
class LabeledData:
    """This holds a user's rows and labels, and runs the passes that describe their clusters."""

    dataset: Dataset
    labels: Labels
    scorer: Scorer
    names: FeatureNames

    @classmethod
    def of(
        cls, X: DataLike, labels: LabelsLike, sample_weight: ArrayLike | None, scorer: Scorer | None = None
    ) -> Self:
        """Open the rows and labels, and raise InputError if there are no clusters or far too many."""
        dataset, opened = open_labeled(X, labels, sample_weight)
        count, schema = len(opened.classes), dataset.schema
        if not count:
            raise InputError(f"{opened.place}: no row has a label; give each row its cluster, or -1 for none")
        if count * (width := len(schema.numeric) + sum(schema.category_counts)) > MAX_CELLS:
            raise InputError(
                f"{opened.place}: {count:,} clusters times {width:,} columns and categories is past the "
                f"limit of {MAX_CELLS:,}; leave out the columns of most categories, or merge clusters"
            )
        return cls(dataset, opened, scorer or Scorer(), FeatureNames.of_schema(schema))

    def statistics(self) -> ClusterStatistics:
        """Return the clusters' statistics, without a sample, from one pass."""
        return self._run(self._first_pass(sampled=False))

    def count(
        self, second: Callable[[ClusterStatistics], Reduction[Any, Result]], *, sampled: bool
    ) -> tuple[ClusterStatistics, Result]:
        """Return the clusters' statistics, and the result of a second pass that is built from them.

        With `sampled`, the first pass also draws the sample on which rules and trees are searched.
        """

        def plan() -> Plan[tuple[ClusterStatistics, Result]]:
            statistics = yield from self._first_pass(sampled)
            return statistics, (yield second(statistics))

        return self._run(plan())

    def clusters(self, statistics: ClusterStatistics) -> list[Any]:
        """Return the user's label for each cluster."""
        return [self.labels.classes[label] for label in statistics.labels.tolist()]

    def _run(self, plan: Plan[Result]) -> Result:
        table = with_labels(self.dataset.table, [self.labels])
        with Executor(table, 16 * (len(self.names.columns) + 8)) as executor:
            return executor.run(labeled(Attached(0), plan))

    def _first_pass(self, sampled: bool) -> Plan[ClusterStatistics]:
        count, schema = len(self.labels.classes), self.dataset.schema
        requests: Requests = {"moments": ClusterMoments(count, schema.category_counts)}
        if sampled:
            size = self.scorer.sample_size or sample_size(count, len(schema.columns))
            requests["sample"] = StratifiedSample(int(size), int(self.scorer.seed), count)
        partition, scaling, results = yield from self.scorer.first_pass(schema, requests)
        if not len(partition):
            raise InputError(
                f"{self.labels.place}: no row with values and weight has a label; check labels and weights"
            )
        return ClusterStatistics.of(partition, scaling, results)


def all_clusters(statistics: ClusterStatistics) -> Array:
    """Return the numbers of all clusters."""
    return np.arange(len(statistics.partition))


def check_whole(name: str, value: Any, minimum: int, maximum: int | None = None) -> int:
    """Return the parameter as an int, or raise InputError if it is no whole number in the range."""
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or value < minimum or (maximum and value > maximum):
        limit = f" to {maximum:,}" if maximum else ""
        raise InputError(f"{name} is {value!r}; give a whole number from {minimum}{limit}")
    return int(value)


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> None:
    """Raise InputError unless the parameter is one of the choices."""
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} is {value!r}; give one of {', '.join(map(repr, choices))}")


# The public functions, and the class of one of their results.


@dataclass(frozen=True, repr=False, eq=False)
class Contributions:
    """This is the result of `contributions`. It prints as its `table`, in percent of the scatter."""

    _decomposition: Decomposition
    _clusters: list[Any]
    _names: list[str]
    _positions: Array  # of the features, or the columns, that are shown
    _by_category: bool

    @property
    def between(self) -> "pd.DataFrame":
        """Return the scatter that each cluster explains in each feature."""
        return self._frame(self._shown(self._decomposition.between), self._clusters)

    @property
    def total(self) -> "pd.Series":
        """Return the scatter of each feature."""
        return self._series(self._decomposition.totals, "total")

    @property
    def explained(self) -> float:
        """Return the fraction of all scatter that the clusters explain."""
        return float(ratio(self._decomposition.between.sum(), self._decomposition.total))

    @property
    def correlation_ratios(self) -> "pd.Series":
        """Return the fraction of each feature's scatter that the clusters explain."""
        return self.between.sum() / self.total

    @property
    def rci(self) -> "pd.DataFrame":
        """Return the relative contribution index of each cluster and feature.

        It is the feature's fraction of the cluster's contribution, divided by its fraction of the scatter,
        minus 1.
        """
        between, total = self.between, self.total
        return between.div(between.sum(axis=1), axis=0) / (total / total.sum()) - 1

    @property
    def table(self) -> "pd.DataFrame":
        """Return Mirkin's ScaD table: `between` with its sums, the unexplained scatter and the total."""
        between, total = self._shown(self._decomposition.between), self._shown(self._decomposition.totals)
        explained = between.sum(axis=0)
        values = np.vstack([between, explained, np.maximum(total - explained, 0), total])
        table = self._frame(values, [*self._clusters, "(explained)", "(unexplained)", "(total)"])
        table.insert(len(self._names), OVERALL, values.sum(axis=1), allow_duplicates=True)
        return table

    def split(self, first: Any, second: Any) -> "pd.Series":
        """Return the scatter of each feature that parting two clusters, or two lists of them, explains."""
        sides = [self._numbers(first), self._numbers(second)]
        if set(sides[0]) & set(sides[1]) or not all(sides):
            raise InputError(
                f"the sides are {first!r} and {second!r}; give each at least one cluster, and no cluster to "
                "both"
            )
        return self._series(self._decomposition.of_split(*sides), "split")

    def __repr__(self) -> str:
        return f"Percent of the scatter\n{self._percentages()!r}"

    def _repr_html_(self) -> str:
        return f"<p>Percent of the scatter</p>{self._percentages()._repr_html_() or ''}"

    def _percentages(self) -> "pd.DataFrame":
        return (self.table * float(ratio(100.0, self._decomposition.total))).round(2)

    def _numbers(self, given: Any) -> list[int]:
        clusters = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if unknown := [cluster for cluster in clusters if cluster not in self._clusters]:
            raise InputError(f"there is no cluster {unknown[0]!r}; give one of the labels")
        return sorted({self._clusters.index(cluster) for cluster in clusters})

    def _shown(self, values: Array) -> Array:
        return np.asarray(
            (values if self._by_category else self._decomposition.by_column(values))[..., self._positions]
        )

    def _frame(self, values: Array, index: list[Any]) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(values, pd.Index(index, name="cluster"), self._names)

    def _series(self, values: Array, name: str) -> "pd.Series":
        return self._frame(self._shown(values)[None], [name]).iloc[0]


def contributions(
    X: DataLike,
    labels: LabelsLike,
    *,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
    by_category: bool = False,
) -> Contributions:
    """Compute how much of the scatter each cluster explains in each column.

    A cluster of N rows whose center has the coordinate c, in centered and scaled data, explains N c^2.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Rows labeled -1, or missing, are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.
    by_category : bool, default=False
        If True, each category is shown on its own. Otherwise the categories of a column are added up.

    Returns
    -------
    Contributions
        An object that prints as a table in percent. It has the frames `between`, `rci` and `table`, the
        series `total` and `correlation_ratios`, the fraction `explained`, and the method `split`.

    Notes
    -----
    `between` holds the scatter that each cluster explains in each column, and `total` the scatter of each
    column. `table` is Mirkin's ScaD table, which adds their sums and the unexplained scatter. `explained` is
    the explained fraction of all scatter, and `correlation_ratios` is that of each column.

    `rci` is the relative contribution index: a column's fraction of what the cluster explains, divided by its
    fraction of all scatter, minus 1. `split(first, second)` returns what parting two clusters, or two lists
    of them, explains in each column.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.2.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import metrics
    >>> X = pd.DataFrame({"age": [20, 22, 27, 58, 60, 65], "spend": [9, 10, 14, 12, 13, 20]})
    >>> metrics.contributions(X, [0, 0, 0, 1, 1, 1]).correlation_ratios.round(2).to_dict()
    {'age': 0.98, 'spend': 0.32}
    """
    data = LabeledData.of(X, labels, sample_weight, Scorer(scale))
    statistics, names = data.statistics(), data.names
    positions, shown = np.array(names.in_input_order), list(names.input_order)
    if by_category:
        positions, shown = statistics.decomposition.named_features(names)
    return Contributions(
        statistics.decomposition, data.clusters(statistics), shown, positions, bool(by_category)
    )


def cluster_centers(
    X: DataLike, labels: LabelsLike, *, sample_weight: ArrayLike | None = None, compare: str | None = None
) -> "pd.DataFrame":
    """Tabulate each cluster's means in the input's units, and its fraction of each category.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Rows labeled -1, or missing, are left out.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    compare : {"difference", "relative", "zscore"}, default=None
        How to set each mean against that of all rows: as their difference, as their ratio minus 1, or as
        their difference in standard deviations. By default the means themselves are given.

    Returns
    -------
    pandas.DataFrame
        A row for each cluster, and a column for each numeric column and each category. Without `compare`, a
        last row named "(all)" holds the means of all rows.

    Notes
    -----
    A category's column has a name such as "plan = plus". For a category, "relative" is the Quetelet index. It
    is NaN in a numeric column that has negative values.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.2.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import metrics
    >>> X = pd.DataFrame({"age": [20, 22, 27, 58, 60, 65], "spend": [9, 10, 14, 12, 13, 20]})
    >>> metrics.cluster_centers(X, [0, 0, 0, 1, 1, 1]).round(1)
              age  spend
    cluster
    0        23.0   11.0
    1        61.0   15.0
    (all)    42.0   13.0
    """
    import pandas as pd

    check_choice("compare", compare, (None, "difference", "relative", "zscore"))
    data = LabeledData.of(X, labels, sample_weight)
    statistics = data.statistics()
    decomposition, clusters = statistics.decomposition, data.clusters(statistics)
    if compare is None:
        values, clusters = np.vstack([decomposition.means, decomposition.mean]), [*clusters, OVERALL]
    elif compare == "relative":
        values = decomposition.relative_differences(slice(None), statistics.moments.low)
    else:
        values = (
            decomposition.standard_scores(slice(None))
            if compare == "zscore"
            else decomposition.means - decomposition.mean
        )
    features, names = decomposition.named_features(data.names)
    return pd.DataFrame(values[:, features], pd.Index(clusters, name="cluster"), names)


def distinguishing_features(
    X: DataLike,
    labels: LabelsLike,
    *,
    n_features: int = 5,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
) -> "pd.DataFrame":
    """List the columns that set each cluster apart most, by falling relative contribution index.

    A categorical column appears once, with the category that says most about the cluster. The order does not
    depend on `scale`.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Rows labeled -1, or missing, are left out.
    n_features : int, default=5
        The most columns to list for each cluster.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.

    Returns
    -------
    pandas.DataFrame
        A row for each cluster and feature. Its columns are the cluster's "mean", the "overall" mean, their
        "relative" difference, their difference as a "zscore", the relative contribution index "rci", and the
        "contribution" as a fraction of all scatter.

    Notes
    -----
    `contributions` defines "rci". It has no direction, so read from "zscore" whether the cluster is high or
    low. A large "rci" means little if the "contribution" is tiny.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.2.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import metrics
    >>> X = pd.DataFrame({"age": [20, 22, 27, 58, 60, 65], "spend": [9, 10, 14, 12, 13, 20]})
    >>> metrics.distinguishing_features(X, [0, 0, 0, 1, 1, 1], n_features=1)[["mean", "overall"]].round(1)
                     mean  overall
    cluster feature
    0       age      23.0     42.0
    1       age      61.0     42.0
    """
    import pandas as pd

    count = check_whole("n_features", n_features, 1)
    data = LabeledData.of(X, labels, sample_weight, Scorer(scale))
    statistics, names = data.statistics(), data.names
    decomposition, lines = statistics.decomposition, []
    for k, cluster in enumerate(data.clusters(statistics)):
        figures = (
            decomposition.means[k],
            decomposition.mean,
            decomposition.relative_differences(k, statistics.moments.low),
            decomposition.standard_scores(k),
            decomposition.relative_contributions(k),
            ratio(decomposition.between[k], decomposition.total),
        )
        for column, feature in decomposition.leading(k, count, names.in_input_order):
            lines.append(
                (cluster, decomposition.name(column, feature, names), *(own[feature] for own in figures))
            )
    header = ["cluster", "feature", "mean", "overall", "relative", "zscore", "rci", "contribution"]
    return pd.DataFrame(lines, columns=header).set_index(header[:2])


def category_indices(
    X: DataLike,
    labels: LabelsLike,
    *,
    n_categories: int | None = 10,
    min_count: float = 5,
    sample_weight: ArrayLike | None = None,
) -> "pd.DataFrame":
    """List the categories that are most over-represented in each cluster, by falling Quetelet index.

    The Quetelet index is a category's fraction of the cluster, divided by its fraction of all rows, minus 1.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Rows labeled -1, or missing, are left out.
    n_categories : int or None, default=10
        The most categories to list for each cluster. None lists all.
    min_count : float, default=5
        A category is left out if fewer of the cluster's rows have it.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.

    Returns
    -------
    pandas.DataFrame
        A row for each cluster and category. It has the "count" of rows in both, the category's "share" of the
        cluster and its "overall" one, "quetelet", "difference", "recall", "f_measure", "mean_share",
        "jaccard", and the hypergeometric "p_value", which is NaN with weights.

    Notes
    -----
    "difference" is "share" minus "overall", and "recall" is the cluster's fraction of the category.
    "f_measure" and "mean_share" are the harmonic and the arithmetic mean of "share" and "recall". "jaccard"
    is "count" divided by the number of rows in the cluster or the category.

    The p-value means nothing for a column that the fit used, and in large data it is tiny for almost any
    difference.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.2.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import metrics
    >>> X = pd.DataFrame({"plan": ["basic"] * 10 + ["plus"] * 10})
    >>> metrics.category_indices(X, [0] * 8 + [1] * 12)[["count", "quetelet"]].round(2)
                             count  quetelet
    cluster column category
    0       plan   basic       8.0      1.00
    1       plan   plus       10.0      0.67
    """
    import pandas as pd

    count = None if n_categories is None else check_whole("n_categories", n_categories, 1)
    if not isinstance(min_count, int | float | np.number) or not min_count >= 0:
        raise InputError(f"min_count is {min_count!r}; give a number of rows from 0")
    data = LabeledData.of(X, labels, sample_weight)
    if not data.names.categories:
        raise InputError(
            f"{data.dataset.table.form.place}: it has no categorical column; name those that hold "
            "codes with dclust.open(..., categorical=[...])"
        )
    statistics, names = data.statistics(), data.names
    decomposition, partition, width = statistics.decomposition, statistics.partition, names.n_numeric
    features = decomposition.in_order([column for column in names.in_input_order if column >= width])
    overlaps = partition.clusters.categories[:, features - width]
    sizes = statistics.scaling.by_column(np.add, partition.clusters.categories)[:, features - width]
    totals, n_present = partition.whole.categories[0, features - width], decomposition.present[features]

    indices = np.nan_to_num(ratio(overlaps * n_present, sizes * totals) - 1, nan=-np.inf)
    indices[overlaps < min_count * partition.unit] = -np.inf
    best = np.array(
        [np.lexsort((-own, -index))[:count] for own, index in zip(overlaps, indices, strict=True)]
    )
    clusters, ranks = np.nonzero(np.take_along_axis(indices, best, axis=1) > -np.inf)
    at = best[clusters, ranks]
    columns = np.searchsorted(decomposition.starts, features[at], side="right") - 1
    known = data.clusters(statistics)
    keys = [
        [known[k] for k in clusters],
        [names.columns[column] for column in columns],
        list(map(names.category, columns, features[at] - decomposition.starts[columns])),
    ]
    cells = overlaps[clusters, at], sizes[clusters, at], totals[at], n_present[at]
    figures = _overlap_figures(*cells, is_weighted=data.dataset.table.weights is not None)
    return pd.DataFrame(figures, pd.MultiIndex.from_arrays(keys, names=["cluster", "column", "category"]))


def _overlap_figures(
    overlap: Array, cluster: Array, category: Array, n_present: Array, is_weighted: bool
) -> dict[str, Any]:
    """Return the columns of `category_indices`.

    The arguments are weight sums: of the rows in both the cluster and the category, in the cluster, in the
    category, and of all rows that have a value in the column.
    """
    from scipy.stats import hypergeom

    return {
        "count": overlap,
        "share": overlap / cluster,
        "overall": category / n_present,
        "quetelet": overlap * n_present / (cluster * category) - 1,
        "difference": overlap / cluster - category / n_present,
        "recall": overlap / category,
        "f_measure": 2 * overlap / (cluster + category),
        "mean_share": (overlap / cluster + overlap / category) / 2,
        "jaccard": overlap / (cluster + category - overlap),
        "p_value": np.nan if is_weighted else hypergeom.sf(overlap - 1, n_present, category, cluster),
    }


def typical_rows(
    X: DataLike,
    labels: LabelsLike,
    *,
    n_rows: int = 1,
    sample_weight: ArrayLike | None = None,
    scale: str = "none",
) -> "pd.DataFrame":
    """Find the rows that stand for each cluster.

    A "typical" row is nearest to its cluster's center. A "pronounced" row lies farthest out in the center's
    direction from the mean of all rows, so it shows the cluster's tendency at its strongest.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    labels : array-like of shape (n_samples,) or path
        Each row's cluster: a vector, a file or a run folder. Rows labeled -1, or missing, are left out.
    n_rows : int, default=1
        The number of rows of each kind for each cluster, up to 1,000.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are scaled, as in `KMeans`. Give the scaling that the fit used.

    Returns
    -------
    pandas.DataFrame
        The rows' values. The index holds the cluster, the kind, the row's number from 0, and its score: the
        squared distance to the center, or the inner product with it.

    Notes
    -----
    A "pronounced" row may be an outlier. The report calls it "extreme". A missing value adds its column's
    variance to the squared distance, so that no row looks typical for what it lacks. Among equal rows the
    earlier one wins.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.2.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust import metrics
    >>> X = pd.DataFrame({"age": [20, 22, 27, 58, 60, 65], "spend": [9, 10, 14, 12, 13, 20]})
    >>> metrics.typical_rows(X, [0, 0, 0, 1, 1, 1]).droplevel("score")
                             age  spend
    cluster kind       row
    0       typical    1    22.0   10.0
            pronounced 0    20.0    9.0
    1       typical    4    60.0   13.0
            pronounced 5    65.0   20.0
    """
    import pandas as pd

    count = check_whole("n_rows", n_rows, 1, _MAX_ROWS)
    data = LabeledData.of(X, labels, sample_weight, Scorer(scale))
    names, columns = data.names, np.arange(len(data.names.columns))
    statistics, found = data.count(
        lambda statistics: statistics.exemplar_search(all_clusters(statistics), columns, count), sampled=False
    )
    at, known = np.nonzero(found.scores < np.inf), data.clusters(statistics)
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
