"""dclust run"""

import json
import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from dclust.cli.progress import end_progress
from dclust.cli.running import cluster_flags, overwrite_flag, report_flags, show_notices

if TYPE_CHECKING:
    from dclust.pipeline.run_folder import NewRun
    from dclust.pipeline.steps import Definition


def _print_schema(context: click.Context, _flag: click.Parameter, wanted: bool) -> None:
    if wanted:
        from dclust.pipeline.json_schema import json_schema

        click.echo(json.dumps(json_schema(), indent=1))
        context.exit()


@click.command()
@click.argument("pipeline", metavar="PIPELINE.yaml")
@click.option("--out", metavar="RUN", help="The run folder, in place of the file's `output`.")
@click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Such as steps.main.n_clusters=5."
)
@click.option("--dry-run", is_flag=True, help="Print the plan, and run nothing.")
@click.option(
    "--schema",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_schema,
    help="Print the JSON Schema of pipeline files.",
)
@overwrite_flag
@report_flags
@cluster_flags
def run(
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
    """Run a pipeline file, or continue a run of it that was cut off."""
    from dclust.pipeline.api import output_of
    from dclust.pipeline.definition import read_definition
    from dclust.pipeline.planning import plan_of
    from dclust.pipeline.run_folder import NewRun

    definition = read_definition(pipeline, overrides)
    definition = replace(
        definition, report=definition.report and not no_report, hide_rows=definition.hide_rows or hide_rows
    )
    if memory is not None:
        definition = replace(definition, memory=None)  # the flag is in force already
    if dry_run:
        plan = plan_of(definition, cluster)
        end_progress()
        click.echo(_described(plan))
    else:
        new_run = NewRun(output_of(definition, out), overwrite, definition.inputs, may_be_done=True)
        run_and_tell(definition, new_run, cluster)


def run_and_tell(definition: "Definition", new_run: "NewRun", cluster: str) -> None:
    from dclust.cli.summary import describe_run
    from dclust.files.stored_json import blaming
    from dclust.pipeline.runner import run_definition

    began = time.perf_counter()
    summary = run_definition(definition, new_run, cluster, show_notices)
    end_progress()
    # A run that was done already is described from what its folder holds.
    with blaming(new_run.given, "add --overwrite to run it again"):
        described = describe_run(summary, new_run.given, time.perf_counter() - began)
    click.echo(described)


def _described(plan: dict[str, Any]) -> str:
    features = f"rows, {len(plan['columns']):,} columns, scale {plan['scale']}"
    lines = [
        f"Input: {plan['n_rows']:,} {features if plan['columns'] else 'entities of a matrix'}",
        *(f"Note: {notice}" for notice in plan["notices"]),
        f"Cluster: {plan['cluster']}",
    ]
    for stage in plan["stages"]:
        steps = ", ".join(f"{name} ({use})" for name, use in stage["steps"].items())
        keeping = (
            "read once and kept in memory" if stage["rows_stay_in_memory"] else "read again in each pass"
        )
        lines += [
            f"Steps sharing passes: {steps}" if len(stage["steps"]) > 1 else f"Step: {steps}",
            f"  blocks: {stage['blocks']:,} of {stage['block_rows']:,} rows, {keeping}",
            "  passes: {} to {}".format(*stage["passes"]),
        ]
    lines.append("Expected passes: {} to {}; more where clusters overlap".format(*plan["passes"]))
    lines.append(f"Peak memory: at most {-(-plan['peak_bytes'] // 2**20):,} MiB in each process")
    return "\n".join(lines)
