"""The flags that say how to read an input, shared by every command that takes one."""

import ast
import csv
import json
import re
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any

import click

from dclust.data.options import ReadOptions
from dclust.files.stored_json import parse_json

Command = Callable[..., Any]

_CONSTANTS = {"true": True, "false": False, "none": None, "null": None}
# A leading zero, an exponent or great length marks a code, not a quantity.
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,11})(\.[0-9]{1,9})?")
_PASSWORD = re.compile(r"(passw(or)?d|passphrase|(^|_)(pass|pwd))$", re.IGNORECASE)
_TEXT = re.compile(
    r"(key|secret|token|credentials?|auth|signature|sas|pin|user|name|account|id|tenant|project|profile|bucket"
    r"|host|region|domain|repo|org|ref|sha|revision|branch|path|storage|fo)$",
    re.IGNORECASE,
)


def _names(_context: click.Context, _flag: click.Parameter, given: tuple[str, ...]) -> list[str] | None:
    lists = (next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), []) for text in given)
    return [name for names in lists for name in names if name.strip()] or None


def _spellings(_context: click.Context, _flag: click.Parameter, given: tuple[str, ...]) -> list[str]:
    # -200,0 is one number with a decimal comma.
    lists = (
        [text] if re.fullmatch(r"[-+]?\d+,\d+|", text) else filter(None, text.split(",")) for text in given
    )
    return [spelling for spellings in lists for spelling in spellings]


def _pairs(_context: click.Context, _flag: click.Parameter, given: tuple[str, ...]) -> dict[str, Any] | None:
    pairs = {}
    for text in given:
        key, equals, value = text.partition("=")
        if not equals:
            raise click.BadParameter("write it as KEY=VALUE")
        try:
            pairs[key] = _storage_value(key, value)
        except ValueError as error:
            raise click.BadParameter(f"the value of {key} is not valid JSON") from error
    return pairs or None


def _storage_value(key: str, text: str) -> Any:
    """Give a value the type that it is spelled as, unless its key says that it is a secret or a name."""
    if _PASSWORD.search(key):
        return text
    if text.lower() in _CONSTANTS:
        return _CONSTANTS[text.lower()]
    if text.startswith("{"):
        return _literal(text)
    with suppress(ValueError):
        if text.startswith(("[", '"')):
            return _literal(text)
        if _NUMBER.fullmatch(text) and not _TEXT.search(key):
            return parse_json(text)
    return text


def _literal(text: str) -> Any:
    """Parse JSON, or else the same written in Python, as the docs of file systems write it."""
    with suppress(ValueError):
        return parse_json(text)
    try:
        return parse_json(json.dumps(ast.literal_eval(text)))
    except (SyntaxError, TypeError, RecursionError, MemoryError) as error:
        raise ValueError("it is neither JSON nor a Python literal") from error


def _names_flag(name: str, text: str) -> Callable[[Command], Command]:
    return click.option(name, metavar="COL,...", multiple=True, callback=_names, help=text)


storage_flag = click.option(
    "--storage-option",
    "storage_options",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_pairs,
    help="An fsspec setting for URLs, such as anon=true.",
)
_FLAGS = {
    "columns": _names_flag("--columns", "Use these columns and no others."),
    "ignore": _names_flag("--ignore", "Leave these columns out."),
    "categorical": _names_flag("--categorical", "Read these columns as categories."),
    "weights": click.option("--weights", metavar="COL", help="The column that holds each row's weight."),
    "array": click.option("--array", metavar="NAME", help="The array of a Zarr group, .npz or HDF5 file."),
    "delimiter": click.option("--delimiter", metavar="CHAR", help="One character, tab or whitespace."),
    "decimal": click.option("--decimal", metavar="point|comma", help="The decimal mark."),
    "encoding": click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1250."),
    "header": click.option("--header", metavar="LINE|none", help="The line of the column names, from 1."),
    "na": click.option(
        "--na",
        metavar="TEXT,...",
        multiple=True,
        callback=_spellings,
        help="More spellings of a missing value.",
    ),
    "sheet": click.option("--sheet", metavar="NAME", help="The sheet of a workbook, by name or number."),
    "storage_options": storage_flag,
}


def reading_options(command: Command) -> Command:
    """Add the flags, and hand them to the command as one keyword, `options`."""

    @wraps(command)
    def with_options(*arguments: Any, **flags: Any) -> Any:
        options = ReadOptions.of(**{name: flags.pop(name) for name in _FLAGS})
        return command(*arguments, options=options, **flags)

    decorated: Command = with_options
    for flag in reversed(_FLAGS.values()):
        decorated = flag(decorated)
    return decorated
