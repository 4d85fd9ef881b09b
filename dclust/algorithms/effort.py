"""The parameter `effort` trades the last fraction of a percent of the inertia for time.

Where clusters overlap, Lloyd's iteration takes a hundred passes or more to converge, and all but the first
few gain almost nothing. An `Effort` says how the sample is searched, and when to stop. None of its figures
depends on the memory or the threads, so a result does not either.
"""

import sys
from dataclasses import dataclass, replace
from typing import Any

from dclust.algorithms.iteration import IterationResult
from dclust.wording import counted


@dataclass(frozen=True)
class Effort:
    """How hard a fit with the default start works."""

    name: str
    max_breathing_k: int  # up to this K the sample is searched by breathing, and beyond by split and merge
    rows_per_cluster: int  # of the sample for split and merge, if that is affordable
    sample_rounds: int  # of split and merge on the whole sample, unless clusters are still clearly missed
    sample_work: int  # the multiply-adds allowed for further steps of Lloyd's iteration on that sample
    max_excess: float  # the fraction of the error that an approximate assignment may add
    min_gain: float  # the fit stops when an update saves less than this fraction of the error
    max_passes: int  # or after this many passes, beside those that profile the columns and label the rows

    @property
    def converges(self) -> bool:
        """Whether the fit runs until `tol` or `max_iter` stops it."""
        return not self.min_gain


FAST = Effort(
    "fast",
    max_breathing_k=0,
    rows_per_cluster=32,
    sample_rounds=2,
    sample_work=0,
    max_excess=0.06,
    min_gain=1e-3,
    max_passes=3,
)
DEFAULT = Effort(
    "default",
    max_breathing_k=128,
    rows_per_cluster=256,
    sample_rounds=5,
    sample_work=2**37,
    max_excess=0.008,
    min_gain=4e-5,
    max_passes=9,
)
FULL = Effort(
    "full",
    max_breathing_k=2048,
    rows_per_cluster=256,
    sample_rounds=8,
    sample_work=2**37,
    max_excess=0.005,
    min_gain=0,
    max_passes=sys.maxsize,
)
EFFORTS = {effort.name: effort for effort in (FAST, DEFAULT, FULL)}

# From this K on, a pass costs far more than reading the rows, so fewer of them pay.
LARGE_K = 2048
_FOR_LARGE_K = {
    FAST: replace(FAST, rows_per_cluster=24, sample_rounds=1, max_passes=1),
    DEFAULT: replace(DEFAULT, rows_per_cluster=48, sample_rounds=3, max_passes=6),
}


def effort_of(name: str, n_clusters: int) -> Effort:
    """Return the effort that this name stands for, with so many clusters."""
    effort = EFFORTS.get(str(name), FULL)
    return _FOR_LARGE_K.get(effort, effort) if n_clusters >= LARGE_K else effort


def early_stop_of(run: IterationResult[Any], effort: Effort, max_iter: int) -> str | None:
    """Return a sentence for the summary if the effort stopped the fit before it converged, or else None."""
    if effort.converges or run.settled or run.n_iter >= max_iter:
        return None
    iterations = counted(run.n_iter, "iteration")
    return (
        f"The fit stopped after {iterations} on all rows, because another would gain too little for "
        f'effort="{effort.name}"; effort="full" runs until it converges.'
    )
