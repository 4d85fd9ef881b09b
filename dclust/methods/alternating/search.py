"""A whole fit: restarts on a sample, and the best of them on all rows."""

from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Generic

from dclust.engine.block import Array, Block
from dclust.engine.progress import watcher
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan
from dclust.engine.sampling import Picked, distinct
from dclust.methods.alternating.loop import Run, alternate
from dclust.methods.alternating.method import M, Method, ready
from dclust.methods.kmeans.assignment import new_slot
from dclust.methods.kmeans.far_rows import Evidence
from dclust.methods.kmeans.fitting import FEW_ROWS, Fitting
from dclust.methods.kmeans.lloyd import Stop
from dclust.methods.kmeans.sample import FINE, SampleSolver

WITHOUT_CHANCE = ("maxmin", "anomalous", "build", "pca")  # a restart would only repeat them


@dataclass(frozen=True)
class Search(Generic[M]):
    method: Method[M]
    sample: Picked
    max_iter: int
    seed: int

    def best_of(self, restarts: int, count: int, init: str) -> Plan[Run[M]]:
        watcher().begin("Searching a sample", None)
        first: str | Array = init
        rows = distinct(self.sample.block)
        if init == "auto":
            first, rows = yield from self.with_far_rows(self.kmeans(count), rows)
        run = self.on_sample(rows, count, self.starts(first, restarts))
        if self.has_all_rows and not run.settled:  # it has had its iterations
            return replace(run, model=(yield from self.method.polished(run.model)))
        return (yield from self.on_all_rows(ready(self.generalised(run.model, rows))))

    @property
    def has_all_rows(self) -> bool:
        return len(self.sample.rows) == self.method.geometry.profile.n_counted

    def starts(self, first: str | Array, restarts: int) -> list[str | Array]:
        """A named start is drawn anew each time. K-Means' centres are followed by the method's others."""
        others = (first,) if isinstance(first, str) else self.method.other_starts
        names = list(islice(cycle(others), restarts - 1))
        fresh = [name for at, name in enumerate(names) if name not in WITHOUT_CHANCE or at < len(others)]
        return [first] if isinstance(first, str) and first in WITHOUT_CHANCE else [first, *fresh]

    def generalised(self, model: M, rows: Block) -> M:
        return model if self.has_all_rows else self.method.generalised(model, rows)

    def kmeans(self, count: int) -> Array:
        """The centres that the default K-Means finds in the sample."""
        fitting = Fitting(self.method.geometry, self.sample, Stop(self.max_iter, FINE), self.seed)
        return fitting.solve_sample(count, Draws(self.seed, "start 0"))

    def with_far_rows(self, points: Array, rows: Block) -> Plan[tuple[Array, Block]]:
        """K-Means' centres and the sample's rows, after a pass that looks for small, far clusters."""
        if self.has_all_rows:
            return points, rows
        evidence = Evidence(self.method.geometry, self.sample)
        sums = yield from evidence.collect(points, new_slot())
        better = evidence.better_points(points, sums, Draws(self.seed, "far rows"))
        return points if better is None else better, evidence.rows(points, sums)[0]

    def on_sample(self, rows: Block, count: int, starts: list[str | Array]) -> Run[M]:
        """The run of least loss, the earliest among equals. A start is a name or centres."""
        with SampleSolver(self.method.geometry, rows, 32 * count) as solver:
            method = self.method.on(solver.geometry)
            rough = replace(method, tol=max(method.tol, method.rough_tol)) if len(rows) > FEW_ROWS else method
            runs = (
                solver.run(alternate(rough, self._first_model(rough, count, start, restart), self.max_iter))
                for restart, start in enumerate(starts)
            )
            best = min(runs, key=lambda run: run.loss)
            if rough.tol == method.tol:
                return best
            return solver.run(alternate(method, ready(best.model), self.max_iter))

    def on_all_rows(self, start: Plan[M]) -> Plan[Run[M]]:
        run = yield from alternate(self.method, start, self.max_iter)
        return replace(run, model=(yield from self.method.polished(run.model)))

    def _first_model(self, method: Method[M], count: int, start: str | Array, restart: int) -> Plan[M]:
        if isinstance(start, str):
            return method.seeded(start, self.sample, count, Draws(self.seed, f"start {restart}"))
        return method.start(start)
