"""The portrait of a finished run's clusters, from its input and its stored labels."""

from dataclasses import dataclass
from pathlib import Path

from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.data.labels.stored import stored_rows
from dclust.data.profile import Profiling
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import labelled
from dclust.engine.table import StoredArray
from dclust.files.layout import LABELS
from dclust.methods.base import Clusterer
from dclust.metrics.interpretation.portrait import Portrait, indices_and_portrait
from dclust.pipeline.results import seed_for


def portrayed_again(folder: Path, estimator: Clusterer, dataset: Dataset) -> Portrait | None:
    columns, means, labels = (
        estimator._columns,
        estimator._means(),
        stored_rows(folder / LABELS, dataset.n_rows),
    )
    with Job(columns.read(dataset._table), estimator._work_per_row(columns)) as job:
        geometry = Geometry(means.space, job.reduce(Profiling(columns.category_counts)), means.is_modal)
        plan = indices_and_portrait(geometry, len(means.points), seed_for(estimator))
        return job.run(labelled(_Stored(labels), plan))[1]


@dataclass(frozen=True)
class _Stored:
    labels: StoredArray

    def __call__(self, block: Block) -> Array:
        return self.labels.read(block.start, block.start + len(block))
