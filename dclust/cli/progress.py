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
SECONDS_HELD_BACK = 3


class Lines:
    """The first lines are held back for a moment, so that bad input gets its one line and no more."""

    def __init__(self) -> None:
        self.title, self.total, self.done = "", 0, 0
        self.began = self.spoke = 0.0
        self.held: list[str] = []

    def begin(self, title: str, total: int | None) -> None:
        self.began = self.began or time.monotonic()
        # The many quick passes of a fit in memory differ only in their number.
        repeats = title.rstrip("0123456789") == self.title.rstrip("0123456789")
        self.title, self.total, self.done = title, total or 0, 0
        self._say(title if not repeats or self._quiet_for_long() else None)

    def advance(self, amount: int) -> None:
        self.done += amount
        is_due = self.total and self._quiet_for_long()
        self._say(f"{self.title}: {min(self.done / self.total, 1):.0%}" if is_due else None)

    def close(self) -> None:
        while self.held:
            print(self.held.pop(0), file=sys.stderr, flush=True)

    def _quiet_for_long(self) -> bool:
        return time.monotonic() - self.spoke > SECONDS_BETWEEN_LINES

    def _say(self, line: str | None) -> None:
        if line is not None:
            self.held.append(line)
            self.spoke = time.monotonic()
        if time.monotonic() - self.began > SECONDS_HELD_BACK:
            self.close()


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
    if isinstance(shown := watcher(), Bar | Lines):
        shown.close()
