"""The indices by their definitions, and a way to run the plan."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from dclust.algorithms.indices import indices
from dclust.data.centers import MetricContext
from dclust.data.profile import Profiling
from dclust.data.scaling import standardized
from dclust.engine.block import Table
from dclust.engine.executor import Executor
from dclust.engine.per_row import labeled


def scatter_of_rows(frame, gamma=1.0):
    """Each row's squared distance to the means and modes, over the values that it has."""
    numbers, words = frame.select_dtypes("number"), frame.select_dtypes(exclude="number")
    mismatches = sum(words[name].notna() & (words[name] != words[name].mode()[0]) for name in words)
    return ((numbers - numbers.mean()) ** 2).sum(axis=1) + gamma * mismatches


def linear_lerman(rows, labels, gamma=1.0):
    frame = pd.DataFrame(rows)
    q = scatter_of_rows(frame, gamma)
    clusters = [part for _, part in frame.groupby(np.asarray(labels))]
    r = sum(len(part) ** 2 for part in clusters)
    above = sum(len(part) * (scatter_of_rows(part, gamma).sum() - len(part) * q.mean()) for part in clusters)
    return above / np.sqrt(float(r * (len(frame) ** 2 - r))) / q.std(ddof=0)


def classical_lerman(rows, labels):
    distances, together = pdist(rows, "sqeuclidean"), pdist(labels[:, None]) == 0
    r, f = together.sum(), len(distances)
    return ((distances - distances.mean()) / distances.std())[together].sum() / np.sqrt(r * (f - r) / f)


def run_indices(rows, labels, n_clusters, *, profiled=None, **options):
    """The plan's result and its passes. `profiled` are the rows of the geometry, if they are others."""
    with Executor(Table(rows if profiled is None else profiled)) as executor:
        profile = executor.reduce(Profiling(()))
    plan = indices(MetricContext(standardized(profile, "none"), profile, False), n_clusters, **options)
    with Executor(Table(rows)) as executor:
        return executor.run(labeled(lambda block: labels[block.start :][: len(block)], plan)), executor.passes
