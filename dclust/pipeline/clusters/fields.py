"""The kinds of value in a cluster config. No message here repeats a value, which might be a secret."""

import math
import os
import re
from contextlib import suppress
from contextvars import ContextVar
from typing import Annotated, Any, Self

from dask.utils import parse_bytes, parse_timedelta
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

LEAST_WORKER_MEMORY = 2**28  # a worker needs this before it has read a row

config_folder: ContextVar[str] = ContextVar("config_folder", default=".")


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


def matching(pattern: str, remedy: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(remedy)
        return text

    return AfterValidator(check)


def _bytes(size: Any) -> int:
    with suppress(ValueError, TypeError, OverflowError):
        if (count := parse_bytes(size)) >= LEAST_WORKER_MEMORY:
            return count
    raise ValueError("give a size of 256MiB or more, with its unit, such as 16GiB")


def _seconds(duration: Any) -> float:
    with suppress(ValueError, TypeError, KeyError, IndexError):
        if 0 < (seconds := float(parse_timedelta(duration))) < math.inf:
            return seconds
    raise ValueError("give a time such as 30s, 10m or 2h")


def _beside_config(path: str) -> str:
    return os.path.abspath(os.path.join(config_folder.get(), os.path.expanduser(path)))


def _readable(path: str) -> str:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        raise ValueError("there is no such file to read; give its path, absolute or from this file's folder")
    return path


def _program(path: str) -> str:
    return _beside_config(path) if "/" in path else path


def _digits_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _fixed(count: Any) -> Any:
    if type(count) is int and count >= 1:
        return {"minimum": count, "maximum": count}
    if not isinstance(count, dict):
        raise ValueError("give a number from 1 up, or a range such as {minimum: 1, maximum: 8}")
    return count


Count = Annotated[int, Field(ge=1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Bytes = Annotated[int, BeforeValidator(_bytes)]
Seconds = Annotated[float, BeforeValidator(_seconds)]
Line = Annotated[str, matching(r"[^\x00-\x1f\x7f]+", "give one line of text")]
Place = Annotated[Line, AfterValidator(_beside_config)]
File = Annotated[Place, AfterValidator(_readable)]
Program = Annotated[Line, AfterValidator(_program)]
# For places where nothing can be quoted, or where a leading dash would make an option.
Word = Annotated[
    str,
    BeforeValidator(_digits_as_text),
    matching(r"\w[\w.,:@+/-]*", "give one word of letters, digits and . , : @ + / _ -"),
]


class Range(Section):
    minimum: Count = 1
    maximum: Count

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.minimum > self.maximum:
            raise ValueError("the minimum is above the maximum; lower it")
        return self

    def __str__(self) -> str:
        return str(self.minimum) if self.minimum == self.maximum else f"{self.minimum} to {self.maximum}"


Size = Annotated[Range, BeforeValidator(_fixed)]
