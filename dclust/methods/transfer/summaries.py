"""Clusters as summaries (n, nu, h), one in each row of an array. Weights are scaled to add to at most 1."""

import math

import numpy as np

from dclust.engine.block import Array, frozen
from dclust.kernels.transfers import NU, SIZE, UNIT, Rows, add_rows
from dclust.methods.merging import agglomerate
from dclust.methods.transfer.sphere import Sphere


def summarised(sphere: Sphere, rows: Rows, labels: Array) -> Array:
    sums = np.zeros((labels.max() + 1, len(sphere.summary_signs)), np.int64)
    add_rows(rows, frozen(labels, np.int32), sums)
    return sums / UNIT


def objective(sphere: Sphere, summaries: Array) -> float:
    """F, the sum of |h|^2 - 2 n nu."""
    squares = (summaries * summaries * sphere.summary_signs).sum(axis=1)
    return math.fsum(squares - 2 * summaries[:, SIZE] * summaries[:, NU])


def merges(sphere: Sphere, summaries: Array, tie: float) -> Array:
    """Each cluster's number after joining pairs, the best first, while <h, h'> - n nu' - n' nu > 0."""
    sizes, nus = summaries[:, SIZE], summaries[:, NU]
    gains = np.zeros((len(summaries),) * 2)
    by_entry = np.ascontiguousarray(summaries.T)
    for k, summary in enumerate(summaries * sphere.summary_signs):
        held = np.flatnonzero(summary)  # of many categories, a cluster has few
        gains[k, :k] = gains[:k, k] = (by_entry[held, :k] * summary[held, None]).sum(axis=0)
    gains -= np.outer(sizes, nus) + np.outer(nus, sizes) + tie * np.outer(sizes, sizes)
    owners = agglomerate(gains, lambda a, b: gains[a] + gains[b], lambda a, b, _: bool(gains[a, b] > 0))
    return np.unique(owners, return_inverse=True)[1]


def pooled(summaries: Array, owners: Array) -> Array:
    totals = np.zeros((owners.max() + 1, summaries.shape[1]))
    np.add.at(totals, owners, summaries)
    return totals


def ranks(summaries: Array) -> Array:
    """Numbers for the clusters: 0 for the heaviest, and the earlier first among equals."""
    return np.argsort(np.argsort(-summaries[:, SIZE], kind="stable")).astype(np.int32)
