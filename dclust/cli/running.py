"""The flags that say where work runs, and how a command tells what it read."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

from dclust.data.options import MAX_SEED_BITS

if TYPE_CHECKING:
    from dclust.data.dataset import Dataset

Command = Callable[..., Any]

MAX_THREADS = 2**16


def _seed(_context: click.Context, _flag: click.Parameter, seed: int) -> int:
    if abs(seed) >= 2**MAX_SEED_BITS:
        raise click.BadParameter(f"give a whole number of at most {MAX_SEED_BITS} bits")
    return seed


overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace what dclust wrote there before.")
seed_flag = click.option(
    "--seed",
    type=int,
    default=0,
    callback=_seed,
    show_default=True,
    help="The same seed gives the same result.",
)
hide_rows_flag = click.option("--hide-rows", is_flag=True, help="Leave all input rows out of the report.")


def report_flags(command: Command) -> Command:
    return click.option("--no-report", is_flag=True, help="Write no report.html.")(hide_rows_flag(command))


def cluster_flags(command: Command) -> Command:
    """Add the flags, put --memory and --threads in force, and hand the command `cluster` and `memory`."""

    @click.option(
        "--cluster", default="threads", metavar="C", help="threads (default), local, an address or a file."
    )
    @click.option(
        "--memory", metavar="SIZE", help="A budget such as 1GiB: for this machine, or for each worker."
    )
    @click.option(
        "--threads", type=click.IntRange(1, MAX_THREADS), metavar="N", help="Cores to use on this machine."
    )
    @wraps(command)
    def with_flags(*arguments: Any, threads: int | None, **flags: Any) -> Any:
        from dclust.engine.settings import settings

        with settings(memory=flags["memory"], threads=threads):
            return command(*arguments, **flags)

    return with_flags


def running_options(command: Command) -> Command:
    """Add the same flags, and hand the command `running`: a context to do its passes in."""

    @cluster_flags
    @wraps(command)
    def with_running(*arguments: Any, cluster: str, memory: str | None, **flags: Any) -> Any:
        from dclust.pipeline.clusters import running_on

        return command(*arguments, running=running_on(cluster), **flags)

    return with_running


def show_notices(dataset: "Dataset") -> None:
    for notice in dataset._notices:
        click.echo(f"Note: {notice}", err=True)
