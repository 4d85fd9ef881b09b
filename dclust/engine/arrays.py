"""These functions deal with the layout, the type and the chunks of arrays, dense or sparse."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


def frozen(values: NDArray[Any], dtype: DTypeLike | None = None) -> NDArray[Any]:
    """Return the values as a read-only, aligned array in C order, copying them only if that is needed.

    Every input of a kernel is frozen in this way, because numba compiles a kernel anew for each other layout.
    """
    values = np.ascontiguousarray(values, dtype)
    flags = values.flags
    if flags.aligned and not flags.writeable:
        return values
    view = values.view() if flags.aligned else values.copy()
    view.setflags(write=False)
    return view


def working_dtype(stored: np.dtype[Any]) -> np.dtype[Any]:
    """Return the type that blocks hold such values in: float32 if that is exact, and float64 otherwise."""
    return np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)


def offsets_of(counts: NDArray[Any]) -> NDArray[Any]:
    """Return where runs of these lengths start, and last where they end, as the `indptr` of a CSR matrix."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def is_lazy(array: Any) -> bool:
    """Tell whether an array is a Dask collection."""
    return hasattr(array, "__dask_graph__")


def chunk_rows_of(array: Any) -> int:
    """Return how many rows of an array are decoded together, which is 1 for an array in memory."""
    return max(int(max(array.chunks[0]) if is_lazy(array) else getattr(array, "chunk_rows", 1)), 1)
