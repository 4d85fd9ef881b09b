"""A quadratic method runs on a summary of the rows: weighted representatives, and their dissimilarities.

A representative is a distinct row, a micro-cluster, a sampled row, or an entity of a precomputed matrix. The
method clusters the representatives in memory, and each row takes the cluster of its own.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from dclust.algorithms.medoids import Medoids
from dclust.algorithms.micro_clusters import MicroClusters, micro_clusters, of_rows, rows_for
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

_STRIP = 64


@dataclass(frozen=True, kw_only=True)
class Summary(ABC):
    """Weighted representatives that stand for all rows of an input."""

    weights: Array
    assign: RowFunction  # gives each row of a block its representative, or -1

    def __len__(self) -> int:
        return len(self.weights)

    @abstractmethod
    def measuring_to(self, others: Array) -> Callable[[Array], Array]:
        """Return a function from a few representatives to their dissimilarities to each of `others`."""

    def condensed(self) -> Array:
        """The upper triangle, line by line, as scipy has it."""
        out, everyone = np.empty(len(self) * (len(self) - 1) // 2), np.arange(len(self))
        for item, line in lines_of(out, len(self)):
            if not (offset := item % _STRIP):
                strip = self.measuring_to(everyone[item:])(everyone[item : item + _STRIP])
            line[:] = strip[offset, offset + 1 :]
        return out


@dataclass(frozen=True)
class Representatives:
    """What a model keeps of a summary of rows, to find the representative of a new row."""

    points: Array  # representatives x coordinates; with a measure, its prepared values x representatives
    metric: str | None = None  # the name of the measure; None for the Euclidean distance
    measure_state: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.points.shape[0 if self.metric is None else 1])

    def assigner(self, scaling: FeatureScaling) -> RowFunction:
        """Return the function that finds each row's nearest one. Wrong shapes raise ValueError."""
        if self.metric is not None:
            measure = metric_from_arrays(self.metric, self.measure_state)
            measure.between(self.points[:, :1], measure.prepared(np.zeros((scaling.n_columns, 1))))
            return Medoids(self.points.T, measure).labels
        if self.points.shape[1:] != scaling.point_factors.shape:
            raise ValueError("its columns are not those of its representatives")
        return Centers(scaling, self.points).labels


@dataclass(frozen=True, kw_only=True)
class RowSummary(Summary):
    """The distinct rows of a table, micro-clusters of them, or a sample."""

    context: MetricContext
    measure: Metric
    values: Array  # prepared by the measure: columns x representatives, with no missing value
    representatives: Representatives
    # If the representatives are all distinct rows, that of each row, or -1. Otherwise the sums of their rows.
    members: Array | Leaves
    sample: Block  # the weighted rows that the representatives were found from
    is_exact: bool
    findings: Sequence[str] = ()
    entities: MicroClusters | None = None  # under the Euclidean distance
    with_gaps: Array | None = None  # `values` before their missing values were filled, if they had any

    def measuring_to(self, others: Array) -> Callable[[Array], Array]:
        measure, values, with_gaps = self.measure, frozen(self.values.take(others, axis=1)), self.with_gaps
        if with_gaps is None:
            return lambda items: measure.between(self.values[:, items], values)
        theirs = frozen(with_gaps.take(others, axis=1))

        def measured(items: Array) -> Array:
            ours = with_gaps[:, items]
            distances, is_blind = measure.between(ours, theirs), measure.comparable(ours, theirs) == 0
            if is_blind.any():  # with no column in common, two rows would pass for equal
                np.copyto(distances, measure.between(self.values[:, items], values), where=is_blind)
            return distances

        return measured


@dataclass(frozen=True, kw_only=True)
class MatrixSummary(Summary):
    """The entities of a precomputed matrix that have a weight.

    A similarity counts as a dissimilarity by how far it falls short of the greatest.
    """

    matrix: Matrix
    entities: Array  # their positions in the matrix
    members: Array  # the representative of each entity: itself, or the nearest if it has no weight

    @classmethod
    def of(cls, matrix: Matrix) -> Self:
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
        """Off the diagonal."""
        values, among = self.matrix.values, self.entities
        if self.matrix.is_sparse:
            return float(sparse.triu(submatrix(values, among), 1).data.max(initial=-np.inf))
        lines = (values[entity, among[item + 1 :]] for item, entity in enumerate(among))
        return float(max(line.max(initial=-np.inf) for line in lines))

    def _apart(self, values: Array) -> Array:
        return self._greatest - values if self.matrix.kind == SIMILARITIES else values

    def measuring_to(self, others: Array) -> Callable[[Array], Array]:
        columns = self.entities[others]
        return lambda items: self._apart(self.matrix.values[self.entities[items]].take(columns, axis=1))

    def graph(self) -> Any:
        """Of a sparse matrix."""
        edges = submatrix(self.matrix.values, self.entities)
        return sparse.csr_array((self._apart(edges.data), edges.indices, edges.indptr), edges.shape)


@dataclass(frozen=True)
class Lookup:
    """Gives each row the label of its representative. A row that has none gets -1."""

    assign: RowFunction
    labels: Array

    def __call__(self, block: Block) -> Array:
        return clusters_of(self.assign(block), np.asarray(self.labels, np.int32))


