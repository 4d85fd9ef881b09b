"""`dclust drift` labels new rows with a run's model, and compares them with the rows of its fit."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dclust.base.estimator import Estimator
from dclust.data.dataset import Dataset
from dclust.data.options import ReadOptions
from dclust.engine.block import Array
from dclust.engine.executor import Executor
from dclust.engine.per_row import LabelCounts, Labeled
from dclust.engine.reduction import Fused
from dclust.errors import InputError
from dclust.explain.baseline import Baseline, Observed
from dclust.explain.drift import Reference, compare
from dclust.files.locations import Location
from dclust.files.names import read_names
from dclust.io.open import reopen


def drift_of(
    run: Location, estimator: Estimator[Any], recipe: dict[str, Any], dataset: Dataset, options: ReadOptions
) -> dict[str, Any]:
    """Return the JSON of `dclust drift`, from one pass over the new rows. `recipe` is that of the run."""
    fit = _with_baseline(estimator, recipe, options)
    sample, counts = _observe(estimator, dataset, times=4)
    sizes = counts[1:] if fit.n_noise is None else np.roll(counts, -1)
    found, names = compare(fit, sample, sizes), read_names(run)
    for cluster in found["clusters"]:
        cluster["name"] = names.get(cluster["cluster"])
    return found | {
        "n_rows": {"fit": int(fit.sizes_with_noise.sum()), "new": dataset.n_rows},
        "n_unlabeled": dataset.n_rows - int(sizes.sum()),
        "has_baseline": fit.baseline is not None,
    }


def _with_baseline(estimator: Estimator[Any], recipe: dict[str, Any], options: ReadOptions) -> Reference:
    """Return what is known of the fitted rows. A run of 0.1.0 reads them again, if they are still there."""
    model = estimator.get_model()
    fit: Reference = model.drift_reference
    if fit.baseline is None:
        with suppress(InputError):
            fitted = reopen(recipe, options.storage_options, model.columns.input_schema)
            sample, _ = _observe(estimator, fitted, times=1)
            return replace(fit, baseline=Baseline.of(sample, fit.category_counts, fit.centers))
    return fit


def _observe(estimator: Estimator[Any], dataset: Dataset, times: int) -> tuple[Observed, Array]:
    """Label the rows, and return a sample of them, and the number that are noise and in each cluster."""
    model = estimator.get_model()
    table, work = model.columns.read(dataset.table), estimator.work_per_row(model.columns)
    with Executor(table, work, single_pass=True) as executor:
        observing = model.drift_reference.observing(executor.table.n_rows, times)
        both = Fused([observing, LabelCounts(model.n_clusters_)])
        sample, counts = executor.reduce(Labeled(model.predictor(), both))
    return sample, counts
