"""This reader opens an AnnData: the object, an .h5ad file or a Zarr store. Files need no `anndata` package.

The rows are those of `X`, or of the matrix that the option `array` names, such as layers/counts or
obsm/X_pca. The index of `var` names the columns, and `obs` gives the annotations.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import pyarrow as pa

from dclust.data.dataset import positional_names
from dclust.data.options import ReadOptions, listed, no_such, warn
from dclust.engine.block import AnyArray
from dclust.engine.sparse import is_sparse
from dclust.errors import InputError
from dclust.files.locations import Location
from dclust.io.arrays import array_of, as_matrix, is_instance, open_array_file
from dclust.io.cache import seekable
from dclust.io.formats.frames import FrameSource
from dclust.io.sparse.dataset import Features
from dclust.io.sparse.entries import check_size, entries_by_column, write_entries
from dclust.io.sparse.objects import rows_of_object
from dclust.io.sparse.rows import CompressedRows, damaged
from dclust.io.sparse.store import cached
from dclust.io.tables.batch import Batch, Cells, Header, Part, ReadRequest, TableSource, part_rows, rows_from
from dclust.io.text import distinct_names

INDEX = "obs_names"  # the annotation that holds the index of `obs`, if that has no name of its own
Node = Any  # a group or an array, of h5py or of Zarr, which are read alike


def is_anndata(root: Node) -> bool:
    """Tell whether the root of an HDF5 file or a Zarr store is that of an AnnData."""
    return _is_group(root) and "obs" in root and "_index" in root["obs"].attrs and "var" in root


def _is_group(node: Node) -> bool:
    return not hasattr(node, "dtype")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@contextmanager
def root_of(file: Location) -> Iterator[Node]:
    """Open a Zarr store or an HDF5 file."""
    if file.is_zarr():
        from dclust.io.formats.zarr import open_node

        yield open_node(file)
    else:
        from dclust.io.formats.hdf5 import opened

        with opened(file) as root:
            yield root


def _chosen(paths: list[str], options: ReadOptions, place: str) -> str:
    """Return the path of the matrix to read, among those that an AnnData has."""
    if options.array is not None:
        if (path := options.array.strip("/")) not in paths:
            raise no_such("array", path, paths, place)
        return path
    for usual in (options.hints.array, "X", *paths * (len(paths) == 1)):
        if usual is not None and usual in paths:
            return usual
    remedy = f"choose among {listed(paths)} with --array NAME" if paths else "check that it is the right one"
    raise InputError(f"{place}: it has no matrix X; {remedy}")


def _features(array: AnyArray, path: str, variables: list[str] | None, place: str) -> Features:
    """Return the features of one of an AnnData's matrices, whose columns may be these variables."""
    if variables is not None and len(variables) != array.shape[1]:
        raise damaged(place, f"{path} has {array.shape[1]:,} columns for {len(variables):,} variables")
    # anndata numbers the variables of a matrix that came without names.
    if variables is not None and all(name == str(at) for at, name in enumerate(variables)):
        variables = None
    names = positional_names(array.shape[1]) if variables is None else distinct_names(variables)
    described = f"AnnData, {'sparse' if is_sparse(array) else 'dense'} {path}"
    return Features(array, names, variables is not None, place, described)


# Files.


def anndata_features(file: Location, options: ReadOptions) -> Features | None:
    """Open an AnnData file. Return None for any other, or if the option `array` names some other part."""
    place, (copy, lease) = str(file), (file, None) if file.is_zarr() else seekable(file)
    with root_of(copy) as root:
        if not is_anndata(root):
            return None
        paths = [path for path in ("X", "raw/X") if path in root and _is_matrix(root[path])]
        for group in (name for name in ("layers", "obsm") if name in root):
            paths += [f"{group}/{name}" for name in sorted(root[group]) if _is_matrix(root[group][name])]
        if options.array and options.array.strip("/") not in paths and options.array in root:
            return None
        path = _chosen(paths, options, place)
        var = None if path.startswith("obsm/") else root["raw/var" if path == "raw/X" else "var"]
        variables = None if var is None else _cells(var, _text(var.attrs["_index"]), slice(None)).to_pylist()
        array = _stored_matrix(copy, root[path], path, place)
        annotations = _ObsSource.of(root["obs"], copy, place, options, lease)
    if annotations.size != array.shape[0]:
        raise damaged(place, f"{path} has {array.shape[0]:,} rows for {annotations.size:,} observations")
    features = _features(array, path, variables and list(map(str, variables)), place)
    return replace(features, annotations=(annotations,))


def _layout(node: Node) -> str:
    return _text(node.attrs.get("encoding-type", ""))


def _is_matrix(node: Node) -> bool:
    return _layout(node) in ("csr_matrix", "csc_matrix") if _is_group(node) else len(node.shape or ()) == 2


