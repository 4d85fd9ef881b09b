"""These functions write the sentences that open the report.

They say in plain words how many clusters there are and why, how well they are separated, whether they would
come back, and what should be doubted. `measures` and `choice_in_full` give the statistics behind them, for
further down. Whether there are natural clusters is said by the test for structure alone: the other measures
only say how clear they are.

The page names these doubts.

- The choice of K is at the end of its range, most criteria pick another, or the data show no structure.
- The fit reached `max_iter`, or left rows without a cluster, or most rows are noise.
- The silhouette is below 0.25, unless the method finds clusters of any shape.
- A cluster is empty, has under 3% of the average size, is little more than one rare category, has a stability
  below 0.6, or has a mean confidence below 70%.
- A column makes up over 60% of the variance (95% if there are two), or a tenth of it is missing.
- A step's adjusted Rand index with the result is below 0.5.
"""

from collections.abc import Iterator
from statistics import fmean, median_low

from dclust.algorithms.structure import NO_STRUCTURE
from dclust.data.records import Record
from dclust.report import density
from dclust.report.charts import RULES, rule_name
from dclust.report.noise import n_described
from dclust.wording import counted, feature, name, number, percent, series

SCALES = {"none": "not scaled", "zscore": "z-scored", "range": "scaled by range"}
# The verdict for a silhouette of at least so much.
_SEPARATIONS = (
    (0.7, "The clusters lie far apart"),
    (0.5, "The clusters are well separated"),
    (0.25, "The clusters are distinct at their cores, but meet at their edges"),
    (-1, "The clusters overlap heavily"),
)
# What decided on K, if no criterion did.
_REASONS = {
    "distinct rows": "each distinct row is a cluster",
    "elbow": "the error stops falling sharply after {}",
    "valleys": "clear gaps in the data part the rows into {}",
    "segments": "none stands out, so the rows were cut into {} segments that are stable and not tiny",
}
_OVERLAPPING, _WELL_SEPARATED = 0.25, 0.5
_TINY_ROWS, _TINY_FRACTION = 5, 0.03  # the fraction is of an average cluster's rows
_MANY_MISSING, _MUCH_NOISE, _MANY_DENSE_SPOTS = 0.1, 0.5, 200
_LOW_AGREEMENT, _LOW_CONFIDENCE, _LOW_STABILITY = 0.5, 0.7, 0.6
# The word for a cluster's stability of at least so much, and the verdict for such an adjusted Rand index.
_FIRMNESS = ((0.85, "stable"), (_LOW_STABILITY, "fairly stable"), (0, "unstable"))
_REPEATS = (
    (0.95, "Yes: the same clusters come back"),
    (0.8, "Mostly: nearly the same clusters come back"),
    (0.6, "In part: similar clusters come back, but many rows change their cluster"),
    (-1, "No: the clusters often come out differently"),
)
SIGNS = {
    "missing code": "codes for missing values",
    "skewed": "skewed amounts",
    "outliers": "extreme outliers",
    "rare values": "rare values",
    "dates": "dates",
    "coordinates": "coordinates",
}


def how_many(result: Record) -> list[str]:
    """Return sentences on the number of clusters and how it came about, from the last step's result."""
    count, selection = result["n_clusters"], result.get("selection")
    requested = result["parameters"].get("n_clusters")
    if selection:
        return list(_choice(count, selection))
    if not count:
        return result["findings"] or ["All rows are noise."]
    if choice := result.get("method_choice"):
        why = "that number was asked for" if requested == count else "several methods and numbers were tried"
        why += f", and {choice['method']} was chosen, for the reasons below"
    elif result.get("of"):
        why = f"they are the consensus of the steps {series(result['of'])}"
        why += ", in the number that was asked for" * (requested == count)
    elif requested == count:
        why = "that number was asked for, and no other was tried"
    else:
        why = f"the {result['use']} method arrived at that number itself"
    return [f"There {'is' if count == 1 else 'are'} {counted(count, 'cluster')}: {why}.", *result["findings"]]


def reason_for(selection: Record) -> str | None:
    """Return the words for what decided on K, or None if a criterion did."""
    reason = _REASONS.get(selection.get("reason", ""))
    return reason and reason.format(selection["chosen"])


