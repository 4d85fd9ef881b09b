"""Ensemble fits many clusterings of one table in shared passes, and finds their consensus."""

import uuid
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dclust.algorithms.choose_k import candidates
from dclust.algorithms.lloyd import NearestCenter, StoppingRule, lloyd, new_cache_key
from dclust.algorithms.sample import SampleSolver, sample_size
from dclust.algorithms.seeding import SEEDINGS
from dclust.base.centroids import CentroidEstimator
from dclust.base.estimator import Estimator, MemoryNeeds
from dclust.base.model import FitResult, RowOutput, required
from dclust.base.parameters import (
    CLUSTER_COUNTS,
    MISSING,
    NOT_NEGATIVE,
    POSITIVE,
    Constraint,
    one_of,
    seed_of,
    whole,
)
from dclust.base.registry import new_estimator, restore
from dclust.base.storage import Saved, record, stored
from dclust.data.centers import MetricContext
from dclust.data.dataset import Schema
from dclust.data.matrix import Matrix
from dclust.data.profile import profile_and_sample
from dclust.data.scaling import SCALES, standardized
from dclust.engine.block import Array, Block, Form, Table, frozen
from dclust.engine.per_row import ByRowNumber, RowFunction
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Partial, Plan, Reduction, Result, Wrapped, together, wrapping
from dclust.engine.sampling import RNG, SampledRows, distinct, uniform
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.consensus.agreement import Agreement
from dclust.methods.consensus.criteria import reach
from dclust.methods.consensus.estimator import (
    RULES,
    AgreementModel,
    Consensus,
    agreement_fields,
    confidence_output,
)

# Fitted estimators as members of a consensus: how they label a block, and how they are stored together.


class Member(NamedTuple):
    estimator: Estimator[Any]
    used: Array | None = None  # whether it looks at each column of a block, numbers first; None for all

    def labeler(self, label: RowFunction | None = None, place: str = "input") -> RowFunction:
        """`label` stands in for the estimator's own function, and gives the same labels."""
        model = self.estimator.get_model()
        form = model.columns.read(Table(np.empty((0, 0)), form=Form(place))).form
        return _MemberLabels(label or model.predictor(), form, self.used)


@dataclass(frozen=True)
class _MemberLabels:
    label: RowFunction
    form: Form
    used: Array | None

    def __call__(self, block: Block) -> Array:
        block = replace(block, labels=None)
        labels = self.label(block if self.form.adapt is None else self.form.adapt(block))
        if self.used is None:
            return labels
        numeric, categorical = np.split(self.used, [block.numeric.shape[1]])
        seen = replace(
            block, numeric=block.numeric[:, numeric], categorical=block.categorical[:, categorical]
        )
        return np.where(seen.has_values(), labels, -1)


@record
class StoredMembers:
    """Each member as `save` would write it, less the schema, which all share."""

    descriptions: list[dict[str, Any]] = stored("members", "description")
    were_given: bool = stored("members_were_given", "description")  # as the steps of a pipeline are
    arrays: dict[str, Array] = stored("member_*")  # under "NUMBER.NAME"
    used_columns: dict[str, Array] = stored("columns_of_member_*")  # under "NUMBER"

    @classmethod
    def of(cls, members: Sequence[Member], were_given: bool) -> Self:
        stored_members = cls(descriptions=[], were_given=were_given, arrays={}, used_columns={})
        for number, (estimator, used) in enumerate(members):
            description, arrays = estimator.to_saved()
            stored_members.descriptions.append(
                {key: value for key, value in description.items() if key != "schema"}
            )
            stored_members.arrays.update({f"{number}.{name}": values for name, values in arrays.items()})
            if used is not None:
                stored_members.used_columns[str(number)] = used
        return stored_members

    def restored(self, schema: Schema) -> list[Member]:
        arrays: dict[str, dict[str, Array]] = {}
        for key, values in self.arrays.items():
            owner, _, name = key.partition(".")
            arrays.setdefault(owner, {})[name] = values
        members = []
        for number, description in enumerate(self.descriptions):
            estimator = restore(Saved(description | {"schema": asdict(schema)}, arrays[str(number)]))
            members.append(Member(estimator, self.used_columns.get(str(number))))
        return members


# A consensus over blocks of features, which the members turn into labels as they are read.


STRIP_LABELS = 2**22  # blocks are sized for their features, which may be far fewer than the members


