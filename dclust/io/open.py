"""`dclust.open` turns any input into a Dataset.

`open_dataset` decides what kind of input it has. Paths are expanded into files (`listing`). Array files are
then read where they lie (`arrays`), while tables such as CSV are parsed once into a Zarr store in the parse
cache (`tables`, `cache`). Frames go through `frames`, arrays in memory through `arrays`, and sparse rows of
any origin through `sparse`. Each kind of input imports only the libraries that it needs.

Throughout this package, `like` is the schema of a fitted model. When it is given, the input is opened with
that model's columns, kinds and category codes, as `predict` needs it. When it is None, they are found out
from the input. `place` is what messages call the input.
"""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from dclust.data.dataset import Dataset, Schema
from dclust.data.options import ReadOptions
from dclust.errors import DclustWarning, InputError
from dclust.files.faults import ChangeCheck
from dclust.files.locations import Location
from dclust.io.arrays import holds_array, open_array, open_array_files
from dclust.io.captures import captured_again
from dclust.io.columns import changes_kinds, matched, roles_in
from dclust.io.frames import as_frame, holds_only_numbers, is_frame, parse_frame, whole_frame, with_partitions
from dclust.io.listing import files_of, linked_files_of, recipe_of
from dclust.io.other_formats import HEAD_BYTES, refuse_other_format
from dclust.io.parsed import AnnotatedDataset, ParsedDataset
from dclust.io.sparse.open import (
    is_sparse_object,
    open_sparse_arrays,
    open_sparse_object,
    open_sparse_text,
    open_sparse_vectors,
    reopen_sparse,
)
from dclust.io.states import FileStates, ask_each

ColumnSelection = str | Iterable[str]


def open(
    source: Any,
    *,
    columns: ColumnSelection | None = None,
    ignore: ColumnSelection | None = None,
    categorical: ColumnSelection | None = None,
    weights: str | None = None,
    text: str | None = None,
    array: str | None = None,
    feature_dims: str | int | Iterable[str | int] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | bool | str | None = None,
    na: str | float | Iterable[str | float] | None = None,
    sheet: str | int | None = None,
    query: str | None = None,
    storage_options: dict[str, Any] | None = None,
) -> Dataset:
    """Open a table or an array for clustering. What is not given is found out from the input.

    Parameters
    ----------
    source : str, path, list of paths, array, data frame or Dataset
        A path, URL, glob or folder, or a list of them; a NumPy, Dask, Zarr, h5py or xarray array; a pandas,
        Dask or polars frame; an Arrow table or stream; a sparse matrix or an AnnData; a database; "-" for
        standard input; or a Dataset.
    columns : str or list of str, default=None
        The columns to use. None uses all but identifiers, free text, dates and constants. The columns of an
        array are named x0, x1 and so on.
    ignore : str or list of str, default=None
        Columns to leave out.
    categorical : str or list of str, default=None
        Columns to read as categories, though they may hold numbers.
    weights : str, default=None
        The column that holds each row's weight.
    text : str, default=None
        A column of documents. Each row is then the TF-IDF weights of its document's words, at unit length,
        and the dataset's columns are those words, up to 50,000 of them. No other column is used. Cluster it
        with ``metric="cosine"``; the fitted model keeps the vocabulary, and labels new documents.
    array : str, default=None
        The array to read from a Zarr group, an .npz file or an HDF5 file that holds several. Of an AnnData
        it is "X", unless this names another matrix, such as "layers/counts", "obsm/X_pca" or "raw/X".
    feature_dims : str, int or list of them, default=None
        The dimensions of an array that hold its features, by name or number, such as "band". The other
        dimensions become rows, and labels come back as an xarray DataArray that has those dimensions.
        "variable" makes each variable of an xarray Dataset or a NetCDF file a feature.
    delimiter : str, default=None
        What separates the cells of a text file: one punctuation mark, "tab" or "whitespace".
    decimal : {".", ","}, default=None
        The decimal mark of numbers that are written as text.
    encoding : str, default=None
        The encoding of a text file, such as "utf-8" or "cp1252".
    header : int or bool, default=None
        The line of the column names, counted from 1, or False if there is none.
    na : str, float or list of them, default=None
        More spellings of a missing value. An empty string turns the built-in ones off.
    sheet : str or int, default=None
        The sheet of a workbook, by name or counted from 1.
    query : str, default=None
        One SELECT, which gives the rows of a database. The source is then an SQLite or DuckDB file, or a URL
        such as "sqlite:///shop.db" or "postgresql://user@host/shop".
    storage_options : dict, default=None
        Settings of the fsspec file system behind a URL, such as credentials. They are never stored.

    Returns
    -------
    Dataset
        The opened input, which any estimator takes in place of ``X``.

    Raises
    ------
    InputError
        If the input cannot be read, or an option does not fit it.

    Warns
    -----
    DclustWarning
        For each thing that was left out or assumed. The dataset keeps these as its ``notices``.

    Examples
    --------
    >>> import pathlib
    >>> import dclust
    >>> lines = ["id,spend,plan", "1,20.5,basic", "2,99.0,gold", "3,18.0,basic", "4,87.5,gold"]
    >>> _ = pathlib.Path("customers.csv").write_text("\\n".join(lines))
    >>> data = dclust.open("customers.csv", ignore="id")
    >>> data.shape, data.columns, data.categories
    ((4, 2), ['spend', 'plan'], {'plan': ['basic', 'gold']})
    """
    options = ReadOptions.of(
        columns=columns,
        ignore=ignore,
        categorical=categorical,
        weights=weights,
        text=text,
        array=array,
        feature_dims=feature_dims,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header=header,
        na=na,
        sheet=sheet,
        query=query,
        storage_options=storage_options,
    )
    return warn_of_notices(open_dataset(source, options), source)


