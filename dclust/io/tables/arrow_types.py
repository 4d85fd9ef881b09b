"""These functions interpret what other libraries store in and around an Arrow table.

That is of three kinds: Arrow types that need converting (tensors, views, durations, Spark ML's vectors), what
pandas records about a frame in the schema, and partition columns, whose one value for a file is kept outside
it, in a folder name such as year=2024/.
"""

import json
import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dclust.data.options import quoted
from dclust.errors import InputError
from dclust.io.formats.streams import FileSource
from dclust.io.tables.batch import Cells, Header, TableSource
from dclust.io.text import column_key, distinct_names, tidy

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_INTERVAL = np.dtype([("months", np.int32), ("days", np.int32), ("nanoseconds", np.int64)])
_SPARK_VECTOR_FIELDS = {"type", "size", "indices", "values"}
SPARK_SPARSE = 0
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


# Arrow types.


class VectorsError(InputError):
    """A column of lists cannot be split into columns. That is a fault only if the column is to be used."""

    column = ""


class SparseVectorsError(VectorsError):
    """A column holds Spark ML's sparse vectors."""


class UnevenVectorsError(VectorsError):
    """The lists in a column differ in length."""


def plain_arrow(cells: Cells) -> Cells:
    """Return the same values in a layout that Arrow's compute functions accept. Tensors become lists."""
    kind = cells.type
    extension = getattr(kind, "extension_name", None)
    if extension == "arrow.fixed_shape_tensor":
        return cells.storage
    if extension == "arrow.variable_shape_tensor":
        return pc.struct_field(cells.storage, "data")
    if extension == "arrow.bool8":
        return pc.not_equal(cells.storage, 0)
    if types.is_run_end_encoded(kind):
        return plain_arrow(pc.run_end_decode(cells))
    if types.is_list_view(kind) or types.is_large_list_view(kind):
        ends = np.cumsum(cells.value_lengths().fill_null(0).to_numpy(), dtype=np.int64)
        return pa.LargeListArray.from_arrays(np.append(0, ends), cells.flatten(), mask=cells.is_null())
    if types.is_string_view(kind):
        return cells.cast(pa.large_string())
    if types.is_binary_view(kind):
        return cells.cast(pa.large_binary())
    if types.is_dictionary(kind) and types.is_string_view(kind.value_type):
        return pa.DictionaryArray.from_arrays(cells.indices, plain_arrow(cells.dictionary))
    return cells


def is_flat(kind: Any) -> bool:
    """Tell whether an Arrow type holds one plain value in each row, and no list, record or tensor."""
    return not types.is_nested(kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind)


def is_duration(kind: Any) -> bool:
    """Tell whether an Arrow type holds durations or SQL intervals."""
    return bool(types.is_duration(kind) or types.is_interval(kind))


def seconds(durations: Cells) -> Cells:
    """Return durations as seconds. A duration gives the same bits in every stored resolution.

    A month of an SQL interval counts as 30 days, as it does in PostgreSQL and DuckDB.
    """
    if types.is_interval(durations.type):
        parts = np.frombuffer(durations.buffers()[1], _INTERVAL, len(durations), 16 * durations.offset)
        ticks, per_second = parts["nanoseconds"], _TICKS_PER_SECOND["ns"]
        in_days = 86_400 * (30.0 * parts["months"] + parts["days"])
    else:
        ticks, per_second = (
            durations.cast(pa.int64()).fill_null(0).to_numpy(),
            _TICKS_PER_SECOND[durations.type.unit],
        )
        in_days = np.zeros(1)
    whole, rest = np.divmod(np.abs(ticks), per_second)
    absent = durations.is_null().to_numpy(zero_copy_only=False)
    return pa.array(in_days + np.sign(ticks) * (whole + rest / per_second), mask=absent)


def is_spark_vector(kind: Any) -> bool:
    """Tell whether an Arrow type is the record in which Spark ML stores a vector."""
    return bool(types.is_struct(kind)) and {member.name for member in kind} == _SPARK_VECTOR_FIELDS


def dense_values(vectors: Cells, name: str, place: str) -> Cells:
    """Return the lists of numbers that Spark ML's dense vectors hold, and refuse sparse vectors."""
    if SPARK_SPARSE in pc.struct_field(vectors, "type").unique().to_pylist():
        error = SparseVectorsError(
            f"{place}: column {quoted(name)} holds Spark ML's sparse vectors, which dclust reads only from "
            "plain Parquet files; write the table so, or leave them out with --ignore"
        )
        error.column = name
        raise error
    return pc.struct_field(vectors, "values")


# What pandas records in a schema.


