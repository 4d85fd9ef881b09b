"""dclust export: a run's input with its clusters."""

import os
from pathlib import Path
from typing import Any

import click

from dclust.cli.reading import storage_flag
from dclust.errors import InputError


@click.command()
@click.argument("run", type=click.Path(path_type=Path))
@click.option(
    "--out", required=True, metavar="FILE", help="A .csv or .parquet table, or .zarr for the labels alone."
)
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@storage_flag
def export(run: Path, out: str, overwrite: bool, storage_options: dict[str, Any] | None) -> None:
    """Write the rows of a run's input, each with its cluster."""
    from dclust.cli.progress import end_progress
    from dclust.data.export import check_output, write_labelled
    from dclust.data.export.labelled import write_labels
    from dclust.data.labels.stored import stored_rows
    from dclust.data.opening import reopen
    from dclust.files.layout import LABELS, SUMMARY, read_summary, whole_run

    if not os.path.isfile(whole_run(run) / SUMMARY):
        raise InputError(f"{run}: not a finished run; give the folder that `dclust fit` wrote")
    summary = read_summary(whole_run(run))
    path = check_output(out, overwrite, inputs=[run])
    labels = stored_rows(Path(os.path.expanduser(run), LABELS), summary["n_rows"])
    if path.suffix.lower() == ".zarr":
        write_labels(labels, path)
    else:
        write_labelled(reopen(summary["input"], storage_options), labels, out, overwrite)
    end_progress()
    click.echo(f"Wrote {out}: {summary['n_rows']:,} rows.")
