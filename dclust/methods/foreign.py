"""A method from another package: any estimator in scikit-learn's style, fitted on a sample.

Every row then takes the label of the nearest sampled row, so the result can be saved without a pickle.
"""

from dataclasses import dataclass
from inspect import signature
from typing import Any, ClassVar

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.data.scaling import standardised
from dclust.data.survey import survey
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.methods.base import Found
from dclust.methods.centroids import CentroidClusterer, found_partition
from dclust.methods.columns import Columns
from dclust.methods.parameters import SCALE, SEED, Rule, seed_of
from dclust.methods.storage import Saved

SAMPLE_ROWS = 10_000
MOST_VALUES = 2**25


class Foreign(CentroidClusterer):
    _method = "foreign"
    _rules: ClassVar[dict[str, Rule]] = {"scale": SCALE, "random_state": SEED}

    def __init__(self, estimator: Any = None, scale: str = "none", random_state: Any = 0) -> None:
        self.estimator = estimator
        self.scale = scale
        self.random_state = random_state

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The other package's, beside ours."""
        theirs = self.estimator.get_params(deep=False) if self.estimator is not None else {}
        return {**theirs, "scale": self.scale, "random_state": self.random_state}

    def set_params(self, **parameters: Any) -> "Foreign":
        self.scale = parameters.pop("scale", self.scale)
        self.random_state = parameters.get("random_state", self.random_state)
        if "random_state" not in self.estimator.get_params(deep=False):
            parameters.pop("random_state", None)
        self.estimator.set_params(**parameters)
        return self

    def _parameters_json(self) -> dict[str, Any]:
        return {"scale": self.scale, "random_state": self.random_state}

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        width = len(columns.numeric) + sum(columns.category_counts) + len(columns.category_counts)
        size = min(SAMPLE_ROWS, MOST_VALUES // width)
        profile, sample = yield from survey(
            job.table, columns.category_counts, size, seed_of(self.random_state)
        )
        geometry = Geometry(standardised(profile, self.scale), profile, modal=False)
        rows = sample.block.take(np.argsort(sample.rows))
        points = geometry.points_at(rows)
        labels = self._their_labels(geometry, points, rows.weights if profile.weight_range else None)
        results: dict[str, Any] = {"n_iter_": 1}
        if len(rows) < profile.n_counted:
            results["findings"] = [
                f"The method was fitted on {len(rows):,} rows; each row has the label of the nearest of them."
            ]
        label = _AsNearest(geometry.centres(points), labels)
        return found_partition(
            geometry, label, int(labels.max()) + 1, results, examples=points, example_labels=labels
        )

    def _their_labels(self, geometry: Geometry, points: Array, weights: Array | None) -> Array:
        name, factors = type(self.estimator).__name__, geometry.space.point_factors
        centred = points if self.scale == "none" else points - geometry.grand_centre
        weighing = {} if weights is None or not len(weights) else {"sample_weight": weights}
        if weighing and "sample_weight" not in signature(self.estimator.fit).parameters:
            raise InputError(f"{name} takes no weights; drop them, or use another method")
        try:
            rows = (centred * factors)[:, factors > 0]
            fitted = self.estimator.fit(rows, **weighing)
            labels = np.asarray(fitted.labels_ if hasattr(fitted, "labels_") else fitted.predict(rows))
        except ValueError as error:
            raise InputError(f"{name}: {' '.join(str(error).split())}") from error
        if labels.shape != (len(points),) or labels.dtype.kind not in "iu" or labels.max() < 0:
            raise InputError(
                f"{name} found no cluster, or gave no whole number for each row; check its parameters"
            )
        return np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels)).astype(
            np.int32
        )

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        points, labels = state.arrays["examples"], state.arrays["example_labels"]
        if points.shape != (len(labels), self._centres.points.shape[1]):
            raise ValueError("its examples are not of its columns")
        self._nearest = _AsNearest(Centres(self._centres.space, points), labels)

    def _labeller(self) -> RowFunction:
        return self._nearest

    def _work_per_row(self, columns: Columns) -> int:
        return SAMPLE_ROWS * len(columns.schema.columns)


@dataclass(frozen=True)
class _AsNearest:
    examples: Centres
    labels: Array

    def __call__(self, block: Block) -> Array:
        return np.asarray(np.append(self.labels, np.int32(-1))[self.examples.labels(block)])
