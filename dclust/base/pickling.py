"""An estimator's pickle never holds its input, while its copies go on sharing the rows of the fit."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

from dclust.engine.block import Table
from dclust.engine.per_row import holds_input


class PickledWithoutInput:
    """A pickle lacks the lazy results of a fit, such as `labels_`, if they would carry the input with them.

    Copies stay in this process, so they keep those results and share them with the original.
    """

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {name: value for name, value in state.items() if not _is_left_out(name, value)}

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        for name, value in vars(self).items():
            vars(other)[name] = value if _is_left_out(name, value) else deepcopy(value, memo)
        return other


def _is_left_out(name: str, value: Any) -> bool:
    """Tell whether a pickle lacks this attribute."""
    return name.endswith("_") and holds_input(value)


@dataclass(frozen=True)
class FittedRows:
    """The table that an estimator was fitted on. A copy refers to the same rows; a pickle has none."""

    table: Table | None = None

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedRows, ()
