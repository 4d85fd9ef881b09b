"""The `Consensus` estimator, whose input columns are the labels of its members.

The file holds what the models of `Consensus` and `Ensemble` share, then the estimator, and last the reading
of columns as labels. Labels are whole numbers from 0, or text; -1 or a missing value means no label.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypedDict

import numpy as np

from dclust.base.centroids import CentroidEstimator
from dclust.base.model import FitResult, Model, RowOutput, required
from dclust.base.parameters import SEED, Constraint, one_of, seed_of, whole
from dclust.base.storage import record, stored
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset, positional_names
from dclust.data.options import ReadOptions
from dclust.engine.block import NO_WEIGHTS, Array, Block, Table, frozen
from dclust.engine.executor import Executor
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.io.column_encoding import MAX_LEVELS, ColumnEncoding, FitInput, Levels
from dclust.io.frames import as_frame, is_frame
from dclust.io.open import open_dataset
from dclust.io.text import distinct_names
from dclust.kernels.label_rows import LABEL_LIMIT, encode, first_non_label, mark_labels
from dclust.methods.consensus.agreement import Agreement, StoredAgreement
from dclust.methods.consensus.criteria import CRITERIA, ConsensusResult, LeastSquares, find_consensus

CONFIDENCE = "confidence"
CONSTRAINTS = {"method": one_of(*CRITERIA), "n_clusters": whole(1) | one_of(None), "random_state": SEED}
NO_LABEL = "-1"  # in a column of text
SMALL_LABELS = 2**10  # labels below this are found without sorting
_NO_MEMBERS = "input: there are no members; give rows x members, a column for each partition"


@record
class AgreementModel(Model):
    """A consensus of members. Its centers only describe the clusters; it is the members that label rows."""

    objective_: float
    stored_agreement: StoredAgreement | None = stored(  # None after a fit on a matrix
        keys={"contingency": "tally", "class_positions": "class_slots"}, default=None
    )
    # Each cluster's stability is among the results so that a run's summary shows it.
    listed_stability: Array | None = stored("stability_", "results", default=None)

    @property
    @abstractmethod
    def agreement(self) -> Agreement:
        """The rule by which the members' labels of a row give its cluster."""

    @property
    def stability_(self) -> Array:
        return self.agreement.stability


class AgreementFields(TypedDict):
    """The fields of a model that come from finding a consensus."""

    n_clusters_: int
    n_iter_: int
    findings: Sequence[str]

    objective_: float
    stored_agreement: StoredAgreement
    listed_stability: Array


def agreement_fields(result: ConsensusResult) -> AgreementFields:
    """Return the fields of the model of this consensus."""
    agreement = result.agreement
    return AgreementFields(
        n_clusters_=agreement.n_clusters,
        n_iter_=result.n_iter,
        findings=result.findings,
        objective_=result.objective,
        stored_agreement=StoredAgreement.of(agreement),
        listed_stability=agreement.stability,
    )


