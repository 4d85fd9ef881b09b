"""The commands `update`, `cut` and `consensus` make a new run from finished ones."""

import time
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from dclust.base.registry import METHODS
from dclust.cli.console import end_progress
from dclust.cli.imports import import_scikit_learn
from dclust.cli.options import (
    overwrite_flag,
    reading_options,
    report_flags,
    running_options,
    seed_flag,
    show_notices,
    storage_flag,
)
from dclust.data.options import ReadOptions
from dclust.errors import InputError
from dclust.files.locations import Location

if TYPE_CHECKING:
    from dclust.base.estimator import Estimator

# These repeat the choices of `Consensus.method`. Importing that would load numba, and slow down --help.
CONSENSUS_METHODS = ("ensemble", "combined", "concordant", "squared_independence", "jordan", "belson", "vote")


@click.command()
@click.argument("run")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="RUN2", help="The run folder to write the results to.")
@click.option(
    "--half-life",
    type=float,
    metavar="ROWS",
    help="Forget old rows gradually: a row's weight halves each time this many new rows arrive. Default: "
    "the run's setting.",
)
@overwrite_flag
@report_flags
@running_options
@reading_options
def update(
    run: str,
    inputs: tuple[str, ...],
    out: str,
    half_life: float | None,
    overwrite: bool,
    no_report: bool,
    hide_rows: bool,
    running: AbstractContextManager[None],
    options: ReadOptions,
) -> None:
    """Update a K-Means or incremental run with new rows.

    The new rows move the centers, and the clusters keep their numbers and names. The new run holds the labels
    of the new rows only. With --overwrite, --out may be RUN itself.
    """
    import_scikit_learn()
    from dclust.base.registry import load
    from dclust.cli.summary import describe_run
    from dclust.files.names import read_names, write_names
    from dclust.io.open import open_dataset, remembered_options
    from dclust.methods.incremental.estimator import IncrementalKMeans
    from dclust.pipeline.command_line import command_line
    from dclust.pipeline.reports import Reporter
    from dclust.pipeline.run_folder import NewRun, recorded_recipe
    from dclust.pipeline.runner import write_run

    began = time.perf_counter()
    flags = ["--half-life", str(half_life)] * (half_life is not None) + ["--hide-rows"] * hide_rows
    command = command_line("update", [run, *inputs], flags, options, out)
    reporter = Reporter(not no_report, hide_rows)
    source, target = (Location.of(each, options.storage_options) for each in (run, out))
    with NewRun(target, overwrite, [source, *inputs]) as new_run:
        _check_can_update(earlier := load(source).fitted_method(), source)
        estimator = IncrementalKMeans.continuing(earlier, half_life)
        recipe = recorded_recipe(source)
        weights = options.weights or recipe.get("options", {}).get("weights")
        options = replace(remembered_options(recipe, options), weights=weights)
        dataset = open_dataset(
            list(inputs) if len(inputs) > 1 else inputs[0],
            options,
            estimator.reading_schema(),
        )
        show_notices(dataset)
        with running:
            rows = estimator.take_in(dataset)
            write_names(new_run.staging, read_names(source))  # the clusters keep their numbers
            summary = write_run(new_run, estimator, rows, reporter, command, earlier_passes=1)
    end_progress()
    click.echo(describe_run(summary, target, time.perf_counter() - began))


def _check_can_update(earlier: "Estimator[Any]", run: Location) -> None:
    """Raise InputError if the model of this run cannot take in new rows."""
    if not (spec := earlier.method_spec()).can_update:
        able = ", ".join(name for name, other in METHODS.items() if other.can_update)
        raise InputError(
            f"{run}: method {spec.name} cannot be updated with new rows; update one of {able}, "
            "or label the rows with `dclust predict`"
        )
    if earlier.get_model().columns.as_directions:
        raise InputError(
            f"{run}: a cosine model cannot be updated with new rows; fit again, "
            "or label them with `dclust predict`"
        )


