"""The methods that cluster a summary of the rows share this model, and the choice of the summary's size.

See `dclust.algorithms.summary` for what a summary is. The model keeps the representatives and their labels,
so that a new row can take the label of the nearest.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from dclust.algorithms.micro_clusters import RowLimits, is_exact, micro_cluster_count
from dclust.algorithms.partitions import clusters_of
from dclust.algorithms.summary import Lookup, MatrixSummary, Representatives, RowSummary, Summary
from dclust.base.model import FitResult, Model, RowOutput, required
from dclust.base.parameters import (
    refuse_too_few_rows,
)
from dclust.base.storage import record, stored
from dclust.engine.block import Array
from dclust.engine.per_row import RowFunction
from dclust.io.column_encoding import FitInput

# The keys under which a saved model stores the fields of `Representatives`.
REPRESENTATIVE_KEYS = {"points": "items", "metric": "measure", "metric_state": "measure_*"}


@record
class SummaryModel(Model):
    """A model in which each row takes the label of its nearest representative."""

    algorithm_: str | None = None  # "exact" or "scalable"
    n_micro_clusters_: int | None = None  # 0 if the representatives are all the distinct rows
    representatives: Representatives | None = stored(keys=REPRESENTATIVE_KEYS, default=None)
    representative_labels: Array | None = stored("item_clusters", default=None)

    def predictor(self) -> RowFunction:
        return self.lookup

    @cached_property
    def lookup(self) -> Lookup:
        """The function that gives a row the label of its nearest representative."""
        representatives, labels = required(self.representatives), required(self.representative_labels)
        is_whole = labels.shape == (len(representatives),) and len(labels) > 0
        if not is_whole or labels.min() < -1 or labels.max() >= self._n_labels:
            raise ValueError("its representatives are not in its clusters")
        return Lookup(representatives.assigner(required(self.centers).scaling), labels)

    def renumbered(self, numbers: Array) -> Self:
        labels = clusters_of(required(self.representative_labels), numbers)
        return replace(super().renumbered(numbers), representative_labels=labels)

    @property
    def _n_labels(self) -> int:
        """The number of different labels that the representatives may have."""
        return self.n_clusters_

    @property
    def ran_on_micro_clusters(self) -> bool:
        """Whether the method ran on micro-clusters of features, and not on rows, a sample or a matrix."""
        is_euclidean = self.representatives is not None and self.representatives.metric is None
        return is_euclidean and bool(self.n_micro_clusters_)

    def with_summary(self, summary: Summary) -> Self:
        """Return the model with the representatives and the findings of the summary that it was fitted on."""
        if not isinstance(summary, RowSummary):
            return replace(
                self, algorithm_=self.algorithm_ or "exact", n_micro_clusters_=self.n_micro_clusters_ or 0
            )
        return replace(
            self,
            algorithm_="exact" if summary.is_exact else "scalable",
            n_micro_clusters_=0 if summary.is_exact else len(summary),
            representatives=summary.representatives,
            findings=[*summary.findings, *self.findings],
        )

    def summary_result(
        self, summary: Summary, labels: Array, weightless: Array | None = None
    ) -> FitResult[Self]:
        """End a fit that has given each representative a label.

        `weightless` has the labels of a matrix's entities of no weight. By default each takes its nearest's.
        """
        model, labels = self.with_summary(summary), np.asarray(labels, np.int32)
        if isinstance(summary, MatrixSummary):
            labels = clusters_of(summary.members, labels)
            if weightless is not None:
                labels[summary.matrix.weights == 0] = weightless
            return model.matrix_result(summary.matrix, labels)
        assert isinstance(summary, RowSummary)
        # Micro-clusters have the sums of their rows, which give the clusters' means with no pass.
        micro_clusters = summary.micro_clusters
        centers = micro_clusters.cluster_centers(labels, self.n_clusters_) if micro_clusters else None
        model = replace(model, centers=centers, representative_labels=labels)
        outputs = model.outputs_from(summary.assign)
        return FitResult(model, summary.context, Lookup(summary.assign, labels), outputs)

    def outputs_from(self, assign: RowFunction) -> dict[str, RowOutput]:
        """Return the per-row outputs, given the function that finds each row's representative."""
        return {}


def summary_size(
    data: FitInput,
    limits: RowLimits,
    algorithm: str,
    n_micro_clusters: int | str,
    n_clusters: int | None,
    max_micro_clusters: int | None = None,
) -> int | None:
    """Return the number of micro-clusters to fit on, or None for all rows or entities. No row is read."""
    if data.matrix is not None:
        return None
    refuse_too_few_rows(data.table, n_clusters or 1)
    if is_exact(algorithm, data.table, limits, data.columns, n_micro_clusters):
        return None
    return micro_cluster_count(n_micro_clusters, n_clusters, max_micro_clusters or limits.exact)
