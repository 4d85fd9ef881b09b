"""What the estimators that end in a consensus share."""

from abc import abstractmethod
from typing import Any, Protocol, Self

import numpy as np

from dclust.data.inputs import as_dataset
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import Gather, RowFunction, labels_of, lazily
from dclust.engine.reduction import Plan, Together
from dclust.engine.table import Table
from dclust.methods.base import Found
from dclust.methods.centroids import CentroidClusterer
from dclust.methods.consensus.reaching import CRITERIA
from dclust.methods.parameters import SEED, one_of, whole

CONFIDENCE = "confidence"
RULES = {"method": one_of(*CRITERIA), "n_clusters": whole(1) | one_of(None), "random_state": SEED}


class Judge(Protocol):
    def labels(self, block: Block) -> Array: ...

    def confidence(self, block: Block) -> Array:
        """The block may carry its labels."""


class Agreeing(CentroidClusterer):
    """Its centres describe the clusters; it is the members that label rows."""

    @abstractmethod
    def _judge(self) -> Judge: ...

    def _labeller(self) -> RowFunction:
        return self._judge().labels

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Fit a NumPy, Dask or Zarr array, a pandas or Dask frame, or a Dataset. `y` is ignored."""
        self._check()
        rows = self._fit(as_dataset(X, sample_weight, self), _rows_or_table)
        if isinstance(rows, Table):
            judge = self._judge()
            rows = [lazily(rows, judge.labels, np.int32), lazily(rows, judge.confidence, np.float64)]
        self.labels_, self.confidence_ = rows
        return self


def _rows_or_table(job: Job, found: Found) -> Plan[list[Any] | Table]:
    if not job.table.in_memory:
        return job.table
    rows: list[Any] = yield Together([Gather(labels_of), Gather(found.per_row[CONFIDENCE])])
    return rows
