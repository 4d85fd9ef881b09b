"""A cluster profile holds all that a report says of a partition's rows.

`indices_and_profile` finds it in the two passes that the internal indices make anyway. The first gives the
`ClusterStatistics`, from whose sample the rules and the tree are searched. The second counts those on all
rows and finds the medians and the exemplars, which completes the `ClusterProfile`.

Distances are measured in the columns that the method saw. All else is of the rows as they were before any
preparation, so that it is in the input's units.
"""

import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from dclust.algorithms.indices import IndexPasses, Indices, run_requests
from dclust.algorithms.moments import ClusterMoments, Moments, PartitionMoments, Scatter
from dclust.algorithms.silhouette import Strata, StratifiedSample
from dclust.data.centers import Centers, MetricContext
from dclust.data.dataset import Dataset, Schema
from dclust.data.profile import Profile
from dclust.data.records import Record, plain
from dclust.data.scaling import FeatureScaling
from dclust.data.views import slice_of
from dclust.engine.block import Array, Block, Table
from dclust.engine.per_row import unprepared
from dclust.engine.reduction import Adapted, Plan, Reduction, Result, Wrapped, once, together, wrapping
from dclust.engine.sampling import SampledRows
from dclust.engine.settings import release_freed_memory
from dclust.engine.tasks import form_block
from dclust.errors import DclustWarning
from dclust.explain.decomposition import KINDS, Decomposition, Exemplars, ExemplarSearch, ratio
from dclust.explain.dense_points import dense_points
from dclust.explain.medians import MAX_COLUMNS, medians, skewed_columns
from dclust.explain.rules import RuleSearch
from dclust.explain.terms import ColumnReader, Examples, FeatureNames, sample_size
from dclust.explain.tree import Branch, CountedRule, LeafCounts, RuleCounts, default_depth, grow

# These limits keep a cluster profile small.
MAX_CLUSTERS = 256  # only this many of the heaviest clusters are described
_RULES_OF_MANY = 24  # where there are more than those, only this many get a rule and a neighbor
_MAX_DEPTH = 8  # of the decision tree
_ROW_VALUES = 2**16  # the most values in the typical rows of all clusters together
_MAX_NAME_LENGTH = 200

