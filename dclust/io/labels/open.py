"""These functions find which kind of source holds the labels, and which of its columns.

A text file with one label a line may have a header. Above a column of words, a first line that never recurs
is taken as one, unless the input's length says otherwise. An empty line is a row without a label, and gets a
warning.
"""

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dclust.data.dataset import Dataset, positional_names
from dclust.data.options import ReadOptions, listed
from dclust.data.views import Stacked, as_column, column_of
from dclust.engine.block import AnyArray, StoredArray
from dclust.engine.grid import LABEL
from dclust.errors import InputError
from dclust.files.guard import is_run
from dclust.files.layout import LABELS, SUMMARY, read_summary
from dclust.files.locations import Location
from dclust.io.arrays import holds_array, is_instance, open_array_file
from dclust.io.frames import as_frame, is_frame
from dclust.io.labels.codes import LabelColumns, Labels, coded_columns
from dclust.io.listing import expand
from dclust.io.open import open_dataset
from dclust.io.parsed import AnnotatedDataset
from dclust.io.sparse.open import open_sparse_arrays, open_sparse_text
from dclust.io.text import column_key, distinct_names, look_up

# Labels as users give them: a vector or a frame, an opened Dataset, or the path of a file or a run folder.
LabelsLike = ArrayLike | Dataset | os.PathLike[str]

_DEFAULT_COLUMN = "cluster"


@dataclass(frozen=True)
class _Request:
    """A request says which columns of a source hold labels, and how to read them."""

    options: ReadOptions
    every: bool = False  # whether each column is a labeling, or only one
    column: str | None = None  # the one, if the user named it
    n_rows: int | None = None  # the number of labels that there must be, if it is known

    def choose(self, names: list[str], place: str) -> list[str]:
        """Return the columns to read, among those that the source has."""
        if self.every:
            requested = self.options.columns
            kept = set(names if requested is None else look_up(requested, names, place))
            if not (kept := kept - set(look_up(self.options.ignore, names, place))):
                raise InputError(f"{place}: no column of labels is left; ignore fewer columns")
            return [name for name in names if name in kept]
        if self.column is not None:
            return look_up([self.column], names, place)
        if self.is_ambiguous(names):
            raise InputError(
                f"{place}: it has {len(names):,} columns ({listed(names, 4)}) and none is named "
                f"{_DEFAULT_COLUMN!r}; say which column holds the labels"
            )
        return [next((name for name in names if column_key(name) == _DEFAULT_COLUMN), names[0])]

    def is_ambiguous(self, names: list[str]) -> bool:
        """Tell whether one column is wanted, and nothing says which of several it is."""
        return (
            not self.every
            and self.column is None
            and len(names) > 1
            and _DEFAULT_COLUMN not in map(column_key, names)
        )


def open_labels(
    source: Any,
    column: str | int | None = None,
    *,
    options: ReadOptions | None = None,
    n_rows: int | None = None,
    place: str = "labels",
) -> Labels:
    """Open one labeling from a run folder, an array or table file, a vector or a frame.

    Of several columns, `column` is read, or else the one named cluster. `n_rows` is how many labels there
    must be. `place` names a source that is not a file.
    """
    request = _Request(
        (options or ReadOptions()).without_text(),
        column=None if column is None else str(column),
        n_rows=n_rows,
    )
    found = _open(source, request, place)
    if n_rows is not None and (count := found.codes.shape[0]) != n_rows:
        is_file = isinstance(source, str | os.PathLike)
        header = ", and check whether the first line is a name" * (is_file and abs(count - n_rows) == 1)
        raise InputError(
            f"{found.place}: there are {count:,} labels for {n_rows:,} rows; "
            f"give one for each row, with -1 where there is none{header}"
        )
    return Labels(column_of(found.codes, 0), found.classes[0], found.place, found.names[0])


def open_label_columns(
    source: Any, *, options: ReadOptions | None = None, place: str = "labels"
) -> LabelColumns:
    """Open each column as a labeling, or those that `options.columns` and `options.ignore` leave."""
    return _open(source, _Request(options or ReadOptions(), every=True), place)


def _open(source: Any, request: _Request, place: str) -> LabelColumns:
    if isinstance(source, str | os.PathLike):
        return _open_path(Location.of(source, request.options.storage_options), request)
    if is_instance(source, "xarray", "DataArray") and source.name == LABEL:  # as `labels_` is named
        source = _cells_of(source.data)
    source = as_frame(source)
    if is_instance(source, "dask.dataframe", "Series"):
        source = source.to_frame(_DEFAULT_COLUMN)
    if is_instance(source, "pandas", "DataFrame"):
        return _open_frame(source, request, place)
    if not (is_frame(source) or isinstance(source, Dataset)):
        return _open_matrix(_as_array(source, place), request, place)
    from dclust.io.formats.frames import frame_header
    from dclust.io.labels.tables import from_table

    if isinstance(source, AnnotatedDataset):
        return _open_annotations(source, request)
    names = source.columns if isinstance(source, Dataset) else list(frame_header(source).names)
    return from_table(source, request.choose(names, place), request.options)._replace(place=place)


