"""From a user's parameters to a measure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dclust.data.geometry import Geometry
from dclust.data.options import no_such
from dclust.data.profile import Profile
from dclust.data.proximity.catalogue import MEASURES
from dclust.data.proximity.measure import Measure, Setting
from dclust.data.schema import Schema
from dclust.engine.block import Array, Block
from dclust.errors import InputError

ColumnWeights = Mapping[Any, float] | None
ColumnNames = Sequence[Any] | str | None


def metric_for(metric: str, schema: Schema, place: str, *, names_columns: bool = False) -> str:
    """`names_columns`: whether some have a weight, or are asymmetric."""
    if metric == "auto":
        return "gower" if schema.categorical or names_columns else "euclidean"
    if schema.categorical and not MEASURES[metric].takes_categories:
        raise InputError(
            f"{place}: column {schema.categorical[0]} holds categories, which metric {metric!r} cannot use; "
            "ignore it, set metric to 'gower', or use kprototypes"
        )
    return metric


def check_options(metric: str, p: float, *, names_columns: bool) -> None:
    if p != 2 and metric != "minkowski":
        raise InputError(f"p is {p}, but metric is {metric!r}; set metric to 'minkowski'")
    if names_columns and metric not in ("auto", "gower", "hamming"):
        raise InputError(
            f"metric {metric!r} has no column_weights or asymmetric columns; set metric to 'gower'"
        )


def measure_of(
    metric: str,
    schema: Schema,
    profile: Profile,
    factors: Array,
    sample: Block,
    p: float = 2,
    column_weights: ColumnWeights = None,
    asymmetric: ColumnNames = None,
) -> Measure:
    roles = column_roles(schema, column_weights, asymmetric)
    names = schema.numeric + schema.categorical
    return MEASURES[metric].of(Setting(metric, names, profile, factors, sample, p, *roles))


def column_roles(
    schema: Schema, column_weights: ColumnWeights, asymmetric: ColumnNames, place: str = "input"
) -> tuple[Array, Array]:
    """Each column's weight and whether it is asymmetric, in the order of a measure's values."""
    positions = {name: at for at, name in enumerate(schema.numeric + schema.categorical)}

    def position(key: Any) -> int:
        is_place = str(key) not in positions and str(key).isdecimal() and int(key) < len(positions)
        if (name := schema.columns[int(key)] if is_place else str(key)) not in positions:
            raise no_such("column", name, list(schema.columns), place)
        return positions[name]

    weights, is_asymmetric = np.ones(len(positions)), np.zeros(len(positions), bool)
    for key, weight in (column_weights or {}).items():
        weights[position(key)] = weight
    keys = asymmetric or []
    is_asymmetric[[position(key) for key in (keys.split(",") if isinstance(keys, str) else keys)]] = True
    if not weights.any():
        raise InputError("column_weights are all zero; give some column a weight")
    return weights, is_asymmetric


def fitted_measure(
    metric: str, schema: Schema, geometry: Geometry, sample: Block, place: str, *options: Any
) -> Measure:
    """`options` are the parameters of `MEASURE_RULES`, in order."""
    measure = measure_of(metric, schema, geometry.profile, geometry.space.factors, sample, *options)
    if not measure.measurable(sample).any():
        raise InputError(f"{place}: (nearly) every row is zero, and so has no cosine; check the input")
    return measure