def open_dataset(source: Any, options: ReadOptions, like: Schema | None = None) -> Dataset:
    """Open any input as `open` does, but without warnings, and with `like` for a fitted model."""
    if options.query is not None and not isinstance(source, str | os.PathLike | list | tuple):
        raise InputError("input: a query needs a database; give its file or its URL as the source")
    has_columns = isinstance(source, Dataset) or is_sparse_object(source)
    if options.feature_dims and (has_columns or is_frame(source := as_frame(source))):
        raise InputError(
            "input: feature_dims is for arrays, and this has its rows and columns already; drop it"
        )
    if isinstance(source, Dataset) and (options.text or (like or source.schema).vocabulary):
        from dclust.io.documents.open import reopen_documents

        return reopen_documents(source, options, like, read_again)
    if isinstance(source, Dataset):
        return _reopen_dataset(source, options, like)
    if options.text is None and (dataset := open_sparse_object(source, options, like)) is not None:
        return dataset
    if is_frame(source := as_frame(source)):
        return _or_documents(partial(parse_frame, source), options, like)
    if files := files_of(source, options):
        return _or_documents(partial(_open_files, *files), options, like)
    if options.text is not None:
        raise InputError("input: text names a column, but this is no table; give a file or a data frame")
    return _open_cube(source, None, options, like) or open_array(source, options, like)


def _or_documents(
    read: Callable[[ReadOptions, Schema | None], Dataset], options: ReadOptions, like: Schema | None
) -> Dataset:
    """Return what `read` opens: its columns, or its documents if the options or a model ask for those."""
    if options.text is None and not (like and like.vocabulary):
        return read(options, like)
    from dclust.io.documents.open import open_documents

    return open_documents(read, options, like)


