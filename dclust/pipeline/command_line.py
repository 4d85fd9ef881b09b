"""This module writes the shell command that repeats a run, which the summary and the report show.

The command holds no credentials, and all of a user's text in it is quoted so that none can run.
"""

import csv
import io
import json
import os
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from dclust.base.registry import new_estimator
from dclust.data.options import ReadOptions
from dclust.deploy.shell import holds_secret
from dclust.files.credentials import without_secrets
from dclust.files.portable import with_slashes
from dclust.io.captures import STANDARD_INPUT
from dclust.pipeline.steps import CONSENSUS, Definition, Step
from dclust.report.method_choice import parameters_of

_REMINDER = "# Credentials and storage options are not kept: add yours again.\n"
_LEFT_OUT = "..."
_AGAIN = "again"  # ends the name of the folder of a repeated run


def command_to_repeat(definition: Definition, out: str, suffix: str = _AGAIN) -> str:
    """Return a `dclust fit` command if flags can say it all, or else a pipeline file and a `dclust run`.

    It writes to a folder whose name is that of `out`, with the suffix.
    """
    steps = [replace(step, parameters=_shareable(step.parameters)) for step in definition.steps]
    reminder = _REMINDER * any(
        holds_secret(f"{key}={value}") for step in definition.steps for key, value in step.parameters.items()
    )
    flags = ["--hide-rows"] * definition.hide_rows
    if len(steps) == 1 and _fits_flags(definition):
        flags = [*_step_flags(steps[0], definition), *flags]
        if steps[0].use != "kmeans" or suffix != _AGAIN:  # among candidates, even the default is named
            flags = ["--method", steps[0].use, *flags]
        flags += ["--describe", _names(definition.describe)] if definition.describe else []
        flags += ["--like", _path(str(definition.like))] if definition.like else []
        return command_line("fit", definition.sources, flags, definition.options, out, reminder, suffix)
    keys = {
        "input": {"path": list(map(without_secrets, definition.sources)), **definition.options.to_json()},
        **({"scale": definition.scale} if definition.scale else {}),
        "seed": definition.seed,
        **({"describe": definition.describe} if definition.describe else {}),
    }
    file = _path(f"{os.path.basename(_beside(out, suffix))}.yaml")
    lines = [
        f"cat > {shlex.quote(file)} <<'END'",
        *(f"{key}: {_json(value)}" for key, value in keys.items()),
        "steps:",
        *(f"  {_json(step.name)}: {_json(_keys_of(step))}" for step in steps),
        "END",
        command_line("run", [file], flags, ReadOptions(), out, suffix=suffix),
    ]
    return (_reminder(definition.sources, definition.options) or reminder) + "\n".join(lines)


def commands_of_candidates(definition: Definition, result: dict[str, Any], out: str) -> list[str]:
    """Return the command that fits each candidate of a step that chose its method, each to its own folder."""
    commands, suffixes = [], Counter[str]()
    for candidate in result["method_choice"]["candidates"]:
        method, given = candidate["method"], parameters_of(candidate, result["parameters"].get("prepare"))
        scale, seed = given.get("scale", definition.scale), given.get("random_state", definition.seed)
        defaults = Step(method, method, {}).estimator(scale or "none", seed).json_params()
        own = {key: value for key, value in given.items() if key not in defaults or value != defaults[key]}
        if definition.options.text is not None and "metric" in defaults:  # or documents would get the cosine
            own.setdefault("metric", defaults["metric"])
        alone = replace(definition, steps=(Step(method, method, own),), scale=scale, seed=seed, like=None)
        suffixes[suffix := f"{method}-{candidate['n_clusters']}"] += 1
        commands.append(
            command_to_repeat(alone, out, suffix + f"-{suffixes[suffix]}" * (suffixes[suffix] > 1))
        )
    return commands


def command_line(
    name: str,
    paths: Sequence[str],
    flags: Sequence[str],
    options: ReadOptions,
    out: str,
    reminder: str = "",
    suffix: str = _AGAIN,
) -> str:
    """Return a quoted `dclust NAME` command, which writes to a folder beside `out`."""
    words = [
        "dclust",
        name,
        *map(_path, paths),
        *flags,
        *_reading_flags(options),
        "--out",
        _beside(out, suffix),
    ]
    return (_reminder([*paths, out], options) or reminder) + " ".join(map(_quoted, words))


def definition_in(summary: dict[str, Any]) -> Definition | None:
    """Rebuild the pipeline of a run whose summary has no command. Return None if no pipeline made the run."""
    recipe, steps = summary.get("input") or {}, []
    for name, result in summary["steps"].items():
        members, given = tuple(result.get("of", ())), result["parameters"]
        if result["use"] == CONSENSUS and not members:
            return None
        plain_estimator = (
            Step(name, result["use"], {}).estimator("", 0) if not members else new_estimator(CONSENSUS)
        )
        defaults = plain_estimator.json_params()
        own = {key: value for key, value in given.items() if key in defaults and value != defaults[key]}
        steps.append(Step(name, result["use"], own, members))
    if not recipe.get("files") or "earlier" in recipe["options"]:
        return None
    paths = tuple(file["path"] for file in recipe["files"])
    return Definition(paths, ReadOptions.of(**recipe["options"]), tuple(steps), summary["scale"])


