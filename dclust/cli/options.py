"""These are the flags that several commands share: how to read an input, and where the work runs.

Each is a decorator for a command. Some turn a group of flags into one argument, such as `ReadOptions`.
"""

import ast
import json
import re
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from dclust.data.options import MAX_SEED_BITS, ReadOptions, comma_separated
from dclust.files.layout import parse_json

if TYPE_CHECKING:
    from dclust.data.dataset import Dataset


Command = Callable[..., Any]

_CONSTANTS = {"true": True, "false": False, "none": None, "null": None}
# A leading zero, an exponent or great length marks a code, not a quantity.
_NUMBER = re.compile(r"-?(0|[1-9][0-9]{0,11})(\.[0-9]{1,9})?")
# The keys of storage options whose values stay text: always, or if they look like numbers.
_PASSWORD = re.compile(r"(passw(or)?d|passphrase|(^|_)(pass|pwd))$", re.IGNORECASE)
_TEXT = re.compile(
    r"(key|secret|token|credentials?|auth|signature|sas|pin|user|name|account|id|tenant|project|profile|bucket"
    r"|host|region|domain|repo|org|ref|sha|revision|branch|path|storage|fo)$",
    re.IGNORECASE,
)

MAX_THREADS = 2**16

overwrite_flag = click.option(
    "--overwrite", is_flag=True, help="Replace an earlier output of dclust at the same place."
)

# These repeat `dclust.data.scaling.SCALES`. Importing that would load NumPy, and slow down --help.
scale_flag = click.option(
    "--scale",
    type=click.Choice(["none", "zscore", "range"]),
    help="How to scale the columns: not at all, by their standard deviation, or by their range. Default: "
    "zscore for tables, and none for arrays and sparse rows.",
)
hide_rows_flag = click.option(
    "--hide-rows", is_flag=True, help="Keep individual rows of the input out of the report."
)


# How to read an input.


def split_names(_context: click.Context, _flag: click.Parameter, given: tuple[str, ...]) -> list[str] | None:
    """Split lists of column names at their commas. A name with a comma in it is quoted, as in CSV."""
    return [name for text in given for name in comma_separated(text)] or None


def _spellings(_context: click.Context, _flag: click.Parameter, given: tuple[str, ...]) -> list[str]:
    """Split the lists of --na into the spellings of a missing value."""
    # -200,0 is one number with a decimal comma.
    lists = (
        [text] if re.fullmatch(r"[-+]?\d+,\d+|", text) else filter(None, text.split(",")) for text in given
    )
    return [spelling for spellings in lists for spelling in spellings]


def _pairs(_context: click.Context, _flag: click.Parameter, given: tuple[str, ...]) -> dict[str, Any] | None:
    """Parse the KEY=VALUE texts of --storage-option."""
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
    return click.option(name, metavar="COL,...", multiple=True, callback=split_names, help=text)


describe_flag = _names_flag(
    "--describe", "Describe the clusters by these columns in the report. They are not clustered."
)
storage_flag = click.option(
    "--storage-option",
    "storage_options",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_pairs,
    help="An fsspec setting for all URLs of the command, such as anon=true. Repeat it for several. The "
    "value is read as JSON if it can be, but passwords, keys and names stay text.",
)
_FLAGS = {
    "columns": _names_flag(
        "--columns", "Use only these columns, even those that would be left out, such as identifiers."
    ),
    "ignore": _names_flag("--ignore", "Leave these columns out."),
    "categorical": _names_flag(
        "--categorical", "Read these columns as categories, even if they hold numbers."
    ),
    "weights": click.option(
        "--weights", metavar="COL", help="The column that holds each row's weight, which must be 0 or more."
    ),
    "text": click.option(
        "--text",
        metavar="COL",
        help="Cluster the documents in this column by their words (TF-IDF), and use no other column.",
    ),
    "array": click.option(
        "--array",
        metavar="NAME",
        help="Which array to read from a Zarr group, an .npz or HDF5 file, or an AnnData.",
    ),
    "feature_dims": click.option(
        "--feature-dims",
        metavar="DIM,...",
        multiple=True,
        callback=split_names,
        help="The dimensions of an array that hold its features, such as band. Each cell of the "
        "other dimensions becomes a row.",
    ),
    "delimiter": click.option(
        "--delimiter",
        metavar="CHAR",
        help="What separates the cells of a text file: one character, tab or whitespace.",
    ),
    "decimal": click.option(
        "--decimal",
        metavar="point|comma",
        help="The decimal mark of numbers. The other one then separates thousands.",
    ),
    "encoding": click.option(
        "--encoding", metavar="NAME", help="The encoding of a text file, such as cp1250."
    ),
    "header": click.option(
        "--header",
        metavar="LINE|none",
        help="The line that holds the column names, counted from 1, or none if there is no header.",
    ),
    "na": click.option(
        "--na",
        metavar="TEXT,...",
        multiple=True,
        callback=_spellings,
        help="More spellings of a missing value, besides NA, NULL and the like. --na '' turns those off.",
    ),
    "sheet": click.option(
        "--sheet", metavar="NAME", help="The sheet of a workbook, by name or counted from 1."
    ),
    "query": click.option("--query", metavar="SQL", help="The SELECT that gives the rows of a database."),
    "storage_options": storage_flag,
}


