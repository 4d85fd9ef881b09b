"""Exact, reproducible clustering of data of any size.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dclust._version import __version__
from dclust.base import registry
from dclust.errors import DclustWarning, InputError

if TYPE_CHECKING:
    from dclust.base.registry import load
    from dclust.data.dataset import Dataset
    from dclust.engine.settings import settings
    from dclust.io.open import open
    from dclust.methods.additive import AdditiveClustering
    from dclust.methods.agglomerative import AgglomerativeClustering
    from dclust.methods.auto.estimator import AutoCluster
    from dclust.methods.consensus.ensemble import Ensemble
    from dclust.methods.consensus.estimator import Consensus
    from dclust.methods.density.dbscan import DBSCAN
    from dclust.methods.density.hdbscan import HDBSCAN
    from dclust.methods.divisive.estimator import DivisiveClustering
    from dclust.methods.fuzzy import FuzzyKMeans, FuzzyKModes
    from dclust.methods.incremental.estimator import IncrementalKMeans
    from dclust.methods.intelligent import IntelligentKMeans
    from dclust.methods.kmeans import KMeans, KModes, KPrototypes
    from dclust.methods.medoids.estimator import KMedoids
    from dclust.methods.minkowski.estimator import AdaptiveKMeans, MinkowskiKMeans
    from dclust.methods.mixture.estimator import GaussianMixture
    from dclust.methods.regression import RegressionKMeans
    from dclust.methods.similarity import SimilarityClustering
    from dclust.methods.som import SelfOrganizingMap
    from dclust.methods.spectral.estimator import SpectralClustering
    from dclust.methods.transfer.estimator import TransferClustering
    from dclust.pipeline.api import Pipeline

__all__ = [
    "DBSCAN",
    "HDBSCAN",
    "AdaptiveKMeans",
    "AdditiveClustering",
    "AgglomerativeClustering",
    "AutoCluster",
    "Consensus",
    "Dataset",
    "DclustWarning",
    "DivisiveClustering",
    "Ensemble",
    "FuzzyKMeans",
    "FuzzyKModes",
    "GaussianMixture",
    "IncrementalKMeans",
    "InputError",
    "IntelligentKMeans",
    "KMeans",
    "KMedoids",
    "KModes",
    "KPrototypes",
    "MinkowskiKMeans",
    "Pipeline",
    "RegressionKMeans",
    "SelfOrganizingMap",
    "SimilarityClustering",
    "SpectralClustering",
    "TransferClustering",
    "__version__",
    "load",
    "metrics",
    "open",
    "proximity",
    "settings",
    "transforms",
]

# Imported on first use, so that `dclust --help` does not wait for numba and scikit-learn.
_HOMES = {
    "Dataset": "dclust.data.dataset",
    "Pipeline": "dclust.pipeline.api",
    "load": "dclust.base.registry",
    "open": "dclust.io.open",
    "settings": "dclust.engine.settings",
} | {name: module for module, name in (spec.estimator.split(":") for spec in registry.METHODS.values())}


def __getattr__(name: str) -> Any:
    if name in ("metrics", "proximity", "transforms"):
        return import_module(f"dclust.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'dclust' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
