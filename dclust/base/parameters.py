"""Constraints say which values a parameter may have. Each estimator lists its own in a table.

This module also converts the values of parameters to and from the JSON in which a model is saved.
"""

import math
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from dclust.algorithms.effort import EFFORTS
from dclust.algorithms.k_range import CRITERION_NAMES, RANGE_OF_COUNTS, candidates, criteria_of
from dclust.data.scaling import SCALES
from dclust.engine.block import Table
from dclust.errors import InputError


class Constraint(NamedTuple):
    """A test of a parameter's value, and the words for what passes it. `a | b` allows what either does."""

    allows: Callable[[Any], bool]
    wanted: str
    names: tuple[str, ...] = ()  # the texts that it allows, for a hint

    def __or__(self, other: "Constraint") -> "Constraint":
        wanted = f"{self.wanted}, or {other.wanted}"
        return Constraint(
            lambda value: self.allows(value) or other.allows(value), wanted, self.names + other.names
        )


def whole(least: int) -> Constraint:
    """Return the constraint of a whole number that is at least `least`."""
    return Constraint(lambda value: _is(value, Integral) and value >= least, f"a whole number from {least}")


def one_of(*choices: str | None) -> Constraint:
    """Return the constraint of one of these texts, or of None if that is among them."""
    wanted, names = " or ".join(map(repr, choices)), tuple(filter(None, choices))
    return Constraint(lambda value: isinstance(value, str | None) and value in choices, wanted, names)


def _is(value: Any, kind: type) -> bool:
    """Tell whether the value is a number of this kind. True and False are not numbers here."""
    return isinstance(value, kind) and not isinstance(value, bool)


def _is_array(value: Any) -> bool:
    if isinstance(value, list | tuple):
        try:
            np.shape(value)
        except ValueError:  # its rows differ in length
            return False
    return hasattr(value, "__len__") and not isinstance(value, str | dict)


NOT_NEGATIVE = Constraint(lambda value: _is(value, Real) and 0 <= value < math.inf, "a number from 0")
POSITIVE = Constraint(lambda value: _is(value, Real) and 0 < value <= 1e100, "a number above 0")
FRACTION = Constraint(lambda value: _is(value, Real) and 0 <= value <= 1, "a share from 0 to 1")
SWITCH = Constraint(lambda value: isinstance(value, bool | np.bool_), "true or false")
VERBOSE = whole(0) | SWITCH
SCALE = one_of(*SCALES)
EFFORT = one_of(*EFFORTS)
MISSING = one_of("partial", "refuse")
CENTERS = Constraint(_is_array, "an array of centers")
SEED = Constraint(
    lambda value: (
        _is(value, Integral) or isinstance(value, np.random.RandomState | np.random.Generator | None)
    ),
    "a whole number, a NumPy generator or None",
)


_POWER = Constraint(
    lambda value: isinstance(value, Real) and 1 <= float(value) <= 1e6, "a number from 1 to a million"
)


_NAMES = Constraint(
    lambda value: (
        isinstance(value, str | list | tuple) and all(isinstance(name, str | Integral) for name in value)
    ),
    "a list of columns, or their names with commas between",
)


_WEIGHTS = Constraint(
    lambda value: (
        isinstance(value, Mapping)
        and all(NOT_NEGATIVE.allows(each) and each <= 1e30 for each in value.values())
    ),
    "a mapping from columns to numbers from 0",
)


METRIC_CONSTRAINTS = {
    "p": _POWER,
    "column_weights": _WEIGHTS | one_of(None),
    "asymmetric": _NAMES | one_of(None),
}


def _is_choice(value: Any) -> bool:
    """Tell whether the value offers several K. A well-formed but empty range raises InputError."""
    if isinstance(value, str):
        is_well_formed = value == "auto" or RANGE_OF_COUNTS.fullmatch(value) is not None
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        is_well_formed = all(map(whole(0).allows, value))
    else:
        is_well_formed = isinstance(value, range)
    if is_well_formed:
        candidates(value)
    return is_well_formed


CLUSTER_COUNTS = whole(1) | Constraint(_is_choice, "a range such as '2:20', or 'auto'")

TOLERANCE = NOT_NEGATIVE | one_of("auto")

ALGORITHM = one_of("auto", "exact", "scalable")
MICRO_CLUSTERS = whole(1) | one_of("auto")

CRITERION = Constraint(
    lambda value: (
        isinstance(value, str | list | tuple)
        and bool(value)
        and all(name in CRITERION_NAMES for name in criteria_of(value))
    ),
    f"one of {', '.join(CRITERION_NAMES)}, a list of them, or all",
    CRITERION_NAMES,
)


def check_parameters(values: dict[str, Any], constraints: dict[str, Constraint]) -> None:
    """Raise InputError for the first value that its constraint does not allow."""
    for name, value in values.items():
        if name in constraints and not constraints[name].allows(value):  # another package may add parameters
            shown = " ".join(repr(value).split())[:60]
            nearest = get_close_matches(shown.strip("'"), constraints[name].names, n=1, cutoff=0.7)
            remedy = f"did you mean {nearest[0]!r}?" if nearest else f"give {constraints[name].wanted}"
            raise InputError(f"{name} is {shown}; {remedy}")


def refuse_scaling(scale: str, metric: str) -> None:
    """Raise InputError if the columns are to be scaled, for a metric that takes them as they are."""
    if scale != "none":
        raise InputError(
            f"scale is {scale!r}, but metric {metric!r} takes the values as they are; leave out scale"
        )


def refuse_too_few_rows(table: Table, n_clusters: int, noun: str = "rows") -> None:
    """Raise InputError if the table has fewer rows than clusters."""
    if n_clusters > table.n_rows:
        raise InputError(
            f"{table.form.place}: {n_clusters:,} clusters cannot be made of {table.n_rows:,} {noun}; "
            "ask for fewer clusters"
        )


def seed_of(random_state: Any) -> int:
    """Return `random_state` if it is a number, and otherwise a number drawn from it."""
    if isinstance(random_state, Integral):
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31))


def parameter_as_json(value: Any) -> Any:
    """Return a parameter in JSON's types. A random generator becomes None, as its state is not kept."""
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None
    if isinstance(value, Mapping):
        return {"mapping": [[parameter_as_json(key), parameter_as_json(item)] for key, item in value.items()]}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return value
    return [parameter_as_json(item) for item in np.asarray(value, object)]


def parameter_from_json(value: Any) -> Any:
    """Return the parameter that `parameter_as_json` stored."""
    if not isinstance(value, dict):
        return value
    return range(*value["range"]) if "range" in value else dict(value["mapping"])
