"""A fitted model's display in a notebook, and its plot."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dclust.engine.block import Block
from dclust.errors import InputError
from dclust.files.atomic import replacing
from dclust.files.guard import check_output
from dclust.report.colours import colours_in
from dclust.report.evidence import evidence_of
from dclust.report.matrices import Entities, evidence_of_matrix
from dclust.report.means import Means
from dclust.report.rendering import render
from dclust.report.sections import Section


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


def plot_of(means: Means, sample: Block | None) -> Plot:
    evidence = evidence_of(means, sample)
    return Plot(render("plot.html", evidence=evidence, colours=colours_in(evidence)))


def display_of(
    title: str, clusters: Means | Entities, results: dict[str, Any], sections: Sequence[Section]
) -> str:
    evidence = evidence_of(clusters) if isinstance(clusters, Means) else evidence_of_matrix(clusters)
    colours = colours_in(evidence)
    return render(
        "notebook.html", title=title, evidence=evidence, colours=colours, results=results, sections=sections
    )
