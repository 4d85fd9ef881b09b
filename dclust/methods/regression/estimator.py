"""RegressionKMeans."""

from collections.abc import Iterator
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from dclust.base.fields import record, stored
from dclust.base.model import required, shaped
from dclust.base.parameters import Rule
from dclust.base.prototypes import RULES, IterativeEstimator, PrototypeModel, SharedFields
from dclust.data.dataset import Dataset
from dclust.data.encoding import Columns
from dclust.data.geometry import Geometry
from dclust.data.options import no_such
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.methods.alternating.hard import TOLERANCE, tolerance
from dclust.methods.alternating.loop import Run
from dclust.methods.regression.method import Regression
from dclust.methods.regression.planes import Planes

USUAL_TOL = 1e-4  # planes that only slice up noise go on gaining a little for hundreds of passes
MOST_PRODUCTS = 2**22  # clusters x columns^2


@record
class RegressionModel(PrototypeModel):
    """A regression plane for each cluster. The coefficients are among the results, for a run's summary."""

    normals: Array
    fill: Array  # what stands in for a missing value of each column; NaN for the target
    coef_: Array = stored(place="results")
    intercept_: Array = stored(place="results")

    @cached_property
    def prototypes(self) -> Planes:
        points = required(self.centres).points
        return Planes(points, shaped(self.normals, *points.shape), shaped(self.fill, points.shape[1]))


class RegressionKMeans(IterativeEstimator[RegressionModel, Planes]):
    """Regression-wise K-Means: each cluster is a linear relation between a target and the other columns.

    Parameters
    ----------
    n_clusters : int
    target : a column's name or position
        The last by default. A row is labelled by its residuals, so one without a target gets -1. A gap in
        another column stands for that column's mean.
    init : a start of `KMeans`, an array of centres, or a label for each row
        "random" lays each plane through a few random rows. Centres give the partition that is fitted first.
        "auto" tries the solution of `KMeans`, then "random" and k-means++ in turn.
    n_init, max_iter, tol, random_state, scale, missing
        As for `AdaptiveKMeans`, but among many rows the usual tolerance is 1e-4.

    Attributes
    ----------
    coef_, intercept_ : arrays, clusters x other columns, and clusters
        In the input's units.
    objective_ : float
        The weighted sum of squared residuals, of the target after scaling.
    converged_, cluster_centers_, labels_, inertia_, cluster_sizes_, n_clusters_, n_iter_, n_passes_
        As for `AdaptiveKMeans`. The centres are the clusters' means, which lie on their planes.
    """

    model_class = RegressionModel

    parameter_rules: ClassVar[dict[str, Rule]] = RULES | {
        "target": Rule(
            lambda value: isinstance(value, str | Integral) and not isinstance(value, bool),
            "a column's name or position",
        ),
        "tol": TOLERANCE,
    }

    def __init__(
        self,
        n_clusters: int = 2,
        target: int | str = -1,
        *,
        init: Any = "auto",
        n_init: int = 10,
        max_iter: int = 300,
        tol: float | str = "auto",
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.target = target
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    def encode_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        columns, passes = super().encode_columns(dataset)
        self._position(columns)
        if self.n_clusters * len(columns.numeric) ** 2 > MOST_PRODUCTS:
            raise InputError(
                f"{dataset._table.form.place}: {self.n_clusters:,} planes in {len(columns.numeric):,} "
                f"columns are too many; keep clusters x columns^2 within {MOST_PRODUCTS:,}, or use adaptive"
            )
        return columns, passes

    def _position(self, columns: Columns) -> int:
        names = columns.numeric
        if isinstance(self.target, str):
            if self.target not in names:
                raise no_such("column", self.target, list(names), "target")
            return names.index(self.target)
        if not -len(names) <= self.target < len(names):
            raise InputError(
                f"target is {self.target}; give a name, or a position from 0 to {len(names) - 1}"
            )
        return int(self.target) % len(names)

    def _model_values(self, n_clusters: int, width: int) -> int:
        return n_clusters * width**2

    def _method_on(self, geometry: Geometry, columns: Columns) -> Regression:
        profile, target = geometry.profile, self._position(columns)
        if profile.low[target] > profile.high[target]:
            raise InputError(f"the target, column {columns.numeric[target]}, has no values; name another")
        fill = profile.means.copy()
        fill[target] = np.nan
        return Regression(
            geometry, tolerance(self.tol, profile, USUAL_TOL), target, fill, np.sqrt(profile.variances)
        )

    def _explain_empty(self, model: RegressionModel, empty: int) -> Iterator[str]:
        yield f"{empty:,} of the {model.n_clusters_:,} planes fit no row best; ask for fewer clusters"

    def _model_of(self, run: Run[Planes], shared: SharedFields) -> RegressionModel:
        planes = run.model
        coefficients, intercepts = _in_input_units(planes)
        return RegressionModel(
            **shared, normals=planes.normals, fill=planes.fill, coef_=coefficients, intercept_=intercepts
        )


def _in_input_units(planes: Planes) -> tuple[Array, Array]:
    is_target = np.isnan(planes.fill)
    normals = planes.normals / planes.normals[:, is_target]
    return 0.0 - normals[:, ~is_target], (normals * planes.points).sum(axis=1)
