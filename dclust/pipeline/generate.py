"""This module writes the synthetic rows of `dclust generate`, and their true clusters, to files."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dclust.data.dataset import positional_names
from dclust.data.synthetic import Blobs
from dclust.engine.block import Array, Block, Table
from dclust.engine.executor import Executor
from dclust.engine.progress import current_progress
from dclust.files.atomic import replacing, replacing_shared
from dclust.files.guard import check_apart, check_output
from dclust.files.locations import AnyPath, Location
from dclust.io.zarr_writer import rows_writer

SUFFIXES = (".zarr", ".npy", ".csv", ".parquet")
CHUNK_BYTES = 2**23  # small enough for a reader with little memory
_MARK = {"generator": "dclust"}


@dataclass(frozen=True)
class _Content:
    """What one output file holds: the generated rows, or with `is_truth` the cluster of each."""

    blobs: Blobs
    is_truth: bool

    @property
    def names(self) -> tuple[str, ...]:
        return ("cluster",) if self.is_truth else positional_names(self.blobs.shape[1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.blobs.shape[:1] if self.is_truth else self.blobs.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.int32) if self.is_truth else self.blobs.dtype

    def of_block(self, block: Block) -> Array:
        """Return the values to write for a block of the generated rows."""
        return self.blobs.truth(block.start, block.start + len(block)) if self.is_truth else block.numeric

    def pieces(self) -> Iterator[Array]:
        """Yield all values in order, a few chunks at a time, and report the progress."""
        read: Callable[[int, int], Array] = self.blobs.truth if self.is_truth else self.blobs.read
        n_rows, step = self.shape[0], 8 * self.blobs.chunk_rows
        current_progress().begin("Writing", n_rows)
        for start in range(0, n_rows, step):
            yield read(start, min(start + step, n_rows))
            current_progress().advance(step)


def write_blobs(blobs: Blobs, out: AnyPath, truth: AnyPath | None, compress: bool, overwrite: bool) -> None:
    """Write the rows to `out`, and their clusters to `truth` if it is given. A suffix sets the format."""
    outputs = [(out, False)] if truth is None else [(out, False), (truth, True)]
    targets = {
        check_output(given, overwrite, SUFFIXES, author="generate"): _Content(blobs, is_truth)
        for given, is_truth in outputs
    }
    if truth is not None:
        check_apart(out, truth, "--truth")
    for target, content in targets.items():
        if target.suffix == ".zarr":
            with replacing_shared(target) as store:
                _write_zarr(store, content, compress)
        else:
            with replacing(target) as path:
                (_write_npy if target.suffix == ".npy" else _write_table)(path, content)


def _write_zarr(path: Location, content: _Content, compress: bool) -> None:
    options = {"attributes": _MARK, "compressors": "auto" if compress or content.is_truth else None}
    # A chunk that was lost must not read as data.
    fill = -1 if content.is_truth else np.nan
    with Executor(Table(content.blobs), single_pass=True, block_bytes=CHUNK_BYTES) as executor:
        executor.reduce(
            rows_writer(
                path, executor, content.of_block, content.dtype, content.shape[1:], fill_value=fill, **options
            )
        )


def _write_npy(path: Path, content: _Content) -> None:
    with path.open("wb") as file:
        header = {"descr": content.dtype.str, "fortran_order": False, "shape": content.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for piece in content.pieces():
            file.write(piece.data)


def _write_table(path: Path, content: _Content) -> None:
    import pyarrow as pa
    from pyarrow import csv, parquet

    schema = pa.schema([(name, pa.from_numpy_dtype(content.dtype)) for name in content.names])
    kind = csv.CSVWriter if path.suffix.lower() == ".csv" else parquet.ParquetWriter
    with pa.OSFile(str(path), "wb") as sink, kind(sink, schema) as writer:
        for piece in content.pieces():
            writer.write_table(pa.table(list(piece.reshape(len(piece), -1).T), schema=schema))
