import asyncio
import socket
import ssl
from types import SimpleNamespace

import pytest
from distributed.comm import CommClosedError
from distributed.core import PooledRPCCall
from tornado.iostream import SSLIOStream, StreamClosedError

import dclust
from dclust.deploy.backend import new_certificate
from dclust.deploy.connect import running_on
from dclust.engine import cluster
from tests.support import assert_same_fit, blobs


def test_the_first_call_of_every_kind_may_break(client, monkeypatch):
    rows, broken, method = blobs()[0], set(), PooledRPCCall.__getattr__
    expected = dclust.KMeans(3).fit(rows)

    def unreliable(self, name):
        async def call(**arguments):
            if name not in broken:
                broken.add(name)
                raise CommClosedError("BrokenPipeError")
            return await method(self, name)(**arguments)

        return (
            call
            if name in ("ncores", "identity", "run_function", "broadcast", "scatter", "gather")
            else (method(self, name))
        )

    monkeypatch.setattr(PooledRPCCall, "__getattr__", unreliable)
    with running_on(client.scheduler.address):
        assert_same_fit(dclust.KMeans(3).fit(rows), expected)
    assert len(broken) == 6


@pytest.mark.parametrize(("status", "attempts"), [("running", 3), ("connecting", 1)])
def test_retries_end(status, attempts, monkeypatch):
    monkeypatch.setattr(cluster, "RETRY_PAUSES_SECONDS", (0, 0))
    calls = []

    def call():
        calls.append(None)
        raise BrokenPipeError

    with pytest.raises(BrokenPipeError):
        cluster.retried(SimpleNamespace(status=status), call)
    assert len(calls) == attempts


def test_a_write_to_a_departed_peer_breaks_no_other_tls_connection():
    """Without the remedy this fails on Python 3.14 with OpenSSL 3.6, though not on older ones."""
    security = new_certificate().security()
    listening, calling = security.get_listen_args("scheduler"), security.get_connection_args("client")

    async def connected():
        streams = [
            SSLIOStream(
                arguments["ssl_context"].wrap_socket(end, arguments is listening, False),
                ssl_options=arguments["ssl_context"],
            )
            for end, arguments in zip(socket.socketpair(), (listening, calling), strict=True)
        ]
        await asyncio.gather(*(stream.wait_for_handshake() for stream in streams))
        await streams[0].write(b"1")
        await streams[1].read_bytes(1)
        return streams

    async def exchange():
        (server, client), (abandoned, departing) = await connected(), await connected()
        departing.close()
        with pytest.raises((StreamClosedError, ssl.SSLError)):
            await abandoned.write(b"anyone there?")
        answer = client.read_bytes(5)
        await server.write(b"hello")
        assert await answer == b"hello"
        client.close()
        server.close()

    cluster.isolate_tls_failures()
    asyncio.run(exchange())
