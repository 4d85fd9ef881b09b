"""The command `compile` fills the cache of kernels ahead of time."""

import time

import click

from dclust.cli.console import end_progress
from dclust.cli.imports import import_scikit_learn
from dclust.cli.options import MAX_THREADS
from dclust.errors import InputError

MAX_PROCESSES = 8  # more would mostly compile the same kernels at the same time


@click.command()
@click.argument("methods", metavar="[METHOD]...", nargs=-1)
@click.option(
    "--threads", type=click.IntRange(1, MAX_THREADS), metavar="N", help="Cores to use on this machine."
)
def compile(methods: tuple[str, ...], threads: int | None) -> None:
    """Compile the kernels of these methods, or of all, so that later fits start at once.

    Each method fits made-up tables and arrays of float32 and float64, with its default parameters. The
    kernels are for this kind of CPU, and are kept in NUMBA_CACHE_DIR if that is set.
    """
    import_scikit_learn()
    from dclust.base.registry import METHODS
    from dclust.cli.compiling import spare_processes
    from dclust.engine.settings import settings
    from dclust.kernels import disk_cache
    from dclust.pipeline.sample_fits import make_fits, sample_fits
    from dclust.wording import counted

    if (folder := disk_cache.folders().writable) is None:
        raise InputError(
            "compiled kernels cannot be kept; set NUMBA_CACHE_DIR to a folder that you can write, "
            "and leave DCLUST_KERNEL_CACHE unset"
        )
    began, before = time.perf_counter(), disk_cache.count()
    with settings(threads=threads):
        n_processes = 1 + spare_processes(MAX_PROCESSES - 1)
    names = list(dict.fromkeys(methods or METHODS))
    fits = [fit for name in names for fit in sample_fits(name)]
    click.echo(f"Now compiling the kernels of {counted(len(names), 'method')}", err=True)
    refusals = make_fits(fits, n_processes)
    end_progress()
    for method, refusal in refusals.items():
        click.echo(f"Warning: {method} took none of the made-up inputs: {refusal}", err=True)
    if added := disk_cache.count() - before:
        click.echo(
            f"Compiled {counted(added, 'kernel')} in {time.perf_counter() - began:.0f} s, into {folder}"
        )
    else:
        click.echo("The kernels were compiled already.")
