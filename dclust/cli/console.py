"""A command shows its progress on stderr, and stops cleanly on a signal.

Progress is a bar on a terminal, and plain lines in a log. Ctrl-C, SIGTERM and SIGHUP unwind the stack, so
that clusters and locks are released and partial files are removed.
"""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from dclust.engine.progress import current_progress, reporting_to

if TYPE_CHECKING:
    from rich.progress import Progress


AGAIN_SECONDS = 0.05  # before a signal whose exception was lost is sent again

SECONDS_BETWEEN_LINES = 10
SECONDS_HELD_BACK = 3
MANY_ROWS = 100_000  # once a pass has read so many, the job is large and its input is sound


@contextmanager
def shown_progress() -> Iterator[None]:
    """Show the progress of the work inside on stderr."""
    if not sys.stderr.isatty():
        with reporting_to(ProgressLines()):
            yield
        return
    bar = ProgressBar()
    try:
        with reporting_to(bar):
            yield
    finally:
        bar.close()


def end_progress() -> None:
    """Finish the display of progress. Call this before printing to stdout."""
    if isinstance(shown := current_progress(), ProgressBar | ProgressLines):
        shown.close()


class ProgressLines:
    """A progress listener that prints a line now and then, for a log.

    The first lines are held back for a moment, so that bad input gets its one line and no more. That ends
    early after a whole pass over many rows.
    """

    def __init__(self) -> None:
        self.title, self.total, self.done = "", 0, 0
        self.began = self.last_line_time = 0.0
        self.held: list[str] = []
        self.is_under_way = False

    def begin(self, title: str, total: int | None) -> None:
        self.began = self.began or time.monotonic()
        self.is_under_way |= self.title.startswith("Pass ") and self.total >= MANY_ROWS
        # The many quick passes of a fit in memory differ only in their number.
        repeats = title.rstrip("0123456789") == self.title.rstrip("0123456789")
        self.title, self.total, self.done = title, total or 0, 0
        self._say(title if not repeats or self._quiet_for_long() else None)

    def advance(self, amount: int) -> None:
        self.done += amount
        is_due = self.total and self._quiet_for_long()
        self._say(f"{self.title}: {min(self.done / self.total, 1):.0%}" if is_due else None)

    def close(self) -> None:
        """Print the lines that were held back."""
        while self.held:
            print(self.held.pop(0), file=sys.stderr, flush=True)

    def _quiet_for_long(self) -> bool:
        return time.monotonic() - self.last_line_time > SECONDS_BETWEEN_LINES

    def _say(self, line: str | None) -> None:
        if line is not None:
            self.held.append(line)
            self.last_line_time = time.monotonic()
        if self.is_under_way or time.monotonic() - self.began > SECONDS_HELD_BACK:
            self.close()


class ProgressBar:
    """A progress listener that draws a bar on a terminal, and wipes it before results are printed."""

    def __init__(self) -> None:
        self.progress: Progress | None = None

    def begin(self, title: str, total: int | None) -> None:
        from rich import progress
        from rich.console import Console

        if self.progress is None:
            self.progress = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeRemainingColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self.progress.start()
        for task in self.progress.task_ids:
            self.progress.remove_task(task)
        self.progress.add_task(title, total=total)

    def advance(self, amount: int) -> None:
        if self.progress is not None:
            self.progress.advance(self.progress.task_ids[0], amount)

    def close(self) -> None:
        if self.progress is not None:
            self.progress.stop()
            self.progress = None


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Make SIGTERM and SIGHUP raise KeyboardInterrupt, as Ctrl-C does, for the work inside."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Windows has SIGBREAK in place of SIGHUP. Under nohup a hang-up is ignored, and must stay so.
    hang_ups = [getattr(signal, name) for name in ("SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    numbers = [signal.SIGTERM, *(each for each in hang_ups if signal.getsignal(each) == signal.SIG_DFL)]
    earlier_handlers = {number: signal.signal(number, _stop) for number in numbers}
    earlier_hook = sys.unraisablehook

    def raise_again(lost: Any) -> None:
        """Send a signal again if a callback or finalizer dropped its exception. The compiler runs many."""
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            earlier_hook(lost)
            return
        signal.signal(signal.SIGTERM, _stop)
        number = signal.SIGTERM if lost.exc_value.args else signal.SIGINT
        threading.Timer(AGAIN_SECONDS, _signal_main_thread, (number,)).start()

    sys.unraisablehook = raise_again
    try:
        yield
    finally:
        sys.unraisablehook = earlier_hook
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)


def _signal_main_thread(number: int) -> None:
    if hasattr(signal, "pthread_kill"):  # this also wakes the thread if it waits
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        signal.raise_signal(number)


def _stop(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a batch system sends it more than once
    raise KeyboardInterrupt(signal.Signals(number).name)
