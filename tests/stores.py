"""An S3 server (moto) that can be made to fail, and a store in memory that remembers its every state."""

import io
import itertools
import logging
import random
import threading
from contextlib import contextmanager

import fsspec
import s3fs
from fsspec.implementations.memory import MemoryFileSystem
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server

from dclust.files.locations import Location

KEY, SECRET = "testing-key", "hush-hush-secret"
_NUMBERS = itertools.count()


def refusal(status, code, message):
    return status, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()


INTERNAL = refusal("500 Internal Server Error", "InternalError", "Try again.")
BUSY = refusal("503 Service Unavailable", "SlowDown", "Slow down.")
EXPIRED = refusal("400 Bad Request", "ExpiredToken", "The provided token has expired.")
DENIED = refusal("403 Forbidden", "AccessDenied", "Access Denied")


class Server:
    """`intercept(method, path, serve)` sees each request. It returns a refusal, or None to serve it."""

    def __init__(self, host):
        self.app, self.intercept, self.requests = create_backend_app("s3"), None, []
        self.required_key = None  # moto itself takes any
        self.one_at_a_time = threading.Lock()  # moto's objects are not safe among threads
        self.http = make_server(host, 0, self, threaded=True)
        self.address = f"http://{host}:{self.http.server_port}"

    def __call__(self, environ, start_response):
        method, path = environ["REQUEST_METHOD"], environ["PATH_INFO"]
        length = int(environ.get("CONTENT_LENGTH") or 0)
        body = (
            environ["wsgi.input"].read(length or -1) if length or "wsgi.input_terminated" in environ else b""
        )
        if len(body) < length:  # its sender was killed
            return self.refuse(INTERNAL, method, start_response)
        environ["wsgi.input"] = io.BytesIO(body)
        self.requests.append((method, path))
        if self.required_key and f"={self.required_key}/" not in environ.get("HTTP_AUTHORIZATION", ""):
            return self.refuse(DENIED, method, start_response)

        def serve(respond=lambda *_: None):
            with self.one_at_a_time:
                return list(self.app(environ, respond))

        if (intercept := self.intercept) and (refused := intercept(method, path, serve)):
            return self.refuse(refused, method, start_response)
        return serve(start_response)

    def refuse(self, refused, method, start_response):
        status, body = refused
        body = b"" if method == "HEAD" else body
        start_response(status, [("Content-Type", "application/xml"), ("Content-Length", str(len(body)))])
        return [body]

    def new_bucket(self):
        self.requests.clear()
        return Bucket(self, f"bucket-{next(_NUMBERS)}-of-tests")


@contextmanager
def serving(host="127.0.0.1"):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = Server(host)
    thread = threading.Thread(target=server.http.serve_forever, args=(0.02,), daemon=True)
    thread.start()
    try:
        yield server
    finally:
        server.http.shutdown()
        thread.join()


class Bucket:
    def __init__(self, server, name):
        self.server, self.name, self.url, self.requests = server, name, f"s3://{name}", server.requests
        self.options = {"key": KEY, "secret": SECRET, "endpoint_url": server.address}
        self.environment = {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": server.address,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "NO_PROXY": server.http.host,
            "no_proxy": server.http.host,
        }
        self.system = s3fs.S3FileSystem(**self.options, use_listings_cache=False)
        server.app.test_client().put(f"/{name}")

    def location(self, path):
        return Location.of(f"{self.url}/{path}", self.options)

    def files(self, folder=""):
        """The contents of every file below a folder, straight from the server's memory."""
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        start = f"{folder}/".lstrip("/")
        with self.server.one_at_a_time:
            keys = s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_bucket(self.name).keys
            return {
                name.removeprefix(start): keys[name].value for name in sorted(keys) if name.startswith(start)
            }

    @contextmanager
    def intercepting(self, intercept):
        self.server.intercept = intercept
        try:
            yield
        finally:
            self.server.intercept = None

    @contextmanager
    def failing(self, one_in=20, seed=0):
        """Fail requests at random, a third of them after doing their work. Yields the list of failed ones."""
        draw, failed = random.Random(seed), []

        def intercept(method, path, serve):
            if (kind := draw.randrange(3 * one_in)) > 2:
                return None
            failed.append((method, path))
            if kind == 2:
                serve()
            return BUSY if kind == 1 else INTERNAL

        with self.intercepting(intercept):
            yield failed

    def expired(self):
        return self.intercepting(lambda *_: EXPIRED)


class History:
    """A folder in fsspec's memory. Its state after each write is what a kill at that moment would leave."""

    def __init__(self, monkeypatch):
        self.root, self.monkeypatch = f"/history-{next(_NUMBERS)}", monkeypatch
        self.url, self.system = f"memory:/{self.root}", fsspec.filesystem("memory")

    def files(self):
        stored = dict(self.system.store).items()
        start = f"{self.root}/"
        return {name.removeprefix(start): file.getvalue() for name, file in stored if name.startswith(start)}

    def restore(self, files):
        for name in self.files():
            self.system.rm_file(f"{self.root}/{name}")
        for name, content in files.items():
            self.system.pipe_file(f"{self.root}/{name}", content)

    @contextmanager
    def recording(self):
        moments, one_at_a_time = [], threading.RLock()

        def recorded(method):
            def call(*arguments, **options):
                with one_at_a_time:
                    method(*arguments, **options)
                    moments.append(self.files())

            return call

        with self.monkeypatch.context() as patch:
            for name in ("pipe_file", "cp_file", "put_file", "rm_file"):
                patch.setattr(MemoryFileSystem, name, recorded(getattr(MemoryFileSystem, name)))
            yield moments
