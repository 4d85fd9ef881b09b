"""The plan that turns a table into entities."""

import numpy as np

from dclust.data.encoding import Columns
from dclust.data.geometry import Geometry
from dclust.engine.block import Array
from dclust.engine.per_row import Labelled
from dclust.engine.progress import watcher
from dclust.engine.randomness import Draws
from dclust.engine.reduction import Plan, Together
from dclust.engine.sampling import Picked, distinct
from dclust.engine.table import Table
from dclust.methods.kmeans.assignment import new_slot
from dclust.methods.kmeans.lloyd import Stop, lloyd
from dclust.methods.kmeans.sample import SampleSolver, sample_size
from dclust.methods.micro.entities import Entities
from dclust.methods.micro.far_rows import FarRows, mended, spread_over
from dclust.methods.micro.rows import nearest_of
from dclust.methods.micro.seeding import seeded
from dclust.methods.micro.summaries import Summarising, of_summaries

ROWS_PER_MICRO_CLUSTER, FEWEST_ROWS = 64, 2**12
ITERATIONS = 10
FAR_SHARE = 16  # far rows may add one micro-cluster for so many


def rows_for(table: Table, columns: Columns, count: int | None) -> int:
    """The size of the sample that so many micro-clusters start from; with None, all rows."""
    if count is None:
        return table.n_rows
    affordable = sample_size(count, len(columns.schema.columns))
    return min(max(ROWS_PER_MICRO_CLUSTER * count, FEWEST_ROWS), affordable)


def micro_clusters(geometry: Geometry, sample: Picked, count: int, seed: int) -> Plan[Entities]:
    watcher().begin("Finding micro-clusters", None)
    centres = geometry.centres(_quantised(geometry, sample, count, seed))
    reach = centres.to_own(sample.block.labelled(nearest_of(centres, sample.block))).max()
    far_count = max(len(sample.rows) // FAR_SHARE, 1)
    both = Together([Summarising(centres, geometry.summing), FarRows(far_count, centres)])
    summaries, far = yield Labelled(centres.labels, both)

    # A row within `rest` of its own point cannot prefer one that is over twice as far from that.
    rest = far.scores[-1] if len(far.rows) == far_count else 0
    has_all_far_rows = rest <= reach
    new = spread_over(geometry, far, max(reach, 4 * rest * has_all_far_rows), max(count // FAR_SHARE, 1))
    if len(new):
        centres = geometry.centres(np.vstack([centres.points, new]))
        summarising = Summarising(centres, geometry.summing)
        can_mend = has_all_far_rows and not geometry.profile.gaps.any()  # gaps break the triangle inequality
        summaries = mended(summarising, summaries, far) if can_mend else None
        summaries = summaries or (yield Labelled(centres.labels, summarising))
    return of_summaries(geometry, centres.points, summaries)


def _quantised(geometry: Geometry, sample: Picked, count: int, seed: int) -> Array:
    rows = distinct(sample.block)
    if len(rows) <= count:
        return geometry.points_at(rows)
    with SampleSolver(geometry, rows, count) as solver:
        start = seeded(solver, count, Draws(seed, "micro-clusters"))
        return solver.run(lloyd(solver.geometry, start, Stop(ITERATIONS, 0), new_slot())).points
