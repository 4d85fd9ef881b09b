"""A cluster profile holds all that a report says of a partition's rows.

`indices_and_profile` finds it in the two passes that the internal indices make anyway. The first gives the
`ClusterStatistics`, from whose sample the rules and the tree are searched. The second counts those on all
rows and finds the exemplars, which completes the `ClusterProfile`.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dclust.algorithms.contingency import best_overlaps, tabulate
from dclust.algorithms.indices import IndexPasses, Indices, Requests, run_requests
from dclust.algorithms.moments import Moments, PartitionMoments, Scatter
from dclust.algorithms.silhouette import Strata
from dclust.data.centers import Centers, MetricContext
from dclust.data.profile import Profiling
from dclust.data.scaling import FeatureScaling
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Fused, Plan, Reduction, together
from dclust.engine.sampling import RNG, SampledRows
from dclust.engine.settings import release_freed_memory
from dclust.errors import DclustWarning
from dclust.explain.decomposition import KINDS, Decomposition, Exemplars, ExemplarSearch, ratio
from dclust.explain.rules import RuleSearch
from dclust.explain.terms import ColumnReader, Examples, FeatureNames, sample_size
from dclust.explain.tree import Branch, CountedRule, LeafCounts, RuleCounts, default_depth, grow

# These limits keep a cluster profile small.
MAX_CLUSTERS = 256  # only this many of the heaviest clusters are described
_MAX_DEPTH = 8  # of the decision tree
_ROW_VALUES = 2**16  # the most values in the typical rows of all clusters together
_MAX_NAME_LENGTH = 200

# These settings are for the figures of how far each cluster can be trusted.
_BORDER = 1.1  # a row is borderline if another center is at most this many times as far as its own
_COPIES, _ITERATIONS = 8, 8  # the runs of K-Means on halves of the sample, and the iterations of each
_SEED_ROWS = 3  # a run starts from the mean of this many rows of each cluster
_MAX_WORK = 2**28  # the most multiply-adds in one iteration
_CATEGORY_WORK = 512  # the multiply-adds that a category costs there, for each cluster
_ROWS_PER_CLUSTER, _MIN_ROWS = 40, 4000  # the sample is thinned to about the larger of the two sizes
_REPRODUCED = 0.85  # the fraction of labels that the nearest centers must reproduce

Record = dict[str, Any]  # a JSON object


@dataclass(frozen=True)
class ClusterStatistics:
    """This holds what the first pass finds, and builds the reductions of the second.

    Clusters are numbered as in the partition: consecutively, leaving out the labels that have no rows.
    """

    partition: PartitionMoments
    scaling: FeatureScaling
    moments: Moments
    sample: SampledRows | None

    @classmethod
    def of(cls, partition: PartitionMoments, scaling: FeatureScaling, results: dict[str, Any]) -> Self:
        """Take the moments, and the sample if one was drawn, from the results of the first pass."""
        return cls(partition, scaling, results["moments"], results.get("sample"))

    @cached_property
    def labels(self) -> Array:
        """Return the label of each cluster."""
        return np.flatnonzero(self.partition.numbering >= 0)

    @cached_property
    def decomposition(self) -> Decomposition:
        """Return the decomposition of the scatter over clusters and features."""
        return Decomposition(self.partition, self.scaling)

    @cached_property
    def scatter(self) -> Scatter:
        """Return the scatter about the means. Modes would hide how the categories are spread."""
        return Scatter(self.partition, self.scaling, modal=False)

    @cached_property
    def missing_fractions(self) -> Array:
        """Return the fraction of each column that is missing, by weight."""
        masses, width = self.moments.weight_sums.total(), self.scaling.n_numeric
        whole, amounts = masses.integers[0, 0], masses.integers[0, 1:]  # all in one unit
        absent = [whole - amounts[columns].sum() for columns in self.scaling.share_columns]
        return np.array([amount / whole for amount in (*amounts[:width], *absent)], np.float64)

    @cached_property
    def strata(self) -> Strata:
        """Return the sample, sorted by cluster."""
        assert self.sample is not None
        return Strata.of(self.scatter, self.sample)

    @cached_property
    def examples(self) -> Examples:
        """Return a copy of the sample in the form on which rules and trees are searched."""
        return Examples.of(self.strata, self.missing_fractions > 0)

    def release_examples(self) -> None:
        """Free the copy that `examples` made. It is made again if it is needed."""
        vars(self).pop("examples", None)

    def exemplar_search(self, clusters: Array, columns: Array, count: int) -> ExemplarSearch:
        """Return the reduction that finds `count` exemplars of each kind for these clusters."""
        return ExemplarSearch.of(
            self.decomposition, clusters, self._numbering(clusters), np.sort(columns), count
        )

    def rule_counts(self, clusters: Array, search: RuleSearch) -> RuleCounts:
        """Search a rule for each of these clusters, and return the reduction that counts them."""
        rules = [search.rule(self.examples, cluster) for cluster in clusters.tolist()]
        return RuleCounts(self._numbering(clusters), self.partition.weight, rules)

    def leaf_counts(self, max_depth: int, criterion: str = "auto") -> LeafCounts:
        """Grow a decision tree, and return the reduction that counts it on all rows."""
        tree = grow(self.examples, max_depth, criterion)
        return LeafCounts(self.partition.numbering, self.partition.weight, tree)

    def _numbering(self, clusters: Array) -> Array:
        """Return each label's position among these clusters, or -1 if it is not among them."""
        numbering = np.full(len(self.partition.numbering), -1, np.int32)
        numbering[self.labels[clusters]] = np.arange(len(clusters))
        return numbering


