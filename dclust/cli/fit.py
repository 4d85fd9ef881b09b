"""The commands `fit`, `run`, `submit` and `status` start a run and follow it.

`fit` makes a pipeline of one step from its flags, and `run` reads one from a file. Both hand it to
`dclust.pipeline.runner.run_definition`, and print the summary.
"""

import json
import os
import shlex
import time
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from dclust.base.registry import METHODS
from dclust.cli.console import end_progress
from dclust.cli.imports import import_scikit_learn
from dclust.cli.options import (
    cluster_flags,
    compiling_ahead,
    describe_flag,
    overwrite_flag,
    reading_options,
    report_flags,
    scale_flag,
    seed_flag,
    show_notices,
    storage_flag,
)
from dclust.data.options import ReadOptions
from dclust.errors import InputError
from dclust.files.credentials import without_secrets
from dclust.files.layout import parse_json
from dclust.files.locations import Location

if TYPE_CHECKING:
    from dclust.pipeline.run_folder import NewRun
    from dclust.pipeline.steps import Definition


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "-k",
    "clusters",
    metavar="8|2:20|auto",
    help="The number of clusters, a range to choose it from, or auto. Default: auto if the method can "
    "choose the number, and otherwise the method's default.",
)
@click.option(
    "--out", required=True, metavar="RUN", help="The run folder to write the results to, as a path or a URL."
)
@click.option(
    "--method",
    default="kmeans",
    metavar="NAME",
    help="The clustering method: "
    f"{', '.join(name for name, spec in METHODS.items() if spec.takes_features)}. Default: kmeans.",
)
@click.option(
    "--effort",
    type=click.Choice(["fast", "default", "full"]),
    help="How long to iterate: fast takes three passes over the data, default at most nine, and full runs "
    "until the fit converges.",
)
@click.option(
    "--param",
    "params",
    multiple=True,
    metavar="KEY=VALUE",
    help="Set a parameter of the method's estimator, such as metric=cosine. Repeat it for several. The "
    "value is read as JSON, or else as text.",
)
@click.option(
    "--prepare",
    "specs",
    multiple=True,
    metavar="SPEC",
    help="Transform the columns before clustering. Give auto to let dclust decide, or one of log, "
    "quantile, clip, normalize, pca:8, date:joined, geo:lat,lon, weight:income=2 and missing:-999. "
    "Name columns as in log:spend,income. Repeat it to apply several in order.",
)
@describe_flag
@click.option(
    "--like",
    metavar="RUN",
    help="Fit with the settings of an earlier run, and keep its clusters' numbers and names.",
)
@scale_flag
@click.option(
    "--missing",
    type=click.Choice(["partial", "refuse"]),
    help="What to do about missing values: partial (default) compares rows by the values that they have, "
    "and refuse stops with an error.",
)
@seed_flag
@overwrite_flag
@report_flags
@cluster_flags
@compiling_ahead
@reading_options
def fit(
    inputs: tuple[str, ...],
    clusters: str | None,
    out: str,
    method: str,
    effort: str | None,
    params: tuple[str, ...],
    specs: tuple[str, ...],
    describe: list[str] | None,
    like: str | None,
    scale: str | None,
    missing: str | None,
    seed: int,
    overwrite: bool,
    no_report: bool,
    hide_rows: bool,
    cluster: str,
    memory: str | None,
    options: ReadOptions,
) -> None:
    """Cluster the input, and write the results to a run folder.

    INPUT is one or more files, folders, globs or URLs, a database with --query, or - for standard input. The
    run folder gets the labels, the centers, the model and a report. If the fit is interrupted, the same
    command continues it.
    """
    import_scikit_learn()
    from dclust.pipeline.like import EarlierRun
    from dclust.pipeline.run_folder import NewRun
    from dclust.pipeline.steps import Definition, Step

    flags = {
        "n_clusters": clusters and _parse_value(clusters),
        "effort": effort,
        "missing": missing,
        "prepare": list(specs) or None,
    }
    parameters = {key: value for key, value in flags.items() if value is not None}
    step = Step(name=method, use=method, parameters=parameters | dict(map(_parse_param, params)))
    if earlier := None if like is None else EarlierRun.of(Location.of(like, options.storage_options)):
        step = earlier.step(method if _is_given("method") else None, step.parameters)
    step.check()
    # A --scale that the method would ignore is refused. If it has such a parameter, its own check says why.
    if scale is not None and not (estimator := step.estimator(scale, seed)).takes_scale():
        if "scale" not in estimator.get_params():
            raise InputError(f"{step.use} scales the columns in its own way; drop --scale")
        estimator.set_params(scale=scale).check_parameters()
    definition = Definition(
        inputs,
        options,
        (step,),
        scale,
        seed,
        report=not no_report,
        hide_rows=hide_rows,
        describe=tuple(describe or ()),
    )
    definition = earlier.completed(definition, has_seed=_is_given("seed")) if earlier else definition
    _run_and_print(definition, NewRun(definition.run_folder(out), overwrite, inputs), cluster)


