"""These functions write the few lines that a command prints when its run has ended."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

from dclust.data.records import Record
from dclust.files.layout import PAGE, STEPS, is_report
from dclust.files.locations import Location
from dclust.files.names import read_names
from dclust.pipeline.reports import report_data_of
from dclust.report.charts import rule_name
from dclust.report.density import is_judged_by_density
from dclust.report.features import MAX_TRAITS
from dclust.report.findings import SCALES, SIGNS, reason_for, unsaid_verdict
from dclust.report.grids import GridTable, grid_tables
from dclust.report.method_choice import scores_of, title_of
from dclust.report.names import MAX_LENGTH, names_in
from dclust.report.noise import NOISE, NOISE_NAME, n_described, noise_in
from dclust.report.profiles import described_heat
from dclust.wording import counted, entities, headline, heat_label, heat_texts, keywords, percent, series
from dclust.wording import name as short_name

if TYPE_CHECKING:
    from dclust.methods.consensus.estimator import Consensus

MAX_CLUSTERS = 20
MAX_DESCRIBED = 24  # lines
LINE_WIDTH = 120
NAME_WIDTH = 30
MIN_TRAITS = 2  # of a cluster, even if they make its line too long
_METRICS = {
    "explained_scatter": "{:.1%} of the variance explained",
    "silhouette": "silhouette {:.2f}",
    "lerman": "Lerman {:.3g}",
    "modularity": "modularity {:.3f}",
    "mean_within": "mean within clusters {:.4g}",
    "mean_between": "mean between them {:.4g}",
}
_DENSITY_METRICS = {"dbcv": "density-based validity (DBCV) {:z.2f}"}


def describe_run(summary: dict[str, Any], out: Location, seconds: float) -> str:
    """Return the text for a finished run: its main figures, its findings and a table of its clusters."""
    *_, (name, last) = summary["steps"].items()
    count, choice = summary["n_clusters"], last.get("method_choice")
    method = f"{choice['method']} (chosen by {last['use']})" if choice else last["use"]
    lines = [
        f"{counted(count, 'cluster') if count else 'No clusters'} by {method} in {_input(summary)}",
        *(summary.get("preparation") or ()),
        _figures(summary, seconds),
    ]
    for step, result in summary["steps"].items():
        prefix = f"Step {step}: " if len(summary["steps"]) > 1 else ""
        if step != name and not result.get("in_grid"):
            noise = f", {counted(result['n_noise'], 'row')} of noise" if result.get("n_noise") else ""
            lines.append(f"{prefix}{counted(result['n_clusters'], 'cluster')}{noise}{_metrics(result)}")
        said = (*_choice(result.get("selection")), *result["findings"], result.get("early_stop"))
        lines += [prefix + line for line in said if line]
    data = report_data_of(out) if count else {}
    lines += [*unsaid_verdict(summary, data), *_without_cluster(summary)]
    lines += [line for grid in grid_tables(summary) for line in _grid(grid)]
    if last.get("in_grid"):
        lines.append(f"The result is the last step, {name}; the others are in {out / STEPS}")
    lines += ["", *_clusters(out, data)] if count else []
    lines += [*_moves(summary.get("like")), *_candidates(choice), "", _where_written(out)]
    return "\n".join(lines)


def _without_cluster(summary: Record) -> list[str]:
    """Return a line on the noise and one on the rows without values, if there are any."""
    n_rows, n_noise, lines = summary["n_rows"], summary.get("n_noise", 0), []
    if n_noise:
        rows = f"{counted(n_noise, 'row')} ({percent(n_noise / n_rows)})"
        lines.append(f"{rows} {'is' if n_noise == 1 else 'are'} noise, and got the label -1")
    if others := n_rows - sum(summary["sizes"]) - n_noise:
        why = "without values" if "n_noise" in summary else "in no cluster"
        lines.append(f"{counted(others, 'row')} {why} {'also ' * bool(n_noise)}got the label -1")
    return lines


def _candidates(choice: Record | None) -> list[str]:
    """Return why the method was chosen, a table of the candidates, and the commands that fit them."""
    if not choice:
        return []
    candidates, scores = choice["candidates"], scores_of(choice)
    rows = [["candidate", *(score.title.lower() for score in scores)]]
    for at, each in enumerate(candidates):
        rows.append([title_of(each) + " (chosen)" * (at == 0), *(score.figures[at] for score in scores)])
    lines = ["", *textwrap.wrap(choice["reason"], LINE_WIDTH), "", *_aligned(rows)]
    if commands := [each["command"] for each in candidates[1:] if each.get("command")]:
        lines += ["", "To fit a runner-up instead:", *commands]
    return lines


def _moves(like: dict[str, Any] | None) -> list[str]:
    """Return the lines on how rows have moved since the run that this one continues, if there is one."""
    if not like:
        return []
    stayed, total = like["n_stayed"], like["n_compared"]
    lines = [
        f"{stayed:,} of {counted(total, 'row')} ({percent(stayed / (total or 1))}) stay in the cluster that "
        f"{like['run']} gives them"
    ]
    for each in like["clusters"]:
        if each["earlier"] != each["cluster"] and len(lines) <= MAX_CLUSTERS:
            origin = "is new" if each["earlier"] is None else f"matches the earlier cluster {each['earlier']}"
            lines.append(f"Cluster {each['cluster']} {origin}")
    if moves := [f"{move['rows']:,} from {move['from']} to {move['to']}" for move in like["moves"][:5]]:
        lines.append(f"The largest moves: {series(moves)}")
    if like.get("n_to_noise") or like.get("n_from_noise"):
        lines.append(
            f"Besides those, {counted(like['n_to_noise'], 'row')} became noise, and "
            f"{counted(like['n_from_noise'], 'row')} of noise joined a cluster"
        )
    if like["dropped_names"]:
        lines.append(f"No new cluster matches the earlier {series(list(map(repr, like['dropped_names'])))}")
    return ["", *lines]


def _grid(grid: GridTable) -> list[str]:
    """Return the lines of the table that compares the steps of a grid."""
    caution = f"Compare the indices only between steps with the same {series(grid.apart)}."
    return ["", *_aligned([grid.header, *grid.rows]), *[caution] * bool(grid.apart)]


def _aligned(rows: list[list[str]]) -> list[str]:
    """Return the lines of a table whose first column is text, and whose others are figures."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]


