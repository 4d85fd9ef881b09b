"""Consensus: one partition from many."""

from typing import Any, ClassVar, Self

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.geometry import Geometry
from dclust.engine.job import Job
from dclust.engine.reduction import Plan
from dclust.methods.base import Found
from dclust.methods.centroids import found_centres
from dclust.methods.columns import Columns
from dclust.methods.consensus.agreeing import CONFIDENCE, RULES, Agreeing
from dclust.methods.consensus.agreement import Agreement
from dclust.methods.consensus.least_squares import LeastSquares
from dclust.methods.consensus.reaching import reach
from dclust.methods.consensus.reading import MemberColumns, as_members, member_columns
from dclust.methods.consensus.sections import members_section
from dclust.methods.parameters import Rule, seed_of
from dclust.methods.storage import Saved
from dclust.report.sections import Section


class Consensus(Agreeing):
    """The partition that agrees best with many others, in time linear in the rows.

    It is fitted on labels, rows x members: whole numbers from 0, or text in a frame. Members may differ in
    their number of classes, and hold -1 or NaN for a row that they did not label.

    Parameters
    ----------
    method : "ensemble", "combined", "concordant", "squared_independence", "jordan", "belson" or "vote"
        "ensemble" is Mirkin's least-squares criterion. The others find the number of clusters themselves.
    n_clusters : int or None
        For "ensemble", the number of clusters: by default the members' median. For the others, a cap.
    random_state : int, NumPy generator or None

    Attributes
    ----------
    labels_ : int32 array
        NumPy for input in memory, else a lazy Dask array. -1 for a row that no member labels.
    confidence_ : float64 array, lazy if `labels_` is
        For each row, the share of its cluster mates that a member puts with it, over all members.
        NaN for a row with no mate.
    stability_ : array
        For each cluster, the share of its pairs of rows that a member keeps together, over all members.
    objective_ : float
        The value of the criterion. Higher is better.
    cluster_centers_ : array, clusters x members
        Each member's commonest label in each cluster.
    inertia_ : float
        The squared error of the members' one-hot labels about their clusters' means.
    cluster_sizes_, n_clusters_, n_iter_, n_passes_, n_features_in_, feature_names_in_
    """

    _method = "consensus"
    _rules: ClassVar[dict[str, Rule]] = RULES

    def __init__(
        self, method: str = "ensemble", n_clusters: int | None = None, *, random_state: Any = 0
    ) -> None:
        self.method = method
        self.n_clusters = n_clusters
        self.random_state = random_state

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """`X` is rows x members: a NumPy, Dask or Zarr array, or a frame. `y` is ignored."""
        return super().fit(as_members(X), y, sample_weight)

    def _read_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        return member_columns(dataset)

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        agreement, profile, results = yield from reach(
            job.table, columns.category_counts, self.method, self.n_clusters, seed_of(self.random_state)
        )
        classes, tally = agreement.classes, agreement.tally
        geometry = Geometry(classes.space, profile, modal=False)
        points = np.zeros((agreement.n_clusters, len(classes.space.share_weights)))
        points[:, classes.slots] = LeastSquares(classes, tally.sum(axis=1)).centres(tally).T
        centres = geometry.centres(points)
        found = found_centres(geometry, centres, agreement.labels, results, **agreement.to_arrays())
        return found._replace(per_row={CONFIDENCE: agreement.confidence})

    def _adopt(self, state: Saved) -> None:
        self._columns = MemberColumns(self._columns.schema, self._columns.levels)
        super()._adopt(state)
        self._agreement = Agreement.from_arrays(state.arrays, self._columns.category_counts)
        self.stability_ = self._agreement.stability

    def _sections(self) -> list[Section]:
        return members_section(self._agreement, list(self._columns.categories))

    def _judge(self) -> Agreement:
        return self._agreement