@dataclass(frozen=True)
class ClusterProfile:
    """This is the description of a partition: its statistics, exemplars, rules and decision tree."""

    statistics: ClusterStatistics
    clusters: Array  # the clusters that are described, in rising order
    columns: Array  # the columns in which rows are shown: all, or those that contribute most
    exemplars: Exemplars
    rules: list[CountedRule] | None  # None if there is only one cluster
    tree: Branch | None  # None if there is only one cluster, or too many
    seed: int

    def record(self, reader: ColumnReader) -> Record:
        """Return the profile in JSON's types. Its size is bounded, and only "rows" holds input rows.

        Fractions run from 0 to 1, clusters go by their labels, and rows count from 0.
        """
        statistics, names = self.statistics, FeatureNames.of_reader(reader)
        short = names.cut(_MAX_NAME_LENGTH)
        contributions = ratio(statistics.decomposition.between.sum(axis=1), statistics.decomposition.total)
        rules: Sequence[CountedRule | None] = self.rules or (None,) * len(self.clusters)
        clusters = [
            {"cluster": statistics.labels[k], "contribution": contributions[k], "rule": _rule(rule, short)}
            | figures
            for k, rule, figures in zip(
                self.clusters, rules, reliability(statistics, self.clusters, self.seed), strict=True
            )
        ]
        tree = self._tree(self.tree, short) if self.tree else None
        rows = self._rows(self.exemplars, short, names.in_input_order)
        record: Record = _plain({"clusters": clusters, "tree": tree, "rows": rows})
        return record

    def _tree(self, root: Branch, names: FeatureNames) -> Record:
        def node(branch: Branch) -> Record:
            return branch.figures(root.weights) | {
                "cluster": self.statistics.labels[branch.cluster],
                "enriched": self.statistics.labels[branch.enriched],
                "condition": branch.condition and branch.condition.text(names),
                "children": [node(child) for child in branch.children],
            }

        return {"accuracy": root.accuracy, "n_leaves": len(root.leaves), "root": node(root)}

    def _rows(self, found: Exemplars, names: FeatureNames, order: list[int]) -> Record:
        shown = np.array(order)[np.isin(order, self.columns)].tolist()

        def row(at: tuple[int, int, int]) -> Record:
            values = found.values(at, self.columns, names)
            return {"row": found.rows[at], "values": [values[column] for column in shown]}

        return {"columns": [names.columns[column] for column in shown]} | {
            name: [[row((k, kind, rank)) for rank in found.ranks(k, kind)] for k in range(len(self.clusters))]
            for kind, name in enumerate(KINDS)
        }


