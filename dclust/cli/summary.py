"""These functions print the few lines that end a fit."""

from pathlib import Path
from typing import Any

from dclust.base.registry import load
from dclust.files.guard import local_path
from dclust.files.layout import PAGE, is_foreign
from dclust.pipeline.reports import stored_evidence
from dclust.report.data import evidence_of_model
from dclust.report.features import MAX_TRAITS
from dclust.report.findings import SCALES
from dclust.wording import counted, entities, headline

MAX_CLUSTERS = 20
LINE_WIDTH = 120
NAME_WIDTH = 30
_METRICS = {
    "explained_scatter": "{:.1%} of the scatter explained",
    "silhouette": "silhouette {:.2f}",
    "lerman": "Lerman {:.3g}",
    "modularity": "modularity {:.3f}",
    "mean_within": "mean within clusters {:.4g}",
    "mean_between": "mean between them {:.4g}",
}


def describe_run(summary: dict[str, Any], out: str, seconds: float) -> str:
    n_rows, sizes = summary["n_rows"], summary["sizes"]
    *_, (name, last) = summary["steps"].items()
    lines = [
        f"{counted(len(sizes), 'cluster')} by {last['use']} in {_input(summary)}",
        _figures(summary, seconds),
    ]
    for step, result in summary["steps"].items():
        prefix = f"Step {step}: " if len(summary["steps"]) > 1 else ""
        if step != name:
            lines.append(f"{prefix}{counted(result['n_clusters'], 'cluster')}{_metrics(result['metrics'])}")
        lines += [prefix + line for line in (*_choice(result.get("selection")), *result["findings"])]
    if unlabeled := n_rows - sum(sizes):
        lines.append(f"{counted(unlabeled, 'row')} in no cluster got the label -1")
    lines += ["", *_table(local_path(out)), "", written(out)]
    return "\n".join(lines)


def _input(summary: dict[str, Any]) -> str:
    if kind := summary["input"].get("matrix"):
        return f"the {kind} of {entities(summary['n_rows'])}"
    scale = f", {SCALES[summary['scale']]}" if summary["scale"] in SCALES else ""
    return f"{counted(summary['n_rows'], 'row')} and {counted(len(summary['columns']), 'column')}{scale}"


def _figures(summary: dict[str, Any], seconds: float) -> str:
    inertia = "" if summary["inertia"] is None else f"inertia {summary['inertia']:.6g}"
    figures = (inertia + _metrics(summary["metrics"])).removeprefix(", ")
    effort = f"{summary['passes']} passes, " * ("matrix" not in summary["input"]) + f"{seconds:.1f} s"
    return f"{figures[0].upper()}{figures[1:]}; {effort}" if figures else effort


def _metrics(metrics: dict[str, float | None]) -> str:
    return "".join(
        f", {form.format(metrics[key])}" for key, form in _METRICS.items() if metrics.get(key) is not None
    )


def _choice(selection: dict[str, Any] | None) -> list[str]:
    if not selection:
        return []
    picks = ", ".join(f"{rule} {count}" for rule, count in selection["picks"].items() if count)
    tried = f"K chosen from {selection['k'][0]} to {selection['k'][-1]} by {selection['criterion']}"
    return [f"{tried}; each rule's pick: {picks}"]


def _table(folder: Path) -> list[str]:
    """The largest clusters, each with as many of its traits as fit on a line."""
    if not (evidence := stored_evidence(folder)):
        model = load(folder).get_model()
        if model.centers is None and model.matrix is None:  # only its rows could describe it
            return [f"Rows in each cluster: {', '.join(f'{size:,}' for size in model.sizes[:MAX_CLUSTERS])}"]
        evidence = evidence_of_model(model)
    shown = sorted(evidence["clusters"][:MAX_CLUSTERS], key=lambda cluster: cluster["number"])
    width = max(len(f"{sum(evidence['sizes']):,}"), 4)
    lines = [
        f"cluster  {'rows':>{width}}   share  {'members' if 'matrix' in evidence else 'what sets it apart'}"
    ]
    for cluster in shown:
        start = f"{cluster['number']:>7}  {cluster['rows']:>{width},}  {cluster['share']:>6.1%}  "
        ways = [start + headline(cluster, most, NAME_WIDTH) for most in range(MAX_TRAITS, 0, -1)]
        lines.append(next((line for line in ways if len(line) <= LINE_WIDTH), ways[-1]))
    rest = len(evidence["sizes"]) - len(shown)
    return lines + [f"and {counted(rest, 'smaller one')}"] * (rest > 0)


def written(out: str) -> str:
    page = local_path(out) / PAGE
    is_there = page.exists() and not is_foreign(page)
    return f"Written to {out}" + f"; the report is {Path(out, PAGE)}" * is_there
