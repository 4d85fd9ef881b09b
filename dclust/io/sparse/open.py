"""These functions tell whether an input holds sparse rows or an AnnData, and choose its reader.

Each returns None for any other input, and imports a reader only once it is needed.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dclust.data.dataset import Dataset, Schema
from dclust.data.options import ReadOptions
from dclust.data.views import Stacked
from dclust.engine.sparse import is_sparse, is_sparse_matrix
from dclust.errors import InputError
from dclust.files.layout import SCHEMA_SHAPE, blaming, check_shape
from dclust.files.locations import Location
from dclust.io.arrays import is_instance, snapshots_behind
from dclust.io.formats.npy import holds_sparse_matrix
from dclust.io.listing import is_named_as_dense_table
from dclust.io.parsed import AnnotatedDataset
from dclust.io.sparse.dataset import Features, dataset_of
from dclust.io.sparse.rows import StackedRows
from dclust.io.states import FileStates

if TYPE_CHECKING:
    from dclust.io.formats.streams import FileSource


def is_sparse_object(source: Any) -> bool:
    """Tell whether an object is an AnnData, or a sparse array of any library."""
    if is_instance(source, "dask.array", "Array"):
        return is_sparse(source)
    return is_sparse_matrix(source) or is_instance(source, "anndata", "AnnData")


def open_sparse_object(source: Any, options: ReadOptions, like: Schema | None) -> Dataset | None:
    """Open a sparse array, a frame of sparse columns or an AnnData."""
    found = None
    if is_instance(source, "anndata", "AnnData"):
        from dclust.io.sparse.anndata import features_of_object

        found = features_of_object(source, options)
    elif is_instance(source, "pandas", "DataFrame"):
        if _is_sparse_frame(source) and not (options.categorical or options.na or (like and like.categories)):
            from dclust.io.sparse.objects import frame_features

            found = frame_features(source)
    elif is_sparse_object(source):
        from dclust.io.sparse.objects import rows_of_object

        found = Features.unnamed(rows_of_object(source, "input"), "input", "sparse matrix")
    if found is None:
        return None
    dataset = dataset_of(found, options, like)
    if (table := dataset.table).numeric is found.array and is_instance(found.array, "dask.array", "Array"):
        table = replace(table, form=replace(table.form, snapshots=snapshots_behind(found.array)))
    return replace(dataset, table=table)


def _is_sparse_frame(frame: Any) -> bool:
    kinds = (is_instance(kind, "pandas", "SparseDtype") and kind.kind in "biuf" for kind in frame.dtypes)
    return not frame.empty and all(kinds)


def reopen_sparse(dataset: AnnotatedDataset, options: ReadOptions, like: Schema | None) -> Dataset:
    """Apply other options, or a model's schema, to a Dataset of sparse rows. No row is read."""
    table, schema = dataset.table, dataset.schema
    # Only the columns in use have names. Positions among them are turned into positions in the array below.
    found = Features(
        table.numeric,
        schema.columns,
        schema.named,
        table.form.place,
        dataset.format,
        dataset.annotations,
        weights=table.weights,
        annotation_names=dataset.annotation_names,
    )
    if (earlier := table.form.picked) is not None and options.weights in schema.columns:
        raise InputError(f"{table.form.place}: name the weights when the matrix is first opened")
    opened = dataset_of(found, options, like)
    if not isinstance(opened, AnnotatedDataset):
        return opened
    picked = opened.table.form.picked
    if earlier is not None:
        picked = earlier if picked is None else tuple(earlier[at] for at in picked)
    form = replace(table.form, names=opened.schema.columns, picked=picked)
    return replace(
        opened,
        table=replace(opened.table, form=form),
        schema=like or replace(opened.schema, source_width=schema.source_width),
        recipe=dataset.recipe,
    ).with_notices(dataset.notices)


