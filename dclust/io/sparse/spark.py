"""This reader takes a column of Spark ML's vectors from Parquet files, where they lie.

Spark stores a vector as a record of `type`, `size`, `indices` and `values`. Type 0 is a sparse vector. Type 1
is a dense one, which has only `values`. One column may hold both, since Spark picks the smaller for each row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from dclust.data.dataset import Schema
from dclust.data.names import numbered_names
from dclust.data.options import ReadOptions, listed, quoted
from dclust.engine.arrays import offsets_of
from dclust.engine.block import Array
from dclust.engine.sparse import RawRows
from dclust.errors import InputError
from dclust.files.faults import Snapshot
from dclust.files.locations import Location
from dclust.io.formats.detect import parquet_source
from dclust.io.formats.parquet import ParquetSource
from dclust.io.sparse.dataset import Features
from dclust.io.sparse.rows import check_matrix
from dclust.io.states import FileStates, ask_each
from dclust.io.tables.arrow_types import SPARK_SPARSE, is_spark_vector, partition_values
from dclust.io.tables.batch import Cells, TableSource
from dclust.io.tables.in_place import ParquetFiles, SourceColumns, footers_of
from dclust.io.tables.parallel import ParallelScan
from dclust.io.text import matches

USUAL_COLUMN = "features"  # the default of Spark's estimators
_FILES_MEASURED = 16


@dataclass(frozen=True, eq=False)
class SparkRows:
    """A column of Spark's vectors, as a stored array of sparse rows."""

    columns: SourceColumns
    name: str
    shape: tuple[int, ...]
    values_per_row: float
    open_bytes: int
    snapshot: Snapshot
    dtype = np.dtype(np.float64)
    chunk_rows = 1

    @property
    def group_starts(self) -> Array:
        """The first row of each row group."""
        return self.columns.group_starts

    @property
    def locations(self) -> tuple[Location, ...]:
        """The files, which every worker must be able to read."""
        return self.columns.files.states.files

    def vectors(self, start: int, stop: int) -> tuple[Cells, Array, Array]:
        """Return the vectors of some rows, which of them are sparse, and the size of each."""
        vectors = self.columns.read(start, stop, [self.name])[self.name].combine_chunks()
        self._refuse(np.asarray(vectors.is_null()), start, "is missing; drop the row, or give it a vector")
        is_sparse = np.asarray(pc.struct_field(vectors, "type")) == SPARK_SPARSE
        declared = np.asarray(pc.struct_field(vectors, "size").fill_null(0))
        return vectors, is_sparse, np.where(is_sparse, declared, _lengths(vectors, "values"))

    def read(self, start: int, stop: int) -> RawRows:
        vectors, is_sparse, sizes = self.vectors(start, stop)
        counts, width = _lengths(vectors, "values"), self.shape[1]
        for size in sizes[sizes != width][:1]:
            cause = f"has {size:,} items, and the first has {width:,}; give vectors of one size"
            self._refuse(sizes != width, start, cause)
        is_uneven = _lengths(vectors, "indices") != counts * is_sparse
        self._refuse(is_uneven, start, "does not have one index for each value; write it again")
        indptr, values = offsets_of(counts), np.asarray(pc.struct_field(vectors, "values").flatten())
        indices = np.asarray(pc.struct_field(vectors, "indices").flatten().fill_null(-1))
        if not is_sparse.all():
            given, indices = indices, np.arange(len(values)) - np.repeat(indptr[:-1], counts)
            indices[np.repeat(is_sparse, counts)] = given
        return RawRows(indptr, indices, values, width)

    def _refuse(self, is_wrong: Array, start: int, cause: str) -> None:
        """Raise an InputError that names the file and the row of the first vector that is wrong."""
        files = self.columns.files
        for row in start + np.flatnonzero(is_wrong)[:1]:
            file = files.places[np.searchsorted(files.starts, row, "right") - 1, 0]
            first = files.starts[np.searchsorted(files.places[:, 0], file)]
            place = f"{files.states.files[file]}, row {row - first + 1}"
            raise InputError(f"{place}: the vector in column {quoted(self.name)} {cause}")


