"""Labelling new rows into a file."""

from typing import Any

from dclust.base.estimator import Estimator
from dclust.data.dataset import Dataset
from dclust.data.export import write_labelled
from dclust.data.labels.stored import stored_rows
from dclust.data.writing import labels_writer
from dclust.engine.job import Job
from dclust.engine.per_row import Labelled
from dclust.files.atomic import scratch_folder
from dclust.files.guard import check_output, recorded_files
from dclust.files.layout import LABELS


def predict_into(out: str, overwrite: bool, estimator: Estimator[Any], dataset: Dataset) -> None:
    target = check_output(out, overwrite, inputs=recorded_files(dataset._recipe))
    # Beside the output, because that is a place which the workers of a cluster should reach.
    with scratch_folder(target.absolute().parent) as scratch:
        path, columns = scratch / LABELS, estimator.get_model().columns
        with Job(columns.read_new(dataset._table), estimator.work_per_row(columns), single_pass=True) as job:
            job.reduce(Labelled(estimator.get_model().predictor(), labels_writer(path, job)))
        write_labelled(dataset, stored_rows(path, dataset.n_rows), out, overwrite)
