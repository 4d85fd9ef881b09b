"""Stability says whether other samples of the rows give the same clusters, for any estimator or function."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import clone

from dclust.algorithms import contingency
from dclust.algorithms.contingency import Contingency, best_overlaps
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.profile import Profiling
from dclust.data.scaling import standardized
from dclust.engine.block import Array, Block
from dclust.engine.executor import Executor
from dclust.engine.per_row import Gather
from dclust.engine.reduction import Plan, Result
from dclust.engine.sources import with_known_lengths
from dclust.errors import InputError
from dclust.explain.resampling import SCHEMES, Copy, CopyFit, CopyResult, Fitter, on_uniform_rows, resample
from dclust.explain.tables import check_choice, check_whole
from dclust.io.arrays import is_instance
from dclust.io.frames import as_frame
from dclust.io.inputs import as_dataset
from dclust.io.labels.open import open_labels

if TYPE_CHECKING:
    import pandas as pd


# Resampling for an estimator of another package, or a function. Each copy's rows are handed over.


@dataclass(frozen=True)
class OtherFitter:
    estimator: Any
    X: Any

    def __post_init__(self) -> None:
        if isinstance(self.estimator, type) or not (
            hasattr(self.estimator, "fit") or callable(self.estimator)
        ):
            raise InputError(
                f"estimator is {self.estimator!r:.60}; give one such as dclust.KMeans(5), or a function from "
                "rows to labels"
            )
        if not isinstance(self.X, np.ndarray) and not is_instance(self.X, "pandas", "DataFrame"):
            raise InputError(
                "X is neither a NumPy array nor a pandas frame, which this estimator needs; load it, or use "
                "one of dclust's estimators"
            )

    def run_refits(self, dataset: Dataset, plan_of: Callable[[Fitter], Plan[Result]]) -> Result:
        if dataset.table.weights is not None:
            raise InputError("sample_weight is given, but only dclust's estimators are resampled with it")

        def fitter(copy: Copy | None) -> Plan[CopyFit]:
            profile = yield Profiling(dataset.schema.category_counts)
            # Plain arrays are read back, since the blocks may stand for other rows: those of a yardstick.
            is_plain = isinstance(self.X, np.ndarray) and not dataset.schema.categories
            X = (yield Gather(_numbers)) if is_plain else self.X
            labels = self._labels(X, np.ones(len(X), int) if copy is None else copy.repeats(0, len(X)))
            context = MetricContext(standardized(profile, "none"), profile, modal=False)
            return CopyFit(_Given(labels), max(int(labels.max()) + 1, 1), context)

        with Executor(dataset.table) as executor:
            return executor.run(plan_of(fitter))

    def _labels(self, X: Any, repeats: Array) -> Array:
        """Of all rows; -1 for one that was not drawn, unless the estimator can predict."""
        rows = np.repeat(np.arange(len(X)), repeats.astype(int))
        drawn = X[rows] if isinstance(X, np.ndarray) else X.iloc[rows]
        if not hasattr(self.estimator, "fit"):
            found = self.estimator(drawn)
        elif hasattr(fitted := clone(self.estimator, safe=False).fit(drawn), "predict"):
            found, rows = fitted.predict(X), np.arange(len(X))
        else:
            found = fitted.labels_
        labels = np.full(len(X), -1, np.int32)
        labels[rows] = open_labels(np.asarray(found), n_rows=len(rows), place="estimator").codes
        return labels


def _numbers(block: Block) -> Array:
    return block.numeric


@dataclass(frozen=True)
class _Given:
    labels: Array

    def __call__(self, block: Block) -> Array:
        return self.labels[block.start : block.start + len(block)]


# The public measure of stability: whether other samples of the rows give the same clusters.


_COPIES, _FOLDS, _MAX_COPIES, _MAX_PAIRED = 20, 10, 1000, 50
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
    most = _MAX_PAIRED if pairwise else _MAX_COPIES
    count = usual if n_copies is None else check_whole("n_copies", n_copies, 2, most)
    seed = check_whole("random_state", random_state, 0)
    X = as_frame(X)
    refitting = estimator if hasattr(type(estimator), "run_refits") else OtherFitter(estimator, X)
    dataset = as_dataset(X, sample_weight, None)
    dataset = replace(dataset, table=with_known_lengths(dataset.table))
    if yardstick and refitting is not estimator and dataset.tabular:
        raise InputError(
            "X is a table, but another package's estimator has a yardstick only on a numeric array"
        )
    copies = [Copy(scheme, seed, number, count, _share(size, dataset.n_rows)) for number in range(count)]

    def plan(fitter: Fitter) -> Plan[Stability]:
        outcome, reference = (yield from resample(fitter, copies, pairwise)), None
        if yardstick:
            profile = outcome.fits[0].context.profile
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


def _result(outcome: CopyResult) -> Stability:
    import pandas as pd

    fits, (sizes, sums, with_base, on_common_rows, on_all_rows) = outcome
    factors = fits[0].context.scaling.point_factors
    base, *others = (
        fit.context.best_points(own, fit.context.grand_center)[~own.empty] * factors
        for fit, own in zip(fits, sums, strict=True)
    )
    copies = pd.DataFrame(map(_agreement, with_base)).rename_axis("copy")
    copies["centre_distance"] = [_center_distance(base, own) for own in others]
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


def _center_distance(base: Array, other: Array) -> float:
    """Mirkin's adc: the mean squared distance from a center of the base to the nearest of the other fit."""
    return float(cdist(base, other, "sqeuclidean").min(axis=1).mean()) if len(base) and len(other) else np.nan
