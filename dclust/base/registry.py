"""The registry lists the methods by the names that commands, pipelines and saved models use.

This module imports no method and no numerical library, so that `dclust --help` can list the methods quickly.
"""

import os
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

from dclust.errors import InputError

if TYPE_CHECKING:
    from dclust.base.estimator import Estimator
    from dclust.base.storage import Saved

ENTRY_POINTS = "dclust.methods"


@dataclass(frozen=True)
class MethodSpec:
    """A method's entry in the registry. What depends on its parameters is asked of its estimator."""

    name: str
    estimator: str  # "module:Class", imported on first use
    passes: tuple[int, int] = (4, 7)  # the usual fewest and most, with those that write and score the labels
    takes_features: bool = True  # if not, its input is the labels of other clusterings
    takes_matrix_as: tuple[str, ...] = ()  # the parameters that may be "precomputed"
    chooses_k: bool = False  # commands and pipelines then give it n_clusters="auto" by default
    can_update: bool = False  # `dclust update` can continue its run with new rows
    finds_any_shape: bool = False
    prepares_tables: bool = False  # commands and pipelines give it prepare="auto" for a table by default
    # How `--like` keeps the numbers of an earlier run: the plan takes `FitInput.start`, or else the model is
    # renumbered afterwards. None if neither can be done.
    keeps_numbers: Literal["start", "renumbering"] | None = None
    # Whether its plan takes sparse blocks. Otherwise it gets narrow sparse rows as dense ones, and wide ones
    # only through a PCA.
    takes_sparse: bool = False
    # The name was free in 0.1.0, so a package that offers a method under it keeps it. Saved models say whose
    # they are.
    yields_name: bool = False

    def estimator_class(self) -> Any:
        """Import the class of the estimator."""
        module, _, name = self.estimator.partition(":")
        return getattr(import_module(module), name)


_SUMMARY_PASSES, _ITERATIVE_PASSES = (3, 5), (4, 12)
METHODS = {
    spec.name: spec
    for spec in (
        MethodSpec(
            "auto",
            "dclust.methods.auto.estimator:AutoCluster",
            (4, 13),
            prepares_tables=True,
            yields_name=True,
        ),
        MethodSpec(
            "kmeans",
            "dclust.methods.kmeans:KMeans",
            chooses_k=True,
            can_update=True,
            keeps_numbers="start",
            takes_sparse=True,
        ),
        MethodSpec("kprototypes", "dclust.methods.kmeans:KPrototypes", chooses_k=True, keeps_numbers="start"),
        MethodSpec("kmodes", "dclust.methods.kmeans:KModes", chooses_k=True, keeps_numbers="start"),
        MethodSpec(
            "incremental",
            "dclust.methods.incremental.estimator:IncrementalKMeans",
            (4, 8),
            takes_sparse=True,
            chooses_k=True,
            can_update=True,
            keeps_numbers="start",
        ),
        MethodSpec(
            "ikmeans",
            "dclust.methods.intelligent:IntelligentKMeans",
            (5, 13),
            can_update=True,
            keeps_numbers="start",
        ),
        MethodSpec(
            "adaptive",
            "dclust.methods.minkowski.estimator:AdaptiveKMeans",
            _ITERATIVE_PASSES,
            keeps_numbers="start",
        ),
        MethodSpec(
            "minkowski",
            "dclust.methods.minkowski.estimator:MinkowskiKMeans",
            _ITERATIVE_PASSES,
            keeps_numbers="start",
        ),
        MethodSpec(
            "regression", "dclust.methods.regression:RegressionKMeans", (4, 30), keeps_numbers="start"
        ),
        MethodSpec("som", "dclust.methods.som:SelfOrganizingMap", keeps_numbers="start"),
        MethodSpec(
            "mixture",
            "dclust.methods.mixture.estimator:GaussianMixture",
            _ITERATIVE_PASSES,
            keeps_numbers="start",
        ),
        MethodSpec(
            "fuzzy",
            "dclust.methods.fuzzy:FuzzyKMeans",
            _ITERATIVE_PASSES,
            chooses_k=True,
            keeps_numbers="start",
        ),
        MethodSpec(
            "fuzzy-kmodes",
            "dclust.methods.fuzzy:FuzzyKModes",
            _ITERATIVE_PASSES,
            chooses_k=True,
            keeps_numbers="start",
        ),
        MethodSpec(
            "transfer",
            "dclust.methods.transfer.estimator:TransferClustering",
            (3, 16),
            keeps_numbers="renumbering",
        ),
        MethodSpec(
            "kmedoids",
            "dclust.methods.medoids.estimator:KMedoids",
            (3, 8),
            takes_matrix_as=("metric",),
            keeps_numbers="renumbering",
        ),
        MethodSpec(
            "agglomerative",
            "dclust.methods.agglomerative:AgglomerativeClustering",
            _SUMMARY_PASSES,
            takes_matrix_as=("metric", "affinity"),
            keeps_numbers="renumbering",
        ),
        MethodSpec(
            "divisive",
            "dclust.methods.divisive.estimator:DivisiveClustering",
            _SUMMARY_PASSES,
            takes_matrix_as=("metric",),
            keeps_numbers="renumbering",
        ),
        MethodSpec(
            "spectral",
            "dclust.methods.spectral.estimator:SpectralClustering",
            _SUMMARY_PASSES,
            takes_matrix_as=("affinity",),
            finds_any_shape=True,
            keeps_numbers="renumbering",
        ),
        *(
            MethodSpec(
                name,
                f"dclust.methods.density.{name}:{name.upper()}",
                _SUMMARY_PASSES,
                takes_matrix_as=("metric",),
                finds_any_shape=True,
                keeps_numbers="renumbering",
                yields_name=True,
            )
            for name in ("hdbscan", "dbscan")
        ),
        MethodSpec(
            "similarity",
            "dclust.methods.similarity:SimilarityClustering",
            _SUMMARY_PASSES,
            takes_matrix_as=("affinity",),
            keeps_numbers="renumbering",
        ),
        MethodSpec(
            "additive",
            "dclust.methods.additive:AdditiveClustering",
            _SUMMARY_PASSES,
            takes_matrix_as=("affinity",),
        ),
        MethodSpec("ensemble", "dclust.methods.consensus.ensemble:Ensemble", (5, 20), takes_sparse=True),
        MethodSpec(
            "consensus", "dclust.methods.consensus.estimator:Consensus", (4, 14), takes_features=False
        ),
    )
}
# It wraps the estimators of other packages. Saved models have this name, but users cannot ask for it.
SKLEARN_ADAPTER = MethodSpec("foreign", "dclust.methods.sklearn_adapter:SklearnAdapter")


