"""The methods, by the names that commands and saved models use."""

import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dclust.errors import InputError

if TYPE_CHECKING:
    from dclust.methods.base import Clusterer

METHODS = {
    "kmeans": "dclust.methods.kmeans.estimators:KMeans",
    "kprototypes": "dclust.methods.kmeans.estimators:KPrototypes",
    "kmodes": "dclust.methods.kmeans.estimators:KModes",
}


def method_named(name: str) -> "type[Clusterer]":
    if name not in METHODS:
        raise InputError(f"there is no method {name!r}; choose from {', '.join(METHODS)}")
    module, _, attribute = METHODS[name].partition(":")
    method: type[Clusterer] = getattr(import_module(module), attribute)
    return method


def load(path: str | os.PathLike[str]) -> Any:
    """The fitted estimator that `save` wrote to this folder, or that of a run folder."""
    from dclust.methods.storage import read_model

    saved = read_model(Path(path).expanduser())
    try:
        return method_named(saved.description["method"])._restore(saved)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path}: model.json is damaged ({error!r}); copy or save the model again"
        ) from error
