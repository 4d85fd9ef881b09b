"""A precomputed matrix of proximities is held in memory, and checked before any method uses it.

Each row and column of it stands for an entity. `checked` mends the faults that rounding explains, and refuses
the others with an error that names the cell.

Rounding explains this much. The two cells of a pair may differ by a millionth of their size or of the median
size, and are then averaged. In float32 they may differ by 1e-4 of the median size, and in any type by 2e-6 if
the median is at least 1e-4. A dissimilarity may be negative, or its diagonal other than 0, by as much. A
float32 diagonal may reach 0.5% of the median size.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dclust.data.options import quoted
from dclust.engine.block import LARGEST_VALUE, Array, frozen
from dclust.errors import InputError

# What a method may read in place of features.
DISSIMILARITIES, SIMILARITIES, COUNTS = "dissimilarities", "similarities", "counts"
PROXIMITIES = (DISSIMILARITIES, SIMILARITIES)

MAX_DENSE = 20_000  # entities, whose matrix takes 3.2 GB
MAX_SPARSE = 100_000_000  # entities
TILE_CELLS = 2**21

# Errors up to this fraction of a value, or of a typical one if that is more, are put down to rounding.
ROUNDING = 1e-6
# float32 arithmetic leaves more where it subtracts nearly equal numbers, as 1 - cosine and distances from
# inner products do. These two are fractions of a typical value.
FLOAT32_ROUNDING = 1e-4
FLOAT32_DIAGONAL = 5e-3  # the square root of an error around zero
COSINE_ROUNDING = 2e-6  # float32's error is a fraction of 1 here, however small the distances are
MIN_TYPICAL_COSINE_DISTANCE = 1e-4
_SAMPLE_CELLS = 2**16  # from which the typical value is estimated
_SQUARE_SIDE = 256  # of the squares in which a dense matrix is compared with its transpose


Values = Any  # a NumPy array or a scipy.sparse.csr_array; scipy has no annotations


class MatrixLimits(NamedTuple):
    """These are the largest numbers of entities that a method takes in a dense and in a sparse matrix."""

    dense: int = MAX_DENSE
    sparse: int | None = None  # None for any number; 0 if it needs every pair

    @classmethod
    def least(cls, several: "list[MatrixLimits]") -> "MatrixLimits":
        """Return the limits within which all of several methods stay."""
        stated = [limits.sparse for limits in several if limits.sparse is not None]
        return cls(min(limits.dense for limits in several), min(stated, default=None))

    def check(self, count: int, place: str, *, is_sparse: bool) -> None:
        """Raise an InputError if a matrix of `count` entities is beyond the limits."""
        max_sparse = MAX_SPARSE if self.sparse is None else self.sparse
        if is_sparse and not max_sparse:
            raise InputError(
                f"{place}: it is sparse, but with these parameters the method needs a value for every pair; "
                "give a dense matrix"
            )
        if count > (limit := max_sparse if is_sparse else self.dense):
            sparse = "give the nearest pairs as a sparse matrix, or " * (limit < count <= max_sparse)
            raise InputError(
                f"{place}: the method takes a {'sparse' if is_sparse else 'dense'} matrix of up to {limit:,} "
                f"entities, not {count:,}; {sparse}give it the features, which it takes at any size"
            )


WIDEST = MatrixLimits()  # the limits that hold for any method


@dataclass(frozen=True, eq=False)
class Matrix:
    """This is a square matrix of similarities or dissimilarities, with a weight for each entity.

    Once `checked`, its values are finite, exactly symmetric, in float64, and not to be written to. A pair
    that sparse similarities lack has the value 0. A pair that sparse dissimilarities lack has no edge.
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
        """Return the words by which a message names a cell."""
        if self.names:
            return f"row {quoted(self.names[row])}, column {quoted(self.names[column])}"
        return f"row {row}, column {column}"

    def fault(self, row: int, column: int, cause: str) -> InputError:
        """Return the error for a fault in a cell."""
        counting = "" if self.names else " (counting from 0)"
        return InputError(f"{self.place}: {self.cell(row, column)}{counting}: {cause}")

    def first_cell(self, is_wanted: Any) -> tuple[int, int] | None:
        """Return the row and column of the first stored value that is wanted, or None if none is.

        `is_wanted` maps an array of values to an array of flags.
        """
        if self.is_sparse:
            for at in np.flatnonzero(is_wanted(self.values.data))[:1]:
                return int(np.searchsorted(self.values.indptr, at, "right")) - 1, int(self.values.indices[at])
            return None
        for rows in matrix_tiles(len(self)):
            if (flags := is_wanted(self.values[rows])).any():
                row, column = divmod(int(flags.argmax()), len(self))
                return rows.start + row, column
        return None

    def refuse_negative(self, who: str) -> None:
        """Raise an InputError if a value is negative. `who` names the method that does not allow it."""
        if cell := self.first_cell(lambda values: values < 0):
            raise self.fault(
                *cell,
                f"the value is negative ({self.values[cell]:g}), which {who} does not allow; set such values "
                "to 0, or add a constant to all",
            )


