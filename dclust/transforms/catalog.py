"""The transformers that users name: their parameters, and how each is fitted."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from dclust import wording
from dclust.data.options import listed, quoted
from dclust.data.preparation import Preparation
from dclust.data.profile import Profile
from dclust.data.scaling import SCALES, numeric_factors
from dclust.engine.block import LARGEST_VALUE, Array
from dclust.engine.reduction import Plan
from dclust.errors import InputError
from dclust.io.dates import DatesWanted
from dclust.io.text import iso_days
from dclust.transforms.components import MAX_EXACT_COLUMNS
from dclust.transforms.fitted import (
    PERIODS,
    FittedClip,
    FittedDate,
    FittedGeo,
    FittedLog,
    FittedMissing,
    FittedNormalize,
    FittedPCA,
    FittedQuantile,
    FittedSparseLog,
    FittedSparseNormalize,
    FittedTruncatedSVD,
    FittedWeight,
)
from dclust.transforms.fitting import MAX_SAMPLE_ROWS, Fitting
from dclust.transforms.signs import coordinates_among, names_of
from dclust.transforms.transformer import Transformer, number_in

_MAX_WEIGHT = 1e12


def _is_number(value: Any, low: float, high: float, kind: type = Real) -> bool:
    """Tell whether this is a number of this kind, from `low` to `high`. True and False are none."""
    is_of_kind = isinstance(value, kind) and not isinstance(value, bool)
    return is_of_kind and bool(low <= value <= high)


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | np.ndarray) else [value]


class Log(Transformer):
    """Take logarithms, so that amounts are compared by their ratios.

    The result is ``sign(x) * log1p(abs(x) / unit)``, so zero stays zero and a negative value keeps its sign.
    It needs no pass over the rows, and sparse rows stay sparse.

    Parameters
    ----------
    columns : list of str or int, default=None
        The columns to change, by name or position. None means all numeric ones.
    unit : float, default=1.0
        Values far below this are hardly changed. Lower it for amounts that are mostly less than 1.

    Examples
    --------
    >>> from dclust.transforms import Log
    >>> Log().fit_transform([[0.0], [99.0], [-99.0]]).round(2).tolist()
    [[0.0], [4.61], [-4.61]]
    """

    name = "log"
    takes_sparse = True

    def __init__(self, columns: Any = None, *, unit: float = 1.0) -> None:
        self.columns = columns
        self.unit = unit

    def check_parameters(self) -> None:
        super().check_parameters()
        if not _is_number(self.unit, 1e-100, 1e100):
            raise self._bad("unit", "a number above 0")

    def plan_sparse(self, fitting: Fitting) -> None:
        fitting.add(FittedSparseLog((), float(self.unit)))
        fitting.say("Took logarithms of the stored values, so zeros stay zeros.")

    def plan(self, fitting: Fitting) -> None:
        columns = fitting.numeric(self.name, self.requested)
        fitting.add(FittedLog(columns, np.full(len(columns), float(self.unit))))
        fitting.say(f"Took logarithms of {names_of(columns)}.")


class Quantile(Transformer):
    """Replace each value by the fraction of rows that lie below it, so that only its rank counts.

    The quantiles are those of all rows, or of a sample if there are more than 100,000. With over 41 columns
    that limit is lower. Up to it, the result is that of scikit-learn's `QuantileTransformer`.

    Parameters
    ----------
    columns : list of str or int, default=None
        The columns to change, by name or position. None means all numeric ones.
    n_quantiles : int, default=1000
        How many quantiles are kept, if there are so many rows. Values between them are interpolated.

    Attributes
    ----------
    quantiles_ : ndarray of shape (n_quantiles, n_columns)
        The quantiles of each changed column.

    Examples
    --------
    >>> from dclust.transforms import Quantile
    >>> Quantile().fit_transform([[1.0], [20.0], [5000.0]]).tolist()
    [[0.0], [0.5], [1.0]]
    """

    name = "quantile"
    leading_number = "n_quantiles"

    def __init__(self, columns: Any = None, *, n_quantiles: int = 1000) -> None:
        self.columns = columns
        self.n_quantiles = n_quantiles

    def check_parameters(self) -> None:
        super().check_parameters()
        if not _is_number(self.n_quantiles, 2, MAX_SAMPLE_ROWS, Integral):
            raise self._bad("n_quantiles", f"a whole number from 2 to {MAX_SAMPLE_ROWS:,}")

    def plan(self, fitting: Fitting) -> Plan[None]:
        columns = fitting.numeric(self.name, self.requested)
        distributions = yield from fitting.distributions(columns)
        count = max(min(int(self.n_quantiles), round(max(own.weights.sum() for own in distributions))), 2)
        levels = np.arange(count) / (count - 1)
        quantiles = [own.quantiles(levels) if len(own.values) else np.zeros(count) for own in distributions]
        fitting.add(FittedQuantile(columns, np.maximum.accumulate(np.column_stack(quantiles))))
        fitting.say(f"Replaced the values of {names_of(columns)} by their quantiles.")

    def _fitted_attributes(self, preparation: Preparation) -> dict[str, Any]:
        [fitted] = (each for each in preparation.transforms if isinstance(each, FittedQuantile))
        return {"quantiles_": fitted.quantiles.copy()}


class Clip(Transformer):
    """Move the most extreme values of each column to a quantile, so that outliers cannot claim a cluster.

    The quantiles are those of all rows, or of a sample if there are more than 100,000.

    Parameters
    ----------
    columns : list of str or int, default=None
        The columns to change, by name or position. None means all numeric ones.
    tail : float, default=0.01
        The fraction of the rows at each end whose values are moved.

    Attributes
    ----------
    low_, high_ : ndarray of shape (n_columns,)
        The bounds of each changed column.

    Examples
    --------
    >>> from dclust.transforms import Clip
    >>> Clip(tail=0.25).fit_transform([[1.0], [2.0], [3.0], [4.0], [500.0]]).ravel().tolist()
    [2.0, 2.0, 3.0, 4.0, 4.0]
    """

    name = "clip"
    leading_number = "tail"

    def __init__(self, columns: Any = None, *, tail: float = 0.01) -> None:
        self.columns = columns
        self.tail = tail

    def check_parameters(self) -> None:
        super().check_parameters()
        if not _is_number(self.tail, 0, 0.5) or self.tail == 0.5:
            raise self._bad("tail", "the fraction of rows at each end, below 0.5, such as 0.01")

    def reserve(self, fitting: Fitting) -> None:
        """Leave the columns open to `auto`, since clipping does not remove skew."""

    def plan(self, fitting: Fitting) -> Plan[None]:
        columns = fitting.numeric(self.name, self.requested)
        bounds = [
            own.quantiles([self.tail, 1 - self.tail]) if len(own.values) else [-np.inf, np.inf]
            for own in (yield from fitting.distributions(columns))
        ]
        fitting.add(FittedClip(columns, *np.array(bounds).T.copy()))
        fitting.say(f"Clipped the lowest and the highest {100 * self.tail:g}% of {names_of(columns)}.")

    def _fitted_attributes(self, preparation: Preparation) -> dict[str, Any]:
        [fitted] = (each for each in preparation.transforms if isinstance(each, FittedClip))
        return {"low_": fitted.low.copy(), "high_": fitted.high.copy()}


class Normalize(Transformer):
    """Divide each row by its Euclidean length, so that its proportions count and its size does not.

    A row of zeros stays as it is, and so does a missing value. An estimator's `scale` treats these columns as
    one, so it keeps the proportions. Sparse rows stay sparse.

    Parameters
    ----------
    columns : list of str or int, default=None
        The columns to change, by name or position. None means all numeric ones.

    Examples
    --------
    >>> from dclust.transforms import Normalize
    >>> Normalize().fit_transform([[3.0, 4.0], [300.0, 400.0]]).round(2).tolist()
    [[0.6, 0.8], [0.6, 0.8]]
    """

    name = "normalize"
    takes_sparse = True

    def __init__(self, columns: Any = None) -> None:
        self.columns = columns

    def plan_sparse(self, fitting: Fitting) -> None:
        fitting.add(FittedSparseNormalize(()))
        fitting.say("Brought each row to a length of 1.")

    def plan(self, fitting: Fitting) -> None:
        columns = fitting.numeric(self.name, self.requested)
        fitting.add(FittedNormalize(columns))
        fitting.say(f"Brought each row of {names_of(columns)} to a length of 1.")


class Weight(Transformer):
    """Make some columns count more or less than the others.

    A column's differences are multiplied by its weight. In an estimator that holds after scaling, and a
    categorical column may have a weight too. Weights have no effect where a method finds the columns' scales
    itself, as a Gaussian mixture and Gower's distance do.

    Parameters
    ----------
    weights : dict of str or int to float, default=None
        The weight of each column that is to have one, by name or position. It must be given.

    Examples
    --------
    >>> from dclust.transforms import Weight
    >>> Weight({1: 2}).fit_transform([[1.0, 1.0], [3.0, 5.0]]).tolist()
    [[1.0, 2.0], [3.0, 10.0]]
    """

    name = "weight"

    def __init__(self, weights: Mapping[Any, float] | None = None) -> None:
        self.weights = weights

    @classmethod
    def parameters_in(cls, items: list[str]) -> dict[str, Any]:
        pairs = [item.rpartition("=") for item in items]
        if not pairs or not all(name and number_in(weight) is not None for name, _, weight in pairs):
            raise InputError("weight: give each column with its weight, as in weight:income=2,age=0.5")
        return {"weights": {name.strip(): number_in(weight) for name, _, weight in pairs}}

    def check_parameters(self) -> None:
        weights = self._by_column()
        if not weights or not all(isinstance(key, str | Integral) for key in weights):
            raise self._bad("weights", "a mapping from columns to numbers, such as {'income': 2}")
        if not all(_is_number(weight, 1 / _MAX_WEIGHT, _MAX_WEIGHT) for weight in weights.values()):
            raise self._bad("weights", "numbers above 0, and leave a column out with --ignore")

    def _by_column(self) -> dict[Any, Any]:
        """Return the weights, which a saved model may hold as pairs, or nothing if they are malformed."""
        try:
            return dict(self.weights or {})
        except (TypeError, ValueError):
            return {}

    def reserve(self, fitting: Fitting) -> None:
        """Leave the columns open to `auto`, since a weight applies to its result."""

    def plan(self, fitting: Fitting) -> None:
        given = self._by_column().items()
        weights = {name: float(weight) for key, weight in given for name in fitting.named(self.name, [key])}
        categorical = tuple(name for name in weights if name in fitting.schema.categories)
        if fitting.scale is None:  # only a scaling can weigh them
            fitting.refuse_categories(self.name, categorical)
        numeric = fitting.numeric(self.name, [name for name in weights if name not in categorical])
        own, theirs = (tuple(weights[name] for name in names) for names in (numeric, categorical))
        fitting.add(FittedWeight(numeric, np.array(own), categorical, theirs))
        shown = [f"{wording.name(name)} by {weight:g}" for name, weight in weights.items()]
        fitting.say(f"Weighted {wording.series(shown)}.")


class PCA(Transformer):
    """Replace columns by their leading principal components, for data of any size.

    Up to 1,024 columns, it takes two passes and gives what scikit-learn's `PCA` does. For more, it iterates
    [1]_, with a pass for each iteration. A missing value counts as its column's mean.

    Sparse rows are not centered, since that would fill in their zeros. Their components are those of a
    truncated singular value decomposition, as in scikit-learn's `TruncatedSVD`, and take up to 13 passes.

    Parameters
    ----------
    n_components : int or float, default=None
        The number of components, or a fraction below 1: the share of the variance that they must keep. It
        must be given.
    columns : list of str or int, default=None
        The columns to replace, by name or position. None means all numeric ones.
    scale : {"none", "zscore", "range"}, default=None
        How the columns are scaled first. None means the estimator's `scale`, or "none" without an estimator.
        The components are not scaled again.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_columns)
        The directions, of unit length, in the scaled columns.
    explained_variance_ : ndarray of shape (n_components,)
        The variance along each.
    explained_variance_ratio_ : ndarray of shape (n_components,)
        The share of the whole variance that lies along each.
    mean_ : ndarray of shape (n_columns,)
        The mean of each column, or zeros for sparse rows, from which nothing is subtracted.
    singular_values_ : ndarray of shape (n_components,)
        The singular values. Only a fit on sparse rows has them.
    n_components_ : int
        The number of components.

    Notes
    -----
    Past 1,024 columns it takes at most 13 passes. If many components have nearly equal variance, it stops
    there and says that they are approximate. For sparse rows, its memory grows with the number of components
    times the number of columns that hold a value.

    Fitting uses BLAS and LAPACK, so it gives the same bits only among machines with one kind of CPU and one
    build of NumPy. Between kinds, the components may differ in their last bits, and by more where two have
    nearly the same variance. Once fitted, it gives the same bits everywhere.

    References
    ----------
    .. [1] C. Musco and C. Musco, "Randomized block Krylov methods for stronger and faster approximate
       singular value decomposition", Advances in Neural Information Processing Systems 28, 2015.

    Examples
    --------
    >>> from dclust.transforms import PCA
    >>> pca = PCA(1).fit([[0.0, 0.0], [3.0, 4.0], [6.0, 8.0]])
    >>> pca.components_.round(2).tolist(), pca.transform([[6.0, 8.0]]).round(2).tolist()
    ([[0.6, 0.8]], [[5.0]])
    """

    name = "pca"
    takes_sparse = True
    leading_number = "n_components"

    def __init__(self, n_components: Any = None, *, columns: Any = None, scale: str | None = None) -> None:
        self.n_components = n_components
        self.columns = columns
        self.scale = scale

    def check_parameters(self) -> None:
        super().check_parameters()
        is_share = _is_number(self.n_components, 0, 1) and self.n_components not in (0, 1)
        if not (is_share or _is_number(self.n_components, 1, 2**31, Integral)):
            raise self._bad("n_components", "their number, as in pca:8, or a share of the variance below 1")
        if self.scale is not None and self.scale not in SCALES:
            raise self._bad("scale", f"one of {', '.join(SCALES)}")

    def reserve(self, fitting: Fitting) -> None:
        """Leave the columns open to `auto`, since the components are found from its result."""

    def plan(self, fitting: Fitting) -> Plan[None]:
        columns = fitting.numeric(self.name, self.requested, keeps_shapes=True)
        profile, factors, count = yield from self._measure(fitting, columns)
        found = yield from fitting.components(columns, profile, factors, count)
        names, share = self._kept(fitting, found.variances, found.total_variance)
        # Like scikit-learn's, these are the variances of a sample, with one degree of freedom less.
        unbiased = profile.weight / (profile.weight - 1) if profile.weight >= 2 else 1.0
        vectors, variances = found.vectors[: len(names)].copy(), found.variances[: len(names)] * unbiased
        fitting.add(
            FittedPCA(
                columns, names, profile.means, factors, vectors, variances, found.total_variance * unbiased
            )
        )
        fitting.say(
            _replaced(
                len(columns), wording.counted(len(names), "principal component"), share, found.has_converged
            )
        )

    def plan_sparse(self, fitting: Fitting) -> Plan[None]:
        columns = fitting.schema.numeric
        profile, factors, count = yield from self._measure(fitting, columns)
        positions, vectors, squares, has_converged = yield from fitting.singular_vectors(
            profile, factors, count
        )
        means = np.einsum("kc,c->k", vectors, (profile.means * factors)[positions])
        variances, total = np.maximum(squares - means**2, 0), math.fsum(profile.variances * factors**2)
        names, share = self._kept(fitting, variances, total)
        kept, singular_values = slice(len(names)), np.sqrt(squares * profile.weight)
        parts = factors[positions], vectors[kept].copy(), variances[kept], singular_values[kept]
        fitting.add(FittedTruncatedSVD((), names, len(columns), positions.astype(np.float64), *parts, total))
        components = f"{wording.counted(len(names), 'component')} of a truncated SVD"
        fitting.say(_replaced(len(columns), components, share, has_converged))

    def _measure(self, fitting: Fitting, columns: tuple[str, ...]) -> Plan[tuple[Profile, Array, int]]:
        """Return the columns' profile, the factors that scale them, and how many components to find."""
        is_share = not isinstance(self.n_components, Integral)
        count = len(columns) if is_share else int(self.n_components)
        if count > len(columns):
            raise fitting.error(
                self.name,
                f"{count:,} components cannot be made of {wording.counted(len(columns), 'numeric column')}; "
                f"ask for at most {len(columns):,}",
            )
        if is_share and count > MAX_EXACT_COLUMNS:
            raise fitting.error(
                self.name, f"a share needs at most {MAX_EXACT_COLUMNS:,} columns; give a number of components"
            )
        profile = yield from fitting.profile(columns)
        if not profile.n_counted:
            raise fitting.error(self.name, "no row has a value and a weight; check the input")
        return profile, numeric_factors(profile, self.scale or fitting.scale or "none"), count

    def _kept(self, fitting: Fitting, variances: Array, total: float) -> tuple[tuple[str, ...], float]:
        """Return the names of the components that are kept, and their share of the variance."""
        shares, count = np.cumsum(variances) / (total or 1), len(variances)
        if not isinstance(self.n_components, Integral):
            count = min(int(np.searchsorted(shares, self.n_components, side="right")) + 1, count)
        names = fitting.new_names([f"pc{number + 1}" for number in range(count)])
        return names, min(round(shares[count - 1], 9), 1)

    def _fitted_attributes(self, preparation: Preparation) -> dict[str, Any]:
        [fitted] = (
            each for each in preparation.transforms if isinstance(each, FittedPCA | FittedTruncatedSVD)
        )
        if isinstance(fitted, FittedPCA):
            own = {"components_": fitted.components.copy(), "mean_": fitted.means.copy()}
        else:
            own = {"components_": fitted.in_all_columns(fitted.components), "mean_": np.zeros(fitted.width)}
            own["singular_values_"] = fitted.singular_values.copy()
        return own | {
            "explained_variance_": fitted.variances.copy(),
            "explained_variance_ratio_": fitted.variances / (fitted.total_variance or 1),
            "n_components_": len(fitted.names),
        }


