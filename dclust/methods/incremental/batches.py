"""Labeling a batch of a stream."""

from typing import Any

import numpy as np

from dclust.data.centres import Centres
from dclust.engine.folding import as_one_block
from dclust.engine.job import Job
from dclust.engine.per_row import Gather, Labelled, labels_of, lazily
from dclust.engine.reduction import Together
from dclust.engine.table import Table
from dclust.methods.kmeans.errors import Inertia, Totals


def labelled_batch(table: Table, centres: Centres, work_per_row: int) -> tuple[Any, Totals]:
    both = Labelled(centres.labels, Together([Gather(labels_of), Inertia(centres)]))
    if (block := as_one_block(table)) is not None:
        labels, totals = both.finish(both.map(block))
        return labels, totals
    with Job(table, work_per_row, single_pass=True) as job:
        if table.in_memory:
            labels, totals = job.reduce(both)
            return labels, totals
        totals = job.reduce(Labelled(centres.labels, Inertia(centres)))
    return lazily(job.table, centres.labels, np.int32), totals