@dataclass(frozen=True)
class Members:
    labelers: tuple[RowFunction, ...]
    class_counts: tuple[int, ...]  # each labeler gives -1 or a label below its count
    slot: str = field(default_factory=lambda: uuid.uuid4().hex)

    def strips(self, block: Block) -> Iterator[Block]:
        """The block in parts, with the members' labels as their codes."""
        labels = block.cache.memoized(self.slot, lambda: self._labels(block))
        step = max(STRIP_LABELS // len(self.labelers), 1)
        bare = replace(block, numeric=block.numeric[:, :0], categorical=block.categorical[:, :0])
        for first in range(0, len(block), step):
            rows = slice(first, first + step)
            yield replace(
                bare.take(rows), start=block.start + first, categorical=frozen(labels[:, rows].T, np.int32)
            )

    def _labels(self, block: Block) -> Array:
        """Members x rows, in the narrowest type, so that many blocks' labels can be kept."""
        labels = np.empty((len(self.labelers), len(block)), np.min_scalar_type(-max(self.class_counts)))
        for own, labeler in zip(labels, self.labelers, strict=True):
            own[:] = labeler(block)
        return labels


@dataclass(frozen=True)
class OnLabels(Wrapped[Partial, Result]):
    """Another reduction, on the members' labels in place of the features."""

    members: Members
    inner: Reduction[Partial, Result]

    def map(self, block: Block) -> Partial:
        return reduce(self.inner.combine, map(self.inner.map, self.members.strips(block)))


@dataclass(frozen=True)
class Jury:
    """The members and their consensus, for blocks of features."""

    members: Members
    agreement: Agreement

    def labels(self, block: Block) -> Array:
        return np.concatenate([self.agreement.labels(strip) for strip in self.members.strips(block)])

    def confidence(self, block: Block) -> Array:
        return np.concatenate([self.agreement.confidence(strip) for strip in self.members.strips(block)])


# K-Means members that differ in their start, their K, their rows and their columns.


class Variant(NamedTuple):
    nearest: NearestCenter
    used: Array | None  # of a block's columns, numbers first; None for all
    n_iter: int


@dataclass(frozen=True)
class Varying:
    context: MetricContext
    sample: SampledRows
    init: str
    stop: StoppingRule
    row_fraction: float
    column_fraction: float
    seed: int

    def fit(self, number: int, n_clusters: int) -> Plan[Variant]:
        """One start, solved on the sample, so that it needs few iterations on all rows."""
        current_progress().begin("Starting the members on a sample", None)
        draws, slot = RNG(self.seed, f"member {number}"), new_cache_key()
        used = self._columns(draws)
        context = self.context if used is None else _blind_to(~used, self.context)
        points = self._on_sample(context, n_clusters, draws)
        if self.row_fraction == 1:
            run = yield from lloyd(context, points, self.stop, slot)
        else:
            # Sums must be laid out for weights, which the table itself may lack.
            profile = replace(context.profile, weight_range=context.profile.weight_range or (1.0, 1.0))
            drawn = _RowDraw(self.seed, f"rows of member {number}", self.row_fraction)
            plan = lloyd(replace(context, profile=profile), points, self.stop, slot)
            run = yield from wrapping(plan, lambda reduction: _OnDrawnRows(drawn, reduction))
        return Variant(NearestCenter(context.centers(run.points), slot), used, run.n_iter)

    def _on_sample(self, context: MetricContext, n_clusters: int, draws: RNG) -> Array:
        """Apart from the plan, which would hold each member's copy of the sample until all have ended."""
        sample = self._thinned(draws, n_clusters)
        start = SEEDINGS[self.init](context, sample, n_clusters, draws)
        with SampleSolver(context, distinct(sample.block), n_clusters) as solver:
            return solver.solve(start).points

    def _columns(self, draws: RNG) -> Array | None:
        if self.column_fraction == 1:
            return None
        useful = np.flatnonzero(varying_columns(self.context))
        order = np.argsort(draws.uniform(len(useful)), kind="stable")
        chosen = useful[order[: max(round(self.column_fraction * len(useful)), 1)]]
        return np.isin(np.arange(self.context.scaling.n_columns), chosen)

    def _thinned(self, draws: RNG, n_clusters: int) -> SampledRows:
        block, rows, scores = self.sample
        if self.row_fraction == 1:
            return self.sample
        count = max(round(self.row_fraction * len(rows)), n_clusters)
        kept = np.sort(np.argsort(draws.uniform(len(rows)), kind="stable")[:count])
        return SampledRows(block.take(kept), rows[kept], scores[kept])


def varying_columns(context: MetricContext) -> Array:
    """Numbers first."""
    profile = context.profile
    categorical = [np.count_nonzero(shares) > 1 for shares in profile.shares]
    return np.concatenate([profile.low < profile.high, np.array(categorical, bool)])


def _blind_to(unused: Array, context: MetricContext) -> MetricContext:
    scaling = context.scaling
    numeric, categorical = np.split(unused, [scaling.n_numeric])
    shares = np.repeat(categorical, np.array(scaling.category_counts, np.int64) + 1)
    blind = replace(
        scaling,
        factors=np.where(numeric, 0, scaling.factors),
        share_weights=np.where(shares, 0, scaling.share_weights),
    )
    return replace(context, scaling=blind)


class _RowDraw(NamedTuple):
    seed: int
    purpose: str
    fraction: float


@dataclass(frozen=True)
class _OnDrawnRows(Wrapped[Partial, Result]):
    """Another reduction, for which the rows that are not drawn have no weight."""

    draw: _RowDraw
    inner: Reduction[Partial, Result]

    def map(self, block: Block) -> Partial:
        seed, purpose, fraction = self.draw
        is_drawn = uniform(seed, purpose, block.start, len(block)) < fraction
        return self.inner.map(block.weighted(block.row_weights * is_drawn))


# Ensemble: many clusterings of one table, and their consensus.


DEFAULT_CLUSTERS = 8
FRACTION = Constraint(lambda value: POSITIVE.allows(value) and value <= 1, "a number above 0, at most 1")


def _are_counts(value: Any) -> bool:
    try:
        return not one_of("auto").allows(value) and CLUSTER_COUNTS.allows(value)
    except InputError:  # its words are about n_clusters
        return False


MEMBER_COUNTS = Constraint(
    _are_counts, "a whole number from 1, a list of them, or a rising range such as 5:20"
)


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
        labelers = tuple(member.labeler() for member in self.members)
        return Jury(Members(labelers, _class_counts(self.members)), self.agreement)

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
    parameter_rules: ClassVar[dict[str, Constraint]] = RULES | {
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

    def work_per_row(self, columns: ColumnEncoding) -> int:
        return int(self.n_members) * super().work_per_row(columns)

    def plan(self, data: FitInput) -> Plan[FitResult[EnsembleModel]]:
        if data.matrix is not None:
            return self._on_matrix(data.matrix, data.columns)
        table, columns, seed, place = data.table, data.columns, seed_of(self.random_state), data.place
        counts = [] if self._fitted_members else self._member_counts(table)
        size = sample_size(max(counts), len(columns.schema.columns)) if counts else 0
        profile, sample = yield from profile_and_sample(table, columns.category_counts, size, seed)
        context = MetricContext(standardized(profile, self.scale), profile, modal=False)
        labelers: list[RowFunction]
        if members := list(self._fitted_members):
            if any(member.estimator.get_model().columns.schema != columns.schema for member in members):
                raise InputError(f"{place}: a member was fitted on other columns; fit all on the same input")
            labelers = [member.labeler(place=place) for member in members]
        else:
            if (max(counts) > 1 or self.column_fraction < 1) and not varying_columns(context).any():
                raise InputError(
                    f"{place}: every column is constant, so nothing tells rows apart; check the input"
                )
            stop, fractions = StoppingRule(self.max_iter, self.tol), (self.row_fraction, self.column_fraction)
            varying = Varying(context, sample, self.init, stop, *fractions, seed)
            variants = yield from together(
                [varying.fit(number, count) for number, count in enumerate(counts)]
            )
            members = [_as_member(variant, columns) for variant in variants]
            labelers = [
                member.labeler(variant.nearest) for member, variant in zip(members, variants, strict=True)
            ]
        voters = Members(tuple(labelers), _class_counts(members))
        reaching = reach(table, voters.class_counts, self.method, self.n_clusters, seed)
        reached = yield from wrapping(reaching, partial(OnLabels, voters))
        stored_members = StoredMembers.of(members, were_given=bool(self._fitted_members))
        model = EnsembleModel(columns=columns, stored_members=stored_members, **agreement_fields(reached))
        jury = Jury(voters, reached.agreement)  # these voters have cached their labels of the fitted rows
        return FitResult(model, context, jury.labels, confidence_output(jury.confidence))

    def _on_matrix(self, matrix: Matrix, columns: ColumnEncoding) -> FitResult[EnsembleModel]:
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
            self.member_clusters if self.member_clusters is not None else self.n_clusters or DEFAULT_CLUSTERS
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


def _as_member(variant: Variant, columns: ColumnEncoding) -> Member:
    """Return a K-Means member. No pass measures it, so it has no sizes or inertia."""
    centers = variant.nearest.centers
    estimator = new_estimator("kmeans").set_params(n_clusters=len(centers))
    estimator.set_model(
        estimator.model_class(
            columns=ColumnEncoding(columns.schema),
            n_clusters_=len(centers),
            centers=centers,
            n_iter_=variant.n_iter,
        )
    )
    return Member(estimator, variant.used)
