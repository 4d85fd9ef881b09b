"""Keeps one broken connection from ending a run on a cluster that is still there."""

import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from distributed.comm.core import CommClosedError
from tornado.iostream import SSLIOStream

Answer = TypeVar("Answer")
RETRY_PAUSES_SECONDS = (0.05, 0.2, 0.5, 1)


def retried(client: Any, call: Callable[[], Answer]) -> Answer:
    """Make a call to the cluster that is safe to repeat, and repeat it if its connection breaks."""
    for pause in RETRY_PAUSES_SECONDS:
        try:
            return call()
        except (CommClosedError, ConnectionError):
            time.sleep(pause)
            if client.status != "running":  # the scheduler itself is lost
                raise
    return call()


def threads_by_worker(client: Any) -> dict[str, int]:
    """Ask the scheduler for each worker's address and number of threads."""
    return dict(retried(client, client.nthreads))


def worker_details(client: Any) -> dict[str, dict[str, Any]]:
    """Ask the scheduler about its workers. `Client.scheduler_info` would answer a failure with old news."""
    return dict(retried(client, lambda: client.sync(client.scheduler.identity, n_workers=-1))["workers"])


@cache
def isolate_tls_failures() -> None:
    """Keep a TLS connection that breaks in this process from breaking the others.

    OpenSSL keeps one queue of errors for each thread, and all of Dask's connections share a thread. With
    OpenSSL 3.6, Python 3.14 leaves the error of a write to a departed peer in that queue. Every healthy
    connection that then has to wait for data fails with the same BrokenPipeError. Tornado closes a stream
    as soon as it fails, so that is the moment to empty the queue.
    """
    close, context = SSLIOStream.close_fd, ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    def close_and_clear_errors(stream: SSLIOStream) -> None:
        with suppress(ssl.SSLError):
            context.set_ciphers("")  # Python has no call that empties the queue, but this failure does
        close(stream)

    SSLIOStream.close_fd = close_and_clear_errors  # type: ignore[method-assign, assignment]
