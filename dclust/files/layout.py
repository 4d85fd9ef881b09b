"""This module names the files of a run folder, and reads and writes its JSON files.

Each JSON file is marked: it begins with its kind, such as "dclust run", and a format version. Since a file
may be damaged or come from elsewhere, it is parsed within limits, and checked against the shape of its kind.
"""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import UnionType
from typing import Any

from dclust.errors import InputError
from dclust.files.faults import UnreachableError
from dclust.files.locations import AnyPath, Location

MAX_DEPTH = 32
# What code raises when it is handed values of another type or shape than it was written for.
MISMATCH_ERRORS = (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError)

FORMAT_VERSION = 1
_LATER_VERSIONS = {"dclust report": 2}  # of the kinds of file whose format has changed
SUMMARY, LABELS, CENTERS, MODEL, STEPS = "summary.json", "labels.zarr", "centers.csv", "model", "steps"
CHECKPOINT = ".checkpoint"  # the staging folder of an unfinished run
LOG, LOCK = "log.jsonl", ".lock"
LEASE = ".lease"  # the folder that stands in for the lock at a URL
CONFIDENCE, PAGE, REPORT_DATA = "confidence.zarr", "report.html", "report.json"
TREE, MEMBERSHIPS, NAMES = "tree", "memberships.zarr", "names.json"
STEP, DESCRIPTION, CLAIM, MANIFEST = "step.json", "model.json", "claim.json", ".dclust-manifest.json"
ROW_ARRAYS = (LABELS, CONFIDENCE, MEMBERSHIPS)
PARTS = (*ROW_ARRAYS, CENTERS, MODEL, TREE, STEPS)
STEP_NAME = r"[A-Za-z0-9_][A-Za-z0-9_-]{0,63}"
# A user may well have files of these names, so ours are known by how they begin.
_PAGE_MARK = b'<meta name="generator" content="dclust '
_MARKS = {REPORT_DATA: b'{"format": "dclust report"', NAMES: b'"format": "dclust names"'}

# The shapes of the stored JSON, as `check_shape` takes them.
_NAMES = ([str], {"length": range(1, 2**24 + 1), "first": range(2**31), "prefix": str, "suffix": str})
SCHEMA_SHAPE = {"columns": _NAMES, "categories": {str: [str]}, "named": bool, "source_width": range(2**31)}
_COUNT = range(2**63)


@dataclass(frozen=True)
class Optional:
    """The shape of a value that may also be null, or whose key may be absent."""

    shape: Any


