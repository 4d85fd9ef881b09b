"""Every input becomes a Dataset: a schema of columns, and a table of rows that any worker can read."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from dclust.engine.block import Table

# The columns that a dataset offers and a model expects.


NOT_TICKED = "(not ticked)"  # the category of a tick box's empty cells


@dataclass(frozen=True)
class Schema:
    columns: tuple[str, ...]  # the columns in use, in the input's order
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each categorical one, sorted
    named: bool = True  # False when the input has no names, and these stand for positions
    source_width: int = 0  # columns in the input, those left out included

    @property
    def numeric(self) -> tuple[str, ...]:
        return tuple(name for name in self.columns if name not in self.categories)

    @property
    def categorical(self) -> tuple[str, ...]:
        return tuple(name for name in self.columns if name in self.categories)

    @property
    def category_counts(self) -> tuple[int, ...]:
        return tuple(len(self.categories[name]) for name in self.categorical)

    def empty_code(self, name: str) -> int:
        """Return the code of an empty cell in a categorical column: -1 for missing, but in a tick box."""
        return self.categories[name].index(NOT_TICKED) if NOT_TICKED in self.categories[name] else -1

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        categories = {name: tuple(values) for name, values in stored["categories"].items()}
        return cls(tuple(stored["columns"]), categories, stored["named"], stored["source_width"])


def positional_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{position}" for position in range(count))


# Every input becomes a Dataset.


@dataclass(frozen=True, repr=False, eq=False)
class Dataset:
    """Rows ready for clustering. Make one with `dclust.open`; it holds locations, not the rows of files."""

    table: Table
    schema: Schema
    tabular: bool = False  # a table of named kinds, not a plain array
    _notices: tuple[str, ...] = ()  # what was left out or assumed, a sentence each
    recipe: dict[str, Any] = field(default_factory=dict)  # JSON: enough to open the same input again
    # JSON: what the table readers found in each column and file, as `dclust inspect` shows it.
    parse_report: dict[str, Any] = field(default_factory=dict, kw_only=True)

    @property
    def n_rows(self) -> int:
        return self.table.n_rows

    @property
    def columns(self) -> list[str]:
        """The names of the columns in use, in the input's order."""
        return list(self.schema.columns)

    @property
    def categories(self) -> dict[str, list[str]]:
        """The categories of each categorical column."""
        return {name: list(values) for name, values in self.schema.categories.items()}

    @property
    def notices(self) -> list[str]:
        """What was left out or assumed in reading, a sentence each."""
        return list(self._notices)

    def with_notices(self, notices: Iterable[str]) -> Self:
        """Return the same dataset with these notices in place of its own."""
        return replace(self, _notices=tuple(notices))

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, len(self.schema.columns)

    def __len__(self) -> int:
        return self.n_rows

    def __repr__(self) -> str:
        kinds = f"{len(self.schema.numeric)} numeric and {len(self.schema.categorical)} categorical columns"
        return f"<Dataset {self.table.form.place}: {self.n_rows:,} rows, {kinds}>"