def _replaced(n_columns: int, components: str, share: float, has_converged: bool) -> str:
    """Return the note of a PCA."""
    doubt = " Many more have nearly as much, so these are approximate." * (not has_converged)
    columns = wording.counted(n_columns, "column")
    return f"Replaced {columns} by {components}, with {wording.percent(share)} of their variance.{doubt}"


class Date(Transformer):
    """Replace dates by their age in days, and by their place in the year, the week or the day.

    A column ``joined`` becomes ``joined_days_ago``. A cycle adds a sine and a cosine, such as
    ``joined_year_sin`` and ``joined_year_cos``, so that December lies beside January.

    Parameters
    ----------
    columns : list of str, default=None
        The columns of dates. None means all that the readers recognize.
    cycles : list of {"year", "week", "day"}, default=()
        The cycles to add. A year has 365.2425 days.
    age : bool, default=True
        Whether to keep the age.
    reference : str or datetime.date, default=None
        The day from which ages are counted, such as "2025-01-31". None means each column's latest date in the
        fit, which new rows keep.
    dayfirst : bool, default=None
        Whether 03/04/2025 is 3 April. None finds that out from the column's other dates.

    Notes
    -----
    Dates may be Arrow or pandas dates and timestamps, or text such as "2025-01-31", "31.01.25",
    "1/31/2025 6:30 pm" and "31 Jan 2025". They may also be numbers: years, 20250131, a spreadsheet's day
    numbers, or seconds or milliseconds since 1970. Times with an offset are converted to UTC, and a year of
    two digits lies from 1950 to 2049. A store that ``dclust convert`` wrote has no dates.

    New rows are read with day and month in the same order as in the fit. If no date settles that order, a
    notice says what was assumed. The specs "date:joined=dmy" and "date:joined=mdy" set it, and
    "date:seen=age+week+day" chooses the age and cycles.

    An estimator's `scale` treats the sine and the cosine of a cycle as one column.

    Examples
    --------
    >>> import pandas as pd
    >>> from dclust.transforms import Date
    >>> people = pd.DataFrame({"joined": ["2025-01-01", "2025-01-31", "2024-01-31"]})
    >>> Date(["joined"]).fit_transform(people).tolist()
    [[30.0], [0.0], [366.0]]
    """

    name = "date"

    def __init__(
        self,
        columns: Any = None,
        *,
        cycles: Sequence[str] = (),
        age: bool = True,
        reference: Any = None,
        dayfirst: bool | None = None,
    ) -> None:
        self.columns = columns
        self.cycles = cycles
        self.age = age
        self.reference = reference
        self.dayfirst = dayfirst

    @classmethod
    def parameters_in(cls, items: list[str]) -> dict[str, Any]:
        """Read the columns, after the last of which may come parts such as `=age+year` or `=dmy`."""
        if not items or "=" not in items[-1]:
            return super().parameters_in(items)
        last, _, text = items[-1].rpartition("=")
        parts = [part.strip() for part in text.split("+")]
        cycles = [part for part in parts if part not in ("age", "dmy", "mdy")]
        return {
            "columns": [*items[:-1], last.strip()],
            "cycles": cycles,
            "age": "age" in parts or not cycles,
            "dayfirst": "dmy" in parts if {"dmy", "mdy"} & set(parts) else None,
        }

    def check_parameters(self) -> None:
        super().check_parameters()
        if not all(isinstance(cycle, str) and cycle in PERIODS for cycle in _as_list(self.cycles)):
            raise self._bad("cycles", f"a list of {', '.join(PERIODS)}")
        if not isinstance(self.age, bool) or not (self.age or len(self.cycles)):
            raise self._bad("age", "true, or false with some cycles")
        if not isinstance(self.dayfirst, bool | None):
            raise self._bad("dayfirst", "true or false")
        self._reference_day()

    def _reference_day(self) -> float | None:
        """Return the reference in days since 1970."""
        if self.reference is None:
            return None
        try:
            return iso_days(self.reference)
        except ValueError:
            raise self._bad("reference", "a date such as 2025-01-31") from None

    def dates_wanted(self) -> DatesWanted:
        order = {None: "", True: "dmy", False: "mdy"}[self.dayfirst]
        if self.requested is None:
            return DatesWanted(order_of_others=order)
        return DatesWanted({str(key): order for key in self.requested})

    def reserve(self, fitting: Fitting) -> None:
        fitting.reserved.update(fitting.in_input(self.requested or list(fitting.dataset.schema.dates)))

    def plan(self, fitting: Fitting) -> Plan[None]:
        dates = fitting.schema.dates
        columns = tuple(dates) if self.requested is None else fitting.named(self.name, self.requested)
        if not columns:
            raise fitting.error(self.name, "no column of dates was found; name one, as in date:joined")
        if wrong := [name for name in columns if name not in dates]:
            raise fitting.error(self.name, f"{listed(wrong)} holds no dates; name a table's column of dates")
        for name in columns:
            if (reference := self._reference_day()) is None:
                profile = (yield from fitting.first_pass()).profile
                reference = float(profile.high[fitting.dataset.schema.numeric.index(name)])
                if not math.isfinite(reference):
                    raise fitting.error(self.name, f"column {quoted(name)} is empty; leave it out")
            cycles = tuple(dict.fromkeys(_as_list(self.cycles)))
            fitting.say(f"{add_date(fitting, name, reference, self.age, cycles)}.")


