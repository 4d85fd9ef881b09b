"""A cluster profile holds all that a report says of a partition. It shares the two passes of the indices."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dclust.algorithms.contingency import best_overlaps, tabulate
from dclust.algorithms.indices import IndexPasses, Indices, Requests, ask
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
from dclust.explain.tree import Branch, CountedRule, LeafCounts, RuleCounts, grow, usual_depth

# What the first pass finds, and the reductions of a second that follow from it.


@dataclass(frozen=True)
class ClusterStatistics:
    """Clusters are numbered as in the partition: those that have rows, without gaps."""

    partition: PartitionMoments
    scaling: FeatureScaling
    moments: Moments
    sample: SampledRows | None

    @classmethod
    def of(cls, partition: PartitionMoments, scaling: FeatureScaling, answers: dict[str, Any]) -> Self:
        return cls(partition, scaling, answers["moments"], answers.get("sample"))

    @cached_property
    def labels(self) -> Array:
        """Of each cluster."""
        return np.flatnonzero(self.partition.numbering >= 0)

    @cached_property
    def decomposition(self) -> Decomposition:
        return Decomposition(self.partition, self.scaling)

    @cached_property
    def scatter(self) -> Scatter:
        """About the means: modes would hide how categories are spread."""
        return Scatter(self.partition, self.scaling, modal=False)

    @cached_property
    def missing_fractions(self) -> Array:
        """The share of each column that is missing."""
        masses, width = self.moments.masses.total(), self.scaling.n_numeric
        whole, amounts = masses.integers[0, 0], masses.integers[0, 1:]  # all in one unit
        absent = [whole - amounts[columns].sum() for columns in self.scaling.share_columns]
        return np.array([amount / whole for amount in (*amounts[:width], *absent)], np.float64)

    @cached_property
    def strata(self) -> Strata:
        assert self.sample is not None
        return Strata.of(self.scatter, self.sample)

    @cached_property
    def examples(self) -> Examples:
        return Examples.of(self.strata, self.missing_fractions > 0)

    def release_examples(self) -> None:
        """Free this copy of the sample. It is made again if it is needed."""
        vars(self).pop("examples", None)

    def representing(self, clusters: Array, columns: Array, count: int) -> ExemplarSearch:
        return ExemplarSearch.of(
            self.decomposition, clusters, self._numbering(clusters), np.sort(columns), count
        )

    def rule_counts(self, clusters: Array, search: RuleSearch) -> RuleCounts:
        rules = [search.rule(self.examples, cluster) for cluster in clusters.tolist()]
        return RuleCounts(self._numbering(clusters), self.partition.weight, rules)

    def leaf_counts(self, max_depth: int, criterion: str = "auto") -> LeafCounts:
        tree = grow(self.examples, max_depth, criterion)
        return LeafCounts(self.partition.numbering, self.partition.weight, tree)

    def _numbering(self, clusters: Array) -> Array:
        numbering = np.full(len(self.partition.numbering), -1, np.int32)
        numbering[self.labels[clusters]] = np.arange(len(clusters))
        return numbering


# Quick figures, from the sample, of how far each cluster can be trusted.


_BORDER = 1.1
_COPIES, _ITERATIONS, _SEED_ROWS = 8, 8, 3
_MAX_WORK = 2**28  # of one iteration, in multiply-adds
_SHARE_WORK = 512  # what a category's share costs there, for each cluster
_ROWS_PER_CLUSTER, _MIN_ROWS = 40, 4000
_REPRODUCED = 0.85


def firmness(statistics: ClusterStatistics, clusters: Array, seed: int) -> list[dict[str, Any]]:
    """A cluster's neighbor is most often the nearest other; a borderline row is about as near to another."""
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
    """Each cluster's mean overlap with its best match when K-Means is run on random halves of the sample.

    A run starts from the means of a few rows of each cluster, so it misses none by bad luck. NaN if nearest
    centers do not reproduce the labels, as K-Means then says nothing about them, or if it is too much work.
    """
    scaling, count = strata.scatter.scaling, len(strata.scatter.partition)
    rows = thinned(strata, np.arange(count), max(_ROWS_PER_CLUSTER * count, _MIN_ROWS), _SEED_ROWS * 2)
    if count * (len(rows) * (scaling.n_columns + 8) + _SHARE_WORK * len(scaling.share_weights)) > _MAX_WORK:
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


def thinned(strata: Strata, clusters: Array, total: int, fewest: int) -> Array:
    """About `total` of the sample's rows, by the clusters' sizes, and some of each."""
    sizes, available = strata.scatter.partition.clusters.sizes[clusters], np.diff(strata.starts)[clusters]
    counts = np.minimum(np.maximum(np.ceil(sizes / sizes.sum() * total), fewest), available).astype(int)
    return np.concatenate(
        [first + np.arange(count) for first, count in zip(strata.starts[clusters], counts, strict=True)]
    )


# All that a report says of a partition, found in the two passes that its indices make.


