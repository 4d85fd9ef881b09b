"""What the engine reads: row-aligned arrays, wherever they are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from dclust.engine.block import Array, Block
from dclust.engine.changes import Snapshot


@runtime_checkable
class StoredArray(Protocol):
    """An array in storage. It pickles to a location, never to its rows, and any worker can read it."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    @property
    def chunk_rows(self) -> int:
        """How many rows are decoded together: reads are cheapest at multiples of it."""

    def read(self, start: int, stop: int) -> Array: ...


# A NumPy array, a StoredArray or a Dask array. Naming the last would import dask.array, which is slow.
AnyArray = Any


@dataclass(frozen=True)
class Form:
    """How raw rows become a block, and the words for a fault in them."""

    place: str = "input"
    names: tuple[str, ...] = ()  # of the numeric columns in use
    picked: tuple[int, ...] | None = None  # their positions in the array; None for all
    adapt: Callable[[Block], Block] | None = None  # a last step, for a method that reads columns its own way
    snapshots: tuple[Snapshot, ...] = ()  # of the stores behind a lazy array, which cannot keep them itself
    partitions: tuple[int, ...] | None = None  # of a Dask frame: the lengths that lazy results are cut into


@dataclass(frozen=True)
class Table:
    numbers: AnyArray  # rows x columns of any numeric dtype, possibly with no columns
    codes: AnyArray | None = None  # rows x columns of integers
    weights: AnyArray | None = None  # one number a row
    form: Form = Form()

    @property
    def arrays(self) -> tuple[AnyArray, AnyArray | None, AnyArray | None]:
        return self.numbers, self.codes, self.weights

    @property
    def n_rows(self) -> int:
        return int(self.numbers.shape[0])

    @property
    def n_numeric(self) -> int:
        return int(self.numbers.shape[1]) if self.form.picked is None else len(self.form.picked)

    @property
    def n_categorical(self) -> int:
        return 0 if self.codes is None else int(self.codes.shape[1])

    @property
    def row_bytes(self) -> int:
        """Of a row in a block."""
        numbers = self.n_numeric * working_dtype(self.numbers.dtype).itemsize
        return numbers + 4 * self.n_categorical + (0 if self.weights is None else 8)

    @property
    def in_memory(self) -> bool:
        return all(array is None or isinstance(array, np.ndarray) for array in self.arrays)


def working_dtype(stored: np.dtype[Any]) -> np.dtype[Any]:
    """float32 where that holds every value exactly, else float64."""
    return np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)
