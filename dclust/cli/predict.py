"""dclust predict"""

from contextlib import AbstractContextManager

import click

from dclust.cli.progress import end_progress
from dclust.cli.reading import reading_options
from dclust.cli.running import overwrite_flag, running_options, show_notices
from dclust.data.options import ReadOptions


@click.command()
@click.argument("run")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
@click.option(
    "--out", required=True, metavar="FILE", help="A .csv or .parquet table, or .zarr for labels alone."
)
@overwrite_flag
@running_options
@reading_options
def predict(
    run: str,
    inputs: tuple[str, ...],
    out: str,
    overwrite: bool,
    running: AbstractContextManager[None],
    options: ReadOptions,
) -> None:
    """Label new rows with the model of a run, or a saved model."""
    from dclust.base.registry import load
    from dclust.data.export import check_output
    from dclust.data.opening import open_dataset, remembered_options
    from dclust.pipeline.predicting import predict_into
    from dclust.pipeline.run_folder import recipe_of

    check_output(out, overwrite, inputs=[run, *inputs])
    estimator = load(run)
    estimator.get_model().require_features(
        remedy="fit a matrix that includes them; `dclust export` writes the run's labels"
    )
    if recipe := recipe_of(run):
        options = remembered_options(recipe, options)
    dataset = open_dataset(
        list(inputs) if len(inputs) > 1 else inputs[0], options, estimator.get_model().columns.schema
    )
    show_notices(dataset)
    with running:
        predict_into(out, overwrite, estimator, dataset)
    end_progress()
    click.echo(f"Labelled {dataset.n_rows:,} rows in {out}")
