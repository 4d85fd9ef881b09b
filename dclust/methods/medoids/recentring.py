"""What all rows know and a sample does not: small far clusters, and rows more central than any in it."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from dclust.data.centres import Centres
from dclust.data.proximity.measure import Measure, middle
from dclust.engine.block import Array, Block, joined
from dclust.engine.exact import exact_sum
from dclust.engine.per_row import Labelled
from dclust.engine.reduction import Plan, Reduction, Together
from dclust.engine.sampling import Picked
from dclust.methods.kmeans.errors import Costliest
from dclust.methods.medoids.model import by_cluster
from dclust.methods.medoids.pam import Swapping
from dclust.methods.medoids.pool import Pool, is_complete
from dclust.methods.medoids.refining import swap_in

FAR_ROWS, LOOKS = 512, 4
LEAST_GAIN = 5e-4  # for which another pass is worth while
SHORTLISTED = 4  # rows for each of a cluster's two anchors


class Chosen(NamedTuple):
    rows: Block
    numbers: Array  # their places in the input


def recentred(pool: Pool, medoids: Array) -> Plan[Chosen]:
    """One step of alternation on all rows, in which only those nearest a cluster's middle are tried."""
    problem, state = pool.problem, Swapping(pool, medoids)
    for look in range(1, LOOKS + 1):
        present = Chosen(state.pool.rows.take(state.medoids), state.pool.numbers[state.medoids])
        model = problem.model(present.rows)
        central, costly = (
            Shortlist(problem.measure, _anchors(state)),
            Costliest(FAR_ROWS, cast(Centres, model)),
        )
        listed, far = yield Labelled(model.labels, Together([central, costly]))
        if look == LOOKS or (better := _with_far_rows(state, far)) is None:
            break
        state = better
    rows, numbers = joined(present.rows, listed.block), np.append(present.numbers, listed.numbers)
    clusters = np.append(np.arange(problem.count), listed.anchors // 2)
    sums = yield Labelled(model.labels, Totals(problem.measure, problem.targets(rows), clusters))
    best = np.array([own[sums[own].argmin()] for _, own in by_cluster(clusters)])
    return Chosen(rows.take(best), numbers[best])


def _with_far_rows(state: Swapping, far: Picked) -> Swapping | None:
    """If one of them, each standing only for itself, is worth a medoid."""
    old = state.pool
    new = ~np.isin(far.rows, old.numbers)
    pool = Pool(old.problem, joined(old.rows, far.block.take(new)), np.append(old.numbers, far.rows[new]))
    wider = Swapping(pool, pool.positions_of(old.rows.take(state.medoids)))
    before = wider.loss
    swap_in(wider, np.intersect1d(pool.positions_of(far.block.take(new)), pool.candidates))
    return wider if wider.loss < before * (1 - LEAST_GAIN) else None


def _anchors(state: Swapping) -> Array:
    """Clusters x prepared values x 2: the medians and the means in the pool, with modes for categories."""
    pool, n_numeric = state.pool, len(state.pool.values) - state.pool.rows.codes.shape[1]
    anchors = np.zeros((len(state.medoids), len(pool.values), 2))
    for cluster, members in by_cluster(state.nearest.labels):
        values, weights = pool.values.take(members, axis=1), pool.weights[members]
        medians = middle(values, weights, n_numeric)
        means = (np.where(np.isnan(values), medians[:, None], values) * weights).sum(axis=1) / weights.sum()
        anchors[cluster] = np.column_stack([medians, np.append(means[:n_numeric], medians[n_numeric:])])
    return anchors


class Listed(NamedTuple):
    block: Block
    numbers: Array
    anchors: Array  # of each row: twice its cluster, or one more
    distances: Array


@dataclass(frozen=True)
class Shortlist(Reduction[Listed, Listed]):
    """Of labelled blocks: each cluster's complete rows that lie nearest its anchors."""

    measure: Measure
    anchors: Array

    def map(self, block: Block) -> Listed:
        labels = np.where(is_complete(block) & (block.row_weights > 0), block.own_labels, -1)
        found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
        for cluster, rows in by_cluster(labels):
            for side, distances in enumerate(self.measure.to_all(self.anchors[cluster], block, rows)):
                last = min(SHORTLISTED, len(rows)) - 1
                near = np.flatnonzero(distances <= np.partition(distances, last)[last])
                near = near[np.argsort(distances[near], kind="stable")[:SHORTLISTED]]
                found.append((rows[near], np.full(len(near), 2 * cluster + side), distances[near]))
        rows, anchors, distances = map(np.concatenate, zip(*found, strict=True))
        return Listed(block.take(rows), block.start + rows, anchors, distances)

    def combine(self, first: Listed, second: Listed) -> Listed:
        numbers, anchors, distances = map(np.concatenate, zip(first[1:], second[1:], strict=True))
        order = np.lexsort((numbers, distances, anchors))
        ranks = np.arange(len(order)) - np.searchsorted(anchors[order], anchors[order])
        kept = order[ranks < SHORTLISTED]
        block = joined(first.block, second.block).take(kept)
        return Listed(block, numbers[kept], anchors[kept], distances[kept])

    def finish(self, partial: Listed) -> Listed:
        return partial


@dataclass(frozen=True)
class Totals(Reduction[Array, Array]):
    """Of labelled blocks: for each target, the exact sum of the distances from the rows of its cluster."""

    measure: Measure
    targets: Array
    clusters: Array

    def map(self, block: Block) -> Array:
        sums, tried = np.zeros(len(self.clusters), object), dict(by_cluster(self.clusters))
        for cluster, rows in by_cluster(block.own_labels):
            own, weights = tried[cluster], block.weights[rows] if len(block.weights) else 1
            distances = self.measure.to_all(self.targets[:, own], block, rows)
            sums[own] = [exact_sum(line * weights) for line in distances]
        return sums

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> Array:
        return partial
