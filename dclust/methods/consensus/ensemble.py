"""Ensemble: many clusterings of one table, and their consensus."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from dclust.base.centroids import CentroidEstimator
from dclust.base.estimator import Estimator, MemoryNeeds
from dclust.base.fields import record, stored
from dclust.base.model import FitResult, RowOutput, required
from dclust.base.parameters import MISSING, NOT_NEGATIVE, POSITIVE, Rule, one_of, seed_of, whole
from dclust.base.registry import new_estimator
from dclust.data.encoding import Columns, FitInput
from dclust.data.geometry import Geometry
from dclust.data.matrices.matrix import Matrix
from dclust.data.scaling import SCALES, standardised
from dclust.data.survey import survey
from dclust.engine.block import Array
from dclust.engine.per_row import ByRowNumber, RowFunction
from dclust.engine.reduction import Plan, together, wrapping
from dclust.engine.table import Table
from dclust.errors import InputError
from dclust.methods.consensus.agreeing import (
    RULES,
    AgreementModel,
    agreement_fields,
    confidence_output,
)
from dclust.methods.consensus.agreement import Agreement
from dclust.methods.consensus.estimator import Consensus
from dclust.methods.consensus.members import Member, StoredMembers
from dclust.methods.consensus.of_members import Jury, Members, OnLabels
from dclust.methods.consensus.reaching import reach
from dclust.methods.consensus.varied import Variant, Varying, varying_columns
from dclust.methods.kmeans.lloyd import Stop
from dclust.methods.kmeans.sample import sample_size
from dclust.methods.selection.counts import CLUSTER_COUNTS, candidates

USUAL_CLUSTERS = 8
FRACTION = Rule(lambda value: POSITIVE.allows(value) and value <= 1, "a number above 0, at most 1")


def _are_counts(value: Any) -> bool:
    try:
        return not one_of("auto").allows(value) and CLUSTER_COUNTS.allows(value)
    except InputError:  # its words are about n_clusters
        return False


MEMBER_COUNTS = Rule(_are_counts, "a whole number from 1, a list of them, or a rising range such as 5:20")


@record
class EnsembleModel(AgreementModel):
    """A consensus that holds its members, and so can label rows of features."""

    stored_members: StoredMembers | None = None  # None after a fit on a matrix
    matrix_stability: Array | None = stored("stability", default=None)

    @cached_property
    def members(self) -> list[Member]:
        return required(self.stored_members).restored(self.columns.schema)

    @cached_property
    def agreement(self) -> Agreement:
        return required(self.stored_agreement).restored(_class_counts(self.members))

    @cached_property
    def _jury(self) -> Jury:
        labellers = tuple(member.labeller() for member in self.members)
        return Jury(Members(labellers, _class_counts(self.members)), self.agreement)

    @property
    def stability_(self) -> Array:
        return required(self.matrix_stability) if self.matrix else self.agreement.stability

    @property
    def members_were_given(self) -> bool:
        return self.stored_members is None or self.stored_members.were_given

    def predictor(self) -> RowFunction:
        return self._jury.labels

    def row_outputs(self) -> dict[str, RowOutput]:
        return {} if self.matrix else confidence_output(self._jury.confidence)


class Ensemble(CentroidEstimator[EnsembleModel]):
    """The consensus of K-Means members that differ in start, K, rows or columns. They share their passes.

    Parameters
    ----------
    n_clusters : int or None
        Of the consensus, as for `Consensus`.
    n_members : int
    member_clusters : int, range, list, text such as "5:20" (both ends count), or None
        The members' K, spread evenly over these values. By default `n_clusters`, or 8 if that is None.
    row_fraction, column_fraction : float
        The share of the rows and of the columns on which each member is fitted. It then labels all rows.
    method : the criterion, as for `Consensus`
    init : "k-means++" or "random"
        How each member starts, once.
    max_iter : int
        The most iterations on all rows, after a member has converged on a sample.
    tol, random_state, scale, missing : as for `KMeans`

    Attributes
    ----------
    cluster_centers_ : array, clusters x columns
        The means of the consensus clusters, in the input's units. `predict` asks the members, not these.
    inertia_ : float
        The weighted sum of squared distances to those means, after scaling.
    labels_, confidence_, stability_, objective_ : as for `Consensus`
    cluster_sizes_, n_clusters_, n_iter_, n_passes_, n_features_in_, feature_names_in_
    """

    model_class = EnsembleModel

    _fitted_members: Sequence[Member] = ()
    parameter_rules: ClassVar[dict[str, Rule]] = RULES | {
        "n_clusters": RULES["n_clusters"]._replace(
            wanted="a whole number from 1, or None (a range of the members' K goes in member_clusters)"
        ),
        "n_members": whole(1),
        "member_clusters": MEMBER_COUNTS | one_of(None),
        "row_fraction": FRACTION,
        "column_fraction": FRACTION,
        "init": one_of("k-means++", "random"),
        "max_iter": whole(1),
        "tol": NOT_NEGATIVE,
        "scale": one_of(*SCALES),
        "missing": MISSING,
    }

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        n_members: int = 30,
        member_clusters: Any = None,
        row_fraction: float = 1.0,
        column_fraction: float = 1.0,
        method: str = "ensemble",
        init: str = "k-means++",
        max_iter: int = 10,
        tol: float = 1e-4,
        random_state: Any = 0,
        scale: str = "none",
        missing: str = "partial",
    ) -> None:
        self.n_clusters = n_clusters
        self.n_members = n_members
        self.member_clusters = member_clusters
        self.row_fraction = row_fraction
        self.column_fraction = column_fraction
        self.method = method
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.scale = scale
        self.missing = missing

    @classmethod
    def of_members(cls, members: Sequence[Estimator[Any]], **parameters: Any) -> Self:
        """One whose fit takes these as its members. They must be fitted, on the columns that it will get."""
        if not members:
            raise InputError("the consensus has no members; give at least one")
        ensemble = cls(n_members=len(members), **parameters)
        ensemble._fitted_members = [Member(member) for member in members]
        return ensemble

    def work_per_row(self, columns: Columns) -> int:
        return int(self.n_members) * super().work_per_row(columns)

    def plan(self, data: FitInput) -> Plan[FitResult[EnsembleModel]]:
        if data.matrix is not None:
            return self._on_matrix(data.matrix, data.columns)
        table, columns, seed, place = data.table, data.columns, seed_of(self.random_state), data.place
        counts = [] if self._fitted_members else self._member_counts(table)
        size = sample_size(max(counts), len(columns.schema.columns)) if counts else 0
        profile, sample = yield from survey(table, columns.category_counts, size, seed)
        geometry = Geometry(standardised(profile, self.scale), profile, modal=False)
        labellers: list[RowFunction]
        if members := list(self._fitted_members):
            if any(member.estimator.get_model().columns.schema != columns.schema for member in members):
                raise InputError(f"{place}: a member was fitted on other columns; fit all on the same input")
            labellers = [member.labeller(place=place) for member in members]
        else:
            if (max(counts) > 1 or self.column_fraction < 1) and not varying_columns(geometry).any():
                raise InputError(
                    f"{place}: every column is constant, so nothing tells rows apart; check the input"
                )
            stop, fractions = Stop(self.max_iter, self.tol), (self.row_fraction, self.column_fraction)
            varying = Varying(geometry, sample, self.init, stop, *fractions, seed)
            variants = yield from together(
                [varying.fit(number, count) for number, count in enumerate(counts)]
            )
            members = [_as_member(variant, columns) for variant in variants]
            labellers = [
                member.labeller(variant.nearest) for member, variant in zip(members, variants, strict=True)
            ]
        voters = Members(tuple(labellers), _class_counts(members))
        reaching = reach(table, voters.class_counts, self.method, self.n_clusters, seed)
        reached = yield from wrapping(reaching, partial(OnLabels, voters))
        stored_members = StoredMembers.of(members, were_given=bool(self._fitted_members))
        model = EnsembleModel(columns=columns, stored_members=stored_members, **agreement_fields(reached))
        jury = Jury(voters, reached.agreement)  # these voters have cached their labels of the fitted rows
        return FitResult(model, geometry, jury.labels, confidence_output(jury.confidence))

    def _on_matrix(self, matrix: Matrix, columns: Columns) -> FitResult[EnsembleModel]:
        """Join members that were fitted on a precomputed matrix, and so hold their labels."""
        labels = np.column_stack([member.estimator.labels_ for member in self._fitted_members])
        agreed = Consensus(self.method, self.n_clusters, random_state=self.random_state).fit(labels)
        model = EnsembleModel(
            columns=columns,
            n_clusters_=agreed.n_clusters_,
            n_iter_=agreed.n_iter_,
            objective_=agreed.objective_,
            matrix_stability=agreed.stability_,
        )
        fit = model.matrix_result(matrix, agreed.labels_)
        return replace(fit, outputs=confidence_output(ByRowNumber(agreed.confidence_)))

    def set_model(self, model: EnsembleModel) -> None:
        super().set_model(model)
        if model.matrix is None:
            self._fitted_members = model.members if model.members_were_given else ()

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        count = self._offered_counts[-1]
        values = int(self.n_members) * count * data.columns.point_width
        return MemoryNeeds(count, values, chooses_k=self.n_clusters is None)

    @property
    def _offered_counts(self) -> Sequence[int]:
        given = (
            self.member_clusters if self.member_clusters is not None else self.n_clusters or USUAL_CLUSTERS
        )
        return candidates(given) or ()

    def _member_counts(self, table: Table) -> list[int]:
        counts = self._offered_counts
        if counts[-1] > table.n_rows:
            raise InputError(
                f"{table.form.place}: members of {counts[-1]:,} clusters cannot be made of "
                f"{table.n_rows:,} rows; ask for fewer clusters"
            )
        return [counts[(2 * at + 1) * len(counts) // (2 * self.n_members)] for at in range(self.n_members)]


def _class_counts(members: list[Member]) -> tuple[int, ...]:
    return tuple(int(member.estimator.n_clusters_) for member in members)


def _as_member(variant: Variant, columns: Columns) -> Member:
    """Return a K-Means member. No pass measures it, so it has no sizes or inertia."""
    centres = variant.nearest.centres
    estimator = new_estimator("kmeans").set_params(n_clusters=len(centres))
    estimator.set_model(
        estimator.model_class(
            columns=Columns(columns.schema), n_clusters_=len(centres), centres=centres, n_iter_=variant.n_iter
        )
    )
    return Member(estimator, variant.used)