def describe_consensus(model: "Consensus", n_rows: int, out: Location, seconds: float) -> str:
    """Return the text for `dclust consensus`, whose table gives the stability of each cluster."""
    sizes = model.cluster_sizes_.tolist()
    lines = [
        f"{counted(len(sizes), 'cluster')} by the {model.method} consensus of "
        f"{counted(model.n_features_in_, 'member')} in {counted(n_rows, 'row')}",
        f"Criterion {model.objective_:.6g}, {model.n_passes_} passes, {seconds:.1f} s",
        *model.get_model().findings,
    ]
    if unlabeled := n_rows - sum(sizes):
        lines.append(f"{counted(unlabeled, 'row')} that no member labels got the label -1")
    width = max(len(f"{n_rows:,}"), 4)
    lines += ["", f"cluster  {'rows':>{width}}   share  stability"]
    for cluster in sorted(sorted(range(len(sizes)), key=lambda each: -sizes[each])[:MAX_CLUSTERS]):
        size, stability = sizes[cluster], model.stability_[cluster]
        shown = "-" if math.isnan(stability) else f"{stability:.3f}"
        lines.append(f"{cluster:>7}  {size:>{width},}  {size / n_rows:>6.1%}  {shown:>9}")
    if len(sizes) > MAX_CLUSTERS:
        lines.append(f"and {len(sizes) - MAX_CLUSTERS:,} smaller ones")
    return "\n".join([*lines, "", _where_written(out)])


def _input(summary: dict[str, Any]) -> str:
    """Describe the input, as in "500 rows and 4 columns, z-scored"."""
    if kind := summary["input"].get("matrix"):
        return f"the {kind} of {entities(summary['n_rows'])}"
    n_columns = summary.get("n_columns", len(summary["columns"]))
    scale = f", {SCALES[summary['scale']]}" if summary["scale"] in SCALES else ""
    if "text" in summary["input"].get("options", {}):
        scale = "" if summary["scale"] == "none" else scale
        return f"{counted(summary['n_rows'], 'document')}, by the TF-IDF of their words{scale}"
    return f"{counted(summary['n_rows'], 'row')} and {counted(n_columns, 'column')}{scale}"


def _figures(summary: dict[str, Any], seconds: float) -> str:
    """Return the line with the inertia, the main indices, the passes and the time."""
    has_inertia = summary["inertia"] is not None and not is_judged_by_density(summary)
    inertia = f"inertia {summary['inertia']:.6g}" if has_inertia else ""
    figures = (inertia + _metrics(summary)).removeprefix(", ")
    effort = (
        f"{summary['passes']} passes over the data, " * ("matrix" not in summary["input"])
        + f"{seconds:.1f} s"
    )
    return f"{figures[0].upper()}{figures[1:]}; {effort}" if figures else effort


def _metrics(result: Record) -> str:
    """Return the main indices that are known of a run or a step, each after a comma."""
    metrics, forms = result["metrics"], _DENSITY_METRICS if is_judged_by_density(result) else _METRICS
    return "".join(
        f", {form.format(metrics[key])}" for key, form in forms.items() if metrics.get(key) is not None
    )


