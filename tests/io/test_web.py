"""Web servers on loopback that refuse, fail now and then, or cannot send a range."""

import socket
import struct
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import h5py
import numpy as np
import pytest
import zarr

import dclust
from dclust.engine.sources import read_with_retries
from dclust.files import faults
from tests.io.tables.tables import contents

VALUES = np.random.default_rng(0).normal(size=(50, 2))
NAMES = ["x.csv", "x.npy", "x.npz", "x.h5", "x.zarr", "no-suffix"]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        site, path = self.server, self.server.folder / self.path.partition("?")[0][1:]
        fault = site.faults.pop(0) if site.faults else site.status
        if fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            return self.connection.close()
        if isinstance(fault, int) or not path.is_file():
            return self.send_error(fault if isinstance(fault, int) else 404)
        body = path.read_bytes()
        is_range = site.has_ranges and "Range" in self.headers
        self.send_response(206 if is_range else 200)
        if is_range:
            first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
            body = body[first : last + 1]
        self.send_header("Content-Length", len(body))
        self.end_headers()
        with suppress(OSError):
            return self.command == "GET" and self.wfile.write(body[: -1 if fault == "cut" else None])

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(faults, "FIRST_PAUSE_SECONDS", 0)
    np.savetxt(tmp_path / "x.csv", VALUES, delimiter=",")
    np.save(tmp_path / "x.npy", VALUES)
    np.savez(tmp_path / "x.npz", VALUES)
    zarr.create_array(tmp_path / "x.zarr", data=VALUES)
    for name in ("x.h5", "no-suffix"):
        with h5py.File(tmp_path / name, "w") as file:
            file["x"] = VALUES
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.faults, server.status, server.has_ranges = tmp_path, [], None, True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("name", NAMES)
def test_a_server_without_ranges(site, name):
    site.has_ranges = False
    assert contents(dclust.open(f"{site.url}/{name}"))["x1"] == VALUES[:, 1].tolist()


@pytest.mark.parametrize("name", NAMES)
def test_faults_that_pass_are_tried_again(site, name):
    site.faults = [503, 503, "reset", "reset", None, 429, 502, None, "cut", "cut", "cut"]
    numbers = dclust.open(f"{site.url}/{name}").table.numeric
    site.faults = [503, 429, None, 500, "reset", None, "cut", None, 503]
    np.testing.assert_array_equal(read_with_retries(numbers, 10, 50), VALUES[10:])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("status", "words"), [(401, "401 Unauthorized"), (403, "403 Forbidden"), (503, "503 .*try again later")]
)
def test_a_refusal_is_told_as_it_is(site, name, status, words):
    site.status = status
    with pytest.raises(dclust.InputError, match=f"{name}: the server answered {words}") as caught:
        dclust.open(f"{site.url.replace('//', '//me:hush@')}/{name}")
    assert "hush" not in str(caught.value)


def test_a_link_to_another_hdf5_file_is_refused(site):
    with h5py.File(site.folder / "linked.h5", "w") as file:
        file["x"], file["data"] = np.eye(2), h5py.ExternalLink("x.h5", "/x")
    with pytest.raises(dclust.InputError, match="lies in other files"):
        dclust.open(f"{site.url}/linked.h5", array="data")
