"""Transforms prepare columns for clustering: as `prepare` of an estimator, or alone as transformers.

The names in `__all__` are public. `catalog` and `auto` hold them, `fitted` has the records that they produce,
and `dclust.data.preparation` applies a chain of those to each block.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dclust.transforms.auto import Auto
    from dclust.transforms.catalog import PCA, Clip, Date, Geo, Log, MissingCodes, Normalize, Quantile, Weight

__all__ = ["PCA", "Auto", "Clip", "Date", "Geo", "Log", "MissingCodes", "Normalize", "Quantile", "Weight"]


def __getattr__(name: str) -> Any:
    # Imported on first use, since a fit without transforms needs only `signs`, for its report.
    if name not in __all__:
        raise AttributeError(f"module 'dclust.transforms' has no attribute {name!r}")
    return getattr(import_module(f"dclust.transforms.{'auto' if name == 'Auto' else 'catalog'}"), name)


def __dir__() -> list[str]:
    return __all__
