"""Ensemble: many clusterings of one table, and their consensus."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.matrices.matrix import Matrix
from dclust.data.scaling import SCALES, standardised
from dclust.data.survey import survey
from dclust.engine.job import Job
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Plan, together
from dclust.errors import InputError
from dclust.methods.base import Clusterer, Found
from dclust.methods.columns import Columns
from dclust.methods.consensus.agreeing import CONFIDENCE, RULES, Agreeing
from dclust.methods.consensus.agreement import Agreement
from dclust.methods.consensus.estimator import Consensus
from dclust.methods.consensus.members import Member, members_in, with_members
from dclust.methods.consensus.of_members import Jury, Members, agree
from dclust.methods.consensus.sections import members_section
from dclust.methods.consensus.varied import Variant, Varying, varying_columns
from dclust.methods.kmeans.estimators import KMeans
from dclust.methods.kmeans.lloyd import Stop
from dclust.methods.kmeans.sample import sample_size
from dclust.methods.matrices import Partition
from dclust.methods.parameters import MISSING, NOT_NEGATIVE, POSITIVE, Rule, one_of, seed_of, whole
from dclust.methods.selection.counts import CLUSTER_COUNTS, candidates
from dclust.methods.storage import Saved
from dclust.report.sections import Section

USUAL_CLUSTERS = 8
FRACTION = Rule(lambda value: POSITIVE.allows(value) and value <= 1, "a number above 0, at most 1")


def _are_counts(value: Any) -> bool:
    try:
        return not one_of("auto").allows(value) and CLUSTER_COUNTS.allows(value)
    except InputError:  # its words are about n_clusters
        return False


MEMBER_COUNTS = Rule(_are_counts, "a whole number from 1, a list of them, or a rising range such as 5:20")


class Ensemble(Agreeing):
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

    _method = "ensemble"
    _fitted_members: Sequence[Member] = ()
    _rules: ClassVar[dict[str, Rule]] = RULES | {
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
    def _of(cls, members: Sequence[Clusterer], **parameters: Any) -> Self:
        """One whose fit takes these as its members. They must be fitted, on the columns that it will get."""
        if not members:
            raise InputError("the consensus has no members; give at least one")
        ensemble = cls(n_members=len(members), **parameters)
        ensemble._fitted_members = [Member(member) for member in members]
        return ensemble

    def _work_per_row(self, columns: Columns) -> int:
        return int(self.n_members) * super()._work_per_row(columns)

    def _most_clusters(self) -> int:
        return self._offered_counts[-1]

    def _model_values(self, count: int, width: int) -> int:
        return int(self.n_members) * count * width

    def _find(self, job: Job, columns: Columns) -> Plan[Found]:
        seed, place = seed_of(self.random_state), job.table.form.place
        counts = [] if self._fitted_members else self._member_counts(job)
        size = sample_size(max(counts), len(columns.schema.columns)) if counts else 0
        profile, sample = yield from survey(job.table, columns.category_counts, size, seed)
        geometry = Geometry(standardised(profile, self.scale), profile, modal=False)
        labellers: list[RowFunction]
        if members := list(self._fitted_members):
            if any(member.estimator._columns.schema != columns.schema for member in members):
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
        found = yield from agree(
            job,
            labellers,
            _class_counts(members),
            geometry,
            method=self.method,
            n_clusters=self.n_clusters,
            seed=seed,
        )
        return found._replace(conclusion=self._conclusion(found.conclusion, members))

    def _cluster_matrix(self, matrix: Matrix) -> Partition:
        labels = np.column_stack([member.estimator.labels_ for member in self._fitted_members])
        agreed = Consensus(self.method, self.n_clusters, random_state=self.random_state).fit(labels)
        results = {"objective_": agreed.objective_, "n_iter_": agreed.n_iter_}
        per_row = {CONFIDENCE: agreed.confidence_}
        return Partition(
            agreed.labels_, results, {"stability": agreed.stability_}, per_row, agreed.n_clusters_
        )

    def _adopt_matrix(self, state: Saved) -> None:
        self.stability_ = state.arrays["stability"]

    @property
    def _offered_counts(self) -> Sequence[int]:
        given = (
            self.member_clusters if self.member_clusters is not None else self.n_clusters or USUAL_CLUSTERS
        )
        return candidates(given) or ()

    def _member_counts(self, job: Job) -> list[int]:
        counts = self._offered_counts
        if counts[-1] > job.table.n_rows:
            raise InputError(
                f"{job.table.form.place}: members of {counts[-1]:,} clusters cannot be made of "
                f"{job.table.n_rows:,} rows; ask for fewer clusters"
            )
        return [counts[(2 * at + 1) * len(counts) // (2 * self.n_members)] for at in range(self.n_members)]

    def _conclusion(self, conclusion: Plan[Saved], members: list[Member]) -> Plan[Saved]:
        state = yield from conclusion
        state.description["members_were_given"] = bool(self._fitted_members)
        return with_members(state, members)

    def _adopt(self, state: Saved) -> None:
        super()._adopt(state)
        members = members_in(state, self._columns.schema)
        self._fitted_members = members if state.description["members_were_given"] else ()
        counts = _class_counts(members)
        agreement = Agreement.from_arrays(state.arrays, counts)
        self._jury = Jury(Members(tuple(member.labeller() for member in members), counts), agreement)
        self.stability_ = agreement.stability

    def _sections(self) -> list[Section]:
        """Given members are a pipeline's steps, which its report compares anyway."""
        if self._entities or self._fitted_members:
            return []
        names = [str(number) for number in range(len(self._jury.members.labellers))]
        return members_section(self._jury.agreement, names)

    def _judge(self) -> Jury:
        return self._jury


def _class_counts(members: list[Member]) -> tuple[int, ...]:
    return tuple(int(member.estimator.n_clusters_) for member in members)


def _as_member(variant: Variant, columns: Columns) -> Member:
    """No pass measures a member, so it has no sizes or inertia."""
    centres = variant.nearest.centres
    arrays = {
        "points": centres.points,
        "factors": centres.space.factors,
        "share_weights": centres.space.share_weights,
        "sizes": np.empty(0, np.int64),
    }
    estimator = KMeans(len(centres))
    estimator._become(Columns(columns.schema), Saved({"results": {"n_iter_": variant.n_iter}}, arrays))
    return Member(estimator, variant.used)