def table_schema(stored: Any) -> Any:
    """Return a file's schema with a distinct name for each column, and without an index that has no name."""
    named = zip(stored, distinct_names(stored.names), strict=True)
    fields = [pa.field(name, field.type) for field, name in named if not _UNNAMED_INDEX.fullmatch(name)]
    return pa.schema(fields, stored.metadata)


def index_columns(schema: Any) -> list[str]:
    """Return the columns that were the index of the pandas frame that this table was made from."""
    recorded = {tidy(name) for name in _pandas_entries(schema, "index_columns") if isinstance(name, str)}
    return [name for name in schema.names if tidy(name) in recorded]


def table_header(schema: Any) -> Header:
    """Return the header of a table with this Arrow schema."""
    return Header(
        tuple(schema.names), textual=_category_columns(schema), periods=frozenset(period_columns(schema))
    )


def period_columns(schema: Any) -> dict[str, str]:
    """Return the pandas dtype of each column of Periods. Arrow may know such a column only as integers."""
    return {
        tidy(str(column.get("field_name"))): column["numpy_type"]
        for column in _pandas_entries(schema, "columns")
        if isinstance(column, dict) and str(column.get("numpy_type")).startswith("period[")
    }


def _category_columns(schema: Any) -> frozenset[str]:
    """Return the columns that are declared as categories. Of numbers, Parquet keeps only pandas' record."""
    recorded = {
        tidy(str(column.get("field_name")))
        for column in _pandas_entries(schema, "columns")
        if isinstance(column, dict) and column.get("pandas_type") == "categorical"
    }
    return frozenset(
        field.name for field in schema if types.is_dictionary(field.type) or field.name in recorded
    )


def _pandas_entries(schema: Any, key: str) -> list[Any]:
    """Return a list from pandas' metadata in a schema, or an empty one if that is absent or damaged."""
    try:
        return list(json.loads(schema.metadata[b"pandas"])[key])
    except (KeyError, TypeError, ValueError):
        return []


# Partition columns.


def partition_values(sources: Sequence[TableSource], expected: Sequence[str]) -> list[dict[str, Any]]:
    """Return the value of each partition column for each source, as Arrow scalars.

    A folder such as year=2024/ counts if it was found inside the folder or glob that the user gave. One
    that the user spelled out may be any folder, such as seed=1/, so it counts only if its value differs
    between the files, or if an option or the `expected` columns of a model name it.
    """
    files = [source for source in sources if isinstance(source, FileSource)]
    if not files or len(files) < len(sources):
        return [{} for _ in sources]
    options = files[0].options
    requested = (
        *expected,
        *(options.columns or ()),
        *options.ignore,
        *options.categorical,
        options.weights or "",
    )
    keys = set(map(column_key, requested))
    found = {name for file in files for name in _hive_values(file, file.payload.location.inside)}
    values = [_hive_values(file, _whole_path(file)) for file in files]

    def is_column(name: str) -> bool:
        if name in found or column_key(name) in keys:
            return True
        return all(name in own for own in values) and len({own[name] for own in values}) > 1

    names = list(filter(is_column, dict.fromkeys(name for own in values for name in own)))
    return [
        {name: pa.scalar(own.get(name), pa.string()) for name in names} | (file.partition or {})
        for file, own in zip(files, values, strict=True)
    ]


def partition_types(sources: Sequence[TableSource], partitions: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Return the type of each partition column in an export: integers, or else text.

    A Delta table's log has the types. Folders have integers if all are written as such, which 007 is not.
    """
    are_integers: dict[str, list[bool]] = {}
    for source, values in zip(sources, partitions, strict=True):
        declared = dict(source.payload.location.partition or ()) if isinstance(source, FileSource) else {}
        for name, value in values.items():
            found = are_integers.setdefault(name, [])
            if value.is_valid and name in declared:
                found.append(isinstance(declared[name], int))
            elif value.is_valid:
                found.append(bool(re.fullmatch("0|-?[1-9][0-9]{0,17}", value.as_py())))
    return {name: pa.int64() if found and all(found) else pa.string() for name, found in are_integers.items()}


def _whole_path(file: FileSource) -> str:
    location = file.payload.location
    # The URL of a downloaded file is only in the name that it was given by.
    return str(location) if "://" in location.given else location.url


def _hive_values(file: FileSource, path: str) -> dict[str, str | None]:
    """Return the values that the folders of a path give in Hive's form, name=value."""
    if file.partition is not None:
        return {}
    folders = [*path.split("/")[:-1], *(file.payload.member or "").split("/")[:-1]]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:])
    return {name: None if value == _HIVE_NULL else value for name, value in pairs}
