"""The commands `inspect`, `convert` and `generate` examine and make inputs."""

import json
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import Any

import click

from dclust.cli.console import end_progress
from dclust.cli.options import overwrite_flag, reading_options, running_options, seed_flag, storage_flag
from dclust.data.options import ReadOptions
from dclust.errors import InputError

_MAX_FILES = 5

_MULTIPLES = {"k": 10**3, "m": 10**6, "g": 10**9, "b": 10**9}
MAX_ROWS = 10**12
MAX_CENTER_VALUES = 10**8


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@reading_options
@running_options
def inspect(
    inputs: tuple[str, ...], as_json: bool, options: ReadOptions, running: AbstractContextManager[None]
) -> None:
    """Show how an input is read: its rows, and each column's kind.

    The JSON has the keys `n_rows`, `columns`, `ignored`, `files`, `decimal` and `notices`, and for a sparse
    matrix also `sparse` and `annotations`. Each column has `name`, `kind` (such as numeric, categorical,
    datetime or identifier), `missing`, `mean`, `used` and `left_out`.
    """
    from dclust.io.convert import describe
    from dclust.io.open import open_dataset

    with running:
        described = describe(open_dataset(inputs, options))
    end_progress()
    click.echo(json.dumps(described, indent=2) if as_json else _printable("\n".join(_lines(described))))


def _printable(text: str) -> str:
    """Escape control codes, which could steer the terminal, and letters that its encoding lacks."""
    shown = "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)
    encoding = sys.stdout.encoding or "utf-8"
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def _lines(described: dict[str, Any]) -> Iterator[str]:
    """Yield the lines that `dclust inspect` prints: the files, a table of the columns, and any notices."""
    files, columns = described["files"], described["columns"]
    yield from map(_about_file, files[:_MAX_FILES])
    if len(files) > _MAX_FILES:
        yield f"and {len(files) - _MAX_FILES:,} more files"
    used = sum(column["used"] for column in columns)
    comma = ", with decimal commas" if described["decimal"] == "," else ""
    width = len(columns) + len(described["ignored"])
    if "sparse" in described:
        yield from _about_sparse_rows(described["n_rows"], described["sparse"], len(columns))
    else:
        yield f"{described['n_rows']:,} rows{comma}; {used:,} of {width:,} columns used"
    yield ""
    rows = [("column", "kind", "missing", "mean", ""), *map(_about_column, columns)]
    widths = [max(len(row[at]) for row in rows) for at in range(4)]
    for *cells, remark in rows:
        padded = (f"{cell:{side}{size}}" for cell, side, size in zip(cells, "<<>>", widths, strict=True))
        yield "  ".join([*padded, remark]).rstrip()
    if annotations := described.get("annotations"):
        yield from ("", f"Annotations, which --describe and --keep can use: {', '.join(annotations)}")
    if described["notices"]:
        yield ""
        yield from described["notices"]


def _about_sparse_rows(n_rows: int, totals: dict[str, int], n_listed: int) -> Iterator[str]:
    """Yield the lines that say how full a sparse matrix is."""
    n_values, n_used = totals["n_values"], totals["n_used_columns"]
    yield f"{n_rows:,} sparse rows of {totals['n_columns']:,} columns, of which {n_used:,} hold a value"
    empty = f"; {totals['n_empty_rows']:,} rows have none" * bool(totals["n_empty_rows"])
    yield f"{n_values:,} values are not zero, {n_values / n_rows:,.1f} in a row on average{empty}"
    if n_listed < n_used:
        yield f"The {n_listed} commonest columns are listed."


def _about_file(file: dict[str, Any]) -> str:
    """Return a line that says how one file is read."""
    facts = [file[key] for key in ("format", "compression", "encoding") if key in file]
    facts += [f"{key} {file[key]!r}" for key in ("sheet", "delimiter") if key in file]
    if "header" in file:
        facts.append(f"header on line {file['header']}" if file["header"] else "no header")
    return f"{file['path']}: {', '.join(facts)}"