def confidence_output(function: RowFunction) -> dict[str, RowOutput]:
    """Declare a function as the per-row output that becomes `confidence_`."""
    return {CONFIDENCE: RowOutput(function, np.float64, is_attribute=True)}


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
    """The partition that agrees best with many others, found in time linear in the rows.

    It is fitted on labels, with a column for each partition, or member. Labels are whole numbers from 0, or
    text. Members may differ in their number of classes, and hold -1 or NaN for a row that they did not label.

    Parameters
    ----------
    method : str, default="ensemble"
        The criterion. "ensemble" is Mirkin's least squares. "combined", "concordant", "squared_independence",
        "jordan" and "belson" sum the members' agreement over pairs of rows, and "vote" lets the members vote.
        All but the first find the number of clusters themselves.
    n_clusters : int or None, default=None
        For "ensemble" it is the number of clusters, by default the median of the members' numbers. For the
        other criteria it is an upper limit.
    random_state : int, NumPy generator or None, default=0
        The seed of every random choice. The same integer gives the same result for any chunking or workers.

    Attributes
    ----------
    labels_ : array of shape (n_samples,)
        Each row's cluster, or -1 for a row that no member labels. It is a NumPy array for input in memory,
        and otherwise a Dask array.
    confidence_ : array of shape (n_samples,)
        For each row, the fraction of the other rows of its cluster that a member puts with it, over all
        members. It is NaN for a row that is alone, and a Dask array if `labels_` is one.
    stability_ : ndarray of shape (n_clusters,)
        For each cluster, the fraction of its pairs of rows that a member keeps together, over all members.
    objective_ : float
        The value of the criterion. Higher is better.
    n_iter_ : int
        One for the search, plus the passes that refined it if it ran on a sample.
    cluster_centers_ : ndarray of shape (n_clusters, n_members)
        Each member's commonest label in each cluster.
    inertia_ : float
        The squared error of the members' one-hot labels about their clusters' means.
    cluster_sizes_ : ndarray of shape (n_clusters,)
        The number of rows in each cluster.
    n_clusters_ : int
        The number of clusters.
    n_passes_ : int
        The number of passes over the data.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns. It is set only if the input has names.

    Notes
    -----
    Let a be the number of the U members that put two rows together. Each criterion but "vote" maximizes a sum
    over the pairs of rows within clusters, to which a pair adds:

    - "ensemble": a over the cluster's size, which is K-Means on one-hot labels;
    - "combined": 1 over the size of each class that it shares, less U over the number of rows;
    - "concordant": a - U / 2, which gives the median partition;
    - "squared_independence": a less the mean of a;
    - "jordan": a less the mean of a over the two rows;
    - "belson": a, centered by row and by column.

    "vote" matches each member's classes to those of the most central member. "combined" and "belson" join
    small clusters beside a dominant one: under "belson", a single member of the sizes 8, 1 and 1 becomes 8
    and 2.

    Reaching `n_clusters` as an upper limit gives a warning. Beyond 2,048 distinct rows of labels, the five
    criteria that sum agreement have a limit even if none is given: 256 clusters, or three times the classes
    of the finest member if that is more. The search is a heuristic. It runs on a sample beyond 65,536
    distinct rows, or fewer for over 128 members, and up to ten passes then move each row to its best cluster.

    Clusters are numbered by their first rows. Numeric labels must be below 2^53. In `predict`, a label that
    the fit did not see counts as missing. Since the input is labels, scikit-learn's checks of estimators do
    not apply.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 7.5.
    .. [2] J. Ah-Pine, "Cluster analysis based on the central tendency deviation principle", ADMA 2009.

    Examples
    --------
    >>> from dclust import Consensus
    >>> members = [[0, 5, 1], [0, 5, 1], [0, 7, 1], [1, 7, 0], [1, 7, 0], [1, 7, -1]]
    >>> model = Consensus(n_clusters=2).fit(members)
    >>> model.labels_.tolist()
    [0, 0, 0, 1, 1, 1]
    """

    model_class = ConsensusModel

    parameter_constraints: ClassVar[dict[str, Constraint]] = CONSTRAINTS

    def __init__(
        self, method: str = "ensemble", n_clusters: int | None = None, *, random_state: Any = 0
    ) -> None:
        self.method = method
        self.n_clusters = n_clusters
        self.random_state = random_state

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """Find the consensus of the members.

        Parameters
        ----------
        X : array-like, data frame or Dataset of shape (n_samples, n_members)
            The labels, with a column for each member. NumPy, Dask and Zarr arrays are accepted.
        y : None, default=None
            Ignored. It is present for scikit-learn's conventions.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row. By default every row has the weight 1.

        Returns
        -------
        self : Consensus
            The fitted estimator.
        """
        return super().fit(as_members(X), y, sample_weight)

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        return member_columns(dataset)

    def plan(self, data: FitInput) -> Plan[FitResult[ConsensusModel]]:
        counts, seed = data.columns.category_counts, seed_of(self.random_state)
        result = yield from find_consensus(data.table, counts, self.method, self.n_clusters, seed)
        classes, contingency = result.agreement.classes, result.agreement.contingency
        context = MetricContext(classes.scaling, result.profile, modal=False)
        points = np.zeros((result.agreement.n_clusters, len(classes.scaling.share_weights)))
        points[:, classes.positions] = LeastSquares(classes, contingency.sum(axis=1)).centers(contingency).T
        model = ConsensusModel(
            columns=data.columns, centers=context.centers(points), **agreement_fields(result)
        )
        return model.fit_result(context)


# Reading columns as the labels of members


def as_members(labels: Any) -> Any:
    """Return the user's labels as a table of rows x members.

    A vector is one member, and a table with text keeps the columns that the readers would leave out.
    """
    labels = as_frame(labels)
    is_vector = isinstance(labels, np.ndarray) and labels.ndim == 1
    if is_vector or isinstance(labels, list | tuple):
        _check_lengths(labels)
        labels = labels if np.ma.isMaskedArray(labels) else _as_array(labels)
        labels = labels[:, None] if labels.ndim == 1 else labels
    if not len(labels.columns) if is_frame(labels) else getattr(labels, "shape", ())[1:] == (0,):
        raise InputError(_NO_MEMBERS)
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "OU" and labels.ndim == 2:
        import pandas as pd

        labels = pd.DataFrame(labels).infer_objects()
    if not is_frame(labels) or all(kind.kind in "biuf" for kind in labels.dtypes):
        return labels
    named = all(isinstance(name, str) for name in labels.columns)
    names = distinct_names(labels.columns) if named else positional_names(len(labels.columns))
    return open_dataset(labels, ReadOptions.of(columns=names))


