"""An export writes rows with their clusters. Its output appears whole or not at all."""

from pathlib import Path
from typing import Any

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.views import slice_of
from dclust.engine.progress import current_progress
from dclust.errors import InputError
from dclust.files.atomic import replacing
from dclust.files.faults import ChangeCheck
from dclust.files.guard import AnyPath, check_output, recorded_files
from dclust.io.parsed import parsed_file_snapshots

_CHUNK_ROWS = 2**20


def write_labeled(dataset: Dataset, labels: Any, out: AnyPath, overwrite: bool = False) -> None:
    """Write a dataset's rows with their labels as CSV or Parquet, or the labels alone as Zarr.

    The suffix of `out` sets the format. `labels` is a NumPy or stored vector, which is read a range at a
    time.
    """
    path = check_output(out, overwrite, inputs=recorded_files(dataset.recipe))
    if labels.shape[0] != dataset.n_rows:
        raise InputError(
            f"{dataset.table.form.place}: it has {dataset.n_rows:,} rows, but there are {labels.shape[0]:,} "
            "labels; label it anew with `dclust predict`"
        )
    if path.suffix.lower() == ".zarr":
        write_labels(labels, path)
        return
    from dclust.io.writers import LabeledRows, write_csv, write_parquet

    current_progress().begin(f"Writing {out}", dataset.n_rows)
    write = write_csv if path.suffix.lower() == ".csv" else write_parquet
    # The rows are read from the files again, and must still be those that were labeled.
    snapshots = parsed_file_snapshots(dataset, "start again when nothing writes to it")
    with replacing(path) as partial, ChangeCheck((dataset.table, *snapshots)):
        write(LabeledRows(dataset, labels), partial)


def write_labels(labels: Any, path: Path) -> None:
    """Write labels as a Zarr array of int32."""
    import zarr

    n_rows = labels.shape[0]
    current_progress().begin(f"Writing {path}", n_rows)
    with replacing(path) as partial:
        stored = zarr.create_array(
            partial,
            shape=(n_rows,),
            dtype=np.int32,
            chunks=(min(_CHUNK_ROWS, max(n_rows, 1)),),
            fill_value=-1,
            attributes={"dclust": {"holds": "labels"}},
            config={"write_empty_chunks": True},
        )
        for start in range(0, n_rows, _CHUNK_ROWS):
            chunk = slice_of(labels, start, min(start + _CHUNK_ROWS, n_rows))
            stored[start : start + len(chunk)] = chunk
            current_progress().advance(len(chunk))