_BORDER = 1.1  # a row is borderline if another center is at most this many times as far as its own
_ROWS_PER_CLUSTER, _MIN_ROWS = 40, 4000  # for that, the sample is thinned to about the larger of these sizes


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

    def exemplar_search(
        self, clusters: Array, columns: Array, count: int, points: Array | None = None
    ) -> ExemplarSearch:
        """Return the reduction that finds `count` exemplars of each kind, about the means or these points."""
        return ExemplarSearch.of(
            self.decomposition, clusters, self._numbering(clusters), np.sort(columns), count, points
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


class ColumnProfile(NamedTuple):
    """These are the clusters' statistics in some columns, with medians where those are wanted."""

    statistics: ClusterStatistics
    skewed: Array  # the numeric columns whose means mislead
    columns: Array  # those that have medians
    clusters: Array  # those that have medians, in rising order
    medians: Array  # of these clusters and last of all rows, in these columns


@dataclass(frozen=True)
class ClusterProfile:
    """This is the description of a partition: its statistics, exemplars, rules and decision tree."""

    statistics: ClusterStatistics  # in the columns that the method saw
    original: ColumnProfile  # in the columns before any preparation, as all that follows is
    columns: Array  # the columns in which rows are shown: all, or those that contribute most
    exemplars: Exemplars
    rules: dict[int, CountedRule]  # by cluster
    tree: Branch | None  # None if there is only one cluster, or too many
    profile: Profile  # of all rows, as the method saw them
    described: ColumnProfile | None = None  # in further columns, which were not clustered
    # If the clusters may have any shape, this says for each described one whether its mean lies outside it.
    is_hollow: Array | None = None

    @property
    def clusters(self) -> Array:
        """Return the clusters that are described, in rising order."""
        return self.original.clusters

    def record(self, reader: ColumnReader) -> Record:
        """Return the profile in JSON's types. Its size is bounded, and only "rows" holds input rows.

        `reader` names the original columns. Fractions run from 0 to 1, clusters go by their labels, and rows
        count from 0.
        """
        statistics, names = self.statistics, FeatureNames.of_reader(reader)
        short = names.cut(_MAX_NAME_LENGTH)
        clusters = [
            {"cluster": statistics.labels[k], "rule": _rule(self.rules.get(k), short)}
            | dict.fromkeys(("contribution", "neighbour", "borderline"))
            | figures
            for k, figures in zip(self.clusters.tolist(), self._figures(), strict=True)
        ]
        tree = self._tree(self.tree, short) if self.tree else None
        rows = self._rows(self.exemplars, short, names.in_input_order)
        record: Record = plain({"clusters": clusters, "tree": tree, "rows": rows})
        return record

    def _figures(self) -> list[Record]:
        """Return each described cluster's figures. Most rest on its center, and so take it to be round."""
        if self.is_hollow is not None:
            return [{"is_hollow": is_hollow} for is_hollow in self.is_hollow.tolist()]
        statistics, ruled = self.statistics, np.array(list(self.rules), np.int64)
        contributions = ratio(statistics.decomposition.between.sum(axis=1), statistics.decomposition.total)
        at_borders = dict(zip(self.rules, borders(statistics, ruled), strict=True))
        return [{"contribution": contributions[k]} | at_borders.get(k, {}) for k in self.clusters.tolist()]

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
    context: MetricContext,
    n_clusters: int,
    seed: int = 0,
    *,
    original: Schema | None = None,
    described: Dataset | None = None,
    wanted: Collection[str] | None = None,
    any_shape: bool = False,
) -> Plan[tuple[Indices, ClusterProfile | None]]:
    """Compute the wanted indices, as `indices` does, and the cluster profile in the same passes.

    If the rows were prepared, `original` is the schema that they had before. `described` has further columns
    of the same rows. With `any_shape`, a typical row is a cluster's densest, and not the nearest to its mean.
    The profile is None if no row has a label, or, with a warning, if describing the clusters fails.
    """
    plans: list[Plan[Any]] = [_of_clustered(context, n_clusters, seed, original, wanted, any_shape)]
    if described is not None:
        plans.append(described_profile(described, n_clusters, seed, context.profile))
    (indices, cluster_profile), *others = yield from together(plans)
    if cluster_profile and others:
        cluster_profile = replace(cluster_profile, described=others[0])
    return indices, cluster_profile


def described_profile(
    described: Dataset, n_clusters: int, seed: int, profile: Profile
) -> Plan[ColumnProfile | None]:
    """Profile the clusters in further columns of the same rows. The plan needs labeled blocks."""
    first_pass = _statistics_of(n_clusters, seed, profile, described.schema)
    return attempted(wrapping(_of_described(first_pass), partial(Adapted, _SameRows(described.table))))


def _of_clustered(
    context: MetricContext,
    n_clusters: int,
    seed: int,
    original: Schema | None,
    wanted: Collection[str] | None,
    any_shape: bool,
) -> Plan[tuple[Indices, ClusterProfile | None]]:
    """Make the two passes for the indices, and for the profile in the columns that were clustered."""
    scaling = context.scaling
    passes = IndexPasses(n_clusters, scaling.category_counts, scaling.n_columns, seed, wanted)
    larger = _sampling(n_clusters, seed, context.profile, scaling.n_columns)
    first: list[Plan[Any]] = [run_requests(passes.first_requests() | {"sample": larger})]
    if original is not None:
        first.append(attempted(unprepared(_statistics_of(n_clusters, seed, context.profile, original))))
    # Gathering the sample and working on it are the two peaks of a fit on wide data.
    release_freed_memory()
    results, *as_read = yield from together(first)
    release_freed_memory()
    partition = PartitionMoments.of(results["moments"])
    own = results | {"sample": passes.sample.within(results["sample"])}
    statistics = ClusterStatistics.of(partition, scaling, results)
    second: list[Plan[Any]] = [
        passes.finish(Scatter(partition, scaling, context.modal), own),
        attempted(_describe(statistics, as_read[0] if as_read else statistics, context.profile, any_shape)),
    ]
    indices, cluster_profile = yield from together(second)
    return indices, cluster_profile


