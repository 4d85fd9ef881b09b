"""The searches for medoids among rows in memory.

The rows are a `MedoidPool`, and a medoid is a position in it. `pam` is Kaufman and Rousseeuw's Partitioning
Around Medoids, and `alternation` is Mirkin's simpler iteration. For more rows there are Kaufman and
Rousseeuw's `clara`, Ng and Han's `clarans`, and the default, `refined_clara`. All but the alternation improve
the medoids by exchanging one for another row, and share the pricing of such exchanges.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dclust.algorithms.medoids import Medoids, NearestMedoids, by_cluster, fill_missing
from dclust.algorithms.sample import pair_work
from dclust.distance.metric import Metric, values_of
from dclust.engine.accumulators import as_float, exact_sum
from dclust.engine.block import Array, Block, Table, frozen
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.reduction import Plan, Reduction, once, together
from dclust.engine.sampling import RNG, Sample, content_hashes, reweighted
from dclust.kernels.medoids import MAX_LOSS, TOTAL_LOSS, add_exchanges

MAX_CACHED_ROWS = 2048  # up to so many rows, all distances are kept: 32 MiB
VALUES_AT_ONCE = 2**19  # the distances in one batch
MIN_COMPLETE = 0.1  # where complete rows have less of the weight, rows with missing values may be medoids too

TIE = 1e-12  # a change of less than this fraction of the loss is rounding

FIRST_BATCH = 32  # the candidates that each step of Build measures first

CLARA_SAMPLES, CLARANS_RUNS = 5, 2  # the defaults of n_init
CANDIDATES = 64  # the rows that CLARANS tries in one pass, each in every medoid's place

MAX_FOR_CLARA = 64  # clusters: PAM takes a sweep for each exchange, and needs about K of them
MIN_TRIED, TRIED_PER_CLUSTER = 128, 2  # central rows in a round, and as many costly ones
CENTRALITY_SAMPLE = 64  # the members of a cluster on which a row's centrality is estimated
MIN_GAIN, PATIENCE = 1e-4, 2  # the rounds end when so many in a row gain less than this fraction
MAX_WORK = 2**35  # multiply-adds: some seconds


@dataclass(frozen=True)
class MedoidProblem:
    """The metric and the number of medoids, and how a row becomes a medoid."""

    metric: Metric
    fill: Array  # for the missing values of a medoid, which would otherwise be near to every row
    count: int

    def filled(self, rows: Block) -> Array:
        """Return the rows' values, columns x rows, with missing values filled in."""
        return fill_missing(values_of(rows), self.fill)

    def targets(self, rows: Block) -> Array:
        """Return the rows as medoids, in the form in which the metric takes them."""
        return self.metric.prepared(self.filled(rows))

    def model(self, rows: Block) -> Medoids:
        """Return the prototypes that have these rows as medoids."""
        return Medoids(self.targets(rows).T, self.metric)


