"""Running an aid on a user's rows and labels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.labels import Labels
from dclust.data.labels.attaching import Attached, with_labels
from dclust.engine.block import Array
from dclust.engine.job import Job
from dclust.engine.per_row import labelled
from dclust.engine.reduction import Plan, Reduction, Result
from dclust.errors import InputError
from dclust.metrics.internal import Requests
from dclust.metrics.interpretation.examples import sample_size
from dclust.metrics.interpretation.names import Names
from dclust.metrics.interpretation.survey import Survey
from dclust.metrics.moments import ClusterMoments
from dclust.metrics.sampled_silhouette import StratifiedSample
from dclust.metrics.scoring import Scorer, open_labelled

MOST_CELLS = 10**8


@dataclass(frozen=True)
class Question:
    dataset: Dataset
    labels: Labels
    scorer: Scorer
    names: Names

    @classmethod
    def of(cls, X: Any, labels: Any, sample_weight: Any, scorer: Scorer | None = None) -> Self:
        dataset, opened = open_labelled(X, labels, sample_weight)
        count, schema = len(opened.classes), dataset._schema
        if not count:
            raise InputError(f"{opened.place}: no row has a label; give each row its cluster, or -1 for none")
        if count * (width := len(schema.numeric) + sum(schema.category_counts)) > MOST_CELLS:
            raise InputError(
                f"{opened.place}: {count:,} clusters times {width:,} columns and categories is past the "
                f"limit of {MOST_CELLS:,}; leave out the columns of most categories, or merge clusters"
            )
        return cls(dataset, opened, scorer or Scorer(), Names.of_schema(schema))

    def survey(self) -> Survey:
        """One pass."""
        return self._run(self._survey(sampled=False))

    def count(
        self, second: Callable[[Survey], Reduction[Any, Result]], *, sampled: bool
    ) -> tuple[Survey, Result]:
        """Two passes."""

        def plan() -> Plan[tuple[Survey, Result]]:
            survey = yield from self._survey(sampled)
            return survey, (yield second(survey))

        return self._run(plan())

    def clusters(self, survey: Survey) -> list[Any]:
        """The user's names for them."""
        return [self.labels.classes[label] for label in survey.labels.tolist()]

    def _run(self, plan: Plan[Result]) -> Result:
        table = with_labels(self.dataset._table, [self.labels])
        with Job(table, 16 * (len(self.names.columns) + 8)) as job:
            return job.run(labelled(Attached(0), plan))

    def _survey(self, sampled: bool) -> Plan[Survey]:
        count, schema = len(self.labels.classes), self.dataset._schema
        requests: Requests = {"moments": ClusterMoments(count, schema.category_counts)}
        if sampled:
            size = self.scorer.sample_size or sample_size(count, len(schema.columns))
            requests["sample"] = StratifiedSample(int(size), int(self.scorer.seed), count)
        partition, space, answers = yield from self.scorer.first_pass(schema, requests)
        if not len(partition):
            raise InputError(
                f"{self.labels.place}: no row with values and weight has a label; check labels and weights"
            )
        return Survey.of(partition, space, answers)


def all_clusters(survey: Survey) -> Array:
    return np.arange(len(survey.partition))


def check_whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    is_whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most and value > most):
        limit = f" to {most:,}" if most else ""
        raise InputError(f"{name} is {value!r}; give a whole number from {least}{limit}")
    return int(value)


def check_choice(name: str, value: Any, choices: Sequence[str | None]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} is {value!r}; give one of {', '.join(map(repr, choices))}")
