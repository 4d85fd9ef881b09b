"""What a user may give as the number of clusters."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from dclust.base.parameters import Rule, whole
from dclust.errors import InputError

MOST_CANDIDATES = 1000
_RANGE = re.compile(r"\s*(\d{1,9})\s*:\s*(\d{1,9})\s*(?::\s*(\d{1,9})\s*)?")


def candidates(n_clusters: Any) -> Sequence[int] | None:
    """The K to try, in order; None for "auto". In "2:20" and "10:100:5" both ends count."""
    if isinstance(n_clusters, Integral):
        return [int(n_clusters)]
    if isinstance(n_clusters, str):
        if n_clusters == "auto":
            return None
        low, high, step = (int(part or 1) for part in _RANGE.split(n_clusters)[1:4])
        counts: Sequence[int] = range(low, high + 1, step) if step else ()
    else:
        counts = n_clusters
    shown = f"n_clusters is {str(n_clusters)[:40]!r}"
    if not len(counts) or (isinstance(counts, range) and counts.step < 0):
        raise InputError(f"{shown}, an empty or reversed range; give the lower end first, as in 2:20")
    if len(counts) > MOST_CANDIDATES:
        raise InputError(f"{shown}, over {MOST_CANDIDATES:,} values; give a step, as in 100:5000:100")
    if min(counts) < 1:
        raise InputError(f"{shown}; start the range at 1 or more")
    return sorted(set(map(int, counts)))


def _is_choice(value: Any) -> bool:
    if isinstance(value, str):
        is_well_formed = value == "auto" or _RANGE.fullmatch(value) is not None
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        is_well_formed = all(map(whole(0).allows, value))
    else:
        is_well_formed = isinstance(value, range)
    if is_well_formed:
        candidates(value)
    return is_well_formed


CLUSTER_COUNTS = whole(1) | Rule(_is_choice, "a range such as '2:20', or 'auto'")
