"""The template engine. It escapes everything that is not itself a template's output."""

import re
from functools import cache
from typing import TYPE_CHECKING, Any

from dclust.report import colours, curves, maps, wording

if TYPE_CHECKING:
    from jinja2 import Environment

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
    engine.filters |= {"heat": colours.heat_colour, "ink": colours.ink_on, "along": _along}
    engine.globals |= {"curves_of": curves.curves_of, "maps": maps}
    return engine
