"""The portrait of a finished run's clusters, from its input and its stored labels."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dclust.base.estimator import Estimator
from dclust.base.parameters import seed_of
from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.labels.stored import stored_rows
from dclust.data.profile import Profiling
from dclust.data.scaling import standardised
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import labelled
from dclust.engine.table import StoredArray
from dclust.files.layout import LABELS
from dclust.metrics.interpretation.portrait import Portrait, indices_and_portrait
from dclust.report.means import Means


def portrayed_again(folder: Path, estimator: Estimator[Any], dataset: Dataset) -> Portrait | None:
    model, labels = estimator.get_model(), stored_rows(folder / LABELS, dataset.n_rows)
    columns = model.columns
    with Job(columns.read(dataset._table), estimator.work_per_row(columns)) as job:
        profile = job.reduce(Profiling(columns.category_counts))
        if model.centres is None:
            geometry = Geometry(standardised(profile, estimator.scale or "none"), profile, modal=False)
        else:
            geometry = Geometry(model.centres.space, profile, Means.of_model(model).is_modal)
        plan = indices_and_portrait(geometry, model.n_clusters_, seed_of(estimator.random_state))
        return job.run(labelled(_Stored(labels), plan))[1]


@dataclass(frozen=True)
class _Stored:
    labels: StoredArray

    def __call__(self, block: Block) -> Array:
        return self.labels.read(block.start, block.start + len(block))
