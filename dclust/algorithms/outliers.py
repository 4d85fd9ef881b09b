"""A pass over all rows finds the outliers that a sample missed, and they are then added to the sample.

A method that searches on a sample may overlook a small cluster that lies far from the rest. To find it,
the method adds `Outliers` to a pass, saying how rows are scored and how many to keep. `join_outliers` then
puts those rows beside the sample, where the method can try them as centers. The same reduction finds the
rows that are given to empty clusters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from dclust.engine.block import Array, Block, joined
from dclust.engine.sampling import SampledRows, TopK, content_hashes

MIN_GAIN = 5e-4  # the fraction of the error that new centers must save to be worth another pass


class ErrorModel(Protocol):
    """A model that can tell how badly each row fits its cluster, such as `Centers` or any `Prototypes`."""

    def __len__(self) -> int:
        """Return the number of clusters."""

    def to_own(self, block: Block) -> Array:
        """Return each labeled row's error in its own cluster, before its weight; 0 for the label -1."""


def weighted_errors(model: ErrorModel, block: Block) -> Array:
    """Return what each labeled row adds to the inertia: its error times its weight."""
    errors = model.to_own(block)
    return errors * block.weights if len(block.weights) else errors


def unweighted_errors(model: ErrorModel, block: Block) -> Array:
    """Return each labeled row's error, however heavy the row is, or 0 if it has no weight at all."""
    errors = model.to_own(block)
    return errors * (block.weights > 0) if len(block.weights) else errors


@dataclass(frozen=True)
class Outliers(TopK[SampledRows]):
    """Finds the `count` rows of the highest score. A row whose score is not positive is never among them."""

    score_rows: Callable[[Block], Array]  # usually one of the functions above, bound to a model

    def score(self, block: Block) -> Array:
        return self.score_rows(block)

    def finish(self, partial: SampledRows) -> SampledRows:
        return partial


@dataclass(frozen=True)
class DistinctOutliers(Outliers):
    """Keeps only the first of equal rows, so that each outlier can start a cluster of its own."""

    def best(self, block: Block, positions: Array, numbers: Array, scores: Array) -> SampledRows:
        wider = self.count
        while True:
            picked = TopK.best(replace(self, count=wider), block, positions, numbers, scores)
            first = np.sort(np.unique(content_hashes(picked.block), return_index=True)[1])[: self.count]
            if len(first) == self.count or wider >= len(scores):
                return SampledRows(picked.block.take(first), picked.rows[first], picked.scores[first])
            wider *= 8


class JoinedRows(NamedTuple):
    """The rows of a sample, followed by outliers. No row of the input is there twice."""

    block: Block
    rows: Array  # their global numbers
    n_sampled: int  # how many come from the sample


def join_outliers(
    sample: Block, sample_rows: Array, outliers: SampledRows, *, keep_sampled: bool = False
) -> JoinedRows:
    """Append outliers to a sample, whose global row numbers are `sample_rows`.

    A sampled row has the weight of all the rows that it stands for, but an outlier stands only for itself.
    A row that is both counts as an outlier, unless `keep_sampled` is set.
    """
    block, rows = outliers.block, outliers.rows
    if keep_sampled:
        is_new = ~np.isin(rows, sample_rows)
        block, rows = block.take(is_new), rows[is_new]
    else:
        is_ordinary = ~np.isin(sample_rows, rows)
        sample, sample_rows = sample.take(is_ordinary), sample_rows[is_ordinary]
    return JoinedRows(joined(sample, block), np.concatenate([sample_rows, rows]), len(sample_rows))
