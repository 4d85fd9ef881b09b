"""A square matrix of proximities, in memory."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dclust.data.options import quoted
from dclust.engine.block import Array
from dclust.errors import InputError

# What a method may read in place of features.
DISSIMILARITIES, SIMILARITIES, COUNTS = "dissimilarities", "similarities", "counts"
PROXIMITIES = (DISSIMILARITIES, SIMILARITIES)

MOST_DENSE = 20_000  # 3.2 GB
MOST_SPARSE = 100_000_000
STRIP_CELLS = 2**21

Values = Any  # a NumPy array or a scipy.sparse.csr_array; scipy has no annotations


class Limits(NamedTuple):
    """The most entities that a method takes."""

    dense: int = MOST_DENSE
    sparse: int | None = None  # None for any number; 0 if it needs every pair

    @classmethod
    def least(cls, several: "list[Limits]") -> "Limits":
        stated = [limits.sparse for limits in several if limits.sparse is not None]
        return cls(min(limits.dense for limits in several), min(stated, default=None))

    def check(self, count: int, place: str, *, is_sparse: bool) -> None:
        most_sparse = MOST_SPARSE if self.sparse is None else self.sparse
        if is_sparse and not most_sparse:
            raise InputError(
                f"{place}: it is sparse, but with these parameters the method needs a value for every pair; "
                "give a dense matrix"
            )
        if count > (most := most_sparse if is_sparse else self.dense):
            sparse = "give the nearest pairs as a sparse matrix, or " * (most < count <= most_sparse)
            raise InputError(
                f"{place}: the method takes a {'sparse' if is_sparse else 'dense'} matrix of up to {most:,} "
                f"entities, not {count:,}; {sparse}give it the features, which it takes at any size"
            )


WIDEST = Limits()


@dataclass(frozen=True, eq=False)
class Matrix:
    """Once `checked`, its values are finite, exactly symmetric, in float64, and not to be written to.

    A pair that sparse similarities lack has 0. One that sparse dissimilarities lack has no edge.
    """

    values: Values
    kind: str
    place: str
    names: tuple[str, ...]  # of the entities, or none
    weights: Array

    def __len__(self) -> int:
        return int(self.values.shape[0])

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def cell(self, row: int, column: int) -> str:
        if self.names:
            return f"row {quoted(self.names[row])}, column {quoted(self.names[column])}"
        return f"row {row}, column {column}"

    def fault(self, row: int, column: int, cause: str) -> InputError:
        counting = "" if self.names else " (counting from 0)"
        return InputError(f"{self.place}: {self.cell(row, column)}{counting}: {cause}")

    def first_cell(self, is_wanted: Any) -> tuple[int, int] | None:
        """Row by row, among the stored values. `is_wanted` maps an array of them to flags."""
        if self.is_sparse:
            for at in np.flatnonzero(is_wanted(self.values.data))[:1]:
                return int(np.searchsorted(self.values.indptr, at, "right")) - 1, int(self.values.indices[at])
            return None
        for rows in strips(len(self)):
            if (flags := is_wanted(self.values[rows])).any():
                row, column = divmod(int(flags.argmax()), len(self))
                return rows.start + row, column
        return None

    def refuse_negative(self, who: str) -> None:
        if cell := self.first_cell(lambda values: values < 0):
            raise self.fault(
                *cell,
                f"the value is negative ({self.values[cell]:g}), which {who} does not allow; set such values "
                "to 0, or add a constant to all",
            )


def strips(count: int) -> list[slice]:
    """The rows of a dense matrix, few enough at a time for temporaries to stay small."""
    step = max(STRIP_CELLS // count, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def not_features(place: str, what: str) -> InputError:
    return InputError(
        f"{place}: {what} is read only as a precomputed matrix; set affinity or metric to 'precomputed', or "
        "save the features as a dense array"
    )


def check_shape(shape: tuple[int, ...], place: str, hint: str = "") -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        is_vector = shape[1:] in ((), (1,)) and not hint
        condensed = ", as scipy's squareform makes of a condensed one" * is_vector
        size = " x ".join(f"{length:,}" for length in shape)
        raise InputError(
            f"{place}: a precomputed matrix must be square, and this is {size}; give a row and a column for "
            f"each entity{condensed}, or leave out 'precomputed' if these are features{hint}"
        )
    if not shape[0]:
        raise InputError(f"{place}: the matrix is empty; check that this is the right one")
