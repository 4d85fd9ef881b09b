"""The methods, by the names that commands and saved models use."""

import os
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from dclust.data.options import no_such
from dclust.errors import InputError
from dclust.files.stored_json import blaming

if TYPE_CHECKING:
    from dclust.methods.base import Clusterer

METHODS = {
    "kmeans": "dclust.methods.kmeans.estimators:KMeans",
    "kprototypes": "dclust.methods.kmeans.estimators:KPrototypes",
    "kmodes": "dclust.methods.kmeans.estimators:KModes",
    "incremental": "dclust.methods.incremental.estimator:IncrementalKMeans",
    "ikmeans": "dclust.methods.intelligent.estimator:IntelligentKMeans",
    "adaptive": "dclust.methods.minkowski.estimators:AdaptiveKMeans",
    "minkowski": "dclust.methods.minkowski.estimators:MinkowskiKMeans",
    "regression": "dclust.methods.regression.estimator:RegressionKMeans",
    "som": "dclust.methods.som.estimator:SelfOrganizingMap",
    "mixture": "dclust.methods.soft.mixture:GaussianMixture",
    "fuzzy": "dclust.methods.soft.fuzzy_estimators:FuzzyKMeans",
    "fuzzy-kmodes": "dclust.methods.soft.fuzzy_estimators:FuzzyKModes",
    "transfer": "dclust.methods.transfer.estimator:TransferClustering",
    "kmedoids": "dclust.methods.medoids.estimator:KMedoids",
    "agglomerative": "dclust.methods.agglomerative.estimator:AgglomerativeClustering",
    "divisive": "dclust.methods.divisive.estimator:DivisiveClustering",
    "spectral": "dclust.methods.spectral.estimator:SpectralClustering",
    "similarity": "dclust.methods.similarity.estimator:SimilarityClustering",
    "additive": "dclust.methods.additive.estimator:AdditiveClustering",
    "ensemble": "dclust.methods.consensus.ensemble:Ensemble",
    "consensus": "dclust.methods.consensus.estimator:Consensus",
}
# Commands give these "auto" by default.
CHOOSING_K = ("kmeans", "kprototypes", "kmodes", "incremental", "fuzzy", "fuzzy-kmodes")
_FOREIGN = "dclust.methods.foreign:Foreign"
ENTRY_POINTS = "dclust.methods"


def method_names() -> list[str]:
    return [*METHODS, *sorted(entry_points(group=ENTRY_POINTS).names - set(METHODS))]


def load_named(name: str) -> Any:
    """The class of a method: one of ours, or what another package offers under that name."""
    if name in METHODS or name == "foreign":
        return EntryPoint(name, METHODS.get(name, _FOREIGN), ENTRY_POINTS).load()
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


def new_estimator(name: str) -> "Clusterer":
    from dclust.methods.base import Clusterer

    estimator = load_named(name)()
    if not isinstance(estimator, Clusterer):
        estimator = load_named("foreign")(estimator)
    elif name not in METHODS:
        estimator._method = name
    return cast(Clusterer, estimator)


def method_named(name: str) -> "type[Clusterer]":
    """The class that opens a saved model."""
    return cast("type[Clusterer]", load_named(name))


def load(path: str | os.PathLike[str]) -> Any:
    """The fitted estimator that `save` wrote to this folder, or that of a run folder."""
    from dclust.methods.parameters import check_parameters
    from dclust.methods.storage import REMEDY, read_model

    saved = read_model(Path(os.path.expanduser(path)))
    with blaming(f"{path}: model.json", REMEDY):
        try:
            estimator = method_named(saved.description["method"])._restore(saved)
            check_parameters(estimator.get_params(), estimator._rules)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    return estimator
