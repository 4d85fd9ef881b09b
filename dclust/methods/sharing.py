"""Fitting several estimators to one dataset in shared passes."""

from collections.abc import Sequence

from dclust.data.dataset import Dataset
from dclust.engine.job import Job
from dclust.engine.reduction import Result, together
from dclust.methods.base import Clusterer, Finale


def fit_together(
    estimators: Sequence[Clusterer], dataset: Dataset, finales: Sequence[Finale[Result]]
) -> tuple[list[Result], int]:
    """What each finale returns, and the passes that all of them took."""
    if len(estimators) == 1:  # its own way of reading the columns can then be kept with the blocks
        return [estimators[0]._fit(dataset, finales[0])], estimators[0].n_passes_
    readings, passes = zip(*(estimator._read_columns(dataset) for estimator in estimators), strict=True)
    fits = list(zip(estimators, readings, finales, strict=True))
    with Job(dataset._table, sum(estimator._work_per_row(columns) for estimator, columns, _ in fits)) as job:
        plans = [
            columns.reading(job.table, estimator._whole_plan(job, columns, finale))
            for estimator, columns, finale in fits
        ]
        outcomes = job.run(together(plans))
    total = sum(passes) + job.passes
    for (estimator, columns, _), (state, _) in zip(fits, outcomes, strict=True):
        estimator._become(columns, state, total)
    return [wanted for _, wanted in outcomes], total
