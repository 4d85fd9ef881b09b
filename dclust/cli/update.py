"""dclust update"""

import time
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from dclust.base.registry import METHODS
from dclust.cli.progress import end_progress
from dclust.cli.reading import reading_options
from dclust.cli.running import overwrite_flag, report_flags, running_options, show_notices
from dclust.data.options import ReadOptions
from dclust.errors import InputError

if TYPE_CHECKING:
    from dclust.base.estimator import Estimator


@click.command()
@click.argument("run")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="RUN2", help="The folder for the results.")
@click.option(
    "--half-life",
    type=float,
    metavar="ROWS",
    help="A row counts half after so many more. Default: the run's.",
)
@overwrite_flag
@report_flags
@running_options
@reading_options
def update(
    run: str,
    inputs: tuple[str, ...],
    out: str,
    half_life: float | None,
    overwrite: bool,
    no_report: bool,
    hide_rows: bool,
    running: AbstractContextManager[None],
    options: ReadOptions,
) -> None:
    """Move the centres of a K-Means or incremental run by new rows, and label those."""
    from dclust.base.registry import load
    from dclust.cli.summary import describe_run
    from dclust.data.opening import open_dataset, remembered_options
    from dclust.methods.incremental.estimator import IncrementalKMeans
    from dclust.pipeline.repeating import command_line
    from dclust.pipeline.reporting import Reporter
    from dclust.pipeline.run_folder import NewRun, recipe_of
    from dclust.pipeline.runner import write_run

    began = time.perf_counter()
    flags = ["--half-life", str(half_life)] * (half_life is not None) + ["--hide-rows"] * hide_rows
    command = command_line("update", [run, *inputs], flags, options, out)
    reporter = Reporter(not no_report, hide_rows)
    with NewRun(out, overwrite, [run, *inputs]) as new_run:
        _check_can_update(earlier := load(run), run)
        estimator = IncrementalKMeans.continuing(earlier, half_life)
        recipe = recipe_of(run)
        weights = options.weights or recipe.get("options", {}).get("weights")
        options = replace(remembered_options(recipe, options), weights=weights)
        dataset = open_dataset(
            list(inputs) if len(inputs) > 1 else inputs[0],
            options,
            estimator.get_model().stream.reading_schema,
        )
        show_notices(dataset)
        with running:
            rows = estimator.take_in(dataset)
            summary = write_run(new_run, estimator, rows, reporter, command, earlier_passes=1)
    end_progress()
    click.echo(describe_run(summary, out, time.perf_counter() - began))


def _check_can_update(earlier: "Estimator[Any]", run: str) -> None:
    if not (spec := earlier.method_spec()).can_update:
        able = ", ".join(name for name, other in METHODS.items() if other.can_update)
        raise InputError(
            f"{run}: method {spec.name} cannot take in rows; update one of {able}, "
            "or label the rows with `dclust predict`"
        )
    if earlier.get_model().columns.as_directions:
        raise InputError(
            f"{run}: a cosine model cannot take in rows; fit again, or label them with `dclust predict`"
        )
