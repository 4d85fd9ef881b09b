"""The adapter that runs another package's estimator, in scikit-learn's style, as a method of dclust.

The estimator is fitted on a sample. Every row then takes the label of the nearest sampled row, so the result
can be saved without a pickle.
"""

from typing import Any, ClassVar

import numpy as np
from sklearn.utils.validation import has_fit_parameter

from dclust.algorithms.summary import Lookup, Representatives
from dclust.base.centroids import CentroidEstimator
from dclust.base.model import FitResult, required
from dclust.base.parameters import SCALE, SEED, Constraint, seed_of
from dclust.base.storage import record, stored
from dclust.base.summaries import REPRESENTATIVE_KEYS, SummaryModel
from dclust.data.centers import MetricContext
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import standardized
from dclust.engine.block import Array
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput

SAMPLE_ROWS = 10_000
MAX_VALUES = 2**25  # in the sample, so wide rows make a smaller one


@record
class AdapterModel(SummaryModel):
    """Holds the sampled rows, and the labels that the other package's estimator gave them."""

    representatives: Representatives | None = stored(
        keys=REPRESENTATIVE_KEYS | {"points": "examples"}, default=None
    )
    representative_labels: Array | None = stored("example_labels", default=None)

    @property
    def has_noise(self) -> bool:  # type: ignore[override]
        """Whether the estimator called any sampled row noise."""
        return bool((required(self.representative_labels) < 0).any())


class SklearnAdapter(CentroidEstimator[AdapterModel]):
    """Runs another package's estimator as a method of dclust."""

    model_class = AdapterModel
    parameter_constraints: ClassVar[dict[str, Constraint]] = {"scale": SCALE, "random_state": SEED}

    def __init__(
        self, estimator: Any = None, scale: str = "none", random_state: Any = 0, prepare: Any = None
    ) -> None:
        self.estimator = estimator
        self.scale = scale
        self.random_state = random_state
        self.prepare = prepare

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the other package's parameters, together with `scale`, `random_state` and `prepare`."""
        theirs = self.estimator.get_params(deep=False) if self.estimator is not None else {}
        return {**theirs, "scale": self.scale, "random_state": self.random_state, "prepare": self.prepare}

    def set_params(self, **parameters: Any) -> "SklearnAdapter":
        """Keep `scale` and `prepare`, and pass the rest on. Both get `random_state`, if theirs takes one."""
        self.scale = parameters.pop("scale", self.scale)
        self.prepare = parameters.pop("prepare", self.prepare)
        self.random_state = parameters.get("random_state", self.random_state)
        if "random_state" not in self.estimator.get_params(deep=False):
            parameters.pop("random_state", None)
        self.estimator.set_params(**parameters)
        return self

    def json_params(self) -> dict[str, Any]:
        return {"scale": self.scale, "random_state": self.random_state} | self._prepare_as_json()

    def plan(self, data: FitInput) -> Plan[FitResult[AdapterModel]]:
        columns = data.columns
        size = min(SAMPLE_ROWS, MAX_VALUES // columns.point_width)
        profile, sample = yield from profile_and_sample(
            data.table, columns.category_counts, size, seed_of(self.random_state)
        )
        context = MetricContext(standardized(profile, self.scale), profile, modal=False)
        rows = sample.block.take(np.argsort(sample.rows))
        points = context.points_at(rows)
        labels = self._their_labels(context, points, rows.weights if profile.weight_range else None)
        finding = (
            f"The method was fitted on {len(rows):,} rows; each row has the label of the nearest of them."
        )
        model = AdapterModel(
            columns=columns,
            n_clusters_=int(labels.max()) + 1,
            n_iter_=1,
            findings=[finding] if len(rows) < profile.n_counted else [],
            representatives=Representatives(points),
            representative_labels=labels,
        )
        return model.fit_result(context, Lookup(context.centers(points).labels, labels))

    def _their_labels(self, context: MetricContext, points: Array, weights: Array | None) -> Array:
        """Fit the estimator on the scaled sample. Return its labels, renumbered from 0, with -1 for noise."""
        name, factors = type(self.estimator).__name__, context.scaling.point_factors
        centered = points if self.scale == "none" else points - context.grand_center
        weighing = {} if weights is None or not len(weights) else {"sample_weight": weights}
        if weighing and not has_fit_parameter(self.estimator, "sample_weight"):
            raise InputError(f"{name} takes no weights; drop them, or use another method")
        try:
            rows = (centered * factors)[:, factors > 0]
            fitted = self.estimator.fit(rows, **weighing)
            labels = np.asarray(fitted.labels_ if hasattr(fitted, "labels_") else fitted.predict(rows))
        except ValueError as error:
            raise InputError(f"{name}: {' '.join(str(error).split())}") from error
        if labels.shape != (len(points),) or labels.dtype.kind not in "iu" or labels.max() < 0:
            raise InputError(
                f"{name} found no cluster, or gave no whole number for each row; check its parameters"
            )
        renumbered = np.searchsorted(np.unique(labels[labels >= 0]), labels)
        return np.where(labels < 0, -1, renumbered).astype(np.int32)

    def work_per_row(self, columns: ColumnEncoding) -> int:
        return SAMPLE_ROWS * len(columns.schema.columns)
