"""A method whose cost is quadratic in the rows runs on a summary of them: weighted representatives.

A representative is a distinct row, a micro-cluster, a sampled row, or an entity of a precomputed matrix.
`summarize` chooses them, and returns a `RowSummary` for features or a `MatrixSummary` for a matrix. The
method clusters the representatives in memory, and `Lookup` then gives each row the cluster of its own.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from dclust.algorithms.medoids import Medoids, fill_missing
from dclust.algorithms.micro_clusters import (
    MicroClusters,
    distinct_rows_of,
    find_micro_clusters,
    sample_size_for,
)
from dclust.algorithms.partitions import clusters_of
from dclust.algorithms.trees import Leaves, sum_leaves
from dclust.data.centers import Centers, MetricContext
from dclust.data.matrix import SIMILARITIES, Matrix
from dclust.data.profile import Profile, profile_and_sample
from dclust.data.scaling import FeatureScaling
from dclust.distance.affinities import submatrix
from dclust.distance.catalog import (
    EUCLIDEAN_METRICS,
    MinkowskiMetric,
    fitted_metric,
    metric_from_arrays,
    metric_to_arrays,
)
from dclust.distance.metric import Metric, values_of
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import ByRowNumber, RowFunction
from dclust.engine.reduction import Plan
from dclust.engine.sampling import SampledRows, copies_in
from dclust.io.column_encoding import FitInput
from dclust.wording import counted

_BATCH = 64  # representatives whose dissimilarities are computed at once


@dataclass(frozen=True, kw_only=True)
class Summary(ABC):
    """Weighted representatives that stand for all rows of an input."""

    weights: Array
    assign: RowFunction  # gives each row of a block its representative, or -1

    def __len__(self) -> int:
        return len(self.weights)

    @abstractmethod
    def dissimilarities_to(self, others: Array) -> Callable[[Array], Array]:
        """Return a function from a few representatives to their dissimilarities to each of `others`."""

    def condensed(self) -> Array:
        """Return all dissimilarities as scipy's condensed matrix: the upper triangle, row by row."""
        out, everyone = np.empty(len(self) * (len(self) - 1) // 2), np.arange(len(self))
        for index, line in condensed_rows(out, len(self)):
            if not (offset := index % _BATCH):
                batch = self.dissimilarities_to(everyone[index:])(everyone[index : index + _BATCH])
            line[:] = batch[offset, offset + 1 :]
        return out


@dataclass(frozen=True)
class Representatives:
    """What a model keeps of a summary of rows, to find the representative of a new row."""

    points: Array  # representatives x coordinates; with a metric, its prepared values x representatives
    metric: str | None = None  # the metric's name, or None for the Euclidean distance
    metric_state: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.points.shape[0 if self.metric is None else 1])

    def assigner(self, scaling: FeatureScaling) -> RowFunction:
        """Return the function that finds each row's nearest representative.

        It raises ValueError if the arrays, which may come from a file, do not fit the columns.
        """
        if self.metric is not None:
            metric = metric_from_arrays(self.metric, self.metric_state)
            metric.between(self.points[:, :1], metric.prepared(np.zeros((scaling.n_columns, 1))))
            return Medoids(self.points.T, metric).labels
        if self.points.shape[1:] != scaling.point_factors.shape:
            raise ValueError("its columns are not those of its representatives")
        return Centers(scaling, self.points).labels


@dataclass(frozen=True, kw_only=True)
class RowSummary(Summary):
    """A summary of rows of features, by their distinct rows, by micro-clusters or by a sample."""

    context: MetricContext
    metric: Metric
    values: Array  # prepared by the metric: columns x representatives, with no missing value
    representatives: Representatives
    # If the representatives are all the distinct rows, this is each row's representative, or -1. Otherwise it
    # holds the sums of each representative's rows.
    members: Array | Leaves
    sample: Block  # the weighted rows that the representatives were found from
    is_exact: bool  # the representatives are all the distinct rows
    findings: Sequence[str] = ()
    micro_clusters: MicroClusters | None = None  # only under the Euclidean distance
    unfilled_values: Array | None = None  # `values` before their missing values were filled, if they had any

    def dissimilarities_to(self, others: Array) -> Callable[[Array], Array]:
        metric, unfilled_values = self.metric, self.unfilled_values
        values = frozen(self.values.take(others, axis=1))
        if unfilled_values is None:
            return lambda chosen: metric.between(self.values[:, chosen], values)
        theirs = frozen(unfilled_values.take(others, axis=1))

        def dissimilarities(chosen: Array) -> Array:
            ours = unfilled_values[:, chosen]
            distances = metric.between(ours, theirs)
            is_incomparable = metric.comparable(ours, theirs) == 0
            if is_incomparable.any():  # with no column in common, two rows would pass for equal
                np.copyto(distances, metric.between(self.values[:, chosen], values), where=is_incomparable)
            return distances

        return dissimilarities


