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
    r"""Open a table or an array for clustering. Options that you leave out are detected from the input.

    Parameters
    ----------
    source : str, path, list of paths, array, data frame or Dataset
        A path, URL, glob or folder, or a list of them; a NumPy, Dask, Zarr, h5py or xarray array; a pandas,
        Dask or polars frame; an Arrow table or stream; a sparse matrix or an AnnData; a database; "-" for
        standard input; or a Dataset.
    columns : str or list of str, default=None
        The columns to use. None uses all but identifiers, free text, dates and constants. Names match
        regardless of case and padding. Columns without names, such as those of an array, are named x0, x1 and
        so on.
    ignore : str or list of str, default=None
        Columns to leave out.
    categorical : str or list of str, default=None
        Columns to read as categories, though they may hold numbers.
    weights : str, default=None
        The column that holds each row's weight, which must be 0 or more.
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
        The decimal mark of numbers that are written as text. The other mark then separates thousands.
    encoding : str, default=None
        The encoding of a text file, such as "utf-8" or "cp1252". A byte-order mark overrides it.
    header : int or bool, default=None
        The line of the column names, counted from 1, or False if there is none.
    na : str, float or list of them, default=None
        More spellings of a missing value. A number matches however it is written. An empty string turns the
        built-in spellings off.
    sheet : str or int, default=None
        The sheet of a workbook, by name or counted from 1. By default it is the first visible table.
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

    Notes
    -----
    A table's format is detected from its first bytes, and the same table gives the same values in every
    format, however it is split into files. Text may be compressed as .gz, .zst, .bz2, .xz or .zip. Other
    formats, such as GRIB, GeoTIFF, ORC, Avro, RData and pickles, are refused with advice on converting them.

    **Columns that are left out.** Each column is judged over the whole input. These are left out, with a
    notice:

    - Identifiers: whole numbers under a name such as "id", whole numbers that never repeat under a name such
      as "account_no" or "index", and text in which most values differ.
    - Row numbers: 20 or more rows that count up from 0 or 1.
    - Free text: phrases under a name such as "comment", and long sentences that seldom repeat.
    - Dates and times, including day numbers and timestamps under a name such as "date".
    - Columns with one value, or none.

    **The layout of text files and sheets.**

    - UTF-8, UTF-16 and UTF-32 are recognized, and a few stray bytes in UTF-8 are read as cp1252. Otherwise a
      Windows code page is guessed. Both guesses get a notice.
    - Titles above the header, a row of units below it, repeated headers, empty trailing columns, empty rows
      and a final row of totals are skipped. A row of "NA" is kept.
    - A header of several rows is joined into names such as "Rank these - Price", and rows that only describe
      the columns are skipped. Give `header` to take the names from one line.
    - Footnotes in the last 1,000 lines (and 128 KiB of text) are skipped if no data follow them. They must
      start with a heading such as "Source:", a footnote mark, a sentence, or a phrase after an empty line. Up
      to three rows right below a table of numbers count as footnotes too if they hold only a phrase; write
      "NA" for their values to keep them.
    - A second table, or a row of the wrong width, is an error.

    **The values in cells.**

    - Numbers may be written as ``1,234.5``, ``1.234,5``, ``1 234,5``, ``1'234.5``, ``$5`` or ``5 €``, or with
      a common unit that the whole column shares. ``(5)`` and ``5-`` are negative, and ``24%`` is 24.
      Durations are read as seconds.
    - The decimal mark of ``1.234`` or ``1,234`` is decided by the other numbers in the column, and then in
      the file. Failing that, it is a point in a comma-separated file, and in a file without semicolons that
      writes ``1.234``. Otherwise you are asked for `decimal`.
    - An empty cell, ``NA``, ``N/A``, ``NaN``, ``NULL``, ``?``, ``\N`` and spreadsheet errors such as
      ``#DIV/0!`` are missing in any column.
    - Among numbers, ``-``, ``.``, ``none``, ``nil`` and ``missing`` are missing too, as are the marks of
      statistics offices: ``:``, ``: c``, ``..``, ``...``, ``[x]``, ``[c]`` and ``(X)``. So are ``x``, ``X``,
      ``F`` and ``/``, if two columns have them or the table has other marks.
    - Flagged values such as ``123 p``, ``123 [p]`` and ``123 (r)`` are numbers, unless the column seems to
      hold codes or addresses. Exports keep the flags.
    - Any other word among numbers is an error. But a column with few values, many of them words, such as 2,
      3, 4 and "5more", is categorical.
    - Categories that differ only in case, padding, Unicode form or a final period are one category.
    - A column of empty cells and one label is a tick box, whose empty cells are the category "(not ticked)".
      The label must be a tick such as "x" or "Yes" or match the column's name, or a tenth of the cells must
      be empty, or the name must start as another box's does.
    - Vectors of one length become the columns ``v[0]``, ``v[1]`` and so on, also if they are text such as
      ``[0.1, 0.2]``. A null or empty vector has missing values. If the lengths differ, the column is left
      out, or refused if you named it. Records become columns such as ``a.b``.

    **Particular table formats.**

    - Workbooks: formulas count with their saved values. Up to 100 stray cells that lie 1,000 rows or 20
      columns from the table are skipped if they would make the sheet huge.
    - SPSS, Stata and SAS: values that the file declares missing are missing. Codes are read as their labels,
      unless only some have a label. SAS format catalogs are not read.
    - JSON lines: a key that a line lacks is a missing value. ARFF: nominal attributes are categories.
    - pandas and Dask frames: the category type stays categorical, and the index is not a column. In a Parquet
      or Arrow table that pandas wrote, the index is used only if an option names it.
    - Arrow streams are read once. Past an eighth of the memory budget they go to the cache, and results are
      lazy.
    - Delta: the latest version is read, and the log decides which files count, unless you list them one by
      one. Deletion vectors and column mapping are refused, and so are Iceberg and Hudi tables.

    **Several files.** They are read in natural order. Tables are matched by column name, and must agree in
    their columns' kinds and their vectors' lengths; only a Delta table's older files may lack a column. A
    folder such as ``year=2024`` becomes a column. If you spell it out in the path, it does so only if its
    value differs between the files, or if an option or the model names it. Folders and globs skip dclust's
    own output, Spark's marker files, and subfolders that start with a period or an underscore. Symbolic links
    are followed, except upward, and each file is read once. A broken link, a folder that cannot be listed, a
    pipe, a socket or a device is an error.

    **Arrays.** They hold numbers only. If a file has several, the only two-dimensional one is read by
    default. The attributes ``_FillValue``, ``missing_value``, ``_Unsigned``, ``scale_factor`` and
    ``add_offset`` are applied as in xarray, but ``valid_range`` is not. HDF5 links and virtual datasets are
    followed, but not to another file from a URL. An array that changes after it was opened stops the work,
    except for a Zarr store on a web server, which cannot be checked.

    **Labeled arrays.** With `feature_dims`, the rows are in the order of the array's own dimensions. Columns
    are named after their coordinates, such as "red", "band_4" or "heat.time_2024-05-01". Bounds and quality
    flags are not features, and ``["variable", "time"]`` also takes variables that have no time. `weights` may
    name a variable or a coordinate, ``sample_weight`` may be a map, and the attribute ``nodata`` marks
    missing values. Several files must together fill one grid, and NetCDF3 must be on a disk. A model matches
    new data by the names of the columns, or in order if no name matches but their number does. ``transform``
    and ``predict_proba`` add a last dimension "cluster".

    **Sparse rows.** Your matrix is never changed. Unsorted indices, stored zeros and empty rows are allowed,
    and repeated entries add up. A square matrix is read as features unless the metric or the affinity is
    "precomputed".

    - Uncompressed CSR in an .npz file, the CSR and dense matrices of AnnData (version 0.7 or later) and
      Spark's vectors are read in place. Other files go through the cache, which a cluster's workers must be
      able to read. Only an .npz file in the BSR or DIA format is loaded whole.
    - A pandas frame is sparse if all its columns are, with 0 as their fill value and nothing missing.
    - A model finds an AnnData's variables by name, and svmlight's columns by index. The latter are named x1,
      x2 and so on, unless there is an index 0. Indices that the model never saw are left out.
    - Spark ML's sparse vectors are read only from Parquet. One such column is clustered by itself:
      "features", unless `columns` names another.

    **Documents.** A word is a run of letters, digits and combining marks, after NFKC normalization and case
    folding. Single Latin letters and digits are skipped, and so are runs of over 40 characters. To enter the
    vocabulary, a word must be in two documents, and make up one in 524,288 of all words, counting each once
    per document. That bound keeps the memory for counting fixed. Documents in Parquet are read in place, and
    others through the cache.

    **Databases.** An SQLite column of both numbers and text is read like a column of a CSV file. NUMERIC,
    DECIMAL and money are numbers; an export keeps their declared precision, and keeps whole numbers of over
    18 digits as text. Arrays and pgvector's vectors become columns. Intervals are seconds, with 30 days to a
    month, and an infinite date is missing. PostgreSQL's other types are read as text. An absolute path is
    written as "sqlite:////data/shop.db".

    **Standard input** may be CSV, JSON lines, Parquet, Arrow, a workbook or .npy, compressed or not. Write
    "./-" for a file that is named "-".

    **The cache.** Parquet goes through the cache only if it is in a zip archive, among files of other
    formats, on a web server that cannot send ranges, or on a disk that the workers do not see. A damaged copy
    is parsed again. If the cache is full or read-only, the temporary folder is used, and failing that,
    memory. A cache at a URL takes its credentials from the environment, and from `storage_options` if the
    input is in the same kind of store. Its copies are kept for at least seven days after their last use.
    Workers can share a text file only if it is uncompressed, is in UTF-8 or a named `encoding` other than
    UTF-16, and has no quote in the middle of a cell.

    **Limits.**

    - A row of text may have 16 MiB.
    - A table or an array may have 100,000 columns, and sparse rows 16,777,216.
    - A column may have 100,000 categories, with 8 MiB of names. Past that it is left out, or refused if you
      named it.
    - A sheet may have 100 million cells, or 10 million if fewer than one in a thousand is filled. It is
      loaded whole, whatever the memory budget.

    Examples
    --------
    >>> import pathlib
    >>> import dclust
    >>> lines = ["id,spend,plan", "1,20.5,basic", "2,99.0,gold", "3,18.0,basic", "4,87.5,gold"]
    >>> _ = pathlib.Path("customers.csv").write_text("\n".join(lines))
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
