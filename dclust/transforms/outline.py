"""The outline of a preparation tells the dry run its columns and its passes, without reading a row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.preparation import Preparation
from dclust.data.profile import Profile, ProfiledSample, Profiling
from dclust.engine.block import Array, Block, frozen
from dclust.engine.reduction import Plan
from dclust.engine.sampling import SampledRows
from dclust.engine.sparse import SparseRows
from dclust.transforms.components import MAX_ITERATIONS, Components, is_exact
from dclust.transforms.fitting import Fitting
from dclust.transforms.transformer import Transformer, plan_preparation
from dclust.transforms.truncated_svd import SingularVectors


class Outline(NamedTuple):
    """A preparation with the right columns but made-up parameters, and the passes that fitting it takes."""

    preparation: Preparation
    min_passes: int
    max_passes: int


def outline_of(dataset: Dataset, transformers: Sequence[Transformer], scale: str | None) -> Outline:
    """Return the outline, or raise the InputError of a transform that does not suit the columns."""
    fitting = _OnMadeUpRows(dataset, scale)
    next(plan_preparation(fitting, transformers), None)  # it asks for no pass, so this runs it to its end
    least = fitting.has_sample + 2 * fitting.n_pcas
    return Outline(fitting.preparation, least, least + (MAX_ITERATIONS - 1) * fitting.n_iterative)


class _OnMadeUpRows(Fitting):
    """This answers each request for a pass from two made-up rows, and counts it."""

    has_sample, n_pcas, n_iterative = False, 0, 0

    def first_pass(self) -> Plan[ProfiledSample]:
        yield from ()
        self.has_sample, schema = True, self.dataset.schema
        rows = self._made_up(len(schema.numeric), len(schema.categorical))
        sample = SampledRows(rows, np.arange(2), np.ones(2))
        return ProfiledSample(Profiling(schema.category_counts).of(rows), sample)

    def profile(self, columns: Sequence[str]) -> Plan[Profile]:
        yield from ()
        return Profiling(()).of(self._made_up(len(columns), 0))

    def components(
        self, columns: Sequence[str], profile: Profile, factors: Array, count: int
    ) -> Plan[Components]:
        yield from ()
        self.n_pcas += 1
        self.n_iterative += not is_exact(len(columns), count)
        return Components(np.eye(count, len(columns)), np.ones(count), len(columns), True)

    def singular_vectors(self, profile: Profile, factors: Array, count: int) -> Plan[SingularVectors]:
        yield from ()
        self.n_pcas += 1
        self.n_iterative += 1
        return SingularVectors(np.arange(count), np.eye(count), np.ones(count), True)

    def _made_up(self, n_numeric: int, n_categorical: int) -> Block:
        if not self.is_sparse:
            return _made_up(n_numeric, n_categorical)
        rows = SparseRows.from_arrays(np.arange(3), np.zeros(2, np.int32), np.array([1.0, 2.0]), n_numeric)
        return _made_up(0, 0).with_values(rows)


def _made_up(n_numeric: int, n_categorical: int) -> Block:
    numeric = np.repeat([[1.0], [2.0]], n_numeric, axis=1)
    return Block(0, frozen(numeric), frozen(np.full((2, n_categorical), -1, np.int32)))
