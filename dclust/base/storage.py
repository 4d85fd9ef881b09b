"""A saved model is a folder with model.json and one .npz file of plain arrays. It is never a pickle.

`encode` and `decode` turn any model into JSON and arrays, and back, by its dataclass fields. A field that
holds an array goes into the .npz file, and any other among the "results" of model.json, each under the
field's name. `stored` gives a field another key or place. Keys are part of the stored format, so a field that
is renamed must keep its key. `write_model` and `read_model` move the JSON and the arrays to and from disk.
"""

import dataclasses
import hashlib
import io
import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import MISSING
from functools import cache
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import (
    Any,
    Literal,
    NamedTuple,
    TypeVar,
    Union,
    dataclass_transform,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from dclust._version import __version__
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.files.atomic import remove_abandoned, write_atomically
from dclust.files.guard import check_model_folder, check_path
from dclust.files.layout import (
    DESCRIPTION,
    MODEL,
    SCHEMA_SHAPE,
    Optional,
    begins_as,
    blaming,
    check_shape,
    parse_json,
)
from dclust.files.locations import AnyPath, Location

FORMAT_VERSION = 2  # for transforms, renumbered trees and sparse rows; 0.1.0 reads the others, as version 1
_ARRAYS = re.compile(r"arrays-([0-9a-f]{16})\.npz")
_SHAPE = {
    "method": str,
    "parameters": dict,
    "results": dict,
    "schema": SCHEMA_SHAPE,
    "n_levelled": range(2**31),
    "refuse_gaps": bool,
    "as_directions": Optional(bool),
    "measures_as_sparse": Optional(bool),
    "matrix": Optional({"kind": str, "is_sparse": bool, "metrics": {str: int | float | None}}),
}
REMEDY = "copy or save the model again"

Record = TypeVar("Record")
# "description" is the top level of model.json. "parameters" are the estimator's, so a model only reads them.
Place = Literal["arrays", "results", "description", "parameters", "nowhere"]

_JSON_TYPES: dict[Any, Any] = {int: Integral, float: Real, Sequence: list | tuple, tuple: list | tuple}


class Saved(NamedTuple):
    """A model in the form in which it is stored: the contents of model.json, and the arrays by name."""

    description: dict[str, Any]
    arrays: dict[str, Array]


def write_model(path: AnyPath, saved: Saved) -> None:
    """Write a model to a folder, in place of any model that is there.

    The arrays' file is named by its content and model.json comes last, so a crash leaves the old model.
    """
    packed = io.BytesIO()
    np.savez(packed, allow_pickle=False, **saved.arrays)
    name = f"arrays-{_digest(packed.getvalue())}.npz"
    described = [saved.description, *saved.description.get("members", ())]
    version = 2 if any("preparation" in each or "prepare" in each["parameters"] for each in described) else 1
    version = 2 if "numbering" in saved.description or "is_sparse" in saved.description["schema"] else version
    version = 2 if any("measures_as_sparse" in each for each in described) else version
    head = {"format": "dclust model", "format_version": version, "dclust": __version__, "arrays": name}
    text = json.dumps(head | saved.description | head, indent=1, allow_nan=False)
    folder = check_model_folder(path)
    outdated = _describe(folder)["arrays"] if (folder / DESCRIPTION).exists() else name
    folder.mkdir()
    remove_abandoned(folder)
    write_atomically(folder / name, packed.getvalue())
    write_atomically(folder / DESCRIPTION, f"{text}\n".encode())
    if outdated != name:
        (folder / outdated).unlink()


def read_model(place: AnyPath) -> Saved:
    """Read the model in a folder, or that of a run folder. Damage raises InputError."""
    check_path(folder := Location.of(place))
    if (folder / MODEL / DESCRIPTION).is_file() and not begins_as(folder / DESCRIPTION, "dclust model"):
        folder /= MODEL
    description = _describe(folder)
    with blaming(folder / DESCRIPTION, REMEDY):
        check_shape(description, _SHAPE)
    path = folder / description["arrays"]
    packed = path.read_if_present() or b""
    if path.name != f"arrays-{_digest(packed)}.npz":
        raise InputError(f"{path}: the file is missing or damaged; copy or save the model again")
    try:
        with np.load(io.BytesIO(packed), allow_pickle=False) as archive:
            arrays = dict(archive)
    except Exception as error:  # zipfile, zlib and NumPy each have exceptions of their own
        raise InputError(f"{path}: the file is damaged ({type(error).__name__}); {REMEDY}") from error
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise InputError(f"{path}: it holds something other than arrays; {REMEDY}")
    return Saved(description, arrays)


def _describe(folder: Location) -> dict[str, Any]:
    """Return the contents of model.json, after checking its format and version."""
    path = folder / DESCRIPTION
    if (text := path.read_if_present()) is None:
        raise InputError(f"{folder}: there is no saved model or run here; check the path")
    try:
        description: dict[str, Any] = parse_json(text)
        is_newer = description["format"] == "dclust model" and description["format_version"] > FORMAT_VERSION
        is_ours = is_newer or (
            description["format"] == "dclust model" and _ARRAYS.fullmatch(description["arrays"])
        )
    except (ValueError, KeyError, TypeError):
        is_ours = False
    if not is_ours:
        raise InputError(f"{path}: not a dclust model, or a damaged one; check the path")
    if is_newer:
        raise InputError(
            f"{path}: a newer dclust wrote it (format {description['format_version']}); upgrade dclust"
        )
    return description


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def stored(
    key: str = "",
    place: Place | None = None,
    *,
    keys: Mapping[str, str] | None = None,
    default: Any = MISSING,
    default_factory: Callable[[], Any] | None = None,
) -> Any:
    """Declare a dataclass field that is saved under another key, or in another place, than its own.

    A `*` in the key stands for each key of a dict of arrays, or for each field of a nested record. `keys`
    names the fields of a nested record one by one.
    """
    metadata = {"key": key, "place": place, "keys": keys or {}}
    if default_factory:
        return dataclasses.field(default_factory=default_factory, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False, field_specifiers=(stored,))
def record(kind: type[Record]) -> type[Record]:
    """Make a class a frozen dataclass with keyword-only fields, which may be declared with `stored`."""
    return dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(kind)


class Field(NamedTuple):
    """Where one field of a record is saved, and what it may hold."""

    name: str
    key: str
    place: Place
    kind: Any  # its class, without None and without type arguments
    allows_none: bool
    has_default: bool  # then it is left out while it is None
    nested: tuple["Field", ...]  # the fields of a nested record


@cache
def fields_of(kind: type) -> tuple[Field, ...]:
    """Return how each field of a model's class is saved."""
    return tuple(_fields(kind, "*", {}, None))


def _fields(kind: Any, pattern: str, keys: Mapping[str, str], outer_place: Place | None) -> Iterator[Field]:
    """Yield the fields of a dataclass or named tuple, which may lie inside another record."""
    hints = get_type_hints(kind)
    declared = {field.name: field for field in dataclasses.fields(kind)} if _is_dataclass(kind) else {}
    for name in declared or kind._fields:
        field, hint = declared.get(name), hints[name]
        options: Mapping[str, Any] = field.metadata if field else {}
        choices = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        # In newer versions of NumPy, the origin of NDArray is an alias and not the class.
        own = np.ndarray if choices[0] == Array else get_origin(choices[0]) or choices[0]
        key = keys.get(name) or options.get("key") or pattern.replace("*", name)
        place = options.get("place") or outer_place or ("arrays" if own is np.ndarray else "results")
        nested: tuple[Field, ...] = ()
        if place != "nowhere" and (_is_dataclass(own) or hasattr(own, "_fields")):
            nested = tuple(_fields(own, key if "*" in key else "*", options.get("keys", {}), "arrays"))
        has_default = field is not None and (field.default, field.default_factory) != (MISSING, MISSING)
        yield Field(name, key, place, own, NoneType in choices, has_default, nested)


def _is_dataclass(kind: Any) -> bool:
    return hasattr(kind, "__dataclass_fields__")


def encode(model: Any) -> Saved:
    """Return the description and the arrays that hold a model's fields."""
    saved = Saved({"results": {}}, {})
    kind: type = type(model)
    _write(model, fields_of(kind), saved)
    return saved


def _write(record: Any, fields: Sequence[Field], saved: Saved) -> None:
    for field in fields:
        value = getattr(record, field.name)
        if field.place in ("parameters", "nowhere") or (value is None and field.has_default):
            continue
        if field.nested:
            _write(value, field.nested, saved)
        elif "*" in field.key:
            saved.arrays.update({field.key.replace("*", name): array for name, array in value.items()})
        elif field.place == "arrays":
            saved.arrays[field.key] = np.asarray(value)
        elif isinstance(value, np.ndarray):  # JSON has no NaN
            listed = value.astype(object)
            listed[np.isnan(value)] = None
            _holder(saved, field.place)[field.key] = listed.tolist()
        else:
            _holder(saved, field.place)[field.key] = list(value) if isinstance(value, tuple) else value


def decode(kind: type[Record], saved: Saved, **given: Any) -> Record:
    """Build a model from what `encode` returned, and the `given` fields that are saved in another way.

    A key that is absent raises KeyError, and a value of the wrong type TypeError.
    """
    any_kind: type = kind  # mypy doubts that a type[Record] can be hashed
    return kind(**_read(fields_of(any_kind), saved), **given)


def _read(fields: Sequence[Field], saved: Saved) -> dict[str, Any]:
    values = {}
    for field in (field for field in fields if field.place != "nowhere"):
        try:
            values[field.name] = _value(field, saved)
        except KeyError:
            if not field.has_default:
                raise
    return values


def _value(field: Field, saved: Saved) -> Any:
    """Return the saved value of one field, in the field's type."""
    if field.nested:
        return field.kind(**_read(field.nested, saved))
    if "*" in field.key:
        prefix, suffix = field.key.split("*")
        matching = (key for key in saved.arrays if key.startswith(prefix) and key.endswith(suffix))
        return {key.removeprefix(prefix).removesuffix(suffix): saved.arrays[key] for key in matching}
    value = _holder(saved, field.place)[field.key]
    if field.kind is np.ndarray:
        if field.place == "arrays":
            return value
        listed = np.array(value)
        return listed if listed.dtype.kind == "i" else listed.astype(np.float64)
    value = value.item() if field.place == "arrays" else value
    if value is None and field.allows_none:
        return None
    if not isinstance(value, _JSON_TYPES.get(field.kind, field.kind)):
        raise TypeError(f"{field.key} is no {field.kind.__name__}")
    return tuple(value) if field.kind is tuple else value


def _holder(saved: Saved, place: Place) -> dict[str, Any]:
    """Return the dict in which the fields of this place are saved."""
    if place == "arrays":
        return saved.arrays
    holder: dict[str, Any] = saved.description if place == "description" else saved.description[place]
    return holder