def add_date(fitting: Fitting, name: str, reference: float, has_age: bool, cycles: tuple[str, ...]) -> str:
    """Add the transform of one column of dates, and return what it does as the start of a sentence."""
    waves = [f"{name}_{cycle}_{wave}" for cycle in cycles for wave in ("sin", "cos")]
    names = fitting.new_names([f"{name}_days_ago"] * has_age + waves)
    order = {"dmy": ", read with the day first,", "mdy": ", read with the month first,"}
    reading = order.get(fitting.schema.dates[name], "")
    fitting.add(FittedDate((name,), names, reference, has_age, cycles))
    parts = [f"the days until {wording.as_date(reference)}"] * has_age
    parts += [f"the time of the {wording.series(cycles)}"] * bool(cycles)
    return f"Turned the dates in {wording.name(name)}{reading} into {' and '.join(parts)}"


class Geo(Transformer):
    """Replace a latitude and a longitude by a point in space, so that distances hold all over the Earth.

    The new columns are x, y and z in kilometers. Their distance is the straight line between two places,
    which ranks places as the great circle does. An estimator's `scale` divides all three by one number,
    so that together they count as two columns.

    Parameters
    ----------
    columns : list of str or int, default=None
        The latitude and then the longitude, in degrees. None finds them by names such as "lat" and "lon".

    Examples
    --------
    >>> import numpy as np
    >>> from dclust.transforms import Geo
    >>> west, east = Geo([0, 1]).fit_transform([[0.0, 179.5], [0.0, -179.5]])
    >>> round(np.linalg.norm(east - west))
    111
    """

    name = "geo"

    def __init__(self, columns: Any = None) -> None:
        self.columns = columns

    def check_parameters(self) -> None:
        super().check_parameters()
        if self.requested is not None and len(self.requested) != 2:
            raise self._bad("columns", "the latitude and the longitude, as in geo:lat,lon")

    def _pairs(self, names: Sequence[str]) -> Sequence[Sequence[Any]]:
        return [self.requested] if self.requested else coordinates_among(dict.fromkeys(names, (0.0, 0.0)))

    def reserve(self, fitting: Fitting) -> None:
        for pair in self._pairs(fitting.schema.numeric):
            fitting.reserved.update(fitting.in_input(pair))
            fitting.coordinates.update(fitting.in_input(pair))

    def plan(self, fitting: Fitting) -> None:
        if not (pairs := self._pairs(fitting.schema.numeric)):
            raise fitting.error(self.name, "no latitude and longitude were found; name them, as in geo:y,x")
        for pair in pairs:
            if len(columns := fitting.numeric(self.name, pair)) != 2:
                raise fitting.error(self.name, "it needs two columns, a latitude and a longitude; name both")
            for earlier in fitting.preparation.transforms:
                if set(columns) & set(earlier.outputs) and earlier.name not in ("missing", "clip"):
                    raise fitting.error(
                        self.name, f"{earlier.name} has changed the degrees; put geo before it"
                    )
            fitting.say(f"{add_geo(fitting, columns)}.")