class MedoidPool:
    """The rows among which medoids are sought.

    It holds each distinct row once, in the input's order and with the weight of its copies.
    """

    def __init__(self, problem: MedoidProblem, rows: Block, row_indices: Array) -> None:
        """Pool these rows, whose indices in the input are `row_indices`."""
        order = np.argsort(row_indices, kind="stable")
        order = order[problem.metric.measurable(rows)[order]]
        hashes = content_hashes(rows)[order]
        self._hashes, first, copy_of = np.unique(hashes, return_index=True, return_inverse=True)
        by_index = np.argsort(first)
        self._position_of_hash = np.argsort(by_index)
        self.problem, self.row_indices = problem, row_indices[order[first[by_index]]]
        self.weights = np.bincount(copy_of, rows.row_weights[order])[by_index]
        self.rows = replace(rows.take(order[first[by_index]]).weighted(self.weights), start=0)
        self.values = problem.metric.prepared(values_of(self.rows))
        self._all_distances = None
        if len(self) <= MAX_CACHED_ROWS:
            self._all_distances = self.for_each(
                np.arange(len(self)), lambda some: self._distances_to(some, self.values)
            )

    def __len__(self) -> int:
        return len(self.rows)

    def positions_of(self, rows: Block) -> Array:
        """Return the positions of rows that are in the pool."""
        return np.asarray(self._position_of_hash[np.searchsorted(self._hashes, content_hashes(rows))])

    def sample(self, size: int, seed: int, purpose: str) -> Self:
        """Return a pool of a weighted sample of these rows."""
        drawn = reweighted(Sample(size + 1, seed, len(self), purpose).map(self.rows), size)
        return type(self)(self.problem, drawn.block, self.row_indices[drawn.rows])

    def distances(self, positions: Array, among: Array | None = None) -> Array:
        """Return the distances from the rows at these positions, as medoids, to all rows or to some."""
        if self._all_distances is not None:
            return np.asarray(
                self._all_distances[positions]
                if among is None
                else self._all_distances[np.ix_(positions, among)]
            )
        return self._distances_to(
            positions, self.values if among is None else self.values.take(among, axis=1)
        )

    def _distances_to(self, positions: Array, values: Array) -> Array:
        return self.problem.metric.between(self.problem.targets(self.rows.take(positions)), values)

    def for_each(
        self, positions: Array, function: Callable[[Array], Array], n_rows: int | None = None
    ) -> Array:
        """Apply a function to batches of positions, on threads if that pays, and join the results.

        The function measures each position against `n_rows` rows, by default all.
        """
        n_rows = len(self) if n_rows is None else n_rows
        step = max(VALUES_AT_ONCE // n_rows, 16)
        if len(positions) <= step:
            return function(positions)

        def of_block(block: Block) -> Array:
            own = positions[block.start : block.start + len(block)]
            return np.concatenate([function(own[at : at + step]) for at in range(0, len(own), step)])

        placeholder = Table(np.zeros((len(positions), 1)))
        with Executor(
            placeholder, n_rows * pair_work(len(self.values)), single_pass=True, is_sample=True
        ) as executor:
            return executor.reduce(Gather(of_block))

    def nearest(self, medoids: Array, among: Array | None = None) -> NearestMedoids:
        """Return the two nearest medoids of all rows, or of some."""
        if among is None and len(self) * len(medoids) <= VALUES_AT_ONCE:
            return NearestMedoids.of(self.distances(medoids))
        among = np.arange(len(self)) if among is None else among
        parts = np.array_split(among, len(among) * len(medoids) // VALUES_AT_ONCE + 1)
        found = (NearestMedoids.of(self.distances(medoids, part)) for part in parts)
        return NearestMedoids(*map(np.concatenate, zip(*found, strict=True)))

    def loss(self, nearest: NearestMedoids) -> float:
        """Return the weighted sum of the rows' distances to their nearest medoids."""
        return float((nearest.first * self.weights).sum())

    def plus_plus(self, count: int, rng: RNG, among: Array) -> Array:
        """Draw rows one by one, each by its distance from those before, as k-means++ does."""
        chosen, chances, nearest = [], self.weights, np.full(len(self), np.inf)
        for _ in range(count):
            chosen.append(among[rng.by_weight(chances[among], 1)[0]])
            nearest = np.minimum(nearest, self.distances(np.array(chosen[-1:]))[0])
            chances = nearest * self.weights
        return np.array(chosen)

    @cached_property
    def candidates(self) -> Array:
        """The rows that may be medoids: the complete ones, and the others where those are rare."""
        everything, complete = np.arange(len(self)), is_complete(self.rows)
        if complete.all() or np.count_nonzero(complete) < self.problem.count:
            return everything
        regions = self.nearest(self.plus_plus(2 * self.problem.count, RNG(0, "regions"), everything)).labels
        is_poor = np.bincount(regions, self.weights * (complete - MIN_COMPLETE)) < 0
        return np.flatnonzero(complete | is_poor[regions])


def is_complete(rows: Block) -> Array:
    """Return whether each row has a value in every column."""
    complete = np.ones(len(rows), bool)
    for missing in (np.isnan(rows.numeric), rows.categorical < 0):
        complete[np.flatnonzero(missing) // max(missing.shape[1], 1)] = (
            False  # NumPy is slow along short rows
        )
    return complete


# Pricing exchanges


def exchange_sums(distances: Array, nearest: NearestMedoids, relative_weights: Array, count: int) -> Array:
    """Return the integer sums from which the change in loss follows for each candidate and medoid.

    A row either gains from the candidate, whichever medoid goes, or loses only if its own medoid does
    (Schubert and Rousseeuw). So one visit of the rows prices all K exchanges. `relative_weights` are the
    rows' weights divided by the present loss.
    """
    sums = np.zeros((len(distances), count + 1), np.int64)
    labels, first, second = map(frozen, nearest)
    add_exchanges(frozen(distances), labels, first, second, frozen(relative_weights * TOTAL_LOSS), sums)
    return sums


def best_exchanges(sums: Array) -> Array:
    """Return each candidate's least change, as a fraction of the loss, and the first medoid that gives it."""
    changes = (sums[:, :-1] - sums[:, -1:]) / TOTAL_LOSS
    least = changes.min(axis=1)
    return np.column_stack([least, (changes <= least[:, None] + TIE).argmax(axis=1)])


def best_swap(exchanges: Array) -> tuple[int, int] | None:
    """Return the candidate and medoid of the best exchange, the first among equals; None if none gains."""
    least = exchanges[:, 0].min(initial=0)
    if least >= -TIE:
        return None
    candidate = int((exchanges[:, 0] <= least + TIE).argmax())
    return candidate, int(exchanges[candidate, 1])


@dataclass(frozen=True)
class Exchanges(Reduction[Array, Array]):
    """Computes `best_exchanges` in a pass over all rows."""

    medoids: Medoids
    candidates: Array  # prepared values
    loss: float

    def map(self, block: Block) -> Array:
        metric, count = self.medoids.metric, len(self.medoids)
        relative_weights = block.row_weights * metric.measurable(block) / self.loss
        sums = np.zeros((self.candidates.shape[1], count + 1), np.int64)
        for rows, distances in metric.batches(np.hstack([self.medoids.points.T, self.candidates]), block):
            more = exchange_sums(
                distances[count:], NearestMedoids.of(distances[:count]), relative_weights[rows], count
            )
            sums = self.combine(sums, more)
        return sums

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(np.minimum(first + second, MAX_LOSS))

    def finish(self, partial: Array) -> Array:
        return best_exchanges(partial)


# PAM and the alternation


class MedoidSolution(NamedTuple):
    """The medoids that a search found, as positions in its pool."""

    medoids: Array
    n_iter: int


class SwapState:
    """The present medoids and each row's two nearest, which are kept up to date through exchanges."""

    def __init__(self, pool: MedoidPool, medoids: Array) -> None:
        self.pool, self.medoids, self.nearest = pool, medoids.copy(), pool.nearest(medoids)

    @property
    def loss(self) -> float:
        return self.pool.loss(self.nearest)

    def exchanges(self, candidates: Array) -> Array:
        """Return `best_exchanges` for these candidates."""
        if not (loss := self.loss) or not len(candidates):
            return np.zeros((len(candidates), 2))
        pool, relative_weights, count = self.pool, self.pool.weights / loss, len(self.medoids)
        return pool.for_each(
            candidates,
            lambda some: best_exchanges(
                exchange_sums(pool.distances(some), self.nearest, relative_weights, count)
            ),
        )

    def exchange(self, incoming: int, cluster: int) -> None:
        """Make the row at position `incoming` the medoid of this cluster."""
        to_both = self.pool.distances(np.array([self.medoids[cluster], incoming]))
        self.medoids[cluster] = incoming
        touched = np.flatnonzero(to_both.min(axis=0) <= self.nearest.second)
        for kept, new in zip(self.nearest, self.pool.nearest(self.medoids, touched), strict=True):
            kept[touched] = new


def pam(pool: MedoidPool, max_iter: int) -> MedoidSolution:
    """Start from Build, and then make the best exchange until none lowers the loss."""
    state, sweeps = SwapState(pool, build(pool)), 0
    while sweeps < max_iter:
        sweeps += 1
        if (best := best_swap(state.exchanges(pool.candidates))) is None:
            break
        state.exchange(pool.candidates[best[0]], best[1])
    return MedoidSolution(state.medoids, sweeps)


def alternation(pool: MedoidPool, max_iter: int) -> MedoidSolution:
    """Start from Build, and then make each cluster's most central member its medoid until none changes."""
    medoids, rounds, settled = build(pool), 0, False
    while rounds < max_iter and not settled:
        earlier, rounds = medoids.copy(), rounds + 1
        for cluster, members in by_cluster(pool.nearest(medoids).labels):
            tried = np.append(medoids[cluster], np.intersect1d(members, pool.candidates))
            medoids[cluster] = _most_central(pool, tried, members)
        settled = np.array_equal(medoids, earlier)
    return MedoidSolution(medoids, rounds)


def build(pool: MedoidPool) -> Array:
    """Return PAM's start, Build: the most central row, and then always the one that saves most.

    With too few distinct rows, medoids repeat.
    """
    chosen = [_most_central(pool, pool.candidates, np.arange(len(pool)))]
    nearest, bounds = np.full(len(pool), np.inf), np.full(len(pool.candidates), np.inf)

    def savings(some: Array) -> Array:
        return np.asarray((np.maximum(nearest - pool.distances(some), 0) * pool.weights).sum(axis=1))

    while len(chosen) < pool.problem.count:
        np.minimum(nearest, pool.distances(np.array(chosen[-1:]))[0], out=nearest)
        # Savings only fall, so a row whose old one is below the best new one need not be measured again.
        order, looked, best = np.argsort(-bounds, kind="stable"), 0, 0.0
        while looked < len(order) and 0 < bounds[order[looked]] >= best * (1 - TIE):
            batch = order[looked : 2 * looked + FIRST_BATCH]
            bounds[batch] = pool.for_each(pool.candidates[batch], savings)
            looked, best = looked + len(batch), max(best, bounds[batch].max())
        chosen.append(pool.candidates[(bounds >= best * (1 - TIE)).argmax()] if best else chosen[0])
    return np.array(chosen)


def _distance_sums(pool: MedoidPool, positions: Array, members: Array, weights: Array) -> Array:
    """Return the weighted sum of the members' distances to each of these rows."""
    among = None if np.array_equal(members, np.arange(len(pool))) else members
    return pool.for_each(
        positions, lambda some: (pool.distances(some, among) * weights).sum(axis=1), len(members)
    )


def _most_central(pool: MedoidPool, positions: Array, members: Array) -> int:
    sums = _distance_sums(pool, positions, members, pool.weights[members])
    return int(positions[(sums <= sums.min() * (1 + TIE)).argmax()])


# CLARA and CLARANS


def default_sample_size(count: int) -> int:
    """Return the size of CLARA's samples for so many clusters."""
    return max(1000, 40 + 2 * count)


def _solve_samples(
    pool: MedoidPool, samples: int, size: int, max_iter: int, seed: int
) -> list[MedoidSolution]:
    """Run PAM on each of several samples, and return the medoids as positions in the whole pool."""
    if size >= len(pool):
        return [pam(pool, max_iter)]
    solutions = []
    for number in range(samples):
        sample = pool.sample(size, seed, f"clara {number}")
        medoids, n_iter = pam(sample, max_iter)
        solutions.append(MedoidSolution(pool.positions_of(sample.rows.take(medoids)), n_iter))
    return solutions


def clara(pool: MedoidPool, samples: int, size: int, max_iter: int, seed: int) -> Plan[MedoidSolution]:
    """Run PAM on several samples, and return the solution with the least loss on all rows."""
    solutions = _solve_samples(pool, samples, size, max_iter, seed)
    if len(solutions) == 1:
        return solutions[0]
    losses = yield from together([_loss(pool, solution.medoids) for solution in solutions])
    return solutions[int(np.argmin(losses))]


def clarans(
    pool: MedoidPool, has_all_rows: bool, runs: int, patience: int | None, max_iter: int, seed: int
) -> Plan[MedoidSolution]:
    """Make random exchanges from several random starts, and return the best result.

    The runs are made on the pool. The best goes on among all rows, where an exchange costs a pass.
    """
    count = pool.problem.count
    patience = patience or max(250, count * (len(pool) - count) // 80)
    plans = []
    for number in range(runs):
        rng = RNG(seed, f"clarans {number}")
        plans.append(_descent(pool, np.resize(_drawn(pool, count, rng), count), patience, max_iter, rng))
    with Executor.on_sample(pool.rows, runs * (count + CANDIDATES) * pair_work(len(pool.values))) as executor:
        _, best = min(executor.run(together(plans)), key=lambda run: run[0])
    if not has_all_rows:
        _, best = yield from _descent(pool, best.medoids, patience, max_iter, RNG(seed, "clarans"))
    return best


def _descent(
    pool: MedoidPool, medoids: Array, patience: int, max_iter: int, rng: RNG
) -> Plan[tuple[float, MedoidSolution]]:
    """Make the best of some random exchanges, until `patience` of them in a row have failed."""
    medoids, failures, passes = medoids.copy(), 0, 0
    loss = yield from _loss(pool, medoids)
    while failures < patience and passes < max_iter and loss > 0:
        candidates, model = _drawn(pool, CANDIDATES, rng), pool.problem.model(pool.rows.take(medoids))
        exchanges = yield Exchanges(model, pool.problem.targets(pool.rows.take(candidates)), loss)
        failures, passes = failures + len(candidates) * len(medoids), passes + 1
        if best := best_swap(exchanges):
            medoids[best[1]], failures, left = candidates[best[0]], 0, 1 + exchanges[best[0], 0]
            # After a steep fall, rounding would be much of what is left.
            loss = loss * left if left > 0.5 else (yield from _loss(pool, medoids))
    return loss, MedoidSolution(medoids, passes)


def _drawn(pool: MedoidPool, count: int, rng: RNG) -> Array:
    """Draw distinct candidates, by weight."""
    ranks = rng.uniform(len(pool.candidates)) / pool.weights[pool.candidates]
    return np.asarray(pool.candidates[np.sort(np.argsort(ranks, kind="stable")[:count])])


def _loss(pool: MedoidPool, medoids: Array) -> Plan[float]:
    """Return the plan of one pass that finds the loss of these medoids."""
    return once(_Loss(pool.problem.model(pool.rows.take(medoids))))


@dataclass(frozen=True)
class _Loss(Reduction[int, float]):
    """Sums the distances to the nearest medoids. It needs no labels, and so measures each row once."""

    medoids: Medoids

    def map(self, block: Block) -> int:
        metric, costs = self.medoids.metric, block.row_weights * self.medoids.metric.measurable(block)
        for rows, distances in metric.batches(frozen(self.medoids.points.T), block):
            costs[rows] *= distances.min(axis=0)
        return exact_sum(costs)

    def combine(self, first: int, second: int) -> int:
        return first + second

    def finish(self, partial: int) -> float:
        return as_float(partial)


# The default search of a large pool


def refined_clara(pool: MedoidPool, samples: int, size: int, max_iter: int, seed: int) -> MedoidSolution:
    """Start from CLARA's best solution, and make rounds of exchanges with the most promising rows.

    Those are the most central rows of each cluster, and rows drawn by their cost.
    """
    count, rng = pool.problem.count, RNG(seed, "refining")
    if count <= MAX_FOR_CLARA:
        starts = [solution.medoids for solution in _solve_samples(pool, samples, size, max_iter, seed)]
    else:
        starts = [pool.plus_plus(count, rng, pool.candidates)]
    state = min((SwapState(pool, start) for start in starts), key=lambda state: state.loss)
    tried = max(MIN_TRIED, TRIED_PER_CLUSTER * count)
    affordable = max(MAX_WORK // (2 * tried * len(pool) * pair_work(len(pool.values))), 4)
    rounds = idle = 0
    while rounds < min(max_iter, affordable) and idle < PATIENCE:
        before, costs = state.loss, (state.nearest.first * pool.weights)[pool.candidates]
        costly = pool.candidates[rng.by_weight(costs, tried)]
        swap_in(state, np.union1d(_central(state, tried // count, rng), costly))
        rounds, idle = rounds + 1, 0 if state.loss < before * (1 - MIN_GAIN) else idle + 1
    return MedoidSolution(state.medoids, rounds)


def swap_in(state: SwapState, candidates: Array) -> None:
    """Swap in the candidates that lower the loss, the best first, each if it still does (as in FasterPAM)."""
    changes = state.exchanges(candidates)[:, 0]
    for position in np.argsort(changes, kind="stable")[: np.count_nonzero(changes < -TIE)]:
        ((change, cluster),) = state.exchanges(candidates[[position]])
        if change < -TIE:
            state.exchange(candidates[position], int(cluster))


def _central(state: SwapState, count: int, rng: RNG) -> Array:
    """Return about the `count` most central candidates of each cluster."""
    pool, found = state.pool, [state.medoids[:0]]
    is_candidate = np.isin(np.arange(len(pool)), pool.candidates)
    for _, members in by_cluster(state.nearest.labels):
        own = members[is_candidate[members]]
        weights: Array = pool.weights[members]
        if len(members) > CENTRALITY_SAMPLE:
            members = members[rng.by_weight(weights, CENTRALITY_SAMPLE)]
            weights = np.ones(CENTRALITY_SAMPLE)
        found.append(own[np.argsort(_distance_sums(pool, own, members, weights), kind="stable")[:count]])
    return np.concatenate(found)
