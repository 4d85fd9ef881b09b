"""The few lines that end a fit."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dclust.methods.base import Clusterer

MOST_CLUSTERS = 20
LINE_WIDTH = 100
CELL_WIDTH = 18
_SCALES = {"none": ", not scaled", "zscore": ", z-scored", "range": ", scaled by range"}
_METRICS = {
    "explained_scatter": "{:.1%} of the scatter explained",
    "silhouette": "silhouette {:.2f}",
    "lerman": "Lerman {:.3g}",
}


def describe_run(summary: dict[str, Any], estimator: "Clusterer", out: str, seconds: float) -> str:
    n_rows, sizes = summary["n_rows"], summary["sizes"]
    *_, (name, last) = summary["steps"].items()
    lines = [
        f"{counted(len(sizes), 'cluster')} by {last['use']} in {counted(n_rows, 'row')} and "
        f"{counted(len(summary['columns']), 'column')}{_SCALES.get(summary['scale'], '')}",
        f"Inertia {summary['inertia']:.6g}{_metrics(summary['metrics'])}; "
        f"{summary['passes']} passes, {seconds:.1f} s",
    ]
    for step, result in summary["steps"].items():
        prefix = f"Step {step}: " if len(summary["steps"]) > 1 else ""
        if step != name:
            lines.append(f"{prefix}{counted(result['n_clusters'], 'cluster')}{_metrics(result['metrics'])}")
        lines += [prefix + line for line in (*_choice(result.get("selection")), *result["findings"])]
    if unlabelled := n_rows - sum(sizes):
        lines.append(f"{counted(unlabelled, 'row')} in no cluster got the label -1")
    lines += ["", *_table(summary, estimator.cluster_centers_.tolist()), "", f"Written to {out}"]
    return "\n".join(lines)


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


def _table(summary: dict[str, Any], centres: list[list[Any]]) -> list[str]:
    """The largest clusters, with as many of their centres' columns as fit on a line."""
    sizes = summary["sizes"]
    shown = sorted(sorted(range(len(sizes)), key=lambda cluster: -sizes[cluster])[:MOST_CLUSTERS])
    columns = [
        ["cluster", *map(str, shown)],
        ["rows", *(f"{sizes[cluster]:,}" for cluster in shown)],
        ["share", *(f"{sizes[cluster] / summary['n_rows']:.1%}" for cluster in shown)],
    ]
    for position, name in enumerate(summary["columns"]):
        column = [_cell(name), *(_cell(centres[cluster][position]) for cluster in shown)]
        if sum(max(map(len, cells)) + 2 for cells in (*columns, column)) > LINE_WIDTH - 3:
            columns.append(["..."] * len(column))
            break
        columns.append(column)
    padded = [[cell.rjust(max(map(len, cells))) for cell in cells] for cells in columns]
    rest = [f"and {len(sizes) - len(shown):,} smaller ones"] if len(sizes) > len(shown) else []
    return ["  ".join(row) for row in zip(*padded, strict=True)] + rest


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e13 else f"{value:.4g}"
    text = "".join(letter if letter.isprintable() else " " for letter in str(value))
    return text if len(text) <= CELL_WIDTH else f"{text[: CELL_WIDTH - 3]}..."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
