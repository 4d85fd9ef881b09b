"""dclust report"""

from contextlib import AbstractContextManager
from typing import Any

import click

from dclust.cli.progress import end_progress
from dclust.cli.reading import storage_flag
from dclust.cli.running import hide_rows_flag, running_options


@click.command()
@click.argument("run")
@click.option("--out", metavar="FILE", help="Where to write the page. Default: report.html in the run.")
@hide_rows_flag
@running_options
@storage_flag
def report(
    run: str,
    out: str | None,
    hide_rows: bool,
    running: AbstractContextManager[None],
    storage_options: dict[str, Any] | None,
) -> None:
    """Write a run's report again, from what its folder holds."""
    from dclust.pipeline.reporting import rebuild

    with running:
        path = rebuild(run, out, hide_rows, storage_options)
    end_progress()
    click.echo(f"Wrote {path}")
