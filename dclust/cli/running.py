"""The flags that say where work runs, and how a command tells what it read."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from dclust.data.dataset import Dataset

Command = Callable[..., Any]

overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace what dclust wrote there before.")
seed_flag = click.option(
    "--seed", type=int, default=0, show_default=True, help="The same seed gives the same result."
)


def running_options(command: Command) -> Command:
    """Add the flags, and hand the command `running`: a context to do its passes in."""

    @click.option("--cluster", default="threads", metavar="threads|local|ADDRESS", help="Where to run.")
    @click.option(
        "--memory", metavar="SIZE", help="A budget such as 1GiB: for this machine, or for each worker."
    )
    @click.option("--threads", type=click.IntRange(min=1), metavar="N", help="Cores to use on this machine.")
    @wraps(command)
    def with_options(
        *arguments: Any, cluster: str, memory: str | None, threads: int | None, **flags: Any
    ) -> Any:
        from dclust.engine.settings import settings
        from dclust.pipeline.clusters import running_on

        with settings(memory=memory, threads=threads):
            return command(*arguments, running=running_on(cluster), **flags)

    return with_options


def show_notices(dataset: "Dataset") -> None:
    for notice in dataset._notices:
        click.echo(f"Note: {notice}", err=True)
