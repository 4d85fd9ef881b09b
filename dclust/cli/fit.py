"""dclust fit"""

import json
import time
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Any

import click

from dclust.cli.progress import end_progress
from dclust.cli.reading import reading_options
from dclust.cli.running import overwrite_flag, running_options, seed_flag, show_notices
from dclust.data.options import ReadOptions, no_such
from dclust.errors import InputError
from dclust.methods.registry import METHODS, method_named

if TYPE_CHECKING:
    from dclust.methods.base import Clusterer


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("-k", "clusters", metavar="K", help="The number of clusters.")
@click.option("--out", required=True, metavar="RUN", help="The folder for the results.")
@click.option("--method", type=click.Choice(list(METHODS)), default="kmeans", show_default=True)
@click.option("--param", "params", multiple=True, metavar="KEY=VALUE", help="A parameter of the method.")
@click.option(
    "--scale", type=click.Choice(["none", "zscore", "range"]), help="Default: zscore for tables, else none."
)
@click.option(
    "--missing", type=click.Choice(["partial", "refuse"]), help="Skip gaps in a row (default), or stop."
)
@seed_flag
@overwrite_flag
@running_options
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
    running: AbstractContextManager[None],
    options: ReadOptions,
) -> None:
    """Cluster files, folders, stores or URLs into a run folder."""
    from dclust.cli.summary import describe_run
    from dclust.data.opening import open_dataset
    from dclust.pipeline.run_folder import NewRun

    began = time.perf_counter()
    with NewRun(out, overwrite) as run:
        flags = {"n_clusters": clusters and _value(clusters), "scale": scale, "missing": missing}
        chosen = {key: value for key, value in flags.items() if value is not None} | dict(map(_pair, params))
        estimator = _estimator(method, chosen, seed)
        dataset = open_dataset(list(inputs) if len(inputs) > 1 else inputs[0], options)
        show_notices(dataset)
        if dataset._tabular and "scale" in estimator.get_params() and "scale" not in chosen:
            estimator.set_params(scale="zscore")
        from dclust.pipeline.runner import fit_into

        with running:
            summary = fit_into(run, estimator, dataset)
    end_progress()
    click.echo(describe_run(summary, estimator, out, time.perf_counter() - began))


def _estimator(method: str, chosen: dict[str, Any], seed: int) -> "Clusterer":
    estimator = method_named(method)()
    known = list(estimator.get_params())
    for key in chosen:
        if key not in known:
            raise no_such("parameter", key, known, method)
    estimator.set_params(**({"random_state": seed} if "random_state" in known else {}) | chosen)
    estimator._check()
    return estimator


def _pair(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--param is {text!r}; write it as KEY=VALUE")
    return key.strip(), _value(value.strip())


def _value(text: str) -> Any:
    """A number, true, false, null or a list, as in JSON; else the text."""
    for parse in (json.loads, float):
        with suppress(ValueError):
            return parse(text)
    return {"True": True, "False": False, "None": None}.get(text, text)