def _sampling(n_clusters: int, seed: int, profile: Profile, n_columns: int) -> StratifiedSample:
    """Return the reduction that draws the sample. Whatever the columns, it prefers the same rows."""
    count = sample_size(n_clusters, n_columns)
    # Without weights, rows below this score are as good as never among the highest.
    min_score = 0 if profile.weight_range else profile.n_counted / (2 * count + 64)
    return StratifiedSample(count, seed, n_clusters, min_score if min_score > 1 else 0)


def _statistics_of(
    n_clusters: int, seed: int, profile: Profile, schema: Schema
) -> Plan[ClusterStatistics | None]:
    """Make the first pass over columns that the method did not see. Return None if they hold no values."""
    counts, sampling = schema.category_counts, _sampling(n_clusters, seed, profile, len(schema.columns))
    results = yield from run_requests({"moments": ClusterMoments(n_clusters, counts), "sample": sampling})
    if not len(partition := PartitionMoments.of(results["moments"])):
        return None
    deviations = np.sqrt(np.nan_to_num(ratio(partition.whole.deviations[0], partition.whole.present[0])))
    factors = 1 / np.where(deviations > 1e-150, deviations, 1)
    scaling = FeatureScaling(factors, np.ones(sum(counts) + len(counts)), counts)
    return ClusterStatistics.of(partition, scaling, results)


def _of_described(first_pass: Plan[ClusterStatistics | None]) -> Plan[ColumnProfile | None]:
    """Make both passes over the columns that were not clustered. All that are numeric get medians."""
    statistics = yield from first_pass
    return None if statistics is None else (yield from _with_medians(statistics, of_all=True))


def _with_medians(statistics: ClusterStatistics, *, of_all: bool = False) -> Plan[ColumnProfile]:
    """Find the medians of the skewed columns, or of all. Among too many, those that differ most get them."""
    skewed = skewed_columns(statistics.strata)
    columns = np.arange(statistics.scaling.n_numeric) if of_all else skewed
    columns = columns[_largest(statistics.decomposition.between.sum(axis=0)[columns], MAX_COLUMNS)]
    clusters = _largest(statistics.partition.clusters.sizes, MAX_CLUSTERS)
    found = yield from medians(statistics.strata, clusters, columns)
    return ColumnProfile(statistics, np.intersect1d(skewed, columns), columns, clusters, found)


def _describe(
    statistics: ClusterStatistics, original: ClusterStatistics | None, profile: Profile, any_shape: bool
) -> Plan[ClusterProfile | None]:
    """Search the sample and make the second pass."""
    if original is None or not (count := len(statistics.partition)):
        return None
    decomposition = original.decomposition
    clusters = _largest(statistics.partition.clusters.sizes, MAX_CLUSTERS)
    columns = _largest(
        decomposition.by_column(decomposition.between.sum(axis=0)), _ROW_VALUES // len(clusters)
    )
    counts: dict[str, Reduction[Any, Any]] = {}
    ruled = clusters if count <= MAX_CLUSTERS else _largest(original.partition.clusters.sizes, _RULES_OF_MANY)
    if count > 1:
        counts["rules"] = original.rule_counts(ruled, RuleSearch())
    if 1 < count <= MAX_CLUSTERS:
        counts["tree"] = original.leaf_counts(min(default_depth(count), _MAX_DEPTH))
    original.release_examples()
    points, is_hollow = dense_points(statistics.strata, clusters) if any_shape else (None, None)
    search = statistics.exemplar_search(clusters, columns, 1, points)
    as_read: Plan[list[Any]] = together([run_requests(counts), _with_medians(original)])
    if original is not statistics:
        search, as_read = replace(search, shows_unprepared=True), unprepared(as_read)
    plans: list[Plan[Any]] = [once(search), as_read]
    exemplars, (found, with_medians) = yield from together(plans)
    return ClusterProfile(
        statistics,
        with_medians,
        columns,
        exemplars,
        dict(zip(ruled.tolist(), found.get("rules", ()), strict=False)),
        found.get("tree"),
        profile,
        is_hollow=is_hollow,
    )


