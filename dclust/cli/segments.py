"""The command `name` names a run's clusters, and `drift` compares new rows with those of its fit."""

import json
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import click

from dclust import wording
from dclust.cli.console import end_progress
from dclust.cli.imports import import_scikit_learn
from dclust.cli.options import reading_options, running_options, show_notices, storage_flag
from dclust.data.options import ReadOptions, quoted
from dclust.errors import InputError
from dclust.files.locations import Location

MAX_LINES = 20  # of columns, and of clusters


@click.command()
@click.argument("run")
@click.argument("assignments", metavar="[NUMBER=NAME]...", nargs=-1)
@storage_flag
def name(run: str, assignments: tuple[str, ...], storage_options: dict[str, Any] | None) -> None:
    """Name the clusters of a run, or list their names.

    Write each name as in 0="Loyal customers". A number with nothing after the = removes that name.

    A name is one line of up to 200 characters, and no two clusters may share one.
    """
    from dclust.files.layout import PAGE, read_summary, whole_run
    from dclust.files.names import read_names, write_names
    from dclust.pipeline.log import locked
    from dclust.pipeline.reports import cluster_names, rebuild_report, stored_report_data

    folder = Location.of(run, storage_options)
    if whole_run(folder).url != folder.url:
        raise InputError(f"{folder}: only a run's last step has names; give the run, {whole_run(folder)}")
    summary, is_redrawn = read_summary(folder), False
    sizes, n_noise = summary["sizes"], summary.get("n_noise", 0)
    if assignments and not sizes:
        raise InputError(f"{folder}: all its rows are noise, so it has no cluster to name; fit it anew")
    if given := _parse_names(assignments, len(sizes)):
        with locked(folder, str(folder)):
            names = {cluster: text for cluster, text in (read_names(folder) | given).items() if text}
            _refuse_duplicates(names, given)
            write_names(folder, names)
            if (
                is_redrawn := bool((stored_report_data(folder) or {}).get("saw_rows"))
                or (folder / PAGE).exists()
            ):
                rebuild_report(folder, None, False, storage_options)
    end_progress()
    click.echo("\n".join(_name_table(sizes, n_noise, cluster_names(folder), read_names(folder), given)))
    if is_redrawn:
        click.echo(f"\nThe names are stored, and the report is {folder / PAGE}")


def _parse_names(assignments: tuple[str, ...], n_clusters: int) -> dict[int, str]:
    """Split each NUMBER=NAME. An empty name stands for none."""
    from dclust.files.names import checked_name

    names: dict[int, str] = {}
    for text in assignments:
        if not (found := re.fullmatch(r"\s*([0-9]{1,18})\s*=(.*)", text, re.DOTALL)):
            raise InputError(
                f'{quoted(text)} is not of the form NUMBER=NAME; write each name as in 0="Loyal customers"'
            )
        if (cluster := int(found[1])) >= n_clusters:
            raise InputError(f"the run has no cluster {cluster}; give a number from 0 to {n_clusters - 1}")
        if cluster in names:
            raise InputError(f"cluster {cluster} is named twice; give it one name")
        names[cluster] = checked_name(found[2], cluster)
    return names


def _refuse_duplicates(names: dict[int, str], given: dict[int, str]) -> None:
    """Raise InputError if a new name is also that of another cluster. A sheet would add the two up."""
    for cluster in filter(names.__contains__, given):
        if twins := [other for other, text in names.items() if text == names[cluster] and other != cluster]:
            raise InputError(
                f"clusters {min(cluster, twins[0])} and {max(cluster, twins[0])} would both be named "
                f"{quoted(names[cluster])}; give each its own name"
            )


def _name_table(
    sizes: list[int], n_noise: int, names: list[str], own: dict[int, str], given: dict[int, str]
) -> Iterator[str]:
    """Yield a line for each cluster. After a change to some of many, only those are listed."""
    total = sum(sizes) + n_noise or 1
    width = max(len(f"{total:,}"), 4)
    yield f"cluster  {'rows':>{width}}   share  name"
    for cluster in sorted(given) if given and len(sizes) > MAX_LINES else range(len(sizes)):
        shown = wording.name(names[cluster], 200) + "  (automatic)" * (cluster not in own)
        yield f"{cluster:>7}  {sizes[cluster]:>{width},}  {sizes[cluster] / total:>6.1%}  {shown}"
    if n_noise:
        yield f"{-1:>7}  {n_noise:>{width},}  {n_noise / total:>6.1%}  noise, which takes no name"