def is_one_cloud(summary: Record, data: Record) -> bool:
    """Return whether a run has cut up rows in which the test for structure found no natural clusters."""
    verdict = data.get("has_structure", (summary.get("selection") or {}).get("has_structure"))
    return verdict is False and len(summary["sizes"]) > 1


def unsaid_verdict(summary: Record, data: Record) -> list[str]:
    """Return the sentence on one cloud, if it holds and the fit itself did not test for structure."""
    *_, result = summary["steps"].values()
    is_said = result.get("selection") or result.get("method_choice")
    return [NO_STRUCTURE] if is_one_cloud(summary, data) and not is_said else []


def _choice(count: int, selection: Record) -> Iterator[str]:
    """Yield sentences on the choice of K that name no criterion."""
    picks, tried = [pick for pick in selection["picks"].values() if pick], selection["k"]
    stands_out = selection.get("has_structure", True)
    verdict = f"{count} divides the rows best" if stands_out else f"none stands out, and {count} was taken"
    yield f"Of the numbers from {tried[0]} to {tried[-1]}, {reason_for(selection) or verdict}."
    if reason_for(selection) and set(picks) != {count}:  # the criteria had no say, and are shown further down
        return
    if len(picks) > 1 and (others := sorted(set(picks) - {count})):
        agreeing = picks.count(count)
        yield (
            f"{agreeing or 'None'} of {len(picks)} ways to choose the number agree{'s' * (agreeing <= 1)}; "
            f"the other{'s' * (len(picks) - agreeing > 1)} would take {_either(others)}."
        )
    elif len(picks) > 1:
        yield f"All {len(picks)} ways to choose the number agree."


def _either(counts: list[int]) -> str:
    return series(counts).replace(" and ", " or ")


def choice_in_full(result: Record) -> list[str]:
    """Return sentences on which criterion chose K for a step, and what the others would choose."""
    return [
        *_by_criteria(result["n_clusters"], result["selection"]),
        *filter(_is_technical, result["findings"]),
    ]


def _is_technical(finding: str) -> bool:
    """Return whether a method's finding names a criterion, and so is not for the top of the page."""
    return any(title in finding for title, _ in RULES.values())


def _by_criteria(count: int, selection: Record) -> Iterator[str]:
    picks, tried = {rule: pick for rule, pick in selection["picks"].items() if pick}, selection["k"]
    rule = "calinski_harabasz" if selection["criterion"] in ("auto", "all") else selection["criterion"]
    if reason := reason_for(selection):
        why = reason
    elif picks.get(rule) == count:
        why = f"{count} is the best by the {rule_name(rule)} criterion"
    elif count in selection.get("on_all_rows", {}).get("k", ()) and len(selection["on_all_rows"]["k"]) > 1:
        why = f"{count} did best when the leading few were scored on all rows"
    elif selection.get("has_structure", True):
        why = f"the error stops falling sharply after {count}"
    else:
        why = f"none stands out, so a small one was taken: {count}"
    yield f"Of the numbers from {tried[0]} to {tried[-1]}, {why}."
    others = {
        rule_name(other): pick for other, pick in picks.items() if reason or (other, pick) != (rule, count)
    }
    if agreeing := [other for other, pick in others.items() if pick == count]:
        yield f"{series(agreeing)} agree{'s' * (len(agreeing) == 1)}."
    if differing := [f"{other} {pick}" for other, pick in others.items() if pick != count]:
        yield f"Other criteria would pick another number: {series(differing)}."


def how_separate(summary: Record, data: Record, finds_any_shape: bool) -> list[str]:
    """Return sentences on how well the clusters are separated, chiefly by their silhouette."""
    silhouette, explained = (summary["metrics"].get(key) for key in ("silhouette", "explained_scatter"))
    of_matrix = list(_by_proximities(summary))
    if is_one_cloud(summary, data):
        return [
            "They are neighboring parts of one cloud, with no clear gaps between them.",
            *_explained(explained),
        ]
    if density.is_judged_by_density(summary):
        return density.how_separate(summary)
    if silhouette is None:
        if "matrix" in (summary.get("input") or {}) and not summary["metrics"]:
            return ["The clusters were made without the matrix at hand, so they were not measured."]
        return of_matrix or ["There are no two clusters whose separation could be measured."]
    sentences = [next(f"{words}." for threshold, words in _SEPARATIONS if silhouette >= threshold)]
    if silhouette < _WELL_SEPARATED and finds_any_shape:
        sentences = [
            "The usual measure takes clusters to be round, and so underrates the rings and chains that this "
            "method can follow."
        ]
    elif silhouette >= _WELL_SEPARATED and (summary.get("selection") or {}).get("reason") == "segments":
        sentences = ["The clusters are compact, but their borders need not follow the gaps in the data."]
    return [*sentences, *_explained(explained), *of_matrix]


