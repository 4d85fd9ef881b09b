"""Test hosts: network namespaces on one bridge, inside the namespaces that run.sh makes."""

import shutil
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

HOSTS = {"login": "10.77.0.1", "head": "10.77.0.2", "node1": "10.77.0.3", "node2": "10.77.0.4"}
PATIENCE = 120  # only a failure waits so long


def sh(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done.stdout


def on(host, *command):
    return [*([] if host == "login" else ["nsenter", f"--net=/run/netns/{host}"]), *map(str, command)]


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} could not be installed")


def build_network(folder):
    """The tests run on `login`. No route leads out, and the mounts are seen by these tests alone."""
    assert psutil.Process().ppid() == 1, "start these tests with `make test-cluster`"
    assert "eth0" not in psutil.net_if_addrs()
    sh("mount", "-t", "tmpfs", "tmpfs", "/run")
    socket.sethostname("login")
    names = "127.0.0.1 localhost\n" + "".join(f"{address} {host}\n" for host, address in HOSTS.items())
    replace_file("/etc/hosts", names, folder)
    replace_file("/etc/nsswitch.conf", "passwd: files\ngroup: files\nshadow: files\nhosts: files\n", folder)
    sh("ip", "link", "add", "eth0", "address", "02:00:00:00:00:01", "type", "bridge")
    for host, address in HOSTS.items():
        if host != "login":
            sh("ip", "netns", "add", host)
            sh("ip", "link", "add", host, "type", "veth", "peer", "name", "eth0", "netns", host)
            sh("ip", "link", "set", host, "master", "eth0", "up")
        sh(*on(host, "ip", "address", "add", f"{address}/24", "dev", "eth0"))
        for device in ("lo", "eth0"):
            sh(*on(host, "ip", "link", "set", device, "up"))


def replace_file(path, text, folder):
    (ours := folder / Path(path).name).write_text(text)
    sh("mount", "--bind", ours, path)


@contextmanager
def daemon(host, *command, log, **options):
    with open(log, "ab") as file:
        process = subprocess.Popen(
            on(host, *command), stdin=subprocess.DEVNULL, stdout=file, stderr=file, **options
        )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def until(condition, *logs):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        told = (Path(log).read_text()[-3000:] for log in logs if Path(log).exists())
        assert time.monotonic() < deadline, "\n".join(["timed out", *told])
        time.sleep(0.2)
    return found


def answers(host, port):
    with suppress(OSError), socket.create_connection((HOSTS[host], port), 1):
        return True
    return False


def pythons():
    """Every living Python process of the test hosts, but this one and the servers that tests keep."""
    found = psutil.process_iter(["name", "status", "cmdline"])
    return {
        process
        for process in found
        if process.info["name"].startswith(("python", "dask"))
        and process.info["status"] != psutil.STATUS_ZOMBIE
        and process != psutil.Process()
    }


def open_listeners(host):
    """The ports of Python processes that other hosts can reach."""
    rows = [
        row.split() for row in sh(*on(host, "ss", "-Hltnp")).splitlines() if "pyt" in row or "dask" in row
    ]
    return [int(row[3].rpartition(":")[2]) for row in rows if not row[3].startswith("127.")]


def speaks_plainly(host, port):
    """A TLS server hangs up on a request in plain text, or sends an alert. Dask and HTTP servers answer."""
    with suppress(ConnectionError), socket.create_connection((HOSTS[host], port), PATIENCE) as connection:
        connection.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        return connection.recv(1) not in (b"", b"\x15")
    return False