def _open_path(location: Location, request: _Request) -> LabelColumns:
    place, options = str(location), request.options
    if location.suffix != ".zarr" and not location.is_file() and _is_run(location):
        return _open_matrix(_labels_of_run(location), request, place)
    files, plain = expand(location), ReadOptions(storage_options=options.storage_options)
    open_sparse = open_sparse_arrays if holds_array(files[0]) else open_sparse_text
    is_plain = not (options.array or options.delimiter or options.header)
    if is_plain and isinstance(matrix := open_sparse(files, place, plain, None), AnnotatedDataset):
        return _open_annotations(matrix, request)
    if all(map(holds_array, files)) and not _is_converted(files[0]):
        options = replace(options, earlier=ReadOptions(array=LABEL))  # a map may have other results too
        return _open_matrix(
            _stacked([open_array_file(file, options) for file in files], place), request, place
        )
    from dclust.io.labels.tables import from_lines, from_table, preview

    if any(map(holds_array, files)):
        converted = open_dataset(location.given, plain)
        return from_table(converted, request.choose(converted.columns, place), ReadOptions())
    names, lines, options = preview(files, options)
    if lines and request.is_ambiguous(names):  # labels of several words
        return from_lines(lines, request.n_rows, _DEFAULT_COLUMN)
    chosen = request.choose(names, place)
    if lines and len(names) == 1:
        return from_lines(lines, request.n_rows, chosen[0])
    return from_table(location.given, chosen, options)


def _open_annotations(dataset: AnnotatedDataset, request: _Request) -> LabelColumns:
    """Read labels from the columns beside a matrix. In an svmlight file they are its labels by default."""
    from dclust.io.labels.tables import from_table

    names, place = list(dataset.annotation_names), dataset.table.form.place
    if not names:
        raise InputError(
            f"{place}: it holds a sparse matrix and no labels; give those in a file of their own"
        )
    is_default = dataset.format == "svmlight" and request.is_ambiguous(names)
    return from_table(dataset, names[:1] if is_default else request.choose(names, place), request.options)


def _is_run(location: Location) -> bool:
    if not location.is_web and is_run(location):
        return True
    return (location / LABELS / "zarr.json").is_file()


def _labels_of_run(location: Location) -> StoredArray:
    from dclust.io.formats.zarr import stored_rows

    if not (location / SUMMARY).is_file():
        raise InputError(f"{location}: there is no finished run here; check the path, or name its {LABELS}")
    return stored_rows(location / LABELS, read_summary(location)["n_rows"])


def _is_converted(file: Location) -> bool:
    if not file.is_zarr():
        return False
    from dclust.io.formats.zarr import open_node
    from dclust.io.tables.store import is_table_store

    return is_table_store(open_node(file))


def _stacked(arrays: list[StoredArray], place: str) -> StoredArray:
    if len({(array.shape[1:], array.dtype.kind) for array in arrays}) > 1:
        raise InputError(f"{place}: its arrays differ in width or type; give parts of one array of labels")
    if len(arrays) == 1:
        return arrays[0]
    shape = sum(array.shape[0] for array in arrays), *arrays[0].shape[1:]
    return Stacked(tuple(arrays), shape, np.result_type(*{array.dtype for array in arrays}))


def _as_array(source: Any, place: str) -> AnyArray:
    if is_instance(source, "zarr", "Array"):
        from dclust.io.formats.zarr import zarr_rows

        return zarr_rows(source, place)
    if is_instance(source, "dask.array", "Array"):
        return source.copy().compute_chunk_sizes() if np.isnan(source.shape).any() else source
    if isinstance(source, StoredArray | np.ma.MaskedArray):
        return source
    if isinstance(getattr(source, "dtype", None), np.dtype):
        return np.asarray(source)
    # NumPy would turn a missing value among words into the word 'nan', and large integers beside one into
    # floats.
    values = np.array(source, object)
    if any(isinstance(value, list | tuple | np.ndarray) for value in values.flat):
        raise InputError(f"{place}: its rows differ in length; give one label for each row")
    return values


def _open_matrix(array: AnyArray, request: _Request, place: str) -> LabelColumns:
    if len(array.shape) > 1 and array.shape[0] != request.n_rows == math.prod(array.shape):
        array = _cells_of(array)
    if len(array.shape) not in (1, 2) or 0 in array.shape:
        raise InputError(f"{place}: its shape is {array.shape}; give one label for each row")
    if array.dtype.kind in "cV" or (isinstance(array, StoredArray) and array.dtype.kind == "O"):
        raise InputError(f"{place}: it holds {array.dtype}; save the labels as whole numbers or as text")
    matrix = as_column(array) if len(array.shape) == 1 else array
    positions = {name: at for at, name in enumerate(positional_names(matrix.shape[1]))}
    return coded_columns(
        matrix, {name: positions[name] for name in request.choose(list(positions), place)}, place
    )


def _cells_of(array: AnyArray) -> AnyArray:
    """Return a map of labels as a vector, in the order of the rows that it was made from."""
    from dclust.io.cubes.rows import CubeRows, Variable

    if isinstance(array, np.ndarray):
        return array.ravel()
    variable = Variable(array, positional_names(len(array.shape)))
    return column_of(CubeRows((variable,), variable.sizes).as_matrix(), 0)


def _open_frame(frame: Any, request: _Request, place: str) -> LabelColumns:
    names = list(distinct_names(map(str, frame.columns)))
    chosen = request.choose(names, place)
    series = {f"{place}, column {name}": frame.iloc[:, names.index(name)] for name in chosen}
    parts = [
        _open_matrix(_as_array(own, where), _Request(request.options), where) for where, own in series.items()
    ]
    codes = np.hstack([part.codes for part in parts])
    return LabelColumns(codes, tuple(part.classes[0] for part in parts), tuple(chosen), place)