def _explained(fraction: float | None) -> list[str]:
    if fraction is None:
        return []
    return [f"Knowing a row's cluster explains {percent(fraction)} of the variance in the data."]


def how_stable(data: Record) -> list[str]:
    """Return sentences on how far fits on other rows gave the same clusters."""
    if not (stability := data["stability"]):
        if data.get("any_shape") and data.get("noise"):
            return ["This was not measured, because a small sample could not show such fine clusters."]
        return ["This was not measured."]
    indices, counts, n_rows = stability["adjusted_rand"], stability["n_clusters"], n_described(data)
    verdict = next(words for threshold, words in _REPEATS if fmean(indices) >= threshold)
    is_half = stability["rows"] >= n_rows // 2
    rows = "a random half of the rows" if is_half else f"{stability['rows']:,} random rows"
    sentences = [f"{verdict}.", f"The method was fitted again {len(indices)} times, each time on {rows}."]
    if set(counts) != {len(data["sizes"])}:
        sentences.append(f"Those fits found {_either(sorted(set(counts)))} clusters.")
    if not is_half and fmean(indices) < _REPEATS[0][0]:
        sentences.append(f"Fits on all {n_rows:,} rows may agree better than these small ones.")
    return sentences


def firmness(stability: float) -> str:
    """Return the word for a cluster's stability."""
    return next(word for threshold, word in _FIRMNESS if round(stability, 2) >= threshold)


def measures(summary: Record, data: Record) -> list[tuple[str, str, str]]:
    """Return the name, the value and the meaning of each statistic that the opening sentences rest on."""
    found, metrics = [], summary["metrics"]
    if metrics.get("silhouette") is not None:
        meaning = (
            "How much nearer the rows are to their own cluster than to the next one. It is near 1 if the "
            "clusters are far apart, and near 0 if they overlap."
        )
        found.append(("Silhouette", f"{metrics['silhouette']:.2f}", meaning))
    if metrics.get("explained_scatter") is not None:
        meaning = "The share of the total variance that is due to differences between the clusters."
        found.append(("Explained variance", percent(metrics["explained_scatter"]), meaning))
    if stability := data["stability"]:
        each = series([f"{index:.2f}" for index in stability["adjusted_rand"]])
        meaning = (
            f"How well new fits on samples of {stability['rows']:,} rows agree with these clusters: 1 is "
            f"exactly, and 0 is no better than chance. This is the mean of {each}."
        )
        found.append(("Adjusted Rand index", f"{fmean(stability['adjusted_rand']):.2f}", meaning))
    return found


def signs_in(data: Record) -> list[str]:
    """Return a sentence for each sign that the columns need preparing."""
    return [
        sign["text"] or f"There are {SIGNS[sign['kind']]} in {series(list(map(name, sign['columns'])))}."
        for sign in data["signs"]
    ]


def _by_proximities(summary: Record) -> Iterator[str]:
    """Yield sentences on the indices that only the clusters of a precomputed matrix have."""
    within, between, modularity = map(summary["metrics"].get, ("mean_within", "mean_between", "modularity"))
    if within is not None and between is not None:
        yield (
            f"The {summary['input']['matrix']} average {number(within)} within clusters, and "
            f"{number(between)} between them."
        )
    if modularity is not None:
        yield f"The modularity is {modularity:.2f}, where chance would give 0 and the maximum is 1."


def doubts(summary: Record, data: Record, finds_any_shape: bool) -> list[str]:
    """Return a sentence for each reason to distrust the clusters."""
    *_, result = summary["steps"].values()
    return [
        *unsaid_verdict(summary, data),
        *_about_the_search(result),
        *_about_the_clusters(summary, data, finds_any_shape),
        *(() if "matrix" in data else _about_the_columns(summary, data)),
        *_about_agreement(data),
    ]


