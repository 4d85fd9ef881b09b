"""Assign and update in turn, until the method has settled."""

import math
from dataclasses import dataclass
from typing import Generic, cast

import numpy as np

from dclust.data.centres import Centres
from dclust.engine.block import Array
from dclust.engine.per_row import Labelled
from dclust.engine.reduction import Plan
from dclust.methods.alternating.method import M, Method, Prototypes
from dclust.methods.kmeans.errors import Farthest, Inertia


@dataclass(frozen=True)
class Run(Generic[M]):
    model: M
    loss: float  # of the last step
    n_iter: int
    settled: bool


def alternate(method: Method[M], start: Plan[M], max_iter: int) -> Plan[Run[M]]:
    run = Run((yield from start), math.inf, 0, settled=False)
    while run.n_iter < max_iter and not run.settled:
        step = yield from method.step(run.model)
        model = yield from _refill(method, step.model, step.empty)
        run = Run(model, step.loss, run.n_iter + 1, model is step.model and method.settled(step, run.loss))
    return run


def _refill(method: Method[M], model: M, empty: Array | None) -> Plan[M]:
    """Move each empty cluster to one of the costliest rows. It stays if all rows are on their centres."""
    if empty is None or not empty.any():
        return model
    far = yield Labelled(model.labels, Farthest(int(empty.sum()), _as_centres(model)))
    return (
        method.refilled(model, np.flatnonzero(empty)[: len(far.rows)], far.block) if len(far.rows) else model
    )


def objective(model: Prototypes) -> Plan[float]:
    """Over labelled blocks."""
    totals = yield Inertia(_as_centres(model))
    return float(totals.inertia)


def _as_centres(model: Prototypes) -> Centres:
    """The reductions over errors ask only for `len` and `to_own`."""
    return cast(Centres, model)
