"""Ctrl-C, SIGTERM and SIGHUP unwind the stack, to release clusters and locks and remove partial files."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

AGAIN_SECONDS = 0.05


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Under nohup a hang-up is ignored, and must stay so.
    numbers = [signal.SIGTERM, *[signal.SIGHUP] * (signal.getsignal(signal.SIGHUP) == signal.SIG_DFL)]
    earlier_handlers = {number: signal.signal(number, _stop) for number in numbers}
    earlier_hook = sys.unraisablehook

    def raise_again(lost: Any) -> None:
        """Python drops an exception in a callback or a finaliser, and the compiler runs many."""
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            earlier_hook(lost)
            return
        signal.signal(signal.SIGTERM, _stop)
        number = signal.SIGTERM if lost.exc_value.args else signal.SIGINT
        threading.Timer(AGAIN_SECONDS, signal.pthread_kill, (threading.main_thread().ident, number)).start()

    sys.unraisablehook = raise_again
    try:
        yield
    finally:
        sys.unraisablehook = earlier_hook
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)


def _stop(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a batch system sends it more than once
    raise KeyboardInterrupt(signal.Signals(number).name)
