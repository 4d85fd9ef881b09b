"""This module reads a pipeline from a YAML file or a mapping, and checks it.

The pydantic models list the keys. They check types, and their docstrings and descriptions go into the JSON
Schema that editors use. The functions check the rest, and return a `Definition`. Every mistake is reported
with its file, line and key.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from dclust.base.registry import method_names, new_estimator
from dclust.data.options import MAX_SEED_BITS, ReadOptions
from dclust.deploy.yaml_files import MAX_DEPTH, Document, KeyPath, read_document
from dclust.engine.settings import parse_memory
from dclust.errors import InputError
from dclust.files.database_urls import database_file_in
from dclust.files.guard import check_path, output_location
from dclust.files.layout import STEP_NAME
from dclust.files.portable import reserved_name_in
from dclust.io.captures import STANDARD_INPUT
from dclust.pipeline.grid import expanded, grid_in, is_grid
from dclust.pipeline.steps import CONSENSUS, Definition, Step, estimators_reading_input
from dclust.transforms.specs import transformer_of

MAX_STEPS = 200
ColumnKeys = list[str | int] | str
Specs = list[str | dict[str, Any]] | str | dict[str, Any]


class InputKeys(BaseModel):
    """What to read, and how. Options that you leave out are detected from the input."""

    model_config = ConfigDict(extra="forbid", strict=True)

    path: str | Annotated[list[str], Field(min_length=1)] = Field(
        description="A file, folder, glob, URL or database, or a list of them."
    )
    columns: ColumnKeys | None = Field(
        None,
        description="Cluster only these columns, even those that would be left out, such as identifiers.",
    )
    ignore: ColumnKeys | None = Field(None, description="Leave these columns out.")
    categorical: ColumnKeys | None = Field(None, description="Read these columns as categories.")
    weights: str | int | None = Field(
        None, description="The column that holds each row's weight, which must be 0 or more."
    )
    text: str | int | None = Field(
        None,
        description="Cluster the documents in this column by their words (TF-IDF), and use no other column.",
    )
    array: str | None = Field(
        None, description="Which array to read from a Zarr group, an .npz or HDF5 file, or an AnnData."
    )
    feature_dims: ColumnKeys | None = Field(
        None,
        description="The dimensions of an array that hold its features, such as band. Each cell of the "
        "other dimensions becomes a row.",
    )
    delimiter: str | None = Field(
        None, description="What separates the cells of a text file: one character, tab or whitespace."
    )
    decimal: str | None = Field(
        None, description="The decimal mark, point or comma. The other one then separates thousands."
    )
    encoding: str | None = Field(None, description="The encoding of a text file, such as cp1250.")
    header: int | bool | str | None = Field(
        None,
        description="The line that holds the column names, counted from 1, or none if there is no header.",
    )
    na: list[str | int | float] | str | int | float | None = Field(
        None,
        description="More spellings of a missing value, besides NA, NULL and the like. An empty text turns "
        "those off.",
    )
    sheet: str | int | None = Field(None, description="The sheet of a workbook, by name or counted from 1.")
    query: str | None = Field(None, description="The SELECT that gives the rows of a database.")
    storage_options: dict[str, Any] | None = Field(
        None,
        description="Settings of the fsspec file system, such as credentials, for the input and the output. "
        "They are never stored or logged.",
    )


class StepKeys(BaseModel):
    """A step names a method in `use`. Its other keys are the parameters of that method's estimator."""

    model_config = ConfigDict(extra="allow", strict=True)

    use: str = Field(description="The name of the method, such as kmeans or hdbscan.")
    of: list[str] | None = Field(
        None,
        min_length=1,
        description="For a consensus, the earlier steps to join. Each labels the rows as its `predict` "
        "does, or gives its fitted labels if the input is a precomputed matrix.",
    )


class ExportKeys(BaseModel):
    """An output of `dclust export`, which is written when the last step ends."""

    model_config = ConfigDict(extra="forbid", strict=True)

    path: str = Field(
        min_length=1,
        description="The file to write, whose suffix sets the format. A name that ends in / is a folder of "
        "Parquet files. It may be a URL.",
    )
    keep: ColumnKeys | None = Field(
        None, description="The input's columns to write, in this order. By default all are written."
    )
    add: list[str] | str = Field(
        [],
        description="Columns to add: distance, nearest:N, probability, memberships, confidence, noise or "
        "row.",
    )
    partition_by: Literal["cluster"] | None = Field(
        None, description="Write each cluster's rows to a subfolder of its own."
    )
    dialect: str | None = Field(
        None, description="The dialect of a .sql file, such as postgres. The default is duckdb."
    )
    table: str | None = Field(
        None, description="The table that a .sql file labels. The default is the input file's name."
    )


