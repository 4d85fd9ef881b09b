"""These functions read what the user gave as `n_clusters` and `criterion`: one K, a range or "auto"."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from dclust.algorithms import k_criteria
from dclust.errors import InputError

CHOICE_SEED = 0  # of the sample and the search behind a choice of K, which no `random_state` may change
MAX_CANDIDATES = 1000
RANGE_OF_COUNTS = re.compile(r"\s*(\d{1,9})\s*:\s*(\d{1,9})\s*(?::\s*(\d{1,9})\s*)?")
FIRST_TOP, LAST_TOP = 64, 256  # the upper end of the range of "auto": at first, and at most
CRITERION_NAMES = ("auto", *k_criteria.CHEAP, *k_criteria.COSTLY)


def candidates(n_clusters: Any) -> Sequence[int] | None:
    """Return the K to try, in order, or None for "auto". In "2:20" and "10:100:5" both ends count."""
    if isinstance(n_clusters, Integral):
        return [int(n_clusters)]
    if isinstance(n_clusters, str):
        if n_clusters == "auto":
            return None
        low, high, step = (int(part or 1) for part in RANGE_OF_COUNTS.split(n_clusters)[1:4])
        counts: Sequence[int] = range(low, high + 1, step) if step else ()
    else:
        counts = n_clusters
    shown = f"n_clusters is {str(n_clusters)[:40]!r}"
    if not len(counts) or (isinstance(counts, range) and counts.step < 0):
        raise InputError(f"{shown}, an empty or reversed range; give the lower end first, as in 2:20")
    if len(counts) > MAX_CANDIDATES:
        raise InputError(f"{shown}, over {MAX_CANDIDATES:,} values; give a step, as in 100:5000:100")
    if min(counts) < 1:
        raise InputError(f"{shown}; start the range at 1 or more")
    return sorted(set(map(int, counts)))


def largest_count(n_clusters: Any) -> int:
    """Return the largest K that will be tried at first, which sets the size of the sample."""
    return (candidates(n_clusters) or [FIRST_TOP])[-1]


def sample_seed(n_clusters: Any, seed: int) -> int:
    """Return the seed of a fit's sample: the user's, unless K is to be chosen on it."""
    return seed if isinstance(n_clusters, Integral) else CHOICE_SEED


def criteria_of(criterion: Any) -> list[str]:
    """Return the names that the parameter `criterion` stands for. The first of them decides."""
    if criterion == "all":
        return list(CRITERION_NAMES)
    return [criterion] if isinstance(criterion, str) else list(criterion)