def method_names() -> list[str]:
    """Return the names of dclust's methods, and then of those that other packages offer."""
    from importlib.metadata import entry_points

    return [*METHODS, *sorted(entry_points(group=ENTRY_POINTS).names - set(METHODS))]


def spec_of(kind: type) -> MethodSpec:
    """Return the entry of an estimator's class, or else that of its nearest registered base class."""
    by_class = {spec.estimator: spec for spec in (*METHODS.values(), SKLEARN_ADAPTER)}
    paths = [f"{base.__module__}:{base.__qualname__}" for base in kind.__mro__]
    return next((by_class[path] for path in paths if path in by_class), MethodSpec(kind.__name__, paths[0]))


def _is_taken(name: str) -> bool:
    """Tell whether one of dclust's names yields to a package that is installed."""
    if not METHODS[name].yields_name:
        return False
    from importlib.metadata import entry_points

    return name in entry_points(group=ENTRY_POINTS).names


def estimator_class(name: str) -> Any:
    """Return the class of a method: one of dclust's, or what another package offers under that name."""
    if (name in METHODS and not _is_taken(name)) or name == SKLEARN_ADAPTER.name:
        return METHODS.get(name, SKLEARN_ADAPTER).estimator_class()
    from importlib.metadata import entry_points

    from dclust.data.options import no_such

    if name not in method_names():
        raise no_such("method", name, method_names(), "method")
    entry = entry_points(group=ENTRY_POINTS)[name]
    try:
        kind = entry.load()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"method {name}: {entry.value} cannot be loaded ({error}); install it again"
        ) from error
    if not all(hasattr(kind, method) for method in ("fit", "get_params", "set_params")):
        raise InputError(
            f"method {name}: {entry.value} is no estimator; give it fit, get_params and set_params"
        )
    return kind


def new_estimator(name: str) -> "Estimator[Any]":
    """Return an estimator of this method with its default parameters."""
    estimator = estimator_class(name)()
    if not hasattr(estimator, "method_spec"):
        estimator, name = SKLEARN_ADAPTER.estimator_class()(estimator), SKLEARN_ADAPTER.name
    return _registered(estimator, name)


def restore(saved: "Saved") -> "Estimator[Any]":
    """Return the fitted estimator of a saved model."""
    name = saved.description["method"]
    is_own = name in METHODS and (saved.description.get("is_built_in") or not METHODS[name].yields_name)
    if name in METHODS and not is_own and not _is_taken(name):
        raise InputError(f"another package's method {name} made this model; install that package again")
    kind = METHODS[name].estimator_class() if is_own else estimator_class(name)
    return _registered(kind.from_saved(saved), name)


def _registered(estimator: "Estimator[Any]", name: str) -> "Estimator[Any]":
    """Return the estimator with the entry of this name, which may be another package's."""
    if name == (spec := estimator.method_spec()).name:
        return estimator
    # Another package's subclass keeps its own default K, and may hold state that an update would drop.
    return estimator.register_as(
        replace(spec, name=name, chooses_k=False, can_update=False, keeps_numbers=None, yields_name=False)
    )


def load(path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None) -> Any:
    """Load a saved model, or the model of a run.

    Parameters
    ----------
    path : str or path-like
        A folder that `save` wrote, a run folder, or the URL of either. No code is run from it, since it
        holds no pickle.
    storage_options : dict, default=None
        The fsspec settings for a URL, such as credentials.

    Returns
    -------
    estimator : object
        The fitted estimator, of the class that was saved.

    Examples
    --------
    >>> import dclust
    >>> dclust.KMeans(2).fit([[0.0], [1.0], [10.0], [11.0]]).save("model")
    >>> sorted(dclust.load("model").cluster_centers_.ravel().tolist())
    [0.5, 10.5]
    """
    from dclust.base.parameters import check_parameters
    from dclust.base.storage import REMEDY, read_model
    from dclust.files.layout import blaming
    from dclust.files.locations import Location

    saved = read_model(path := Location.of(path, storage_options))
    with blaming(f"{path}: model.json", REMEDY):
        try:
            estimator = restore(saved)
            check_parameters(estimator.get_params(), estimator.parameter_constraints)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    return estimator
