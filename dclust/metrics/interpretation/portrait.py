"""All that a report says of a partition, found in the two passes that its indices make."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dclust.data.geometry import Geometry
from dclust.engine.block import Array, Block
from dclust.engine.reduction import Plan, Reduction, Together, together
from dclust.engine.settings import release_freed_memory
from dclust.errors import DclustWarning
from dclust.metrics.internal import IndexPasses, Indices, Requests, ask
from dclust.metrics.interpretation.counting import CountedRule
from dclust.metrics.interpretation.decomposition import ratio
from dclust.metrics.interpretation.examples import sample_size
from dclust.metrics.interpretation.firmness import firmness
from dclust.metrics.interpretation.names import Names, Reading
from dclust.metrics.interpretation.representatives import KINDS, Representatives
from dclust.metrics.interpretation.rules import RuleSearch
from dclust.metrics.interpretation.survey import Survey
from dclust.metrics.interpretation.tree import Branch, usual_depth
from dclust.metrics.scatter import Partition, Scatter

MOST_CLUSTERS = 256
_DEEPEST = 8
_ROW_VALUES = 2**16  # of the typical rows of all clusters
_LONGEST_NAME = 200

Record = dict[str, Any]


@dataclass(frozen=True)
class Portrait:
    survey: Survey
    clusters: Array  # the heaviest, in order
    columns: Array  # that the rows are shown in, rising: all, or those that contribute most
    answers: dict[str, Any]  # of the second pass
    seed: int

    def record(self, reading: Reading) -> Record:
        """In JSON's types, and of bounded size. Only its key "rows" holds rows of the input.

        Shares run from 0 to 1, clusters go by their labels, and rows count from 0.
        """
        survey, names = self.survey, Names.of_reading(reading)
        short = names.cut(_LONGEST_NAME)
        contributions = ratio(survey.parts.between.sum(axis=1), survey.parts.total)
        rules = self.answers.get("rules", [None] * len(self.clusters))
        clusters = [
            {"cluster": survey.labels[k], "contribution": contributions[k], "rule": _rule(rule, short)} | firm
            for k, rule, firm in zip(
                self.clusters, rules, firmness(survey, self.clusters, self.seed), strict=True
            )
        ]
        tree = self._tree(self.answers["tree"], short) if "tree" in self.answers else None
        rows = self._rows(self.answers["representatives"], short, names.in_input_order)
        record: Record = _plain({"clusters": clusters, "tree": tree, "rows": rows})
        return record

    def _tree(self, root: Branch, names: Names) -> Record:
        def node(branch: Branch) -> Record:
            return branch.figures(root.weights) | {
                "cluster": self.survey.labels[branch.cluster],
                "enriched": self.survey.labels[branch.enriched],
                "condition": branch.condition and branch.condition.text(names),
                "children": [node(child) for child in branch.children],
            }

        return {"accuracy": root.accuracy, "n_leaves": len(root.leaves), "root": node(root)}

    def _rows(self, found: Representatives, names: Names, order: list[int]) -> Record:
        shown = np.array(order)[np.isin(order, self.columns)].tolist()

        def row(at: tuple[int, int, int]) -> Record:
            values = found.values(at, self.columns, names)
            return {"row": found.rows[at], "values": [values[column] for column in shown]}

        return {"columns": [names.columns[column] for column in shown]} | {
            name: [[row((k, kind, rank)) for rank in found.ranks(k, kind)] for k in range(len(self.clusters))]
            for kind, name in enumerate(KINDS)
        }


def indices_and_portrait(
    geometry: Geometry, n_clusters: int, seed: int = 0
) -> Plan[tuple[Indices, Portrait | None]]:
    """The indices are those of `indices`. There is no portrait if no row has a label."""
    space = geometry.space
    passes = IndexPasses(n_clusters, space.category_counts, space.n_columns, seed, None)
    count, profile = sample_size(n_clusters, space.n_columns), geometry.profile
    # Without weights, rows below this score are as good as never among the highest.
    least = 0 if profile.weight_range else profile.n_counted / (2 * count + 64)
    larger = replace(passes.sample, count=count, least=least if least > 1 else 0)
    # Gathering the sample and working on it are the two peaks of a fit on wide data.
    release_freed_memory()
    answers = yield from ask(passes.first() | {"sample": larger})
    release_freed_memory()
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
    answers = yield _Dispensable(Together(list(requests.values())))
    if isinstance(answers, str):
        warnings.warn(f"the clusters could not be described: {answers}", DclustWarning, stacklevel=2)
        return None
    return Portrait(survey, clusters, columns, dict(zip(requests, answers, strict=True)), seed)


@dataclass(frozen=True)
class _Dispensable(Reduction[Any, Any]):
    """Where the other reduction fails, this gives the error's text, and the pass goes on."""

    inner: Reduction[Any, Any]

    def map(self, block: Block) -> Any:
        return _tried(self.inner.map, block)

    def combine(self, first: Any, second: Any) -> Any:
        return _tried(self.inner.combine, first, second)

    def finish(self, partial: Any) -> Any:
        return _tried(self.inner.finish, partial)


def _tried(step: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return next((each for each in arguments if isinstance(each, str)), None) or step(*arguments)
    except Exception as error:
        return repr(error)


def _prepare(survey: Survey) -> tuple[Array, Array, Requests]:
    parts, count = survey.parts, len(survey.partition)
    clusters = _largest(survey.partition.clusters.sizes, MOST_CLUSTERS)
    columns = _largest(parts.by_column(parts.between.sum(axis=0)), _ROW_VALUES // len(clusters))
    requests: Requests = {"representatives": survey.representing(clusters, columns, 1)}
    if count > 1:
        requests["rules"] = survey.rule_counts(clusters, RuleSearch())
    if 1 < count <= MOST_CLUSTERS:
        requests["tree"] = survey.leaf_counts(min(usual_depth(count), _DEEPEST))
    survey.release_examples()
    return clusters, columns, requests


def _largest(values: Array, count: int) -> Array:
    return np.sort(np.argsort(-values, kind="stable")[:count])


def _rule(rule: CountedRule | None, names: Names) -> Record | None:
    if not rule or not rule.terms:
        return None
    terms = [{"text": term.text(names)} for term in rule.terms]
    return {"text": rule.text(names), "terms": terms, **rule.figures()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