def _lengths(vectors: Cells, member: str) -> Array:
    return np.asarray(pc.list_value_length(pc.struct_field(vectors, member)).fill_null(0), np.int64)


def spark_features(
    states: FileStates, place: str, options: ReadOptions, like: Schema | None
) -> tuple[Features, ReadOptions] | None:
    """Open the vectors in Parquet files, and return them with the options that are left to apply.

    Return None if the files cannot be read in place, or have no column of vectors that is asked for.
    """
    found = ask_each(lambda file: parquet_source(file, options), states.files)
    parquet = [source for source in found if source]
    sources = list[TableSource](parquet)
    if len(sources) < len(found):
        return None
    limits = ParallelScan.of(sources).limits
    if len(footers := footers_of(sources)) < len(sources) or not any(any(own.group_rows) for own in footers):
        return None
    files = ParquetFiles.of(states, footers, limits)
    columns = SourceColumns(files, sources, partition_values(sources, ()))
    vectors = [column.name for column in columns.schema if is_spark_vector(column.type)]
    if (name := _chosen(vectors, options, like, place)) is None:
        return None
    n_rows, open_bytes = int(files.starts[-1]), files.open_bytes(name.__eq__)
    rows = SparkRows(columns, name, (n_rows, 0), _values_per_row(parquet, name), open_bytes, states.snapshot)
    rows = replace(rows, shape=(n_rows, int(rows.vectors(0, 1)[2][0])))
    check_matrix(rows.shape, rows.dtype, place)
    others = [other for other in columns.schema.names if other != name]
    unnamed = [other for other in others if other not in matches(options.ignore, others).values()]
    unnamed = [other for other in unnamed if other != options.weights]
    notice = f"Left out {listed(unnamed)}: sparse vectors, as in {quoted(name)}, are clustered by themselves."
    annotation_names = tuple(other for other in others if other not in vectors)
    features = Features(
        rows,
        numbered_names(rows.shape[1], 0, f"{name}[", "]"),
        True,
        place,
        "parquet, Spark's vectors",
        tuple(sources) * bool(annotation_names),
        (notice,) * bool(unnamed and like is None and options.columns is None),
        annotation_names=annotation_names,
    )
    return features, _without(vectors, options)


def _chosen(vectors: list[str], options: ReadOptions, like: Schema | None, place: str) -> str | None:
    """Return the column of vectors that the model or the options ask for, or else the likeliest."""
    if like is not None:
        wanted = [like.columns[0].rpartition("[")[0]]
        if named := list(matches(wanted, vectors).values()):
            return named[0]
    if options.columns is not None:
        wholes = [name.rpartition("[")[0] or name for name in options.columns]
        vectors = list(matches(list(dict.fromkeys(wholes)), vectors).values())
    vectors = [name for name in vectors if name not in matches(options.ignore, vectors).values()]
    if len(vectors) > 1 and (options.columns is not None or USUAL_COLUMN not in vectors):
        raise InputError(
            f"{place}: {listed(vectors)} hold vectors, and sparse vectors are clustered by themselves; "
            "choose one with --columns"
        )
    return USUAL_COLUMN if len(vectors) > 1 else next(iter(vectors), None)


def _without(vectors: list[str], options: ReadOptions) -> ReadOptions:
    """Return the options without the names of whole columns of vectors, which have served their purpose."""
    ignore = tuple(name for name in options.ignore if not matches([name], vectors))
    columns = tuple(name for name in options.columns or () if not matches([name], vectors))
    if columns and len(columns) < len(options.columns or ()):
        raise InputError(
            f"sparse vectors cannot be clustered together with {listed(list(columns))}; join them with "
            "Spark's VectorAssembler, or name the others in --describe"
        )
    return replace(options, columns=columns or None, ignore=ignore)


def _values_per_row(sources: Sequence[ParquetSource], name: str) -> float:
    """Return the most values that a row has on average in any row group, among some of the files."""
    counts: list[Any] = [1.0]
    for source in sources[:: len(sources) // _FILES_MEASURED + 1]:
        counts += source.longest_lists(name)
    return float(max(counts))
