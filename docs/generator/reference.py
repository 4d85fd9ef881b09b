"""The reference pages, made from the docstrings, the command's help and the schema of pipelines."""

import inspect
import re
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any

import click

import dclust
from dclust.base.estimator import Estimator
from dclust.base.registry import METHODS
from dclust.cli import main
from dclust.pipeline.definition import json_schema

MODULES = (dclust, dclust.metrics, dclust.proximity, dclust.transforms)
# The methods by which the pipeline and the report talk to an estimator are not for users.
USERS_METHODS = (
    *("fit", "partial_fit", "fit_predict", "fit_transform", "predict", "predict_proba"),
    *("predict_memberships", "transform", "inverse_transform", "kneighbors", "score", "score_samples"),
    *("bic", "aic", "sample", "cut", "to_newick", "get_feature_names_out", "report", "plot", "save"),
    *("to_sql", "run"),
)
JSON_TYPES = {
    "array": "list",
    "boolean": "true or false",
    "integer": "whole number",
    "number": "number",
    "object": "mapping",
    "string": "text",
}


def pages() -> Iterator[tuple[str, str]]:
    """Yield the name of each file in reference/, and the text to add to it."""
    yield from python_pages()
    yield "commands.md", commands()
    yield "pipeline.md", pipeline_keys()


def menu(names: Iterable[str], caption: str = "") -> str:
    """Return the directive that puts pages into the site's menu."""
    options = [":hidden:", ":glob:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, *names, "```", ""])


def escaped(text: str) -> str:
    """Return plain text as Markdown. What is in backticks stays code."""
    return re.sub(r"(`[^`]*`)|[\\*_<\[]", lambda found: found[1] or f"\\{found[0]}", text)


def definition(term: str, meaning: str) -> str:
    return f"\n{term}\n: {meaning}\n"


# Python.


def public_names(module: ModuleType) -> dict[str, Any]:
    """Return the public classes and functions of a module, by their full names."""
    values = {f"{module.__name__}.{name}": getattr(module, name) for name in sorted(module.__all__)}
    return {name: value for name, value in values.items() if callable(value)}


def is_estimator(value: Any) -> bool:
    return inspect.isclass(value) and issubclass(value, Estimator)


def users_methods(kind: type) -> list[str]:
    """Return the methods of a class that users call, without those that scikit-learn documents."""
    names = [*USERS_METHODS, *(["plan"] if kind is dclust.Pipeline else [])]
    return [
        name
        for name in names
        if hasattr(kind, name) and inspect.unwrap(getattr(kind, name)).__module__.startswith("dclust")
    ]


def python_pages() -> Iterator[tuple[str, str]]:
    """Yield a page for each estimator and for each module, and the lists that lead to them."""
    top = public_names(dclust)
    estimators = {name: value for name, value in top.items() if is_estimator(value)}
    groups = {"dclust": {name: value for name, value in top.items() if name not in estimators}}
    groups |= {module.__name__: public_names(module) for module in MODULES[1:]}

    for title, values in {"Estimators": estimators, **groups}.items():
        yield "python.md", f"\n## {title}\n"
        for name, value in values.items():
            summary = " ".join(inspect.getdoc(value).split("\n\n")[0].split())
            yield "python.md", definition(f"{{py:obj}}`~{name}`", escaped(summary))
    for name, value in estimators.items():
        yield f"python/{name}.rst", docstrings(name, {name: value})
    for name, values in groups.items():
        yield f"python/{name}.rst", docstrings(name, values)
    yield "python.md", menu(f"{name.rpartition('.')[2]} <python/{name}>" for name in [*estimators, *groups])


def docstrings(title: str, values: dict[str, Any]) -> str:
    """Return a page in reStructuredText that shows the docstrings of some classes and functions."""
    parts = [f"{title}\n{'=' * len(title)}"]
    for name, value in values.items():
        module, _, short_name = name.rpartition(".")
        parts.append(f".. currentmodule:: {module}")
        if not inspect.isclass(value):
            parts.append(f".. autofunction:: {short_name}")
            continue
        # Users get a Dataset from `dclust.open` and never construct one, so its parameters are left out.
        parts.append(f".. autoclass:: {short_name}{'()' if value is dclust.Dataset else ''}")
        parts += [f"   .. automethod:: {method}" for method in users_methods(value)]
    return "\n\n".join(parts) + "\n"


# The command.


def commands() -> str:
    """Return a section for each command, with what its `--help` says."""
    group = click.Context(main, info_name="dclust")
    parts = []
    for name in main.list_commands(group):
        command = main.get_command(group, name)
        context = click.Context(command, group, info_name=name)
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        parts.append(f"\n## dclust {name}\n\n```text\n{usage}\n```\n{paragraphs(command.help)}")
        for flags, meaning in filter(None, (each.get_help_record(context) for each in command.params)):
            if meaning:
                parts.append(definition(f"`{flags}`", escaped(" ".join(meaning.split()))))
        parts.append(paragraphs(command.epilog))
    return "".join(parts)


def paragraphs(help_text: str | None) -> str:
    """Return a command's help as Markdown. Click keeps the lines of a paragraph that starts with \\b."""
    return "".join(
        f"\n```text{each[1:]}\n```\n" if each.startswith("\b") else f"\n{escaped(each)}\n"
        for each in inspect.cleandoc(help_text or "").split("\n\n")
    )


# Pipelines.


def pipeline_keys() -> str:
    """Return a section for each mapping of a pipeline file, and one for each method's parameters."""
    schema = json_schema()
    inner = schema["$defs"]
    mappings = {
        "Keys at the top": schema,
        "Keys of `input`": inner["InputKeys"],
        "Keys of `export`": inner["ExportKeys"],
        "Keys of a step": inner["StepKeys"],
    }
    parts = []
    for title, mapping in mappings.items():
        parts.append(f"\n## {title}\n\n{escaped(mapping['description'])}\n")
        parts += [key_entry(key, mapping) for key in mapping["properties"]]
    parts.append("\n## Parameters of each method\n\nEach estimator's page says what its parameters mean.\n")
    for case in inner["StepKeys"]["allOf"]:
        method = case["if"]["properties"]["use"]["const"]
        estimator = METHODS[method].estimator.partition(":")[2]
        parts.append(f"\n### {method}\n\nThe estimator is {{py:class}}`dclust.{estimator}`.\n\n")
        for key, entry in case["then"]["properties"].items():
            if key not in mappings["Keys of a step"]["properties"]:
                allowed = entry.get("description")
                parts.append(f"- `{key}`: {escaped(allowed)}\n" if allowed else f"- `{key}`\n")
    return "".join(parts)


def key_entry(key: str, mapping: dict[str, Any]) -> str:
    """Return a key's name, types, default and description."""
    entry = mapping["properties"][key]
    choices = entry.get("anyOf", [entry])
    notes = [", ".join(dict.fromkeys(type_of(each) for each in choices if each.get("type") != "null"))]
    if key in mapping["required"]:
        notes.append("required")
    elif entry.get("default") not in (None, []):
        notes.append(f"default `{str(entry['default']).lower()}`")
    descriptions = [each["description"] for each in (entry, *choices) if "description" in each]
    if not descriptions:
        raise ValueError(f"the pipeline key {key} has no description")
    return definition(f"`{key}` ({'; '.join(notes)})", escaped(descriptions[0]))


def type_of(entry: dict[str, Any]) -> str:
    if "enum" in entry or "const" in entry:
        return ", ".join(f"`{value}`" for value in entry.get("enum") or [entry["const"]])
    return JSON_TYPES[entry.get("type", "object")]
