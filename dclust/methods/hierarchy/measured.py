"""Trees that are built from all pairs of items, under a measure that the user chooses."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.profile import Profile
from dclust.data.proximity.catalogue import MEASURES
from dclust.data.proximity.choosing import check_options, column_roles, metric_for
from dclust.data.scaling import standardised
from dclust.data.survey import survey
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Plan
from dclust.engine.sampling import Picked
from dclust.engine.table import Table
from dclust.methods.columns import Columns
from dclust.methods.hierarchy.estimator import TreeClusterer
from dclust.methods.hierarchy.leaves import ThroughLeaves
from dclust.methods.hierarchy.row_items import RowItems, nearest_item, of_all_rows, of_entities, of_sample
from dclust.methods.measures import MEASURE_RULES, fitted_measure
from dclust.methods.micro.finding import micro_clusters, rows_for
from dclust.methods.micro.rows import of_rows
from dclust.methods.micro.sizes import ALGORITHM, MICRO_CLUSTERS, Limits, is_exact, micro_count
from dclust.methods.micro.telling import sections_of
from dclust.methods.parameters import (
    MISSING,
    SCALE,
    SEED,
    Rule,
    one_of,
    refuse_scaling,
    refuse_too_few_rows,
    seed_of,
)
from dclust.methods.storage import Saved
from dclust.report.sections import Section

EUCLIDEAN = ("euclidean", "sqeuclidean")  # these take categories as K-Means does


class MeasuredTree(TreeClusterer):
    _rules: ClassVar[dict[str, Rule]] = {
        "metric": one_of(*MEASURES, "precomputed"),
        **MEASURE_RULES,
        "algorithm": ALGORITHM,
        "n_micro_clusters": MICRO_CLUSTERS,
        "random_state": SEED,
        "scale": SCALE,
        "missing": MISSING,
    }
    n_clusters: Any
    metric: str
    p: float
    column_weights: Mapping[Any, float] | None
    asymmetric: list[Any] | str | None
    algorithm: str
    n_micro_clusters: int | str
    random_state: Any
    scale: str

    def _takes_scale(self) -> bool:
        return self._reads() is None and self.metric in MEASURES and MEASURES[self.metric].takes_scale

    def _check(self) -> None:
        super()._check()
        if not self._takes_scale():
            refuse_scaling(self.scale, self.metric)
        check_options(self.metric, self.p, names_columns=bool(self.column_weights or self.asymmetric))

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        schema, place = dataset._schema, dataset._table.form.place
        if self.metric not in EUCLIDEAN:
            metric_for(self.metric, schema, place)
        column_roles(schema, self.column_weights, self.asymmetric, place)
        return super()._read_columns(dataset)

    def _micro_count(self, table: Table, columns: Columns, limits: Limits) -> int | None:
        """None for a fit on the rows themselves. No row is read."""
        refuse_too_few_rows(table, self.n_clusters or 1)
        if is_exact(self.algorithm, table, limits, columns, self.n_micro_clusters):
            return None
        return micro_count(self.n_micro_clusters, self.n_clusters, limits.exact)

    def _items(self, table: Table, columns: Columns, limits: Limits) -> Plan[RowItems]:
        count, seed = self._micro_count(table, columns, limits), seed_of(self.random_state)
        size = rows_for(table, columns, count)
        profile, sample = yield from survey(table, columns.category_counts, size, seed)
        geometry = self._geometry(profile)
        if self.metric in MEASURES and self.metric not in EUCLIDEAN:
            return (yield from self._measured_items(geometry, sample, count, columns, table.form.place))
        if count is None:
            entities = of_rows(geometry, sample)
        else:
            entities = yield from micro_clusters(geometry, sample, count, seed)
        return of_entities(entities, squared=self.metric == "sqeuclidean")

    def _geometry(self, profile: Profile) -> Geometry:
        return Geometry(standardised(profile, self.scale), profile, modal=False)

    def _measured_items(
        self, geometry: Geometry, sample: Picked, count: int | None, columns: Columns, place: str
    ) -> Plan[RowItems]:
        options = self.p, self.column_weights, self.asymmetric
        measure = fitted_measure(self.metric, columns.schema, geometry, sample.block, place, *options)
        if count is None:
            return of_all_rows(geometry, measure, sample, self.metric)
        return (yield from of_sample(geometry, measure, sample, count, self.metric))

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        if "items" in state.arrays:
            nearest, count = nearest_item(state.arrays, self._centres.space)
            leaves = state.arrays["item_leaves"]
            if leaves.shape != (count,) or not np.isin(leaves, np.arange(self.n_leaves_)).all():
                raise ValueError("its items are not in its leaves")
            self._leaf_of = ThroughLeaves(nearest, leaves)

    def _leaf_labeller(self) -> RowFunction:
        return self._leaf_of

    def _sections(self) -> Sequence[Section]:
        is_sampled = "measure" in self._state.arrays  # the findings tell of that
        return [
            *super()._sections(),
            *([] if is_sampled else sections_of(self._state.description["results"])),
        ]