def _open_files(files: list[Location], place: str, options: ReadOptions, like: Schema | None) -> Dataset:
    """Open files that are all arrays or all tables, and record the recipe for opening them again."""
    fingerprints = ask_each(lambda file: file.fingerprint(), files)  # a capture has a method of its own
    arrays = ask_each(holds_array, files)
    if all(arrays):
        dataset = (
            open_sparse_arrays(files, place, options, like)
            or _open_converted(files, options, like)
            or _open_cube(files, place, options, like)
            or open_array_files(files, place, options, like)
        )
    elif options.feature_dims and not any(arrays):
        refuse_other_format(files[0].head(HEAD_BYTES), place)
        raise InputError(
            f"{place}: it is a table, and has no dimensions; drop --feature-dims, and use --columns"
        )
    elif any(arrays):
        raise InputError(
            f"{files[arrays.index(True)]}: it is an array, but {files[arrays.index(False)]} is a table; "
            "give files of one kind"
        )
    else:
        states = FileStates(tuple(files), tuple(fingerprints))
        dataset = open_sparse_text(files, place, options, like) or _open_tables(states, place, options, like)
    if grid := dataset.table.grid:  # the dimensions may be a model's
        options = replace(options, feature_dims=options.feature_dims or dataset.schema.feature_dims)
    decimal = dataset.parse_report.get("decimal")
    recipe = recipe_of(files, fingerprints, options) | {"decimal": decimal} | linked_files_of(dataset.table)
    recipe |= {"grid": grid.to_json()} if grid else {}
    notices = (*(notice for file in files for notice in file.notices), *dataset.notices)
    return replace(dataset, recipe=recipe).with_notices(notices)


def _open_tables(states: FileStates, place: str, options: ReadOptions, like: Schema | None) -> Dataset:
    """Open files as a table, or as sparse rows if a column that is wanted has sparse vectors of Spark's."""
    from dclust.io.tables.arrow_types import SparseVectorsError
    from dclust.io.tables.open import open_files

    if like and like.is_sparse and (dataset := open_sparse_vectors(states, place, options, like)):
        return dataset
    try:
        return open_files(list(states.files), list(states.fingerprints), place, options, like)
    except SparseVectorsError:  # only the rows tell, since the type is the same as that of dense vectors
        if dataset := open_sparse_vectors(states, place, options, like):
            return dataset
        raise


def _open_cube(source: Any, place: str | None, options: ReadOptions, like: Schema | None) -> Dataset | None:
    """Open an object, or the files at a place, as a labeled array. Return None if they are plain rows."""
    if not options.feature_dims and not (like and like.feature_dims):
        return None
    from dclust.io.cubes.open import cube_dataset, feature_dims_for
    from dclust.io.cubes.sources import cube_of_files, cube_of_object

    notices: list[str] = []
    if place is None:
        cube = cube_of_object(source, options, notices.append)
    else:
        cube = cube_of_files(source, place, options, notices.append)
    if not (dims := options.feature_dims or (like and feature_dims_for(cube, like))):
        return None
    dataset = cube_dataset(cube, replace(options, feature_dims=dims), like, notices.append)
    return _reopen_dataset(dataset.with_notices(dict.fromkeys(notices)), dataset.options, like)


def _open_converted(files: list[Location], options: ReadOptions, like: Schema | None) -> Dataset | None:
    """Open the output of `dclust convert`, or return None if the files are something else."""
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
    """Apply other options, or a model's schema, to a Dataset.

    Selecting columns reads nothing. The rows are parsed again only if a column changes its kind, or if there
    are new spellings of a missing value.
    """
    if like == dataset.schema and options.weights is None:
        return dataset
    if isinstance(dataset, AnnotatedDataset):
        return reopen_sparse(dataset, options, like)
    if like and dataset.table.grid:
        from dclust.io.cubes.open import named_like

        dataset = named_like(dataset, like)
    roles = roles_in(dataset, options, like)
    if not changes_kinds(dataset.schema, roles) and not options.na:
        return matched(dataset, roles, like)
    from dclust.io.formats.frames import DatasetSource
    from dclust.io.tables.open import open_source

    table = dataset.table
    source = DatasetSource(
        table.form.place, replace(options, columns=options.columns or tuple(dataset.columns)), dataset
    )
    with ChangeCheck(table):
        parsed = open_source(source, like, in_memory=table.in_memory)
    if table.grid:
        schema = replace(parsed.schema, feature_dims=dataset.schema.feature_dims)
        parsed = replace(parsed, table=replace(parsed.table, grid=table.grid), schema=schema, tabular=False)
        parsed = replace(parsed, source=None, stored=getattr(dataset, "stored", None))
    if not roles.weights:
        parsed = replace(parsed, table=replace(parsed.table, weights=table.weights))
    return with_partitions(parsed, table.form.partitions)