class PipelineKeys(BaseModel):
    """A dclust pipeline. Paths are relative to this file."""

    model_config = ConfigDict(extra="forbid", strict=True, title="dclust pipeline")

    input: InputKeys = Field(
        description="The data to cluster: a path, glob or URL, a list of them, or a mapping with `path` and "
        "options for reading."
    )
    scale: Literal["none", "zscore", "range"] | None = Field(
        None,
        description="How to scale the columns, in steps that do not set their own. The default is zscore "
        "for tables, and none for arrays and sparse rows.",
    )
    prepare: Specs | None = Field(
        None,
        description="Transforms to apply in order, in steps that have none of their own. Each is a text "
        "such as auto or pca:8, or a mapping such as {use: log, columns: [spend]}.",
    )
    seed: int = Field(0, description="The `random_state` of steps that do not set their own.")
    memory: str | int | None = Field(
        None, description="The memory budget, such as 1GiB. The flag --memory overrides it."
    )
    text: str | int | None = Field(
        None, description="The column of documents to cluster, as for `text` under `input`."
    )
    describe: ColumnKeys | None = Field(
        None, description="Columns to leave out of the fit, and to describe the clusters by in the report."
    )
    steps: dict[str, StepKeys] = Field(
        min_length=1,
        max_length=MAX_STEPS,
        description="The clustering steps, by name. The last one is the run's result.",
    )
    output: str | None = Field(
        None, description="The run folder, as a path or a URL. The flag --out overrides it."
    )
    export: list[ExportKeys] = Field(
        [],
        description="Files to write from the last step, as `dclust export` does: a path, a mapping, or a "
        "list of them. They are checked before the fit. Running a finished pipeline again "
        "writes those that are missing, and leaves an existing file as it is.",
    )
    report: bool = Field(True, description="Whether to write report.html.")
    hide_rows: bool = Field(
        False, description="Whether to keep individual rows of the input out of the report."
    )


