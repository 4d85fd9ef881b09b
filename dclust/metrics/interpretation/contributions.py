"""The public decomposition of the scatter: what each cluster and each feature contributes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.metrics.interpretation.asking import Question
from dclust.metrics.interpretation.decomposition import Decomposition, ratio
from dclust.metrics.scoring import Scorer

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Contributions:
    """It prints as `table`, in percent of the scatter."""

    _parts: Decomposition
    _clusters: list[Any]
    _names: list[str]
    _picks: Array  # features or columns
    _by_category: bool

    @property
    def between(self) -> "pd.DataFrame":
        """B: the scatter that each cluster explains in each feature."""
        return self._frame(self._shown(self._parts.between), self._clusters)

    @property
    def total(self) -> "pd.Series":
        """T: the scatter of each feature."""
        return self._series(self._parts.totals, "total")

    @property
    def explained(self) -> float:
        """The share of all scatter that the clusters explain."""
        return float(ratio(self._parts.between.sum(), self._parts.total))

    @property
    def correlation_ratios(self) -> "pd.Series":
        """The share of each feature's scatter that the clusters explain."""
        return self.between.sum() / self.total

    @property
    def rci(self) -> "pd.DataFrame":
        """A feature's share of a cluster's contribution, over its share of the scatter, less 1."""
        between, total = self.between, self.total
        return between.div(between.sum(axis=1), axis=0) / (total / total.sum()) - 1

    @property
    def table(self) -> "pd.DataFrame":
        """Mirkin's ScaD table: `between` with its sums, the unexplained scatter and the total."""
        between, total = self._shown(self._parts.between), self._shown(self._parts.totals)
        explained = between.sum(axis=0)
        values = np.vstack([between, explained, np.maximum(total - explained, 0), total])
        table = self._frame(values, [*self._clusters, "(explained)", "(unexplained)", "(total)"])
        table.insert(len(self._names), "(all)", values.sum(axis=1), allow_duplicates=True)
        return table

    def split(self, first: Any, second: Any) -> "pd.Series":
        """The scatter of each feature that parting two clusters explains, or two lists of clusters."""
        sides = [self._numbers(first), self._numbers(second)]
        if set(sides[0]) & set(sides[1]) or not all(sides):
            raise InputError(f"the sides are {first!r} and {second!r}; give each its own clusters")
        return self._series(self._parts.of_split(*sides), "split")

    def __repr__(self) -> str:
        return f"Percent of the scatter\n{self._percentages()!r}"

    def _repr_html_(self) -> str:
        return f"<p>Percent of the scatter</p>{self._percentages()._repr_html_() or ''}"

    def _percentages(self) -> "pd.DataFrame":
        return (self.table * float(ratio(100.0, self._parts.total))).round(2)

    def _numbers(self, given: Any) -> list[int]:
        clusters = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        if unknown := [cluster for cluster in clusters if cluster not in self._clusters]:
            raise InputError(f"there is no cluster {unknown[0]!r}; give one of the labels")
        return sorted({self._clusters.index(cluster) for cluster in clusters})

    def _shown(self, values: Array) -> Array:
        return np.asarray((values if self._by_category else self._parts.by_column(values))[..., self._picks])

    def _frame(self, values: Array, index: list[Any]) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(values, pd.Index(index, name="cluster"), self._names)

    def _series(self, values: Array, name: str) -> "pd.Series":
        return self._frame(self._shown(values)[None], [name]).iloc[0]


def contributions(
    X: Any, labels: Any, *, sample_weight: Any = None, scale: str = "none", by_category: bool = False
) -> Contributions:
    """The scatter that each cluster explains in each column, or with `by_category` in each category."""
    question = Question.of(X, labels, sample_weight, Scorer(scale))
    survey, names = question.survey(), question.names
    picks, shown = np.array(names.in_input_order), list(names.input_order)
    if by_category:
        picks, shown = survey.parts.named_features(names)
    return Contributions(survey.parts, question.clusters(survey), shown, picks, bool(by_category))