# Reading JSON that may be damaged.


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
    keys, `{"key": shape, ...}` for a mapping with at least those keys, or `Optional(shape)`. A pair of a
    list's shape and a mapping's shape allows either.
    """
    if isinstance(shape, tuple):
        shape = shape[isinstance(value, dict)]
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


_TEXTS = Optional([str])
_OPTIONS = {
    **dict.fromkeys(("columns", "ignore", "categorical", "na"), _TEXTS),
    **dict.fromkeys(("weights", "array", "delimiter", "decimal", "encoding", "sheet"), Optional(str)),
}
_INPUT = {
    "files": Optional([{"path": str, "fingerprint": str, "inside": Optional(str)}]),
    "linked_files": Optional([{"path": str, "fingerprint": str}]),
    "options": Optional(_OPTIONS | {"earlier": Optional(_OPTIONS)}),
    "decimal": Optional(str),
    "matrix": Optional(str),
}
_RESULT = {
    "n_clusters": _COUNT,
    "sizes": [_COUNT],
    "inertia": int | float | None,
    "passes": _COUNT,
    "metrics": {str: int | float | None},
    "findings": [str],
    "selection": Optional(dict),
    "n_noise": Optional(_COUNT),
    "cluster_dbcv": Optional([int | float | None]),
    "cluster_dbcv_trimmed": Optional([int | float | None]),
    "method_choice": Optional(dict),
}
_STEP = _RESULT | {
    "use": str,
    "parameters": dict,
    "of": _TEXTS,
    "in_grid": Optional({"name": str, "varied": [str]}),
}
_SHAPES: dict[str, dict[str, Any]] = {
    "dclust run": _RESULT
    | {
        "n_rows": _COUNT,
        "scale": str | None,
        "columns": [str],
        "notices": [str],
        "steps": {str: _STEP},
        "input": _INPUT,
        "command": Optional(str),
        "versions": {str: str},
    },
    "dclust step": {"result": _STEP | {"scale": str | None}},
    "dclust checkpoint": {"identity": dict | None},
    "dclust names": {"names": {str: str}},
    "dclust export": {"identity": str, "n_shards": _COUNT, "n_clusters": Optional(_COUNT)},
    "dclust manifest": {"files": [str]},
    "dclust report": {"sizes": [_COUNT], "clusters": [dict], "hides_rows": bool, "saw_rows": bool},
}


# The files of a run folder.


def read_summary(run: AnyPath) -> dict[str, Any]:
    """Return the summary of a finished run, or raise InputError."""
    run = Location.of(run)
    if (summary := read_checked(run / SUMMARY, "dclust run", "copy the run again, or fit again")) is None:
        raise InputError(f"{run}: there is no finished run here; check the path, or ask `dclust status`")
    return summary


def read_checked(place: AnyPath, kind: str, remedy: str) -> dict[str, Any] | None:
    """Return a file's contents, or None if there is no file. Raise InputError if it is damaged or too new."""
    path = Location.of(place)
    if (text := path.read_if_present()) is None:
        return None
    with blaming(path, remedy):
        content: dict[str, Any] = parse_json(text)
        check_shape(content, {"format_version": range(1, 2**31)})
        if (version := content["format_version"]) > _LATER_VERSIONS.get(kind, FORMAT_VERSION):
            raise InputError(f"{path}: a newer dclust wrote it (format {version}); upgrade dclust")
        if content.get("format") != kind:
            raise ValueError(f"it is no {kind}")
        check_shape(content, _SHAPES[kind])
        if kind == "dclust run":
            _check_summary(content)
    return content


def _check_summary(summary: dict[str, Any]) -> None:
    """Raise ValueError if a summary has the right shape, but values that no run could have."""
    if not summary["steps"] or not summary["n_rows"]:
        raise ValueError("it has no steps or no rows")
    files, options = summary["input"].get("files") or [], summary["input"].get("options", {})
    if options is None or "storage_options" in options or (files and "options" not in summary["input"]):
        raise ValueError("'input.options' has an impossible value")
    for path in (*(file["path"] for file in files), *summary["steps"]):
        if b"\0" in os.fsencode(path):
            raise ValueError("it holds an impossible path")


def read_marked(path: AnyPath, kind: str) -> dict[str, Any] | None:
    """Return a file's contents if it is a sound file of this kind, and otherwise None."""
    try:
        return read_checked(path, kind, "")
    except UnreachableError:  # that says nothing of the file
        raise
    except (OSError, InputError):
        return None


def marked(kind: str, content: dict[str, Any], indent: int | None = 1) -> bytes:
    """Return the bytes of a JSON file that begins with its kind and the format version."""
    head = {"format": kind, "format_version": _LATER_VERSIONS.get(kind, FORMAT_VERSION)}
    return (json.dumps(head | content, indent=indent, allow_nan=False) + "\n").encode()


def begins_as(path: AnyPath, kind: str) -> bool:
    """Tell whether a JSON file says at its start that it is of this kind, even if the rest is damaged."""
    return f'"format": "{kind}"'.encode() in _start_of(Location.of(path))


def whole_run(given: AnyPath) -> Location:
    """Return the run folder that a step's folder belongs to. Any other folder is returned as it is."""
    folder = Location.of(given)
    return folder.parent.parent if folder.parent.name == STEPS and (folder / STEP).is_file() else folder


def is_foreign(place: AnyPath) -> bool:
    """Return whether the path of report.html or report.json holds something that dclust did not write."""
    path = Location.of(place)
    return not is_report(path) and path.exists()


def is_report(path: Location) -> bool:
    """Return whether there is a report.html, report.json or names.json here that dclust wrote."""
    return not path.is_link() and _MARKS.get(path.name, _PAGE_MARK) in _start_of(path)


def _start_of(path: Location) -> bytes:
    """Return the first bytes of a file, or none if it is absent or may not be read."""
    with suppress(OSError):
        return path.read_if_present(200) or b""
    return b""
