"""Exact, reproducible clustering of data of any size.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dclust._version import __version__
from dclust.errors import DclustWarning, InputError

if TYPE_CHECKING:
    from dclust.data.dataset import Dataset
    from dclust.data.opening import open
    from dclust.engine.settings import settings
    from dclust.methods.kmeans.estimators import KMeans, KModes, KPrototypes
    from dclust.methods.registry import load

__all__ = [
    "Dataset",
    "DclustWarning",
    "InputError",
    "KMeans",
    "KModes",
    "KPrototypes",
    "__version__",
    "load",
    "open",
    "settings",
]

# Imported on first use, so that `dclust --help` does not wait for numba and scikit-learn.
_HOMES = {
    "Dataset": "data.dataset",
    "KMeans": "methods.kmeans.estimators",
    "KModes": "methods.kmeans.estimators",
    "KPrototypes": "methods.kmeans.estimators",
    "load": "methods.registry",
    "open": "data.opening",
    "settings": "engine.settings",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dclust' has no attribute {name!r}")
    return getattr(import_module(f"dclust.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
