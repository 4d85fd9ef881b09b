"""The distinct rows of a table in memory, as entities."""

import numpy as np

from dclust.data.centres import Centres
from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.per_row import Gather
from dclust.engine.sampling import Picked, copies_in
from dclust.methods.kmeans.sample import pair_work
from dclust.methods.micro.entities import Entities

FEWEST_COMPLETE = 0.1  # of the rows. Fewer would be far from most, and then the mean fills gaps better


def of_rows(geometry: Geometry, picked: Picked) -> Entities:
    """`picked` holds every row that has a weight and a value."""
    order = np.argsort(picked.rows)
    rows, numbers = picked.block.take(order), picked.rows[order]
    firsts = copies_in(rows)[0]
    points = _filled(geometry, rows.take(firsts))
    # A row with a gap may lie on an earlier one, and so leave its own point empty.
    used, firsts, labels = np.unique(
        nearest_of(geometry.centres(points), rows), return_index=True, return_inverse=True
    )
    nearest = geometry.centres(points[used])
    sums = geometry.summing.of_labelled(rows.labelled(labels), len(used))
    entity_of_row = np.full(geometry.profile.n_rows, -1)
    entity_of_row[numbers] = labels
    return Entities(
        geometry, nearest, nearest.points, sums, np.zeros(len(used)), numbers[firsts], entity_of_row
    )


def nearest_of(centres: Centres, rows: Block) -> Array:
    with Job.on_sample(rows, len(centres) * pair_work(centres.space.n_columns)) as job:
        return job.reduce(Gather(centres.labels))


def _filled(geometry: Geometry, rows: Block) -> Array:
    """Gaps take the values of the nearest complete row: means would make bridges between clusters."""
    points, n_numeric = geometry.points_at(rows), geometry.space.n_numeric
    gaps = np.hstack([np.isnan(rows.numbers), rows.codes < 0])
    has_gap = np.asarray(gaps[:, ~gaps.all(axis=0)].any(axis=1))
    if not has_gap.any() or np.mean(~has_gap) < FEWEST_COMPLETE:
        return points
    complete = points[~has_gap]
    complete = complete[np.lexsort(complete.T)]  # so that no order of the rows breaks a tie
    donors = complete[nearest_of(geometry.centres(complete), rows.take(has_gap))]
    widths = [1] * n_numeric + [count + 1 for count in geometry.space.category_counts]
    points[has_gap] = np.where(gaps[has_gap].repeat(widths, axis=1), donors, points[has_gap])
    return points
