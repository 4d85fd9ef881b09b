"""This module renders report.html from a run's summary, its report data and its fitted estimator."""

from pathlib import PurePosixPath
from typing import Any

from dclust._version import __version__
from dclust.base.estimator import Estimator
from dclust.report import findings
from dclust.report.charts import colors_in
from dclust.report.data import notices_without_cells
from dclust.report.rendering import render
from dclust.report.sections import sections_of
from dclust.wording import name

MAX_COMMAND_LENGTH = 20_000


def page_of(
    summary: dict[str, Any], data: dict[str, Any], estimator: Estimator[Any], command: str | None
) -> str:
    """Return the page of a run whose result is this fitted estimator."""
    model, finds_any_shape = estimator.get_model(), estimator.finds_any_shape()
    *_, result = summary["steps"].values()
    recipe, is_hiding = summary.get("input") or {}, data["hides_rows"]
    files = [file["path"] for file in recipe.get("files", ())]
    subject = name(PurePosixPath(files[0]).name) if files else ""
    scale = findings.SCALES.get(summary["scale"], "measured in the method's own way")
    return render(
        "matrix.html" if "matrix" in data else "page.html",
        summary=summary,
        result=result,
        data=data,
        colors=colors_in(data),
        subject=subject + f" and {len(files) - 1:,} more" * (len(files) > 1),
        files=files,
        options={key: value for key, value in recipe.get("options", {}).items() if key != "earlier"},
        scale="each row scaled to length 1, as are all figures here"
        if model.columns.as_directions
        else scale,
        notices=notices_without_cells(summary["notices"]) if is_hiding else summary["notices"],
        how_many=findings.how_many(result),
        how_separate=findings.how_separate(summary, finds_any_shape),
        doubts=findings.doubts(summary, data, finds_any_shape),
        sections=[section for section in sections_of(model) if not (section.shows_rows and is_hiding)],
        command=command if command and _is_shown(command, is_hiding) else None,
        version=__version__,
    )


def _is_shown(command: str, is_hiding: bool) -> bool:
    """Return whether to show the command. A matrix in it gives initial centers, which may be rows."""
    return len(command) <= MAX_COMMAND_LENGTH and not (is_hiding and "[[" in command)
