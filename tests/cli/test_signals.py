import signal
import time

import pytest

from dclust.cli.console import stopping_on_signals


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_lands_in_a_finalizer_is_not_lost(number):
    class Finalized:
        def __del__(self):
            signal.raise_signal(number)

    def work():
        Finalized()
        time.sleep(20)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with stopping_on_signals(), pytest.raises(KeyboardInterrupt):
            work()
    finally:
        signal.signal(signal.SIGINT, earlier)
