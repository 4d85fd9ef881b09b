"""The template engine escapes all text that is not its own. It also renders a model's display in a
notebook.
"""

import os
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dclust import wording
from dclust.base.model import Model
from dclust.engine.block import Table
from dclust.engine.executor import Executor
from dclust.engine.sampling import Sample
from dclust.errors import InputError
from dclust.files.atomic import replacing
from dclust.files.guard import check_output
from dclust.report import charts
from dclust.report import charts as curves
from dclust.report import charts as maps
from dclust.report.charts import colors_in
from dclust.report.data import evidence_of, evidence_of_model
from dclust.report.features import ClusterMeans, map_rows
from dclust.report.sections import sections_of

if TYPE_CHECKING:
    from jinja2 import Environment


# The template engine. It escapes everything that is not itself a template's output.


_WORDS = (
    "amount",
    "brief",
    "cell",
    "counted",
    "feature",
    "headline",
    "heat_texts",
    "name",
    "number",
    "percent",
    "series",
)


def render(template: str, **values: Any) -> str:
    text = _engine().get_template(template).render(values)
    # Names of files can hold bytes that are no text.
    return re.sub("[\ud800-\udfff]", "\ufffd", text)


def _along(effect: float) -> float:
    """In percent of a card's bar, which reaches three standard deviations each way."""
    return round(50 + 16 * max(min(effect, 3), -3), 1)


@cache
def _engine() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    engine = Environment(
        loader=PackageLoader("dclust.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    engine.filters |= {word: getattr(wording, word) for word in _WORDS}
    engine.filters |= {"heat": charts.heat_color, "ink": charts.ink_on, "along": _along}
    engine.globals |= {"curves_of": curves.curves_of, "maps": maps}
    return engine


# A fitted model's display in a notebook, and its plot.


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
    """Draw a map of the model's centers, and of a sample of the table's rows if there is one."""
    means, sample = ClusterMeans.of_model(model), None
    if table is not None:
        with Executor(table, single_pass=True) as executor:
            rows = executor.reduce(
                Sample(map_rows(len(means.overall)), 0, executor.table.n_rows, "map")
            ).block
        if len(rows):
            labels = model.predictor()(rows)
            sample = rows.labeled(labels).take(np.flatnonzero(labels >= 0))
    evidence = evidence_of(means, sample)
    return Plot(render("plot.html", evidence=evidence, colors=colors_in(evidence)))


def display_of(title: str, model: Model) -> str:
    """Return the HTML that a notebook shows for a fitted estimator."""
    evidence = evidence_of_model(model)
    return render(
        "notebook.html",
        title=title,
        evidence=evidence,
        colors=colors_in(evidence),
        findings=model.findings,
        selection=model.selection_,
        sections=sections_of(model),
    )
