"""This module measures how far the clusters would come back if the fit were made on other rows.

It really fits again: with the same estimator, on random halves of the sample, and with another seed. A refit
knows nothing of the solution. It starts afresh, fits its own preparation and scaling, and chooses the number
of clusters anew if the fit did. It is then judged on the other half, whose rows it has not seen. A half
differs from all rows about as much as they differ from the population that they came from, so its agreement
is about what a fit on many more rows would reach.

A density method counts rows, so its refits weigh each row as all those that it stands for. Its noise is
sampled and compared as one more cluster.

There are six refits, or two if those agree almost fully. If K was chosen there are four, or two where the
halves are only a part of the rows. Each has at least 1,024 rows and 32 for each cluster if the sample allows,
and for K-Means up to 8,192. Nothing is measured below 20 rows, past 256 clusters, for sparse rows, for a
consensus of steps, or where rows times clusters times columns pass about 67 million. A density method needs a
`min_samples` of at least 1.5 times a sampled row's weight, which 3 always is for up to 16,000 narrow rows.
"""

import inspect
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import permutations
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import numpy as np

from dclust.algorithms.contingency import Contingency, adjusted_rand
from dclust.algorithms.silhouette import Strata
from dclust.base.model import Model
from dclust.base.parameters import seed_of
from dclust.data.dataset import Dataset, Schema
from dclust.engine.block import Array, Block, BlockFormat, Table
from dclust.engine.executor import NO_CHECKPOINTS, checkpointing_to
from dclust.engine.progress import NO_PROGRESS, current_progress, reporting_to
from dclust.engine.sampling import RNG
from dclust.explain.profile import MAX_CLUSTERS, thinned

if TYPE_CHECKING:
    from dclust.base.estimator import Estimator

# Each split gives two refits. Choosing K costs far more, so it gets the second number of splits, or the third
# if the sample is only a part of the rows.
_SPLITS = 3, 2, 1
_SAME = 0.99  # if both halves of the first split reach this adjusted Rand index, more would tell nothing
# A refit has this many rows for each cluster, or the smaller size if that is more. Past the work, in
# multiply-adds of one iteration, K-Means gets no more than that, and any other method is not refitted.
_ROWS_PER_CLUSTER, _FEW_ROWS, _MANY_ROWS = 32, 1024, 8192
_MIN_ROWS = 10  # fewer say nothing of agreement
_MAX_WORK, _CHEAP_WORK = 2**26, 2**22
_CHOOSING = 4  # choosing K costs as much as a fit of this many times the largest K that it tries
_MIN_NEIGHBORS = 1.5  # `min_samples` must stand for so many rows of a refit, or each is dense by itself
_DENSITY_WORK = 2**30  # the multiply-adds allowed for all pairs of the rows of a density method's refit
_CHEAP_METHODS = ("kmeans", "kprototypes", "kmodes")


class Stability(NamedTuple):
    """This is how far each refit agrees with the clusters."""

    overlaps: Array  # of each cluster that has rows, averaged over the refits
    adjusted_rand: list[float]
    n_clusters: list[int]
    rows: int  # of one refit