def _choice(selection: dict[str, Any] | None) -> list[str]:
    """Return a line on how K was chosen, or no line if it was given."""
    if not selection:
        return []
    picks = ", ".join(f"{rule_name(rule)} {count}" for rule, count in selection["picks"].items() if count)
    tried = f"Tried {selection['k'][0]} to {selection['k'][-1]} clusters"
    if reason := reason_for(selection):
        return [f"{tried}: {reason}"]
    if selection["criterion"] not in ("auto", "all"):
        tried += f", and chose by the {rule_name(selection['criterion'])} criterion"
    return [f"{tried}; the pick of each criterion: {picks}"]


def _clusters(folder: Location, data: Record) -> list[str]:
    """Return the table of the clusters, that of any described columns, and a line on any signs."""
    if not data["clusters"]:  # only the rows could describe them
        return [f"Rows in each cluster: {', '.join(f'{size:,}' for size in data['sizes'][:MAX_CLUSTERS])}"]
    shown = sorted(data["clusters"][:MAX_CLUSTERS], key=lambda cluster: cluster["number"])
    listed = shown + noise_in(data)
    lines = _table(data, listed, [*names_in(data, read_names(folder)), NOISE_NAME])
    if rest := len(data["sizes"]) - len(shown):
        lines.insert(len(shown) + 1, f"and {counted(rest, 'smaller cluster')}")
    if described := _described(data, [cluster["number"] for cluster in listed]):
        lines += ["", *described]
    if kinds := list(dict.fromkeys(SIGNS[sign["kind"]] for sign in data["signs"])):
        lines += [
            "",
            f"The columns have {series(kinds)}: see the report, and try --prepare auto.",
        ]
    return lines


def _table(data: Record, shown: list[Record], names: list[str]) -> list[str]:
    """Return a table of some clusters, each with its name and as many of its traits as fit on a line."""
    width = max(len(f"{n_described(data):,}"), 4)
    labels = [short_name(names[cluster["number"]], MAX_LENGTH + 6) for cluster in shown]
    name_width = max(*map(len, labels), 4)
    heading = "members" if "matrix" in data else "what sets it apart"
    lines = [f"cluster  {'rows':>{width}}   share  {'name':<{name_width}}  {heading}"]
    for cluster, label in zip(shown, labels, strict=True):
        start = f"{cluster['number']:>7}  {cluster['rows']:>{width},}  {cluster['share']:>6.1%}  "
        start += f"{label:<{name_width}}  "
        ways = [
            start + headline(cluster, count, NAME_WIDTH) for count in range(MAX_TRAITS, MIN_TRAITS - 1, -1)
        ]
        lines.append(next((line for line in ways if len(line) <= LINE_WIDTH), ways[-1]))
        lines += _words_and_document(cluster, width + 19)
    return lines


def _words_and_document(cluster: Record, indent: int) -> list[str]:
    """Return the lines below a cluster's own: its terms unless that line has them, and a typical document."""
    room = LINE_WIDTH - indent
    lines = (
        [f"words: {keywords(cluster, 5, NAME_WIDTH)}"] if cluster.get("terms") and cluster["traits"] else []
    )
    for document in cluster.get("documents", [])[:1]:
        text = short_name(document["text"], len(document["text"]))
        lines.append(f'"{text}"' if len(text) <= room - 2 else f'"{text[: room - 5]}..."')
    return [" " * indent + line for line in lines]


def _described(data: Record, clusters: list[int]) -> list[str]:
    """Return a table of the described columns, for as many of these clusters as fit on a line."""
    if (heat := described_heat(data)) is None:
        return []
    rows = heat["features"][1 : MAX_DESCRIBED + 1]  # the first has the clusters' sizes
    labels = ["cluster", *(short_name(heat_label(row), 2 * NAME_WIDTH) for row in rows)]
    table = [
        [*("noise" if cluster == NOISE else str(cluster) for cluster in heat["clusters"]), "all"],
        *(heat_texts(row, is_brief=False) for row in rows),
    ]
    label_width, width = max(map(len, labels)), max(len(cell) for cells in table for cell in cells) + 2
    shown = [at for at, cluster in enumerate(heat["clusters"]) if cluster in clusters]
    noise_first = sorted(shown, key=lambda at: heat["clusters"][at] != NOISE)
    fitting = sorted(noise_first[: max((LINE_WIDTH - label_width) // width - 1, 1)])
    lines = [
        label.ljust(label_width) + "".join(cells[at].rjust(width) for at in (*fitting, -1))
        for label, cells in zip(labels, table, strict=True)
    ]
    return lines + ["The report has more."] * (fitting != shown or heat["of"] > len(labels))


def _where_written(out: Location) -> str:
    """Return the last line, which names the run folder and its report."""
    return f"Written to {out}" + f"; the report is {out / PAGE}" * is_report(out / PAGE)
