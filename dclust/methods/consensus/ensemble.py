"""The `Ensemble` estimator, which fits many clusterings of one table and finds their consensus.

Its members are K-Means fits that share their passes (`KMeansMemberFitter`), or the fitted steps of a
pipeline. Their labels are never stored whole: `LabelMatrix` computes them as each block of features is read,
so that the plan of `Consensus` runs unchanged. The model holds the members, and so can label new rows.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dclust.algorithms.k_range import candidates
from dclust.algorithms.lloyd import NearestCenter, StoppingRule, lloyd, new_cache_key
from dclust.algorithms.sample import SampleSolver, sample_size, sized_columns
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
from dclust.base.preparation import are_equal
from dclust.base.registry import new_estimator, restore
from dclust.base.storage import Saved, record, stored
from dclust.data.centers import Centers, MetricContext
from dclust.data.dataset import Schema
from dclust.data.matrix import Matrix
from dclust.data.preparation import Preparation
from dclust.data.profile import profile_and_sample
from dclust.data.row_form import RowForm, sparse_if_mostly_zero
from dclust.data.scaling import SCALES, standardized
from dclust.engine.block import Array, Block, BlockFormat, Table, frozen
from dclust.engine.per_row import ByRowNumber, RowFunction
from dclust.engine.progress import current_progress
from dclust.engine.reduction import Partial, Plan, Reduction, Result, Wrapped, together, wrapping
from dclust.engine.sampling import RNG, SampledRows, distinct, uniform
from dclust.errors import InputError
from dclust.io.column_encoding import ColumnEncoding, FitInput
from dclust.methods.consensus.agreement import Agreement
from dclust.methods.consensus.criteria import find_consensus
from dclust.methods.consensus.estimator import (
    CONSTRAINTS,
    AgreementModel,
    Consensus,
    agreement_fields,
    confidence_output,
)

BATCH_LABELS = 2**22  # blocks are sized for their features, which may be far fewer than the members
DEFAULT_CLUSTERS = 8
_POSITIVE_FRACTION = Constraint(
    lambda value: POSITIVE.allows(value) and value <= 1, "a number above 0, at most 1"
)


# Members, and how they are stored


class Member(NamedTuple):
    """A fitted estimator that takes part in a consensus."""

    estimator: Estimator[Any]
    used: Array | None = None  # which of a block's columns it sees, the numeric ones first; None for all

    def labeler(self, label: RowFunction | None = None, place: str = "input") -> RowFunction:
        """Return the function that labels blocks as this member does.

        If `label` is given, it replaces the model's predictor, and must give the same labels.
        """
        model = self.estimator.get_model()
        form = model.columns.read(Table(np.empty((0, 0)), form=BlockFormat(place))).form
        return _MemberLabels(label or model.predictor(), form, self.used)


@dataclass(frozen=True)
class _MemberLabels:
    """Labels a block for one member, with -1 for a row that has none of the member's columns."""

    label: RowFunction
    form: BlockFormat
    used: Array | None

    def __call__(self, block: Block) -> Array:
        block = block.labeled(None)
        labels = self.label(block if self.form.adapt is None else self.form.adapt(block))
        if self.used is None or block.is_sparse:  # a sparse row has every column
            return labels
        numeric, categorical = np.split(self.used, [block.numeric.shape[1]])
        seen = replace(
            block, numeric=block.numeric[:, numeric], categorical=block.categorical[:, categorical]
        )
        return np.where(seen.has_values(), labels, -1)


@record
class StoredMembers:
    """Holds each member as `save` would write it, without the schema, which all share."""

    descriptions: list[dict[str, Any]] = stored("members", "description")
    were_given: bool = stored("members_were_given", "description")  # as the steps of a pipeline are
    arrays: dict[str, Array] = stored("member_*")  # under "NUMBER.NAME"
    used_columns: dict[str, Array] = stored("columns_of_member_*")  # under "NUMBER"

    @classmethod
    def of(cls, members: Sequence[Member], were_given: bool) -> Self:
        """Return the stored form of these members."""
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
        """Return the members as fitted estimators again."""
        arrays: dict[str, dict[str, Array]] = {}
        for key, values in self.arrays.items():
            owner, _, name = key.partition(".")
            arrays.setdefault(owner, {})[name] = values
        members = []
        for number, description in enumerate(self.descriptions):
            estimator = restore(Saved(description | {"schema": asdict(schema)}, arrays[str(number)]))
            members.append(Member(estimator, self.used_columns.get(str(number))))
        return members