def add_geo(fitting: Fitting, columns: tuple[str, ...]) -> str:
    """Add the transform of a latitude and a longitude, and return what it does as the start of a sentence."""
    fitting.add(FittedGeo(columns, fitting.new_names([f"{'_'.join(columns)}_{axis}" for axis in "xyz"])))
    return f"Turned {names_of(columns)} into places on the globe"


class MissingCodes(Transformer):
    """Read numbers such as -999 as missing values.

    Parameters
    ----------
    codes : float or list of float, default=None
        The numbers that stand for a missing value. They must be given.
    columns : list of str or int, default=None
        The columns in which they do, by name or position. None means all numeric ones.

    Examples
    --------
    >>> from dclust.transforms import MissingCodes
    >>> MissingCodes(-200).fit_transform([[21.5], [-200.0]]).tolist()
    [[21.5], [nan]]
    """

    name = "missing"
    leading_number = "codes"

    def __init__(self, codes: Any = None, *, columns: Any = None) -> None:
        self.codes = codes
        self.columns = columns

    def check_parameters(self) -> None:
        super().check_parameters()
        codes = _as_list(self.codes)
        if not codes or not all(_is_number(code, -LARGEST_VALUE, LARGEST_VALUE) for code in codes):
            raise self._bad("codes", "a number, as in missing:-999, or a list of numbers")

    def reserve(self, fitting: Fitting) -> None:
        """Leave the columns open to `auto`, which judges the values that remain."""

    def plan(self, fitting: Fitting) -> None:
        columns = fitting.numeric(self.name, self.requested)
        for code in _as_list(self.codes):
            fitting.add(FittedMissing(columns, np.full(len(columns), float(code))))
            fitting.say(f"Read {code:.10g} as a missing value in {names_of(columns)}.")
