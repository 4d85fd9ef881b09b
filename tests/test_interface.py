"""Everything in the released public interface still exists, unchanged. Additions are allowed.

At a release, write the new snapshot with `python -m tests.test_interface`. Its diff may only add lines.
A default changes only in a commit that edits its line in interface.json and says so in the changelog.
"""

import dataclasses
import inspect
import json
from importlib import import_module
from pathlib import Path

import click
import pytest
from sklearn.base import BaseEstimator

import dclust
from dclust import metrics
from dclust.cli import main
from dclust.pipeline.definition import InputKeys, PipelineKeys, StepKeys
from tests.methods.contract import CASES
from tests.support import blobs
from tests.test_pinned_results import fitted_case

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
SNAPSHOT = Path(__file__).with_name("interface.json")
MODULES = ("dclust", "dclust.metrics", "dclust.proximity", "dclust.transforms")


def parameters_of(function):
    """Each parameter's position or kind, and its default. A required parameter may not be added."""
    facts, required = {}, []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        kind = parameter.kind.description
        if not variadic and parameter.kind != parameter.KEYWORD_ONLY:
            kind += f" {position}"
        if parameter.default is not parameter.empty:
            kind += f", default {parameter.default!r}"
        elif not variadic:
            required.append(parameter.name)
        facts[f"({parameter.name})"] = kind
    return facts | {" requires": required}


def members_of(kind):
    """The public methods and properties of a class, but for those that another library gives it."""
    facts = {}
    for name in dir(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        if name.startswith("_") or name.endswith("_") or not owner.__module__.startswith("dclust"):
            continue
        facts[f".{name}"] = "exists"
        if inspect.isroutine(member := getattr(kind, name, None)) and not name.startswith("set_"):
            facts |= prefixed(f".{name}", parameters_of(member))
    return facts


def prefixed(prefix, facts):
    return {prefix + name: fact for name, fact in facts.items()}


def python_names():
    facts = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            facts[path] = "exists"
            if inspect.isclass(value):
                facts |= prefixed(path, members_of(value))
                if issubclass(value, BaseEstimator) or name == "Pipeline":
                    facts |= prefixed(path, parameters_of(value))
            elif callable(value):
                facts |= prefixed(path, parameters_of(value))
    return facts


def result_types():
    """The fields and methods of the objects that public functions return. Their classes may be renamed."""
    rows, _, labels = blobs(120, 2, 2)
    rules = metrics.cluster_rules(rows, labels)
    results = {
        "cluster_rules": rules,
        "cluster_rules[cluster]": rules[0],
        "contingency_table": metrics.contingency_table(labels, labels),
        "contributions": metrics.contributions(rows, labels),
        "decision_tree": metrics.decision_tree(rows, labels),
        "lift": metrics.lift({"a": 1.0}, {"group": ["a", "b"]}),
        "pair_counts": metrics.pair_counts(labels, labels),
        "stability": metrics.stability(rows, dclust.KMeans(2)),
    }
    facts = {}
    for name, result in results.items():
        is_record = dataclasses.is_dataclass(result)
        fields = [field.name for field in dataclasses.fields(result)] if is_record else []
        fields += getattr(result, "__dict__", ())
        facts |= {f"{name}.{field}": "exists" for field in fields if not field.startswith("_")}
        facts |= prefixed(name, members_of(type(result)))
    return facts


def commands():
    facts, context = {}, click.Context(main)
    for name in main.list_commands(context):
        parameters = main.get_command(context, name).params
        facts[f"{name} requires"] = [parameter.opts[0] for parameter in parameters if parameter.required]
        arguments = [parameter for parameter in parameters if isinstance(parameter, click.Argument)]
        for position, argument in enumerate(arguments):
            facts[f"{name} argument {position}"] = "many" if argument.nargs == -1 else "one"
        for option in (parameter for parameter in parameters if isinstance(parameter, click.Option)):
            kind = "switch" if option.is_flag else "value"
            if isinstance(option.default, str | int | float) and not option.is_flag:
                kind += f", default {option.default!r}"
            for flag in option.opts + option.secondary_opts:
                facts[f"{name} {flag}"] = kind
                facts |= {f"{name} {flag} {word}": "exists" for word in getattr(option.type, "choices", ())}
    return facts


def pipeline_keys():
    facts = {f"use: {case.method}": "exists" for case in CASES.values()}
    for prefix, keys in {"": PipelineKeys, "input.": InputKeys, "steps.NAME.": StepKeys}.items():
        fields = keys.model_fields
        facts[f"{prefix} requires"] = [name for name, field in fields.items() if field.is_required()]
        for name, field in fields.items():
            facts[prefix + name] = "required" if field.is_required() else f"default {field.default!r}"
    return facts


def fitted_attributes(name):
    model = fitted_case(name)
    names = [attribute for attribute in dir(model) if attribute.endswith("_") and attribute[0] != "_"]
    return [attribute for attribute in names if hasattr(model, attribute)]


PARTS = {part.__name__: part for part in (python_names, result_types, commands, pipeline_keys)}


def released():
    return json.loads(SNAPSHOT.read_text())


@pytest.mark.parametrize("part", PARTS)
def test_what_was_released_is_unchanged(part):
    found, expected = PARTS[part](), released()[part]
    assert {name: found.get(name) for name in expected} == expected


@pytest.mark.parametrize("name", CASES)
def test_no_fitted_attribute_is_lost(name):
    expected = released()["fitted_attributes"].get(name, ["labels_"])
    assert set(expected) - set(fitted_attributes(name)) == set()


def record():
    parts = {name: part() for name, part in PARTS.items()}
    parts["fitted_attributes"] = {name: fitted_attributes(name) for name in CASES}
    sections = []
    for part, facts in parts.items():
        lines = [f"  {json.dumps(name)}: {json.dumps(facts[name])}" for name in sorted(facts)]
        sections.append(f" {json.dumps(part)}: {{\n" + ",\n".join(lines) + "\n }")
    SNAPSHOT.write_text("{\n" + ",\n".join(sections) + "\n}\n")


if __name__ == "__main__":
    record()
