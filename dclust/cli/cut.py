"""dclust cut"""

import time
from contextlib import AbstractContextManager
from typing import Any

import click

from dclust.cli.progress import end_progress
from dclust.cli.reading import storage_flag
from dclust.cli.running import overwrite_flag, report_flags, running_options
from dclust.data.options import ReadOptions
from dclust.errors import InputError


@click.command()
@click.argument("run")
@click.option("-k", "count", type=click.IntRange(min=1), required=True, help="The number of clusters.")
@click.option("--out", required=True, metavar="RUN2", help="The folder for the results.")
@overwrite_flag
@report_flags
@running_options
@storage_flag
def cut(
    run: str,
    count: int,
    out: str,
    overwrite: bool,
    no_report: bool,
    hide_rows: bool,
    running: AbstractContextManager[None],
    storage_options: dict[str, Any] | None,
) -> None:
    """Cut the tree of an agglomerative or divisive run into another number of clusters."""
    from dclust.base.registry import load
    from dclust.base.trees import TreeEstimator
    from dclust.cli.summary import describe_run
    from dclust.data.opening import reopen
    from dclust.files.layout import read_summary, whole_run
    from dclust.pipeline.repeating import command_line
    from dclust.pipeline.reporting import Reporter
    from dclust.pipeline.run_folder import NewRun
    from dclust.pipeline.runner import write_run

    began = time.perf_counter()
    flags = ["-k", str(count), *["--hide-rows"] * hide_rows]
    command = command_line("cut", [run], flags, ReadOptions(), out)
    with NewRun(out, overwrite, [run]) as new_run:
        recipe, earlier = read_summary(whole_run(run))["input"], load(run)
        if not isinstance(earlier, TreeEstimator):
            raise InputError(
                f"{run}: method {earlier.method_spec().name} makes no tree; fit with --method agglomerative "
                "or divisive, or name such a step, as RUN/steps/NAME"
            )
        estimator, dataset = earlier.cut(count), reopen(recipe or {}, storage_options)
        with running:
            summary = write_run(new_run, estimator, dataset, Reporter(not no_report, hide_rows), command)
    end_progress()
    click.echo(describe_run(summary, out, time.perf_counter() - began))
