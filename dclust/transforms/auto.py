"""`Auto` turns the diagnosis of `signs` into transforms, and says what it did and why."""

from dataclasses import replace

import numpy as np

from dclust import wording
from dclust.data.preparation import Preparation
from dclust.data.profile import Profile, Profiling
from dclust.engine.reduction import Plan
from dclust.engine.sparse import as_sparse
from dclust.io.dates import DatesWanted
from dclust.transforms.catalog import add_date, add_geo
from dclust.transforms.fitted import (
    FittedClip,
    FittedLog,
    FittedMissing,
    FittedScale,
    FittedSparseLog,
)
from dclust.transforms.fitting import Fitting
from dclust.transforms.signs import Diagnosis, diagnose, names_of
from dclust.transforms.transformer import Transformer

MIN_SPARSE_SKEW = 20  # stored values are skewed if one in a thousand is so many times their median


class Auto(Transformer):
    """Find what the columns need, from one pass over the rows, and do it.

    It reads codes such as -999 as missing, turns dates into ages and coordinates into places, clips extreme
    outliers, and takes logarithms of skewed amounts. Columns that show none of these stay as they are.
    Of sparse rows it only takes logarithms, if their stored values are skewed.

    Attributes
    ----------
    preparation_ : list of str
        What was done and why, a sentence each.

    Notes
    -----
    Each change is made only if a column shows its sign:

    - A code for a missing value is a column's least or largest value that repeats, stands apart from the
      rest, and is spelled like -1, -99, -200 or 9999.
    - A column in which every cell is a date becomes an age in days. Times without a date become a daily
      cycle. A table that has dates is parsed a second time for this.
    - Two columns that are named like "lat" and "lon", and lie in those ranges, become points on the globe.
    - A column is clipped to its ordinary values if, even after any logarithm, a value lies farther from the
      middle 98% than that range is wide. A real group of under 1% of the rows is clipped too.
    - A column gets logarithms if its large values are at least five times its small ones, and a lognormal
      distribution fits it clearly better than a normal one.
    - Under z-scores, a column is scaled as if its values were equally common if a category, or one of only
      two numbers, has less than a fifth of an even share.

    If the estimator has ``scale="none"`` and the columns no longer share a unit, z-scores are taken too. The
    columns of `Log`, `Quantile`, `Normalize`, `Date` and `Geo` are left to those transforms. Numbers that
    stand for categories are not detected; name them in the `categorical` of `dclust.open`.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from dclust.transforms import Auto
    >>> shop = pd.DataFrame({"spend": np.geomspace(10, 10_000, 100), "age": np.linspace(20, 70, 100)})
    >>> print(*Auto().fit(shop).preparation_)
    Took logarithms of spend, because the amounts are skewed: spend has a median of 316, but reaches 10,000.
    """

    name = "auto"
    takes_sparse = True

    def dates_wanted(self) -> DatesWanted:
        return DatesWanted(order_of_others="")

    def reserve(self, fitting: Fitting) -> None:
        """Reserve no columns, since a reservation only keeps them from this transformer."""

    def plan_sparse(self, fitting: Fitting) -> Plan[None]:
        sizes = np.abs(as_sparse((yield from fitting.first_pass()).sample.block.values).data)
        median, high = np.quantile(sizes, [0.5, 0.999]).tolist() if len(sizes) else (1.0, 1.0)
        if high < MIN_SPARSE_SKEW * median:
            fitting.say("Left the sparse rows as they are, since their stored values are not skewed.")
            return
        fitting.add(FittedSparseLog((), min(median, 1.0)))
        fitting.say(
            f"Took logarithms of the stored values, because they are skewed: their median is "
            f"{wording.number(median)}, but they reach {wording.number(high)}."
        )

    def plan(self, fitting: Fitting) -> Plan[None]:
        profile, sample = yield from fitting.first_pass()
        rows, n_notes = sample.block, len(fitting.preparation.notes)
        if fitting.preparation.transforms:  # they have made the user's codes missing
            rows = fitting.preparation(rows)
            profile = _with_ranges_of(profile, Profiling(()).of(rows), fitting.preparation)
        found = diagnose(fitting.schema, profile, rows, reserved=fitting.reserved)
        _read_codes(fitting, found)
        for name in found.dates:
            at = fitting.dataset.schema.numeric.index(name)
            earliest, latest = float(profile.low[at]), float(profile.high[at])
            is_time = earliest >= 0 and latest < 1  # of the day, without a date
            fitting.say(f"{add_date(fitting, name, latest, not is_time, ('day',) * is_time)}.")
        for pair in found.coordinates:
            fitting.say(f"{add_geo(fitting, pair)}, because degrees are not of one length.")
        _clip(fitting, found)
        _take_logarithms(fitting, found)
        _scale(fitting, found)
        if len(fitting.preparation.notes) == n_notes:
            fitting.say("Found no skewed amounts, outliers, missing-value codes, dates or coordinates.")
        if found.labels:
            fitting.say(
                f"Left {names_of(found.labels)} as numbers; name any that are codes in --categorical, or "
                "leave them out with --ignore."
            )


def _with_ranges_of(profile: Profile, cleaned_sample: Profile, cleaning: Preparation) -> Profile:
    """Return the profile with the sample's extremes in place of any that are codes for a missing value."""
    low, high = cleaning.apply(np.array([profile.low, profile.high]))
    return replace(
        profile,
        low=np.where(np.isnan(low), cleaned_sample.low, low),
        high=np.where(np.isnan(high), cleaned_sample.high, high),
    )


def _read_codes(fitting: Fitting, found: Diagnosis) -> None:
    for code, columns in found.columns_by_code().items():
        fitting.add(FittedMissing(columns, np.full(len(columns), code)))
        fitting.say(
            f"Read {code:.10g} as a missing value in {names_of(columns)}, because it repeats and stands "
            "apart from all other values."
        )


def _clip(fitting: Fitting, found: Diagnosis) -> None:
    if not found.outliers:
        return
    low, high, _ = np.transpose(list(found.outliers.values())).copy()
    fitting.add(FittedClip(tuple(found.outliers), low, high))
    ranges = [
        f"{wording.name(name)} to between {wording.number(own.low)} and {wording.number(own.high)}"
        for name, own in found.outliers.items()
    ]
    fitting.say(
        f"Clipped {wording.series(ranges, 4)}, because of extreme outliers such as "
        f"{found.example_of_outlier()}."
    )


def _take_logarithms(fitting: Fitting, found: Diagnosis) -> None:
    if found.skews:
        fitting.add(FittedLog(tuple(found.skews), np.array([own.unit for own in found.skews.values()])))
        fitting.say(
            f"Took logarithms of {names_of(found.skews)}, because the amounts are skewed: "
            f"{found.example_of_skew()}."
        )


def _scale(fitting: Fitting, found: Diagnosis) -> None:
    """Make columns comparable whose units the transforms have changed, and keep rare values in bounds."""
    columns, scale = fitting.schema.columns, fitting.scale
    counts = len(found.skews), len(found.dates), 3 * len(found.coordinates)
    if scale == "none" and any(counts) and len(columns) not in counts:
        fitting.add(FittedScale((), columns, scale := "zscore"))
        fitting.say("Took z-scores, because the columns now have different units.")
    if scale == "zscore" and found.rare:
        fitting.add(FittedScale((), tuple(found.rare), "balanced"))
        fitting.say(
            f"Scaled {names_of(found.rare)} as if their values were equally common, because z-scores would "
            "give the rare ones clusters of their own."
        )
