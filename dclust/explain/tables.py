"""These public functions describe clusters in tables: centers, contributions, features and typical rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self

import numpy as np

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
from dclust.io.labels.codes import Attached, Labels, with_labels
from dclust.metrics.internal import Scorer, open_labeled

if TYPE_CHECKING:
    import pandas as pd


# Running an aid on a user's rows and labels.


MAX_CELLS = 10**8


@dataclass(frozen=True)
class Question:
    dataset: Dataset
    labels: Labels
    scorer: Scorer
    names: FeatureNames

    @classmethod
    def of(cls, X: Any, labels: Any, sample_weight: Any, scorer: Scorer | None = None) -> Self:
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
        """One pass."""
        return self._run(self._survey(sampled=False))

    def count(
        self, second: Callable[[ClusterStatistics], Reduction[Any, Result]], *, sampled: bool
    ) -> tuple[ClusterStatistics, Result]:
        """Two passes."""

        def plan() -> Plan[tuple[ClusterStatistics, Result]]:
            statistics = yield from self._survey(sampled)
            return statistics, (yield second(statistics))

        return self._run(plan())

    def clusters(self, statistics: ClusterStatistics) -> list[Any]:
        """The user's names for them."""
        return [self.labels.classes[label] for label in statistics.labels.tolist()]

    def _run(self, plan: Plan[Result]) -> Result:
        table = with_labels(self.dataset.table, [self.labels])
        with Executor(table, 16 * (len(self.names.columns) + 8)) as executor:
            return executor.run(labeled(Attached(0), plan))

    def _survey(self, sampled: bool) -> Plan[ClusterStatistics]:
        count, schema = len(self.labels.classes), self.dataset.schema
        requests: Requests = {"moments": ClusterMoments(count, schema.category_counts)}
        if sampled:
            size = self.scorer.sample_size or sample_size(count, len(schema.columns))
            requests["sample"] = StratifiedSample(int(size), int(self.scorer.seed), count)
        partition, scaling, answers = yield from self.scorer.first_pass(schema, requests)
        if not len(partition):
            raise InputError(
                f"{self.labels.place}: no row with values and weight has a label; check labels and weights"
            )
        return ClusterStatistics.of(partition, scaling, answers)


def all_clusters(statistics: ClusterStatistics) -> Array:
    return np.arange(len(statistics.partition))


def check_whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most and value > most):
        limit = f" to {most:,}" if most else ""
        raise InputError(f"{name} is {value!r}; give a whole number from {least}{limit}")
    return int(value)


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} is {value!r}; give one of {', '.join(map(repr, choices))}")


# The public decomposition of the scatter: what each cluster and each feature contributes.


@dataclass(frozen=True, repr=False, eq=False)
class Contributions:
    """It prints as `table`, in percent of the scatter."""

    _parts: Decomposition
    _clusters: list[Any]
    _names: list[str]
    _picks: Array  # features or columns
    _by_category: bool

    @property
    def between(self) -> "pd.DataFrame":
        """B: the scatter that each cluster explains in each feature."""
        return self._frame(self._shown(self._parts.between), self._clusters)

    @property
    def total(self) -> "pd.Series":
        """T: the scatter of each feature."""
        return self._series(self._parts.totals, "total")

    @property
    def explained(self) -> float:
        """The share of all scatter that the clusters explain."""
        return float(ratio(self._parts.between.sum(), self._parts.total))

    @property
    def correlation_ratios(self) -> "pd.Series":
        """The share of each feature's scatter that the clusters explain."""
        return self.between.sum() / self.total

    @property
    def rci(self) -> "pd.DataFrame":
        """A feature's share of a cluster's contribution, over its share of the scatter, less 1."""
        between, total = self.between, self.total
        return between.div(between.sum(axis=1), axis=0) / (total / total.sum()) - 1

    @property
    def table(self) -> "pd.DataFrame":
        """Mirkin's ScaD table: `between` with its sums, the unexplained scatter and the total."""
        between, total = self._shown(self._parts.between), self._shown(self._parts.totals)
        explained = between.sum(axis=0)
        values = np.vstack([between, explained, np.maximum(total - explained, 0), total])
        table = self._frame(values, [*self._clusters, "(explained)", "(unexplained)", "(total)"])
        table.insert(len(self._names), "(all)", values.sum(axis=1), allow_duplicates=True)
        return table

    def split(self, first: Any, second: Any) -> "pd.Series":
        """The scatter of each feature that parting two clusters explains, or two lists of clusters."""
        sides = [self._numbers(first), self._numbers(second)]
        if set(sides[0]) & set(sides[1]) or not all(sides):
            raise InputError(f"the sides are {first!r} and {second!r}; give each its own clusters")
        return self._series(self._parts.of_split(*sides), "split")

    def __repr__(self) -> str:
        return f"Percent of the scatter\n{self._percentages()!r}"

    def _repr_html_(self) -> str:
        return f"<p>Percent of the scatter</p>{self._percentages()._repr_html_() or ''}"

    def _percentages(self) -> "pd.DataFrame":
        return (self.table * float(ratio(100.0, self._parts.total))).round(2)

    def _numbers(self, given: Any) -> list[int]:
        clusters = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if unknown := [cluster for cluster in clusters if cluster not in self._clusters]:
            raise InputError(f"there is no cluster {unknown[0]!r}; give one of the labels")
        return sorted({self._clusters.index(cluster) for cluster in clusters})

    def _shown(self, values: Array) -> Array:
        return np.asarray((values if self._by_category else self._parts.by_column(values))[..., self._picks])

    def _frame(self, values: Array, index: list[Any]) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(values, pd.Index(index, name="cluster"), self._names)

    def _series(self, values: Array, name: str) -> "pd.Series":
        return self._frame(self._shown(values)[None], [name]).iloc[0]