def stability_of(estimator: "Estimator[Any]", strata: Strata, schema: Schema) -> Stability | None:
    """Refit the estimator on halves of a sample of unprepared rows, whose columns `schema` names.

    The result is None if that would be too much work, or cannot be done.
    """
    model, count = estimator.get_model(), len(strata.starts) - 1
    estimator, is_chosen = estimator.estimator_of(model), model.selection_ is not None
    if (sizes := _sizes(estimator, model, strata)) is None:
        return None
    rows = thinned(strata, np.arange(count), 2 * sizes[1], _ROWS_PER_CLUSTER // 2)
    block, partition = strata.block.take(rows), strata.scatter.partition
    labels, weights = block.own_labels, strata.weights[rows]
    weights = weights * (partition.clusters.sizes / np.bincount(labels, weights))[labels]
    if not (is_whole := len(rows) == partition.rows.sum()):  # small clusters have more than their part
        block = block.weighted(weights / weights.mean())
    if model.has_noise:
        block = block.weighted(2 * weights)
    in_rows = weights * (partition.rows.sum() / partition.weight)
    draws = RNG(seed_of(estimator.random_state), "refits")
    tables: list[Array] = []
    indices: list[float] = []
    current_progress().begin("Refitting on halves of a sample", None)
    with _quietly():
        for _ in range(_SPLITS[0] if not is_chosen else _SPLITS[1] if is_whole else _SPLITS[2]):
            order = np.argsort(draws.uniform(len(rows)))
            for half, others in permutations((order[::2], order[1::2])):
                try:
                    refit = _refit(
                        estimator, block, half, schema, sizes[0] if is_chosen else None, len(tables) + 1
                    )
                    found = np.asarray(refit.predict(_dataset(block.take(others), schema))) + 1
                except ValueError:  # such as too few rows in a half
                    return None
                width = refit.n_clusters_ + 1
                cells = np.bincount(labels[others] * width + found, in_rows[others], count * width)
                tables.append(cells.reshape(count, width))
                indices.append(adjusted_rand(Contingency.of(np.rint(tables[-1]))))
            if min(indices) >= _SAME:
                break
    overlaps = np.nanmean([_overlaps(table) for table in tables], axis=0)
    return Stability(overlaps, indices, [table.shape[1] - 1 for table in tables], len(rows) // 2)


def _sizes(estimator: "Estimator[Any]", model: Model, strata: Strata) -> tuple[int, int] | None:
    """Return the rows on which a refit chooses K and those that it is fitted on, or None for no refits."""
    spec, count = estimator.method_spec(), len(strata.starts) - 1
    # A consensus of given members could be refitted only together with them.
    if (
        not 1 < count <= MAX_CLUSTERS
        or not spec.takes_features
        or getattr(model, "members_were_given", False)
    ):
        return None
    needed, available = _ROWS_PER_CLUSTER * count, len(strata.block) // 2
    is_whole = len(strata.block) == strata.scatter.partition.rows.sum()
    if available < (_MIN_ROWS if is_whole else needed // 2):
        return None
    if model.has_noise:
        return _sizes_for_density(estimator, strata)
    few, width = min(max(needed, _FEW_ROWS), available), strata.scatter.scaling.n_columns + 8
    work = max(estimator.work_per_row(model.columns), count * width)
    work += len(strata.scatter.scaling.share_weights) * count // 16
    choosing = _CHOOSING * max(model.selection_["k"]) * width if model.selection_ else 0
    if few * max(work, choosing) > _MAX_WORK:
        return None
    # Half of a small table costs little, and fewer rows would understate its stability.
    few = available if available <= 2 * _FEW_ROWS and available * max(work, choosing) <= _MAX_WORK else few
    many = min(_CHEAP_WORK // work, _MANY_ROWS, available) if spec.name in _CHEAP_METHODS else 0
    return few, max(few, many)


def _sizes_for_density(estimator: "Estimator[Any]", strata: Strata) -> tuple[int, int] | None:
    """Return the rows of a density method's refit, twice, or None if so few cannot show its densities."""
    parameters = estimator.json_params()
    n_neighbors = parameters.get("min_samples") or parameters.get("min_cluster_size") or 0
    size = min(len(strata.block) // 2, math.isqrt(_DENSITY_WORK // (strata.scatter.scaling.n_columns + 8)))
    is_fine_enough = n_neighbors * (size + 1) >= _MIN_NEIGHBORS * strata.scatter.partition.weight
    return (size, size) if is_fine_enough else None


def _refit(
    estimator: "Estimator[Any]", block: Block, half: Array, schema: Schema, few: int | None, number: int
) -> Any:
    """Fit a copy of the estimator on these rows. If there are many, it first chooses K on `few` of them."""
    twin: Any = estimator.copy_for_refit(seed_of(estimator.random_state) + number)
    if not isinstance(getattr(twin, "init", ""), str):  # given centers may well be the solution
        twin.init = inspect.signature(type(twin)).parameters["init"].default
    if few is not None and len(half) > 1.5 * few:
        twin.n_clusters = twin.fit(_dataset(block.take(np.sort(half[:few])), schema)).n_clusters_
    return twin.fit(_dataset(block.take(np.sort(half)), schema))


def _dataset(block: Block, schema: Schema) -> Dataset:
    codes = block.categorical if schema.categories else None
    weights = block.weights if len(block.weights) else None
    return Dataset(Table(block.numeric, codes, weights, BlockFormat("a sample", schema.numeric)), schema)


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep fits in this process, and out of the run's progress, checkpoints and warnings."""
    with (
        reporting_to(NO_PROGRESS),
        checkpointing_to(NO_CHECKPOINTS),
        dask.config.set(scheduler=None),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def _overlaps(table: Array) -> Array:
    """Return each cluster's Jaccard overlap with its best match in a refit, corrected for chance.

    `table` is clusters x the refit's clusters, after a first column for the rows that it leaves out. Without
    the correction, a cluster of nearly all rows would overlap well with any other such cluster. One that has
    no rows in the table gets NaN.
    """
    fractions = table / math.fsum(table.flat)
    own, theirs, both = fractions.sum(axis=1, keepdims=True), fractions[:, 1:].sum(axis=0), fractions[:, 1:]
    own[own == 0] = np.nan
    found, by_chance = (shared / (own + theirs - shared) for shared in (both, own * theirs))
    return np.asarray(
        ((found - by_chance) / np.maximum(1 - by_chance, 1e-12)).max(axis=1, initial=0).clip(0, 1)
    )
