"""Nearest neighbours, by exact distances."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dclust.data.centres import Centres
from dclust.data.scaling import Space
from dclust.engine.block import Array, Block, frozen
from dclust.engine.job import Job
from dclust.engine.per_row import Gather
from dclust.kernels.neighbours import nearest_few


class Neighbours(NamedTuple):
    """Rows x neighbours, the nearest first."""

    positions: Array
    distances: Array  # squared


def neighbours_of(rows: Block, centres: Centres, count: int) -> Neighbours:
    count = min(count, len(centres))
    with Job.on_sample(rows, len(centres) * (8 * centres.space.n_columns + 64)) as job:
        both = job.reduce(Gather(partial(_side_by_side, centres, count)))
    return Neighbours(both[:, :count].astype(np.intp), both[:, count:])


def _side_by_side(centres: Centres, count: int, block: Block) -> Array:
    positions, distances = np.empty((len(block), count), np.int32), np.empty((len(block), count))
    nearest_few(frozen(block.numbers, np.float64), block.codes, centres.targets, positions, distances)
    return np.hstack([positions, distances])


def others_near(points: Array, count: int) -> Neighbours:
    """Of each point, among the others."""
    positions, distances = neighbours_of(as_rows(points), as_centres(points), count + 1)
    is_other = positions != np.arange(len(points))[:, None]
    is_other[is_other.all(axis=1), -1] = False  # its copies came before it
    return Neighbours(*(each[is_other].reshape(len(points), -1) for each in (positions, distances)))


def as_rows(points: Array) -> Block:
    return Block(0, frozen(points), frozen(np.empty((len(points), 0), np.int32)))


def as_centres(points: Array) -> Centres:
    return Centres(Space(np.ones(points.shape[1]), np.empty(0), ()), points)
