"""With `verbose`, a fit prints its iterations to standard output.

The lines begin as scikit-learn's do, because programs read the objective's curve from them.
"""

from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from dclust.algorithms.iteration import UNMEASURED, IterationLog, IterationResult, UpdateStep
from dclust.wording import counted


@dataclass
class LloydLog(IterationLog):
    """Prints the inertia of each of Lloyd's iterations, and why they ended."""

    tolerance: float  # for the centers' total squared shift
    restart: int | None = None  # restarts share their passes, so each line must say to which it belongs

    def started(self, model: Any) -> None:
        self._print("Initialization complete")

    def stepped(self, n_iter: int, step: UpdateStep[Any]) -> None:
        self._print(f"Iteration {n_iter - 1}, inertia {step.loss}.")

    def ended(self, run: IterationResult[Any], step: UpdateStep[Any]) -> None:
        if not run.settled:
            self._print(f"Stopped at iteration {run.n_iter - 1}, by effort or max_iter.")
        elif step.change:
            shift = f"center shift {step.change} within tolerance {self.tolerance}"
            self._print(f"Converged at iteration {run.n_iter - 1}: {shift}.")
        else:
            self._print(f"Converged at iteration {run.n_iter - 1}: strict convergence.")

    def _print(self, line: str) -> None:
        print(line if self.restart is None else f"{line} (restart {self.restart})", flush=True)


@dataclass
class EMLog(IterationLog):
    """Prints each run of EM and every so many of its iterations. From level 2 it adds times and figures."""

    level: int
    interval: int
    n_rows: int
    _loss: float = field(default=UNMEASURED, init=False)
    _time: float = field(default_factory=perf_counter, init=False)

    def started(self, model: Any) -> None:
        print(
            f"Initialization: {counted(len(model), 'component')}, {counted(self.n_rows, 'row')}", flush=True
        )

    def stepped(self, n_iter: int, step: UpdateStep[Any]) -> None:
        if n_iter % self.interval == 0:
            self._print(f"  Iteration {n_iter}", f"ll change {self._loss - step.loss:.5f}")
        self._loss = step.loss

    def ended(self, run: IterationResult[Any], step: UpdateStep[Any]) -> None:
        outcome = "converged" if run.settled else "did not converge"
        self._print(f"Initialization {outcome}.", f"lower bound {-run.loss:.5f}")

    def _print(self, line: str, figure: str) -> None:
        earlier, self._time = self._time, perf_counter()
        details = f"\t time lapse {self._time - earlier:.5f}s\t {figure}" if self.level >= 2 else ""
        print(line + details, flush=True)
