"""The measures by name, and how one is stored."""

from dataclasses import fields

import numpy as np

from dclust.data.proximity.binary import COEFFICIENTS, Binary
from dclust.data.proximity.measure import Measure
from dclust.data.proximity.mixed import Gower
from dclust.data.proximity.numeric import POWERS, Cosine, Mahalanobis, Minkowski
from dclust.engine.block import Array

MEASURES: dict[str, type[Measure]] = {
    **dict.fromkeys([*POWERS, "minkowski"], Minkowski),
    "mahalanobis": Mahalanobis,
    "cosine": Cosine,
    "gower": Gower,
    "hamming": Gower,
    **dict.fromkeys(COEFFICIENTS, Binary),
}


def measure_arrays(measure: Measure) -> dict[str, Array]:
    """Return the fields of a measure as arrays, which `measure_from` takes."""
    return {field.name: np.asarray(getattr(measure, field.name)) for field in fields(measure)}


def measure_from(metric: str, arrays: dict[str, Array]) -> Measure:
    stored = (arrays[field.name] for field in fields(MEASURES[metric]))
    return MEASURES[metric](*(values if values.ndim else values.item() for values in stored))
