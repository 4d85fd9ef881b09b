"""Progress on stderr: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dclust.engine.progress import watched_by, watcher

if TYPE_CHECKING:
    from rich.progress import Progress

SECONDS_BETWEEN_LINES = 10


class Lines:
    def __init__(self) -> None:
        self.title, self.total, self.done, self.spoke = "", 0, 0, 0.0

    def begin(self, title: str, total: int | None) -> None:
        # The many quick passes of a fit in memory differ only in their number.
        repeats = title.rstrip("0123456789") == self.title.rstrip("0123456789")
        self.title, self.total, self.done = title, total or 0, 0
        if not repeats or self._quiet_for_long():
            self._say(title)

    def advance(self, amount: int) -> None:
        self.done += amount
        if self.total and self._quiet_for_long():
            self._say(f"{self.title}: {min(self.done / self.total, 1):.0%}")

    def _quiet_for_long(self) -> bool:
        return time.monotonic() - self.spoke > SECONDS_BETWEEN_LINES

    def _say(self, line: str) -> None:
        self.spoke = time.monotonic()
        print(line, file=sys.stderr, flush=True)


class Bar:
    """Drawn from the first stage on, and wiped before results are printed."""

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
def shown_progress() -> Iterator[None]:
    if not sys.stderr.isatty():
        with watched_by(Lines()):
            yield
        return
    bar = Bar()
    try:
        with watched_by(bar):
            yield
    finally:
        bar.close()


def end_progress() -> None:
    """Call before printing to stdout."""
    if isinstance(bar := watcher(), Bar):
        bar.close()
