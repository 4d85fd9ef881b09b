"""dclust submit"""

import os
import shlex
from typing import TYPE_CHECKING

import click

from dclust.cli.running import cluster_flags, overwrite_flag, report_flags
from dclust.errors import InputError

if TYPE_CHECKING:
    from dclust.pipeline.steps import Definition


@click.command()
@click.argument("pipeline", metavar="PIPELINE.yaml")
@click.option("--out", metavar="RUN", help="The run folder, in place of the file's `output`.")
@click.option("--set", "overrides", multiple=True, metavar="KEY=VALUE", help="As for `dclust run`.")
@click.option("--dry-run", is_flag=True, help="Print the driver's script, and submit nothing.")
@overwrite_flag
@report_flags
@cluster_flags
def submit(
    pipeline: str,
    out: str | None,
    overrides: tuple[str, ...],
    dry_run: bool,
    overwrite: bool,
    no_report: bool,
    hide_rows: bool,
    cluster: str,
    memory: str | None,
) -> None:
    """Start `dclust run` as a batch job, or as a process that outlives the login."""
    from dclust.pipeline import submitting
    from dclust.pipeline.api import output_of
    from dclust.pipeline.clusters import backend_of
    from dclust.pipeline.definition import read_definition
    from dclust.pipeline.run_folder import NewRun

    _refuse_secrets(overrides)
    definition = read_definition(pipeline, overrides)
    backend = backend_of(cluster)
    folder = NewRun(output_of(definition, out), overwrite, definition.inputs, may_be_done=True).folder
    flags = {"cluster": cluster, "memory": memory, "threads": click.get_current_context().params["threads"]}
    arguments = [
        os.path.abspath(os.path.expanduser(pipeline)),
        f"--out={folder}",
        *(f"--{flag}={value}" for flag, value in flags.items() if value is not None),
        *(f"--set={override}" for override in overrides),
        *["--overwrite"] * overwrite,
        *["--no-report"] * no_report,
        *["--hide-rows"] * hide_rows,
    ]
    script = submitting.driver_script(backend, arguments)
    if dry_run:
        click.echo(script, nl=False)
        return
    _find_inputs(definition)
    backend.check_commands()
    record = submitting.submit_driver(backend, script, folder)
    driver = f"job {record['job']}" if "job" in record else f"process {record['pid']} on {record['host']}"
    click.echo(f"Submitted as {driver}; its messages go to {folder / submitting.OUTPUT}")
    click.echo(f"Follow it with: dclust status {shlex.quote(str(folder))}")
    click.echo(f"Stop it with:   {submitting.stop_command(record)}")


def _refuse_secrets(overrides: tuple[str, ...]) -> None:
    from dclust.pipeline.clusters.shell import holds_secret

    if any(map(holds_secret, overrides)):
        raise InputError(
            "--set: a secret would be copied into the job script; put it in the pipeline file instead"
        )


def _find_inputs(definition: "Definition") -> None:
    """A mistyped path should not cost a night in the queue. Reading is left to the driver."""
    from dclust.data.finding import expand
    from dclust.data.locations import Location

    for place in map(Location.of, definition.sources):
        if not place.is_url:
            expand(place)