# From blocks of features to blocks of labels


@dataclass(frozen=True)
class LabelMatrix:
    """The matrix of rows x members' labels, which is computed for one block of features at a time."""

    labelers: tuple[RowFunction, ...]
    class_counts: tuple[int, ...]  # each labeler gives -1 or a label below its count
    cache_key: str = field(default_factory=new_cache_key)

    def batches(self, block: Block) -> Iterator[Block]:
        """Yield the block in batches of rows, whose categorical codes are the members' labels."""
        labels = block.cache.memoized(self.cache_key, lambda: self._labels(block))
        step = max(BATCH_LABELS // len(self.labelers), 1)
        bare = replace(block.with_values(np.empty((len(block), 0))), categorical=block.categorical[:, :0])
        for first in range(0, len(block), step):
            rows = slice(first, first + step)
            yield replace(
                bare.take(rows), start=block.start + first, categorical=frozen(labels[:, rows].T, np.int32)
            )

    def _labels(self, block: Block) -> Array:
        """Return members x rows, in the narrowest type, so that the labels of many blocks can be cached."""
        labels = np.empty((len(self.labelers), len(block)), np.min_scalar_type(-max(*self.class_counts, 1)))
        for own, labeler in zip(labels, self.labelers, strict=True):
            own[:] = labeler(block)
        return labels


@dataclass(frozen=True)
class OnLabels(Wrapped[Partial, Result]):
    """Runs another reduction on the members' labels in place of the features."""

    label_matrix: LabelMatrix
    inner: Reduction[Partial, Result]

    def map(self, block: Block) -> Partial:
        return reduce(self.inner.combine, map(self.inner.map, self.label_matrix.batches(block)))


@dataclass(frozen=True)
class ConsensusLabeler:
    """Gives blocks of features their consensus labels and confidence, by asking the members."""

    label_matrix: LabelMatrix
    agreement: Agreement

    def labels(self, block: Block) -> Array:
        return np.concatenate([self.agreement.labels(batch) for batch in self.label_matrix.batches(block)])

    def confidence(self, block: Block) -> Array:
        return np.concatenate(
            [self.agreement.confidence(batch) for batch in self.label_matrix.batches(block)]
        )


# Fitting K-Means members


class KMeansFit(NamedTuple):
    """The result of fitting one K-Means member."""

    nearest: NearestCenter
    used: Array | None  # as in `Member`
    n_iter: int


@dataclass(frozen=True)
class KMeansMemberFitter:
    """Fits K-Means members that differ in their start, their K, their rows and their columns."""

    context: MetricContext
    sample: SampledRows
    init: str
    stop: StoppingRule
    row_fraction: float
    column_fraction: float
    seed: int

    def fit(self, number: int, n_clusters: int) -> Plan[KMeansFit]:
        """Fit one member from one start. It solves the sample first, so needs few passes over all rows."""
        current_progress().begin("Starting the members on a sample", None)
        rng, cache_key = RNG(self.seed, f"member {number}"), new_cache_key()
        used = self._columns(rng)
        context = self.context if used is None else _without_columns(~used, self.context)
        points = self._on_sample(context, n_clusters, rng)
        if self.row_fraction == 1:
            run = yield from lloyd(context, points, self.stop, cache_key)
        else:
            # Sums must be laid out for weights, which the table itself may lack.
            profile = replace(context.profile, weight_range=context.profile.weight_range or (1.0, 1.0))
            drawn = _RowDraw(self.seed, f"rows of member {number}", self.row_fraction)
            plan = lloyd(replace(context, profile=profile), points, self.stop, cache_key)
            run = yield from wrapping(plan, lambda reduction: _OnDrawnRows(drawn, reduction))
        return KMeansFit(run.model, used, run.n_iter)

    def _on_sample(self, context: MetricContext, n_clusters: int, rng: RNG) -> Array:
        """Return the member's centers on the sample.

        This is kept out of the plan, which would hold each member's copy of the sample until all have ended.
        """
        sample = self._subsample(rng, n_clusters)
        start = SEEDINGS[self.init](context, sample, n_clusters, rng)
        with SampleSolver(context, distinct(sample.block), n_clusters) as solver:
            return solver.solve(start).points

    def _columns(self, rng: RNG) -> Array | None:
        """Draw the columns that a member sees, or return None for all."""
        if self.column_fraction == 1:
            return None
        useful = np.flatnonzero(nonconstant_columns(self.context))
        order = np.argsort(rng.uniform(len(useful)), kind="stable")
        chosen = useful[order[: max(round(self.column_fraction * len(useful)), 1)]]
        return np.isin(np.arange(self.context.scaling.n_columns), chosen)

    def _subsample(self, rng: RNG, n_clusters: int) -> SampledRows:
        """Draw the rows of the sample that a member sees: at least one for each cluster."""
        block, rows, scores = self.sample
        if self.row_fraction == 1:
            return self.sample
        count = max(round(self.row_fraction * len(rows)), n_clusters)
        kept = np.sort(np.argsort(rng.uniform(len(rows)), kind="stable")[:count])
        return SampledRows(block.take(kept), rows[kept], scores[kept])


def nonconstant_columns(context: MetricContext) -> Array:
    """Return whether each column has more than one value, the numeric columns first."""
    profile = context.profile
    categorical = [np.count_nonzero(fractions) > 1 for fractions in profile.shares]
    return np.concatenate([profile.low < profile.high, np.array(categorical, bool)])


def _without_columns(unused: Array, context: MetricContext) -> MetricContext:
    """Return the context in which these columns add nothing to a distance."""
    scaling = context.scaling
    numeric, categorical = np.split(unused, [scaling.n_numeric])
    categories = np.repeat(categorical, np.array(scaling.category_counts, np.int64) + 1)
    restricted = replace(
        scaling,
        factors=np.where(numeric, 0, scaling.factors),
        share_weights=np.where(categories, 0, scaling.share_weights),
    )
    return replace(context, scaling=restricted)


class _RowDraw(NamedTuple):
    """Describes the random subset of all rows on which one member is fitted."""

    seed: int
    purpose: str
    fraction: float


@dataclass(frozen=True)
class _OnDrawnRows(Wrapped[Partial, Result]):
    """Runs another reduction, with no weight on the rows that are not drawn."""

    draw: _RowDraw
    inner: Reduction[Partial, Result]

    def map(self, block: Block) -> Partial:
        seed, purpose, fraction = self.draw
        is_drawn = uniform(seed, purpose, block.start, len(block)) < fraction
        return self.inner.map(block.weighted(block.row_weights * is_drawn))


# The estimator


def _are_counts(value: Any) -> bool:
    """Return whether a value is allowed for `member_clusters`."""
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
    def _labeler(self) -> ConsensusLabeler:
        labelers = tuple(member.labeler() for member in self.members)
        return ConsensusLabeler(LabelMatrix(labelers, _class_counts(self.members)), self.agreement)

    @property
    def stability_(self) -> Array:
        return required(self.matrix_stability) if self.matrix else self.agreement.stability

    @property
    def has_noise(self) -> bool:  # type: ignore[override]
        """Whether a row can be noise, which it is if every member says so."""
        is_possible = self.stored_members is not None and self.stored_members.were_given
        return is_possible and all(member.estimator.get_model().has_noise for member in self.members)

    @property
    def members_were_given(self) -> bool:
        return self.stored_members is None or self.stored_members.were_given

    def predictor(self) -> RowFunction:
        return self._labeler.labels

    def row_outputs(self) -> dict[str, RowOutput]:
        return {} if self.matrix else confidence_output(self._labeler.confidence)


class Ensemble(CentroidEstimator[EnsembleModel]):
    """The consensus of many K-Means fits that differ in their start, K, rows or columns.

    The fits, or members, share their passes over the data. `predict` asks the members, so a row need not go
    to its nearest center.

    Parameters
    ----------
    n_clusters : int or None, default=None
        The number of clusters of the consensus, by default the median of the members' numbers. For a `method`
        other than "ensemble" it is an upper limit.
    n_members : int, default=30
        The number of K-Means fits.
    member_clusters : int, range, list, str or None, default=None
        The members' numbers of clusters, which are spread evenly over these values. Text such as "5:20"
        includes both ends. By default it is `n_clusters`, or 8 if that is None.
    row_fraction : float, default=1.0
        The fraction of the rows on which each member is fitted. It then labels all rows.
    column_fraction : float, default=1.0
        The fraction of the non-constant columns that each member sees.
    method : str, default="ensemble"
        The criterion of the consensus, as in `Consensus`.
    init : {"k-means++", "random"}, default="k-means++"
        How each member is started. It is started once.
    max_iter : int, default=10
        The largest number of iterations on all rows, after a member has converged on a sample.
    tol : float, default=1e-4
        A member stops when its centers' total squared shift is at most this times the mean variance of a
        column.
    random_state : int, NumPy generator or None, default=0
        The seed of every random choice. The same integer gives the same result for any chunking or workers.
    scale : {"none", "zscore", "range"}, default="none"
        How the columns are standardized. Centers stay in the input's units.
    missing : {"partial", "refuse"}, default="partial"
        Whether a row with missing values is measured on the values that it has, or is an error.
    prepare : str, transformer or list of these, default=None
        Transforms of the columns, which are fitted first and applied to new rows too: "auto", specs such as
        "log:spend" and "pca:8", or those of `dclust.transforms`. `cluster_centers_` and any given centers
        stay in the input's columns and units.

    Attributes
    ----------
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row with no values. It is a NumPy array for input in memory, and
        otherwise a Dask array.
    confidence_ : array of shape (n_samples,)
        For each row, the fraction of the other rows of its cluster that a member puts with it, over all
        members. It is NaN for a row that is alone, and a Dask array if `labels_` is one.
    stability_ : ndarray of shape (n_clusters,)
        For each cluster, the fraction of its pairs of rows that a member keeps together, over all members.
    objective_ : float
        The value of the criterion. Higher is better.
    n_iter_ : int
        One for the search, plus the passes that refined it if it ran on a sample.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The means of the consensus clusters, in the input's units.
    inertia_ : float
        The weighted sum of squared distances from the rows to their centers, after scaling.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters.
    n_passes_ : int
        The number of passes over the data.
    preparation_ : list of str
        What the transforms did and why, a sentence each. It is set only with `prepare`.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns. It is set only if the input has names.

    Notes
    -----
    With `row_fraction`, a member draws a weighted row whole, so a weight does not act as copies would. A
    member that draws no row keeps the centers that it found on the sample. A member abstains on a row that
    has none of its columns. Clusters are numbered by their first rows, so shuffled rows give other numbers.
    For sparse rows, the model holds the dense centers of every member.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 7.5.

    Examples
    --------
    >>> from dclust import Ensemble
    >>> X = [[0, 0], [0, 2], [2, 1], [10, 10], [10, 12], [12, 11]]
    >>> model = Ensemble(2, n_members=5).fit(X)
    >>> model.labels_.tolist()
    [0, 0, 0, 1, 1, 1]
    >>> model.stability_.tolist()
    [1.0, 1.0]
    """

    model_class = EnsembleModel

    _fitted_members: Sequence[Member] = ()
    parameter_constraints: ClassVar[dict[str, Constraint]] = CONSTRAINTS | {
        "n_clusters": CONSTRAINTS["n_clusters"]._replace(
            wanted="a whole number from 1, or None (a range of the members' K goes in member_clusters)"
        ),
        "n_members": whole(1),
        "member_clusters": MEMBER_COUNTS | one_of(None),
        "row_fraction": _POSITIVE_FRACTION,
        "column_fraction": _POSITIVE_FRACTION,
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
        prepare: Any = None,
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
        self.prepare = prepare

    @classmethod
    def of_members(cls, members: Sequence[Estimator[Any]], **parameters: Any) -> Self:
        """Return an ensemble of these estimators, which must be fitted on the columns that it will get."""
        if not members:
            raise InputError("the consensus has no members; give at least one")
        ensemble = cls(n_members=len(members), **parameters)
        first, *others = (member.get_model().columns for member in members)
        shared = first.preparation
        if shared and all(own.preparation and are_equal(own.preparation, shared) for own in others):
            # The ensemble applies the transforms once for all, and measures its clusters after them.
            ensemble.keep_preparation(shared)
            members = [_without_preparation(member) for member in members]
        elif first.input_schema.dates:  # they must reach the members
            ensemble.keep_preparation(Preparation(first.input_schema))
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
            if any(member.estimator.get_model().columns.input_schema != columns.schema for member in members):
                raise InputError(f"{place}: a member was fitted on other columns; fit all on the same input")
            labelers = [member.labeler(place=place) for member in members]
        else:
            if (max(counts) > 1 or self.column_fraction < 1) and not nonconstant_columns(context).any():
                raise InputError(
                    f"{place}: every column is constant, so nothing tells rows apart; check the input"
                )
            context = sparse_if_mostly_zero(context)
            members, labelers = yield from self._kmeans_members(context, sample, counts, columns, seed)
        label_matrix = LabelMatrix(tuple(labelers), _class_counts(members))
        consensus_plan = find_consensus(table, label_matrix.class_counts, self.method, self.n_clusters, seed)
        result = yield from wrapping(consensus_plan, partial(OnLabels, label_matrix))
        stored_members = StoredMembers.of(members, were_given=bool(self._fitted_members))
        model = EnsembleModel(columns=columns, stored_members=stored_members, **agreement_fields(result))
        labeler = ConsensusLabeler(label_matrix, result.agreement)  # it has cached the fitted rows' labels
        return FitResult(model, context, labeler.labels, confidence_output(labeler.confidence))

    def _kmeans_members(
        self,
        context: MetricContext,
        sample: SampledRows,
        counts: list[int],
        columns: ColumnEncoding,
        seed: int,
    ) -> Plan[tuple[list[Member], list[RowFunction]]]:
        """Fit a K-Means member for each count. Return them, and what labels the fitted rows as each does."""
        form, size = RowForm.of(context), sample_size(max(counts), sized_columns(context))
        sample = yield from form.sample(sample, size, seed, context.profile)
        stop = StoppingRule(self.max_iter, form.tolerance(self.tol))
        fractions = (self.row_fraction, self.column_fraction)
        fitter = KMeansMemberFitter(form.narrowed(context), sample, self.init, stop, *fractions, seed)
        fits = yield from form.running(together([fitter.fit(at, count) for at, count in enumerate(counts)]))
        members, labelers = [], []
        for nearest, used, n_iter in fits:
            if used is None or form.columns is None:
                centers = form.widened(nearest.centers, context.scaling)
            else:
                used = np.isin(np.arange(form.width), form.columns[used])
                centers = form.widened(nearest.centers, _without_columns(~used, context).scaling)
            members.append(Member(_as_estimator(centers, n_iter, columns), used))
            labelers.append(members[-1].labeler(form.labeler(nearest, centers)))
        return members, labelers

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
            if model.members_were_given:
                self.keep_preparation(model.columns.preparation)

    def memory_needs(self, data: FitInput) -> MemoryNeeds:
        count = self._offered_counts[-1]
        values = int(self.n_members) * count * data.columns.point_width
        return MemoryNeeds(count, values, chooses_k=self.n_clusters is None)

    @property
    def _offered_counts(self) -> Sequence[int]:
        """The numbers of clusters that members may have, rising."""
        given = (
            self.member_clusters if self.member_clusters is not None else self.n_clusters or DEFAULT_CLUSTERS
        )
        return candidates(given) or ()

    def _member_counts(self, table: Table) -> list[int]:
        """Return each member's number of clusters, spread evenly over the offered ones."""
        counts = self._offered_counts
        if counts[-1] > table.n_rows:
            raise InputError(
                f"{table.form.place}: members of {counts[-1]:,} clusters cannot be made of "
                f"{table.n_rows:,} rows; ask for fewer clusters"
            )
        return [counts[(2 * at + 1) * len(counts) // (2 * self.n_members)] for at in range(self.n_members)]


def _without_preparation(member: Estimator[Any]) -> Estimator[Any]:
    """Return a copy of a fitted estimator that takes rows which are prepared already."""
    model, plain = member.get_model(), copy(member)
    plain.set_model(replace(model, columns=replace(model.columns, preparation=None), baseline=None))
    return plain


def _class_counts(members: list[Member]) -> tuple[int, ...]:
    return tuple(int(member.estimator.n_clusters_) for member in members)


def _as_estimator(centers: Centers, n_iter: int, columns: ColumnEncoding) -> Estimator[Any]:
    """Return a K-Means member. No pass measures it, so it has no sizes or inertia."""
    estimator: Estimator[Any] = new_estimator("kmeans").set_params(n_clusters=len(centers))
    estimator.set_model(
        estimator.model_class(
            columns=ColumnEncoding(columns.schema),
            n_clusters_=len(centers),
            centers=centers,
            n_iter_=n_iter,
        )
    )
    return estimator
