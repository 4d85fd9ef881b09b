"""The commands `predict`, `export`, `report` and `score` use the results of a run."""

import json
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from dclust.cli.console import end_progress
from dclust.cli.imports import import_scikit_learn
from dclust.cli.options import (
    Command,
    describe_flag,
    hide_rows_flag,
    overwrite_flag,
    reading_options,
    running_options,
    scale_flag,
    seed_flag,
    show_notices,
    split_names,
    storage_flag,
)
from dclust.data.options import ReadOptions
from dclust.errors import InputError
from dclust.files.locations import Location

if TYPE_CHECKING:
    from dclust.data.dataset import Dataset
    from dclust.io.labels.codes import Labels

_LOWER_IS_BETTER = {
    *("lerman", "lerman_exact", "davies_bouldin", "within_scatter"),
    *("mirkin_distance", "mirkin_mismatch", "normalised_entropy"),
}


def _row_flags(command: Command) -> Command:
    """Add the flags that say which columns an export has, and how its rows are laid out."""
    flags = (
        click.option(
            "--keep",
            metavar="COL,...",
            multiple=True,
            callback=lambda context, flag, given: (
                tuple(split_names(context, flag, given) or ()) if given else None
            ),
            help="The input's columns to write, in this order. Default: all. --keep '' writes none.",
        ),
        click.option(
            "--add",
            metavar="NAME,...",
            multiple=True,
            callback=lambda context, flag, given: tuple(split_names(context, flag, given) or ()),
            help="Columns to add: distance, nearest:N, probability, memberships, confidence, noise or row.",
        ),
        click.option(
            "--partition-by",
            metavar="cluster",
            help="Write each cluster's rows to a subfolder of its own, such as cluster=3.",
        ),
        overwrite_flag,
    )
    for flag in reversed(flags):
        command = flag(command)
    return command


@click.command()
@click.argument("run")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "--out",
    required=True,
    metavar="OUT",
    help="The path or URL to write. Its end sets the format: .csv, .parquet or .xlsx for a table, / for a "
    "folder of Parquet files, .zarr for the labels, or .nc for a map.",
)
@_row_flags
@running_options
@reading_options
def predict(
    run: str,
    inputs: tuple[str, ...],
    out: str,
    running: AbstractContextManager[None],
    options: ReadOptions,
    **flags: Any,
) -> None:
    """Label new rows with the model of a run, or a saved model.

    Columns are matched to the model's by name, and the run's --na applies again. How the file is written is
    detected anew, and the run's reading settles any doubt. The output is laid out as for `dclust export`.
    """
    import_scikit_learn()
    from dclust.explain.drift import warn_of_gross_drift
    from dclust.pipeline.export import Export, Request

    folder = Location.of(run, options.storage_options)
    request = Request(Location.of(out, options.storage_options), **flags)
    job = Export.of_prediction(request, folder, list(inputs) if len(inputs) > 1 else inputs[0], options)
    with running:
        show_notices(job.dataset)
        fit = job.estimator.get_model().drift_reference
        job.extra = fit.watching(job.n_rows)
        job.write()
    end_progress()
    if job.extra_result is not None:
        warn_of_gross_drift(fit, job.extra_result)
    click.echo(f"Labeled {job.n_rows:,} rows in {request.out}")


@click.command()
@click.argument("run")
@click.option(
    "--out",
    required=True,
    metavar="OUT",
    help="The path or URL to write. Its end sets the format: .csv, .parquet or .xlsx for a table, / for a "
    "folder of Parquet files, .zarr for the labels, .nc for a map, .npy for the centers, or .sql "
    "for a query that labels rows.",
)
@click.option(
    "--dialect",
    metavar="NAME",
    help="The dialect of a .sql file, such as postgres, sqlite or bigquery. Default: duckdb.",
)
@click.option(
    "--table", metavar="NAME", help="The table that a .sql file labels. Default: the input file's name."
)
@_row_flags
@running_options
@storage_flag
def export(
    run: str,
    out: str,
    running: AbstractContextManager[None],
    storage_options: dict[str, Any] | None,
    **flags: Any,
) -> None:
    """Write a run's rows with their clusters, or its centers or SQL.

    The input's columns come first, then `cluster`, then `cluster_name` if the clusters have names, and then
    those of --add. An input column with one of these names is renamed, as in cluster.1. Columns from Parquet
    and Arrow keep their types. Those from text and sheets become integers, floats or text, and whole numbers
    that are too long for a float64 stay text. Added columns are null for a row without values. A run on a
    precomputed matrix or on labels can add only what it has stored.

    CSV is written in UTF-8, with lists as JSON. Text that a spreadsheet would run as a formula gets an
    apostrophe in front. A .zarr file holds int32 labels, and a .npy file float64 centers in the input's
    units.

    In a folder, each Parquet file is compressed with Zstandard, and holds about 128 MiB of input or 1,048,576
    rows, whichever is less, rounded up to whole row groups. A small input is split into up to 16 files.
    `.dclust-export.json` records the format version and what was exported, and `_SUCCESS` is written last.
    Workers must be able to reach the folder and the run. A folder that holds files of your own is refused,
    even with --overwrite.
    """
    import_scikit_learn()
    from dclust.pipeline.export import Export, Request

    folder = Location.of(run, storage_options)
    request = Request(Location.of(out, storage_options), **flags)
    job = Export.of_run(request, folder, storage_options)
    with running:
        job.write()
    end_progress()
    click.echo(f"Wrote {request.out}: {job.n_rows:,} rows." if request.holds_rows else f"Wrote {request.out}")


