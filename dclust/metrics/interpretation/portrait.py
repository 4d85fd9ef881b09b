"""All that a report says of a partition, found in the two passes that its indices make."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array
from dclust.engine.reduction import Plan, together
from dclust.errors import DclustWarning
from dclust.metrics.internal import IndexPasses, Indices, Requests, ask
from dclust.metrics.interpretation.examples import sample_size
from dclust.metrics.interpretation.names import Names, Reading
from dclust.metrics.interpretation.record import Recorder
from dclust.metrics.interpretation.rules import RuleSearch
from dclust.metrics.interpretation.survey import Survey
from dclust.metrics.interpretation.tree import usual_depth
from dclust.metrics.scatter import Partition, Scatter

MOST_CLUSTERS, _DEEPEST, _TYPICAL_ROWS = 256, 8, 3
_CELLS, _COLUMNS = 3000, (12, 60)  # of the table of clusters and columns


@dataclass(frozen=True)
class Portrait:
    survey: Survey
    clusters: Array  # the heaviest, in order
    columns: Array  # those that contribute most, falling
    answers: dict[str, Any]  # of the second pass
    seed: int

    def record(self, reading: Reading) -> dict[str, Any]:
        """In JSON's types, and of bounded size. Only its key "rows" holds rows of the input."""
        recorder = Recorder(self.survey, self.clusters, self.columns, Names.of_reading(reading))
        return recorder.record(self.answers, self.seed)


def indices_and_portrait(
    geometry: Geometry, n_clusters: int, seed: int = 0
) -> Plan[tuple[Indices, Portrait | None]]:
    """The indices are those of `indices`. There is no portrait if no row has a label."""
    space = geometry.space
    passes = IndexPasses(n_clusters, space.category_counts, space.n_columns, seed, None)
    larger = replace(passes.sample, count=sample_size(n_clusters, space.n_columns))
    answers = yield from ask(passes.first() | {"sample": larger})
    partition = Partition.of(answers["moments"])
    own = answers | {"sample": passes.sample.within(answers["sample"])}
    plans: list[Plan[Any]] = [
        passes.conclude(Scatter(partition, space, geometry.modal), own),
        _portray(Survey.of(partition, space, answers), seed),
    ]
    indices, portrait = yield from together(plans)
    return indices, portrait


def _portray(survey: Survey, seed: int) -> Plan[Portrait | None]:
    if not len(survey.partition):
        return None
    try:
        clusters, columns, requests = _prepare(survey)
    except Exception as error:  # a fit that has come this far must not be lost for its description
        warnings.warn(f"the clusters could not be described: {error!r}", DclustWarning, stacklevel=2)
        return None
    return Portrait(survey, clusters, columns, (yield from ask(requests)), seed)


def _prepare(survey: Survey) -> tuple[Array, Array, Requests]:
    parts, count = survey.parts, len(survey.partition)
    clusters = np.sort(np.argsort(-survey.partition.clusters.sizes, kind="stable")[:MOST_CLUSTERS])
    ranked = np.argsort(-parts.by_column(parts.between.sum(axis=0)), kind="stable")
    columns = ranked[: np.clip(_CELLS // len(clusters), *_COLUMNS)]
    requests: Requests = {"representatives": survey.representing(clusters, columns, _TYPICAL_ROWS)}
    if count > 1:
        requests["rules"] = survey.rule_counts(clusters, RuleSearch())
    if 1 < count <= MOST_CLUSTERS:
        requests["tree"] = survey.leaf_counts(min(usual_depth(count), _DEEPEST))
    return clusters, columns, requests