def contributions(
    X: Any, labels: Any, *, sample_weight: Any = None, scale: str = "none", by_category: bool = False
) -> Contributions:
    """The scatter that each cluster explains in each column, or with `by_category` in each category."""
    question = Question.of(X, labels, sample_weight, Scorer(scale))
    statistics, names = question.statistics(), question.names
    picks, shown = np.array(names.in_input_order), list(names.input_order)
    if by_category:
        picks, shown = statistics.decomposition.named_features(names)
    return Contributions(
        statistics.decomposition, question.clusters(statistics), shown, picks, bool(by_category)
    )


# The public aids that are tables: centers, distinguishing features, Quetelet indices and typical rows.


OVERALL = "(all)"
_MAX_ROWS = 1000


def cluster_centers(
    X: Any, labels: Any, *, sample_weight: Any = None, compare: str | None = None
) -> "pd.DataFrame":
    """Each cluster's means in the input's units and its shares of the categories; last, those of all rows.

    `compare` sets them against the overall ones instead: as a "difference", a "relative" one, or a "zscore".
    """
    import pandas as pd

    check_choice("compare", compare, (None, "difference", "relative", "zscore"))
    question = Question.of(X, labels, sample_weight)
    statistics = question.statistics()
    parts, clusters = statistics.decomposition, question.clusters(statistics)
    if compare is None:
        values, clusters = np.vstack([parts.means, parts.mean]), [*clusters, OVERALL]
    elif compare == "relative":
        values = parts.relative_differences(slice(None), statistics.moments.low)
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
    statistics, names = question.statistics(), question.names
    parts, lines = statistics.decomposition, []
    for k, cluster in enumerate(question.clusters(statistics)):
        figures = (
            parts.means[k],
            parts.mean,
            parts.relative_differences(k, statistics.moments.low),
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
            f"{question.dataset.table.form.place}: it has no categorical column; name those that hold "
            "codes with dclust.open(..., categorical=[...])"
        )
    statistics, names = question.statistics(), question.names
    parts, partition, width = statistics.decomposition, statistics.partition, names.n_numeric
    features = parts.in_order([column for column in names.in_input_order if column >= width])
    overlaps = partition.clusters.categories[:, features - width]
    sizes = statistics.scaling.by_column(np.add, partition.clusters.categories)[:, features - width]
    totals, everyone = partition.whole.categories[0, features - width], parts.present[features]

    indices = np.nan_to_num(ratio(overlaps * everyone, sizes * totals) - 1, nan=-np.inf)
    indices[overlaps < min_count * partition.unit] = -np.inf
    best = np.array(
        [np.lexsort((-own, -index))[:count] for own, index in zip(overlaps, indices, strict=True)]
    )
    clusters, ranks = np.nonzero(np.take_along_axis(indices, best, axis=1) > -np.inf)
    at = best[clusters, ranks]
    columns = np.searchsorted(parts.starts, features[at], side="right") - 1
    known = question.clusters(statistics)
    keys = [
        [known[k] for k in clusters],
        [names.columns[column] for column in columns],
        list(map(names.category, columns, features[at] - parts.starts[columns])),
    ]
    cells = overlaps[clusters, at], sizes[clusters, at], totals[at], everyone[at]
    figures = _overlap_figures(*cells, is_weighted=question.dataset.table.weights is not None)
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
    """Each cluster's `typical` rows, nearest to its center, and `pronounced` ones, farthest out its way.

    The index holds the row's number, from 0, and its score: the squared distance, or the inner product.
    """
    import pandas as pd

    count = check_whole("n_rows", n_rows, 1, _MAX_ROWS)
    question = Question.of(X, labels, sample_weight, Scorer(scale))
    names, columns = question.names, np.arange(len(question.names.columns))
    statistics, found = question.count(
        lambda statistics: statistics.representing(all_clusters(statistics), columns, count), sampled=False
    )
    at, known = np.nonzero(found.scores < np.inf), question.clusters(statistics)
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
