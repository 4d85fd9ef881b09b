"""What soft models and their estimators share: memberships."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np

from dclust.data.dataset import Dataset
from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction, lazily
from dclust.engine.reduction import Result
from dclust.engine.table import Table
from dclust.methods.alternating.estimator import Alternating
from dclust.methods.alternating.method import Model
from dclust.methods.base import Finale
from dclust.methods.soft.sums import as_rows, by_batch


@dataclass(frozen=True)
class SoftModel(Model):
    @abstractmethod
    def tiled_memberships(self, block: Block) -> Array:
        """In the kernels' layout."""

    def memberships(self, block: Block) -> Array:
        return by_batch(block, len(self), lambda rows: as_rows(self.tiled_memberships(rows), len(rows)))

    def confidence(self, block: Block) -> Array:
        """Each row's largest membership."""
        return by_batch(
            block, len(self), lambda rows: self.tiled_memberships(rows).max(axis=1).ravel()[: len(rows)]
        )


S = TypeVar("S", bound=SoftModel)


class SoftClusterer(Alternating[S]):
    def predict_proba(self, X: Any) -> Any:
        """Each row's membership in each cluster: NumPy for input in memory, else a Dask array.

        A row's memberships add up to 1. They are NaN if it has no values.
        """
        table, model = self._table_of(X), self._current_model()
        return self._per_row(table, model.memberships, np.float64, len(model))

    @property
    def memberships_(self) -> Any:
        """Of the fitted rows, as a Dask array that reads them when it is computed."""
        if (table := getattr(self, "_fitted_rows", FittedRows()).table) is None:
            raise AttributeError("memberships_ come with a fit and are not saved; call predict_proba")
        model = self._current_model()
        return lazily(table, model.memberships, np.float64, len(model))

    def _fit(self, dataset: Dataset, finale: Finale[Result]) -> Result:
        wanted = super()._fit(dataset, finale)
        self._fitted_rows = FittedRows(self._columns.read(dataset._table))
        return wanted

    def _model_values(self, count: int, width: int) -> int:
        return 4 * count * width  # three sums for each, and those are wider

    def _row_results(self, model: S) -> Mapping[str, RowFunction]:
        return {"confidence": model.confidence}


@dataclass(frozen=True)
class FittedRows:
    """A copy of the model refers to the same rows, and a pickle does not carry them."""

    table: Table | None = None

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedRows, ()
