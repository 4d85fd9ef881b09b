"""dclust generate"""

from contextlib import AbstractContextManager
from decimal import Decimal

import click

from dclust.cli.progress import end_progress
from dclust.cli.running import overwrite_flag, running_options, seed_flag
from dclust.errors import InputError

_MULTIPLES = {"k": 10**3, "m": 10**6, "g": 10**9, "b": 10**9}
MOST_ROWS = 10**12
MOST_CENTRE_VALUES = 10**8


def _count(_context: click.Context, _flag: click.Parameter, text: str) -> int:
    try:
        multiple = _MULTIPLES.get(text[-1:].lower(), 1)
        count = Decimal(text[:-1] if multiple > 1 else text) * multiple
        if 1 <= count <= MOST_ROWS and count == int(count):
            return int(count)
    except ArithmeticError:
        pass
    raise click.BadParameter("give a whole number from 1 to 1e12, such as 50000, 1e6 or 32M")


@click.command()
@click.argument("out")
@click.option("--rows", default="1M", callback=_count, metavar="N", show_default=True)
@click.option("--columns", type=click.IntRange(1, 100_000), default=16, metavar="N", show_default=True)
@click.option("-k", "--clusters", type=click.IntRange(min=1), default=8, metavar="K", show_default=True)
@click.option("--spread", type=float, default=5.0, show_default=True, help="Of the centres; the noise has 1.")
@click.option("--dtype", type=click.Choice(["float32", "float64"]), default="float32", show_default=True)
@click.option("--compress", is_flag=True, help="Compress a Zarr store with zstd.")
@click.option("--truth", metavar="FILE", help="Also write each row's true cluster there.")
@seed_flag
@overwrite_flag
@running_options
def generate(
    out: str,
    rows: int,
    columns: int,
    clusters: int,
    spread: float,
    dtype: str,
    compress: bool,
    truth: str | None,
    seed: int,
    overwrite: bool,
    running: AbstractContextManager[None],
) -> None:
    """Write Gaussian clusters to a .zarr, .npy, .csv or .parquet file."""
    import numpy as np

    from dclust.data.blobs import Blobs
    from dclust.pipeline.generating import write_blobs

    if not 0 <= spread < 1e30:
        raise InputError(f"--spread is {spread}; give a number from 0 to 1e30")
    if clusters * columns > MOST_CENTRE_VALUES:
        raise InputError(f"-k times --columns exceeds {MOST_CENTRE_VALUES:,}; ask for fewer")
    with running:
        write_blobs(
            Blobs((rows, columns), clusters, spread, seed, np.dtype(dtype)), out, truth, compress, overwrite
        )
    end_progress()
    click.echo(f"Wrote {rows:,} rows x {columns:,} columns in {clusters:,} clusters to {out}")