def _is_given(flag: str) -> bool:
    """Tell whether the user gave a flag that has a default."""
    return click.get_current_context().get_parameter_source(flag) is not click.core.ParameterSource.DEFAULT


def _parse_param(text: str) -> tuple[str, Any]:
    """Split the KEY=VALUE of a --param, and parse the value."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--param is {text!r}; write it as KEY=VALUE")
    return key.strip(), _parse_value(value.strip())


def _parse_value(text: str) -> Any:
    """Parse a number, true, false, null or a list as in JSON. Anything else stays text."""
    for parse in (parse_json, float):
        with suppress(ValueError):
            return parse(text)
    return {"True": True, "False": False, "None": None}.get(text, text)


def _run_and_print(definition: "Definition", new_run: "NewRun", cluster: str) -> None:
    """Run a pipeline into its folder, and print the summary."""
    from dclust.cli.summary import describe_run
    from dclust.files.layout import blaming
    from dclust.pipeline.runner import run_definition

    began = time.perf_counter()
    summary = run_definition(definition, new_run, cluster, show_notices)
    end_progress()
    # A run that was done already is described from what its folder holds.
    with blaming(new_run.given, "add --overwrite to run it again"):
        described = describe_run(summary, new_run.folder, time.perf_counter() - began)
    click.echo(described)


def _print_schema(context: click.Context, _flag: click.Parameter, wanted: bool) -> None:
    if wanted:
        from dclust.pipeline.definition import json_schema

        click.echo(json.dumps(json_schema(), indent=1))
        context.exit()


@click.command()
@click.argument("pipeline", metavar="PIPELINE.yaml")
@click.option("--out", metavar="RUN", help="The run folder. It overrides the file's `output`.")
@click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key of the file, as in steps.main.n_clusters=5. Repeat it for several. A path given "
    "here is relative to the working folder.",
)
@click.option(
    "--dry-run",
    is_flag=True,
    help="Print the steps, the expected passes and the peak memory, and fit nothing.",
)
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
@compiling_ahead
@storage_flag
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
    storage_options: dict[str, Any] | None,
) -> None:
    """Run a pipeline file, or continue an interrupted run of it.

    If the folder already holds the finished run of the same input and steps, nothing is fitted unless you add
    --overwrite. The command then prints the summary, and writes the report and any missing exports.
    """
    import_scikit_learn()
    from dclust.pipeline.definition import read_definition
    from dclust.pipeline.dry_run import plan_of
    from dclust.pipeline.run_folder import NewRun

    definition = read_definition(pipeline, overrides).with_storage_options(storage_options)
    definition = replace(
        definition, report=definition.report and not no_report, hide_rows=definition.hide_rows or hide_rows
    )
    if memory is not None:
        definition = replace(definition, memory=None)  # the flag is in force already
    if dry_run:
        plan = plan_of(definition, cluster)
        end_progress()
        click.echo(_describe_plan(plan))
    else:
        new_run = NewRun(definition.run_folder(out), overwrite, definition.inputs, may_be_done=True)
        _run_and_print(definition, new_run, cluster)
        for keys in definition.exports:
            click.echo(f"Exported to {Location.of(keys['out'])}")


def _describe_plan(plan: dict[str, Any]) -> str:
    """Return the text that `dclust run --dry-run` prints."""
    n_columns = plan.get("n_columns", len(plan["columns"]))
    features = f"rows, {n_columns:,} columns, scale {plan['scale']}"
    lines = [
        f"Input: {plan['n_rows']:,} {features if n_columns else 'entities of a matrix'}",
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
    lines.append("Expected passes: {} to {}; clusters that overlap take more".format(*plan["passes"]))
    lines.append(f"Peak memory: at most {-(-plan['peak_bytes'] // 2**20):,} MiB in each process")
    return "\n".join(lines)


@click.command()
@click.argument("pipeline", metavar="PIPELINE.yaml")
@click.option("--out", metavar="RUN", help="The run folder. It overrides the file's `output`.")
@click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a key of the file, as in steps.main.n_clusters=5. Repeat it for several. A path given "
    "here is relative to the working folder.",
)
@click.option("--dry-run", is_flag=True, help="Print the job script, and submit nothing.")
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
    """Run a pipeline file in the background, or as a batch job.

    This starts `dclust run` as a batch job if --cluster describes a batch system, and otherwise as a process
    that keeps running after you log out. A batch job's node must be allowed to submit further jobs. If
    systemd ends your processes at logout, run `loginctl enable-linger` first.

    The run folder gets the script, driver.sh, which exports your DCLUST variables, and its messages,
    driver.out. PBS may deliver those only when the job ends. For a run at a URL, both go to a new local
    folder. submitted.json records the kind, the job or pid, the host and the time. A second submission is
    refused while the first is queued or running.
    """
    from dclust.deploy.connect import backend_of
    from dclust.pipeline import detached
    from dclust.pipeline.definition import read_definition
    from dclust.pipeline.run_folder import NewRun

    _refuse_secrets(overrides, out)
    definition = read_definition(pipeline, overrides)
    backend = backend_of(cluster)
    folder = NewRun(definition.run_folder(out), overwrite, definition.inputs, may_be_done=True).folder
    flags = {"cluster": cluster, "memory": memory, "threads": click.get_current_context().params["threads"]}
    arguments = [
        os.path.abspath(os.path.expanduser(pipeline)),
        *[f"--out={folder.url}"] * (out is not None or not folder.is_url),  # the file's may hold a password
        *(f"--{flag}={value}" for flag, value in flags.items() if value is not None),
        *(f"--set={override}" for override in overrides),
        *["--overwrite"] * overwrite,
        *["--no-report"] * no_report,
        *["--hide-rows"] * hide_rows,
    ]
    script = detached.driver_script(backend, arguments)
    if dry_run:
        click.echo(script, nl=False)
        return
    _check_inputs_exist(definition)
    backend.check_commands()
    record = detached.submit_driver(backend, script, folder)
    driver = f"job {record['job']}" if "job" in record else f"process {record['pid']} on {record['host']}"
    click.echo(
        f"Submitted as {driver}; its messages go to {detached.driver_folder(folder) / detached.OUTPUT}"
    )
    click.echo(f"Follow it with: dclust status {shlex.quote(without_secrets(folder.url))}")
    click.echo(f"Stop it with:   {detached.stop_command(record)}")


def _refuse_secrets(overrides: tuple[str, ...], out: str | None) -> None:
    """Raise InputError if a --set or --out holds a secret, which would be copied into the job script."""
    from dclust.deploy.shell import holds_secret

    for flag, has_one in (
        ("--set", any(map(holds_secret, overrides))),
        ("--out", out and without_secrets(out) != out),
    ):
        if has_one:
            raise InputError(
                f"{flag}: a secret would be copied into the job script; put it in the pipeline file instead"
            )


def _check_inputs_exist(definition: "Definition") -> None:
    """Raise InputError for a mistyped local path, which should not cost a night in the queue."""
    from dclust.io.listing import expand

    for location in map(Location.of, definition.sources):
        if not location.is_url:
            expand(location)


@click.command()
@click.argument("run")
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@storage_flag
def status(run: str, as_json: bool, storage_options: dict[str, Any] | None) -> None:
    """Show a run's step, pass and progress, or why it ended.

    A run is queued (in a batch system), running, finished, stopped (by Ctrl-C, SIGTERM or SIGHUP) or failed
    (with an error). If its process vanished without a message, the state is died.
    """
    from dclust.pipeline.detached import status_of

    found = status_of(folder := Location.of(run, storage_options))
    click.echo(json.dumps(found, indent=1) if as_json else _describe_status(str(folder), found))


def _describe_status(run: str, status: dict[str, Any]) -> str:
    """Return the text that `dclust status` prints."""
    state = status["state"]
    lines = [
        f"{run}: {state}" + (f" ({status['reason']})" if status["reason"] and state != "running" else "")
    ]
    if status["refused_since"]:
        lines.append(f"A later command was refused: {status['refused_since']}")
    if status["finished_steps"]:
        lines.append(f"Finished steps: {', '.join(status['finished_steps'])}")
    if state in ("finished", "queued"):
        return "\n".join(lines)
    if status["steps"]:
        lines.append(f"Step: {', '.join(status['steps'])}")
    if status["stage"]:
        lines.append(
            f"Stage: {status['stage']}" + (f", {status['progress']:.0%}" if status["progress"] else "")
        )
    if status["pid"]:
        lines.append(
            f"Driver: process {status['pid']} on {status['host']}, last heard at {status['last_heard']}"
        )
    if state != "running":
        lines.append(f"Giving the same command again continues after pass {status['passes_done']}.")
    if status["has_result"]:
        lines.append("The results in the folder are those of an earlier run, and are whole.")
    return "\n".join(lines)