def open_frame(frame: Any, like: Schema | None = None) -> Dataset:
    """Open a frame that was handed straight to an estimator.

    A frame that holds only numbers is taken whole, as scikit-learn would take it.
    """
    if not holds_only_numbers(frame) or (like and (like.categories or like.dates or like.vocabulary)):
        return open_dataset(frame, ReadOptions(), like)
    dataset = whole_frame(frame, like)
    return _reopen_dataset(dataset, ReadOptions(), like) if like else dataset


def warn_of_notices(dataset: Dataset, source: Any) -> Dataset:
    """Give the dataset's notices as warnings, and return it.

    Notices that `source` already had are skipped, since they were given when it was opened.
    """
    for notice in dataset.notices:
        if not isinstance(source, Dataset) or notice not in source.notices:
            warnings.warn(notice, DclustWarning, stacklevel=3)
    return dataset


def reopen(
    recipe: dict[str, Any], storage_options: dict[str, Any] | None = None, like: Schema | None = None
) -> Dataset:
    """Open the input of a run again from its recipe, or raise an InputError if the files have changed."""
    if not recipe.get("files"):
        raise InputError(
            "the run's input was not a file, so it cannot be read again; export the labels as .zarr"
        )
    options = ReadOptions.of(**recipe["options"], storage_options=storage_options)
    files: list[Location] = []
    for stored in recipe["files"]:
        if stored.get("captured"):
            files.append(captured_again(stored["path"], stored["fingerprint"], options))
            continue
        file = replace(Location.of(stored["path"], storage_options), inside=stored.get("inside", ""))
        if "partition" in stored:
            file = replace(file, partition=tuple(stored["partition"].items()))
        if not file.is_url and not os.path.exists(file.url):
            raise InputError(
                f"{file}: the run's input is no longer there; put it back, or use `dclust predict`"
            )
        if file.fingerprint() != stored["fingerprint"]:
            raise _changed(str(file))
        files.append(file)
    if kind := recipe.get("matrix"):
        from dclust.io.matrices import open_matrix_files

        dataset: Dataset = open_matrix_files(files, str(files[0]), options, kind)
    else:
        dataset = _or_documents(partial(_open_files, files, str(files[0])), options, like)
    for linked in recipe.get("linked_files") or ():  # runs of 0.1.0 did not record them
        if linked not in dataset.recipe.get("linked_files", ()):
            raise _changed(linked["path"])
    return dataset


def read_again(dataset: Dataset, like: Schema | None, **changes: Any) -> Dataset | None:
    """Read a Dataset's files or frame for a model, or with other options. Return None if it has neither."""
    if not isinstance(dataset, ParsedDataset):
        return None
    options = replace(dataset.options, **changes)
    if dataset.frame is not None:
        return open_dataset(dataset.frame, options, like)
    if dataset.files and dataset.recipe.get("options") == dataset.options.to_json():
        return reopen(dataset.recipe | {"options": options.to_json()}, options.storage_options, like)
    return None


def _changed(place: str) -> InputError:
    return InputError(f"{place}: it has changed since the run; fit again, or label it with `dclust predict`")


def remembered_options(recipe: dict[str, Any], options: ReadOptions) -> ReadOptions:
    """Return the options with which to read a new file for a run's model.

    Its missing values are spelled as the run's were. It may well be saved in another way, so the run's other
    options only settle what the file leaves in doubt. Its columns are the model's.
    """
    earlier = ReadOptions.of(**recipe.get("options", {}))
    hints = ReadOptions(
        array=earlier.array,
        delimiter=earlier.delimiter,
        decimal=earlier.decimal or recipe.get("decimal"),
        encoding=earlier.encoding,
        header="none" if earlier.header == "none" else None,
        sheet=earlier.sheet,
        query=earlier.query or earlier.hints.query,
    )
    return replace(options, na=options.na or earlier.na, earlier=hints)
