"""Which kind of source holds the labels, and which of its columns."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from dclust.data.arrays.opening import _open_file, holds_array, is_instance
from dclust.data.arrays.views import Stacked, as_column, column_of
from dclust.data.dataset import Dataset
from dclust.data.labels.coding import LabelColumns, Labels, coded_columns
from dclust.data.locations import Location
from dclust.data.opening import is_frame, open_dataset
from dclust.data.options import ReadOptions, listed
from dclust.data.schema import positional_names
from dclust.data.tables.names import column_key, distinct_names, look_up
from dclust.engine.table import AnyArray, StoredArray
from dclust.errors import InputError

_USUAL = "cluster"
Choice = Callable[[list[str], str], list[str]]  # from the columns on offer and their place, to those to read


def open_labels(
    source: Any,
    column: str | int | None = None,
    *,
    options: ReadOptions | None = None,
    n_rows: int | None = None,
    place: str = "labels",
) -> Labels:
    """One labelling: from a run folder, an array or table file, or a vector or frame.

    Of several columns, `column` is read, or else the one named cluster. `n_rows` is how many labels there
    must be. `place` names a source that is not a file.
    """

    def choose(names: list[str], where: str) -> list[str]:
        if column is not None:
            return look_up([str(column)], names, where)
        if usual := names if len(names) == 1 else [name for name in names if column_key(name) == _USUAL]:
            return usual[:1]
        raise InputError(
            f"{where}: it has {len(names):,} columns ({listed(names, 4)}) and none is named {_USUAL!r}; "
            "say which one holds the labels"
        )

    found = _open(source, choose, options or ReadOptions(), n_rows, place, single=True)
    if n_rows is not None and found.codes.shape[0] != n_rows:
        count = found.codes.shape[0]
        is_file = isinstance(source, str | os.PathLike)
        header = ", and check whether the first line is a name" * (is_file and abs(count - n_rows) == 1)
        raise InputError(
            f"{found.place}: there are {count:,} labels for {n_rows:,} rows; "
            f"give one for each row, with -1 where there is none{header}"
        )
    return Labels(column_of(found.codes, 0), found.classes[0], found.place)


def open_label_columns(
    source: Any, *, options: ReadOptions | None = None, place: str = "labels"
) -> LabelColumns:
    """A labelling in every column, or in those that `options.columns` and `options.ignore` leave."""
    reading = options or ReadOptions()

    def choose(names: list[str], where: str) -> list[str]:
        kept = set(names if reading.columns is None else look_up(reading.columns, names, where))
        if not (kept := kept - set(look_up(reading.ignore, names, where))):
            raise InputError(f"{where}: no column of labels is left; ignore fewer")
        return [name for name in names if name in kept]

    return _open(source, choose, reading, None, place, single=False)


def _open(
    source: Any, choose: Choice, options: ReadOptions, n_rows: int | None, place: str, single: bool
) -> LabelColumns:
    if isinstance(source, str | os.PathLike):
        return _open_path(Location.of(source, options.storage_options), choose, options, n_rows, single)
    if is_instance(source, "dask.dataframe", "Series"):
        source = source.to_frame(_USUAL)
    if is_instance(source, "pandas", "DataFrame"):
        return _open_frame(source, choose, place)
    if not (is_frame(source) or isinstance(source, Dataset)):
        return _open_matrix(_as_array(source, place), choose, place)
    from dclust.data.labels.tables import from_table
    from dclust.data.tables.sources.frames import frame_header

    names = source.columns if isinstance(source, Dataset) else list(frame_header(source).names)
    found = from_table(source, choose(names, place), options)
    return found._replace(place=place)


def _open_path(
    location: Location, choose: Choice, options: ReadOptions, n_rows: int | None, single: bool
) -> LabelColumns:
    place = str(location)
    if not location.suffix == ".zarr" and not location.is_file() and _is_run(location):
        return _open_matrix(_labels_of_run(location), choose, place)
    files = location.expand()
    if all(map(holds_array, files)) and not _is_converted(files[0]):
        return _open_matrix(_stacked([_open_file(file, options) for file in files], place), choose, place)
    from dclust.data.labels.tables import from_lines, from_table, preview

    if any(map(holds_array, files)):
        converted = open_dataset(location.given, ReadOptions(storage_options=options.storage_options))
        return from_table(converted, choose(converted.columns, place), ReadOptions())
    names, lines = preview(files, options)
    if lines and len(names) > 1:  # labels of several words, unless a column of them can be chosen
        try:
            return from_table(location.given, choose(names, place), options)
        except InputError:
            if not single or choose([_USUAL], place) != [_USUAL]:
                raise
        return from_lines(lines, n_rows, _USUAL)
    (name, *_) = chosen = choose(names, place)
    return from_lines(lines, n_rows, name) if lines else from_table(location.given, chosen, options)


def _is_run(location: Location) -> bool:
    return (location / "labels.zarr" / "zarr.json").is_file()


def _labels_of_run(location: Location) -> StoredArray:
    from dclust.data.arrays.zarr_store import open_node, rows_of_node

    rows = rows_of_node(open_node(location / "labels.zarr"), None, str(location))
    if (location / "summary.json").is_file():
        # A run writes every chunk, and a lost one would read as rows without a label.
        if location.is_url or rows.array.nchunks_initialized == rows.array.nchunks:
            return rows
        raise InputError(f"{location}: part of its labels.zarr is missing; copy the run again, or fit again")
    raise InputError(f"{location}: there is no finished run here; check the path, or name its labels.zarr")


def _is_converted(file: Location) -> bool:
    if not file.is_zarr():
        return False
    from dclust.data.arrays.zarr_store import open_node
    from dclust.data.tables.store import is_table_store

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
        from dclust.data.arrays.zarr_store import zarr_rows

        return zarr_rows(source, place)
    if is_instance(source, "dask.array", "Array"):
        return source.copy().compute_chunk_sizes() if np.isnan(source.shape).any() else source
    if isinstance(source, StoredArray | np.ma.MaskedArray):
        return source
    if isinstance(getattr(source, "dtype", None), np.dtype):
        return np.asarray(source)
    # NumPy would turn a gap among words into the word 'nan', and large integers beside one into floats.
    values = np.array(source, object)
    if any(isinstance(value, list | tuple | np.ndarray) for value in values.flat):
        raise InputError(f"{place}: its rows differ in length; give one label for each row")
    return values


def _open_matrix(array: AnyArray, choose: Choice, place: str) -> LabelColumns:
    if len(array.shape) not in (1, 2) or 0 in array.shape:
        raise InputError(f"{place}: its shape is {array.shape}; give one label for each row")
    if array.dtype.kind in "cV" or (isinstance(array, StoredArray) and array.dtype.kind == "O"):
        raise InputError(f"{place}: it holds {array.dtype}; save the labels as whole numbers or as text")
    matrix = as_column(array) if len(array.shape) == 1 else array
    positions = {name: at for at, name in enumerate(positional_names(matrix.shape[1]))}
    return coded_columns(matrix, {name: positions[name] for name in choose(list(positions), place)}, place)


def _open_frame(frame: Any, choose: Choice, place: str) -> LabelColumns:
    names = list(distinct_names(map(str, frame.columns)))
    chosen = choose(names, place)
    series = {f"{place}, column {name}": frame.iloc[:, names.index(name)] for name in chosen}
    parts = [
        _open_matrix(_as_array(own, where), lambda only, _: only, where) for where, own in series.items()
    ]
    codes = np.hstack([part.codes for part in parts])
    return LabelColumns(codes, tuple(part.classes[0] for part in parts), tuple(chosen), place)