def _shareable(parameters: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters in JSON's types, with "..." for any that may hold a secret."""
    plain = json.loads(json.dumps(parameters, default=_plain))
    return {key: _LEFT_OUT if holds_secret(f"{key}={value}") else value for key, value in plain.items()}


def _plain(value: Any) -> Any:
    """Convert a range, a frame or an array to lists. Anything else that JSON lacks becomes "..."."""
    if isinstance(value, range):
        return list(value)
    value = getattr(value, "values", value) if hasattr(value, "columns") else value
    return value.tolist() if hasattr(value, "tolist") else _LEFT_OUT


def _keys_of(step: Step) -> dict[str, Any]:
    """Return a step's keys as a pipeline file has them."""
    return {"use": step.use, **({"of": step.of} if step.of else {}), **step.parameters}


def _fits_flags(definition: Definition) -> bool:
    """Return whether the column names and the spellings of missing values can be written as flags."""
    options = definition.options
    names = (*(options.columns or ()), *options.ignore, *options.categorical, *definition.describe)
    return all(name.isprintable() and name.strip() for name in names) and "," not in "".join(options.na)


def _step_flags(step: Step, definition: Definition) -> Iterator[str]:
    """Yield the flags of `dclust fit` that give this step's parameters, scale and seed."""
    for key, value in step.parameters.items():
        specs = [value] if isinstance(value, str) else value
        if key == "prepare" and isinstance(specs, list) and all(isinstance(spec, str) for spec in specs):
            yield from (word for spec in specs for word in ("--prepare", spec))
            continue
        is_word = isinstance(value, str) and re.fullmatch(
            r"(?!(?i:true|false|null|none|nan|inf))[A-Za-z]\S*|\d+(:\d+)+", value
        )
        text = value if is_word else _json(value)
        yield from ("-k", text) if key == "n_clusters" and value is not None else ("--param", f"{key}={text}")
    if definition.scale and step.estimator(definition.scale, 0).takes_scale():
        yield from ("--scale", definition.scale)
    if definition.seed:
        yield from ("--seed", str(definition.seed))


def _reading_flags(options: ReadOptions) -> Iterator[str]:
    """Yield the flags that give these options for reading."""
    for key, value in replace(options, dates=None, earlier=None).to_json().items():  # no flag sets those
        if key in ("columns", "ignore", "feature_dims", "categorical"):
            value = _names(value)
        elif key == "delimiter":
            value = {"\t": "tab", " ": "whitespace"}.get(value, value)
        for each in value if key == "na" else [value]:
            yield from (f"--{key.replace('_', '-')}", str(each))


def _names(names: Sequence[str]) -> str:
    """Join the names of columns as a flag takes them."""
    line = io.StringIO()
    quoting: Any = csv.QUOTE_ALL if any(name != name.strip() for name in names) else csv.QUOTE_MINIMAL
    csv.writer(line, lineterminator="", quoting=quoting).writerow(names)
    return line.getvalue()


def _reminder(paths: Sequence[str], options: ReadOptions) -> str:
    """Return a comment that says that credentials were left out, or "" if there were none."""
    return _REMINDER * bool(options.storage_options or any(without_secrets(path) != path for path in paths))


def _beside(out: str, suffix: str) -> str:
    """Return a folder beside the run, since a command that named the run's own would be refused."""
    if "://" in out:
        start, _, path = without_secrets(out).rstrip("/").partition("://")
        return f"{start}://{path if '/' in path else f'{path}/run'}-{suffix}"  # not another bucket
    path = os.path.normpath(out)
    return with_slashes(
        f"{path if os.path.basename(path).strip('.') else os.path.join(path, 'run')}-{suffix}"
    )


def _path(path: str) -> str:
    """Return a path without its credentials, in a form that cannot be taken for a flag."""
    path = path if "://" in path else with_slashes(path)  # a backslash would have to be quoted
    return f"./{path}" if path.startswith("-") and path != STANDARD_INPUT else without_secrets(path)


def _quoted(word: str) -> str:
    """Quote a word for the shell. A control code would not survive a web page, so printf makes it."""
    if word.replace("\n", " ").isprintable():  # a query may have several lines
        return shlex.quote(word)
    return "\"$(printf '{}')\"".format("".join(f"\\{byte:03o}" for byte in os.fsencode(word)))


def _json(value: Any) -> str:
    """Return JSON on one line, in a form that is also valid YAML."""
    text = json.dumps(value, ensure_ascii=False)
    return "".join(
        letter if letter.isprintable() or ord(letter) > 0xFFFF else f"\\u{ord(letter):04x}" for letter in text
    )