def _about_column(column: dict[str, Any]) -> tuple[str, ...]:
    """Return the cells of one column's line in the table."""
    if column["left_out"]:
        remark = "weights" if column["left_out"] == "weights" else f"left out: {column['left_out']}"
    elif "n_values" in column:
        remark = f"not zero in {column['n_values']:,} rows"
    elif "n_categories" in column:
        remark = f"{column['n_categories']:,} categories"
    else:
        remark = column.get("unit", "")
    mean = "" if column["mean"] is None else f"{column['mean']:.7g}"
    return column["name"], column["kind"], f"{column['missing']:,}", mean, remark


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.argument("out", metavar="OUT.zarr")
@click.option("--overwrite", is_flag=True, help="Replace an earlier conversion.")
@reading_options
@running_options
def convert(
    inputs: tuple[str, ...],
    out: str,
    overwrite: bool,
    options: ReadOptions,
    running: AbstractContextManager[None],
) -> None:
    """Save an input as a Zarr store that needs no parsing.

    The store holds the columns in use and any weights, but no dates or annotations. Unlike the cache, it
    stays until you delete it.

    A table becomes a Zarr group with the arrays `numbers` (NaN is missing), `codes` (-1 is missing) and
    `weights`. Its attribute `dclust` holds the column names, the categories and `format_version`, which is 1
    for dense rows and 2 for sparse rows.
    """
    from dclust.files.guard import check_output
    from dclust.files.locations import Location
    from dclust.io.convert import write_converted
    from dclust.io.open import open_dataset

    store = check_output(Location.of(out, options.storage_options), overwrite, (".zarr",), inputs)
    with running:
        dataset = open_dataset(inputs, options)
        write_converted(dataset, store, overwrite)
    end_progress()
    for notice in dataset.notices:
        click.echo(notice, err=True)
    click.echo(f"Wrote {store}: {dataset.n_rows:,} rows, {dataset.shape[1]:,} columns.")


def _count(_context: click.Context, _flag: click.Parameter, text: str) -> int:
    """Parse a number of rows, such as 50000, 1e6 or 32M."""
    try:
        multiple = _MULTIPLES.get(text[-1:].lower(), 1)
        count = Decimal(text[:-1] if multiple > 1 else text) * multiple
        if 1 <= count <= MAX_ROWS and count == int(count):
            return int(count)
    except ArithmeticError:
        pass
    raise click.BadParameter("give a whole number from 1 to 1e12, such as 50000, 1e6 or 32M")


@click.command()
@click.argument("out")
@click.option(
    "--rows",
    default="1M",
    callback=_count,
    metavar="N",
    show_default=True,
    help="The number of rows, such as 50000, 20k or 32M.",
)
@click.option(
    "--columns",
    type=click.IntRange(1, 100_000),
    default=16,
    metavar="N",
    show_default=True,
    help="The number of columns.",
)
@click.option(
    "-k",
    "--clusters",
    type=click.IntRange(min=1),
    default=8,
    metavar="K",
    show_default=True,
    help="The number of clusters.",
)
@click.option(
    "--spread",
    type=float,
    default=5.0,
    show_default=True,
    help="How widely the centers are spread. The rows of a cluster have a standard deviation of 1.",
)
@click.option(
    "--dtype",
    type=click.Choice(["float32", "float64"]),
    default="float32",
    show_default=True,
    help="The type of the values.",
)
@click.option("--compress", is_flag=True, help="Compress a Zarr store with zstd.")
@click.option("--truth", metavar="FILE", help="Also write each row's true cluster to this file.")
@seed_flag
@overwrite_flag
@running_options
@storage_flag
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
    storage_options: dict[str, Any] | None,
) -> None:
    """Write Gaussian clusters to a .zarr, .npy, .csv or .parquet file."""
    import numpy as np

    from dclust.data.synthetic import Blobs
    from dclust.files.locations import Location
    from dclust.pipeline.generate import write_blobs

    if not 0 <= spread < 1e30:
        raise InputError(f"--spread is {spread}; give a number from 0 to 1e30")
    if clusters * columns > MAX_CENTER_VALUES:
        raise InputError(f"-k times --columns exceeds {MAX_CENTER_VALUES:,}; ask for fewer")
    blobs = Blobs((rows, columns), clusters, spread, seed, np.dtype(dtype))
    target, truth_target = (
        Location.of(out, storage_options),
        None if truth is None else Location.of(truth, storage_options),
    )
    with running:
        write_blobs(blobs, target, truth_target, compress, overwrite)
    end_progress()
    click.echo(f"Wrote {rows:,} rows x {columns:,} columns in {clusters:,} clusters to {target}")
