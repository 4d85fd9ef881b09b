"""The `AutoCluster` estimator draws a sample, has a method chosen on it, and runs that method's own plan.

Its model is the chosen method's, with the record of the choice in `method_choice`.
"""

import warnings
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from dclust.algorithms.k_range import CHOICE_SEED
from dclust.algorithms.k_sweep import OTHER_SHAPES
from dclust.algorithms.structure import NO_STRUCTURE
from dclust.base.estimator import Estimator, MemoryNeeds
from dclust.base.model import FitResult, Model, required
from dclust.base.parameters import (
    MISSING,
    SCALE,
    SEED,
    Constraint,
    one_of,
    refuse_too_few_rows,
    seed_of,
    whole,
)
from dclust.base.registry import new_estimator, restore
from dclust.base.storage import Saved
from dclust.data.centers import MetricContext
from dclust.data.profile import Profile, profile_and_sample
from dclust.data.scaling import standardized
from dclust.engine.progress import NO_PROGRESS, current_progress, reporting_to
from dclust.engine.reduction import Plan
from dclust.engine.settings import one_blas_thread
from dclust.errors import DclustWarning
from dclust.io.column_encoding import FitInput
from dclust.methods.auto.candidates import FAMILIES, Trials, rows_to_draw, rows_to_try
from dclust.methods.auto.choice import Chooser

SHARED_ATTRIBUTES = frozenset(
    {"n_clusters_", "cluster_sizes_", "cluster_centers_", "inertia_", "n_passes_", "preparation_"}
    | {"n_features_in_", "feature_names_in_"}
)
OTHER_UNITS = 10  # a column with this many times the spread of a typical one is taken to be in other units