def matrix_tiles(count: int) -> list[slice]:
    """Cut the rows of a dense square matrix into ranges for which temporary arrays stay small."""
    step = max(TILE_CELLS // count, 1)
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def check_shape(shape: tuple[int, ...], place: str, hint: str = "") -> None:
    """Raise an InputError unless the shape is that of a square matrix with at least one entity."""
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


def checked(matrix: Matrix) -> Matrix:
    """Return the matrix with its rounding errors mended, or raise an InputError for a real fault.

    Dense values are copied only if they must be mended. Sparse ones are a copy already.
    """
    if cell := matrix.first_cell(lambda values: ~(np.abs(values) <= LARGEST_VALUE)):
        raise matrix.fault(*cell, _not_finite(matrix.values[cell]))
    noise, diagonal_noise = _rounding_errors(matrix)
    if matrix.kind == DISSIMILARITIES:
        matrix = _as_dissimilarities(matrix, noise, diagonal_noise)
    return replace(matrix, values=(_symmetric_graph if matrix.is_sparse else _symmetric)(matrix, noise))


def _not_finite(value: float) -> str:
    if np.isnan(value):
        return "the value is missing (NaN); fill every cell, the diagonal and both triangles too"
    if np.isinf(value):
        return "the value is infinite; give a finite one, or leave the pair out of a sparse matrix"
    return f"{value:g} is too large to square; rescale the matrix to below {LARGEST_VALUE:g}"


def _rounding_errors(matrix: Matrix) -> tuple[float, float]:
    """Return the largest errors that are put down to rounding: in any cell, and on the diagonal."""
    values = matrix.values.data if matrix.is_sparse else matrix.values.reshape(-1)
    sizes = np.abs(values[:: len(values) // _SAMPLE_CELLS | 1])
    # A median, so that one huge value does not make all others look like rounding.
    typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
    floor = COSINE_ROUNDING if typical >= MIN_TYPICAL_COSINE_DISTANCE else 0.0
    fractions = (FLOAT32_ROUNDING, FLOAT32_DIAGONAL) if _came_from_float32(sizes) else (ROUNDING, ROUNDING)
    return max(fractions[0] * typical, floor), max(fractions[1] * typical, floor)


def _came_from_float32(sizes: Array) -> bool:
    """Tell whether the values were computed in float32, though a file or a cast may have widened them.

    Short values such as 2.5 fit in float32 too, but they are exact, so they do not count.
    """
    with np.errstate(over="ignore"):
        fits = np.array_equal(sizes.astype(np.float32), sizes)
    return fits and bool((sizes * 2**8 % 1).any())


def _as_dissimilarities(matrix: Matrix, noise: float, diagonal_noise: float) -> Matrix:
    """Return the matrix with a zero diagonal and no negative value, if only rounding stood in the way."""
    values, diagonal = matrix.values, matrix.values.diagonal()
    for at in np.flatnonzero(np.abs(diagonal) > diagonal_noise)[:1]:
        raise matrix.fault(
            at,
            at,
            f"an entity's dissimilarity to itself is {diagonal[at]:g}; set the diagonal to 0, or if these "
            "are similarities, use a method that takes affinity='precomputed'",
        )
    is_negative = matrix.first_cell(lambda values: values < 0) is not None
    if is_negative and (cell := matrix.first_cell(lambda values: values < -noise)):
        raise matrix.fault(*cell, f"the dissimilarity is negative ({values[cell]:g}); give values from 0")
    if matrix.is_sparse:
        pairs = values.tocoo()
        kept = pairs.row != pairs.col
        values = type(values)((pairs.data[kept].clip(0), (pairs.row[kept], pairs.col[kept])), values.shape)
    elif is_negative or diagonal.any():
        np.fill_diagonal(values := values.clip(0), 0)
    return replace(matrix, values=values)


def _differ(ours: Array, mirrored: Array, noise: float) -> Array:
    return np.asarray(np.abs(ours - mirrored) > np.maximum(ROUNDING * np.abs(ours), noise))


def _symmetric(matrix: Matrix, noise: float) -> Array:
    """Return dense values that are exactly symmetric, by averaging cells that differ by rounding."""
    given, mended = matrix.values, None
    sides = [slice(start, start + _SQUARE_SIDE) for start in range(0, len(matrix), _SQUARE_SIDE)]
    for at, rows in enumerate(sides):
        for columns in sides[at:]:
            ours, mirrored = given[rows, columns], given[columns, rows].T
            if np.array_equal(ours, mirrored):
                continue
            for down, across in np.argwhere(_differ(ours, mirrored, noise))[:1]:
                row, column = rows.start + down, columns.start + across
                raise _asymmetry(matrix, row, column, f"has {given[column, row]:.9g}", "(A + A.T) / 2")
            mended = given.copy() if mended is None else mended
            mended[rows, columns] = (ours + mirrored) / 2
            mended[columns, rows] = mended[rows, columns].T
    return frozen(given if mended is None else mended)


def _symmetric_graph(matrix: Matrix, noise: float) -> Values:
    """Return sparse values that are exactly symmetric, by averaging cells that differ by rounding."""
    values, remedy = matrix.values, "A.maximum(A.T)"
    if matrix.kind == DISSIMILARITIES:  # a stored 0 is an edge, which arithmetic would drop
        edges = type(values)((np.ones(values.nnz, np.int8), values.indices, values.indptr), values.shape)
        if cell := replace(matrix, values=edges - edges.T).first_cell(lambda signs: signs > 0):
            raise _asymmetry(matrix, *cell, "has none", remedy)
    mirrored = values.T.tocsr()
    rows, columns = (values != mirrored).nonzero()
    if len(rows):
        for at in np.flatnonzero(_differ(values[rows, columns], mirrored[rows, columns], noise))[:1]:
            raise _asymmetry(
                matrix, rows[at], columns[at], f"has {values[columns[at], rows[at]]:.9g}", remedy
            )
    if matrix.kind == DISSIMILARITIES:
        values.data = (values.data + mirrored.data) / 2
        return values
    values = (values + mirrored) / 2 if len(rows) else values
    values.eliminate_zeros()
    return values


def _asymmetry(matrix: Matrix, row: int, column: int, mirror: str, remedy: str) -> Exception:
    return matrix.fault(
        row,
        column,
        f"the matrix is not symmetric: this cell has {matrix.values[row, column]:.9g}, but "
        f"{matrix.cell(column, row)} {mirror}; correct it, or combine the two directions, as {remedy} does",
    )
