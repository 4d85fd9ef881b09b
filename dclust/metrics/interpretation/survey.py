"""What the first pass finds, and the reductions of a second that follow from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from dclust.data.scaling import Space
from dclust.engine.block import Array
from dclust.engine.sampling import Picked
from dclust.metrics.interpretation.counting import LeafCounts, RuleCounts
from dclust.metrics.interpretation.decomposition import Decomposition
from dclust.metrics.interpretation.examples import Examples
from dclust.metrics.interpretation.representatives import Representing
from dclust.metrics.interpretation.rules import RuleSearch
from dclust.metrics.interpretation.tree import grow
from dclust.metrics.moments import Moments
from dclust.metrics.sampled_silhouette import Strata
from dclust.metrics.scatter import Partition, Scatter


@dataclass(frozen=True)
class Survey:
    """Clusters are numbered as in the partition: those that have rows, without gaps."""

    partition: Partition
    space: Space
    moments: Moments
    sample: Picked | None

    @classmethod
    def of(cls, partition: Partition, space: Space, answers: dict[str, Any]) -> Self:
        return cls(partition, space, answers["moments"], answers.get("sample"))

    @cached_property
    def labels(self) -> Array:
        """Of each cluster."""
        return np.flatnonzero(self.partition.numbering >= 0)

    @cached_property
    def parts(self) -> Decomposition:
        return Decomposition(self.partition, self.space)

    @cached_property
    def scatter(self) -> Scatter:
        """About the means: modes would hide how categories are spread."""
        return Scatter(self.partition, self.space, modal=False)

    @cached_property
    def gaps(self) -> Array:
        """The share of each column that is missing."""
        masses, width = self.moments.masses.total(), self.space.n_numeric
        whole, amounts = masses.integers[0, 0], masses.integers[0, 1:]  # all in one unit
        absent = [whole - amounts[columns].sum() for columns in self.space.share_columns]
        return np.array([amount / whole for amount in (*amounts[:width], *absent)], np.float64)

    @cached_property
    def strata(self) -> Strata:
        assert self.sample is not None
        return Strata.of(self.scatter, self.sample)

    @cached_property
    def examples(self) -> Examples:
        return Examples.of(self.strata, self.gaps > 0)

    def release_examples(self) -> None:
        """Free this copy of the sample. It is made again if it is needed."""
        vars(self).pop("examples", None)

    def representing(self, clusters: Array, columns: Array, count: int) -> Representing:
        return Representing.of(self.parts, clusters, self._numbering(clusters), np.sort(columns), count)

    def rule_counts(self, clusters: Array, search: RuleSearch) -> RuleCounts:
        rules = [search.rule(self.examples, cluster) for cluster in clusters.tolist()]
        return RuleCounts(self._numbering(clusters), self.partition.weight, rules)

    def leaf_counts(self, max_depth: int, criterion: str = "auto") -> LeafCounts:
        tree = grow(self.examples, max_depth, criterion)
        return LeafCounts(self.partition.numbering, self.partition.weight, tree)

    def _numbering(self, clusters: Array) -> Array:
        numbering = np.full(len(self.partition.numbering), -1, np.int32)
        numbering[self.labels[clusters]] = np.arange(len(clusters))
        return numbering
