"""Scoring given labels: at most two passes in all, since the profile shares the first."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dclust.data.dataset import Dataset
from dclust.data.labels import Labels
from dclust.data.labels.attaching import Attached, labels_alone, with_labels
from dclust.data.profile import Profile, Profiling
from dclust.data.scaling import SCALES, Space, by_mismatch, standardised
from dclust.engine.job import Job
from dclust.engine.per_row import labelled
from dclust.engine.reduction import Plan, once, together
from dclust.errors import InputError
from dclust.metrics.contingency import Contingency, CrossTabulation
from dclust.metrics.internal import IndexPasses, Indices, ask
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
        if self.gamma is not None and not (isinstance(self.gamma, Real) and 0 < self.gamma < math.inf):
            raise InputError(f"gamma is {self.gamma!r}; give a positive number")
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
        requests = passes.first()
        if counts or self.scale != "none":
            requests["profile"] = Profiling(counts)
        answers = yield from ask(requests)
        partition = Partition.of(answers["moments"])
        _check_count(len(partition), labels.place, " with values and weight")
        space = (
            self._space(answers["profile"])
            if "profile" in answers
            else Space(np.ones(width), np.empty(0), ())
        )
        indices = yield from passes.conclude(Scatter(partition, space, self.gamma is not None), answers)
        return indices, partition

    def _space(self, profile: Profile) -> Space:
        if self.gamma is None:
            return standardised(profile, self.scale)
        return by_mismatch(profile, self.scale, float(self.gamma))


def cross_tabulate(first: Labels, second: Labels) -> Contingency:
    with Job(labels_alone([first, second]), single_pass=True) as job:
        return job.reduce(CrossTabulation(Attached(0), Attached(1)))


def _check_count(n_clusters: int, place: str, which: str) -> None:
    if n_clusters < 2:
        cause = f"all labelled rows{which} are in one cluster" if n_clusters else f"no row{which} has a label"
        raise InputError(f"{place}: {cause}; an index needs at least two clusters")
