"""What a method may add to the report and to its display in a notebook."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple


class Section(NamedTuple):
    """A heading and a paragraph, then a table, a drawing or both. All text is escaped."""

    title: str
    text: str
    table: Sequence[Sequence[str]] = ()  # the first row holds the headings
    template: str = ""  # a file in report/templates. It gets `values`, `colours` and `evidence`
    values: Mapping[str, Any] = MappingProxyType({})
    shows_rows: bool = False  # it is then left out when the input's rows are hidden