def indices_and_profile(
    context: MetricContext, n_clusters: int, seed: int = 0
) -> Plan[tuple[Indices, ClusterProfile | None]]:
    """Compute all internal indices, as `indices` does, and the cluster profile in the same passes.

    The profile is None if no row has a label, or, with a warning, if describing the clusters fails.
    """
    scaling = context.scaling
    passes = IndexPasses(n_clusters, scaling.category_counts, scaling.n_columns, seed, None)
    count, profile = sample_size(n_clusters, scaling.n_columns), context.profile
    # Without weights, rows below this score are as good as never among the highest.
    min_score = 0 if profile.weight_range else profile.n_counted / (2 * count + 64)
    larger = replace(passes.sample, count=count, min_score=min_score if min_score > 1 else 0)
    # Gathering the sample and working on it are the two peaks of a fit on wide data.
    release_freed_memory()
    results = yield from run_requests(passes.first_requests() | {"sample": larger})
    release_freed_memory()
    partition = PartitionMoments.of(results["moments"])
    own = results | {"sample": passes.sample.within(results["sample"])}
    plans: list[Plan[Any]] = [
        passes.finish(Scatter(partition, scaling, context.modal), own),
        _describe(ClusterStatistics.of(partition, scaling, results), seed),
    ]
    indices, cluster_profile = yield from together(plans)
    return indices, cluster_profile


def _describe(statistics: ClusterStatistics, seed: int) -> Plan[ClusterProfile | None]:
    """Search the sample and make the second pass. A failure gives a warning and None."""
    if not len(statistics.partition):
        return None
    try:
        clusters, columns, requests = _prepare(statistics)
    except Exception as error:  # a fit that has come this far must not be lost for its description
        warnings.warn(f"the clusters could not be described: {error!r}", DclustWarning, stacklevel=2)
        return None
    results = yield _Fallible(Fused(list(requests.values())))
    if isinstance(results, str):
        warnings.warn(f"the clusters could not be described: {results}", DclustWarning, stacklevel=2)
        return None
    found = dict(zip(requests, results, strict=True))
    exemplars, rules, tree = found["exemplars"], found.get("rules"), found.get("tree")
    return ClusterProfile(statistics, clusters, columns, exemplars, rules, tree, seed)


@dataclass(frozen=True)
class _Fallible(Reduction[Any, Any]):
    """This wrapper turns an error of the inner reduction into its text, so that the shared pass goes on."""

    inner: Reduction[Any, Any]

    def map(self, block: Block) -> Any:
        return _tried(self.inner.map, block)

    def combine(self, first: Any, second: Any) -> Any:
        return _tried(self.inner.combine, first, second)

    def finish(self, partial: Any) -> Any:
        return _tried(self.inner.finish, partial)


def _tried(step: Callable[..., Any], *arguments: Any) -> Any:
    """Return the step's result, or the text of its error or of an earlier one among its arguments."""
    try:
        return next((each for each in arguments if isinstance(each, str)), None) or step(*arguments)
    except Exception as error:
        return repr(error)


def _prepare(statistics: ClusterStatistics) -> tuple[Array, Array, Requests]:
    """Choose the clusters and the columns to show, and return them with the reductions of the second pass."""
    decomposition, count = statistics.decomposition, len(statistics.partition)
    clusters = _largest(statistics.partition.clusters.sizes, MAX_CLUSTERS)
    columns = _largest(
        decomposition.by_column(decomposition.between.sum(axis=0)), _ROW_VALUES // len(clusters)
    )
    requests: Requests = {"exemplars": statistics.exemplar_search(clusters, columns, 1)}
    if count > 1:
        requests["rules"] = statistics.rule_counts(clusters, RuleSearch())
    if 1 < count <= MAX_CLUSTERS:
        requests["tree"] = statistics.leaf_counts(min(default_depth(count), _MAX_DEPTH))
    statistics.release_examples()
    return clusters, columns, requests


def _largest(values: Array, count: int) -> Array:
    """Return the positions of the `count` largest values, in rising order."""
    return np.sort(np.argsort(-values, kind="stable")[:count])


def _rule(rule: CountedRule | None, names: FeatureNames) -> Record | None:
    if not rule or not rule.terms:
        return None
    terms = [{"text": term.text(names)} for term in rule.terms]
    return {"text": rule.text(names), "terms": terms, **rule.figures()}


