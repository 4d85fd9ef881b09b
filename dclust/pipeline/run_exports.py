"""A pipeline's key `export` names outputs beside the run, which are written while its cluster still runs.

A fit that exports nothing does not import what exports need.
"""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

from dclust.data.dataset import Dataset, Schema
from dclust.errors import DclustWarning
from dclust.files.guard import check_apart, recorded_files
from dclust.files.layout import LABELS, SUMMARY
from dclust.files.locations import Location
from dclust.io.formats.zarr import stored_rows
from dclust.io.open import reopen
from dclust.pipeline.steps import Definition

if TYPE_CHECKING:
    from dclust.pipeline.export import Request


def checked_exports(
    definition: Definition, dataset: Dataset, run: Location, overwrite: bool
) -> list["Request"]:
    """Return the exports that are to be written, or raise InputError before a fit is spent on a wrong one."""
    if not definition.exports:
        return []
    from dclust.io.kept_columns import KeptColumns
    from dclust.pipeline.export import Request

    requests: list[Request] = []
    for keys in definition.exports:
        out = Location.of(keys["out"], definition.options.storage_options)
        request = replace(Request(**keys), out=out, overwrite=overwrite, may_be_done=True)
        for other in requests:
            check_apart(out, other.out, "another export")
        if not out.url.rstrip("/").startswith(f"{run.url.rstrip('/')}/"):
            check_apart(out, run, "the run folder")
        # A file bears no sign of what it was exported from, as a folder of shards does.
        if not (overwrite or request.is_folder) and (run / SUMMARY).is_file() and out.exists():
            warnings.warn(f"{out}: it exists already, and is left as it is", DclustWarning, stacklevel=2)
            continue
        request.check([*definition.inputs, *recorded_files(dataset.recipe)])
        if request.keep:
            KeptColumns(dataset, request.keep)
        requests.append(request)
    return requests


def write_exports(
    requests: list["Request"], definition: Definition, dataset: Dataset, folder: Location
) -> None:
    """Write the exports of a run whose results are in a folder: its own, or its staging folder."""

    def open_input(like: Schema | None) -> Dataset:
        return dataset if like is None else reopen(dataset.recipe, definition.options.storage_options, like)

    for request in requests:
        from dclust.pipeline.export import Export

        Export(request, folder, open_input, stored_rows(folder / LABELS, dataset.n_rows)).write()
