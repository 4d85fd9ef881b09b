"""A fit of all the rows: sequential up to one strip, and a map-reduce over strips beyond."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.sums import ClusterSums
from dclust.engine.block import Array, Block
from dclust.engine.per_row import Labelled
from dclust.engine.progress import watcher
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan, Reduction, Together
from dclust.engine.sampling import Picked
from dclust.engine.strips import InStrips, strip_rows
from dclust.methods.incremental.clusters import Clusters
from dclust.methods.incremental.epochs import InMemory, Outcome, Visiting
from dclust.methods.incremental.starting import Start
from dclust.methods.kmeans.assignment import Assignment, new_slot
from dclust.methods.kmeans.errors import Costliest, weighted_errors
from dclust.methods.kmeans.far_rows import Evidence
from dclust.methods.kmeans.lloyd import Stop, lloyd
from dclust.methods.kmeans.pairs import in_row_order

SAMPLE_SWEEPS = 10  # that bring seeds to rest, before strips start from them
SECOND_LOOKS = 2
WORTH_A_LOOK = 2e-3  # the share of the error that lies beyond the usual distances


@dataclass(frozen=True)
class Fitting:
    geometry: Geometry
    sample: Picked  # all the rows, if they are one strip
    start: Start
    visiting: Visiting
    stop: Stop

    def run(self, points: Array | None) -> Plan[Outcome]:
        watcher().begin("Searching a sample", None)
        geometry, start, max_epochs = self.geometry, self.start, self.stop.max_iter
        points = start.points(geometry, self.sample) if points is None else points
        if geometry.profile.n_rows <= strip_rows(geometry.space.n_columns):
            rows = InMemory(geometry, in_row_order(self.sample), self.visiting)
            if start.is_solved:
                return rows.from_partition(points, max_epochs)
            return rows.from_seeds(points, start.seed_weight, max_epochs)
        clusters = yield from self._first_epoch(points)
        return (yield from self._later_epochs(clusters)) if max_epochs > 1 else Outcome(clusters, 1)

    def _first_epoch(self, points: Array) -> Plan[Clusters]:
        """Each strip starts from the sample's clusters, at the weight that they have in all the rows. So a
        strip from one cluster cannot drag the other centres off.

        If far rows show that the sample missed a cluster, the epoch begins again from a better start.
        """
        geometry, evidence, looks = self.geometry, Evidence(self.geometry, self.sample), 0
        sample, draws = InMemory(geometry, self.sample.block, Visiting()), Draws(self.start.seed, "far rows")
        shared = sample.from_partition(points, 0 if self.start.is_solved else SAMPLE_SWEEPS).clusters
        while True:
            centres = shared.centres
            errors = weighted_errors(centres, sample.rows.labelled(centres.labels(sample.rows)))
            usual = 2 * float(np.quantile(errors / sample.rows.row_weights, 0.99))
            wanted: list[Reduction[Any, Any]] = [
                ClusterSums(geometry.summing, len(centres)),
                _Outlying(evidence.far_count, centres, usual),
            ]
            sums, far = yield InStrips(
                Labelled(_Joining(shared, self.visiting), Together(wanted)),
                strip_rows(geometry.space.n_columns),
                geometry.profile.n_rows,
            )
            clusters = Clusters.of_sums(geometry, sums, centres.points)
            if (
                not self.start.is_solved
                or looks == SECOND_LOOKS
                or far.scores.sum() <= WORTH_A_LOOK * errors.sum()
            ):
                return clusters
            evidence.add(far)
            if (better := evidence.better_points(clusters.centres.points, sums, draws)) is None:
                return clusters
            known = InMemory(geometry, evidence.rows(clusters.centres.points, sums)[0], Visiting())
            shared, looks = known.from_partition(better, 0).clusters, looks + 1

    def _later_epochs(self, clusters: Clusters) -> Plan[Outcome]:
        """No row's cluster is kept for it to leave, so the centres hold still during a pass: Lloyd's step."""
        geometry, slot = self.geometry, new_slot()
        stop = self.stop._replace(max_iter=self.stop.max_iter - 2)
        run = yield from lloyd(geometry, clusters.centres.points, stop, slot)
        sums, _ = yield Assignment(geometry.centres(run.points), geometry.summing, slot)
        return Outcome(Clusters.of_sums(geometry, sums, run.points), run.n_iter + 2)


@dataclass(frozen=True)
class _Joining:
    """The clusters that a strip's rows join, one by one."""

    shared: Clusters
    visiting: Visiting

    def __call__(self, strip: Block) -> Array:
        labels = np.full(len(strip), -1, np.int32)
        self.visiting.sweep(self.shared, strip, labels, 1)
        return labels


@dataclass(frozen=True)
class _Outlying(Costliest):
    """Scores only what a row costs beyond the usual distance."""

    usual: float

    def score(self, block: Block) -> Array:
        return np.asarray((self.centres.to_own(block) - self.usual) * block.row_weights)
