"""A fit of the K-Means family chooses the form of its rows by their values, never by how they are stored.

Rows that are mostly zero are measured as sparse rows, in only the columns that they use. Any others are
measured as dense rows. Either way the same numbers take the same steps, so sparse and dense storage give the
same result to the bit, ties included, and the algorithms need not know which they were given.
"""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from dclust.data.centers import Centers, MetricContext
from dclust.data.profile import Profile
from dclust.data.scaling import FeatureScaling
from dclust.data.sparse_centers import sparse_values
from dclust.engine.block import Array, Block
from dclust.engine.per_row import RowFunction
from dclust.engine.reduction import Adapted, Plan, Result, once, wrapping
from dclust.engine.sampling import InPieces, Sample, SampledRows, reweighted
from dclust.engine.sparse import SparseRows, column_numbers

MAX_USED_FRACTION = 0.75  # of the columns; if the rows use more, dropping the others is not worth its time


@dataclass(frozen=True, eq=False)
class RowForm:
    """The form in which a fit holds its rows. Calling it brings a block into that form."""

    is_sparse: bool
    width: int  # of the table
    converts: bool  # whether the table's blocks have another form
    columns: Array | None = None  # those that sparse rows keep, in order; None for all
    cache_key: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, context: MetricContext, points: Iterable[Array] = ()) -> Self:
        """Choose the form for a table's rows. It keeps the columns that they or these points use."""
        profile, width = context.profile, context.scaling.n_numeric
        if not context.scaling.is_sparse:
            return cls(False, width, converts=profile.is_sparse)
        return cls._keeping(profile.least < np.inf, points, converts=not profile.is_sparse)

    @classmethod
    def of_sample(cls, context: MetricContext, rows: Block, points: Iterable[Array] = ()) -> Self:
        """Choose the form for a search on some rows of a fit, which may use far fewer columns than all do."""
        if not isinstance(values := rows.values, SparseRows):
            return cls(False, rows.n_numeric, converts=False)
        if not context.scaling.is_sparse:
            return cls(False, values.width, converts=True)
        return cls._keeping(np.bincount(values.indices, minlength=values.width) > 0, points, converts=False)

    @classmethod
    def _keeping(cls, is_used: Array, points: Iterable[Array], converts: bool) -> Self:
        for own in points:
            is_used |= own.any(axis=0)
        is_used[0] |= not is_used.any()
        if np.count_nonzero(is_used) > MAX_USED_FRACTION * len(is_used):
            return cls(True, len(is_used), converts)
        return cls(True, len(is_used), True, np.flatnonzero(is_used).astype(np.int32))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_numbers"}

    @cached_property
    def _numbers(self) -> Array:
        """Each column's number among those that are kept, or -1."""
        assert self.columns is not None
        return column_numbers(self.columns, self.width)

    def __call__(self, block: Block) -> Block:
        if not self.is_sparse:
            return block.densified()
        if not block.cache.resident:
            return block.with_values(self._sparse_values(block))
        return block.with_values(block.cache.memoized(self.cache_key, partial(self._sparse_values, block)))

    def _sparse_values(self, block: Block) -> SparseRows:
        rows = sparse_values(block)
        return rows if self.columns is None else rows.renumbered(self._numbers, len(self.columns))

    def running(self, plan: Plan[Result]) -> Plan[Result]:
        """Return the same plan, with blocks in this form for all of its reductions."""
        return wrapping(plan, partial(Adapted, self)) if self.converts else plan

    def sample(self, first: SampledRows, size: int, seed: int, profile: Profile) -> Plan[SampledRows]:
        """Return a sample of `size` rows in this form, given that of the first pass.

        That one was sized for dense rows. Sparse rows afford a larger one, which takes a pass of its own.
        """
        if self.is_sparse and len(first.rows) < min(size, profile.n_counted):
            drawing = InPieces(Sample(size + 1, seed, profile.n_counted))
            return reweighted((yield from self.running(once(drawing))), size)
        sample = reweighted(first, size)
        return sample._replace(block=self(sample.block))

    def narrowed(self, context: MetricContext) -> MetricContext:
        """Return the context of the columns that are kept."""
        if self.columns is None:
            return context
        scaling = replace(context.scaling, factors=context.scaling.factors[self.columns])
        return MetricContext(scaling, context.profile.of_columns(self.columns), context.modal)

    def narrowed_points(self, points: Array) -> Array:
        """Return points in the columns that are kept."""
        return points if self.columns is None else points.take(self.columns, axis=-1)

    def widened_points(self, points: Array) -> Array:
        """Return points in all of the table's columns, which reverses `narrowed_points`."""
        if self.columns is None:
            return points
        wide = np.zeros((len(points), self.width))
        wide[:, self.columns] = points
        return wide

    def widened(self, centers: Centers, scaling: FeatureScaling) -> Centers:
        """Return centers of this form in all of the table's columns, which have this scaling."""
        return centers if self.columns is None else Centers(scaling, self.widened_points(centers.points))

    def tolerance(self, tol: float) -> float:
        """Return the tolerance that means the same for the mean variance of the kept columns alone."""
        return tol if self.columns is None else tol * len(self.columns) / self.width

    def labeler(self, label: RowFunction, centers: Centers) -> RowFunction:
        """Return what labels the table's blocks, given what labels those of this form, and the centers."""
        if self.columns is not None:  # a row of no weight may have values in the other columns
            return centers.labels
        return partial(_labels_in_form, self, label) if self.converts else label


def _labels_in_form(form: RowForm, label: RowFunction, block: Block) -> Array:
    return label(form(block))


def sparse_if_mostly_zero(context: MetricContext, are_directions: bool = False) -> MetricContext:
    """Return the context with a scaling that measures the rows as sparse, if they are mostly zero.

    Rows that lack values stay dense, except for directions, which lack all of their values or none.
    """
    profile = context.profile
    if not profile.is_mostly_zero or context.modal or (profile.n_missing.any() and not are_directions):
        return context
    return replace(context, scaling=replace(context.scaling, is_sparse=True))
