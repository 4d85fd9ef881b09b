"""dclust convert: parse once, into a store that opens at once."""

import click

from dclust.cli.reading import reading_options
from dclust.data.options import ReadOptions


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.argument("out", metavar="OUT.zarr")
@click.option("--overwrite", is_flag=True, help="Replace an earlier conversion.")
@reading_options
def convert(inputs: tuple[str, ...], out: str, overwrite: bool, options: ReadOptions) -> None:
    """Save an input as a Zarr store that needs no parsing."""
    from dclust.cli.progress import end_progress
    from dclust.data.export import check_output
    from dclust.data.export.converted import write_converted
    from dclust.data.opening import open_dataset

    check_output(out, overwrite, (".zarr",), inputs)
    dataset = open_dataset(inputs, options)
    write_converted(dataset, out, overwrite)
    end_progress()
    for notice in dataset._notices:
        click.echo(notice, err=True)
    click.echo(f"Wrote {out}: {dataset.n_rows:,} rows, {len(dataset.columns):,} columns.")
