"""Scoring given labels: at most two passes in all, since the profile shares the first."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.inputs import as_dataset
from dclust.data.labels import Labels, open_labels
from dclust.data.labels.attaching import Attached, labels_alone, with_labels
from dclust.data.profile import Profile, Profiling
from dclust.data.scaling import SCALES, Space, by_mismatch, standardised
from dclust.data.schema import Schema
from dclust.engine.job import Job
from dclust.engine.per_row import labelled
from dclust.engine.reduction import Plan, once, together
from dclust.engine.sources import measured
from dclust.errors import InputError
from dclust.metrics.contingency import Contingency, CrossTabulation
from dclust.metrics.internal import IndexPasses, Indices, Requests, ask
from dclust.metrics.scatter import Partition, Scatter


class Scores(NamedTuple):
    indices: Indices
    partition: Partition
    agreement: Contingency | None  # with the truth
    passes: int


@dataclass(frozen=True)
class Scorer:
    """With `gamma` the distance is that of k-prototypes, and otherwise that of K-Means."""

    scale: str = "none"
    gamma: float | None = None
    seed: int = 0
    sample_size: int | None = None
    wanted: Collection[str] | None = None

    def __post_init__(self) -> None:
        if self.scale not in SCALES:
            raise InputError(f"scale is {self.scale!r}; give one of {', '.join(SCALES)}")
        if self.gamma is not None and not (isinstance(self.gamma, Real) and 0 < self.gamma <= 1e100):
            raise InputError(f"gamma is {self.gamma!r}; give a positive number, up to 1e100")
        if not isinstance(self.seed, Integral):
            raise InputError(f"random_state is {self.seed!r}; give a whole number")
        if self.sample_size is not None and not (
            isinstance(self.sample_size, Integral) and self.sample_size > 1
        ):
            raise InputError(f"sample_size is {self.sample_size!r}; give a whole number of at least 2")

    def score(self, dataset: Dataset, labels: Labels, truth: Labels | None = None) -> Scores:
        table = with_labels(dataset._table, [labels, truth] if truth else [labels])
        _check_count(len(labels.classes), labels.place, "")
        plans: list[Plan[Any]] = [labelled(Attached(0), self._plan(dataset, labels))]
        if truth:
            plans.append(once(CrossTabulation(Attached(0), Attached(1))))
        with Job(table, (len(labels.classes) + 16) * (len(dataset.columns) + 8)) as job:
            (indices, partition), *agreement = job.run(together(plans))
        return Scores(indices, partition, agreement[0] if truth else None, job.passes)

    def _plan(self, dataset: Dataset, labels: Labels) -> Plan[tuple[Indices, Partition]]:
        counts, width = dataset._schema.category_counts, len(dataset.columns)
        passes = IndexPasses(
            len(labels.classes), counts, width, int(self.seed), self.wanted, self.sample_size
        )
        partition, space, answers = yield from self.first_pass(dataset._schema, passes.first())
        _check_count(len(partition), labels.place, " with values and weight")
        indices = yield from passes.conclude(Scatter(partition, space, self.gamma is not None), answers)
        return indices, partition

    def first_pass(self, schema: Schema, requests: Requests) -> Plan[tuple[Partition, Space, dict[str, Any]]]:
        """The requests hold the moments. The profile joins them if the scaling needs it."""
        needs_profile = schema.categories or self.scale != "none"
        answers = yield from ask(
            requests | ({"profile": Profiling(schema.category_counts)} if needs_profile else {})
        )
        plain = Space(np.ones(len(schema.columns)), np.empty(0), ())
        return (
            Partition.of(answers["moments"]),
            self._space(answers["profile"]) if needs_profile else plain,
            answers,
        )

    def _space(self, profile: Profile) -> Space:
        if self.gamma is None:
            return standardised(profile, self.scale)
        return by_mismatch(profile, self.scale, float(self.gamma))


def open_labelled(X: Any, labels: Any, sample_weight: Any) -> tuple[Dataset, Labels]:
    dataset = as_dataset(X, sample_weight, None)
    dataset = replace(dataset, _table=measured(dataset._table))
    return dataset, open_labels(labels, n_rows=dataset.n_rows)


def cross_tabulate(first: Labels, second: Labels) -> Contingency:
    with Job(labels_alone([first, second]), single_pass=True) as job:
        return job.reduce(CrossTabulation(Attached(0), Attached(1)))


def _check_count(n_clusters: int, place: str, which: str) -> None:
    if n_clusters < 2:
        cause = f"all labelled rows{which} are in one cluster" if n_clusters else f"no row{which} has a label"
        raise InputError(f"{place}: {cause}; an index needs at least two clusters")
