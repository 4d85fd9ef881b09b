"""The public function `stability` says whether other samples of the rows give the same clusters.

`resampling.py` fits and compares the copies. An estimator of dclust runs those fits itself, in shared passes,
and `ExternalFitter` does so for any other estimator or function.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from numbers import Integral, Real
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, clone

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
from dclust.io.inputs import DataLike, as_dataset
from dclust.io.labels.open import open_labels

if TYPE_CHECKING:
    import pandas as pd

_COPIES, _FOLDS = 20, 10  # the default numbers of copies
_MAX_COPIES, _MAX_PAIRED = 1000, 50  # the most copies, and the most if every two are compared
_INDICES = contingency.adjusted_rand, contingency.mirkin_mismatch, contingency.tchouproff


@dataclass(frozen=True, repr=False, eq=False)
class Stability:
    """This is the result of `stability`. The base is the fit of all rows."""

    copies: "pd.DataFrame"  # a row for each copy, compared with the base
    clusters: "pd.DataFrame"  # the base's clusters: their sizes, and their best overlaps in the copies
    pairs: "pd.DataFrame | None"  # every two copies, compared on their common rows and on all
    yardstick: "Stability | None"  # the same results for uniform rows

    @property
    def summary(self) -> "pd.DataFrame":
        """Return the mean and the standard deviation, over the copies, of each of their figures."""
        summary = self.copies.agg(["mean", "std"]).T
        return summary.assign(uniform=self.yardstick.copies.mean()) if self.yardstick else summary

    def __repr__(self) -> str:
        return (
            f"{len(self.copies)} copies against the base\n{self.summary.round(4)}\n\n{self.clusters.round(3)}"
        )


def stability(
    X: DataLike,
    estimator: BaseEstimator | Callable[[Any], ArrayLike],
    *,
    scheme: str = "subsample",
    n_copies: int | None = None,
    size: float = 0.8,
    pairwise: bool = False,
    yardstick: bool = False,
    sample_weight: ArrayLike | None = None,
    random_state: int = 0,
) -> Stability:
    """Measure whether other samples of the rows give the same clusters.

    The estimator is fitted to all rows, which gives the base, and then to resampled copies of them. Each
    copy's clusters are compared with the base's.

    Parameters
    ----------
    X : array-like, dataframe, Dataset or path
        The rows, in any form that an estimator takes.
    estimator : estimator or callable
        The method to test, which is itself left unchanged. It may be another package's estimator, or a
        function from rows to labels; `X` must then be a NumPy array or a pandas frame, without weights.
    scheme : {"subsample", "bootstrap", "folds", "interleaved"}, default="subsample"
        How a copy is drawn. With "folds" each copy lacks one random fold. With "interleaved" it lacks one
        fold too, but row i is in fold i mod `n_copies`.
    n_copies : int, default=None
        The number of copies. By default it is 20, or 10 for the two schemes with folds.
    size : float or int, default=0.8
        The size of a subsample, as a fraction or as a number of rows.
    pairwise : bool, default=False
        Whether to compare the copies with each other too.
    yardstick : bool, default=False
        Whether to repeat everything on uniform rows of the same ranges, which have no clusters.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row, which counts as its number of repeats.
    random_state : int, default=0
        The seed from which the copies are drawn.

    Returns
    -------
    Stability
        An object with the frames `copies` (each copy's agreement with the base), `summary` (their means and
        standard deviations), `clusters` (each base cluster's size and mean best Jaccard overlap) and `pairs`,
        and with the `yardstick`'s own results. The last two are None unless they were requested.

    Notes
    -----
    `copies` compares each copy with the base on the copy's own rows, each counted once. It has
    "adjusted_rand", "mirkin_mismatch", "tchouproff", "n_clusters" and "centre_distance", which is the mean
    squared distance from a center of the base to the nearest of the copy. `pairs` has the three indices for
    every two copies, on their "common" rows and on "all". With a yardstick, `summary` has its means as
    "uniform". Clusters that are no more stable than those only cut up one cloud.

    In large data 80% of the rows hardly differ from all of them, so give `size` as a number. For another
    package's estimator, a yardstick needs a numeric array.

    For dclust's estimators a copy is only another set of weights, drawn from a hash of the row numbers, and
    "bootstrap" draws Poisson weights. So no data are copied. The copies keep the base's scaling, have seeds
    of their own, and share their passes, at least four at a time.

    References
    ----------
    .. [1] B. Mirkin, "Clustering: A Data Recovery Approach", 2nd edition, 2012, section 6.1.

    Examples
    --------
    >>> import numpy as np
    >>> from dclust import KMeans, metrics
    >>> X = np.r_[0:20, 100:120].reshape(-1, 1) / 10
    >>> metrics.stability(X, KMeans(2), n_copies=3).clusters["jaccard"].tolist()
    [1.0, 1.0]
    """
    check_choice("scheme", scheme, SCHEMES)
    default_count = _FOLDS if scheme in ("folds", "interleaved") else _COPIES
    max_count = _MAX_PAIRED if pairwise else _MAX_COPIES
    count = default_count if n_copies is None else check_whole("n_copies", n_copies, 2, max_count)
    seed = check_whole("random_state", random_state, 0)
    X = as_frame(X)
    refitting: Any = estimator if hasattr(type(estimator), "run_refits") else ExternalFitter(estimator, X)
    dataset = as_dataset(X, sample_weight, None)
    dataset = replace(dataset, table=with_known_lengths(dataset.table))
    if yardstick and refitting is not estimator and dataset.tabular:
        raise InputError(
            "X is a table, but with another package's estimator the yardstick needs a numeric array"
        )
    copies = [Copy(scheme, seed, number, count, _fraction(size, dataset.n_rows)) for number in range(count)]

    def plan(fitter: Fitter) -> Plan[Stability]:
        result, reference = (yield from resample(fitter, copies, pairwise)), None
        if yardstick:
            profile = result.fits[0].context.profile
            reference = _result(
                (yield from on_uniform_rows(resample(fitter, copies, pairwise), profile, seed))
            )
        return replace(_result(result), yardstick=reference)

    found: Stability = refitting.run_refits(dataset, plan)
    return found


def _fraction(size: Any, n_rows: int) -> float:
    """Return the size of a subsample as a fraction of the rows. An int is a number of rows."""
    fraction = float(size) / (n_rows if isinstance(size, Integral) else 1) if isinstance(size, Real) else 0.0
    if not (fraction < 1 and fraction * n_rows > 1):
        raise InputError(
            f"size is {size!r}; give a share below 1, or a number of rows from 2 to {n_rows - 1:,}"
        )
    return fraction


def _result(result: CopyResult) -> Stability:
    """Turn the comparison of the fits into the frames that users see."""
    import pandas as pd

    fits, (sizes, sums, with_base, on_common_rows, on_all_rows) = result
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
    """Return the indices by which two fits are compared, or NaN if they have under two rows in common."""
    return {index.__name__: index(table) if table.n > 1 else np.nan for index in _INDICES}


def _center_distance(base: Array, other: Array) -> float:
    """Return Mirkin's adc: the mean squared distance from a base center to the other fit's nearest."""
    return float(cdist(base, other, "sqeuclidean").min(axis=1).mean()) if len(base) and len(other) else np.nan


# Resampling for an estimator of another package, or a function.


@dataclass(frozen=True)
class ExternalFitter:
    """This class fits each copy by handing its rows to another package's estimator, or to a function."""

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
        """Run the plan that `plan_of` builds from a fitter, as `Estimator.run_refits` does."""
        if dataset.table.weights is not None:
            raise InputError(
                "sample_weight is given, but only dclust's own estimators can be resampled with weights; "
                "leave it out"
            )

        def fitter(copy: Copy | None) -> Plan[CopyFit]:
            profile = yield Profiling(dataset.schema.category_counts)
            # Plain arrays are read back, since the blocks may stand for other rows: those of a yardstick.
            is_plain = isinstance(self.X, np.ndarray) and not dataset.schema.categories
            X = (yield Gather(attrgetter("numeric"))) if is_plain else self.X
            labels = self._labels(X, np.ones(len(X), int) if copy is None else copy.repeats(0, len(X)))
            context = MetricContext(standardized(profile, "none"), profile, modal=False)
            return CopyFit(_GivenLabels(labels), max(int(labels.max()) + 1, 1), context)

        with Executor(dataset.table) as executor:
            return executor.run(plan_of(fitter))

    def _labels(self, X: Any, repeats: Array) -> Array:
        """Fit the drawn rows, and return a label for every row.

        A row that was not drawn gets -1, unless the estimator can predict.
        """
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


@dataclass(frozen=True)
class _GivenLabels:
    """This looks up a block's labels in a vector that holds those of all rows."""

    labels: Array

    def __call__(self, block: Block) -> Array:
        return self.labels[block.start : block.start + len(block)]
