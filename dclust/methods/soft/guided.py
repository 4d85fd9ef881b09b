"""Fuzzy centres creep towards their place, so between passes a sample does the creeping.

After a pass, the sums at any nearby centres are close to the sample's there, plus what the sample lacked in
that pass. A fit still ends only when a plain step on all rows has settled.
"""

import operator
from dataclasses import dataclass, replace

from dclust.engine.block import Array
from dclust.engine.reduction import Plan
from dclust.methods.alternating.loop import Run, alternate
from dclust.methods.alternating.method import Step, ready
from dclust.methods.alternating.search import Search
from dclust.methods.kmeans.sample import MOST_ITERATIONS, SampleSolver
from dclust.methods.soft.fuzzy import Fuzzy, FuzzyCentres
from dclust.methods.soft.sums import SoftSums

LEAST_RATIO = 2  # of all rows to the sample's, for its iterations to be worth while
LEAST_TRUST = 2**-6  # the share of a leap that is taken. It is halved whenever one makes the objective worse
PRECISION = 1e-5  # of the sample's last step, as a share of the pass's


@dataclass(frozen=True)
class GuidedSearch(Search[FuzzyCentres]):
    method: Fuzzy

    def on_all_rows(self, start: Plan[FuzzyCentres]) -> Plan[Run[FuzzyCentres]]:
        geometry = self.method.geometry
        if geometry.modal or geometry.profile.n_counted < LEAST_RATIO * len(self.sample.rows):
            return (yield from super().on_all_rows(start))
        model, trust, n_iter = (yield from start), 1.0, 0
        best: Step[FuzzyCentres] | None = None
        while True:
            sums, n_iter = (yield from self.method.sums(model)), n_iter + 1
            is_misled = best is not None and model is not best.model and not sums.objective < best.loss
            if best is None or not is_misled:
                best = self.method.update(model, sums)
            if (settled := best.change <= self.method.tol) or n_iter == self.max_iter:
                return Run(best.model, best.loss, n_iter, settled)
            trust /= 2 if is_misled else 1
            if is_misled or trust < LEAST_TRUST:
                model = best.model
            else:
                leap = self._further(model, sums, best).points - best.model.points
                model = replace(model, points=best.model.points + trust * leap)

    def _further(self, model: FuzzyCentres, sums: SoftSums, step: Step[FuzzyCentres]) -> FuzzyCentres:
        with SampleSolver(self.method.geometry, self.sample.block, 4 * len(model)) as solver:
            sampled = solver.run(self.method.on(solver.geometry).sums(model))
            lacking = SoftSums._make(map(operator.sub, sums, sampled))
            method = _Corrected(
                solver.geometry, step.change * PRECISION, model.fuzziness, lacking, model.points
            )
            return solver.run(alternate(method, ready(step.model), MOST_ITERATIONS)).model


@dataclass(frozen=True)
class _Corrected(Fuzzy):
    lacking: SoftSums
    origin: Array  # the centres that its deviations are from

    def sums(self, model: FuzzyCentres) -> Plan[SoftSums]:
        sampled = yield from super().sums(model)
        sums = SoftSums._make(map(operator.add, sampled, self.lacking))
        back = (self.origin - model.points)[:, : self.geometry.space.n_numeric]
        return sums._replace(deviations=sums.deviations + self.lacking.present * back)