@dataclass(frozen=True, kw_only=True)
class MatrixSummary(Summary):
    """A summary of a precomputed matrix, whose representatives are the entities that have a weight.

    A similarity becomes a dissimilarity by being subtracted from the greatest similarity.
    """

    matrix: Matrix
    entities: Array  # their positions in the matrix
    members: Array  # the representative of each entity: itself, or the nearest if it has no weight

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
        """Summarize a matrix. An entity of no weight is represented by the nearest that has a weight."""
        entities, members = np.flatnonzero(matrix.weights), np.empty(len(matrix), np.int32)
        members[entities] = np.arange(len(entities))
        for entity in np.flatnonzero(matrix.weights == 0).tolist():
            members[entity] = _nearest_with_weight(matrix, entities, entity)
        weights = matrix.weights[entities]
        return cls(
            weights=weights, assign=ByRowNumber(members), matrix=matrix, entities=entities, members=members
        )

    @cached_property
    def _greatest(self) -> float:
        """The greatest value between two different representatives."""
        values, among = self.matrix.values, self.entities
        if self.matrix.is_sparse:
            return float(sparse.triu(submatrix(values, among), 1).data.max(initial=-np.inf))
        lines = (values[entity, among[index + 1 :]] for index, entity in enumerate(among))
        return float(max(line.max(initial=-np.inf) for line in lines))

    def as_dissimilarities(self, values: Array) -> Array:
        """Return values of the matrix as dissimilarities."""
        return self._greatest - values if self.matrix.kind == SIMILARITIES else values

    def dissimilarities_to(self, others: Array) -> Callable[[Array], Array]:
        values, columns = self.matrix.values, self.entities[others]
        return lambda chosen: self.as_dissimilarities(values[self.entities[chosen]].take(columns, axis=1))


@dataclass(frozen=True)
class Lookup:
    """Gives each row the label of its representative. A row that has none gets -1."""

    assign: RowFunction
    labels: Array

    def __call__(self, block: Block) -> Array:
        return clusters_of(self.assign(block), np.asarray(self.labels, np.int32))


@dataclass(frozen=True)
class CachedLabels:
    """Finds each row's representative once, and keeps the result in the block cache for later passes.

    Finding it costs more than reading the row.
    """

    assign: RowFunction
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, block: Block) -> Array:
        return block.cache.memoized(self.key, lambda: self.assign(block))


def summarize(
    data: FitInput,
    size: int | None,
    seed: int,
    scaling_of: Callable[[Profile], FeatureScaling],
    metric_name: str = "euclidean",
    options: Sequence[Any] = (),
    *,
    fills_missing: bool = False,
) -> Plan[Summary]:
    """Summarize the input by about `size` representatives, or with None by all of its distinct rows.

    They are micro-clusters under the Euclidean distance, and sampled rows under any other metric, whose
    `options` are those of `fitted_metric`. Two distinct rows are compared on the values that both have,
    unless `fills_missing` puts typical values in place of the missing ones.
    """
    if data.matrix is not None:
        return MatrixSummary.of(data.matrix)
    table, columns = data.table, data.columns
    sample_rows = sample_size_for(table, columns, size)
    profile, sample = yield from profile_and_sample(table, columns.category_counts, sample_rows, seed)
    context = MetricContext(scaling_of(profile), profile, modal=False)
    if metric_name in EUCLIDEAN_METRICS:
        if size is None:
            micro_clusters = distinct_rows_of(context, sample)
        else:
            micro_clusters = yield from find_micro_clusters(context, sample, size, seed)
        return summary_of(micro_clusters, sample.block, squared=metric_name == "sqeuclidean")
    metric = fitted_metric(metric_name, columns.schema, context, sample.block, data.place, *options)
    if size is None and not fills_missing:
        return _of_all_rows(context, metric, sample, metric_name)
    summary = yield from _of_sample(context, metric, sample, size or sample_rows, metric_name)
    return summary if size else replace(summary, is_exact=True, findings=())


