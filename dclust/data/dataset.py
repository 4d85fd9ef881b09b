"""Every input becomes a Dataset."""

from dataclasses import dataclass, field
from typing import Any

from dclust.data.schema import Schema
from dclust.engine.table import Table


@dataclass(frozen=True, repr=False, eq=False)
class Dataset:
    """Rows ready for clustering. Make one with `dclust.open`; it holds locations, not the rows of files."""

    _table: Table
    _schema: Schema
    _tabular: bool = False  # a table of named kinds, not a plain array
    _notices: tuple[str, ...] = ()  # what was left out or assumed, a sentence each
    _recipe: dict[str, Any] = field(default_factory=dict)  # JSON: enough to open the same input again

    @property
    def n_rows(self) -> int:
        return self._table.n_rows

    @property
    def columns(self) -> list[str]:
        """The names of the columns in use, in the input's order."""
        return list(self._schema.columns)

    @property
    def categories(self) -> dict[str, list[str]]:
        """The categories of each categorical column."""
        return {name: list(values) for name, values in self._schema.categories.items()}

    @property
    def notices(self) -> list[str]:
        """What was left out or assumed in reading, a sentence each."""
        return list(self._notices)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, len(self._schema.columns)

    def __len__(self) -> int:
        return self.n_rows

    def __repr__(self) -> str:
        kinds = f"{len(self._schema.numeric)} numeric and {len(self._schema.categorical)} categorical columns"
        return f"<Dataset {self._table.form.place}: {self.n_rows:,} rows, {kinds}>"