@click.command()
@click.argument("run")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@running_options
@reading_options
def drift(
    run: str,
    inputs: tuple[str, ...],
    as_json: bool,
    running: AbstractContextManager[None],
    options: ReadOptions,
) -> None:
    """Compare new rows with those of a fit: their columns, cluster shares and distances.

    The exit code is 0 whatever is found, so a script should read "drifted" from the JSON. Its "columns" are
    those that have drifted, the worst first, each with "column", "kind", a "reason" in words, a "change" from
    0 to 1, and its figures as "fit" and "new". "clusters" lists every cluster, with "cluster", "name",
    "drifted", "rows" and "share". A model with noise also has "noise". "distances" has "drifted", the
    "typical" distance, and the share of rows that are "far". "n_rows" counts the rows, "n_unlabeled" the new
    rows without values, and "has_baseline" says whether quantiles could be compared.
    """
    import_scikit_learn()
    from dclust.base.registry import load
    from dclust.io.open import open_dataset, remembered_options
    from dclust.pipeline.drift import drift_of
    from dclust.pipeline.run_folder import recorded_recipe

    folder = Location.of(run, options.storage_options)
    estimator, recipe = load(folder), recorded_recipe(folder)
    estimator.get_model().require_features("has no columns to compare", "fit on features")
    source, schema = (
        list(inputs) if len(inputs) > 1 else inputs[0],
        estimator.get_model().columns.input_schema,
    )
    with running:
        dataset = open_dataset(source, remembered_options(recipe, options), schema)
        show_notices(dataset)
        found = drift_of(folder, estimator, recipe, dataset, options)
    end_progress()
    click.echo(json.dumps(found, indent=1, allow_nan=False) if as_json else "\n".join(_describe_drift(found)))


def _describe_drift(found: dict[str, Any]) -> Iterator[str]:
    """Yield the lines that `dclust drift` prints."""
    new, fit = (wording.counted(found["n_rows"][key], "row") for key in ("new", "fit"))
    if found["drifted"]:
        yield f"The {new} have drifted from the {fit} of the fit."
    else:
        yield f"No drift: the {new} show no clear difference from the {fit} of the fit."
    if not found["has_baseline"]:
        yield "The run keeps no quantiles and its input is gone, so only means and shares were compared."
    if columns := found["columns"]:
        yield from ("", "Columns that changed:")
        yield from (f"  {wording.name(each['column'])}: {each['reason']}" for each in columns[:MAX_LINES])
        yield from [f"  and {len(columns) - MAX_LINES:,} more"] * (len(columns) > MAX_LINES)
    yield from ("", *_share_table(found["clusters"], found.get("noise")))
    if found["n_unlabeled"]:
        yield f"{wording.counted(found['n_unlabeled'], 'row')} got no cluster, for lack of values"
    if (distances := found["distances"])["typical"]:
        now, then = (wording.number(distances["typical"][key]) for key in ("new", "fit"))
        line = f"A typical row lies {now} from its center, against {then} in the fit"
        if distances["drifted"] and (far := distances["far"]):
            line += f"; {wording.percent(far['new'])} are far from it, against {wording.percent(far['fit'])}"
        yield from ("", f"{line}." + " The clusters fit these rows less well." * distances["drifted"])
    if found["drifted"]:
        yield from (
            "",
            "If a unit or a spelling has changed, correct the input. Otherwise fit again with --like.",
        )


def _share_table(clusters: list[dict[str, Any]], noise: dict[str, Any] | None) -> Iterator[str]:
    """Yield a line for each cluster or, of many, for those whose share changed most. Any noise is last."""
    ranked = sorted(
        clusters, key=lambda each: (not each["drifted"], -abs(each["share"]["new"] - each["share"]["fit"]))
    )
    yield "cluster  in the fit     now"
    shown = sorted(ranked[:MAX_LINES], key=lambda each: each["cluster"])
    for each in [*shown, noise | {"name": "noise"}] if noise else shown:
        old, new = each["share"]["fit"], each["share"]["new"]
        verdict = ("grew" if new > old else "shrank") * each["drifted"]
        name = wording.name(each["name"] or "")
        yield f"{each['cluster']:>7}  {old:>10.1%}  {new:>6.1%}  {verdict:<6}  {name}".rstrip()
    if len(clusters) > MAX_LINES:
        yield f"and {len(clusters) - MAX_LINES:,} that changed less"