def summary_of(micro_clusters: MicroClusters, sample: Block, squared: bool) -> RowSummary:
    """Return the summary whose representatives are these micro-clusters, which may be the distinct rows."""
    context, nearest, is_exact = micro_clusters.context, micro_clusters.nearest, micro_clusters.is_exact
    members: Array | Leaves = micro_clusters.row_labels
    if not is_exact:
        members = Leaves.of(context, micro_clusters.sums, micro_clusters.first_rows)
    return RowSummary(
        weights=micro_clusters.weights,
        assign=nearest.labels if is_exact else CachedLabels(nearest.labels),
        context=context,
        metric=MinkowskiMetric(context.scaling.point_factors, 2, squared),
        values=frozen(micro_clusters.centroids.T),
        representatives=Representatives(nearest.points),
        members=members,
        sample=sample,
        is_exact=is_exact,
        findings=micro_clusters.findings(),
        micro_clusters=micro_clusters,
    )


def _of_all_rows(context: MetricContext, metric: Metric, picked: SampledRows, metric_name: str) -> RowSummary:
    """Summarize by all distinct rows. `picked` must hold every row that has a weight and a value."""
    usable = np.flatnonzero(metric.measurable(picked.block))
    order = usable[np.argsort(picked.rows[usable])]
    rows = picked.block.take(order)
    firsts, copy_of = copies_in(rows)
    row_labels = np.full(context.profile.n_rows, -1)
    row_labels[picked.rows[order]] = copy_of
    given = values_of(rows, firsts)
    values = frozen(_prepared(given, metric, rows))
    unfilled_values = frozen(metric.prepared(given)) if np.isnan(given).any() else None
    return RowSummary(
        weights=np.bincount(copy_of, rows.row_weights),
        assign=Medoids(values.T, metric).labels,
        context=context,
        metric=metric,
        values=values,
        representatives=Representatives(values, metric_name, metric_to_arrays(metric)),
        members=row_labels,
        sample=picked.block,
        is_exact=True,
        unfilled_values=unfilled_values,
    )


def _of_sample(
    context: MetricContext, metric: Metric, sample: SampledRows, count: int, metric_name: str
) -> Plan[RowSummary]:
    """Summarize by up to `count` sampled rows, each weighted by the rows nearest to it. It takes a pass."""
    usable = np.flatnonzero(metric.measurable(sample.block))
    chosen = usable[copies_in(sample.block.take(usable))[0][:count]]
    rows = sample.block.take(chosen[np.argsort(sample.rows[chosen])])
    values = _prepared(values_of(rows), metric, sample.block)
    values = frozen(values[:, np.unique(Medoids(values.T, metric).labels(rows))])
    nearest, count = CachedLabels(Medoids(values.T, metric).labels), values.shape[1]
    leaves = yield from sum_leaves(context, nearest, count)
    finding = (
        f"The method ran on {counted(count, 'sampled row')}, not on all rows. Every row then took the "
        "cluster of its nearest sampled row."
    )
    return RowSummary(
        weights=leaves.weights,
        assign=nearest,
        context=context,
        metric=metric,
        values=values,
        representatives=Representatives(values, metric_name, metric_to_arrays(metric)),
        members=leaves,
        sample=sample.block,
        is_exact=False,
        findings=[finding],
    )


def _prepared(values: Array, metric: Metric, sample: Block) -> Array:
    """Prepare values for the metric, with the sample's typical values in place of any missing ones."""
    if np.isnan(values).any():
        values = fill_missing(values, metric.typical(sample))
    return metric.prepared(values)


def _nearest_with_weight(matrix: Matrix, entities: Array, entity: int) -> int:
    """Return the position among `entities` of the one nearest to `entity`, or -1 if it has no edge to any."""
    line = matrix.values[[entity]]
    if matrix.is_sparse:
        has_weight = matrix.weights[line.indices] > 0
        ends, values = line.indices[has_weight], line.data[has_weight]
    else:
        ends, values = entities, line[0, entities]
    if not len(ends):
        return -1
    best = values.argmax() if matrix.kind == SIMILARITIES else values.argmin()
    return int(np.searchsorted(entities, ends[best]))


def condensed_rows(condensed: Array, count: int) -> Iterator[tuple[int, Array]]:
    """Yield each representative of a condensed matrix, and a view of its entries for the later ones."""
    start = 0
    for index in range(count - 1):
        yield index, condensed[start : (start := start + count - 1 - index)]
