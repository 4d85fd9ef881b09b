"""Reading JSON that may be damaged: parsing it within limits, and checking it against an expected shape."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import UnionType
from typing import Any

from dclust.errors import InputError

MAX_DEPTH = 32
# What code raises when it is handed values of another type or shape than it was written for.
MISMATCH_ERRORS = (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class Optional:
    """The shape of a value that may also be null, or whose key may be absent."""

    shape: Any


def parse_json(text: bytes | str) -> Any:
    """Parse JSON, and raise ValueError if it is malformed, deeply nested, or holds a number like NaN."""
    try:
        parsed = json.loads(text)
    except RecursionError:
        raise ValueError(f"it is nested over {MAX_DEPTH} deep") from None
    level = [parsed]
    for _ in range(MAX_DEPTH + 1):
        inner: list[Any] = []
        for value in level:
            if isinstance(value, float | int):
                if not abs(value) <= sys.float_info.max:
                    raise ValueError("it holds a number that is not finite")
            elif isinstance(value, dict | list):
                inner += value.values() if isinstance(value, dict) else value
        if not (level := inner):
            return parsed
    raise ValueError(f"it is nested over {MAX_DEPTH} deep")


def check_shape(value: Any, shape: Any, name: str = "") -> None:
    """Raise a ValueError that names the first part of the value that does not have its shape.

    A shape is a type, a range of whole numbers, `[shape]` for a list, `{str: shape}` for a mapping with any
    keys, `{"key": shape, ...}` for a mapping with at least those keys, or `Optional(shape)`.
    """
    if isinstance(shape, Optional):
        if value is not None:
            check_shape(value, shape.shape, name)
    elif isinstance(shape, list) and isinstance(value, list):
        for item in value:
            check_shape(item, shape[0], name)
    elif isinstance(shape, dict) and isinstance(value, dict):
        for key, inner in (dict.fromkeys(value, shape[str]) if str in shape else shape).items():
            place = f"{name}.{key}" if name else key
            if key not in value and not isinstance(inner, Optional):
                raise ValueError(f"{place[:80]!r} is missing")
            check_shape(value.get(key), inner, place)
    elif not (
        (isinstance(shape, range) and type(value) is int and value in shape)
        or (isinstance(shape, type | UnionType) and isinstance(value, shape))
    ):
        raise ValueError(f"{name[:80]!r} has an impossible value" if name else "it is of another kind")


@contextmanager
def blaming(place: object, remedy: str) -> Iterator[None]:
    """Report a failure to use the contents of a stored file as damage to that file."""
    try:
        yield
    except InputError:
        raise
    except MISMATCH_ERRORS as error:
        cause = str(error) if isinstance(error, ValueError) else repr(error)
        raise InputError(f"{place}: it is damaged ({' '.join(cause.split())[:200]}); {remedy}") from error
