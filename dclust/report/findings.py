"""These functions write the sentences that open the report.

They say how many clusters there are and why, how well they are separated, and what should be doubted.
"""

from collections.abc import Iterator

from dclust.report.charts import rule_name
from dclust.report.data import Record
from dclust.wording import counted, feature, name, number, percent, series

SCALES = {"none": "not scaled", "zscore": "z-scored", "range": "scaled by range"}
# The verdict for a silhouette of at least so much.
_SEPARATIONS = (
    (0.7, "The clusters lie far apart"),
    (0.5, "The clusters are well separated"),
    (0.25, "The clusters are distinct at their cores, but meet at their edges"),
    (-1, "The clusters overlap heavily"),
)
_OVERLAPPING, _WELL_SEPARATED = 0.25, 0.5
_TINY_ROWS, _TINY_FRACTION = 5, 0.03  # the fraction is of an average cluster's rows
_MANY_MISSING = 0.1
_LOW_AGREEMENT, _LOW_CONFIDENCE, _LOW_STABILITY = 0.5, 0.7, 0.6


def how_many(result: Record) -> list[str]:
    """Return sentences on the number of clusters and how it came about, from the last step's result."""
    count, selection = result["n_clusters"], result.get("selection")
    requested = result["parameters"].get("n_clusters")
    if selection:
        return list(_choice(count, selection))
    if result.get("of"):
        why = f"they are the consensus of the steps {series(result['of'])}"
        why += ", in the number that was asked for" * (requested == count)
    elif requested == count:
        why = "that number was asked for, and no other was tried"
    else:
        why = f"the {result['use']} method arrived at that number itself"
    return [f"There {'is' if count == 1 else 'are'} {counted(count, 'cluster')}: {why}.", *result["findings"]]


def _choice(count: int, selection: Record) -> Iterator[str]:
    """Yield sentences on which rule chose K, and what the other rules would choose."""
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
    """Return sentences on how well the clusters are separated, chiefly by their silhouette."""
    silhouette, explained = (summary["metrics"].get(key) for key in ("silhouette", "explained_scatter"))
    of_matrix = list(_by_proximities(summary))
    if silhouette is None:
        if "matrix" in (summary.get("input") or {}) and not summary["metrics"]:
            return ["The clusters were made without the matrix at hand, so they were not measured."]
        return of_matrix or ["There are no two clusters whose separation could be measured."]
    verdict = next(words for threshold, words in _SEPARATIONS if silhouette >= threshold)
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
    """Yield sentences on the indices that only the clusters of a precomputed matrix have."""
    within, between, modularity = map(summary["metrics"].get, ("mean_within", "mean_between", "modularity"))
    if within is not None and between is not None:
        yield (
            f"The {summary['input']['matrix']} average {number(within)} within clusters, and "
            f"{number(between)} between them."
        )
    if modularity is not None:
        yield f"The modularity is {modularity:.2f}, where 0 is what chance would give and 1 is the bound."


def doubts(summary: Record, data: Record, finds_any_shape: bool) -> list[str]:
    """Return a sentence for each reason to distrust the clusters."""
    *_, result = summary["steps"].values()
    return [
        *_about_the_search(result),
        *_about_the_clusters(summary, data, finds_any_shape),
        *(() if "matrix" in data else _about_the_columns(summary, data)),
        *_about_agreement(data),
    ]


def _about_the_search(result: Record) -> Iterator[str]:
    """Yield doubts about the choice of K, and about a fit that may not have converged."""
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


def _about_the_clusters(summary: Record, data: Record, finds_any_shape: bool) -> Iterator[str]:
    """Yield doubts about clusters that overlap, or are tiny, empty, unstable or one rare category."""
    sizes, silhouette = summary["sizes"], summary["metrics"].get("silhouette")
    if silhouette is not None and silhouette < _OVERLAPPING and not finds_any_shape:
        yield "Many rows would fit another cluster almost as well: these are segments, not natural groups."
    threshold = max(_TINY_FRACTION * sum(sizes) / len(sizes), min(_TINY_ROWS, sum(sizes) / len(sizes) / 2))
    is_map = "grid" in [*summary["steps"].values()][-1]  # whose nodes between groups have few rows or none
    if tiny := [cluster for cluster, size in enumerate(sizes) if 0 < size < threshold and not is_map]:
        largest = counted(max(sizes[cluster] for cluster in tiny), "row")
        subject = _clusters(tiny, "has", "have at most")
        yield f"{subject} {largest}: look there for outliers or faulty records."
    if empty := [cluster for cluster, size in enumerate(sizes) if not size and not is_map]:
        yield f"{_clusters(empty, 'is', 'are')} empty."
    if left := summary["n_rows"] - sum(sizes):
        yield f"{counted(left, 'row')} ({percent(left / summary['n_rows'])}) got no cluster."
    stabilities = {each["number"]: each["stability"] for each in data["clusters"]}
    if loose := [
        at for at, overlap in stabilities.items() if overlap is not None and overlap < _LOW_STABILITY
    ]:
        yield f"{_clusters(loose, 'changes', 'change')} much when K-Means is run on other samples."
    rare = {each["number"]: trait for each in data["clusters"] if (trait := _rare_category(each))}
    if rare and summary["scale"] == "zscore":
        yield (
            f"{_clusters(list(rare), 'is', 'are each')} little more than one rare category, such as "
            f"{feature(next(iter(rare.values())))}. Z-scores stress those; --scale range does not."
        )


def _rare_category(cluster: Record) -> Record | None:
    """Return the cluster's first trait if it is a rare category that nearly all its rows have."""
    leading = cluster.get("traits", [])[:1]
    return next(
        (t for t in leading if t["category"] is not None and t["value"] > 0.95 and t["overall"] < 0.05), None
    )


def _about_the_columns(summary: Record, data: Record) -> Iterator[str]:
    """Yield doubts about a column that dominates the distances, and about many missing values."""
    if (heaviest := data["heaviest"]) and heaviest["share"] > (0.6 if len(summary["columns"]) > 2 else 0.95):
        remedy = " If the columns have different units, use --scale zscore." * (summary["scale"] == "none")
        yield (
            f"The column {name(heaviest['column'])} makes up {percent(heaviest['share'])} of the distances "
            f"between rows, so the others count for little.{remedy}"
        )
    if incomplete := [each for each in data["gaps"] if each["share"] >= _MANY_MISSING]:
        listed = series([f"{name(each['column'])} ({percent(each['share'])})" for each in incomplete], 4)
        yield f"Many values are missing in {listed}; those rows were placed by their other columns."


def _about_agreement(data: Record) -> Iterator[str]:
    """Yield doubts about steps that disagree with the result, and about labels of low confidence."""
    if agreement := data["agreement"]:
        with_result = zip(agreement["steps"], agreement["adjusted_rand"][-1], strict=True)
        if far := [step for step, index in with_result if index is not None and index < _LOW_AGREEMENT]:
            yield f"The result differs much from that of {series(far)}, so it depends on the method."
    means = data["confidence"]["means"] if data["confidence"] else []
    if unsure := [at for at, mean in enumerate(means) if mean is not None and mean < _LOW_CONFIDENCE]:
        yield f"{_clusters(unsure, 'has', 'have')} a mean confidence below {_LOW_CONFIDENCE:.0%}."


def _clusters(numbers: list[int], one: str, several: str) -> str:
    """Return the start of a sentence about clusters, with the verb for one or for several."""
    return (
        f"Cluster {numbers[0]} {one}"
        if len(numbers) == 1
        else f"Clusters {series(sorted(numbers))} {several}"
    )
