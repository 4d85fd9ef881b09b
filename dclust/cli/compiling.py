"""While a command compiles kernels, it says so, and a fit puts the other cores to work on them."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from subprocess import Popen
from typing import Any

from numba.core import event

from dclust.engine.schedulers import Local
from dclust.engine.settings import MIB
from dclust.kernels import ahead, disk_cache

SECONDS_BEFORE_NOTICE = 0.8  # of compiling, so that bad input gets its one line and no more
MAX_PROCESSES = 3  # beside the fit's own; more would not shorten its longest kernel
MEMORY_PER_PROCESS = 2048 * MIB  # of the budget. A process takes a tenth of that, and nothing plans for it


class Notice(event.Listener):  # type: ignore[misc]
    """This listener tells the user, once, that kernels are being compiled."""

    def __init__(self) -> None:
        self.timer: threading.Timer | None = None  # it runs only while a kernel is being compiled
        self.seconds_left, self.began, self.is_given = SECONDS_BEFORE_NOTICE, 0.0, False
        self.depth = 0  # compilations nest, and numba's lock admits one thread at a time

    def on_start(self, _: Any) -> None:
        self.depth += 1
        if self.depth == 1 and not self.is_given:
            self.began, self.timer = time.monotonic(), threading.Timer(self.seconds_left, self._print)
            self.timer.start()

    def on_end(self, _: Any) -> None:
        self.depth -= 1
        if not self.depth:
            self.seconds_left -= time.monotonic() - self.began
            self.close()

    def close(self) -> None:
        """Stop the timer, or wait for the notice if it is being printed."""
        if self.timer:
            self.timer.cancel()
            self.timer.join()

    def _print(self) -> None:
        self.is_given = True
        is_kept = disk_cache.folders().writable is not None
        later = "later runs will reuse them" if is_kept else "they are not kept, as no cache can be written"
        print(f"Now compiling kernels for this machine; {later}", file=sys.stderr, flush=True)


class OtherCores(event.Listener):  # type: ignore[misc]
    """This listener starts processes for the rest of a usual fit's kernels, once one of them is missing."""

    def __init__(self) -> None:
        self.fit: str | None = None  # for which the processes work
        self.is_sure = False  # that the command's fit is that one
        self.processes: list[Popen[bytes]] = []
        self.count = spare_processes(MAX_PROCESSES)
        # Finding out what the input needs takes a second, in which the first kernels can be compiled.
        if self.count and not disk_cache.count():
            self._compile_for(ahead.COMMONEST_FIT)

    def on_start(self, compilation: Any) -> None:
        if self.is_sure or not self.count:
            return
        kernel = ahead.Specialization.of(compilation.data["dispatcher"], compilation.data["args"])
        if fit := ahead.fit_that_needs(kernel):
            self.is_sure = True
            if fit != self.fit:
                self._compile_for(fit)

    def on_end(self, _: Any) -> None:
        pass

    def close(self) -> None:
        """End the processes. What they have compiled so far is in the cache."""
        while self.processes:
            process = self.processes.pop()
            process.kill()
            process.wait()

    def _compile_for(self, fit: str) -> None:
        self.close()
        self.fit, self.processes = fit, ahead.start_compiling(fit, self.count)


def spare_processes(most: int) -> int:
    """Return how many processes may compile beside this one, within the user's threads and memory."""
    if disk_cache.folders().writable is None:
        return 0
    machine = Local().machines()
    return min(machine.threads - 1, int(machine.memory // MEMORY_PER_PROCESS), most)


@contextmanager
def listening(listener: Notice | OtherCores) -> Iterator[None]:
    """Tell a listener of each compilation inside the `with` block, and then close it."""
    with closing(listener), event.install_listener("numba:compile", listener):
        yield