@click.command()
@click.argument("run")
@click.option("--out", metavar="FILE", help="Where to write the page. Default: report.html in the run.")
@describe_flag
@hide_rows_flag
@running_options
@storage_flag
def report(
    run: str,
    out: str | None,
    describe: list[str] | None,
    hide_rows: bool,
    running: AbstractContextManager[None],
    storage_options: dict[str, Any] | None,
) -> None:
    """Write a run's report again, from what its folder holds."""
    import_scikit_learn()
    from dclust.pipeline.reports import rebuild_report

    with running:
        path = rebuild_report(run, out, hide_rows, storage_options, describe or ())
    end_progress()
    click.echo(f"Wrote {path}")


@click.command()
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "--labels",
    required=True,
    metavar="FILE",
    help="The labels to score: a run folder, or a file with one label for each row.",
)
@click.option(
    "--labels-column", metavar="COL", help="The column to read from the file of --labels. Default: cluster."
)
@click.option("--truth", metavar="FILE", help="A file of reference labels to compare with.")
@click.option(
    "--truth-column", metavar="COL", help="The column to read from the file of --truth. Default: cluster."
)
@scale_flag
@click.option(
    "--gamma",
    type=float,
    metavar="COST",
    help="The cost of each category that differs, as in k-prototypes. By default, categories are measured "
    "as in K-Means.",
)
@click.option(
    "--metric",
    metavar="NAME",
    help="Also compute the density-based index DBCV, using this distance, such as euclidean, cosine or "
    "haversine. Without this flag, DBCV is computed if the labels have noise, or if they come from a "
    "run whose method finds clusters of any shape. That run's distance is then used.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
@seed_flag
@running_options
@reading_options
def score(
    inputs: tuple[str, ...],
    labels: str,
    labels_column: str | None,
    truth: str | None,
    truth_column: str | None,
    scale: str | None,
    gamma: float | None,
    metric: str | None,
    as_json: bool,
    seed: int,
    running: AbstractContextManager[None],
    options: ReadOptions,
) -> None:
    """Score labels by their fit to the rows, or against reference labels.

    Noise, which has the label -1, lowers DBCV and adjusted_rand_with_noise. The other indices leave it out.

    The reading options apply only to INPUT, which is always read as features. If FILE is the input itself,
    the column of labels is not a feature. To get the figures of a run's summary, give its --scale, and for
    kprototypes its --gamma. For kmodes, give --gamma 1 and name the numeric columns in --categorical.

    The JSON is one flat object. It has n_rows, n_scored, n_clusters, scale, gamma, passes and each index,
    which is null if it is undefined. --truth adds n_compared and n_classes, and noise adds n_noise.
    """
    import_scikit_learn()
    from dclust.algorithms.contingency import adjusted_rand, all_indices
    from dclust.metrics.internal import Scorer

    if truth_column is not None and truth is None:
        raise InputError("--truth-column is given without --truth; name the file that has the column")
    run = Location.of(labels, options.storage_options)
    density: dict[str, Any] = {"metric": metric} if metric else _density_metric(run)
    scorer = Scorer(gamma=gamma, seed=seed, judges_noise=True, **density)
    wanted = [(labels, labels_column), *([] if truth is None else [(truth, truth_column)])]
    dataset, labelings = _open_with_labels(inputs, wanted, options)
    show_notices(dataset)
    scorer = replace(scorer, scale=scale or ("zscore" if dataset.tabular else "none"))
    _note_other_distance(run, scorer.scale, gamma)
    with running:
        scores = scorer.score(dataset, *labelings)
    facts: dict[str, Any] = {
        "n_rows": dataset.n_rows,
        "n_scored": int(scores.partition.rows.sum()),
        "n_clusters": len(scores.partition),
        "scale": scorer.scale,
        "gamma": gamma,
        "passes": scores.passes,
    }
    external = all_indices(scores.agreement) if scores.agreement else {}
    if scores.agreement:
        facts |= {"n_compared": scores.agreement.n, "n_classes": scores.agreement.shape[1]}
    if scores.n_noise:
        facts["n_noise"] = scores.n_noise
    if scores.n_noise and scores.agreement_with_noise:
        external["adjusted_rand_with_noise"] = adjusted_rand(scores.agreement_with_noise)
    end_progress()
    if as_json:
        click.echo(json.dumps(facts | scores.indices | external, indent=1, allow_nan=False))
    else:
        click.echo(_describe_scores(facts, scores.indices, external))


def _open_with_labels(
    inputs: tuple[str, ...], wanted: list[tuple[str, str | None]], options: ReadOptions
) -> tuple["Dataset", list["Labels"]]:
    """Open the input, and each (file, column) of labels in `wanted`.

    Labels that lie in the input itself are read with its options, and are left out of its features.
    """
    from dclust.io.labels.open import open_labels
    from dclust.io.open import open_dataset

    urls = {Location.of(path).url for path in inputs}
    inside = {
        (path, column): open_labels(path, column, options=options)
        for path, column in wanted
        if Location.of(path).url in urls
    }
    taken = dict.fromkeys(labels.column for labels in inside.values())
    features = replace(options, ignore=(*options.ignore, *taken))
    dataset = open_dataset(list(inputs) if len(inputs) > 1 else inputs[0], features)
    for name in taken:
        click.echo(f"Note: column {name!r} holds labels, so it is not a feature.", err=True)
    apart = ReadOptions(storage_options=options.storage_options)
    return dataset, [
        inside.get(each) or open_labels(*each, options=apart, n_rows=dataset.n_rows) for each in wanted
    ]


def _density_metric(run: Location) -> dict[str, Any]:
    """Return the metric and its options if the labels are of a run that was judged by density."""
    from dclust.algorithms.spaces import ALIASES
    from dclust.distance.catalog import FEATURE_METRICS
    from dclust.files.layout import read_summary

    with suppress(InputError):  # the labels are not those of a run
        *_, last = read_summary(run)["steps"].values()
        if "dbcv" in last["metrics"]:
            chosen = last["method_choice"]["candidates"][0] if "method_choice" in last else last
            fitted = chosen["parameters"]
            name = fitted.get("metric")
            metric = name if name in (*FEATURE_METRICS, "haversine", *ALIASES) else "euclidean"
            power = {"p": fitted["p"]} if metric == "minkowski" and fitted.get("p") else {}
            return {"metric": metric, "metric_params": power | (fitted.get("metric_params") or {})}
    return {}


def _note_other_distance(run: Location, scale: str, gamma: float | None) -> None:
    """Print a note if the labels come from a run that measured distances otherwise than the score will."""
    from dclust.files.layout import read_summary

    with suppress(InputError):  # the labels are not those of a run
        summary = read_summary(run)
        if "matrix" in (summary.get("input") or {}):
            click.echo(f"Note: {run} was fitted on a matrix; here the input is read as features.", err=True)
        elif summary.get("scale", scale) != scale:
            click.echo(f"Note: {run} was fitted with --scale {summary['scale']}, not {scale}.", err=True)
        methods = [step.get("use") for step in summary.get("steps", {}).values()]
        if gamma is None and methods[-1:] in (["kprototypes"], ["kmodes"]):
            click.echo(f"Note: {run} counted differing categories; give --gamma to do so here.", err=True)


def _describe_scores(
    facts: dict[str, Any], internal: dict[str, float | None], external: dict[str, float]
) -> str:
    """Return the text that `dclust score` prints."""
    n_noise = facts.get("n_noise", 0)
    left_out = max(facts["n_rows"] - facts["n_scored"] - n_noise, 0)
    lines = [
        f"{facts['n_scored']:,} rows in {facts['n_clusters']:,} clusters; scale: {facts['scale']}"
        + (f"; left out for lack of values or a weight: {left_out:,}" if left_out else "")
    ]
    if n_noise:
        counting = "dbcv and adjusted_rand_with_noise count" if external else "dbcv counts"
        lines.append(f"Noise, or rows without a label: {n_noise:,}. Only {counting} them.")
    error = internal["silhouette_error"]
    for name, value in internal.items():
        if name != "silhouette_error":
            sampled = f"; sampled, standard error {error:.2g}" if name == "silhouette" and error else ""
            lines.append(_line(name, value) + sampled)
    if external:
        lines.append(f"Against the truth: {facts['n_compared']:,} rows in {facts['n_classes']:,} classes")
        lines += [_line(name, value) for name, value in external.items()]
    return "\n".join(lines)


def _line(name: str, value: float | None) -> str:
    if value is None:
        return f"  {name:<30}{'n/a':>12}"
    return f"  {name:<30}{value:>12.6g}  {'lower' if name in _LOWER_IS_BETTER else 'higher'} is better"