def read_definition(path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Definition:
    """Read a pipeline file. `overrides` are the KEY=VALUE texts of `--set`."""
    definition = _definition(read_document(path), overrides, Path(os.path.expanduser(path)).parent)
    return replace(definition, file=os.fspath(path))


def definition_of(keys: Mapping[str, Any], overrides: Sequence[str] = ()) -> Definition:
    """Read a mapping that has the keys of a pipeline file. The mapping is not changed."""
    return _definition(Document("pipeline", _with_plain_paths(keys)), overrides, Path())


def _with_plain_paths(value: Any, depth: int = 0) -> Any:
    """Return a deep copy with text for path objects and lists for tuples, as a YAML file would give."""
    if depth > MAX_DEPTH:
        raise InputError(f"pipeline: it is nested over {MAX_DEPTH} deep; check for a part that holds itself")
    if isinstance(value, Mapping):
        return {key: _with_plain_paths(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_plain_paths(item, depth + 1) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else deepcopy(value)


def _definition(document: Document, overrides: Sequence[str], folder: Path) -> Definition:
    """Apply the overrides to a document, and check it. Its relative paths start at `folder`."""
    _spell_out_input(document)
    for assignment in overrides:
        document.override(assignment)
        _spell_out_input(document)
    _spell_out_export(document)
    _check_use(document)
    keys = document.checked(PipelineKeys)
    _share_prepare(document, keys)

    def located(path: str, *key: str) -> str:
        """Resolve a path. One from --set is relative to where the command runs, as on any command line."""
        is_given_here = any(document.places.get(key[:end]) == "--set" for end in (1, 2))
        if (file := database_file_in(path)) and file != ":memory:":
            path = file
        return (
            path
            if "://" in path or path == STANDARD_INPUT or is_given_here
            else str(folder / os.path.expanduser(path))
        )

    reading = keys.input.model_dump()
    paths = reading.pop("path")
    if keys.text is not None:
        if reading["text"] not in (None, keys.text):
            raise document.mistake(("text",), "it differs from `text` under `input`; give only one")
        reading["text"] = keys.text
    paths = [paths] if isinstance(paths, str) else paths
    for path in paths:
        _checked(document, ("input", "path"), partial(check_path, path))
    _checked(document, ("output",), partial(check_path, keys.output or ""))
    for name, value in reading.items():
        _checked(document, ("input", name), partial(ReadOptions.of, **{name: value}))
    if abs(keys.seed) >= 2**MAX_SEED_BITS:
        raise document.mistake(("seed",), f"give a whole number of at most {MAX_SEED_BITS} bits")
    output: Path | str | None = None
    if keys.output is not None:
        if not keys.output:
            raise document.mistake(("output",), "give the path or the URL of a folder")
        place = _checked(document, ("output",), partial(output_location, located(keys.output, "output")))
        output = place.url if place.is_url else Path(place)
    return Definition(
        tuple(located(path, "input", "path") for path in paths),
        ReadOptions.of(**reading),
        _steps(document, keys.steps),
        keys.scale,
        keys.seed,
        None if keys.memory is None else _checked(document, ("memory",), partial(parse_memory, keys.memory)),
        output,
        keys.report,
        keys.hide_rows,
        describe=ReadOptions.of(columns=keys.describe).columns or (),
        exports=tuple(_export(document, at, own, located) for at, own in enumerate(keys.export)),
    )


def _export(
    document: Document, position: int, keys: ExportKeys, located: Callable[..., str]
) -> dict[str, Any]:
    """Check one export, and return the fields of its request."""
    from dclust.pipeline.export import Request

    at = ("export", position)
    path = located(keys.path, "export")
    fields: dict[str, Any] = keys.model_dump(exclude={"path"}) | {
        "out": f"{path.rstrip('/')}/" if keys.path.endswith(("/", os.sep)) else path,
        "keep": None if keys.keep is None else ReadOptions.of(ignore=keys.keep).ignore,
        "add": tuple(keys.add.split(",") if isinstance(keys.add, str) else keys.add),
    }
    out = _checked(document, (*at, "path"), partial(output_location, fields["out"]))
    _checked(document, at, replace(Request(**fields), out=out).check_flags)
    return fields


def _spell_out_export(document: Document) -> None:
    """Expand the short forms of `export`: one export for a list of them, and a path for a mapping."""
    if isinstance(given := document.data.get("export"), str | dict):
        given = [given]
        inner = {at: place for at, place in document.places.items() if at[:1] == ("export",)}
        document.places |= {("export", 0, *at[1:]): place for at, place in inner.items()}
    if isinstance(given, list):
        document.data["export"] = [{"path": each} if isinstance(each, str) else each for each in given]


def _share_prepare(document: Document, keys: PipelineKeys) -> None:
    """Check the pipeline's `prepare`, and give it to each step that reads the input and has none."""
    if not keys.prepare:
        return
    specs = keys.prepare if isinstance(keys.prepare, list) else [keys.prepare]
    for position, spec in enumerate(specs):
        at = ("prepare", position) if specs is keys.prepare else ("prepare",)
        try:
            transformer_of(spec)
        except InputError as error:
            raise document.mistake(at, str(error).removeprefix("prepare: ")) from None
    for step in keys.steps.values():
        if (
            not step.of
            and step.model_extra is not None
            and "prepare" not in (grid_in(step.model_extra) or ())
        ):
            step.model_extra.setdefault("prepare", specs)


def _checked(document: Document, keys: KeyPath, read: Any) -> Any:
    """Return `read()`. An InputError from it is raised again with the place of these keys."""
    try:
        return read()
    except InputError as error:
        raise document.mistake(keys, str(error).replace("--", "", 1)) from None


def _spell_out_input(document: Document) -> None:
    """Expand the short form `input: PATH` to `input: {path: PATH}`."""
    if isinstance(short := document.data.get("input"), str | list):
        document.data["input"] = {"path": short}


def _check_use(document: Document) -> None:
    """Report a misspelled `use`, or a misspelled step in --set. pydantic cannot, as a step takes any key."""
    steps = document.data.get("steps")
    for name, step in steps.items() if isinstance(steps, dict) else ():
        if isinstance(step, dict) and "use" not in step:
            for key in get_close_matches("use", list(map(str, step)), n=1):
                raise document.unknown(("steps", name, key), "key", key, ["use"])
            if document.places.get(("steps", name)) == "--set":
                raise document.unknown(
                    ("steps", name), "step", name, [other for other in steps if other != name]
                )


def _steps(document: Document, given: dict[str, StepKeys]) -> tuple[Step, ...]:
    """Check each step's name, method, members and parameters, and return the steps in order."""
    steps: dict[str, Step] = {}
    members: dict[str, list[str]] = {}  # the steps that each name stands for
    for position, (name, keys) in enumerate(given.items(), 1):
        at = ("steps", name)
        _check_name(document, at, name, members)
        if keys.use not in method_names():
            raise document.unknown((*at, "use"), "method", keys.use, method_names())
        if keys.of and keys.use != CONSENSUS:
            raise document.mistake((*at, "of"), f"only a {CONSENSUS} has members; remove the key")
        for index, member in enumerate(keys.of or ()):
            if member not in members:
                raise document.unknown((*at, "of", index), "earlier step", member, list(members))
        joined = tuple(own for member in keys.of or () for own in members[member])
        new = [Step(name, keys.use, dict(keys.model_extra or {}), joined)]
        if is_grid(new[0]):
            new = list(expanded(document, new[0], MAX_STEPS - len(steps) - len(given) + position))
        else:
            new[0].check(partial(_placed, document, at))
        for step in new:
            if step.grid:
                _check_name(document, at, step.name, members)
            steps[step.name], members[step.name] = step, [step.name]
            if not keys.of:
                _check_reading(document, next(iter(steps.values())), step)
        members[name] = [step.name for step in new]
    return tuple(steps.values())


def _check_name(document: Document, at: KeyPath, name: str, taken: Iterable[str]) -> None:
    """Raise InputError unless a step's name, or one that its grid makes, can be that of a new folder."""
    if not re.fullmatch(STEP_NAME, name) or name.lower() in map(str.lower, taken) or reserved_name_in(name):
        raise document.mistake(
            at,
            f"the name {name[:80]!r} is used for a folder; "
            "give a unique name of up to 64 letters, digits, _ and -",
        )


def _check_reading(document: Document, first: Step, step: Step) -> None:
    """Raise InputError if two steps take the input differently, such as features and as a matrix."""
    theirs, ours = (reader.input_kind() or "features" for reader in estimators_reading_input([first, step]))
    if ours != theirs:
        raise document.mistake(
            ("steps", step.grid["name"] if step.grid else step.name),
            f"it takes the input as {ours}, but step {first.name} as {theirs}; make them agree",
        )


def _placed(document: Document, at: tuple[str, ...], key: str, error: InputError) -> InputError:
    return document.mistake((*at, key), str(error))


def json_schema() -> dict[str, Any]:
    """Return the JSON Schema of pipeline files, with the parameters of every method."""
    schema = PipelineKeys.model_json_schema()
    keys, step = schema["properties"], schema["$defs"]["StepKeys"]
    keys["input"] = {"anyOf": [keys["input"], *schema["$defs"]["InputKeys"]["properties"]["path"]["anyOf"]]}
    one_export = {"anyOf": [keys["export"]["items"], {"type": "string"}]}
    keys["export"] = {"anyOf": [*one_export["anyOf"], keys["export"] | {"items": one_export}]}
    keys["steps"]["propertyNames"] = {"pattern": f"^{STEP_NAME}$"}
    step["properties"]["use"]["examples"] = method_names()
    step["allOf"] = [
        {"if": {"properties": {"use": {"const": name}}}, "then": _keys_of(name)} for name in method_names()
    ]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _keys_of(method: str) -> dict[str, Any]:
    """Return the schema of a step that uses this method."""
    estimator = new_estimator(method)
    parameters = {
        name: {"description": estimator.parameter_constraints[name].wanted}
        if name in estimator.parameter_constraints
        else {}
        for name in estimator.get_params(deep=False)
    }
    grid = {
        "description": "The values to try for each parameter. Each combination becomes a step.",
        "propertyNames": {"enum": list(parameters)},
        "additionalProperties": {"type": "array"},
    }
    own = ["use", "of"] if method == CONSENSUS else ["use"]
    return {
        "properties": {name: {} for name in own}
        | parameters
        | {"grid": grid | parameters.get("grid", {"type": "object"})},
        "required": own,
        "additionalProperties": False,
    }
