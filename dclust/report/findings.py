"""These functions write the sentences that open the report."""

from collections.abc import Iterator
from typing import Any

from dclust.report.charts import rule_name
from dclust.wording import counted, feature, name, number, percent, series

SCALES = {"none": "not scaled", "zscore": "z-scored", "range": "scaled by range"}
_SEPARATIONS = (
    (0.7, "The clusters lie far apart"),
    (0.5, "The clusters are well separated"),
    (0.25, "The clusters are distinct at their cores, but meet at their edges"),
    (-1, "The clusters overlap heavily"),
)
_OVERLAPPING, _WELL_SEPARATED = 0.25, 0.5
_TINY_ROWS, _TINY_SHARE = 5, 0.03  # the latter of an average cluster's rows
_MANY_GAPS = 0.1
_LOW_AGREEMENT, _LOW_CONFIDENCE, _LOW_STABILITY = 0.5, 0.7, 0.6

Record = dict[str, Any]


def how_many(result: Record) -> list[str]:
    """Of the last step."""
    count, selection = result["n_clusters"], result.get("selection")
    asked = result["parameters"].get("n_clusters")
    if selection:
        return list(_choice(count, selection))
    if result.get("of"):
        why = f"they are the consensus of the steps {series(result['of'])}"
        why += ", in the number that was asked for" * (asked == count)
    elif asked == count:
        why = "that number was asked for, and no other was tried"
    else:
        why = f"the {result['use']} method arrived at that number itself"
    return [f"There {'is' if count == 1 else 'are'} {counted(count, 'cluster')}: {why}.", *result["findings"]]


def _choice(count: int, selection: Record) -> Iterator[str]:
    picks, tried = {rule: pick for rule, pick in selection["picks"].items() if pick}, selection["k"]
    rule = "calinski_harabasz" if selection["criterion"] in ("auto", "all") else selection["criterion"]
    if picks.get(rule) == count:
        why = f"{count} is the best by the {rule_name(rule)} criterion"
    elif count in selection.get("on_all_rows", {}).get("k", ()) and len(selection["on_all_rows"]["k"]) > 1:
        why = f"{count} did best when the leading few were scored on all rows"
    elif selection.get("has_structure", True):
        why = f"the error stops falling sharply after {count}"
    else:
        why = f"none stands out, so a small one was taken: {count}"
    yield f"Of the numbers from {tried[0]} to {tried[-1]}, {why}."
    others = {rule_name(other): pick for other, pick in picks.items() if (other, pick) != (rule, count)}
    if agreeing := [other for other, pick in others.items() if pick == count]:
        yield f"{series(agreeing)} agree{'s' * (len(agreeing) == 1)}."
    if differing := [f"{other} {pick}" for other, pick in others.items() if pick != count]:
        yield f"Other rules would choose otherwise: {series(differing)}."


def how_separate(summary: Record, finds_any_shape: bool) -> list[str]:
    silhouette, explained = (summary["metrics"].get(key) for key in ("silhouette", "explained_scatter"))
    of_matrix = list(_by_proximities(summary))
    if silhouette is None:
        if "matrix" in (summary.get("input") or {}) and not summary["metrics"]:
            return ["The clusters were made without the matrix at hand, so they were not measured."]
        return of_matrix or ["There are no two clusters whose separation could be measured."]
    verdict = next(words for least, words in _SEPARATIONS if silhouette >= least)
    sentences = [
        f"{verdict}: the silhouette is {silhouette:.2f}, where 1 means far apart and 0 no gap at all."
    ]
    if silhouette < _WELL_SEPARATED and finds_any_shape:
        sentences = [
            f"The silhouette is {silhouette:.2f}, but it takes clusters to be round, and so underrates "
            "the rings and chains that this method can follow."
        ]
    if explained is not None:
        sentences.append(
            f"Knowing a row's cluster explains {percent(explained)} of the variation in the data."
        )
    return sentences + of_matrix


def _by_proximities(summary: Record) -> Iterator[str]:
    within, between, modularity = map(summary["metrics"].get, ("mean_within", "mean_between", "modularity"))
    if within is not None and between is not None:
        yield (
            f"The {summary['input']['matrix']} average {number(within)} within clusters, and "
            f"{number(between)} between them."
        )
    if modularity is not None:
        yield f"The modularity is {modularity:.2f}, where 0 is what chance would give and 1 is the bound."


def doubts(summary: Record, evidence: Record, finds_any_shape: bool) -> list[str]:
    *_, result = summary["steps"].values()
    return [
        *_about_the_search(result),
        *_about_the_clusters(summary, evidence, finds_any_shape),
        *(() if "matrix" in evidence else _about_the_columns(summary, evidence)),
        *_about_agreement(evidence),
    ]


