"""The public measure of stability: whether other samples of the rows give the same clusters."""

from dataclasses import dataclass, replace
from itertools import combinations
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from dclust.data.frames import as_frame
from dclust.data.inputs import as_dataset
from dclust.engine.block import Array
from dclust.engine.reduction import Plan
from dclust.engine.sources import measured
from dclust.errors import InputError
from dclust.metrics import contingency
from dclust.metrics.contingency import Contingency, best_overlaps
from dclust.metrics.interpretation.asking import check_choice, check_whole
from dclust.metrics.interpretation.other_fitters import OtherFitter
from dclust.metrics.interpretation.resampling import SCHEMES, Copy, Fitter, Outcome, on_uniform_rows, resample

if TYPE_CHECKING:
    import pandas as pd

_COPIES, _FOLDS, _MOST_COPIES, _MOST_PAIRED = 20, 10, 1000, 50
_INDICES = contingency.adjusted_rand, contingency.mirkin_mismatch, contingency.tchouproff


@dataclass(frozen=True, repr=False, eq=False)
class Stability:
    copies: "pd.DataFrame"  # each against the base
    clusters: "pd.DataFrame"  # of the base: the size, and the best overlap with a cluster of a copy
    pairs: "pd.DataFrame | None"  # of copies, on their common rows and on all
    yardstick: "Stability | None"  # the same on uniform rows

    @property
    def summary(self) -> "pd.DataFrame":
        """The mean and the standard deviation, over the copies, of each of their figures."""
        summary = self.copies.agg(["mean", "std"]).T
        return summary.assign(uniform=self.yardstick.copies.mean()) if self.yardstick else summary

    def __repr__(self) -> str:
        return (
            f"{len(self.copies)} copies against the base\n{self.summary.round(4)}\n\n{self.clusters.round(3)}"
        )


def stability(
    X: Any,
    estimator: Any,
    *,
    scheme: str = "subsample",
    n_copies: int | None = None,
    size: float = 0.8,
    pairwise: bool = False,
    yardstick: bool = False,
    sample_weight: Any = None,
    random_state: int = 0,
) -> Stability:
    """Fit all rows and then copies of them, and compare. The estimator itself is left as it is.

    `scheme` is "subsample", of `size` as a share or a number of rows; "bootstrap"; or "folds" or
    "interleaved", where each copy lacks one fold. `pairwise` compares the copies with each other too, and
    `yardstick` repeats all on uniform rows. `estimator` may be another package's, or a function from rows to
    labels.
    """
    check_choice("scheme", scheme, SCHEMES)
    usual = _FOLDS if scheme in ("folds", "interleaved") else _COPIES
    most = _MOST_PAIRED if pairwise else _MOST_COPIES
    count = usual if n_copies is None else check_whole("n_copies", n_copies, 2, most)
    seed = check_whole("random_state", random_state, 0)
    X = as_frame(X)
    refitting = estimator if hasattr(type(estimator), "run_refits") else OtherFitter(estimator, X)
    dataset = as_dataset(X, sample_weight, None)
    dataset = replace(dataset, _table=measured(dataset._table))
    if yardstick and refitting is not estimator and dataset._tabular:
        raise InputError(
            "X is a table, but another package's estimator has a yardstick only on a numeric array"
        )
    copies = [Copy(scheme, seed, number, count, _share(size, dataset.n_rows)) for number in range(count)]

    def plan(fitter: Fitter) -> Plan[Stability]:
        outcome, reference = (yield from resample(fitter, copies, pairwise)), None
        if yardstick:
            profile = outcome.fits[0].geometry.profile
            reference = _result(
                (yield from on_uniform_rows(resample(fitter, copies, pairwise), profile, seed))
            )
        return replace(_result(outcome), yardstick=reference)

    result: Stability = refitting.run_refits(dataset, plan)
    return result


def _share(size: Any, n_rows: int) -> float:
    share = float(size) / (n_rows if isinstance(size, Integral) else 1) if isinstance(size, Real) else 0.0
    if not (share < 1 and share * n_rows > 1):
        raise InputError(
            f"size is {size!r}; give a share below 1, or a number of rows from 2 to {n_rows - 1:,}"
        )
    return share


def _result(outcome: Outcome) -> Stability:
    import pandas as pd

    fits, (sizes, sums, with_base, on_common_rows, on_all_rows) = outcome
    factors = fits[0].geometry.space.point_factors
    base, *others = (
        fit.geometry.best_points(own, fit.geometry.grand_centre)[~own.empty] * factors
        for fit, own in zip(fits, sums, strict=True)
    )
    copies = pd.DataFrame(map(_agreement, with_base)).rename_axis("copy")
    copies["centre_distance"] = [_centre_distance(base, own) for own in others]
    copies["n_clusters"] = [len(own) for own in others]
    overlaps = pd.DataFrame([best_overlaps(table, len(sizes)) for table in with_base])
    clusters = pd.DataFrame({"size": sizes, "jaccard": overlaps.mean(), "std": overlaps.std()})
    pairs = None
    if on_all_rows:
        index = pd.MultiIndex.from_tuples(combinations(range(len(others)), 2), names=["first", "second"])
        tables = {"common": on_common_rows, "all": on_all_rows}
        pairs = pd.concat(
            {rows: pd.DataFrame(map(_agreement, own), index) for rows, own in tables.items()}, axis=1
        )
    return Stability(copies, clusters[sizes > 0].rename_axis("cluster"), pairs, None)


def _agreement(table: Contingency) -> dict[str, float]:
    return {index.__name__: index(table) if table.n > 1 else np.nan for index in _INDICES}


def _centre_distance(base: Array, other: Array) -> float:
    """Mirkin's adc: the mean squared distance from a centre of the base to the nearest of the other fit."""
    return float(cdist(base, other, "sqeuclidean").min(axis=1).mean()) if len(base) and len(other) else np.nan
