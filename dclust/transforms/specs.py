"""A spec names a transform: as text such as "pca:8", as a mapping with the key `use`, or as a transformer."""

import datetime
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dclust.data.options import no_such, quoted
from dclust.errors import InputError
from dclust.transforms.auto import Auto
from dclust.transforms.catalog import PCA, Clip, Date, Geo, Log, MissingCodes, Normalize, Quantile, Weight
from dclust.transforms.transformer import Transformer, split_names

TRANSFORMERS: dict[str, type[Transformer]] = {
    kind.name: kind for kind in (Auto, Log, Quantile, Clip, Normalize, Weight, PCA, Date, Geo, MissingCodes)
}


def transformers_of(prepare: Any) -> list[Transformer]:
    """Return the checked transformers that a value of `prepare` stands for: no spec, one, or a list."""
    transformers = [transformer_of(spec) for spec in _listed(prepare)]
    if sum(each.name == "auto" for each in transformers) > 1:
        raise InputError("prepare: auto is named twice; name it once")
    return transformers


def transformer_of(spec: Any) -> Transformer:
    """Return the checked transformer of one spec."""
    if isinstance(spec, str):
        name, _, text = spec.partition(":")
        kind, items = _kind_of(name), split_names(text)
        if items and kind is Auto:
            raise InputError(f"prepare: {quoted(spec)} has more than auto takes; give auto alone")
        spec = kind(**kind.parameters_in(items))
    elif isinstance(spec, Mapping) and isinstance(spec.get("use"), str):
        kind, parameters = _kind_of(spec["use"]), {key: spec[key] for key in spec if key != "use"}
        known = list(kind().get_params())
        for key in (key for key in parameters if key not in known):
            raise no_such("parameter", str(key), known or ["use"], kind.name)
        spec = kind(**parameters)
    if not isinstance(spec, Transformer):
        shown = " ".join(repr(spec).split())[:60]
        raise InputError(
            f"prepare: {shown} is no transform of dclust; give text such as 'log:spend', a mapping such as "
            "{use: log}, or one of dclust.transforms"
        )
    spec.check_parameters()
    return spec


def _kind_of(name: str) -> type[Transformer]:
    if (kind := TRANSFORMERS.get(name.strip().lower())) is None:
        raise no_such("transform", name, list(TRANSFORMERS), "prepare")
    return kind


def _listed(prepare: Any) -> list[Any]:
    if prepare is None:
        return []
    return list(prepare) if isinstance(prepare, list | tuple) else [prepare]


def specs_as_json(prepare: Any) -> Any:
    """Return a value of `prepare` in JSON's types, which stands for the same transformers."""
    if isinstance(prepare, str):
        return prepare
    return [spec if isinstance(spec, str) else _as_mapping(transformer_of(spec)) for spec in _listed(prepare)]


def _as_mapping(transformer: Transformer) -> dict[str, Any]:
    defaults = _plain(type(transformer)().get_params())
    given = _plain(transformer.get_params())
    return {"use": transformer.name} | {key: value for key, value in given.items() if value != defaults[key]}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        pairs = [[_plain(key), _plain(item)] for key, item in value.items()]
        return dict(pairs) if all(isinstance(key, str) for key in value) else pairs  # JSON's keys are texts
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)
    if isinstance(value, np.generic):
        return value.item()
    is_list = isinstance(value, Iterable) and not isinstance(value, str)
    return [_plain(item) for item in value] if is_list else value