@dataclass(frozen=True)
class Remembered:
    """Finding a row's representative costs more than reading the row, so workers keep it between passes."""

    assign: RowFunction
    key: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, block: Block) -> Array:
        return block.cache.memoized(self.key, lambda: self.assign(block))


def summarize(
    data: FitInput,
    size: int | None,
    seed: int,
    space_of: Callable[[Profile], FeatureScaling],
    metric: str = "euclidean",
    options: Sequence[Any] = (),
    *,
    fills_missing: bool = False,
) -> Plan[Summary]:
    """Summarize the input by about `size` representatives, or with None by all of its distinct rows.

    They are micro-clusters under the Euclidean distance, and sampled rows under any other `metric`, whose
    `options` are those of `fitted_metric`. Two distinct rows are compared on the values that both have,
    unless `fills_missing` puts typical values in place of the missing ones.
    """
    if data.matrix is not None:
        return MatrixSummary.of(data.matrix)
    table, columns = data.table, data.columns
    sample_rows = rows_for(table, columns, size)
    profile, sample = yield from profile_and_sample(table, columns.category_counts, sample_rows, seed)
    context = MetricContext(space_of(profile), profile, modal=False)
    if metric in EUCLIDEAN_METRICS:
        if size is None:
            return of_entities(of_rows(context, sample), sample.block, squared=metric == "sqeuclidean")
        entities = yield from micro_clusters(context, sample, size, seed)
        return of_entities(entities, sample.block, squared=metric == "sqeuclidean")
    measure = fitted_metric(metric, columns.schema, context, sample.block, data.place, *options)
    if size is None and not fills_missing:
        return _of_all_rows(context, measure, sample, metric)
    summary = yield from _of_sample(context, measure, sample, size or sample_rows, metric)
    return summary if size else replace(summary, is_exact=True, findings=())


def of_entities(entities: MicroClusters, sample: Block, squared: bool) -> RowSummary:
    """Return the summary whose representatives are these distinct rows or micro-clusters."""
    context, nearest, is_exact = entities.context, entities.nearest, entities.is_exact
    return RowSummary(
        weights=entities.weights,
        assign=nearest.labels if is_exact else Remembered(nearest.labels),
        context=context,
        measure=MinkowskiMetric(context.scaling.point_factors, 2, squared),
        values=frozen(entities.centroids.T),
        representatives=Representatives(nearest.points),
        members=entities.of_rows if is_exact else Leaves.of(context, entities.sums, entities.first_rows),
        sample=sample,
        is_exact=is_exact,
        findings=entities.findings(),
        entities=entities,
    )


def _of_all_rows(context: MetricContext, measure: Metric, picked: SampledRows, metric: str) -> RowSummary:
    """`picked` holds every row that has a weight and a value."""
    usable = np.flatnonzero(measure.measurable(picked.block))
    order = usable[np.argsort(picked.rows[usable])]
    rows = picked.block.take(order)
    firsts, copy_of = copies_in(rows)
    items = np.full(context.profile.n_rows, -1)
    items[picked.rows[order]] = copy_of
    given = values_of(rows, firsts)
    values = frozen(_filled(given, measure, rows))
    with_gaps = frozen(measure.prepared(given)) if np.isnan(given).any() else None
    return RowSummary(
        weights=np.bincount(copy_of, rows.row_weights),
        assign=Medoids(values.T, measure).labels,
        context=context,
        measure=measure,
        values=values,
        representatives=Representatives(values, metric, metric_to_arrays(measure)),
        members=items,
        sample=picked.block,
        is_exact=True,
        with_gaps=with_gaps,
    )


def _of_sample(
    context: MetricContext, measure: Metric, sample: SampledRows, count: int, metric: str
) -> Plan[RowSummary]:
    """Up to `count` rows, each of which stands for the rows that it is nearest to. One pass."""
    usable = np.flatnonzero(measure.measurable(sample.block))
    chosen = usable[copies_in(sample.block.take(usable))[0][:count]]
    rows = sample.block.take(chosen[np.argsort(sample.rows[chosen])])
    values = _filled(values_of(rows), measure, sample.block)
    values = frozen(values[:, np.unique(Medoids(values.T, measure).labels(rows))])
    nearest, count = Remembered(Medoids(values.T, measure).labels), values.shape[1]
    leaves = yield from sum_leaves(context, nearest, count)
    finding = (
        f"The method ran on {counted(count, 'sampled row')}, not on all; "
        "every row has the cluster of the nearest of them."
    )
    return RowSummary(
        weights=leaves.weights,
        assign=nearest,
        context=context,
        measure=measure,
        values=values,
        representatives=Representatives(values, metric, metric_to_arrays(measure)),
        members=leaves,
        sample=sample.block,
        is_exact=False,
        findings=[finding],
    )


def _filled(values: Array, measure: Metric, sample: Block) -> Array:
    """With its gaps, an item would be near to all rows that agree with it in the few columns that it has."""
    gaps = np.isnan(values)
    return measure.prepared(
        np.where(gaps, measure.typical(sample)[:, None], values) if gaps.any() else values
    )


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


def lines_of(condensed: Array, count: int) -> Iterator[tuple[int, Array]]:
    """Each item, and a view of its dissimilarities to the later ones."""
    start = 0
    for item in range(count - 1):
        yield item, condensed[start : (start := start + count - 1 - item)]
