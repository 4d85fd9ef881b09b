"""Every input becomes a `Dataset`: a `Schema` of columns, and a table of rows that any worker can read."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

from dclust.data.names import are_listed, names_as_json, names_from_json, numbered_names
from dclust.data.options import quoted
from dclust.data.vocabulary import Vocabulary
from dclust.engine.block import Table
from dclust.errors import InputError

NOT_TICKED = "(not ticked)"  # the category of a tick box's empty cells


@dataclass(frozen=True)
class Schema:
    """A schema lists the columns that a dataset offers, or that a fitted model expects."""

    columns: tuple[str, ...]  # the columns in use, in the input's order; for millions, see `data.names`
    categories: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each categorical one, sorted
    named: bool = True  # False when the input has no names, and these stand for positions
    source_width: int = 0  # columns in the input, those left out included
    # The numeric columns that hold dates, as days since 1970. Each has the order of its text: "dmy", "mdy",
    # or "" if the year comes first or the month is a word.
    dates: dict[str, str] = field(default_factory=dict)
    # The dimensions of a labeled array that the columns came from. New data need not be such an array.
    feature_dims: tuple[str, ...] = field(default=(), compare=False)
    is_sparse: bool = field(default=False, compare=False)  # the rows came so; new rows may come either way
    vocabulary: Vocabulary | None = None  # if the rows are documents, whose terms the columns then are

    @property
    def numeric(self) -> tuple[str, ...]:
        """The names of the numeric columns, in the order of a block's `numeric`."""
        if not self.categories:
            return self.columns
        return tuple(name for name in self.columns if name not in self.categories)

    @property
    def categorical(self) -> tuple[str, ...]:
        """The names of the categorical columns, in the order of a block's `categorical`."""
        if not self.categories:
            return ()
        return tuple(name for name in self.columns if name in self.categories)

    @property
    def category_counts(self) -> tuple[int, ...]:
        """The number of categories of each categorical column."""
        return tuple(len(self.categories[name]) for name in self.categorical)

    def empty_code(self, name: str) -> int:
        """Return the code of an empty cell in a categorical column: -1 (missing), unless it is a tick box."""
        return self.categories[name].index(NOT_TICKED) if NOT_TICKED in self.categories[name] else -1

    def positions(self, place: str) -> tuple[int, ...]:
        """Return where a model's unnamed columns lay in its input. `place` names the input to match."""
        if self.columns == positional_names(self.source_width):
            return tuple(range(self.source_width))
        known = {name: at for at, name in enumerate(positional_names(self.source_width))}
        if unknown := [name for name in self.columns if name not in known]:
            raise InputError(
                f"{place}: its columns cannot be matched by position, as the model's column "
                f"{quoted(unknown[0])} is none of x0 to x{self.source_width - 1}; "
                "restore the model's model.json, or fit again"
            )
        return tuple(known[name] for name in self.columns)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Rebuild a schema from its fields, as a saved model or a converted table stores them."""
        categories = {name: tuple(values) for name, values in stored["categories"].items()}
        dates, dims = dict(stored.get("dates", {})), tuple(map(str, stored.get("feature_dims", ())))
        columns = names_from_json(stored["columns"])
        is_sparse = bool(stored.get("is_sparse"))
        vocabulary = (
            Vocabulary.from_json(stored["vocabulary"], len(columns)) if stored.get("vocabulary") else None
        )
        return cls(
            columns, categories, stored["named"], stored["source_width"], dates, dims, is_sparse, vocabulary
        )

    def to_json(self) -> dict[str, Any]:
        """Return the fields as they are stored. The keys that 0.1.0 lacks are there only if they are set."""
        stored = vars(self) | ({} if are_listed(self.columns) else {"columns": names_as_json(self.columns)})
        stored |= {"vocabulary": self.vocabulary and self.vocabulary.to_json()}
        added = ("dates", "feature_dims", "is_sparse", "vocabulary")
        return {key: value for key, value in stored.items() if value or key not in added}


@lru_cache(maxsize=4)  # each call of `predict` asks for them
def positional_names(count: int) -> tuple[str, ...]:
    """Return the names x0, x1 and so on, which stand for columns that have no names."""
    return numbered_names(count)


@dataclass(frozen=True, repr=False, eq=False)
class Dataset:
    """A table or an array that is ready for clustering.

    Make one with `dclust.open`, and give it to any estimator or metric in place of ``X``. It holds the
    locations of files, not their rows, so it is small whatever the size of the data.

    Attributes
    ----------
    n_rows : int
        The number of rows, which ``len`` gives too.
    shape : tuple of (int, int)
        The number of rows and the number of columns in use.
    columns : list of str
        The names of the columns in use, in the input's order. Those of an array are x0, x1 and so on.
    categories : dict of str to list of str
        The categories of each categorical column.
    notices : list of str
        What was left out or assumed in reading, a sentence each.

    Examples
    --------
    >>> import numpy as np
    >>> import dclust
    >>> data = dclust.open(np.arange(12.0).reshape(4, 3), ignore=["x1"])
    >>> data.shape, data.columns
    ((4, 2), ['x0', 'x2'])
    """

    table: Table
    schema: Schema
    tabular: bool = False  # whether the input was a table, whose columns may differ in kind, or an array
    _notices: tuple[str, ...] = ()  # what was left out or assumed, a sentence each
    # The recipe is JSON from which `io.open.reopen` opens the same input again: the paths and fingerprints
    # of its files, and the reading options. A run stores it. It is empty if the input was not files.
    recipe: dict[str, Any] = field(default_factory=dict)
    # JSON: what the table readers found in each column and file, as `dclust inspect` shows it.
    parse_report: dict[str, Any] = field(default_factory=dict, kw_only=True)

    @property
    def n_rows(self) -> int:
        """The number of rows."""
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
        """The number of rows and the number of columns in use."""
        return self.n_rows, len(self.schema.columns)

    def __len__(self) -> int:
        return self.n_rows

    def __repr__(self) -> str:
        kinds = f"{len(self.schema.numeric)} numeric and {len(self.schema.categorical)} categorical columns"
        return f"<Dataset {self.table.form.place}: {self.n_rows:,} rows, {kinds}>"