def _about_the_search(result: Record) -> Iterator[str]:
    if selection := result.get("selection"):
        yield from result["findings"]
        picks = [pick for pick in selection["picks"].values() if pick]
        if 2 * picks.count(result["n_clusters"]) < len(picks):
            yield (
                f"Most rules prefer another number of clusters, so take {result['n_clusters']} as one "
                "reasonable choice among several."
            )
    limit = result["parameters"].get("max_iter")
    if limit and result.get("n_iter") == limit and not result.get("of"):
        yield f"The fit used all of its {counted(limit, 'iteration')}, and may not have settled."


def _about_the_clusters(summary: Record, evidence: Record, finds_any_shape: bool) -> Iterator[str]:
    sizes, silhouette = summary["sizes"], summary["metrics"].get("silhouette")
    if silhouette is not None and silhouette < _OVERLAPPING and not finds_any_shape:
        yield "Many rows would fit another cluster almost as well: these are segments, not natural groups."
    least = max(_TINY_SHARE * sum(sizes) / len(sizes), min(_TINY_ROWS, sum(sizes) / len(sizes) / 2))
    is_map = "grid" in [*summary["steps"].values()][-1]  # whose nodes between groups have few rows or none
    if tiny := [cluster for cluster, size in enumerate(sizes) if 0 < size < least and not is_map]:
        most = counted(max(sizes[cluster] for cluster in tiny), "row")
        yield f"{_clusters(tiny, 'has', 'have at most')} {most}: look there for outliers or faulty records."
    if empty := [cluster for cluster, size in enumerate(sizes) if not size and not is_map]:
        yield f"{_clusters(empty, 'is', 'are')} empty."
    if left := summary["n_rows"] - sum(sizes):
        yield f"{counted(left, 'row')} ({percent(left / summary['n_rows'])}) got no cluster."
    stabilities = {each["number"]: each["stability"] for each in evidence["clusters"]}
    if loose := [
        at for at, overlap in stabilities.items() if overlap is not None and overlap < _LOW_STABILITY
    ]:
        yield f"{_clusters(loose, 'changes', 'change')} much when K-Means is run on other samples."
    rare = {each["number"]: trait for each in evidence["clusters"] if (trait := _rare_category(each))}
    if rare and summary["scale"] == "zscore":
        yield (
            f"{_clusters(list(rare), 'is', 'are each')} little more than one rare category, such as "
            f"{feature(next(iter(rare.values())))}. Z-scores stress those; --scale range does not."
        )


def _rare_category(cluster: Record) -> Record | None:
    leading = cluster.get("traits", [])[:1]
    return next(
        (t for t in leading if t["category"] is not None and t["value"] > 0.95 and t["overall"] < 0.05), None
    )


def _about_the_columns(summary: Record, evidence: Record) -> Iterator[str]:
    if (heaviest := evidence["heaviest"]) and heaviest["share"] > (
        0.6 if len(summary["columns"]) > 2 else 0.95
    ):
        remedy = " If the columns have different units, use --scale zscore." * (summary["scale"] == "none")
        yield (
            f"The column {name(heaviest['column'])} makes up {percent(heaviest['share'])} of the distances "
            f"between rows, so the others count for little.{remedy}"
        )
    if gappy := [gap for gap in evidence["gaps"] if gap["share"] >= _MANY_GAPS]:
        listed = series([f"{name(gap['column'])} ({percent(gap['share'])})" for gap in gappy], 4)
        yield f"Many values are missing in {listed}; those rows were placed by their other columns."


def _about_agreement(evidence: Record) -> Iterator[str]:
    if agreement := evidence["agreement"]:
        with_result = zip(agreement["steps"], agreement["adjusted_rand"][-1], strict=True)
        if far := [step for step, index in with_result if index is not None and index < _LOW_AGREEMENT]:
            yield f"The result differs much from that of {series(far)}, so it depends on the method."
    means = evidence["confidence"]["means"] if evidence["confidence"] else []
    if unsure := [at for at, mean in enumerate(means) if mean is not None and mean < _LOW_CONFIDENCE]:
        yield f"{_clusters(unsure, 'has', 'have')} a mean confidence below {_LOW_CONFIDENCE:.0%}."


def _clusters(numbers: list[int], one: str, several: str) -> str:
    return (
        f"Cluster {numbers[0]} {one}"
        if len(numbers) == 1
        else f"Clusters {series(sorted(numbers))} {several}"
    )
