"""Consensus: one partition from many."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from dclust.base.centroids import CentroidEstimator
from dclust.base.fields import record
from dclust.base.model import FitResult, RowOutput, required
from dclust.base.parameters import Rule, seed_of
from dclust.data.dataset import Dataset
from dclust.data.encoding import Columns, FitInput
from dclust.data.geometry import Geometry
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Plan
from dclust.methods.consensus.agreeing import (
    RULES,
    AgreementModel,
    agreement_fields,
    confidence_output,
)
from dclust.methods.consensus.agreement import Agreement
from dclust.methods.consensus.least_squares import LeastSquares
from dclust.methods.consensus.reaching import reach
from dclust.methods.consensus.reading import MemberColumns, as_members, member_columns


@record
class ConsensusModel(AgreementModel):
    """A consensus whose input columns are the members' labels."""

    @cached_property
    def agreement(self) -> Agreement:
        return required(self.stored_agreement).restored(self.columns.category_counts)

    def predictor(self) -> RowFunction:
        return self.agreement.labels

    def row_outputs(self) -> dict[str, RowOutput]:
        return confidence_output(self.agreement.confidence)

    def validated(self) -> Self:
        return replace(super().validated(), columns=MemberColumns(self.columns.schema, self.columns.levels))


class Consensus(CentroidEstimator[ConsensusModel]):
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

    model_class = ConsensusModel

    parameter_rules: ClassVar[dict[str, Rule]] = RULES

    def __init__(
        self, method: str = "ensemble", n_clusters: int | None = None, *, random_state: Any = 0
    ) -> None:
        self.method = method
        self.n_clusters = n_clusters
        self.random_state = random_state

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """`X` is rows x members: a NumPy, Dask or Zarr array, or a frame. `y` is ignored."""
        return super().fit(as_members(X), y, sample_weight)

    def encode_columns(self, dataset: Dataset) -> tuple[Columns, int]:
        return member_columns(dataset)

    def plan(self, data: FitInput) -> Plan[FitResult[ConsensusModel]]:
        counts, seed = data.columns.category_counts, seed_of(self.random_state)
        reached = yield from reach(data.table, counts, self.method, self.n_clusters, seed)
        classes, tally = reached.agreement.classes, reached.agreement.tally
        geometry = Geometry(classes.space, reached.profile, modal=False)
        points = np.zeros((reached.agreement.n_clusters, len(classes.space.share_weights)))
        points[:, classes.slots] = LeastSquares(classes, tally.sum(axis=1)).centres(tally).T
        model = ConsensusModel(
            columns=data.columns, centres=geometry.centres(points), **agreement_fields(reached)
        )
        return model.fit_result(geometry)
