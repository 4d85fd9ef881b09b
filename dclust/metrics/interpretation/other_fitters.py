"""Resampling for an estimator of another package, or a function. Each copy's rows are handed over."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from dclust.data.arrays.opening import is_instance
from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.labels import open_labels
from dclust.data.profile import Profiling
from dclust.data.scaling import standardised
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import Gather
from dclust.engine.reduction import Plan, Result
from dclust.errors import InputError
from dclust.metrics.interpretation.resampling import Copy, Fit, Fitter


@dataclass(frozen=True)
class OtherFitter:
    estimator: Any
    X: Any

    def __post_init__(self) -> None:
        if isinstance(self.estimator, type) or not (
            hasattr(self.estimator, "fit") or callable(self.estimator)
        ):
            raise InputError(
                f"estimator is {self.estimator!r:.60}; give one such as dclust.KMeans(5), or a function from "
                "rows to labels"
            )
        if not isinstance(self.X, np.ndarray) and not is_instance(self.X, "pandas", "DataFrame"):
            raise InputError(
                "X is neither a NumPy array nor a pandas frame, which this estimator needs; load it, or use "
                "one of dclust's estimators"
            )

    def run_refits(self, dataset: Dataset, plan_of: Callable[[Fitter], Plan[Result]]) -> Result:
        if dataset._table.weights is not None:
            raise InputError("sample_weight is given, but only dclust's estimators are resampled with it")

        def fitter(copy: Copy | None) -> Plan[Fit]:
            profile = yield Profiling(dataset._schema.category_counts)
            # Plain arrays are read back, since the blocks may stand for other rows: those of a yardstick.
            is_plain = isinstance(self.X, np.ndarray) and not dataset._schema.categories
            X = (yield Gather(_numbers)) if is_plain else self.X
            labels = self._labels(X, np.ones(len(X), int) if copy is None else copy.repeats(0, len(X)))
            geometry = Geometry(standardised(profile, "none"), profile, modal=False)
            return Fit(_Given(labels), max(int(labels.max()) + 1, 1), geometry)

        with Job(dataset._table) as job:
            return job.run(plan_of(fitter))

    def _labels(self, X: Any, repeats: Array) -> Array:
        """Of all rows; -1 for one that was not drawn, unless the estimator can predict."""
        rows = np.repeat(np.arange(len(X)), repeats.astype(int))
        drawn = X[rows] if isinstance(X, np.ndarray) else X.iloc[rows]
        if not hasattr(self.estimator, "fit"):
            found = self.estimator(drawn)
        elif hasattr(fitted := clone(self.estimator, safe=False).fit(drawn), "predict"):
            found, rows = fitted.predict(X), np.arange(len(X))
        else:
            found = fitted.labels_
        labels = np.full(len(X), -1, np.int32)
        labels[rows] = open_labels(np.asarray(found), n_rows=len(rows), place="estimator").codes
        return labels


def _numbers(block: Block) -> Array:
    return block.numbers


@dataclass(frozen=True)
class _Given:
    labels: Array

    def __call__(self, block: Block) -> Array:
        return self.labels[block.start : block.start + len(block)]
