"""Any input that holds a matrix of proximities becomes a checked matrix here.

In a table, names that are whole numbers are told from values by the table's shape, or by a corner that is
blank or a word. Columns that have the rows' names in another order are put in the rows' order. The entities
of an edge list are in the order in which they are first named, or in rising order if they are whole numbers.
A dense matrix that is too large is refused before its values are read.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dclust.data.dataset import Dataset, Schema
from dclust.data.matrix import TILE_CELLS, WIDEST, Matrix, MatrixLimits, check_shape, checked
from dclust.data.options import ReadOptions
from dclust.data.views import row_ranges, slice_of
from dclust.engine.block import AnyArray, Array, BlockFormat, Table
from dclust.engine.ranges import read_rows
from dclust.engine.sources import with_known_lengths
from dclust.engine.sparse import SparseRows
from dclust.engine.tasks import form_block
from dclust.errors import InputError
from dclust.files.faults import ChangeCheck
from dclust.files.locations import Location
from dclust.io.arrays import holds_array, is_instance, open_array, open_array_files
from dclust.io.columns import Named, aligned
from dclust.io.frames import as_frame, is_frame
from dclust.io.listing import files_of, linked_files_of, recipe_of
from dclust.io.parsed import ParsedDataset

ENTITY = "entity"


@dataclass(frozen=True, repr=False, eq=False)
class MatrixDataset(Dataset):
    """This dataset is a precomputed matrix.

    Its table has one column, with the entities' names or numbers, which an export writes beside the labels.
    """

    matrix: Matrix = field(kw_only=True)


def open_matrix(source: Any, options: ReadOptions, kind: str, limits: MatrixLimits) -> MatrixDataset:
    """Read and check a precomputed matrix from any input. `kind` is SIMILARITIES or DISSIMILARITIES."""
    if files := files_of(source, options):
        return open_matrix_files(*files, options, kind, limits)
    return _dataset(_read_object(as_frame(source), options, kind, limits), kind, "input", {})


def open_matrix_files(
    files: list[Location], place: str, options: ReadOptions, kind: str, limits: MatrixLimits = WIDEST
) -> MatrixDataset:
    """Read and check a precomputed matrix from files, and record the recipe for opening it again."""
    for option in ("columns", "ignore", "categorical", "weights"):
        if getattr(options, option):
            raise InputError(f"{place}: a precomputed matrix is taken whole and as it is; drop --{option}")
    recipe = recipe_of(files, [file.fingerprint() for file in files], options) | {"matrix": kind}
    read, linked = _read_files(files, place, options, kind, limits)
    return _dataset(read, kind, place, recipe | linked)


def weighted(matrix: Matrix, sample_weight: Any) -> Matrix:
    """Return the matrix with a checked weight for each entity, if weights are given."""
    if sample_weight is None:
        return matrix
    try:
        weights = np.broadcast_to(np.asarray(sample_weight, np.float64), len(matrix))
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight does not fit the matrix; give {len(matrix):,} numbers") from error
    weights = form_block(
        BlockFormat(matrix.place), 0, (np.empty((len(matrix), 0)), None, weights), True
    ).weights
    if not weights.any():
        raise InputError(f"{matrix.place}: every weight is zero; give some entities a positive weight")
    return replace(matrix, weights=weights)


def _dataset(read: Named, kind: str, place: str, recipe: dict[str, Any]) -> MatrixDataset:
    count = read.values.shape[0]
    matrix = checked(Matrix(read.values, kind, place, read.names, np.ones(count)))
    numbers = np.arange(count)[:, None]
    table = Table(numbers[:, :0], numbers) if read.names else Table(numbers)
    schema = Schema((ENTITY,), {ENTITY: read.names} if read.names else {})
    return MatrixDataset(
        replace(table, form=BlockFormat(place)), schema, False, read.notices, recipe, matrix=matrix
    )


def _read_object(source: Any, options: ReadOptions, kind: str, limits: MatrixLimits) -> Named:
    if isinstance(source, Dataset):
        return _read_dataset(source, kind, limits)
    if is_frame(source):
        return _read_frame(source, kind, limits)
    if hasattr(source, "tocsr"):
        from dclust.io.formats.sparse import as_graph

        return Named(as_graph(source, limits, "input"))
    if len(shape := getattr(source, "shape", ())) == 1:
        check_shape(shape, "input")
    return _read_array(open_array(source, options), limits)


def _read_dataset(dataset: Dataset, kind: str, limits: MatrixLimits) -> Named:
    """Read a matrix from a Dataset, or from its source, since opening a table may have left columns out."""
    table = dataset.table
    if isinstance(dataset, ParsedDataset) and dataset.files:
        again = open_matrix_files(list(dataset.files), table.form.place, dataset.options, kind, limits)
        return Named(again.matrix.values, again.matrix.names, tuple(again.notices))
    if isinstance(dataset, ParsedDataset) and dataset.frame is not None:
        return _read_frame(dataset.frame, kind, limits)
    if table.form.picked is not None or table.categorical is not None:
        raise InputError(f"{table.form.place}: a precomputed matrix is taken whole; give the matrix itself")
    names = tuple(dataset.columns) if dataset.schema.named else ()
    if table.is_sparse:
        from dclust.io.formats.sparse import as_graph

        check_shape(dataset.shape, place := table.form.place)
        rows = SparseRows.of(read_rows(table.numeric, 0, table.n_rows), place)
        return Named(as_graph(table.numeric if table.in_memory else rows.to_scipy(), limits, place), names)
    return Named(_dense(table, limits), names)


def _read_frame(frame: Any, kind: str, limits: MatrixLimits) -> Named:
    from dclust.io.formats.frames import FrameSource
    from dclust.io.formats.matrix_tables import ends_in, read_tables

    labels = _names(frame.columns)
    is_plain = all(getattr(dtype, "kind", "O") in "biuf" for dtype in frame.dtypes) and not ends_in(labels)
    if not (is_instance(frame, "pandas", "DataFrame") and is_plain and len(frame) == len(frame.columns)):
        named = frame.rename(columns=str) if labels else frame
        return read_tables([FrameSource("input", ReadOptions(header="none"), named)], kind, limits, "input")
    check_shape(frame.shape, "input")
    limits.check(len(frame), "input", is_sparse=False)
    values = np.ascontiguousarray(frame.to_numpy(np.float64, na_value=np.nan))
    rows, positions = _names(frame.index), list(map(str, range(len(frame))))
    if sorted(rows or labels, key=lambda name: (len(name), name)) == positions:
        rows, labels = rows or positions, labels or positions  # one side was shuffled
    return aligned(Named(values), rows, labels, "input")


def _names(index: Any) -> list[str]:
    """Return the labels of a frame's rows or columns, or none if they are only the positions 0, 1, 2, ..."""
    names = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in index]
    return [] if names == list(map(str, range(len(names)))) else names


