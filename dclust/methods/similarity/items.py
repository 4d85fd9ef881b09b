"""Rows of features as weighted items to compare."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.matrices.matrix import strips
from dclust.data.proximity.measure import summed
from dclust.data.scaling import standardised
from dclust.data.survey import survey
from dclust.engine.block import Array
from dclust.engine.reduction import Plan
from dclust.engine.table import Table
from dclust.kernels.proximity import PRODUCT
from dclust.methods.base import Found
from dclust.methods.centroids import found_centres, found_partition
from dclust.methods.columns import Columns
from dclust.methods.hierarchy.leaves import ThroughLeaves
from dclust.methods.hierarchy.row_items import RowItems, of_entities, of_sample
from dclust.methods.measures import fitted_measure
from dclust.methods.micro.finding import entities_of, rows_for


@dataclass(frozen=True)
class Compared:
    """Items in the order of their values, so that no shuffle of the rows changes how a tie is broken."""

    items: RowItems

    @cached_property
    def order(self) -> Array:
        return np.lexsort(self.items.values[::-1])

    @cached_property
    def positions(self) -> Array:
        return np.argsort(self.order)

    @property
    def weights(self) -> Array:
        return np.asarray(self.items.weights[self.order])

    def squared_distances(self) -> Array:
        out, measured = np.empty((len(self.order),) * 2), self.items.measuring_to(self.order)
        for rows in strips(len(out)):
            out[rows] = measured(self.order[rows]) ** (1 if self.items.entities else 2)
        return out

    def products(self) -> Array:
        assert self.items.entities
        values = self.items.entities.centred[self.order].T
        return summed(PRODUCT, values, values)

    def found(
        self,
        labels: Array,
        count: int,
        results: dict[str, Any],
        explain_empty: Callable[[int, int], str | None],
        /,
        **arrays: Array,
    ) -> Found:
        """From the labels of the items in order."""
        items, clusters = self.items, labels[self.positions].astype(np.int32)
        results = items.results | results | {"findings": items.results["findings"] + results["findings"]}
        label, arrays = (
            ThroughLeaves(items.item_of, clusters),
            items.arrays | arrays | {"item_clusters": clusters},
        )
        if items.entities is None:
            return found_partition(items.geometry, label, count, results, explain_empty, **arrays)
        centres = items.entities.cluster_centres(clusters, count)
        return found_centres(items.geometry, centres, label, results, explain_empty, **arrays)


def compared(
    table: Table, columns: Columns, metric: str, scale: str, seed: int, count: int | None
) -> Plan[Compared]:
    """About so many micro-clusters or sampled rows; or with None, every distinct row."""
    if metric == "euclidean":
        return Compared(
            of_entities((yield from entities_of(table, columns, scale, seed, count)), squared=True)
        )
    size = rows_for(table, columns, count)
    profile, sample = yield from survey(table, columns.category_counts, size, seed)
    geometry = Geometry(standardised(profile, scale), profile, modal=False)
    measure = fitted_measure(metric, columns.schema, geometry, sample.block, table.form.place)
    items = yield from of_sample(geometry, measure, sample, count or size, metric)
    exact = {"algorithm_": "exact", "n_micro_clusters_": 0, "findings": []}
    return Compared(items if count else replace(items, results=exact))
