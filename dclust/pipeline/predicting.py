"""Labelling new rows into a file."""

import tempfile
from pathlib import Path

import zarr

from dclust.data.dataset import Dataset
from dclust.data.export import write_labelled
from dclust.data.writing import labels_writer
from dclust.engine.job import Job
from dclust.engine.per_row import Labelled
from dclust.methods.base import Clusterer
from dclust.pipeline.layout import LABELS


def predict_into(out: str, overwrite: bool, estimator: Clusterer, dataset: Dataset) -> None:
    # Beside the output, because that is a place which the workers of a cluster should reach.
    near = next(place for place in Path(out).expanduser().absolute().parents if place.is_dir())
    with tempfile.TemporaryDirectory(prefix=".dclust-", suffix=".partial", dir=near) as scratch:
        path, columns = Path(scratch, LABELS), estimator._columns
        with Job(columns.read_new(dataset._table), estimator._work_per_row(columns), single_pass=True) as job:
            job.reduce(Labelled(estimator._labeller(), labels_writer(path, job)))
        write_labelled(dataset, zarr.open_array(path, mode="r"), out, overwrite)