@dataclass(frozen=True)
class _SameRows:
    """This function returns a labeled block's rows in the columns of another table."""

    table: Table

    def __call__(self, block: Block) -> Block:
        span, table = (block.start, block.start + len(block)), self.table
        codes = None if table.categorical is None else slice_of(table.categorical, *span)
        rows = form_block(table.form, block.start, (slice_of(table.numeric, *span), codes, None), check=True)
        return replace(rows, weights=block.weights, labels=block.labels)


def attempted(plan: Plan[Result]) -> Plan[Result | None]:
    """Return the same plan, but with a warning and None for a failure: that must not lose the fit."""
    answer = None
    try:
        while not isinstance(answer, str):
            answer = yield _Fallible(plan.send(answer))
    except StopIteration as end:
        result: Result = end.value
        return result
    except Exception as error:
        answer = repr(error)
    warnings.warn(f"the clusters could not be described: {answer}", DclustWarning, stacklevel=2)
    return None


@dataclass(frozen=True)
class _Fallible(Wrapped[Any, Any]):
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


def _largest(values: Array, count: int) -> Array:
    """Return the positions of the `count` largest values, in rising order."""
    return np.sort(np.argsort(-values, kind="stable")[:count])


def _rule(rule: CountedRule | None, names: FeatureNames) -> Record | None:
    if not rule or not rule.terms:
        return None
    terms = [{"text": term.text(names)} for term in rule.terms]
    return {"text": rule.text(names), "terms": terms, **rule.figures()}


def borders(statistics: ClusterStatistics, clusters: Array) -> list[dict[str, Any]]:
    """Return each cluster's neighbor and its fraction of borderline rows, from the sample.

    The neighbor is the other cluster that is most often nearest to its rows. A borderline row is about as
    near to another center as to its own.
    """
    if not len(clusters):
        return []
    strata, centers = statistics.strata, Centers(statistics.scaling, statistics.scatter.centers)
    total = _MIN_ROWS * len(clusters) // len(statistics.partition)
    rows, found = thinned(strata, clusters, total, _ROWS_PER_CLUSTER), []
    for cluster in clusters.tolist():
        own = rows[strata.block.own_labels[rows] == cluster]
        distances, weights = np.sqrt(centers.to_all(strata.block.take(own))), strata.weights[own]
        border = _BORDER * distances[:, cluster]
        distances[:, cluster] = np.inf
        found.append(
            {
                "neighbour": statistics.labels[np.bincount(distances.argmin(axis=1), weights).argmax()],
                "borderline": np.average(distances.min(axis=1) <= border, weights=weights),
            }
        )
    return found


def thinned(strata: Strata, clusters: Array, total: int, min_rows: int) -> Array:
    """Return the positions of about `total` sampled rows of these clusters, in proportion to their sizes.

    Each cluster gives at least `min_rows`, if it has that many.
    """
    sizes, available = strata.scatter.partition.clusters.sizes[clusters], np.diff(strata.starts)[clusters]
    counts = np.minimum(np.maximum(np.ceil(sizes / sizes.sum() * total), min_rows), available).astype(int)
    return np.concatenate(
        [first + np.arange(count) for first, count in zip(strata.starts[clusters], counts, strict=True)]
    )
