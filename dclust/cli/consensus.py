"""dclust consensus"""

import math
import time
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

import click

from dclust.cli.progress import end_progress
from dclust.cli.reading import reading_options
from dclust.cli.running import overwrite_flag, report_flags, running_options, seed_flag, show_notices
from dclust.data.options import ReadOptions
from dclust.errors import InputError
from dclust.report.wording import counted

if TYPE_CHECKING:
    from dclust.methods.consensus.estimator import Consensus

# Importing them would load numba, which --help must not wait for.
METHODS = ("ensemble", "combined", "concordant", "squared_independence", "jordan", "belson", "vote")


@click.command()
@click.argument("sources", metavar="LABELS...", nargs=-1, required=True)
@click.option("--out", required=True, metavar="RUN", help="The folder for the results.")
@click.option("--method", type=click.Choice(METHODS), default="ensemble", show_default=True)
@click.option(
    "-k",
    "clusters",
    type=click.IntRange(min=1),
    metavar="K",
    help="The number of clusters: by default the members' median. For the other methods, a cap.",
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
    """Join run folders, or files of labels from any tool, into one clustering."""
    from dclust.cli.summary import written
    from dclust.files.guard import is_same_file
    from dclust.files.layout import whole_run
    from dclust.methods.consensus.estimator import Consensus
    from dclust.pipeline.consensus_run import open_members
    from dclust.pipeline.repeating import command_line
    from dclust.pipeline.reporting import Reporter
    from dclust.pipeline.run_folder import NewRun
    from dclust.pipeline.runner import fit_into

    began = time.perf_counter()
    if any(is_same_file(whole_run(source), out) for source in sources):
        raise InputError(f"{out}: it is one of the members, and would be lost; choose another --out")
    flags = ["--method", method, "--seed", str(seed), *["-k", str(clusters)] * bool(clusters)]
    command = command_line("consensus", sources, flags + ["--hide-rows"] * hide_rows, options, out)
    with NewRun(out, overwrite, sources) as run:
        members = open_members(list(sources), options)
        show_notices(members)
        model = Consensus(method, clusters, random_state=seed)
        with running:
            fit_into(run, model, members, Reporter(not no_report, hide_rows), command)
    end_progress()
    click.echo("\n".join([*_describe(model, members.n_rows, time.perf_counter() - began), written(out)]))


def _describe(model: "Consensus", n_rows: int, seconds: float) -> list[str]:
    from dclust.cli.summary import MOST_CLUSTERS

    sizes = model.cluster_sizes_.tolist()
    lines = [
        f"{counted(len(sizes), 'cluster')} by the {model.method} consensus of "
        f"{counted(model.n_features_in_, 'member')} in {counted(n_rows, 'row')}",
        f"Criterion {model.objective_:.6g}, {model.n_passes_} passes, {seconds:.1f} s",
        *model.get_model().findings,
    ]
    if unlabelled := n_rows - sum(sizes):
        lines.append(f"{counted(unlabelled, 'row')} that no member labels got the label -1")
    width = max(len(f"{n_rows:,}"), 4)
    lines += ["", f"cluster  {'rows':>{width}}   share  stability"]
    for cluster in sorted(sorted(range(len(sizes)), key=lambda each: -sizes[each])[:MOST_CLUSTERS]):
        size, stability = sizes[cluster], model.stability_[cluster]
        shown = "-" if math.isnan(stability) else f"{stability:.3f}"
        lines.append(f"{cluster:>7}  {size:>{width},}  {size / n_rows:>6.1%}  {shown:>9}")
    if len(sizes) > MOST_CLUSTERS:
        lines.append(f"and {len(sizes) - MOST_CLUSTERS:,} smaller ones")
    return [*lines, ""]