@click.command()
@click.argument("run")
@click.option("-k", "count", type=click.IntRange(min=1), required=True, help="The number of clusters.")
@click.option("--out", required=True, metavar="RUN2", help="The run folder to write the results to.")
@overwrite_flag
@report_flags
@running_options
@storage_flag
def cut(
    run: str,
    count: int,
    out: str,
    overwrite: bool,
    no_report: bool,
    hide_rows: bool,
    running: AbstractContextManager[None],
    storage_options: dict[str, Any] | None,
) -> None:
    """Cut a run's hierarchy into another number of clusters.

    RUN must come from the method agglomerative or divisive. With --overwrite, --out may be RUN itself.
    """
    import_scikit_learn()
    from dclust.base.registry import load
    from dclust.base.trees import TreeEstimator
    from dclust.cli.summary import describe_run
    from dclust.files.layout import read_summary, whole_run
    from dclust.io.open import reopen
    from dclust.pipeline.command_line import command_line
    from dclust.pipeline.reports import Reporter
    from dclust.pipeline.run_folder import NewRun
    from dclust.pipeline.runner import write_run

    began = time.perf_counter()
    flags = ["-k", str(count), *["--hide-rows"] * hide_rows]
    command = command_line("cut", [run], flags, ReadOptions(storage_options=storage_options), out)
    source, target = (Location.of(each, storage_options) for each in (run, out))
    with NewRun(target, overwrite, [source]) as new_run:
        recorded, earlier = read_summary(whole_run(source)), load(source)
        if not isinstance(earlier, TreeEstimator):
            raise InputError(
                f"{source}: method {earlier.method_spec().name} makes no tree; fit with --method "
                "agglomerative or divisive, or name such a step, as RUN/steps/NAME"
            )
        estimator, dataset = earlier.cut(count), reopen(recorded["input"] or {}, storage_options)
        reporter = Reporter(not no_report, hide_rows, tuple(recorded.get("describe", ())))
        with running:
            reporter.open(dataset, storage_options)
            summary = write_run(new_run, estimator, dataset, reporter, command)
    end_progress()
    click.echo(describe_run(summary, target, time.perf_counter() - began))


@click.command()
@click.argument("sources", metavar="LABELS...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="RUN", help="The run folder to write the results to.")
@click.option(
    "--method",
    type=click.Choice(CONSENSUS_METHODS),
    default="ensemble",
    show_default=True,
    help="How to combine the clusterings. See the `method` of dclust.Consensus.",
)
@click.option(
    "-k",
    "clusters",
    type=click.IntRange(min=1),
    metavar="K",
    help="The number of clusters. The default is the median among the given clusterings. For a method "
    "that finds the number itself, this is an upper limit.",
)
@seed_flag
@overwrite_flag
@report_flags
@running_options
@reading_options
def consensus(
    sources: tuple[str, ...],
    out: str,
    method: str,
    clusters: int | None,
    seed: int,
    overwrite: bool,
    no_report: bool,
    hide_rows: bool,
    running: AbstractContextManager[None],
    options: ReadOptions,
) -> None:
    """Combine several clusterings of the same rows into one.

    LABELS are run folders, or files of labels from any tool. Rows are matched by position, and -1 marks a row
    that a clustering did not label.
    """
    import_scikit_learn()
    from dclust.cli.summary import describe_consensus
    from dclust.files.guard import is_same_file
    from dclust.files.layout import whole_run
    from dclust.methods.consensus.estimator import Consensus
    from dclust.pipeline.command_line import command_line
    from dclust.pipeline.consensus import open_members
    from dclust.pipeline.reports import Reporter
    from dclust.pipeline.run_folder import NewRun
    from dclust.pipeline.runner import fit_into

    began = time.perf_counter()
    target, *places = (Location.of(each, options.storage_options) for each in (out, *sources))
    if any(is_same_file(whole_run(place), target) for place in places):
        raise InputError(f"{target}: it is one of the members, and would be lost; choose another --out")
    flags = ["--method", method, "--seed", str(seed), *["-k", str(clusters)] * bool(clusters)]
    command = command_line("consensus", sources, flags + ["--hide-rows"] * hide_rows, options, out)
    with NewRun(target, overwrite, places) as run:
        members = open_members(list(sources), options)
        show_notices(members)
        model = Consensus(method, clusters, random_state=seed)
        with running:
            fit_into(run, model, members, Reporter(not no_report, hide_rows), command)
    end_progress()
    click.echo(describe_consensus(model, members.n_rows, target, time.perf_counter() - began))
