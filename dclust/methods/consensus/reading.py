"""Reading a dataset's columns as members: whole numbers from 0 or text, with -1 or nothing for a gap."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.encoding import MAX_LEVELS, Columns, Levels
from dclust.data.frames import as_frame, is_frame
from dclust.data.opening import open_dataset
from dclust.data.options import ReadOptions
from dclust.data.schema import positional_names
from dclust.data.tables.names import distinct_names
from dclust.engine.block import NO_WEIGHTS, Array, Block, frozen
from dclust.engine.job import Job
from dclust.engine.table import Table
from dclust.errors import InputError
from dclust.kernels.label_rows import LABEL_LIMIT, encode, first_non_label, mark_labels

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
class MemberColumns(Columns):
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
    schema, table = dataset._schema, dataset._table
    if isinstance(dataset, CodedMembers):
        return MemberColumns(schema, dataset.levels), 1
    if not schema.numeric:
        return MemberColumns(schema), 0
    checked = replace(table, form=replace(table.form, adapt=_Checking(schema.numeric, table.form.place)))
    with Job(checked, single_pass=True) as job:
        levels = job.reduce(_ClassLevels(schema.numeric, table.form.place))
    return MemberColumns(schema, tuple(values[values >= 0] for values in levels)), job.passes


@dataclass(frozen=True)
class _ClassLevels(Levels):
    def map(self, block: Block) -> list[Array]:
        seen = np.zeros((len(self.names), SMALL_LABELS), bool)
        if mark_labels(block.numbers, seen):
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
        if (position := first_non_label(block.numbers.reshape(-1))) < 0:
            return block
        row, member = divmod(position, len(self.names))
        value = float(block.numbers[row, member])
        if value >= LABEL_LIMIT:
            fault = f"the label {value:g} is too large to be told from its neighbours; use labels below 2^53"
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
        numbers = self.check(block).numbers
        codes = np.empty((len(block), numbers.shape[1] + block.codes.shape[1]), np.int32)
        encode(numbers, frozen(self.levels), frozen(self.bounds), codes)
        codes[:, numbers.shape[1] :] = block.codes
        for member, code in self.gaps.items():
            codes[codes[:, member] == code, member] = -1
        return replace(block, numbers=frozen(np.empty((len(block), 0))), codes=frozen(codes))
