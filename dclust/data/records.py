"""A record is a dict in JSON's types, such as a run's summary or a part of its report data."""

import math
from typing import Any

import numpy as np

Record = dict[str, Any]


def plain(value: Any) -> Any:
    """Convert NumPy's values and tuples to JSON's types, with None for a number that is not finite."""
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype != object and np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
