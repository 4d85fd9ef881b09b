"""A step on a precomputed matrix. The matrix is in memory, so the step makes no passes."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from dclust.data.arrays.lost_chunks import mark_of
from dclust.data.matrices.matrix import Matrix
from dclust.engine.block import Array
from dclust.engine.progress import watcher
from dclust.files.layout import LABELS
from dclust.methods.base import Clusterer
from dclust.pipeline.results import save_fit

_CHUNK_ROWS = 2**20


def fit_matrix(folder: Path, estimator: Clusterer, matrix: Matrix) -> dict[str, Any]:
    """Returns what the summary says of the fit."""
    watcher().begin("Clustering the matrix", None)
    for name, values in estimator._fit_matrix(matrix).per_row.items():
        stored, fill = (values, False) if values.dtype == bool else (values.astype(np.float32), np.nan)
        _write(folder / f"{name}.zarr", stored, fill)
    assert estimator._entities
    _write(folder / LABELS, estimator.labels_, -1)
    metrics = estimator._state.description["matrix"]["metrics"]
    return {"inertia": None} | save_fit(folder, estimator, metrics, estimator._entities.centre_table())


def _write(path: Path, values: Array, fill: float) -> None:
    chunks = (min(len(values), _CHUNK_ROWS), *values.shape[1:])
    stored = zarr.create_array(
        path,
        shape=values.shape,
        chunks=chunks,
        dtype=values.dtype,
        fill_value=fill,
        attributes=mark_of(path),
        zarr_format=3,
        overwrite=True,
    )
    stored.with_config({"write_empty_chunks": True})[:] = values