def _plain(value: Any) -> Any:
    """Convert NumPy's scalars to Python's, and numbers that are not finite to None, at any depth."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


# Quick figures, from the sample, of how far each cluster can be trusted.


def reliability(statistics: ClusterStatistics, clusters: Array, seed: int) -> list[dict[str, Any]]:
    """Return each cluster's neighbor, its fraction of borderline rows and its stability.

    The neighbor is the other cluster that is most often nearest to its rows. A borderline row is about as
    near to another center as to its own.
    """
    if len(statistics.partition) < 2:
        return [dict.fromkeys(("neighbour", "borderline", "stability"))]
    strata, centers = statistics.strata, Centers(statistics.scaling, statistics.scatter.centers)
    rows, stability = thinned(strata, clusters, _MIN_ROWS, _ROWS_PER_CLUSTER), _stability(strata, seed)
    found = []
    for cluster in clusters.tolist():
        own = rows[strata.block.own_labels[rows] == cluster]
        distances, weights = np.sqrt(centers.to_all(strata.block.take(own))), strata.weights[own]
        border = _BORDER * distances[:, cluster]
        distances[:, cluster] = np.inf
        found.append(
            {
                "neighbour": statistics.labels[np.bincount(distances.argmin(axis=1), weights).argmax()],
                "borderline": np.average(distances.min(axis=1) <= border, weights=weights),
                "stability": stability[cluster],
            }
        )
    return found


def _stability(strata: Strata, seed: int) -> Array:
    """Return each cluster's mean overlap with its best match, over K-Means runs on halves of the sample.

    A run starts from the means of a few rows of each cluster, so it misses none by bad luck. The result is
    NaN if it would be too much work, or if the nearest centers do not reproduce the labels, since K-Means
    then says nothing about them.
    """
    scaling, count = strata.scatter.scaling, len(strata.scatter.partition)
    rows = thinned(strata, np.arange(count), max(_ROWS_PER_CLUSTER * count, _MIN_ROWS), _SEED_ROWS * 2)
    if (
        count * (len(rows) * (scaling.n_columns + 8) + _CATEGORY_WORK * len(scaling.share_weights))
        > _MAX_WORK
    ):
        return np.full(count, np.nan)
    labels = strata.block.own_labels[rows]
    weights = strata.weights[rows]
    weights = weights * (strata.scatter.partition.clusters.sizes / np.bincount(labels, weights))[labels]
    block = strata.block.take(rows).weighted(weights)
    context = MetricContext(scaling, Profiling(scaling.category_counts).map(block), modal=False)
    nearest = context.centers(strata.scatter.centers).labels(block)
    if np.average(nearest == labels, weights=weights) < _REPRODUCED:
        return np.full(count, np.nan)
    draws, overlaps = RNG(seed, "quick stability"), np.zeros(count)
    for _ in range(_COPIES):
        shuffled = np.lexsort((draws.uniform(len(rows)), labels))
        ranks = np.arange(len(rows)) - np.searchsorted(labels, labels)
        half = block.take(shuffled[ranks % 2 == 0])
        found = np.where(ranks[ranks % 2 == 0] < 2 * _SEED_ROWS, half.own_labels, -1)
        points = strata.scatter.centers
        for _ in range(_ITERATIONS):
            points = context.best_points(context.summing.of_labeled(half.labeled(found), count), points)
            before, found = found, context.centers(points).labels(half)
            if np.array_equal(before, found):
                break
        overlaps += best_overlaps(tabulate(labels, context.centers(points).labels(block)), count)
    return overlaps / _COPIES


def thinned(strata: Strata, clusters: Array, total: int, min_rows: int) -> Array:
    """Return the positions of about `total` sampled rows of these clusters, in proportion to their sizes.

    Each cluster gives at least `min_rows`, if it has that many.
    """
    sizes, available = strata.scatter.partition.clusters.sizes[clusters], np.diff(strata.starts)[clusters]
    counts = np.minimum(np.maximum(np.ceil(sizes / sizes.sum() * total), min_rows), available).astype(int)
    return np.concatenate(
        [first + np.arange(count) for first, count in zip(strata.starts[clusters], counts, strict=True)]
    )
