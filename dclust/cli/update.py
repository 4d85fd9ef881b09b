"""dclust update"""

import time
from contextlib import AbstractContextManager
from dataclasses import replace

import click

from dclust.cli.progress import end_progress
from dclust.cli.reading import reading_options
from dclust.cli.running import overwrite_flag, report_flags, running_options, show_notices
from dclust.data.options import ReadOptions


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
    from dclust.cli.summary import describe_run
    from dclust.data.opening import open_dataset, remembered_options
    from dclust.methods.registry import load
    from dclust.pipeline.repeating import command_line
    from dclust.pipeline.reporting import Reporter
    from dclust.pipeline.run_folder import NewRun, recipe_of
    from dclust.pipeline.runner import fit_into
    from dclust.pipeline.updating import Update, continuable, reading_schema

    began = time.perf_counter()
    flags = ["--half-life", str(half_life)] * (half_life is not None) + ["--hide-rows"] * hide_rows
    command = command_line("update", [run, *inputs], flags, options, out)
    reporter = Reporter(not no_report, hide_rows)
    with NewRun(out, overwrite, [run, *inputs]) as new_run:
        earlier = continuable(load(run), run)
        recipe = recipe_of(run)
        weights = options.weights or recipe.get("options", {}).get("weights")
        options = replace(remembered_options(recipe, options), weights=weights)
        dataset = open_dataset(
            list(inputs) if len(inputs) > 1 else inputs[0], options, reading_schema(earlier)
        )
        show_notices(dataset)
        with running:
            estimator = Update.of(earlier, half_life)
            summary = fit_into(new_run, estimator, estimator.take(dataset), reporter, command)
    end_progress()
    click.echo(describe_run(summary, out, time.perf_counter() - began))
