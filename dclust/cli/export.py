"""dclust export: a run's input with its clusters."""

import json
from pathlib import Path
from typing import Any

import click

from dclust.cli.reading import storage_flag
from dclust.errors import InputError

_NEWEST_RUN_FORMAT = 1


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
    from dclust.data.opening import reopen
    from dclust.pipeline.run_folder import whole_run

    path = check_output(out, overwrite)
    summary = _summary(whole := whole_run(run))
    labels = _labels(run, summary["n_rows"])
    parts = [folder / name for folder in (run, whole) for name in ("labels.zarr", "centers.csv")]
    if path.resolve() in map(Path.resolve, parts):
        raise InputError(f"{out}: this would write over a part of the run; choose another name")
    if path.suffix.lower() == ".zarr":
        write_labels(labels, path)
    else:
        write_labelled(reopen(summary.get("input") or {}, storage_options), labels, out, overwrite)
    end_progress()
    click.echo(f"Wrote {out}: {summary['n_rows']:,} rows.")


def _summary(run: Path) -> dict[str, Any]:
    try:
        summary: dict[str, Any] = json.loads((run / "summary.json").read_bytes())
        is_newer = summary["format_version"] > _NEWEST_RUN_FORMAT
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{run}: not a finished run; give the folder that `dclust fit` wrote") from error
    if is_newer:
        raise InputError(
            f"{run}: a newer dclust wrote it, in format {summary['format_version']}; upgrade dclust"
        )
    return summary


def _labels(run: Path, n_rows: int) -> Any:
    from dclust.data.arrays.zarr_store import open_node, rows_of_node
    from dclust.data.locations import Location

    location = Location.of(run / "labels.zarr")
    labels = rows_of_node(open_node(location), None, str(location)).array
    if labels.shape != (n_rows,):
        raise InputError(f"{location}: it does not hold the run's {n_rows:,} labels; fit again")
    return labels
