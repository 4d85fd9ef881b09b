"""Spherical K-Means (Dhillon and Modha): Lloyd's iteration with rows and centres of unit length."""

from dataclasses import replace
from typing import Any

from dclust.data.geometry import Geometry
from dclust.data.scaling import standardised
from dclust.engine.reduction import Plan
from dclust.methods.kmeans.choosing import Choice, choose
from dclust.methods.kmeans.fitting import Fit, Fitting
from dclust.methods.kmeans.lloyd import Stop


def unconstrained(geometry: Geometry) -> Geometry:
    """The unit rows as plain points, whose scatter is about their means, as every index supposes."""
    return replace(geometry, space=standardised(geometry.profile, "none"))


def choose_by_cosine(
    fitting: Fitting, n_clusters: Any, criterion: Any, init: str, restarts: int
) -> Plan[tuple[Fit, Choice]]:
    """The cosine error falls most with the first few clusters, so the rules would stop too early on it."""
    plain = replace(fitting, geometry=unconstrained(fitting.geometry), stop=Stop(0, 0))
    chosen, results = yield from choose(plain, n_clusters, criterion, "auto", 1)
    points = fitting.geometry.space.allowed(chosen.nearest.centres.points)
    start = points if init == "auto" and restarts == 1 else init
    return (yield from fitting.best_of(restarts, len(points), start)), results
