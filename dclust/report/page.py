"""This module renders report.html from a run's summary, its report data and its fitted estimator."""

from collections.abc import Mapping
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from dclust._version import __version__
from dclust.base.model import Model
from dclust.report import density, findings, profiles
from dclust.report.charts import colors_in
from dclust.report.data import notices_without_cells
from dclust.report.gathering import haversine_columns
from dclust.report.grids import grid_tables
from dclust.report.method_choice import comparison_of
from dclust.report.names import names_in
from dclust.report.noise import NOISE_NAME
from dclust.report.raster import picture_of
from dclust.report.rendering import render
from dclust.report.sections import sections_of
from dclust.wording import name, series

if TYPE_CHECKING:
    from dclust.base.estimator import Estimator

MAX_COMMAND_LENGTH = 20_000


def page_of(
    summary: dict[str, Any],
    data: dict[str, Any],
    estimator: "Estimator[Any]",
    command: str | None,
    names: Mapping[int, str],
) -> str:
    """Return the page of a run whose result is this fitted estimator. `names` are the user's own."""
    model, by_density = estimator.get_model(), density.is_judged_by_density(summary)
    finds_any_shape = by_density or estimator.estimator_of(model).finds_any_shape()
    *_, result = summary["steps"].values()
    recipe, is_hiding = summary.get("input") or {}, data["hides_rows"]
    files = ["standard input" if file["path"] == "-" else file["path"] for file in recipe.get("files", ())]
    subject = name(PurePosixPath(files[0]).name) if files else ""
    scale = findings.SCALES.get(summary["scale"], "measured in the method's own way")
    return render(
        "matrix.html" if "matrix" in data else "page.html",
        summary=summary,
        result=result,
        data=data,
        colors=colors_in(data),
        grids=grid_tables(summary),
        raster_picture=picture_of(data["raster"], colors_in(data)) if data.get("raster") else None,
        names=[*names_in(data, names), NOISE_NAME],
        comparison=_comparison(result, model, is_hiding),
        described=profiles.described_heat(data),
        facts=profiles.described_facts(data),
        amount=profiles.leading_amount(data),
        subject=subject + f" and {len(files) - 1:,} more" * (len(files) > 1),
        files=files,
        grouped_by=next(iter(haversine_columns(model)), summary["columns"]),
        options=_options(summary),
        scale="each row scaled to length 1, as are all figures here"
        if model.columns.as_directions
        else scale,
        is_directions=model.columns.as_directions,
        vocabulary=model.columns.input_schema.vocabulary,
        notices=notices_without_cells(summary["notices"]) if is_hiding else summary["notices"],
        how_many=findings.how_many(result),
        how_separate=findings.how_separate(summary, data, finds_any_shape),
        separations=density.separations_in(summary),
        how_stable=findings.how_stable(data),
        measures=[
            *density.measures(summary),
            *findings.measures(summary | {"metrics": {}} if by_density else summary, data),
        ],
        signs=findings.signs_in(data),
        preparation=_preparation(model, is_hiding),
        doubts=findings.doubts(summary, data, finds_any_shape),
        sections=[section for section in sections_of(model) if not (section.shows_rows and is_hiding)],
        command=command if command and _is_shown(command, is_hiding) else None,
        version=__version__,
    )


def _comparison(result: dict[str, Any], model: Model, is_hiding: bool) -> dict[str, Any] | None:
    """Return the candidates side by side, if the step chose its method."""
    if not model.method_choice:
        return None
    picture = None if is_hiding else model.method_choice.get("picture")
    return comparison_of(result["method_choice"], result["parameters"].get("prepare"), picture)


def _preparation(model: Model, is_hiding: bool) -> list[str]:
    """Return what the preparation did and why. The reasons may quote a cell, so they go with the rows."""
    if (preparation := model.columns.preparation) is None:
        return []
    if not is_hiding or not preparation.transforms:
        return list(preparation.notes)
    return [
        f"The transform {each.name} was applied to {series([name(column) for column in each.columns])}."
        for each in preparation.transforms
        if each.columns
    ]


def _options(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the user's options for reading, with the described columns apart from the ignored."""
    options, described = dict((summary.get("input") or {}).get("options", {})), summary.get("describe") or []
    options |= {"ignore": [each for each in options.get("ignore", ()) if each not in described]}
    return {
        key: value for key, value in (options | {"describe": described}).items() if value and key != "earlier"
    }


def _is_shown(command: str, is_hiding: bool) -> bool:
    """Return whether to show the command. A matrix in it gives initial centers, which may be rows."""
    return len(command) <= MAX_COMMAND_LENGTH and not (is_hiding and "[[" in command)
