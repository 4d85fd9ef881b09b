"""dclust inspect: what was read, and how."""

import json
import sys
from collections.abc import Iterator
from typing import Any

import click

from dclust.cli.reading import reading_options
from dclust.data.options import ReadOptions

_MOST_FILES = 5


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for programs.")
@reading_options
def inspect(inputs: tuple[str, ...], as_json: bool, options: ReadOptions) -> None:
    """Show how an input is read: its rows, and each column's kind."""
    from dclust.cli.progress import end_progress
    from dclust.data.opening import open_dataset
    from dclust.data.tables.describing import describe

    described = describe(open_dataset(inputs, options))
    end_progress()
    click.echo(json.dumps(described, indent=2) if as_json else _printable("\n".join(_lines(described))))


def _printable(text: str) -> str:
    """A file's control codes must not steer the terminal, nor its letters fail in an ASCII one."""
    shown = "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)
    encoding = sys.stdout.encoding or "utf-8"
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def _lines(described: dict[str, Any]) -> Iterator[str]:
    files, columns = described["files"], described["columns"]
    yield from map(_about_file, files[:_MOST_FILES])
    if len(files) > _MOST_FILES:
        yield f"and {len(files) - _MOST_FILES:,} more files"
    used = sum(column["used"] for column in columns)
    comma = ", with decimal commas" if described["decimal"] == "," else ""
    width = len(columns) + len(described["ignored"])
    yield f"{described['n_rows']:,} rows{comma}; {used:,} of {width:,} columns used"
    yield ""
    rows = [("column", "kind", "missing", "mean", ""), *map(_about_column, columns)]
    widths = [max(len(row[at]) for row in rows) for at in range(4)]
    for *cells, remark in rows:
        padded = (f"{cell:{side}{size}}" for cell, side, size in zip(cells, "<<>>", widths, strict=True))
        yield "  ".join([*padded, remark]).rstrip()
    if described["notices"]:
        yield ""
        yield from described["notices"]


def _about_file(file: dict[str, Any]) -> str:
    facts = [file[key] for key in ("format", "compression", "encoding") if key in file]
    facts += [f"{key} {file[key]!r}" for key in ("sheet", "delimiter") if key in file]
    if "header" in file:
        facts.append(f"header on line {file['header']}" if file["header"] else "no header")
    return f"{file['path']}: {', '.join(facts)}"


def _about_column(column: dict[str, Any]) -> tuple[str, ...]:
    if column["left_out"]:
        remark = "weights" if column["left_out"] == "weights" else f"left out: {column['left_out']}"
    elif "n_categories" in column:
        remark = f"{column['n_categories']:,} categories"
    else:
        remark = column.get("unit", "")
    mean = "" if column["mean"] is None else f"{column['mean']:.7g}"
    return column["name"], column["kind"], f"{column['missing']:,}", mean, remark
