"""The YAML files of pipelines and clusters are loaded safely here, and checked against a pydantic model.

A `Document` remembers the line of every key, so that a mistake is reported with its file, line and key.
"""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import reduce
from operator import getitem
from typing import Any, ClassVar, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from dclust.errors import InputError
from dclust.files.database_urls import without_passwords
from dclust.files.guard import check_path
from dclust.files.layout import MISMATCH_ERRORS

MAX_BYTES = 2**20
MAX_NODES = 100_000  # with aliases written out
MAX_DEPTH = 20

KeysModel = TypeVar("KeysModel", bound=BaseModel)
KeyPath = tuple[str | int, ...]

_PLAIN_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9_]*)",
    "float": r"[-+]?(\.[0-9]+|[0-9]+\.[0-9]*|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """A safe loader without YAML 1.1's surprises: 2:12 as 132, no as false, 010 as 8 and 1e-4 as text."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {  # type: ignore[misc]
        None: [(f"tag:yaml.org,2002:{tag}", re.compile(f"({form})$")) for tag, form in _PLAIN_SCALARS.items()]
    }


@dataclass
class Document:
    """Parsed YAML. `places` says where each key was written, as in "job.yaml, line 3" or "--set"."""

    name: str
    data: Any
    places: dict[KeyPath, str] = field(default_factory=dict)

    def mistake(self, keys: KeyPath, message: str) -> InputError:
        """Return an error about the value at these keys, which begins with the nearest known place."""
        known = (self.places[keys[:end]] for end in range(len(keys), 0, -1) if keys[:end] in self.places)
        where = f"{'.'.join(map(str, keys))}: " if keys else ""
        return InputError(" ".join(without_passwords(f"{next(known, self.name)}: {where}{message}").split()))

    def unknown(self, keys: KeyPath, what: str, name: object, known: Sequence[str]) -> InputError:
        """Return an error about a name that is not among the known ones, and suggest the nearest."""
        nearest = get_close_matches(str(name), known, n=1, cutoff=0.5)
        remedy = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(known) or 'none'}"
        return self.mistake(keys, f"there is no {what} {name!r}; {remedy}")

    def override(self, assignment: str) -> None:
        """Apply one KEY.KEY=VALUE of `--set`. The value is read as YAML."""
        path, equals, text = assignment.partition("=")
        keys = tuple(path.strip().split("."))
        if not equals or not all(keys):
            raise InputError("--set takes KEY=VALUE, such as steps.main.n_clusters=5")
        if len(keys) > MAX_DEPTH:
            raise InputError(f"--set: its key is nested over {MAX_DEPTH} deep; check the dots")
        holder = self.data
        for depth, key in enumerate(keys, 1):
            if not isinstance(holder, dict):
                raise InputError(
                    f"--set {path}: {'.'.join(keys[: depth - 1])} has no keys; set it as a whole"
                )
            if depth == len(keys):
                holder[key] = _parse(text, f"--set {path}").data
            elif key not in holder:
                self.places[keys[:depth]] = "--set"
            holder = holder.setdefault(key, {})
        self.places = {at: place for at, place in self.places.items() if at[: len(keys)] != keys} | {
            keys: "--set"
        }

    def checked(self, model: type[KeysModel]) -> KeysModel:
        """Return the data as an instance of the model, or raise InputError about the first mistake."""
        try:
            return model.model_validate(self.data)
        except ValidationError as error:
            # A misspelled key is also a missing one, and the spelling is the news.
            first = min(
                error.errors(include_input=False), key=lambda fault: fault["type"] != "extra_forbidden"
            )
        keys = _keys_in(self.data, first["loc"])
        if first["type"] == "extra_forbidden":
            raise self.unknown(keys, "key", keys[-1], _fields_at(model, keys[:-1]))
        if first["type"] == "literal_error":
            choices = re.findall(r"'([^']*)'", first["ctx"]["expected"])
            raise self.unknown(keys, "such value as", reduce(getitem, keys, self.data), choices)
        if first["type"] == "missing":
            raise self.mistake(keys, f"the key {first['loc'][-1]!r} is missing; add it")
        raise self.mistake(
            keys, first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        )


def read_document(path: str | os.PathLike[str]) -> Document:
    """Read a YAML file that holds a mapping, or raise InputError."""
    name = os.fspath(path)
    check_path(name)
    try:
        with open(os.path.expanduser(name), "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}; check the path") from error
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{name}: it is larger than {MAX_BYTES // 2**20} MiB; check that this is the YAML file"
        )
    document = _parse(content, name)
    if not isinstance(document.data, dict):
        raise InputError(f"{name}: it holds no keys; write lines of the form `key: value`")
    return document


def _parse(content: bytes | str, name: str) -> Document:
    """Parse YAML within limits on its size and depth. Messages call it `name`."""
    document = Document(name, None)
    try:
        loader = _Loader(content)
        if (root := loader.get_single_node()) is not None:
            for count, _ in enumerate(_note_places(root, (), document)):
                if count > MAX_NODES:
                    raise InputError(f"{name}: it has over {MAX_NODES:,} values; use fewer aliases")
            document.data = _unshared(loader.construct_document(root))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{name}{line}: not valid YAML ({error.problem}); check the indents and quotes"
        ) from None
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, *MISMATCH_ERRORS):
        raise InputError(f"{name}: not valid YAML; save it as plain UTF-8 text, without tags") from None
    return document


def _note_places(node: yaml.Node, keys: KeyPath, document: Document) -> Iterator[None]:
    """Record the line of each key below a node. Yield once a node, so that the caller can set a limit."""
    yield
    if len(keys) > MAX_DEPTH:
        raise document.mistake(keys[:2], f"it is nested over {MAX_DEPTH} deep; check for an alias of itself")
    if isinstance(node, yaml.CollectionNode):
        pairs = node.value if isinstance(node, yaml.MappingNode) else [(None, item) for item in node.value]
        for position, (key, value) in enumerate(pairs):
            inner = (*keys, position if key is None else str(key.value))
            is_repeat = inner in document.places
            document.places[inner] = f"{document.name}, line {(key or value).start_mark.line + 1}"
            if is_repeat:
                raise document.mistake(inner, "the key is given twice; remove one")
            yield from _note_places(value, inner, document)


def _unshared(data: Any) -> Any:
    """Copy the data with every alias written out, so that an override of one leaves the others alone."""
    if isinstance(data, dict):
        return {str(key): _unshared(value) for key, value in data.items()}
    return [_unshared(item) for item in data] if isinstance(data, list) else data


def _keys_in(data: Any, location: KeyPath) -> KeyPath:
    """Return the keys in pydantic's location of an error, without its names for the members of a union."""
    keys = []
    for key in location:
        if (isinstance(data, dict) and key in data) or (isinstance(data, list) and isinstance(key, int)):
            keys.append(key)
            data = data[key]  # type: ignore[index]
    return tuple(keys)


def _fields_at(model: type[BaseModel], keys: KeyPath) -> list[str]:
    """Return the keys that the model allows in the mapping at this path."""
    models = [model]
    for key in keys:
        kinds = [each.model_fields[str(key)].annotation for each in models if key in each.model_fields]
        models = [inner for kind in kinds for inner in _models_in(kind)] or models
    return list(
        dict.fromkeys(entry.alias or name for each in models for name, entry in each.model_fields.items())
    )


def _models_in(kind: Any) -> list[type[BaseModel]]:
    """Return the pydantic models that a type annotation mentions."""
    if isinstance(kind, type) and not get_args(kind):
        return [kind] if issubclass(kind, BaseModel) else []
    return [model for argument in get_args(kind) for model in _models_in(argument)]
