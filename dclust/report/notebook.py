"""A fitted model's display in a notebook, and its plot."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dclust.base.model import Model
from dclust.engine.job import Job
from dclust.engine.sampling import Sample
from dclust.engine.table import Table
from dclust.errors import InputError
from dclust.files.atomic import replacing
from dclust.files.guard import check_output
from dclust.report.colours import colours_in
from dclust.report.evidence import evidence_of
from dclust.report.matrices import evidence_of_model
from dclust.report.means import Means
from dclust.report.method_sections import sections_of
from dclust.report.projection import map_rows
from dclust.report.rendering import render


@dataclass(frozen=True, repr=False)
class Plot:
    """A notebook shows it. `svg` is its text."""

    svg: str

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to an .svg file."""
        if Path(path).suffix.lower() != ".svg":
            raise InputError(f"{path}: a plot is saved as SVG; give a name that ends in .svg")
        with replacing(check_output(path, True, (".svg",))) as partial:
            partial.write_text(self.svg, encoding="utf-8")

    def _repr_svg_(self) -> str:
        return self.svg

    def __repr__(self) -> str:
        return "<A map of the clusters: show it in a notebook, or write it with .save('map.svg')>"


def plot_of(model: Model, table: Table | None) -> Plot:
    """Draw a map of the model's centres, and of a sample of the table's rows if there is one."""
    means, sample = Means.of_model(model), None
    if table is not None:
        with Job(table, single_pass=True) as job:
            rows = job.reduce(Sample(map_rows(len(means.overall)), 0, job.table.n_rows, "map")).block
        if len(rows):
            labels = model.predictor()(rows)
            sample = rows.labelled(labels).take(np.flatnonzero(labels >= 0))
    evidence = evidence_of(means, sample)
    return Plot(render("plot.html", evidence=evidence, colours=colours_in(evidence)))


def display_of(title: str, model: Model) -> str:
    """Return the HTML that a notebook shows for a fitted estimator."""
    evidence = evidence_of_model(model)
    return render(
        "notebook.html",
        title=title,
        evidence=evidence,
        colours=colours_in(evidence),
        findings=model.findings,
        selection=model.selection_,
        sections=sections_of(model),
    )
