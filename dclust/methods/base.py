"""What all estimators share: taking input, the last pass of a fit, labelling new rows, and saving."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from dclust.data.dataset import Dataset
from dclust.data.schema import Schema
from dclust.engine.job import Job
from dclust.engine.per_row import Gather, RowFunction, labels_of, lazily
from dclust.engine.reduction import Reduction
from dclust.engine.table import Table
from dclust.methods.columns import Columns
from dclust.methods.inputs import as_dataset
from dclust.methods.parameters import Rule, check_parameters
from dclust.methods.storage import Saved, write_model

# Reductions over labelled blocks that a caller wants from the last pass of a fit.
Riders = Callable[[Job], Sequence[Reduction[Any, Any]]]


class Clusterer(ClusterMixin, BaseEstimator, ABC):  # type: ignore[misc]
    _method: ClassVar[str]  # in the registry
    _rules: ClassVar[dict[str, Rule]]
    _columns: Columns

    @abstractmethod
    def _fit(self, dataset: Dataset, riders: Riders) -> list[Any]:
        """Set the results, only once nothing can fail any more, and return those of the riders."""

    @abstractmethod
    def _labeller(self) -> RowFunction: ...

    @abstractmethod
    def _state(self) -> Saved:
        """What `_adopt` needs to make this fitted estimator again."""

    @abstractmethod
    def _adopt(self, state: Saved) -> None: ...

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Cluster a NumPy, Dask or Zarr array, a pandas or Dask frame, or a Dataset. `y` is ignored."""
        self._check()
        dataset = as_dataset(X, sample_weight, self)
        if dataset._table.in_memory:
            (self.labels_,) = self._fit(dataset, lambda _: [Gather(labels_of)])
        else:
            tables = []  # the job knows the lengths of all chunks, which saves a pass

            def no_riders(job: Job) -> list[Reduction[Any, Any]]:
                tables.append(job.table)
                return []

            self._fit(dataset, no_riders)
            self.labels_ = lazily(tables[0], self._labeller(), np.int32)
        return self

    def fit_predict(self, X: Any, y: None = None, sample_weight: Any = None) -> Any:
        return self.fit(X, sample_weight=sample_weight).labels_

    def predict(self, X: Any) -> Any:
        """Each row's cluster, or -1 if it has no values: NumPy for input in memory, else a Dask array."""
        return self._per_row(self._table_of(X), self._labeller(), np.int32)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a folder, for `dclust.load`. Labels are not saved."""
        check_is_fitted(self)
        description, arrays = self._state()
        columns = self._columns
        common = {
            "method": self._method,
            "parameters": self._parameters_json(),
            "schema": asdict(columns.schema),
            "n_levelled": len(columns.levels),
            "refuse_gaps": columns.refuse_gaps,
        }
        levels = {f"levels_{column}": values for column, values in enumerate(columns.levels)}
        write_model(Path(path).expanduser(), Saved(common | description, arrays | levels))

    @classmethod
    def _restore(cls, saved: Saved) -> Self:
        description, arrays = saved
        estimator = cls(**{name: _from_json(value) for name, value in description["parameters"].items()})
        levels = tuple(arrays[f"levels_{column}"] for column in range(description["n_levelled"]))
        estimator._set_columns(
            Columns(Schema.from_json(description["schema"]), levels, description["refuse_gaps"])
        )
        estimator._adopt(saved)
        return estimator

    def _parameters_json(self) -> dict[str, Any]:
        return {name: _as_json(value) for name, value in self.get_params().items()}

    def _check(self) -> None:
        check_parameters(self.get_params(), self._rules)

    def _set_columns(self, columns: Columns) -> None:
        self._columns = columns
        self.n_features_in_ = len(columns.schema.columns)
        self.__dict__.pop("feature_names_in_", None)
        if columns.schema.named:
            self.feature_names_in_ = np.array(columns.schema.columns, object)

    def _table_of(self, X: Any, sample_weight: Any = None) -> Table:
        check_is_fitted(self)
        return self._columns.read(as_dataset(X, sample_weight, self, self._columns.schema)._table)

    def _work_per_row(self) -> int:
        return 64

    def _per_row(
        self, table: Table, function: RowFunction, dtype: type[np.generic], width: int | None = None
    ) -> Any:
        if not table.in_memory:
            return lazily(table, function, dtype, width)
        with Job(table, self._work_per_row(), once=True) as job:
            return job.reduce(Gather(function))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = getattr(self, "missing", None) != "refuse"
        return tags


def _as_json(value: Any) -> Any:
    """A generator's state is not kept: the loaded estimator has None for it."""
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return value
    return [_as_json(item) for item in np.asarray(value, object)]


def _from_json(value: Any) -> Any:
    return range(*value["range"]) if isinstance(value, dict) else value