def reading_options(command: Command) -> Command:
    """Add the flags for reading an input, and hand them to the command as one keyword, `options`."""

    @wraps(command)
    def with_options(*arguments: Any, **flags: Any) -> Any:
        options = ReadOptions.of(**{name: flags.pop(name) for name in _FLAGS})
        return command(*arguments, options=options, **flags)

    decorated: Command = with_options
    for flag in reversed(_FLAGS.values()):
        decorated = flag(decorated)
    return decorated


# What a command writes, and where its work runs.


def _seed(_context: click.Context, _flag: click.Parameter, seed: int) -> int:
    if abs(seed) >= 2**MAX_SEED_BITS:
        raise click.BadParameter(f"give a whole number of at most {MAX_SEED_BITS} bits")
    return seed


seed_flag = click.option(
    "--seed",
    type=int,
    default=0,
    callback=_seed,
    show_default=True,
    help="The random seed. The same seed gives the same result.",
)


def report_flags(command: Command) -> Command:
    """Add --no-report and --hide-rows."""
    return click.option("--no-report", is_flag=True, help="Do not write report.html.")(
        hide_rows_flag(command)
    )


def cluster_flags(command: Command) -> Command:
    """Add --cluster, --memory and --threads, and put the last two in force while the command runs.

    The command gets the keywords `cluster` and `memory`.
    """

    @click.option(
        "--cluster",
        default="threads",
        metavar="CLUSTER",
        help="Where the work runs: threads (default), local for worker processes on this machine, a "
        "Dask scheduler's address, or a cluster's YAML file. It never changes the result.",
    )
    @click.option(
        "--memory",
        metavar="SIZE",
        help="The memory budget, such as 1GiB, for this machine or for each worker of a cluster. "
        "Default: 60% of the machine's memory, or 75% of a worker's.",
    )
    @click.option(
        "--threads",
        type=click.IntRange(1, MAX_THREADS),
        metavar="N",
        help="The number of cores to use on this machine. Default: all.",
    )
    @wraps(command)
    def with_flags(*arguments: Any, threads: int | None, **flags: Any) -> Any:
        from dclust.cli.compiling import Notice, listening
        from dclust.engine.settings import settings

        with settings(memory=flags["memory"], threads=threads), listening(Notice()):
            return command(*arguments, **flags)

    return with_flags


def compiling_ahead(command: Command) -> Command:
    """Have the other cores compile the kernels that a fit will need. It goes below `cluster_flags`."""

    @wraps(command)
    def with_other_cores(*arguments: Any, **flags: Any) -> Any:
        from dclust.cli.compiling import OtherCores, listening

        with listening(OtherCores()):
            return command(*arguments, **flags)

    return with_other_cores


def running_options(command: Command) -> Command:
    """Add the flags of `cluster_flags`, and hand the command `running`: a context that starts the cluster."""

    @cluster_flags
    @wraps(command)
    def with_running(*arguments: Any, cluster: str, memory: str | None, **flags: Any) -> Any:
        from dclust.deploy.connect import on_demand, running_on

        with on_demand(cluster):
            return command(*arguments, running=running_on(cluster), **flags)

    return with_running


def show_notices(dataset: "Dataset") -> None:
    """Print what was left out or assumed in reading a dataset."""
    for notice in dataset.notices:
        click.echo(f"Note: {notice}", err=True)
