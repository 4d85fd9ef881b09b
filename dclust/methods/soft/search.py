"""The search for a mixture on a sample: EM from a few partitions, none of which depends on the units."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.profile import Profiling
from dclust.data.scaling import Space, numeric_factors
from dclust.engine.block import Array, Block, frozen
from dclust.engine.progress import watcher
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.methods.alternating.loop import Run, alternate
from dclust.methods.alternating.method import ready
from dclust.methods.alternating.partition import Partition
from dclust.methods.alternating.search import Search
from dclust.methods.kmeans.assignment import new_slot
from dclust.methods.kmeans.far_rows import Evidence
from dclust.methods.kmeans.fitting import FEW_ROWS
from dclust.methods.kmeans.sample import SampleSolver
from dclust.methods.numbering import by_first_row
from dclust.methods.selection.ladder import Ladder
from dclust.methods.soft.em import EM
from dclust.methods.soft.gaussians import CORRELATED, Gaussians
from dclust.methods.soft.projection_pursuit import least_gaussian_projection
from dclust.methods.soft.units import distinct_in_order, rescaled

TRIAL_ITERATIONS = 5  # after which, on many rows, only the best of the K-Means starts goes on


class View(NamedTuple):
    """One way to measure a sample's rows, and K-Means' solutions in it."""

    ladder: Ladder
    placed: Array | slice  # the rows that it can measure

    @property
    def is_projection(self) -> bool:
        return not isinstance(self.placed, slice)

    def labels(self, count: int, n_rows: int) -> Array:
        """Return K-Means' partition into so many clusters, with -1 for a row that is not placed."""
        self.ladder.climb([count])
        count = min(count, len(self.ladder.solver.rows))
        self.ladder.refine(count)
        labels = np.full(n_rows, -1, np.int32)
        labels[self.placed] = by_first_row(self.ladder.solutions[count].labels)
        return labels


@dataclass(frozen=True)
class MixtureSearch(Search[Gaussians]):
    method: EM

    @classmethod
    def of(cls, search: Search[Gaussians]) -> Self:
        assert isinstance(search.method, EM)
        return cls(search.method, search.sample, search.max_iter, search.seed)

    def best_of(self, restarts: int, count: int, init: str) -> Plan[Run[Gaussians]]:
        watcher().begin("Searching a sample", None)
        rows = yield from self.sample_rows(count if init == "auto" else 0)
        with self.views(rows, count, init) as views:
            run = self.fit_sample(rows, count, views, init, restarts)
        if self.has_all_rows and not run.settled:  # it has had its iterations
            return run
        return (yield from self.on_all_rows(ready(self.generalised(run.model, rows))))

    def sample_rows(self, count: int) -> Plan[Block]:
        """Return the sample's rows, joined by those of all rows that lie far from so many centers."""
        geometry = self.method.start_geometry
        rows = distinct_in_order(geometry, self.sample.block)
        if self.has_all_rows or not count:
            return rows
        with SampleSolver(geometry, rows, count) as solver:
            ladder = Ladder(solver, Draws(self.seed, "far rows"))
            ladder.climb([count])
        points, evidence = ladder.solutions[min(count, len(rows))].points, Evidence(geometry, self.sample)
        sums = yield from evidence.collect(points, new_slot())
        return distinct_in_order(geometry, evidence.rows(points, sums)[0])

    @contextmanager
    def views(self, rows: Block, count: int, init: str) -> Iterator[list[View]]:
        """Open the views of the rows in which the default start runs K-Means, for up to `count` clusters."""
        with ExitStack() as stack:
            views: list[View] = []
            for geometry, seen, placed in self._measured(rows) if init == "auto" else ():
                solver = stack.enter_context(SampleSolver(geometry, seen, count))
                views.append(View(Ladder(solver, Draws(self.seed, f"view {len(views)}")), placed))
            yield views

    def _measured(self, rows: Block) -> Iterator[tuple[Geometry, Block, Array | slice]]:
        """Yield the rows in units of their local spreads, standardized, and across any parallel clusters."""
        geometry, kind = self.method.start_geometry, self.method.kind
        yield geometry, rows, slice(None)
        if kind == "spherical" or geometry.space.n_numeric == 1:
            return
        for scale in ("zscore", "range") if len(rows) <= FEW_ROWS else ("zscore",):
            yield rescaled(geometry, numeric_factors(geometry.profile, scale)), rows, slice(None)
        draws = Draws(self.seed, "projection")
        projected = least_gaussian_projection(rows, geometry.space.factors, draws, kind in CORRELATED)
        if projected is not None:
            placed = np.flatnonzero(~np.isnan(projected))
            line = replace(rows.take(placed), numbers=frozen(projected[placed, None]))
            space = Space(np.ones(1), np.empty(0), ())
            yield Geometry(space, Profiling(()).map(line), modal=False), line, placed

    def fit_sample(
        self, rows: Block, count: int, views: list[View], init: str, restarts: int
    ) -> Run[Gaussians]:
        """Return the best run of EM on these rows, from K-Means' partitions or from a named start."""
        with SampleSolver(self.method.geometry, rows, 32 * count) as solver:
            method = self.method.on(solver.geometry)
            is_small = len(rows) <= FEW_ROWS
            rough = method if is_small else replace(method, tol=max(method.tol, method.rough_tol))
            runs = [self._from_views(solver, rough, count, views)] if views else []
            for restart, start in list(enumerate(self.starts(init, restarts)))[len(runs) :]:
                first = self._first_model(rough, count, "k-means++" if views else start, restart)
                runs.append(solver.run(alternate(rough, first, self.max_iter)))
            best = min(runs, key=lambda run: run.loss)
            if rough.tol == method.tol:
                return best
            return solver.run(alternate(method, ready(best.model), self.max_iter))

    @staticmethod
    def _partitions(views: list[View], count: int, n_rows: int) -> list[tuple[Array, bool]]:
        """Return the different partitions that the views give, and whether each came from a projection."""
        found: dict[bytes, tuple[Array, bool]] = {}
        for view in views:
            labels = view.labels(count, n_rows)
            found.setdefault(labels.tobytes(), (labels, view.is_projection))
        return list(found.values())

    def _from_views(self, solver: SampleSolver, method: EM, count: int, views: list[View]) -> Run[Gaussians]:
        rows = solver.rows
        starts = self._partitions(views, count, len(rows))
        is_race = len(starts) > 1 and len(rows) > FEW_ROWS and self.max_iter > TRIAL_ITERATIONS
        iterations = TRIAL_ITERATIONS if is_race else self.max_iter
        best, least_collapsed = None, 0
        for at, (labels, is_projection) in enumerate(starts):
            try:
                run = solver.run(
                    alternate(method, method.from_partition(Partition(labels), count), iterations)
                )
                collapsed = method.n_collapsed(run.model)
            except InputError:  # a singular covariance, under reg_covar=0, which another start may avoid
                if best is None and at == len(starts) - 1:
                    raise
                continue
            # A slice of a rounded column holds equal values, whose likelihood is high and means nothing.
            is_spurious = is_projection and collapsed > least_collapsed
            if best is None or (run.loss < best.loss and not is_spurious):
                best, least_collapsed = run, collapsed
        assert best is not None
        if best.settled or not is_race:
            return best
        return solver.run(alternate(method, ready(best.model), self.max_iter - iterations))
