"""One loop drives the methods that assign rows to clusters and update the clusters in turn.

A method is an `Iteration`: it says what one step does, how an empty cluster is refilled, and when to stop.
`iterate` runs it and returns an `IterationResult`. `lloyd.Lloyd` is the iteration of K-Means, and
`alternating.Method` is the base of the others. The loop is a plan, so the same code runs on a sample in
memory and on all rows, and several runs can share their passes.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from dclust.engine.block import Array
from dclust.engine.reduction import Plan, Result

M = TypeVar("M")  # the model that an iteration improves

UNMEASURED = math.inf  # the loss before the first step, and that of a method whose steps do not compute it


@dataclass(frozen=True)
class UpdateStep(Generic[M]):
    """The outcome of one assignment and update."""

    model: M  # after the update
    loss: float  # the objective, either before the update or after it
    change: float  # how far the step went, in the units of the method's tolerance
    empty: Array | None = None  # whether each cluster has no rows; None if clusters may stay empty
    gain: float | None = None  # the fraction of the loss that the update saved, if the loss is not measured

    def pays(self, earlier_loss: float, min_gain: float) -> bool:
        """Tell whether the step has saved at least this fraction of the loss. Any step saves 0."""
        if self.gain is not None:
            return self.gain >= min_gain
        return not min_gain or earlier_loss - self.loss >= min_gain * self.loss


@dataclass(frozen=True)
class IterationResult(Generic[M]):
    """The model at which a run ended."""

    model: M
    loss: float  # of the last step. Restarts are ranked by it
    n_iter: int
    settled: bool  # False if the run was stopped by its limit on iterations, or for too small a gain


class IterationLog:
    """Is told how one run proceeds. This one keeps silent, and those in `verbose` print."""

    def started(self, model: Any) -> None:
        """Note that the first model is ready."""

    def stepped(self, n_iter: int, step: UpdateStep[Any]) -> None:
        """Note a step, which is counted from 1."""

    def ended(self, run: IterationResult[Any], step: UpdateStep[Any]) -> None:
        """Note the result of the run, and its last step."""


class Iteration(ABC, Generic[M]):
    """What a method must provide for `iterate` to run it."""

    def new_log(self) -> IterationLog:
        """Return the log for one run."""
        return IterationLog()

    @abstractmethod
    def step(self, model: M) -> Plan[UpdateStep[M]]:
        """Assign the rows to the model's clusters, and update the model from them."""

    @abstractmethod
    def refill(self, before: M, after: M, empty: Array) -> Plan[M | None]:
        """Return the updated model with outliers in its empty clusters, or None if no row can go there.

        `before` and `after` are the models on either side of the step that found the clusters empty.
        """

    @abstractmethod
    def settled(self, step: UpdateStep[M], earlier_loss: float) -> bool:
        """Tell whether the run has converged, given its latest step and the loss of the step before."""


def iterate(
    method: Iteration[M], start: Plan[M], max_iter: int, min_gain: float = 0
) -> Plan[IterationResult[M]]:
    """Improve the model that `start` returns, until the method has settled or taken `max_iter` steps.

    It also stops when a step saves less than the fraction `min_gain` of the loss.
    """
    model = yield from start
    loss, n_iter, settled, pays = UNMEASURED, 0, False, True
    log = method.new_log()
    log.started(model)
    while n_iter < max_iter and pays and not settled:
        step = yield from method.step(model)
        refilled = None
        if step.empty is not None and step.empty.any():
            refilled = yield from method.refill(model, step.model, step.empty)
        settled = refilled is None and method.settled(step, loss)
        model = step.model if refilled is None else refilled
        pays = refilled is not None or step.pays(loss, min_gain)
        loss, n_iter = step.loss, n_iter + 1
        log.stepped(n_iter, step)
    run = IterationResult(model, loss, n_iter, settled)
    if n_iter:
        log.ended(run, step)
    return run


def ready(result: Result) -> Plan[Result]:
    """Return a plan that takes no pass and gives this result."""
    yield from ()
    return result