def _stored_matrix(file: Location, node: Node, path: str, place: str) -> AnyArray:
    """Open a matrix of a file. One that is stored by column is sorted by row into the cache."""

    def stored(name: str) -> Any:
        return open_array_file(file, ReadOptions(array=name))

    if not _is_group(node):
        return as_matrix(stored(path), place)
    if "shape" not in node.attrs:
        raise damaged(place, f"{path} has no shape")
    shape = tuple(map(int, node.attrs["shape"]))
    arrays = stored(f"{path}/indptr"), stored(f"{path}/indices"), stored(f"{path}/data")
    if _layout(node) == "csr_matrix":
        return CompressedRows.of(arrays, shape, place)
    check_size(shape, arrays[2].shape[0], dtype := arrays[2].dtype, place)
    write = partial(write_entries, entries=entries_by_column(arrays, shape, place), shape=shape, dtype=dtype)
    return cached(file, path, place, write).rows


def _cells(frame: Node, name: str, rows: slice) -> Cells:
    """Read some rows of a column of `obs` or `var`."""
    node = frame[name]
    if "__categories" in frame and name in frame["__categories"]:  # as anndata 0.7 wrote categories
        codes, categories = node[rows], _cells(frame["__categories"], name, slice(None))
    elif _layout(node) == "categorical":
        codes, categories = node["codes"][rows], _cells(node, "categories", slice(None))
    else:
        values, mask = (node["values"][rows], node["mask"][rows]) if _is_group(node) else (node[rows], None)
        if values.dtype.kind in "biuf":
            return pa.array(values.astype(values.dtype.newbyteorder("=")), mask=mask)
        return pa.array(list(map(_text, values.tolist())), pa.string(), mask=mask)
    return categories.take(pa.array(codes, mask=(codes < 0) | (codes >= len(categories))))


@dataclass
class _ObsSource(TableSource):
    """The table `obs` of an AnnData file, with its index as the first column."""

    file: Location
    keys: dict[str, str]  # the name in the file of each column
    types: Any  # the Arrow schema
    textual: frozenset[str]
    lease: object  # keeps a downloaded copy in the cache
    skips_columns = True

    @classmethod
    def of(cls, obs: Node, file: Location, place: str, options: ReadOptions, lease: object) -> "_ObsSource":
        index = _text(obs.attrs["_index"])
        stored = list(dict.fromkeys([index, *map(_text, obs.attrs.get("column-order", ()))]))
        names = distinct_names(INDEX if key == "_index" else key for key in stored)
        keys = dict(zip(names, stored, strict=True))
        types = pa.schema({name: _cells(obs, key, slice(0, 1)).type for name, key in keys.items()})
        textual = frozenset(
            name
            for name, key in keys.items()
            if "categories" in obs[key].attrs or "ordered" in obs[key].attrs
        )
        source, node = cls(place, options, file, keys, types, textual, lease), obs[index]
        source.size = (node["codes" if "codes" in node else "values"] if _is_group(node) else node).shape[0]
        return source

    def schema(self) -> Any:
        return self.types

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"], header = "AnnData", Header(tuple(self.keys), textual=self.textual)
        with root_of(self.file) as root:
            for start, stop in pairwise([*range(0, self.size, part_rows(4)), self.size]):
                read = partial(_cells, root["obs"], rows=slice(start, stop))
                columns = [
                    read(key) if request.needs(name) else pa.nulls(stop - start, pa.string())
                    for name, key in self.keys.items()
                ]
                yield partial(Batch, header, columns, stop - start, rows_from(self.place, start))
                request.advance(stop - start)


# Objects.


def features_of_object(data: Any, options: ReadOptions) -> Features:
    """Open an AnnData object. A matrix that is backed by a file stays there."""
    matrices = {f"layers/{name}": partial(data.layers.get, name) for name in data.layers if name is not None}
    matrices |= {f"obsm/{name}": partial(data.obsm.get, name) for name in data.obsm}
    for path, owner in (("X", data), ("raw/X", data.raw)):
        matrices |= {} if owner is None else {path: partial(getattr, owner, "X")}
    path = _chosen(list(matrices), options, "input")
    if (matrix := matrices[path]()) is None:
        path = _chosen([other for other in matrices if other != path], options, "input")
        matrix = matrices[path]()
    var = None if path.startswith("obsm/") else (data.raw if path == "raw/X" else data).var_names
    variables = None if var is None else list(map(str, var))
    features = _features(_matrix_of(matrix), path, variables, "input")
    if not is_instance(data.obs, "pandas", "DataFrame"):  # a lazy AnnData has another kind of table
        return features
    index = data.obs.index.name or INDEX
    frame = data.obs.rename(columns=str).reset_index(drop=index in data.obs.columns, names=index)
    source = FrameSource("input", options, frame)
    return replace(features, annotations=(source,), annotation_names=distinct_names(frame.columns))


def _matrix_of(matrix: Any) -> AnyArray:
    group: Any = getattr(matrix, "group", None)  # of a sparse matrix that anndata has left in its file
    if is_instance(group, "h5py", "Group"):
        group.file.flush()
        return _stored_matrix(Location.of(group.file.filename), group, group.name.strip("/"), "input")
    if group is not None and hasattr(matrix, "to_memory"):
        matrix = matrix.to_memory()
    if is_sparse(matrix):
        return rows_of_object(matrix, "input")
    return as_matrix(array_of(matrix, ReadOptions(), warn)[0], "input")