class AutoCluster(Estimator[Model]):
    """Choose a method and a number of clusters, and fit them.

    It tries K-Means, a mixture of Gaussians, HDBSCAN and spectral clustering on one sample of up to 10,000
    rows. It judges them by the valleys in the density between their clusters, and by how sharply their fit
    stops improving as K grows. The winner is fitted to all rows, and gives every row with values a cluster.
    If there are no natural clusters, it says so, and returns three to eight segments.

    Parameters
    ----------
    n_clusters : int or "auto", default="auto"
        The number of clusters. With a number, only the method is chosen.
    random_state : int, numpy.random.Generator or None, default=0
        The seed of the fit to all rows. The choice of the method and of K does not depend on it.
    scale : {"auto", "none", "zscore", "range"}, default="auto"
        How the columns are standardized. "auto" takes z-scores if there are both numbers and categories, or
        if one column has over ten times the spread of a typical one.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values is clustered by the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. The command gives a table "auto".

    Attributes
    ----------
    method_ : {"kmeans", "mixture", "hdbscan", "spectral"}
        The method that was chosen.
    n_clusters_ : int
        The number of clusters.
    has_structure_ : bool
        Whether the data have natural clusters. If not, the clusters are segments of one cloud.
    reason_ : str
        Why the method and K were chosen.
    candidates_ : list of dict
        The chosen candidate, and then the runners-up. Each has its "method", "family", "n_clusters" and
        "parameters", its "evidence", its "agreement" with the chosen one as an adjusted Rand index, the
        "shares" of its clusters in the sample, and a "verdict" on it.
    best_estimator_ : estimator
        The chosen method, fitted. It has that method's own functions, such as `transform` or `predict_proba`.
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The mean of each cluster, in the input's units.
    inertia_ : float
        The weighted sum of squared distances from the rows to those means, after scaling.
    n_passes_ : int
        The number of passes that the fit made over the input, which is one more than the chosen method's.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns of the input.
    feature_names_in_ : ndarray of shape (n_features,)
        The names of the columns, if the input has them.

    References
    ----------
    .. [1] M. d'Errico, E. Facco, A. Laio and A. Rodriguez, "Automatic topography of high-dimensional data
       sets by non-parametric density peak clustering".
    .. [2] G. Karypis, E.-H. Han and V. Kumar, "Chameleon: hierarchical clustering using dynamic modeling".

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import AutoCluster
    >>> rng = np.random.default_rng(0)
    >>> angles, radii = rng.uniform(0, 2 * np.pi, 900), np.repeat([1, 3], [300, 600])
    >>> rings = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    >>> model = AutoCluster().fit(rings + rng.normal(0, 0.1, rings.shape))
    >>> model.method_, model.cluster_sizes_.tolist(), model.has_structure_
    ('hdbscan', [600, 300], True)
    """

    model_class = Model

    parameter_constraints: ClassVar[dict[str, Constraint]] = {
        "n_clusters": whole(1) | one_of("auto"),
        "random_state": SEED,
        "scale": SCALE | one_of("auto"),
        "missing": MISSING,
    }

    def __init__(
        self,
        n_clusters: int | str = "auto",
        *,
        random_state: Any = 0,
        scale: str = "auto",
        missing: str = "partial",
        prepare: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.random_state = random_state
        self.scale = scale
        self.missing = missing
        self.prepare = prepare

    @property
    def method_(self) -> str:
        return str(self._choice["method"])

    @property
    def has_structure_(self) -> bool:
        return bool(self._choice["has_structure"])

    @property
    def reason_(self) -> str:
        return str(self._choice["reason"])

    @property
    def candidates_(self) -> list[dict[str, Any]]:
        return deepcopy(list(self._choice["candidates"]))

    @property
    def best_estimator_(self) -> Estimator[Any]:
        return self.fitted_method()

    def fitted_method(self) -> Estimator[Any]:
        estimator = self.estimator_of(model := self.get_model())
        estimator.set_model(replace(model, method_choice=None))
        return estimator

    @property
    def _choice(self) -> dict[str, Any]:
        return required(self.get_model().method_choice)

    def set_model(self, model: Model) -> None:
        """Show only the attributes that every method has. `best_estimator_` has the chosen one's own."""
        super().set_model(model)
        for name in model.fitted_attributes().keys() - SHARED_ATTRIBUTES:
            delattr(self, name)

    def estimator_of(self, model: Model) -> Estimator[Any]:
        return self._estimator_for(required(model.method_choice))

    def _estimator_for(self, choice: dict[str, Any]) -> Estimator[Any]:
        """Return the chosen method with its parameters, not fitted."""
        estimator, parameters = new_estimator(choice["method"]), choice["candidates"][0]["parameters"]
        estimator.set_params(**parameters, prepare=self.prepare)
        return estimator

    def scale_of_prepared(self) -> str:
        return "none" if self.scale == "auto" else str(self.scale)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        width = data.columns.point_width
        n_rows = min(rows_to_try(width), data.table.n_rows)
        return super().memory_needs(data)._replace(driver_bytes=n_rows * (2**13 + 64 * width))

    def plan(self, data: FitInput) -> Plan[FitResult[Model]]:
        count, columns = self.given_k(), data.columns
        refuse_too_few_rows(data.table, count or 1)
        size = rows_to_draw(count, len(columns.schema.columns))
        profile, sample = yield from profile_and_sample(
            data.table, columns.category_counts, size, CHOICE_SEED
        )
        scale = _scale_for(profile) if self.scale == "auto" else self.scale

        current_progress().begin("Trying methods on a sample", None)
        with one_blas_thread(), reporting_to(NO_PROGRESS):
            context = MetricContext(standardized(profile, scale), profile, modal=False)
            chooser = Chooser(Trials(context, sample, count))
            choice = chooser.record(chooser.decide())
        shared = {"scale": scale, "random_state": seed_of(self.random_state), "missing": self.missing}
        for candidate in choice["candidates"]:
            candidate["parameters"] = shared | candidate["parameters"]

        fit: FitResult[Model] = yield from self._estimator_for(choice).plan(data)
        findings = [each for each in fit.model.findings if OTHER_SHAPES not in each]
        if not choice["has_structure"] and NO_STRUCTURE not in findings:
            findings.append(NO_STRUCTURE)
            warnings.warn(NO_STRUCTURE, DclustWarning, stacklevel=2)
        choice["n_clusters"] = fit.model.n_clusters_
        outputs = {name: output._replace(is_attribute=False) for name, output in fit.outputs.items()}
        return replace(
            fit, model=replace(fit.model, method_choice=choice, findings=findings), outputs=outputs
        )

    def warnings_about(self, model: Model, context: MetricContext) -> Iterator[str]:
        return self.estimator_of(model).warnings_about(model, context)

    def to_saved(self) -> Saved:
        """Return the chosen method's saved form, under this estimator's name and parameters."""
        description, arrays = self.fitted_method().to_saved()
        results = description["results"] | {"method_choice": self._choice}
        chosen = {"results": results, "chosen_parameters": description["parameters"]}
        return Saved(description | chosen | self.saved_identity(), arrays)

    @classmethod
    def from_saved(cls, saved: Saved) -> Self:
        description, arrays = saved
        if (method := description["results"]["method_choice"]["method"]) not in FAMILIES:
            raise ValueError("it has chosen an unknown method")
        chosen = Saved(
            description | {"method": method, "parameters": description["chosen_parameters"]}, arrays
        )
        estimator = cls.with_saved_parameters(saved)
        estimator.set_model(restore(chosen).get_model())
        return estimator


def _scale_for(profile: Profile) -> str:
    """Return "zscore" if the columns seem to be in different units, and otherwise "none"."""
    spreads = np.sort(np.sqrt(profile.variances[profile.variances > 0]))
    if not len(spreads):
        return "none"
    return (
        "zscore" if profile.shares or spreads[-1] > OTHER_UNITS * spreads[(len(spreads) - 1) // 2] else "none"
    )
