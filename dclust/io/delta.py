"""A Delta table's folder keeps files that were removed, so only its log tells which hold the rows."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from dclust.errors import InputError
from dclust.files.locations import (
    Location,
    natural_order,
)

LOG = "_delta_log"
# The features that leave a data file a plain Parquet file, or that are looked at below.
_READABLE_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}
_REMEDY = "write its rows to Parquet with the engine that made it"


def delta_files(root: Location) -> list[Location]:
    """Return the data files of the table's latest version, each with the values of its partition columns."""
    import pyarrow as pa

    try:
        from deltalake import DeltaTable
    except ImportError as error:
        raise InputError(
            f"{root}: it is a Delta table, whose log is read with deltalake; pip install deltalake"
        ) from error
    with _local_log(root) as folder:
        try:
            table = DeltaTable(folder)
            _check_features(table, root)
            actions = pa.table(table.get_add_actions(flatten=True))
            names = table.metadata().partition_columns
        except (InputError, MemoryError):
            raise
        except Exception as error:  # deltalake raises a plain Exception for some faults of a log
            raise InputError(
                f"{root}: the log of this Delta table cannot be read ({root.hide(error)}); "
                f"copy the whole table again, or {_REMEDY}"
            ) from error
    if not actions.num_rows:
        raise InputError(f"{root}: the Delta table has no rows; check that this is the right table")
    rows = actions.select(["path", "modification_time", *(f"partition.{name}" for name in names)]).to_pylist()
    # Names of files are random, so within a partition they go in the order in which they were written.
    rows.sort(
        key=lambda row: (natural_order(row["path"].rpartition("/")[0]), row["modification_time"], row["path"])
    )
    return [_data_file(root, row, names) for row in rows]


def _check_features(table: Any, root: Location) -> None:
    """Raise an InputError if the table uses a feature that makes its Parquet files misleading alone."""
    features = set(table.protocol().reader_features or ())
    unreadable = sorted(features - _READABLE_FEATURES)
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        unreadable.append("column mapping")
    if "deletionVectors" in features and _has_deletion_vectors(table):
        unreadable.append("deletion vectors")
    if unreadable:
        raise InputError(
            f"{root}: the Delta table uses {' and '.join(unreadable)}, which dclust does not read; {_REMEDY}"
        )


def _has_deletion_vectors(table: Any) -> bool:
    """Many tables allow deletion vectors and have none. One that cannot be asked is taken to have some."""
    try:
        return any(batch.num_rows for batch in table.deletion_vectors())
    except Exception:  # an older deltalake, or a vector in a file that was not copied with the log
        return True


def _data_file(root: Location, action: dict[str, Any], names: list[str]) -> Location:
    """Return the location of the file that an entry of the log adds."""
    path = unquote(action["path"])
    if path.startswith("file:") and not root.is_url:  # a shallow clone names the files of another table
        file = Location.of("/" + path.removeprefix("file:").lstrip("/"))
    else:
        file = Location.of(path, root.storage_options) if "://" in path else root / path
    if not file.is_url and not os.path.isfile(file.url):
        raise InputError(f"{file}: the Delta table's log lists it, but it is gone; copy the table again")
    values = (action[f"partition.{name}"] for name in names)
    plain = (value if value is None or type(value) is int else str(value) for value in values)
    return replace(file, partition=tuple(zip(names, plain, strict=True)))


@contextmanager
def _local_log(root: Location) -> Iterator[str]:
    """Yield a local folder that holds the table's log.

    A remote log is copied from its last checkpoint on, because deltalake knows neither fsspec's options nor
    all of its file systems. So is one whose path deltalake would misread as a URL.
    """
    if not root.is_url and not set("%#?") & set(root.url):
        yield root.url
        return
    names, first = (root / LOG).files(), 0
    with tempfile.TemporaryDirectory(prefix="dclust-") as folder:
        if "_last_checkpoint" in names:
            with (root / LOG / "_last_checkpoint").open() as file:
                try:
                    first = int(json.load(file)["version"])
                except (ValueError, KeyError, TypeError):  # it is only a hint
                    first = 0
        for name in names:
            is_superseded = name[:20].isdecimal() and int(name[:20]) < first
            if not is_superseded and not name.endswith("/") and ".." not in name.split("/"):
                (target := Path(folder, LOG, name)).parent.mkdir(parents=True, exist_ok=True)
                (root / LOG / name).download(target)
        yield folder
