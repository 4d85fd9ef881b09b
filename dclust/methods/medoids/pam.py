"""PAM, CLARA and CLARANS search for medoids among rows in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dclust.algorithms.medoids import Medoids, NearestMedoids, by_cluster
from dclust.algorithms.sample import pair_work
from dclust.distance.metric import Metric, values_of
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.exact import as_float, exact_sum
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.reduction import Plan, Reduction, once, together
from dclust.engine.sampling import RNG, Sample, content_hashes, reweighted
from dclust.kernels.medoids import HOPELESS, WHOLE, add_exchanges

# Rows in memory among which medoids are sought. A medoid is a position in it.


KEPT_ROWS = 2048  # up to so many, all distances are kept: 32 MiB
VALUES_AT_ONCE = 2**19
MIN_COMPLETE = 0.1  # where complete rows have less of the weight, rows with gaps may be medoids too


@dataclass(frozen=True)
class MedoidProblem:
    measure: Metric
    fill: Array  # for the gaps of a medoid, which would otherwise be near to every row
    count: int

    def filled(self, rows: Block) -> Array:
        values = values_of(rows)
        return np.where(np.isnan(values), self.fill[:, None], values)

    def targets(self, rows: Block) -> Array:
        return self.measure.prepared(self.filled(rows))

    def model(self, rows: Block) -> Medoids:
        return Medoids(self.targets(rows).T, self.measure)


class MedoidPool:
    """Each distinct row once, in the input's order and with the weight of its copies."""

    def __init__(self, problem: MedoidProblem, rows: Block, numbers: Array) -> None:
        """`numbers` are the rows' places in the input."""
        order = np.argsort(numbers, kind="stable")
        order = order[problem.measure.measurable(rows)[order]]
        hashes = content_hashes(rows)[order]
        self._hashes, first, copy_of = np.unique(hashes, return_index=True, return_inverse=True)
        by_place = np.argsort(first)
        self._position_of_hash = np.argsort(by_place)
        self.problem, self.numbers = problem, numbers[order[first[by_place]]]
        self.weights = np.bincount(copy_of, rows.row_weights[order])[by_place]
        self.rows = replace(rows.take(order[first[by_place]]).weighted(self.weights), start=0)
        self.values = problem.measure.prepared(values_of(self.rows))
        self._kept = None
        if len(self) <= KEPT_ROWS:
            self._kept = self.for_each(np.arange(len(self)), lambda some: self._measured(some, self.values))

    def __len__(self) -> int:
        return len(self.rows)

    def positions_of(self, rows: Block) -> Array:
        return np.asarray(self._position_of_hash[np.searchsorted(self._hashes, content_hashes(rows))])

    def sample(self, size: int, seed: int, purpose: str) -> Self:
        drawn = reweighted(Sample(size + 1, seed, len(self), purpose).map(self.rows), size)
        return type(self)(self.problem, drawn.block, self.numbers[drawn.rows])

    def distances(self, positions: Array, among: Array | None = None) -> Array:
        """From these rows as medoids, to all rows or to some."""
        if self._kept is not None:
            return np.asarray(
                self._kept[positions] if among is None else self._kept[np.ix_(positions, among)]
            )
        return self._measured(positions, self.values if among is None else self.values.take(among, axis=1))

    def _measured(self, positions: Array, values: Array) -> Array:
        return self.problem.measure.between(self.problem.targets(self.rows.take(positions)), values)

    def for_each(
        self, positions: Array, function: Callable[[Array], Array], n_rows: int | None = None
    ) -> Array:
        """A function of a few positions at a time, each against `n_rows` rows, on threads if that pays."""
        n_rows = len(self) if n_rows is None else n_rows
        step = max(VALUES_AT_ONCE // n_rows, 16)
        if len(positions) <= step:
            return function(positions)

        def of_block(block: Block) -> Array:
            own = positions[block.start : block.start + len(block)]
            return np.concatenate([function(own[at : at + step]) for at in range(0, len(own), step)])

        places = Table(np.zeros((len(positions), 1)))
        with Executor(
            places, n_rows * pair_work(len(self.values)), single_pass=True, is_sample=True
        ) as executor:
            return executor.reduce(Gather(of_block))

    def nearest(self, medoids: Array, among: Array | None = None) -> NearestMedoids:
        if among is None and len(self) * len(medoids) <= VALUES_AT_ONCE:
            return NearestMedoids.of(self.distances(medoids))
        among = np.arange(len(self)) if among is None else among
        parts = np.array_split(among, len(among) * len(medoids) // VALUES_AT_ONCE + 1)
        found = (NearestMedoids.of(self.distances(medoids, part)) for part in parts)
        return NearestMedoids(*map(np.concatenate, zip(*found, strict=True)))

    def loss(self, nearest: NearestMedoids) -> float:
        return float((nearest.first * self.weights).sum())

    def spread(self, count: int, draws: RNG, among: Array) -> Array:
        """Rows drawn one by one, each by its distance from those before, as k-means++ draws them."""
        chosen, chances, nearest = [], self.weights, np.full(len(self), np.inf)
        for _ in range(count):
            chosen.append(among[draws.by_weight(chances[among], 1)[0]])
            nearest = np.minimum(nearest, self.distances(np.array(chosen[-1:]))[0])
            chances = nearest * self.weights
        return np.array(chosen)

    @cached_property
    def candidates(self) -> Array:
        """The complete rows, and the others in regions that have few of those."""
        everything, complete = np.arange(len(self)), is_complete(self.rows)
        if complete.all() or np.count_nonzero(complete) < self.problem.count:
            return everything
        regions = self.nearest(self.spread(2 * self.problem.count, RNG(0, "regions"), everything)).labels
        is_poor = np.bincount(regions, self.weights * (complete - MIN_COMPLETE)) < 0
        return np.flatnonzero(complete | is_poor[regions])


def is_complete(rows: Block) -> Array:
    complete = np.ones(len(rows), bool)
    for gaps in (np.isnan(rows.numeric), rows.categorical < 0):
        complete[np.flatnonzero(gaps) // max(gaps.shape[1], 1)] = False  # NumPy is slow along short rows
    return complete


# What the loss would become if a candidate took a medoid's place, for all medoids at once.
#
# A row either gains from the candidate, whichever medoid goes, or loses only if its own does (Schubert and
# Rousseeuw). So one visit of the rows prices all K exchanges.


TIE = 1e-12  # of the loss: a smaller change is rounding


def exchange_sums(distances: Array, nearest: NearestMedoids, shares: Array, count: int) -> Array:
    """`shares` are the rows' weights over the present loss."""
    sums = np.zeros((len(distances), count + 1), np.int64)
    labels, first, second = map(frozen, nearest)
    add_exchanges(frozen(distances), labels, first, second, frozen(shares * WHOLE), sums)
    return sums


def best_exchanges(sums: Array) -> Array:
    """For each candidate: the least change, as a share of the loss, and the first medoid that gives it."""
    changes = (sums[:, :-1] - sums[:, -1:]) / WHOLE
    least = changes.min(axis=1)
    return np.column_stack([least, (changes <= least[:, None] + TIE).argmax(axis=1)])


def winner(exchanges: Array) -> tuple[int, int] | None:
    """The candidate and the medoid of the best exchange, the first among equals, if it lowers the loss."""
    least = exchanges[:, 0].min(initial=0)
    if least >= -TIE:
        return None
    candidate = int((exchanges[:, 0] <= least + TIE).argmax())
    return candidate, int(exchanges[candidate, 1])


@dataclass(frozen=True)
class Exchanges(Reduction[Array, Array]):
    """`best_exchanges` on all rows."""

    medoids: Medoids
    candidates: Array  # prepared values
    loss: float

    def map(self, block: Block) -> Array:
        measure, count = self.medoids.measure, len(self.medoids)
        shares = block.row_weights * measure.measurable(block) / self.loss
        sums = np.zeros((self.candidates.shape[1], count + 1), np.int64)
        for rows, distances in measure.batches(np.hstack([self.medoids.points.T, self.candidates]), block):
            more = exchange_sums(distances[count:], NearestMedoids.of(distances[:count]), shares[rows], count)
            sums = self.combine(sums, more)
        return sums

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(np.minimum(first + second, HOPELESS))

    def finish(self, partial: Array) -> Array:
        return best_exchanges(partial)


# Kaufman and Rousseeuw's Partitioning Around Medoids, and Mirkin's alternation, on rows in memory.


FIRST_LOOK = 32


class MedoidSolution(NamedTuple):
    medoids: Array
    n_iter: int


class Swapping:
    """Medoids, and each row's two nearest, kept up through exchanges."""

    def __init__(self, pool: MedoidPool, medoids: Array) -> None:
        self.pool, self.medoids, self.nearest = pool, medoids.copy(), pool.nearest(medoids)

    @property
    def loss(self) -> float:
        return self.pool.loss(self.nearest)

    def exchanges(self, candidates: Array) -> Array:
        """As `best_exchanges` gives them."""
        if not (loss := self.loss) or not len(candidates):
            return np.zeros((len(candidates), 2))
        pool, shares, count = self.pool, self.pool.weights / loss, len(self.medoids)
        return pool.for_each(
            candidates,
            lambda some: best_exchanges(exchange_sums(pool.distances(some), self.nearest, shares, count)),
        )

    def exchange(self, incoming: int, cluster: int) -> None:
        to_both = self.pool.distances(np.array([self.medoids[cluster], incoming]))
        self.medoids[cluster] = incoming
        touched = np.flatnonzero(to_both.min(axis=0) <= self.nearest.second)
        for kept, new in zip(self.nearest, self.pool.nearest(self.medoids, touched), strict=True):
            kept[touched] = new


def pam(pool: MedoidPool, max_iter: int) -> MedoidSolution:
    state, sweeps = Swapping(pool, build(pool)), 0
    while sweeps < max_iter:
        sweeps += 1
        if (best := winner(state.exchanges(pool.candidates))) is None:
            break
        state.exchange(pool.candidates[best[0]], best[1])
    return MedoidSolution(state.medoids, sweeps)


def alternation(pool: MedoidPool, max_iter: int) -> MedoidSolution:
    medoids, rounds, settled = build(pool), 0, False
    while rounds < max_iter and not settled:
        earlier, rounds = medoids.copy(), rounds + 1
        for cluster, members in by_cluster(pool.nearest(medoids).labels):
            tried = np.append(medoids[cluster], np.intersect1d(members, pool.candidates))
            medoids[cluster] = _most_central(pool, tried, members)
        settled = np.array_equal(medoids, earlier)
    return MedoidSolution(medoids, rounds)


def build(pool: MedoidPool) -> Array:
    """The most central row, then always the one that saves most. With too few rows, medoids repeat."""
    chosen = [_most_central(pool, pool.candidates, np.arange(len(pool)))]
    nearest, bounds = np.full(len(pool), np.inf), np.full(len(pool.candidates), np.inf)

    def savings(some: Array) -> Array:
        return np.asarray((np.maximum(nearest - pool.distances(some), 0) * pool.weights).sum(axis=1))

    while len(chosen) < pool.problem.count:
        np.minimum(nearest, pool.distances(np.array(chosen[-1:]))[0], out=nearest)
        # Savings only fall, so a row whose old one is below the best new one need not be measured again.
        order, looked, best = np.argsort(-bounds, kind="stable"), 0, 0.0
        while looked < len(order) and 0 < bounds[order[looked]] >= best * (1 - TIE):
            batch = order[looked : 2 * looked + FIRST_LOOK]
            bounds[batch] = pool.for_each(pool.candidates[batch], savings)
            looked, best = looked + len(batch), max(best, bounds[batch].max())
        chosen.append(pool.candidates[(bounds >= best * (1 - TIE)).argmax()] if best else chosen[0])
    return np.array(chosen)


def totals(pool: MedoidPool, positions: Array, members: Array, weights: Array) -> Array:
    """The weighted sum of the members' distances to each of these rows."""
    among = None if np.array_equal(members, np.arange(len(pool))) else members
    return pool.for_each(
        positions, lambda some: (pool.distances(some, among) * weights).sum(axis=1), len(members)
    )


def _most_central(pool: MedoidPool, positions: Array, members: Array) -> int:
    sums = totals(pool, positions, members, pool.weights[members])
    return int(positions[(sums <= sums.min() * (1 + TIE)).argmax()])


# Kaufman and Rousseeuw's CLARA, and Ng and Han's CLARANS.


CLARA_SAMPLES, CLARANS_RUNS = 5, 2
CANDIDATES = 64  # that CLARANS tries in one pass, each in every medoid's place


def usual_sample_size(count: int) -> int:
    return max(1000, 40 + 2 * count)


def solved_samples(
    pool: MedoidPool, samples: int, size: int, max_iter: int, seed: int
) -> list[MedoidSolution]:
    """PAM on each, with its medoids as positions in the whole pool."""
    if size >= len(pool):
        return [pam(pool, max_iter)]
    solutions = []
    for number in range(samples):
        sample = pool.sample(size, seed, f"clara {number}")
        medoids, n_iter = pam(sample, max_iter)
        solutions.append(MedoidSolution(pool.positions_of(sample.rows.take(medoids)), n_iter))
    return solutions


def clara(pool: MedoidPool, samples: int, size: int, max_iter: int, seed: int) -> Plan[MedoidSolution]:
    solutions = solved_samples(pool, samples, size, max_iter, seed)
    if len(solutions) == 1:
        return solutions[0]
    losses = yield from together([_loss(pool, solution.medoids) for solution in solutions])
    return solutions[int(np.argmin(losses))]


def clarans(
    pool: MedoidPool, is_all: bool, runs: int, patience: int | None, max_iter: int, seed: int
) -> Plan[MedoidSolution]:
    """The runs are made on the pool, and the best goes on among all rows, where an exchange costs a pass."""
    count = pool.problem.count
    patience = patience or max(250, count * (len(pool) - count) // 80)
    plans = []
    for number in range(runs):
        draws = RNG(seed, f"clarans {number}")
        plans.append(_descent(pool, np.resize(_drawn(pool, count, draws), count), patience, max_iter, draws))
    with Executor.on_sample(pool.rows, runs * (count + CANDIDATES) * pair_work(len(pool.values))) as executor:
        _, best = min(executor.run(together(plans)), key=lambda run: run[0])
    if not is_all:
        _, best = yield from _descent(pool, best.medoids, patience, max_iter, RNG(seed, "clarans"))
    return best


def _descent(
    pool: MedoidPool, medoids: Array, patience: int, max_iter: int, draws: RNG
) -> Plan[tuple[float, MedoidSolution]]:
    """Make the best of some random exchanges, until `patience` of them in a row have failed."""
    medoids, failures, passes = medoids.copy(), 0, 0
    loss = yield from _loss(pool, medoids)
    while failures < patience and passes < max_iter and loss > 0:
        candidates, model = _drawn(pool, CANDIDATES, draws), pool.problem.model(pool.rows.take(medoids))
        exchanges = yield Exchanges(model, pool.problem.targets(pool.rows.take(candidates)), loss)
        failures, passes = failures + len(candidates) * len(medoids), passes + 1
        if best := winner(exchanges):
            medoids[best[1]], failures, left = candidates[best[0]], 0, 1 + exchanges[best[0], 0]
            # After a steep fall, rounding would be much of what is left.
            loss = loss * left if left > 0.5 else (yield from _loss(pool, medoids))
    return loss, MedoidSolution(medoids, passes)


def _drawn(pool: MedoidPool, count: int, draws: RNG) -> Array:
    """Distinct candidates, by weight."""
    ranks = draws.uniform(len(pool.candidates)) / pool.weights[pool.candidates]
    return np.asarray(pool.candidates[np.sort(np.argsort(ranks, kind="stable")[:count])])


def _loss(pool: MedoidPool, medoids: Array) -> Plan[float]:
    return once(_Loss(pool.problem.model(pool.rows.take(medoids))))


@dataclass(frozen=True)
class _Loss(Reduction[int, float]):
    """It needs no labels, and so measures each row once."""

    medoids: Medoids

    def map(self, block: Block) -> int:
        measure, costs = self.medoids.measure, block.row_weights * self.medoids.measure.measurable(block)
        for rows, distances in measure.batches(frozen(self.medoids.points.T), block):
            costs[rows] *= distances.min(axis=0)
        return exact_sum(costs)

    def combine(self, first: int, second: int) -> int:
        return first + second

    def finish(self, partial: int) -> float:
        return as_float(partial)


# The default search of a large pool: CLARA's best, then exchanges with the rows that promise most.


MAX_FOR_CLARA = 64  # clusters: PAM takes a sweep for each exchange, and needs about K of them
MIN_TRIED, TRIED_PER_CLUSTER = 128, 2  # of each kind, in a round
WITNESSES = 64  # members by which the others' centrality is judged
MIN_GAIN, PATIENCE = 1e-4, 2
MAX_WORK = 2**35  # multiply-adds: some seconds


def refined(pool: MedoidPool, samples: int, size: int, max_iter: int, seed: int) -> MedoidSolution:
    count, draws = pool.problem.count, RNG(seed, "refining")
    if count <= MAX_FOR_CLARA:
        starts = [solution.medoids for solution in solved_samples(pool, samples, size, max_iter, seed)]
    else:
        starts = [pool.spread(count, draws, pool.candidates)]
    state = min((Swapping(pool, start) for start in starts), key=lambda state: state.loss)
    tried = max(MIN_TRIED, TRIED_PER_CLUSTER * count)
    affordable = max(MAX_WORK // (2 * tried * len(pool) * pair_work(len(pool.values))), 4)
    rounds = idle = 0
    while rounds < min(max_iter, affordable) and idle < PATIENCE:
        before, costs = state.loss, (state.nearest.first * pool.weights)[pool.candidates]
        costly = pool.candidates[draws.by_weight(costs, tried)]
        swap_in(state, np.union1d(_central(state, tried // count, draws), costly))
        rounds, idle = rounds + 1, 0 if state.loss < before * (1 - MIN_GAIN) else idle + 1
    return MedoidSolution(state.medoids, rounds)


def swap_in(state: Swapping, candidates: Array) -> None:
    """Those that would lower the loss, the best first, each if it still does (as in FasterPAM)."""
    changes = state.exchanges(candidates)[:, 0]
    for position in np.argsort(changes, kind="stable")[: np.count_nonzero(changes < -TIE)]:
        ((change, cluster),) = state.exchanges(candidates[[position]])
        if change < -TIE:
            state.exchange(candidates[position], int(cluster))


def _central(state: Swapping, count: int, draws: RNG) -> Array:
    """From each cluster."""
    pool, found = state.pool, [state.medoids[:0]]
    is_candidate = np.isin(np.arange(len(pool)), pool.candidates)
    for _, members in by_cluster(state.nearest.labels):
        own = members[is_candidate[members]]
        weights: Array = pool.weights[members]
        if len(members) > WITNESSES:
            members = members[draws.by_weight(weights, WITNESSES)]
            weights = np.ones(WITNESSES)
        found.append(own[np.argsort(totals(pool, own, members, weights), kind="stable")[:count]])
    return np.concatenate(found)
