"""dclust fit"""

from contextlib import suppress
from typing import Any

import click

from dclust.base.registry import METHODS
from dclust.cli.reading import reading_options
from dclust.cli.run import run_and_tell
from dclust.cli.running import cluster_flags, overwrite_flag, report_flags, seed_flag
from dclust.data.options import ReadOptions
from dclust.errors import InputError
from dclust.files.stored_json import parse_json


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "-k",
    "clusters",
    metavar="8|2:20|auto",
    help="The number of clusters. Default: auto, or the method's own.",
)
@click.option("--out", required=True, metavar="RUN", help="The folder for the results.")
@click.option(
    "--method",
    default="kmeans",
    metavar="NAME",
    help=f"{', '.join(name for name, spec in METHODS.items() if spec.takes_features)}. Default: kmeans.",
)
@click.option("--param", "params", multiple=True, metavar="KEY=VALUE", help="A parameter of the method.")
@click.option(
    "--scale", type=click.Choice(["none", "zscore", "range"]), help="Default: zscore for tables, else none."
)
@click.option(
    "--missing", type=click.Choice(["partial", "refuse"]), help="Skip gaps in a row (default), or stop."
)
@seed_flag
@overwrite_flag
@report_flags
@cluster_flags
@reading_options
def fit(
    inputs: tuple[str, ...],
    clusters: str | None,
    out: str,
    method: str,
    params: tuple[str, ...],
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
    """Cluster files, folders, stores or URLs into a run folder."""
    from dclust.pipeline.run_folder import NewRun
    from dclust.pipeline.steps import Definition, Step

    flags = {"n_clusters": clusters and _value(clusters), "missing": missing}
    step = Step(
        method,
        method,
        {key: value for key, value in flags.items() if value is not None} | dict(map(_pair, params)),
    )
    step.check()
    if scale is not None and not (estimator := step.estimator(scale, seed)).takes_scale():
        if "scale" not in estimator.get_params():
            raise InputError(f"{method} scales the columns in its own way; drop --scale")
        estimator.set_params(scale=scale).check_parameters()
    definition = Definition(inputs, options, (step,), scale, seed, report=not no_report, hide_rows=hide_rows)
    run_and_tell(definition, NewRun(out, overwrite, inputs), cluster)


def _pair(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--param is {text!r}; write it as KEY=VALUE")
    return key.strip(), _value(value.strip())


def _value(text: str) -> Any:
    """A number, true, false, null or a list, as in JSON; else the text."""
    for parse in (parse_json, float):
        with suppress(ValueError):
            return parse(text)
    return {"True": True, "False": False, "None": None}.get(text, text)