def _about_the_search(result: Record) -> Iterator[str]:
    """Yield doubts about the choice of K, and about a fit that may not have converged."""
    if selection := result.get("selection"):
        for finding in result["findings"]:
            yield "No number of clusters is clearly the best." if _is_technical(finding) else finding
        picks = [pick for pick in selection["picks"].values() if pick]
        if not reason_for(selection) and 2 * picks.count(result["n_clusters"]) < len(picks):
            yield (
                f"Most ways to choose prefer another number, so take {result['n_clusters']} as one "
                "reasonable choice among several."
            )
    limit = result["parameters"].get("max_iter")
    if limit and result.get("n_iter") == limit and not result.get("of"):
        yield f"The fit used all of its {counted(limit, 'iteration')}, and may not have converged."


def _about_the_clusters(summary: Record, data: Record, finds_any_shape: bool) -> Iterator[str]:
    """Yield doubts about clusters that overlap, or are tiny, empty, unstable or one rare category."""
    sizes, silhouette = summary["sizes"], summary["metrics"].get("silhouette")
    if silhouette is not None and silhouette < _OVERLAPPING and not finds_any_shape:
        yield "Many rows would fit another cluster almost as well."
    average, n_noise = sum(sizes) / max(len(sizes), 1), summary.get("n_noise", 0)
    threshold = max(_TINY_FRACTION * average, min(_TINY_ROWS, average / 2))
    if "n_noise" in summary:  # such a method keeps outliers out of its clusters, and is told their least size
        threshold = 0
    is_map = "grid" in [*summary["steps"].values()][-1]  # whose nodes between groups have few rows or none
    if tiny := [cluster for cluster, size in enumerate(sizes) if 0 < size < threshold and not is_map]:
        largest = counted(max(sizes[cluster] for cluster in tiny), "row")
        subject = _clusters(tiny, "has", "have at most")
        yield f"{subject} {largest}: look there for outliers or faulty records."
    if empty := [cluster for cluster, size in enumerate(sizes) if not size and not is_map]:
        yield f"{_clusters(empty, 'is', 'are')} empty."
    if sizes and n_noise > _MUCH_NOISE * (n_noise + sum(sizes)):
        yield ("Most rows are noise. To cluster more of them, lower min_samples, or for DBSCAN raise eps.")
    if n_noise and len(sizes) > _MANY_DENSE_SPOTS:
        yield (
            f"Half of the clusters have at most {counted(median_low(sizes), 'row')}. For fewer and larger "
            "ones, raise min_cluster_size, or for DBSCAN raise eps."
        )
    if left := summary["n_rows"] - sum(sizes) - n_noise:
        why = " for lack of values" * ("n_noise" in summary)
        why += ". They have the label -1, as noise does, but are not counted as noise" * bool(n_noise)
        yield f"{counted(left, 'row')} ({percent(left / summary['n_rows'])}) got no cluster{why}."
    stabilities = {each["number"]: each["stability"] for each in data["clusters"]}
    if loose := [
        at for at, overlap in stabilities.items() if overlap is not None and overlap < _LOW_STABILITY
    ]:
        yield f"{_clusters(loose, 'changes', 'change')} a lot when the method is fitted on another sample."
    rare = {each["number"]: trait for each in data["clusters"] if (trait := _rare_category(each))}
    if rare and summary["scale"] == "zscore":
        yield (
            f"{_clusters(list(rare), 'is', 'are each')} little more than one rare category, such as "
            f"{feature(next(iter(rare.values())))}. Z-scoring gives rare categories a lot of weight, and "
            "--scale range does not."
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
        yield f"Many values are missing in {listed}; those rows were clustered by their other columns."


def _about_agreement(data: Record) -> Iterator[str]:
    """Yield doubts about steps that disagree with the result, and about labels of low confidence."""
    if agreement := data["agreement"]:
        with_result = zip(agreement["steps"], agreement["adjusted_rand"][-1], strict=True)
        if far := [step for step, index in with_result if index is not None and index < _LOW_AGREEMENT]:
            yield f"The clusters differ a lot from those of {series(far)}, so they depend on the method."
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