def open_sparse_arrays(
    files: list[Location], place: str, options: ReadOptions, like: Schema | None
) -> Dataset | None:
    """Open .npz files of sparse matrices, AnnData files, or a store of sparse rows that `convert` wrote."""
    if options.feature_dims or (first := _features_of_array(files[0], options)) is None:
        return None
    parts = [first]
    for file in files[1:]:
        if (found := _features_of_array(file, options)) is None:
            raise InputError(f"{file}: it is not the same kind of file as {files[0]}; give files of one kind")
        parts.append(found)
    return dataset_of(_stacked(parts, place), options, like)


def _features_of_array(file: Location, options: ReadOptions) -> Features | None:
    if file.suffix == ".npz":
        if options.array is not None or not holds_sparse_matrix(file):
            return None
        from dclust.io.sparse.npz import npz_features

        return npz_features(file)
    if file.is_zarr():
        from dclust.io.formats.zarr import open_node

        if hasattr(node := open_node(file), "dtype"):
            return None
        if isinstance(described := node.attrs.get("dclust"), dict):
            return _converted(node, file) if "sparse" in described else None
    elif file.suffix != ".h5ad":
        return None
    from dclust.io.sparse.anndata import anndata_features

    return anndata_features(file, options)


def _converted(node: Any, file: Location) -> Features:
    from dclust.io.sparse.store import read_store

    rows, weights, details = read_store(node, file, str(file))
    with blaming(file, "copy or convert it again"):
        check_shape(details, {"schema": SCHEMA_SHAPE})
        schema = Schema.from_json(details["schema"])
        if len(schema.columns) != rows.shape[1]:
            raise ValueError("its names are not those of its columns")
    return Features(rows, schema.columns, schema.named, str(file), "converted sparse matrix", weights=weights)


def open_sparse_text(
    files: list[Location], place: str, options: ReadOptions, like: Schema | None
) -> Dataset | None:
    """Open svmlight or Matrix Market files."""
    if is_named_as_dense_table(files[0]):
        return None
    from dclust.io.formats.detect import MarketFile, sources_of, sparse_reader

    if (reader := sparse_reader(files[0], options)) is None:
        return None
    sources: list[FileSource] = []
    for source in (source for file in files for source in sources_of(file, options)):
        if not isinstance(source, reader) and source.size:
            raise InputError(
                f"{source.place}: it is not the same kind of file as {files[0]}; give files of one kind"
            )
        sources += [source] if isinstance(source, reader) else []
    if reader is MarketFile:
        from dclust.io.sparse.market import market_features

        return dataset_of(_stacked(list(map(market_features, sources)), place), options, like)
    from dclust.io.sparse.svmlight import svmlight_features

    return dataset_of(svmlight_features(sources, place, like), options, like)


def open_sparse_vectors(
    states: FileStates, place: str, options: ReadOptions, like: Schema | None
) -> Dataset | None:
    """Open a column of Spark's vectors in Parquet files as sparse rows."""
    from dclust.io.sparse.spark import spark_features

    found = spark_features(states, place, options, like)
    return None if found is None else dataset_of(*found, like)


def _stacked(parts: list[Features], place: str) -> Features:
    """Join the features of several files, each below the last."""
    first, *others = parts
    if not others:
        return first
    for part in others:
        if len(part.names) != len(first.names):
            raise InputError(
                f"{part.place}: it has {len(part.names):,} columns, but {first.place} has "
                f"{len(first.names):,}; give matrices of one width"
            )
        if part.names != first.names or is_sparse(part.array) != is_sparse(first.array):
            raise InputError(
                f"{part.place}: its columns are not named or stored as those of {first.place}; "
                "give matrices with the same columns in the same order"
            )
    if any(part.weights is not None for part in parts):
        raise InputError(f"{place}: stores with weights cannot be joined; convert their files together")
    array: Any = StackedRows(tuple(part.array for part in parts))
    return replace(
        first,
        array=array if is_sparse(first.array) else Stacked(array.arrays, array.shape, array.dtype),
        place=place,
        annotations=tuple(source for part in parts for source in part.annotations),
        notices=tuple(notice for part in parts for notice in part.notices),
    )