def _as_array(labels: Any) -> Array:
    """Convert to an array, but keep text as objects: NumPy would turn a NaN among words into 'nan'."""
    array = np.asarray(labels)
    return np.array(labels, object) if array.dtype.kind == "U" else array


def _check_lengths(parts: Any) -> None:
    """Raise InputError if a list of rows is empty or ragged."""
    if not len(parts):
        raise InputError(_NO_MEMBERS)
    if isinstance(parts, np.ndarray) and parts.dtype != object:
        return
    lengths = {len(part) for part in parts if hasattr(part, "__len__") and not isinstance(part, str)}
    if len(lengths) > 1:
        raise InputError(
            f"input: its parts are of unequal length ({min(lengths):,} to {max(lengths):,}); give rows x "
            "members, with -1 where a member did not label a row"
        )


@dataclass(frozen=True, repr=False, eq=False)
class CodedMembers(Dataset):
    """Members whose classes one read has already found. The table holds only their codes."""

    levels: tuple[Array, ...] = ()  # if the schema is numeric, the label that each code stands for


@dataclass(frozen=True)
class MemberColumns(ColumnEncoding):
    """Reads every column as a member, whose labels become categorical codes."""

    def read(self, table: Table) -> Table:
        if self.levels and not table.n_numeric:  # that of CodedMembers
            return table
        missing_codes = {
            position: categories.index(NO_LABEL)
            for position, categories in enumerate(self.categories.values())
            if NO_LABEL in categories
        }
        levels = np.concatenate([np.empty(0), *self.levels])
        bounds = np.cumsum([0, *map(len, self.levels)])
        adapt = _LabelEncoding(
            _LabelCheck(self.schema.numeric, table.form.place), levels, bounds, missing_codes
        )
        return replace(table, form=replace(table.form, adapt=adapt))


def member_columns(dataset: Dataset) -> tuple[MemberColumns, int]:
    """Return how the columns are read as members, and the number of passes needed to find their classes."""
    schema, table = dataset.schema, dataset.table
    if isinstance(dataset, CodedMembers):
        return MemberColumns(schema, dataset.levels), 1
    if not schema.numeric:
        return MemberColumns(schema), 0
    checked = replace(table, form=replace(table.form, adapt=_LabelCheck(schema.numeric, table.form.place)))
    with Executor(checked, single_pass=True) as executor:
        levels = executor.reduce(_ClassLevels(schema.numeric, table.form.place))
    return MemberColumns(schema, tuple(values[values >= 0] for values in levels)), executor.passes


@dataclass(frozen=True)
class _ClassLevels(Levels):
    """Finds the distinct labels of each numeric member."""

    def map(self, block: Block) -> list[Array]:
        seen = np.zeros((len(self.names), SMALL_LABELS), bool)
        if mark_labels(block.numeric, seen):
            return list(map(np.flatnonzero, seen))
        return super().map(block.weighted(NO_WEIGHTS))  # as above, a row of no weight counts too

    def _checked(self, levels: list[Array]) -> list[Array]:
        for name, values in zip(self.names, levels, strict=True):
            if len(values) > MAX_LEVELS:
                raise InputError(
                    f"{self.place}: member {name} has over {MAX_LEVELS:,} classes; if it holds row numbers "
                    "and not labels, leave it out"
                )
        return levels


@dataclass(frozen=True)
class _LabelCheck:
    """Passes a block on, or raises InputError for its first number that is not a label."""

    names: tuple[str, ...]
    place: str

    def __call__(self, block: Block) -> Block:
        if (position := first_non_label(block.numeric.reshape(-1))) < 0:
            return block
        row, member = divmod(position, len(self.names))
        value = float(block.numeric[row, member])
        if value >= LABEL_LIMIT:
            fault = f"the label {value:g} is too large to be told from its neighbors; use labels below 2^53"
        else:
            cause = "is below -1" if value.is_integer() else "is fractional"
            fault = f"the label {value:.15g} {cause}; give whole numbers from 0, and -1 for no label"
        raise InputError(
            f"{self.place}: row {block.start + row} (counting from 0), member {self.names[member]}: {fault}"
        )


@dataclass(frozen=True)
class _LabelEncoding:
    """Turns a block of labels into a block of categorical codes, with -1 for no label."""

    check: _LabelCheck
    levels: Array  # of all numeric members
    bounds: Array  # where each member's levels start and end
    missing_codes: dict[int, int]  # the code of "-1", in members of text that have it

    def __call__(self, block: Block) -> Block:
        numbers = self.check(block).numeric
        codes = np.empty((len(block), numbers.shape[1] + block.categorical.shape[1]), np.int32)
        encode(numbers, frozen(self.levels), frozen(self.bounds), codes)
        codes[:, numbers.shape[1] :] = block.categorical
        for member, code in self.missing_codes.items():
            codes[codes[:, member] == code, member] = -1
        return replace(block, numeric=frozen(np.empty((len(block), 0))), categorical=frozen(codes))
