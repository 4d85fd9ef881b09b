"""A PostgreSQL server of the tests' own, which listens on loopback and asks for a password."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

USER, PASSWORD = "analyst", "open-sesame-7"


@dataclass(frozen=True)
class Postgres:
    port: int

    @property
    def url(self):
        return f"postgresql://{USER}:{PASSWORD}@127.0.0.1:{self.port}/postgres"

    def connect(self):
        from adbc_driver_postgresql import dbapi

        return dbapi.connect(self.url, autocommit=True)

    def execute(self, *statements):
        with self.connect() as connection, connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)

    def query(self, sql):
        """Return the result as an Arrow table."""
        with self.connect() as connection, connection.cursor() as cursor:
            cursor.execute(sql)
            return cursor.fetch_arrow_table()

    def load(self, name, table):
        """Store an Arrow table, in place of any other of that name."""
        with self.connect() as connection, connection.cursor() as cursor:
            cursor.adbc_ingest(name, table, mode="replace")


def find_programs():
    """Return the folder of the server's programs, which Debian keeps off the PATH, or None."""
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    return max((path.parent for path in Path("/usr/lib/postgresql").glob("*/bin/initdb")), default=None)


@contextmanager
def running_postgres(programs):
    # PostgreSQL refuses to run as root, and no other user may enter pytest's temporary folders.
    account = {"user": 65534, "group": 65534, "extra_groups": []} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory(prefix="dclust-postgres-") as name, socket.socket() as probe:
        folder = Path(name)
        (folder / "password").write_text(PASSWORD)
        for path in (folder, folder / "password") if account else ():
            os.chown(path, account["user"], account["group"])
        making = f"-D data -U {USER} --pwfile password -A scram-sha-256 -E UTF8 --no-locale --no-sync"
        subprocess.run(
            [programs / "initdb", *making.split()], cwd=folder, check=True, stdout=subprocess.PIPE, **account
        )
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        serving = f"-D data -h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off"
        with (folder / "log").open("w") as log:
            server = subprocess.Popen(
                [programs / "postgres", *serving.split()], cwd=folder, stdout=log, stderr=log, **account
            )
        try:
            deadline = time.monotonic() + 120
            while "ready to accept connections" not in (text := (folder / "log").read_text()):
                assert server.poll() is None, text
                assert time.monotonic() < deadline, text
                time.sleep(0.05)
            yield Postgres(port)
        finally:
            server.send_signal(signal.SIGQUIT)
            server.wait()
