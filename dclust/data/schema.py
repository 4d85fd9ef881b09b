"""The columns that a dataset offers and a model expects."""

from dataclasses import dataclass, field
from typing import Any, Self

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