def _read_files(
    files: list[Location], place: str, options: ReadOptions, kind: str, limits: MatrixLimits
) -> tuple[Named, dict[str, Any]]:
    """Return the matrix in files, and the part of its recipe that records the files which they link to."""
    from dclust.io.formats import sparse

    is_alone = len(files) == 1
    if is_alone and files[0].suffix == ".npz" and (graph := sparse.read_npz(files[0], limits)) is not None:
        return Named(graph), {}
    if all(map(holds_array, files)):
        arrays = open_array_files(files, place, options, None)
        return _read_array(arrays, limits), linked_files_of(arrays.table)
    from dclust.io.formats.detect import MarketFile, sources_of
    from dclust.io.formats.matrix_tables import read_tables

    sources = [source for file in files for source in sources_of(file, options)]
    if len(sources) == 1 and isinstance(only := sources[0], MarketFile):
        return Named(sparse.read_market(only.payload, limits)), {}
    return read_tables(sources, kind, limits, place), {}


def _read_array(dataset: Dataset, limits: MatrixLimits) -> Named:
    return Named(_dense(dataset.table, limits), notices=tuple(dataset.notices))


def _dense(table: Table, limits: MatrixLimits) -> Array:
    """Read a square table into memory as float64, after checking that it is within the limits."""
    stored: AnyArray = with_known_lengths(table).numeric
    check_shape(stored.shape, table.form.place)
    limits.check(stored.shape[0], table.form.place, is_sparse=False)
    if isinstance(stored, np.ndarray):
        return np.ascontiguousarray(stored, np.float64)
    values = np.empty(stored.shape)
    with ChangeCheck(table):
        for start, stop in row_ranges(stored, TILE_CELLS // len(values)):
            values[start:stop] = np.ma.filled(slice_of(stored, start, stop), np.nan)
    return values
