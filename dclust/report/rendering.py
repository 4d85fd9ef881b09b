"""This module renders the Jinja templates, and with them a model's plot and its display in a notebook.

The template engine escapes everything that is not itself a template's output, so a user's text stays text.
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
from dclust.report import charts, findings
from dclust.report.charts import colors_in
from dclust.report.data import data_of_means, data_of_model, data_of_sparse_model
from dclust.report.features import MAP_ROWS, ClusterMeans, map_rows
from dclust.report.geography import WorldDrawing
from dclust.report.method_choice import comparison_of
from dclust.report.noise import NOISE_NAME
from dclust.report.sections import sections_of

if TYPE_CHECKING:
    from jinja2 import Environment


# The functions of `dclust.wording` that templates use as filters.
_WORDS = (
    "amount",
    "brief",
    "cell",
    "counted",
    "feature",
    "headline",
    "heat_label",
    "heat_texts",
    "name",
    "number",
    "percent",
    "phrase",
    "series",
)
_LONG_WORD = re.compile(r"\S{25,}")
_BETWEEN_WORDS = re.compile(r"(?<=[_/])(?=[^_/])|(?<=[a-z]\.)(?=[A-Za-z])|(?<=[a-z])(?=[A-Z])")


def render(template: str, **values: Any) -> str:
    """Fill a template of `report/templates` with these values."""
    text = _engine().get_template(template).render(values)
    # Names of files can hold bytes that are no text.
    return re.sub("[\ud800-\udfff]", "\ufffd", text)


def _along(effect: float) -> float:
    """Return an effect's position on a card's bar in percent. It spans 3 standard deviations each way."""
    return round(50 + 16 * max(min(effect, 3), -3), 1)


def _wrapped(text: str) -> Any:
    """Return text in which a browser may break a long name between its words, as after an underscore."""
    from markupsafe import Markup

    marked = _LONG_WORD.sub(lambda word: _BETWEEN_WORDS.sub("\0", word[0]), text)
    return Markup("<wbr>").join(marked.split("\0"))


@cache
def _engine() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    from dclust.report.template_cache import TemplateCache

    engine = Environment(
        loader=PackageLoader("dclust.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        bytecode_cache=TemplateCache(Path(__file__).read_text(encoding="utf-8")),
    )
    engine.filters |= {word: getattr(wording, word) for word in _WORDS}
    engine.filters |= {"heat": charts.heat_color, "ink": charts.ink_on, "along": _along, "wrapped": _wrapped}
    engine.filters |= {"firmness": findings.firmness, "choice_in_full": findings.choice_in_full}
    engine.globals |= {"curves_of": charts.curves_of, "charts": charts, "WorldDrawing": WorldDrawing}
    return engine


@dataclass(frozen=True, repr=False)
class Plot:
    """A map of the clusters, which a notebook shows. `svg` is its text."""

    svg: str

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the map to an .svg file."""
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
    if not model.n_clusters_:
        raise InputError("every row is noise, so there are no clusters to map; fit with other parameters")
    is_sparse, sample = model.columns.input_schema.is_sparse, None
    if table is not None:
        with Executor(table, single_pass=True) as executor:
            count = MAP_ROWS if table.is_sparse else map_rows(model.columns.point_width)
            rows = executor.reduce(Sample(count, 0, executor.table.n_rows, "map")).block
        if len(rows):
            labels = model.predictor()(rows)
            is_shown = rows.has_values() if model.has_noise else labels >= 0
            sample = rows.labeled(labels).take(np.flatnonzero(is_shown))
    if is_sparse:
        data = data_of_sparse_model(model, sample)
    else:
        means = ClusterMeans.of_model(model)
        data = data_of_means(means.unprepared(model.columns), means, sample) | {"any_shape": model.has_noise}
    return Plot(render("plot.html", data=data, colors=colors_in(data)))


def display_of(title: str, model: Model, prepare: Any = None) -> str:
    """Return the HTML that a notebook shows for a fitted estimator. `prepare` is its parameter, as JSON."""
    data, choice = data_of_model(model), model.method_choice
    return render(
        "notebook.html",
        title=title,
        names=[*data["names"], NOISE_NAME],
        data=data,
        colors=colors_in(data),
        findings=[*model.findings, *filter(None, [model.early_stop])],
        comparison=choice and comparison_of(choice, prepare, choice.get("picture")),
        selection=model.selection_,
        sections=sections_of(model),
    )
