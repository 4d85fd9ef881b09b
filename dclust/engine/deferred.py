"""Numeric values that stay as they are stored until a kernel needs them in a wider type.

Most kernels take neither float16 nor rows that have yet to be brought to unit length. A widened copy would
take two to four times the memory, and most rows of a late iteration are not even read. So a block may hold
`DeferredValues`, from which only the rows in use are widened, a few at a time.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dclust.engine.arrays import frozen
from dclust.kernels.jit import aligned
from dclust.kernels.widening import has_infinite_half, single_rows, unit_factors, unit_rows

Array = NDArray[Any]
PIECE_BYTES = 2**22  # of widened rows, which then stay in the CPU's cache


class DeferredValues:
    """Rows of float16 that are read as float32, or rows of any float that are read at unit length."""

    def __init__(self, stored: Array, as_directions: bool = False) -> None:
        """Hold a frozen array of rows x columns."""
        self.stored, self.as_directions = stored, as_directions
        self.dtype: type[np.generic] = np.float64 if as_directions else np.float32
        self.shape, self.size, self.nbytes = stored.shape, stored.size, stored.nbytes
        self._whole: Array | None = None

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, rows: Array | slice) -> Array:
        """Return some of the rows, widened."""
        if self._whole is not None:
            return self._whole[rows]
        if isinstance(rows, slice):
            listed = np.arange(*rows.indices(len(self)))
        else:  # NumPy checks the indices, which the kernels do not
            listed = np.arange(len(self))[rows]
        return self._widen(listed, self._room(len(listed)))

    def whole(self) -> Array:
        """Return all rows, widened. They are kept for as long as this object is."""
        if self._whole is None:
            self._whole = frozen(self[:])
        return self._whole

    def pieces(self, rows: Array) -> Iterator[tuple[slice, Array]]:
        """Yield consecutive ranges of the list `rows`, with those rows. Each piece overwrites the last."""
        step = max(PIECE_BYTES // max(self.shape[1] * np.dtype(self.dtype).itemsize, 1), 1)
        room = self._room(min(step, len(rows)))
        for first in range(0, len(rows), step):
            own = rows[first : first + step]
            yield slice(first, first + step), frozen(self._widen(own, room[: len(own)]))

    @property
    def for_kernels(self) -> Array:
        """The stored values, with float16 as its bits."""
        return self.stored.view(np.uint16) if self.stored.dtype == np.float16 else self.stored

    def unit_factors(self) -> Array:
        """Return what brings each row to unit length, or NaN where that takes more than a factor."""
        factors = np.empty(len(self))
        unit_factors(self.for_kernels, factors)
        return factors

    def has_infinite_value(self) -> bool:
        """Tell whether any of the stored float16 values is infinite."""
        return has_infinite_half(self.for_kernels.reshape(-1))

    def _room(self, count: int) -> Array:
        return aligned(count, self.shape[1], dtype=self.dtype)

    def _widen(self, rows: Array, out: Array) -> Array:
        widen = unit_rows if self.as_directions else single_rows
        widen(self.for_kernels, np.array(rows, np.int64), out)
        return out
