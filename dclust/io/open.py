"""`dclust.open` turns any input into a Dataset. Each kind of input imports only the libraries that it
needs.
"""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from dclust.data.dataset import Dataset, Schema
from dclust.data.options import ReadOptions
from dclust.errors import DclustWarning, InputError
from dclust.io.arrays import holds_array, open_array, open_array_files
from dclust.io.columns import changes_kinds, matched, roles_in
from dclust.io.frames import as_frame, holds_only_numbers, is_frame, parse_frame, whole_frame, with_partitions
from dclust.io.listing import files_of, recipe_of
from dclust.io.locations import Location

ColumnSelection = str | Iterable[str]


def open(
    source: Any,
    *,
    columns: ColumnSelection | None = None,
    ignore: ColumnSelection | None = None,
    categorical: ColumnSelection | None = None,
    weights: str | None = None,
    array: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | bool | str | None = None,
    na: str | float | Iterable[str | float] | None = None,
    sheet: str | int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Dataset:
    """Open a table or an array for clustering. What is not given is found out from the input.

    Parameters
    ----------
    source : a path, URL, glob or folder, or a list of them; a NumPy, Dask or Zarr array; a pandas, Dask
        or polars frame; an Arrow table or stream; or a Dataset.
    columns : the columns to use. By default all but identifiers, free text, dates and constants.
    ignore : columns to leave out.
    categorical : columns to read as categories, though they may hold numbers.
    weights : the column that holds each row's weight.
    array : which array of a Zarr group, .npz or HDF5 file.
    delimiter : one character, "tab" or "whitespace".
    decimal : "." or ",".
    encoding : the name of a text encoding.
    header : the line of the column names, counted from 1; False if there is none.
    na : more spellings of a missing value. An empty one turns the usual ones off.
    sheet : the sheet of a workbook, by name or counted from 1.
    storage_options : settings of the fsspec file system behind a URL. They are never stored.

    >>> data = dclust.open("sales/*.csv", ignore=["id"])
    """
    options = ReadOptions.of(
        columns=columns,
        ignore=ignore,
        categorical=categorical,
        weights=weights,
        array=array,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        na=na,
        sheet=sheet,
        storage_options=storage_options,
    )
    return warn_of_notices(open_dataset(source, options), source)


def warn_of_notices(dataset: Dataset, source: Any) -> Dataset:
    """Warn of what was left out or assumed, unless that was done when the source was opened."""
    for notice in dataset.notices:
        if not isinstance(source, Dataset) or notice not in source.notices:
            warnings.warn(notice, DclustWarning, stacklevel=3)
    return dataset


def open_dataset(source: Any, options: ReadOptions, like: Schema | None = None) -> Dataset:
    """With `like`, the columns, kinds and codes are those of a fitted model."""
    if isinstance(source, Dataset):
        return _reopen_dataset(source, options, like)
    if is_frame(source := as_frame(source)):
        return parse_frame(source, options, like)
    if files := files_of(source, options):
        return _open_files(*files, options, like)
    return open_array(source, options, like)


def _open_files(files: list[Location], place: str, options: ReadOptions, like: Schema | None) -> Dataset:
    fingerprints = [file.fingerprint() for file in files]
    arrays = [holds_array(file) for file in files]
    if all(arrays):
        dataset = _open_converted(files, options, like) or open_array_files(files, place, options, like)
    elif any(arrays):
        raise InputError(
            f"{files[arrays.index(True)]}: it is an array, but {files[arrays.index(False)]} is a table; "
            "give files of one kind"
        )
    else:
        from dclust.io.tables.open import open_files

        dataset = open_files(files, fingerprints, place, options, like)
    decimal = dataset.parse_report.get("decimal")
    recipe = recipe_of(files, fingerprints, options) | {"decimal": decimal}
    notices = (*(notice for file in files for notice in file.notices), *dataset.notices)
    return replace(dataset, recipe=recipe).with_notices(notices)


def _open_converted(files: list[Location], options: ReadOptions, like: Schema | None) -> Dataset | None:
    """The output of `dclust convert`, if that is what the files are."""
    if options.array or not files[0].is_zarr():
        return None
    from dclust.io.formats.zarr import open_node
    from dclust.io.tables.store import is_table_store, parsed_dataset, read_store

    stores = [(file, node) for file in files if file.is_zarr() and is_table_store(node := open_node(file))]
    if not stores:
        return None
    file, node = stores[0]
    if len(files) > 1:
        raise InputError(
            f"{file}: a converted table cannot be joined with others; convert their files together"
        )
    stored = parsed_dataset(*read_store(node, file, str(file)))
    return _reopen_dataset(replace(stored, stored=stored), options, like)


def _reopen_dataset(dataset: Dataset, options: ReadOptions, like: Schema | None) -> Dataset:
    if like == dataset.schema and options.weights is None:
        return dataset
    roles = roles_in(dataset, options, like)
    if not changes_kinds(dataset.schema, roles) and not options.na:
        return matched(dataset, roles, like)
    from dclust.io.formats.frames import DatasetSource
    from dclust.io.tables.open import open_source

    table = dataset.table
    source = DatasetSource(
        table.form.place, replace(options, columns=options.columns or tuple(dataset.columns)), dataset
    )
    parsed = with_partitions(open_source(source, like, in_memory=table.in_memory), table.form.partitions)
    return parsed if roles.weights else replace(parsed, table=replace(parsed.table, weights=table.weights))


def reopen(
    recipe: dict[str, Any], storage_options: dict[str, Any] | None = None, like: Schema | None = None
) -> Dataset:
    """The input of a run, provided that it is as it was."""
    if not recipe.get("files"):
        raise InputError(
            "the run's input was not a file, so it cannot be read again; export the labels as .zarr"
        )
    files = []
    for stored in recipe["files"]:
        file = replace(Location.of(stored["path"], storage_options), inside=stored.get("inside", ""))
        if "partition" in stored:
            file = replace(file, partition=tuple(stored["partition"].items()))
        if not file.is_url and not os.path.exists(file.url):
            raise InputError(
                f"{file}: the run's input is no longer there; put it back, or use `dclust predict`"
            )
        if file.fingerprint() != stored["fingerprint"]:
            raise InputError(
                f"{file}: it has changed since the run; fit again, or label it with `dclust predict`"
            )
        files.append(file)
    options = ReadOptions.of(**recipe["options"], storage_options=storage_options)
    if kind := recipe.get("matrix"):
        from dclust.io.matrices import open_matrix_files

        return open_matrix_files(files, str(files[0]), options, kind)
    return _open_files(files, str(files[0]), options, like)


def remembered_options(recipe: dict[str, Any], options: ReadOptions) -> ReadOptions:
    """How to read a new file for a run's model.

    Its missing values are spelled as the run's were. It may well be saved in another way, so the rest only
    settles what the file leaves in doubt; and its columns are the model's.
    """
    then = ReadOptions.of(**recipe.get("options", {}))
    habits = ReadOptions(
        array=then.array,
        delimiter=then.delimiter,
        decimal=then.decimal or recipe.get("decimal"),
        encoding=then.encoding,
        header="none" if then.header == "none" else None,
        sheet=then.sheet,
    )
    return replace(options, na=options.na or then.na, earlier=habits)


def open_frame(frame: Any, like: Schema | None = None) -> Dataset:
    """A frame handed straight to an estimator. One of numbers only is taken whole, as scikit-learn would."""
    if not holds_only_numbers(frame) or (like and like.categories):
        return parse_frame(frame, ReadOptions(), like)
    dataset = whole_frame(frame, like)
    return _reopen_dataset(dataset, ReadOptions(), like) if like else dataset
