"""These functions find which kind of source holds the labels, and which of its columns."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dclust.data.dataset import Dataset, positional_names
from dclust.data.options import ReadOptions, listed
from dclust.data.views import Stacked, as_column, column_of
from dclust.engine.block import AnyArray, StoredArray
from dclust.errors import InputError
from dclust.files.guard import is_run
from dclust.files.layout import LABELS, SUMMARY, read_summary
from dclust.io.arrays import holds_array, is_instance, open_array_file
from dclust.io.frames import as_frame, is_frame
from dclust.io.labels.codes import LabelColumns, Labels, coded_columns
from dclust.io.listing import expand
from dclust.io.locations import Location
from dclust.io.open import open_dataset
from dclust.io.text import column_key, distinct_names, look_up

# Labels as users give them: a vector or a frame, an opened Dataset, or the path of a file or a run folder.
LabelsLike = ArrayLike | Dataset | os.PathLike[str]

# Which kind of source holds the labels, and which of its columns.


_USUAL = "cluster"


@dataclass(frozen=True)
class _Wish:
    """Which columns to read, and how."""

    options: ReadOptions
    every: bool = False
    column: str | None = None
    n_rows: int | None = None

    def choose(self, names: list[str], place: str) -> list[str]:
        if self.every:
            asked = self.options.columns
            kept = set(names if asked is None else look_up(asked, names, place))
            if not (kept := kept - set(look_up(self.options.ignore, names, place))):
                raise InputError(f"{place}: no column of labels is left; ignore fewer")
            return [name for name in names if name in kept]
        if self.column is not None:
            return look_up([self.column], names, place)
        if self.is_at_a_loss(names):
            raise InputError(
                f"{place}: it has {len(names):,} columns ({listed(names, 4)}) and none is named {_USUAL!r}; "
                "say which column holds the labels"
            )
        return [next((name for name in names if column_key(name) == _USUAL), names[0])]

    def is_at_a_loss(self, names: list[str]) -> bool:
        return (
            not self.every and self.column is None and len(names) > 1 and _USUAL not in map(column_key, names)
        )


def open_labels(
    source: Any,
    column: str | int | None = None,
    *,
    options: ReadOptions | None = None,
    n_rows: int | None = None,
    place: str = "labels",
) -> Labels:
    """One labeling: from a run folder, an array or table file, or a vector or frame.

    Of several columns, `column` is read, or else the one named cluster. `n_rows` is how many labels there
    must be. `place` names a source that is not a file.
    """
    wish = _Wish(options or ReadOptions(), column=None if column is None else str(column), n_rows=n_rows)
    found = _open(source, wish, place)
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
    """A labeling in every column, or in those that `options.columns` and `options.ignore` leave."""
    return _open(source, _Wish(options or ReadOptions(), every=True), place)


def _open(source: Any, wish: _Wish, place: str) -> LabelColumns:
    if isinstance(source, str | os.PathLike):
        return _open_path(Location.of(source, wish.options.storage_options), wish)
    source = as_frame(source)
    if is_instance(source, "dask.dataframe", "Series"):
        source = source.to_frame(_USUAL)
    if is_instance(source, "pandas", "DataFrame"):
        return _open_frame(source, wish, place)
    if not (is_frame(source) or isinstance(source, Dataset)):
        return _open_matrix(_as_array(source, place), wish, place)
    from dclust.io.formats.frames import frame_header
    from dclust.io.labels.tables import from_table

    names = source.columns if isinstance(source, Dataset) else list(frame_header(source).names)
    return from_table(source, wish.choose(names, place), wish.options)._replace(place=place)


def _open_path(location: Location, wish: _Wish) -> LabelColumns:
    place, options = str(location), wish.options
    if location.suffix != ".zarr" and not location.is_file() and _is_run(location):
        return _open_matrix(_labels_of_run(location), wish, place)
    files = expand(location)
    if all(map(holds_array, files)) and not _is_converted(files[0]):
        return _open_matrix(_stacked([open_array_file(file, options) for file in files], place), wish, place)
    from dclust.io.labels.tables import from_lines, from_table, preview

    if any(map(holds_array, files)):
        converted = open_dataset(location.given, ReadOptions(storage_options=options.storage_options))
        return from_table(converted, wish.choose(converted.columns, place), ReadOptions())
    names, lines, options = preview(files, options)
    if lines and wish.is_at_a_loss(names):  # labels of several words
        return from_lines(lines, wish.n_rows, _USUAL)
    chosen = wish.choose(names, place)
    if lines and len(names) == 1:
        return from_lines(lines, wish.n_rows, chosen[0])
    return from_table(location.given, chosen, options)


def _is_run(location: Location) -> bool:
    if not location.is_url and is_run(Path(location.url)):
        return True
    return (location / LABELS / "zarr.json").is_file()


def _labels_of_run(location: Location) -> StoredArray:
    from dclust.io.formats.zarr import stored_rows

    if not (location / SUMMARY).is_file():
        raise InputError(f"{location}: there is no finished run here; check the path, or name its {LABELS}")
    return stored_rows(location / LABELS, None if location.is_url else read_summary(location.url)["n_rows"])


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
    # NumPy would turn a gap among words into the word 'nan', and large integers beside one into floats.
    values = np.array(source, object)
    if any(isinstance(value, list | tuple | np.ndarray) for value in values.flat):
        raise InputError(f"{place}: its rows differ in length; give one label for each row")
    return values


def _open_matrix(array: AnyArray, wish: _Wish, place: str) -> LabelColumns:
    if len(array.shape) not in (1, 2) or 0 in array.shape:
        raise InputError(f"{place}: its shape is {array.shape}; give one label for each row")
    if array.dtype.kind in "cV" or (isinstance(array, StoredArray) and array.dtype.kind == "O"):
        raise InputError(f"{place}: it holds {array.dtype}; save the labels as whole numbers or as text")
    matrix = as_column(array) if len(array.shape) == 1 else array
    positions = {name: at for at, name in enumerate(positional_names(matrix.shape[1]))}
    return coded_columns(
        matrix, {name: positions[name] for name in wish.choose(list(positions), place)}, place
    )


def _open_frame(frame: Any, wish: _Wish, place: str) -> LabelColumns:
    names = list(distinct_names(map(str, frame.columns)))
    chosen = wish.choose(names, place)
    series = {f"{place}, column {name}": frame.iloc[:, names.index(name)] for name in chosen}
    parts = [_open_matrix(_as_array(own, where), _Wish(wish.options), where) for where, own in series.items()]
    codes = np.hstack([part.codes for part in parts])
    return LabelColumns(codes, tuple(part.classes[0] for part in parts), tuple(chosen), place)
