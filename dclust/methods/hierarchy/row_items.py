"""Items from a table: its distinct rows, micro-clusters of them, or a sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.proximity.catalogue import measure_arrays, measure_from
from dclust.data.proximity.measure import Measure, values_of
from dclust.data.proximity.numeric import Minkowski
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.engine.per_row import Gather, RowFunction
from dclust.engine.reduction import Plan
from dclust.engine.sampling import Picked, copies_in
from dclust.methods.base import Found
from dclust.methods.hierarchy.estimator import found_tree
from dclust.methods.hierarchy.items import Items
from dclust.methods.hierarchy.leaves import KnownLeaves, Leaves, Remembered, ThroughLeaves, summarise
from dclust.methods.hierarchy.tree import Tree
from dclust.methods.medoids.model import Medoids
from dclust.methods.micro.entities import Entities
from dclust.report.wording import counted


@dataclass(frozen=True)
class RowItems(Items):
    geometry: Geometry
    measure: Measure
    values: Array  # as the measure takes them, with typical values in their gaps
    item_of: RowFunction  # the nearest, for any row
    source: Array | Leaves  # each row's item, or -1; or, if the items are not the rows, what each holds
    results: dict[str, Any]
    arrays: dict[str, Array]  # from which `item_of` is made again
    entities: Entities | None = None  # if the measure is Euclid's
    with_gaps: Array | None = None  # the values as they came, if pairs are measured on what both rows have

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

    def found(self, tree: Tree, n_clusters: int, results: dict[str, Any], /, **arrays: Array) -> Plan[Found]:
        """From a tree whose leaves are the items. If those are rows, each copy becomes a leaf too."""
        if isinstance(self.source, Leaves):
            kept = arrays | self.arrays | {"item_leaves": np.arange(len(self), dtype=np.int32)}
            told = self.results | results
            return found_tree(self.geometry, self.item_of, self.source, tree, n_clusters, told, **kept)
        rows = np.flatnonzero(self.source >= 0)
        whole = tree.with_copies(self.source[rows])
        return (yield from self.found_on_rows(rows, whole, n_clusters, results, **arrays))

    def found_on_rows(
        self, rows: Array, tree: Tree, n_clusters: int, results: dict[str, Any], /, **arrays: Array
    ) -> Plan[Found]:
        """From a tree whose leaves are these rows. Any other row joins the leaf of its nearest item."""
        items, first = np.unique(np.asarray(self.source)[rows], return_index=True)
        item_leaves = first[items >= 0].astype(np.int32)
        row_leaves = np.empty(self.geometry.profile.n_rows, np.int32)
        if len(rows) < len(row_leaves):
            row_leaves[:] = yield Gather(ThroughLeaves(self.item_of, item_leaves))
        row_leaves[rows] = np.arange(len(rows))
        leaf_of = KnownLeaves(row_leaves)
        leaves = (yield from summarise(self.geometry, leaf_of, len(rows)))._replace(first_rows=rows)
        kept = arrays | self.arrays | {"item_leaves": item_leaves}
        return found_tree(self.geometry, leaf_of, leaves, tree, n_clusters, self.results | results, **kept)


def of_entities(entities: Entities, squared: bool) -> RowItems:
    geometry, nearest = entities.geometry, entities.nearest
    exact = entities.is_exact
    return RowItems(
        entities.weights,
        geometry,
        Minkowski(geometry.space.point_factors, 2, squared),
        frozen(entities.centroids.T),
        nearest.labels if exact else Remembered(nearest.labels),
        entities.of_rows if exact else Leaves.of(geometry, entities.sums, entities.first_rows),
        entities.results(),
        {"items": nearest.points},
        entities,
    )


def of_all_rows(geometry: Geometry, measure: Measure, picked: Picked, metric: str) -> RowItems:
    """`picked` holds every row that has a weight and a value."""
    usable = np.flatnonzero(measure.measurable(picked.block))
    order = usable[np.argsort(picked.rows[usable])]
    rows = picked.block.take(order)
    firsts, copy_of = copies_in(rows)
    items = np.full(geometry.profile.n_rows, -1)
    items[picked.rows[order]] = copy_of
    given = values_of(rows, firsts)
    values = frozen(_filled(given, measure, rows))
    with_gaps = frozen(measure.prepared(given)) if np.isnan(given).any() else None
    results = {"algorithm_": "exact", "n_micro_clusters_": 0, "findings": []}
    weights, nearest = np.bincount(copy_of, rows.row_weights), Medoids(values.T, measure).labels
    arrays = _arrays(metric, measure, values)
    return RowItems(weights, geometry, measure, values, nearest, items, results, arrays, with_gaps=with_gaps)


def of_sample(
    geometry: Geometry, measure: Measure, sample: Picked, count: int, metric: str
) -> Plan[RowItems]:
    """Up to `count` rows, each of which stands for the rows that it is nearest to. One pass."""
    usable = np.flatnonzero(measure.measurable(sample.block))
    chosen = usable[copies_in(sample.block.take(usable))[0][:count]]
    rows = sample.block.take(chosen[np.argsort(sample.rows[chosen])])
    values = _filled(values_of(rows), measure, sample.block)
    values = frozen(values[:, np.unique(Medoids(values.T, measure).labels(rows))])
    nearest, count = Remembered(Medoids(values.T, measure).labels), values.shape[1]
    leaves = yield from summarise(geometry, nearest, count)
    finding = (
        f"The method ran on {counted(count, 'sampled row')}, not on all; "
        "every row has the cluster of the nearest of them."
    )
    results = {"algorithm_": "scalable", "n_micro_clusters_": count, "findings": [finding]}
    arrays = _arrays(metric, measure, values)
    return RowItems(leaves.weights, geometry, measure, values, nearest, leaves, results, arrays)


def _filled(values: Array, measure: Measure, sample: Block) -> Array:
    """With its gaps, an item would be near to all rows that agree with it in the few columns that it has."""
    gaps = np.isnan(values)
    return measure.prepared(
        np.where(gaps, measure.typical(sample)[:, None], values) if gaps.any() else values
    )


def _arrays(metric: str, measure: Measure, values: Array) -> dict[str, Array]:
    return measure_arrays(measure) | {"measure": np.array(metric), "items": values}


def nearest_item(arrays: dict[str, Array], space: Space) -> tuple[RowFunction, int]:
    """`item_of` from the saved arrays, and the number of items."""
    items = arrays["items"]
    if "measure" in arrays:
        measure = measure_from(arrays["measure"].item(), arrays)
        # It raises if the arrays do not fit together.
        measure.between(items[:, :1], measure.prepared(np.zeros((space.n_columns, 1))))
        return Medoids(items.T, measure).labels, items.shape[1]
    if items.shape[1:] != space.point_factors.shape:
        raise ValueError("its columns are not those of its items")
    return Centres(space, items).labels, len(items)
