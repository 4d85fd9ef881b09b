"""Sparse rows may have millions of columns, whose names then differ only by a number.

`NumberedNames` makes each such name when it is asked for, so a schema costs the same whatever its width.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, cast

MAX_LISTED_NAMES = 100_000  # every dense table is within this limit


@dataclass(frozen=True, eq=False)
class NumberedNames(Sequence[str]):
    """These are names with rising numbers, such as x0, x1 and so on. They behave as a tuple of them would."""

    length: int
    first: int = 0
    prefix: str = "x"
    suffix: str = ""

    def __len__(self) -> int:
        return self.length

    @property
    def _numbers(self) -> range:
        return range(self.first, self.first + self.length)

    def _name(self, number: int) -> str:
        return f"{self.prefix}{number}{self.suffix}"

    def __getitem__(self, at: Any) -> Any:
        numbers = self._numbers[at]
        return tuple(map(self._name, numbers)) if isinstance(numbers, range) else self._name(numbers)

    def __iter__(self) -> Iterator[str]:
        return map(self._name, self._numbers)

    def __contains__(self, name: object) -> bool:
        return self._position(name) is not None

    def index(self, name: Any, start: int = 0, stop: int | None = None) -> int:
        at = self._position(name)
        if at is None or at not in range(self.length)[start:stop]:
            raise ValueError(f"{name!r} is not among the names")
        return at

    def _position(self, name: object) -> int | None:
        digits = str(name).removeprefix(self.prefix).removesuffix(self.suffix)
        if not digits.isdecimal() or len(digits) > 20 or self._name(number := int(digits)) != name:
            return None
        return number - self.first if number in self._numbers else None

    def __eq__(self, other: object) -> bool:
        if isinstance(other, NumberedNames):
            return vars(self) == vars(other)
        return isinstance(other, tuple) and len(other) == self.length and other == tuple(self)

    def __hash__(self) -> int:
        return hash((self.length, self.first, self.prefix, self.suffix))

    def __add__(self, other: tuple[str, ...]) -> Sequence[str]:
        return (*self, *other) if other else self

    def __radd__(self, other: tuple[str, ...]) -> Sequence[str]:
        return (*other, *self) if other else self


def numbered_names(length: int, first: int = 0, prefix: str = "x", suffix: str = "") -> tuple[str, ...]:
    """Return names with rising numbers: as a tuple if they are few, and else as what behaves like one."""
    names = NumberedNames(length, first, prefix, suffix)
    return tuple(names) if length <= MAX_LISTED_NAMES else cast(tuple[str, ...], names)


def are_listed(names: Sequence[str]) -> bool:
    """Tell whether these names are held one by one, so that going through all of them is cheap."""
    return not isinstance(names, NumberedNames)


def names_as_json(names: Sequence[str]) -> Any:
    """Return names as they are stored: a list of them, or the fields of `NumberedNames`."""
    return asdict(names) if isinstance(names, NumberedNames) else list(names)


def columns_in_json(names: Sequence[str]) -> dict[str, Any]:
    """Return what a summary says of the columns: their names, or only their number if they are not listed."""
    return {"columns": list(names)} if are_listed(names) else {"columns": [], "n_columns": len(names)}


def names_from_json(stored: Any) -> tuple[str, ...]:
    """Return the names that `names_as_json` stored."""
    return cast(tuple[str, ...], NumberedNames(**stored)) if isinstance(stored, dict) else tuple(stored)