MAX_CLUSTERS = 256
_DEEPEST = 8
_ROW_VALUES = 2**16  # of the typical rows of all clusters
_LONGEST_NAME = 200

Record = dict[str, Any]


@dataclass(frozen=True)
class ClusterProfile:
    statistics: ClusterStatistics
    clusters: Array  # the heaviest, in order
    columns: Array  # that the rows are shown in, rising: all, or those that contribute most
    answers: dict[str, Any]  # of the second pass
    seed: int

    def record(self, reading: ColumnReader) -> Record:
        """In JSON's types, and of bounded size. Only its key "rows" holds rows of the input.

        Shares run from 0 to 1, clusters go by their labels, and rows count from 0.
        """
        statistics, names = self.statistics, FeatureNames.of_reading(reading)
        short = names.cut(_LONGEST_NAME)
        contributions = ratio(statistics.decomposition.between.sum(axis=1), statistics.decomposition.total)
        rules = self.answers.get("rules", [None] * len(self.clusters))
        clusters = [
            {"cluster": statistics.labels[k], "contribution": contributions[k], "rule": _rule(rule, short)}
            | firm
            for k, rule, firm in zip(
                self.clusters, rules, firmness(statistics, self.clusters, self.seed), strict=True
            )
        ]
        tree = self._tree(self.answers["tree"], short) if "tree" in self.answers else None
        rows = self._rows(self.answers["representatives"], short, names.in_input_order)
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
    """The indices are those of `indices`. There is no portrait if no row has a label."""
    scaling = context.scaling
    passes = IndexPasses(n_clusters, scaling.category_counts, scaling.n_columns, seed, None)
    count, profile = sample_size(n_clusters, scaling.n_columns), context.profile
    # Without weights, rows below this score are as good as never among the highest.
    least = 0 if profile.weight_range else profile.n_counted / (2 * count + 64)
    larger = replace(passes.sample, count=count, least=least if least > 1 else 0)
    # Gathering the sample and working on it are the two peaks of a fit on wide data.
    release_freed_memory()
    answers = yield from ask(passes.first() | {"sample": larger})
    release_freed_memory()
    partition = PartitionMoments.of(answers["moments"])
    own = answers | {"sample": passes.sample.within(answers["sample"])}
    plans: list[Plan[Any]] = [
        passes.conclude(Scatter(partition, scaling, context.modal), own),
        _portray(ClusterStatistics.of(partition, scaling, answers), seed),
    ]
    indices, portrait = yield from together(plans)
    return indices, portrait


def _portray(statistics: ClusterStatistics, seed: int) -> Plan[ClusterProfile | None]:
    if not len(statistics.partition):
        return None
    try:
        clusters, columns, requests = _prepare(statistics)
    except Exception as error:  # a fit that has come this far must not be lost for its description
        warnings.warn(f"the clusters could not be described: {error!r}", DclustWarning, stacklevel=2)
        return None
    answers = yield _Dispensable(Fused(list(requests.values())))
    if isinstance(answers, str):
        warnings.warn(f"the clusters could not be described: {answers}", DclustWarning, stacklevel=2)
        return None
    return ClusterProfile(statistics, clusters, columns, dict(zip(requests, answers, strict=True)), seed)


@dataclass(frozen=True)
class _Dispensable(Reduction[Any, Any]):
    """Where the other reduction fails, this gives the error's text, and the pass goes on."""

    inner: Reduction[Any, Any]

    def map(self, block: Block) -> Any:
        return _tried(self.inner.map, block)

    def combine(self, first: Any, second: Any) -> Any:
        return _tried(self.inner.combine, first, second)

    def finish(self, partial: Any) -> Any:
        return _tried(self.inner.finish, partial)


def _tried(step: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return next((each for each in arguments if isinstance(each, str)), None) or step(*arguments)
    except Exception as error:
        return repr(error)


def _prepare(statistics: ClusterStatistics) -> tuple[Array, Array, Requests]:
    parts, count = statistics.decomposition, len(statistics.partition)
    clusters = _largest(statistics.partition.clusters.sizes, MAX_CLUSTERS)
    columns = _largest(parts.by_column(parts.between.sum(axis=0)), _ROW_VALUES // len(clusters))
    requests: Requests = {"representatives": statistics.representing(clusters, columns, 1)}
    if count > 1:
        requests["rules"] = statistics.rule_counts(clusters, RuleSearch())
    if 1 < count <= MAX_CLUSTERS:
        requests["tree"] = statistics.leaf_counts(min(usual_depth(count), _DEEPEST))
    statistics.release_examples()
    return clusters, columns, requests


def _largest(values: Array, count: int) -> Array:
    return np.sort(np.argsort(-values, kind="stable")[:count])


def _rule(rule: CountedRule | None, names: FeatureNames) -> Record | None:
    if not rule or not rule.terms:
        return None
    terms = [{"text": term.text(names)} for term in rule.terms]
    return {"text": rule.text(names), "terms": terms, **rule.figures()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
