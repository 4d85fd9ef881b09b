"""RegressionKMeans."""

from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from dclust.data.centres import Centres
from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.options import no_such
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.methods.alternating.estimator import RULES, Alternating, shaped
from dclust.methods.alternating.hard import TOLERANCE, tolerance
from dclust.methods.alternating.loop import Run
from dclust.methods.alternating.method import Method
from dclust.methods.alternating.sections import by_column
from dclust.methods.columns import Columns
from dclust.methods.parameters import Rule
from dclust.methods.regression.method import Regression
from dclust.methods.regression.planes import Planes
from dclust.methods.storage import Saved
from dclust.report.sections import Section
from dclust.report.wording import name

USUAL_TOL = 1e-4  # planes that only slice up noise go on gaining a little for hundreds of passes
MOST_PRODUCTS = 2**22  # clusters x columns^2


class RegressionKMeans(Alternating[Planes]):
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

    _method = "regression"
    _rules: ClassVar[dict[str, Rule]] = RULES | {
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

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        columns, passes = super()._read_columns(dataset)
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

    def _model_values(self, count: int, width: int) -> int:
        return count * width**2

    def _method_on(self, geometry: Geometry, columns: Columns) -> Regression:
        profile, target = geometry.profile, self._position(columns)
        if profile.low[target] > profile.high[target]:
            raise InputError(f"the target, column {columns.numeric[target]}, has no values; name another")
        fill = profile.means.copy()
        fill[target] = np.nan
        return Regression(
            geometry, tolerance(self.tol, profile, USUAL_TOL), target, fill, np.sqrt(profile.variances)
        )

    def _results(self, method: Method[Planes], run: Run[Planes], objective: float) -> dict[str, Any]:
        """The planes are among them so that a run's summary shows them."""
        coefficients, intercepts = _in_input_units(run.model)
        planes = {"coef_": coefficients.tolist(), "intercept_": intercepts.tolist()}
        return super()._results(method, run, objective) | planes

    def _explain_empty(self, empty: int, count: int) -> str:
        return f"{empty:,} of the {count:,} planes fit no row best; ask for fewer clusters"

    def _sections(self) -> list[Section]:
        names = list(self._columns.numeric)
        target = name(names.pop(int(np.isnan(self._state.arrays["fill"]).argmax())))
        text = (
            f"In each cluster, {target} is about the constant plus each column times its slope, in the "
            "input's units. Rows are grouped by these planes, so the clusters may well overlap elsewhere."
        )
        values = np.column_stack([self.intercept_, self.coef_])
        return [by_column("Planes", text, ["(constant)", *names], values, self.cluster_sizes_)]

    def _model_from(self, centres: Centres, arrays: dict[str, Array]) -> Planes:
        shape = centres.points.shape
        return Planes(centres.points, shaped(arrays, "normals", *shape), shaped(arrays, "fill", shape[1]))

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        self.coef_, self.intercept_ = _in_input_units(self._current_model())


def _in_input_units(planes: Planes) -> tuple[Array, Array]:
    is_target = np.isnan(planes.fill)
    normals = planes.normals / planes.normals[:, is_target]
    return 0.0 - normals[:, ~is_target], (normals * planes.points).sum(axis=1)
