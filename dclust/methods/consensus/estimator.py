"""Consensus reads columns of labels as members, and finds one partition that agrees with them."""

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
from dclust.methods.consensus.criteria import CRITERIA, LeastSquares, Reached, reach

# What the models of Consensus and Ensemble share.


CONFIDENCE = "confidence"
RULES = {"method": one_of(*CRITERIA), "n_clusters": whole(1) | one_of(None), "random_state": SEED}


@record
class AgreementModel(Model):
    """A consensus of members. Its centers only describe the clusters; it is the members that label rows."""

    objective_: float
    stored_agreement: StoredAgreement | None = None  # None after a fit on a matrix
    # Each cluster's stability is among the results so that a run's summary shows it.
    listed_stability: Array | None = stored("stability_", "results", default=None)

    @property
    @abstractmethod
    def agreement(self) -> Agreement:
        """How the members' labels of a row give its cluster."""

    @property
    def stability_(self) -> Array:
        return self.agreement.stability


class AgreementFields(TypedDict):
    """The fields of a model that come from reaching a consensus."""

    n_clusters_: int
    n_iter_: int
    findings: Sequence[str]
    objective_: float
    stored_agreement: StoredAgreement
    listed_stability: Array


def agreement_fields(reached: Reached) -> AgreementFields:
    agreement = reached.agreement
    return AgreementFields(
        n_clusters_=agreement.n_clusters,
        n_iter_=reached.n_iter,
        findings=reached.findings,
        objective_=reached.objective,
        stored_agreement=StoredAgreement.of(agreement),
        listed_stability=agreement.stability,
    )


def confidence_output(function: RowFunction) -> dict[str, RowOutput]:
    return {CONFIDENCE: RowOutput(function, np.float64, is_attribute=True)}


# Reading a dataset's columns as members: whole numbers from 0 or text, with -1 or nothing for a gap.


GAP = "-1"
SMALL_LABELS = 2**10  # these are found without sorting
_NO_MEMBERS = "input: there are no members; give rows x members, a column for each partition"


def as_members(labels: Any) -> Any:
    """A vector is one member, and a table with text keeps the columns that the readers would leave out."""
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
    """NumPy would turn a gap among words into the word 'nan'."""
    array = np.asarray(labels)
    return np.array(labels, object) if array.dtype.kind == "U" else array


def _check_lengths(parts: Any) -> None:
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
    def read(self, table: Table) -> Table:
        if self.levels and not table.n_numeric:  # that of CodedMembers
            return table
        gaps = {
            position: categories.index(GAP)
            for position, categories in enumerate(self.categories.values())
            if GAP in categories
        }
        levels = np.concatenate([np.empty(0), *self.levels])
        bounds = np.cumsum([0, *map(len, self.levels)])
        adapt = _Encoding(_Checking(self.schema.numeric, table.form.place), levels, bounds, gaps)
        return replace(table, form=replace(table.form, adapt=adapt))


def member_columns(dataset: Dataset) -> tuple[MemberColumns, int]:
    """And the passes that finding the classes took."""
    schema, table = dataset.schema, dataset.table
    if isinstance(dataset, CodedMembers):
        return MemberColumns(schema, dataset.levels), 1
    if not schema.numeric:
        return MemberColumns(schema), 0
    checked = replace(table, form=replace(table.form, adapt=_Checking(schema.numeric, table.form.place)))
    with Executor(checked, single_pass=True) as executor:
        levels = executor.reduce(_ClassLevels(schema.numeric, table.form.place))
    return MemberColumns(schema, tuple(values[values >= 0] for values in levels)), executor.passes


@dataclass(frozen=True)
class _ClassLevels(Levels):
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
class _Checking:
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
class _Encoding:
    check: _Checking
    levels: Array  # of all numeric members
    bounds: Array  # of each one's levels
    gaps: dict[int, int]  # the code that means a gap, in members of text that have one

    def __call__(self, block: Block) -> Block:
        numbers = self.check(block).numeric
        codes = np.empty((len(block), numbers.shape[1] + block.categorical.shape[1]), np.int32)
        encode(numbers, frozen(self.levels), frozen(self.bounds), codes)
        codes[:, numbers.shape[1] :] = block.categorical
        for member, code in self.gaps.items():
            codes[codes[:, member] == code, member] = -1
        return replace(block, numeric=frozen(np.empty((len(block), 0))), categorical=frozen(codes))


# Consensus: one partition from many.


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

    parameter_rules: ClassVar[dict[str, Constraint]] = RULES

    def __init__(
        self, method: str = "ensemble", n_clusters: int | None = None, *, random_state: Any = 0
    ) -> None:
        self.method = method
        self.n_clusters = n_clusters
        self.random_state = random_state

    def fit(self, X: Any, y: None = None, sample_weight: Any = None) -> Self:
        """`X` is rows x members: a NumPy, Dask or Zarr array, or a frame. `y` is ignored."""
        return super().fit(as_members(X), y, sample_weight)

    def encode_columns(self, dataset: Dataset) -> tuple[ColumnEncoding, int]:
        return member_columns(dataset)

    def plan(self, data: FitInput) -> Plan[FitResult[ConsensusModel]]:
        counts, seed = data.columns.category_counts, seed_of(self.random_state)
        reached = yield from reach(data.table, counts, self.method, self.n_clusters, seed)
        classes, tally = reached.agreement.classes, reached.agreement.tally
        context = MetricContext(classes.scaling, reached.profile, modal=False)
        points = np.zeros((reached.agreement.n_clusters, len(classes.scaling.share_weights)))
        points[:, classes.slots] = LeastSquares(classes, tally.sum(axis=1)).centers(tally).T
        model = ConsensusModel(
            columns=data.columns, centers=context.centers(points), **agreement_fields(reached)
        )
        return model.fit_result(context)
