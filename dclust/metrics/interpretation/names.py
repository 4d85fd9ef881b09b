"""What columns and categories are called. The work knows them by number: numeric ones, then categorical."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

from dclust.data.schema import Schema


class Reading(Protocol):
    """How a model reads a dataset's columns."""

    @property
    def schema(self) -> Schema: ...

    @property
    def numeric(self) -> Sequence[str]: ...

    @property
    def categories(self) -> Mapping[str, Sequence[Any]]: ...


@dataclass(frozen=True)
class Names:
    columns: tuple[str, ...]  # by number
    categories: tuple[Sequence[Any], ...]  # of each categorical column
    input_order: tuple[str, ...]

    @classmethod
    def of_schema(cls, schema: Schema) -> Self:
        categories = tuple(schema.categories[name] for name in schema.categorical)
        return cls(schema.numeric + schema.categorical, categories, schema.columns)

    @classmethod
    def of_reading(cls, reading: Reading) -> Self:
        categories = reading.categories
        return cls((*reading.numeric, *categories), tuple(categories.values()), reading.schema.columns)

    @property
    def n_numeric(self) -> int:
        return len(self.columns) - len(self.categories)

    @cached_property
    def in_input_order(self) -> list[int]:
        numbers = {name: number for number, name in enumerate(self.columns)}
        return [numbers[name] for name in self.input_order]

    def cut(self, length: int) -> "Names":
        """For display alone: it has no order, as names may now coincide."""

        def short(name: Any) -> Any:
            return name[: length - 1] + "…" if isinstance(name, str) and len(name) > length else name

        return Names(
            tuple(map(short, self.columns)), tuple(list(map(short, own)) for own in self.categories), ()
        )

    def categories_of(self, column: int) -> Sequence[Any]:
        return self.categories[column - self.n_numeric]

    def category(self, column: int, code: int) -> str | None:
        """None for a gap, and for a category that the model never saw."""
        categories = self.categories_of(column)
        if not 0 <= code < len(categories):
            return None
        return written(categories[code]) if isinstance(categories[code], float) else str(categories[code])


def written(number: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(number) + 0.0).removesuffix(".0")
