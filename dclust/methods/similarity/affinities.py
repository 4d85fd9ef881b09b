"""What the methods on similarities share: a matrix of them, given or made from features."""

from abc import abstractmethod
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from dclust.data.dataset import Dataset
from dclust.data.matrices.matrix import Matrix, Values
from dclust.data.proximity.catalogue import MEASURES
from dclust.data.proximity.choosing import metric_for
from dclust.data.proximity.transforms import MOST_LAPIN, lapin, submatrix
from dclust.engine.block import Array
from dclust.engine.job import Job
from dclust.engine.per_row import RowFunction
from dclust.engine.progress import watcher
from dclust.engine.reduction import Plan
from dclust.engine.table import Table
from dclust.errors import InputError
from dclust.methods.base import Found
from dclust.methods.centroids import CentroidClusterer
from dclust.methods.columns import Columns
from dclust.methods.hierarchy.leaves import ThroughLeaves
from dclust.methods.hierarchy.row_items import nearest_item
from dclust.methods.micro.sizes import ALGORITHM, MICRO_CLUSTERS, Limits, is_exact, micro_count
from dclust.methods.micro.telling import sections_of
from dclust.methods.parameters import (
    MISSING,
    POSITIVE,
    SCALE,
    SEED,
    SWITCH,
    Rule,
    one_of,
    refuse_scaling,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.methods.similarity.criteria import uniform
from dclust.methods.similarity.items import Compared, compared
from dclust.methods.similarity.width import Pilot, pilot
from dclust.methods.storage import Saved
from dclust.report.sections import Section

MOST_AUTO, MOST_EXACT = 2000, 20_000  # rows or entities that are taken as they are
EXTREME = 1e100  # sums of products of weights and similarities must neither overflow nor vanish
_NUMBER = Rule(
    lambda value: isinstance(value, Real) and not isinstance(value, bool) and abs(float(value)) <= EXTREME,
    "a number",
)


class Similarities(NamedTuple):
    """Between entities of positive weight. The diagonal is an entity's similarity to a copy of it."""

    values: Values
    weights: Array
    is_own: bool  # the values may be overwritten
    suggested: int | None = None  # the number of clusters, if a pilot chose gamma


class OnSimilarities(CentroidClusterer):
    _rules: ClassVar[dict[str, Rule]] = {
        "n_clusters": whole(1) | one_of(None),
        "affinity": one_of("rbf", "linear", "precomputed"),
        "metric": one_of(*(name for name in MEASURES if name not in ("minkowski", "sqeuclidean"))),
        "gamma": POSITIVE | one_of(None),
        "lapin": SWITCH,
        "threshold": _NUMBER | one_of(None),
        "algorithm": ALGORITHM,
        "n_micro_clusters": MICRO_CLUSTERS,
        "random_state": SEED,
        "scale": SCALE,
        "missing": MISSING,
    }
    n_clusters: int | None
    affinity: str
    metric: str
    gamma: float | None
    lapin: bool
    threshold: float | None
    algorithm: str
    n_micro_clusters: int | str
    random_state: Any
    scale: str

    @abstractmethod
    def _cluster_items(
        self, items: Compared, similarities: Similarities, results: dict[str, Any]
    ) -> Found: ...

    def _check(self) -> None:
        super()._check()
        if self.affinity != "rbf" and (self.gamma, self.metric) != (None, "euclidean"):
            name = "metric" if self.gamma is None else "gamma"
            raise InputError(f"{name} is for the affinity 'rbf', not {self.affinity!r}; leave it out")
        if not MEASURES[self.metric].takes_scale:
            refuse_scaling(self.scale, self.metric)

    def _takes_scale(self) -> bool:
        return super()._takes_scale() and MEASURES[self.metric].takes_scale

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        if self.metric != "euclidean":  # which takes categories as K-Means does
            metric_for(self.metric, dataset._schema, dataset._table.form.place)
        return super()._read_columns(dataset)

    def _work_per_row(self, columns: Columns) -> int:
        return 1000 * (len(columns.schema.columns) + 8)

    @property
    def _threshold(self) -> float | None:
        """None stands for the mean. Lapin has both signs already."""
        return float(self.threshold) if self.threshold is not None else 0.0 if self.lapin else None

    def _micro_count(self, table: Table, columns: Columns) -> int | None:
        """None for a fit on the rows themselves."""
        refuse_too_few_rows(table, self.n_clusters or 1)
        most = MOST_LAPIN if self.lapin else MOST_EXACT
        limits = Limits(max(MOST_AUTO, min(self.n_clusters or 1, most)), most)
        exact = is_exact(self.algorithm, table, limits, columns, self.n_micro_clusters)
        return None if exact else micro_count(self.n_micro_clusters, self.n_clusters, most)

    def _held_bytes(self, table: Table, columns: Columns) -> int:
        return (48 if self.lapin else 20) * (self._micro_count(table, columns) or table.n_rows) ** 2

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        table, count = job.table, self._micro_count(job.table, columns)
        items = yield from compared(
            table, columns, self.metric, self.scale, seed_of(self.random_state), count
        )
        watcher().begin("Searching the similarities", None)
        gamma, suggested = self.gamma, None
        if self.affinity == "linear":
            values = items.products()
        else:
            values = items.squared_distances()
            if gamma is None:
                tried = pilot(values, items.weights, self.n_clusters)
                gamma, suggested = self._gamma_from(tried), tried.n_clusters
            np.exp(np.multiply(values, -gamma, out=values), out=values)
        similarities = self._transformed(
            Similarities(values, items.weights, True, suggested), table.form.place
        )
        return self._cluster_items(items, similarities, {"gamma_": gamma and float(gamma)})

    def _gamma_from(self, tried: Pilot) -> float:
        return tried.gamma

    def _similarities_of(self, matrix: Matrix) -> Similarities:
        """Of the entities that have a weight."""
        if self.lapin:
            matrix.refuse_negative("the Lapin transform")
            if len(matrix) > MOST_LAPIN:
                raise InputError(
                    f"{matrix.place}: the Lapin transform takes up to {MOST_LAPIN:,} entities, not "
                    f"{len(matrix):,}; leave out lapin"
                )
        counted = np.flatnonzero(matrix.weights)
        is_part = len(counted) < len(matrix)
        values = submatrix(matrix.values, counted) if is_part else matrix.values
        return self._transformed(Similarities(values, matrix.weights[counted], is_own=is_part), matrix.place)

    def _transformed(self, similarities: Similarities, place: str) -> Similarities:
        values, weights, *_ = similarities
        sizes = {"similarity": max(values.max(), -values.min()) or 1, "weight": weights.max()}
        for name, size in sizes.items():
            if not 1 / EXTREME <= size <= EXTREME:
                raise InputError(
                    f"{place}: the largest {name} is {size:g}, too far from 1; rescale the input"
                )
        if not self.lapin:
            return similarities
        # Between rows, the pseudo-inverse is that of the entities' graph over the roots of their weights.
        roots = np.sqrt(weights)
        return similarities._replace(
            values=lapin(uniform(values, weights).links) / np.outer(roots, roots), is_own=True
        )

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        self._nearest, count = nearest_item(state.arrays, self._centres.space)
        clusters = state.arrays["item_clusters"]
        if clusters.shape != (count,) or clusters.min() < 0 or clusters.max() >= self.n_clusters_:
            raise ValueError("its items are not in its clusters")

    def _labeller(self) -> RowFunction:
        return ThroughLeaves(self._nearest, self._state.arrays["item_clusters"])

    def _sections(self) -> list[Section]:
        """The findings tell of sampled rows, and of the groups of a matrix."""
        by_kmeans = not self._entities and "measure" not in self._state.arrays
        return sections_of(self._state.description["results"]) if by_kmeans else []


def most_similar(values: Values, weights: Array, clusters: Values) -> Array:
    """For each row of similarities, the cluster with the highest mean. `clusters` is entities x clusters."""
    members = sparse.csr_array(clusters.multiply(weights[:, None]))
    shares = members.multiply(1 / members.sum(axis=0).clip(np.finfo(float).tiny)).tocsr()
    return np.asarray((values @ shares).argmax(axis=1)).ravel()
