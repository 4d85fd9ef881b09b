"""What the methods share that lower a loss until no label changes."""

import numpy as np

from dclust.base.parameters import NOT_NEGATIVE, one_of
from dclust.data.profile import Profile
from dclust.methods.alternating.method import Prototypes
from dclust.methods.kmeans.sample import USUAL_ROWS

TOLERANCE = NOT_NEGATIVE | one_of("auto")
_LEAST_CHANGE = 1e-300


def tolerance(tol: float | str, profile: Profile, usual: float = 1e-5) -> float:
    """Among few rows a fixed point is cheap."""
    if isinstance(tol, str):
        return 0.0 if profile.n_counted <= USUAL_ROWS else usual
    return float(tol)


def change(earlier: Prototypes, model: Prototypes, before: float, after: float) -> float:
    """The share of the loss that an update saved. It is 0 only at a fixed point."""
    old, new = ([own.points, *own.arrays().values()] for own in (earlier, model))
    if all(map(np.array_equal, old, new)):
        return 0.0
    return max(abs(before - after) / (max(before, after) or 1), _LEAST_CHANGE)
