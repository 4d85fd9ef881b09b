"""A portrait in JSON's types. Shares run from 0 to 1, clusters go by their labels, and rows count from 0."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dclust.data.centres import Centres
from dclust.engine.block import Array
from dclust.metrics.interpretation.counting import CountedRule
from dclust.metrics.interpretation.decomposition import ratio
from dclust.metrics.interpretation.firmness import quick_stability, separation, thinned
from dclust.metrics.interpretation.names import Names
from dclust.metrics.interpretation.projection import Projection, project
from dclust.metrics.interpretation.representatives import PRONOUNCED, TYPICAL, Representatives
from dclust.metrics.interpretation.survey import Survey
from dclust.metrics.interpretation.terms import Term, name_of
from dclust.metrics.interpretation.tree import Branch

_CATEGORIES, _FEATURES, _LOADINGS, _LONGEST_NAME = 8, 8, 3, 200
_MAP_ROWS, _SMALL_CLUSTER_ROWS = 4000, (8, 50)

Record = dict[str, Any]


@dataclass(frozen=True)
class Recorder:
    survey: Survey
    clusters: Array
    columns: Array
    full_names: Names

    def record(self, answers: dict[str, Any], seed: int) -> Record:
        survey, parts, strata = self.survey, self.survey.parts, self.survey.strata
        fewest = np.clip(_MAP_ROWS // 2 // len(self.clusters), *_SMALL_CLUSTER_ROWS)
        rows = thinned(strata, self.clusters, _MAP_ROWS, fewest)
        rows = rows[np.argsort(-strata.priorities[rows], kind="stable")]
        projection = project(parts, survey.scatter.centres, strata.block.take(rows), strata.weights[rows])
        rules = answers.get("rules", [None] * len(self.clusters))
        described = zip(self.clusters.tolist(), rules, self._firmness(rows, seed), strict=True)
        sample = {"row": strata.rows[rows], "cluster": survey.labels[strata.block.own_labels[rows]]}
        record: Record = _plain(
            {
                "n_rows": survey.partition.rows.sum(),
                "weight": survey.partition.weight,
                "n_clusters": len(survey.partition),
                "n_columns": survey.space.n_columns,
                "sample_rows": len(strata.rows),
                "explained": ratio(parts.between.sum(), parts.total),
                "columns": [self._column(column) for column in self.columns.tolist()],
                "clusters": [
                    self._cluster(k) | {"rule": self._rule(rule)} | firm for k, rule, firm in described
                ],
                "tree": self._tree(answers["tree"]) if "tree" in answers else None,
                "map": self._map(projection),
                "rows": self._representatives(answers["representatives"])
                | {"sample": sample | dict(zip("xy", projection.rows.T, strict=True))},
            }
        )
        return record

    @cached_property
    def names(self) -> Names:
        names = self.full_names
        categories = tuple([_cut(value) for value in own] for own in names.categories)
        return Names(tuple(map(_cut, names.columns)), categories, ())

    @cached_property
    def _commonest(self) -> dict[int, Array]:
        """Of each categorical column that is shown, the features of its commonest categories."""
        parts, found = self.survey.parts, {}
        for column in self.columns[self.columns >= self.names.n_numeric].tolist():
            own = parts.features_of(column)
            best = own.start + np.argsort(-parts.mean[own], kind="stable")[:_CATEGORIES]
            found[column] = best[parts.mean[best] > 0]
        return found

    def _category(self, column: int, feature: int) -> str | None:
        return self.names.category(column, feature - self.survey.parts.starts[column])

    def _column(self, column: int) -> Record:
        survey, parts = self.survey, self.survey.parts
        own = parts.features_of(column)
        between, total = parts.between[:, own].sum(), parts.totals[own].sum()
        if column in self._commonest:
            kind = {
                "kind": "categorical",
                "n_categories": own.stop - own.start,
                "categories": [self._category(column, feature) for feature in self._commonest[column]],
                "shares": parts.mean[self._commonest[column]],
            }
        else:
            kind = {"kind": "numeric", "mean": parts.mean[column], "sd": parts.deviation[column]}
            kind |= {"low": survey.moments.low[column], "high": survey.moments.high[column]}
        return {
            "name": self.names.columns[column],
            **kind,
            "missing": survey.gaps[column],
            "scatter": ratio(total, parts.total),
            "contribution": ratio(between, parts.total),
            "explained": ratio(between, total),
        }

    def _cluster(self, k: int) -> Record:
        survey, parts, size = self.survey, self.survey.parts, self.survey.partition.clusters.sizes[k]
        figures = {
            "z": parts.standard_scores(k),
            "relative": parts.relative_differences(k, survey.moments.low),
            "rci": parts.relative_contributions(k),
            "contribution": ratio(parts.between[k], parts.total),
        }
        leading = parts.leading(k, _FEATURES, self.full_names.in_input_order)
        return {
            "cluster": survey.labels[k],
            "rows": survey.partition.rows[k],
            "weight": size,
            "share": size / survey.partition.weight,
            "contribution": figures["contribution"].sum(),
            "spread": np.sqrt(ratio(survey.scatter.within[k] / size, parts.total / survey.partition.weight)),
            "columns": [self._cell(k, column, figures) for column in self.columns.tolist()],
            "features": [self._feature(k, column, feature, figures) for column, feature in leading],
        }

    def _cell(self, k: int, column: int, figures: dict[str, Array]) -> Record:
        parts = self.survey.parts
        own = parts.features_of(column)
        contribution = {"contribution": figures["contribution"][own].sum()}
        if column not in self._commonest:
            mean, deviation = parts.means[k, column], parts.deviations[k, column]
            return {"mean": mean, "sd": deviation, "z": figures["z"][column]} | contribution
        mode = own.start + np.nan_to_num(parts.means[k, own.start : own.stop + 1]).argmax()
        return {
            "mode": self._category(column, mode) if parts.means[k, mode] > 0 else None,
            "mode_share": parts.means[k, mode],
            "shares": parts.means[k, self._commonest[column]],
            "quetelet": figures["relative"][self._commonest[column]],
            "z": figures["z"][mode],
        } | contribution

    def _feature(self, k: int, column: int, feature: int, figures: dict[str, Array]) -> Record:
        parts, own = self.survey.parts, {name: values[feature] for name, values in figures.items()}
        mean, overall = parts.means[k, feature], parts.mean[feature]
        if column < self.names.n_numeric:
            kind = {"kind": "numeric", "mean": mean, "sd": parts.deviations[k, column]}
            kind |= {"overall_mean": overall, "overall_sd": parts.deviation[column]}
        else:
            kind = {"kind": "categorical", "category": self._category(column, feature), "share": mean}
            kind |= {"overall_share": overall, "quetelet": own.pop("relative")}
        return {"name": self.names.columns[column]} | kind | own

    def _firmness(self, rows: Array, seed: int) -> list[Record]:
        survey, strata = self.survey, self.survey.strata
        if len(survey.partition) < 2:
            return [dict.fromkeys(("separation", "neighbour", "borderline", "stability"))]
        centres, stability = Centres(survey.space, survey.scatter.centres), quick_stability(strata, seed)
        labels, found = strata.block.own_labels[rows], []
        for k in self.clusters.tolist():
            own = separation(strata, k, rows[labels == k], centres)
            found.append(own | {"neighbour": survey.labels[own["neighbour"]], "stability": stability[k]})
        return found

    def _rule(self, rule: CountedRule | None) -> Record | None:
        if rule is None or not rule.terms:
            return None
        terms = [self._term(term) for term in rule.terms]
        return {"text": " and ".join(term["text"] for term in terms), "terms": terms} | rule.figures()

    def _term(self, term: Term) -> Record:
        common = {"text": term.text(self.names), "name": name_of(term.feature, self.names)}
        if term.codes:
            own: Record = dict(zip(("categories", "negated"), term.listed(self.names), strict=True))
        else:
            own = {"low": term.low, "high": term.high}
        return common | own | {"missing": term.missing}

    def _tree(self, root: Branch) -> Record:
        def node(branch: Branch) -> Record:
            return branch.figures(root.weights) | {
                "cluster": self.survey.labels[branch.cluster],
                "enriched": self.survey.labels[branch.enriched],
                "condition": branch.condition and branch.condition.text(self.names),
                "children": [node(child) for child in branch.children],
            }

        return {
            "accuracy": root.accuracy,
            "depth": root.depth,
            "n_leaves": len(root.leaves),
            "root": node(root),
        }

    def _map(self, projection: Projection) -> Record:
        columns = np.searchsorted(self.survey.parts.starts, projection.features, side="right") - 1
        axes = []
        for weights, share in zip(projection.loadings, projection.shares, strict=True):
            leading = [at for at in np.argsort(-np.abs(weights), kind="stable")[:_LOADINGS] if weights[at]]
            loadings = [self._loading(columns[at], projection.features[at], weights[at]) for at in leading]
            name = loadings[0]["name"] if projection.is_plain else None
            axes.append({"name": name, "share": share, "loadings": loadings})
        return {"axes": axes, "centres": projection.centres[self.clusters]}

    def _loading(self, column: int, feature: int, weight: float) -> Record:
        category = self._category(column, feature) if column >= self.names.n_numeric else None
        return {"name": self.names.columns[column], "category": category, "weight": weight}

    def _representatives(self, found: Representatives) -> Record:
        kept, order = np.sort(self.columns), np.array(self.full_names.in_input_order)
        order = order[np.isin(order, kept)]

        def row(at: tuple[int, int, int]) -> Record:
            values = found.values(at, kept, self.names)
            return {"row": found.rows[at], "values": [values[column] for column in order]}

        def rows(kind: int, most: int | None) -> list[list[Record]]:
            return [
                [row((k, kind, at)) for at in found.ranks(k, kind)[:most]] for k in range(len(found.rows))
            ]

        names = [self.names.columns[column] for column in order]
        return {"columns": names, "typical": rows(TYPICAL, None), "pronounced": rows(PRONOUNCED, 1)}


def _cut(name: Any) -> Any:
    return name[: _LONGEST_NAME - 1] + "…" if isinstance(name, str) and len(name) > _LONGEST_NAME else name


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
