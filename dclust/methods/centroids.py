"""Estimators whose result is a centre for each cluster."""

import warnings
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from dclust.data.centres import Centres
from dclust.data.dataset import Dataset
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import Labelled, RowFunction
from dclust.engine.reduction import Plan, Together
from dclust.errors import DclustWarning
from dclust.methods.base import Clusterer, Riders
from dclust.methods.columns import Columns
from dclust.methods.kmeans.errors import Inertia
from dclust.methods.storage import Saved


class Found(NamedTuple):
    centres: Centres
    label: RowFunction  # for the last pass; it may use what earlier passes left on the shelf
    results: dict[str, Any]  # attributes of the estimator, in JSON's types


class CentroidClusterer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Clusterer):  # type: ignore[misc]
    missing: str
    _transform_is_squared: ClassVar[bool] = False

    @abstractmethod
    def _find(self, job: Job, columns: Columns) -> Plan[Found]: ...

    @abstractmethod
    def _most_clusters(self) -> int:
        """To size the blocks by."""

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        """And the passes that this took."""
        return Columns(dataset._schema, refuse_gaps=self.missing == "refuse"), 0

    def _fit(self, dataset: Dataset, riders: Riders) -> list[Any]:
        columns, passes = self._read_columns(dataset)
        with Job(columns.read(dataset._table), _work(self._most_clusters(), columns)) as job:
            centres, label, results = job.run(self._find(job, columns))
            totals, *ridden = job.reduce(Labelled(label, Together([Inertia(centres), *riders(job)])))
        if empty := np.count_nonzero(totals.sizes == 0):
            warnings.warn(
                f"{empty:,} of the {len(centres):,} clusters are empty, most likely because the data have "
                f"only {len(centres) - empty:,} distinct rows; ask for fewer clusters",
                DclustWarning,
                stacklevel=3,
            )
        self._set_columns(columns)
        results |= {"inertia_": totals.inertia, "n_passes_": passes + job.passes}
        self._set_results(centres, totals.sizes, results)
        return ridden

    def _set_results(self, centres: Centres, sizes: Array, results: dict[str, Any]) -> None:
        self._centres, self._results = centres, results
        self.__dict__.update(results)
        self.n_clusters_ = self._n_features_out = len(centres)
        self.cluster_sizes_ = sizes
        self.cluster_centers_ = self._columns.rows_of(centres.points, centres.space)

    def _current_centres(self) -> Centres:
        """As in scikit-learn, a user may change the numeric centres of a fitted model."""
        if self._columns.category_counts or np.array_equal(self.cluster_centers_, self._centres.points):
            return self._centres
        return Centres(
            self._centres.space, self._columns.block_of(self.cluster_centers_, "cluster_centers_").numbers
        )

    def _labeller(self) -> RowFunction:
        return self._current_centres().labels

    def _work_per_row(self) -> int:
        return _work(self.n_clusters_, self._columns)

    def transform(self, X: Any) -> Any:
        """Each row's distance to each centre, after scaling; NaN for a row with no values."""
        table, centres = self._table_of(X), self._current_centres()
        return self._per_row(table, _Distances(centres, self._transform_is_squared), np.float64, len(centres))

    def score(self, X: Any, y: None = None, sample_weight: Any = None) -> float:
        """Minus the inertia of these rows."""
        table, centres = self._table_of(X, sample_weight), self._current_centres()
        with Job(table, self._work_per_row(), once=True) as job:
            return -job.reduce(Labelled(centres.labels, Inertia(centres))).inertia

    def _state(self) -> Saved:
        centres = self._current_centres()
        arrays = {"factors": centres.space.factors, "share_weights": centres.space.share_weights}
        return Saved(
            {"results": self._results}, arrays | {"points": centres.points, "sizes": self.cluster_sizes_}
        )

    def _adopt(self, state: Saved) -> None:
        description, arrays = state
        space = Space(arrays["factors"], arrays["share_weights"], self._columns.category_counts)
        shares = sum(count + 1 for count in space.category_counts)
        # Kernels check no index, so a description that was edited must not reach them.
        expected = (len(self._columns.numeric), shares, len(self._columns.numeric) + shares)
        if (space.n_numeric, len(space.share_weights), arrays["points"].shape[1]) != expected:
            raise ValueError("its columns are not those of its arrays")
        self._set_results(Centres(space, arrays["points"]), arrays["sizes"], description["results"])


def _work(n_clusters: int, columns: Columns) -> int:
    return n_clusters * (len(columns.schema.columns) + 8)


@dataclass(frozen=True)
class _Distances:
    centres: Centres
    squared: bool

    def __call__(self, block: Block) -> Array:
        distances = np.ascontiguousarray(self.centres.to_all(block))
        distances[~block.has_values()] = np.nan
        return distances if self.squared else np.sqrt(distances, out=distances)
