"""The report and the SQL each have a function for some classes of model, and find it by the class's name.

Unlike `functools.singledispatch`, that needs no import of the classes. So these packages import no estimator,
although estimators call them, and using one method never loads the others.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
Answer = TypeVar("Answer")


class ByModelClass(Generic[Answer]):
    """A set of functions, each of which serves some classes of model and their subclasses."""

    def __init__(self) -> None:
        self._functions: dict[str, Callable[..., Answer]] = {}

    def register(self, function: Function) -> Function:
        """Add a function for the classes that annotate its parameter `model`, as a text such as "A | B"."""
        for name in function.__annotations__["model"].split(" | "):
            self._functions[name] = function
        return function

    def find(self, model: object) -> Callable[..., Answer] | None:
        """Return the function for the model's class, or else for its nearest base class that has one."""
        names = (kind.__name__ for kind in type(model).__mro__)
        return next((self._functions[name] for name in names if name in self._functions), None)
