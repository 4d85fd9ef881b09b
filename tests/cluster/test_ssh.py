"""Against OpenSSH's server, on two test hosts."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from dclust.deploy.connect import running_on
from dclust.errors import DclustWarning, InputError
from tests.cluster.hosts import (
    HOSTS,
    answers,
    daemon,
    need,
    open_listeners,
    replace_file,
    sh,
    speaks_plainly,
    until,
)
from tests.deploy.support import config

NODES = ["node1", "node2"]
PORT = 2222


@pytest.fixture(scope="module")
def logins(tmp_path_factory):
    """The keys of a config that logs in to the nodes."""
    need("ssh", "sshd")
    folder = tmp_path_factory.mktemp("ssh")
    for name in ("host", "user"):
        sh("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name)
    # Accounts of the tests' own, so that the machine's root may be locked, and its home is left alone.
    accounts = f"root:x:0:0::{folder}:/bin/sh\nsshd:x:65533:65533::/run/sshd:/bin/false\n"
    replace_file("/etc/passwd", accounts, folder)
    replace_file("/etc/shadow", "root:*:1::::::\n", folder)
    Path("/run/sshd").mkdir(0o755)
    (folder / "sshd_config").write_text(
        f"Port {PORT}\nHostKey {folder}/host\nAuthorizedKeysFile {folder}/user.pub\nPidFile none\n"
        "PermitRootLogin prohibit-password\nAuthenticationMethods publickey\nStrictModes no\nUsePAM no\n"
    )
    (folder / "known_hosts").write_text(
        "".join(f"[{node}]:{PORT} {(folder / 'host.pub').read_text()}" for node in NODES)
    )
    (folder / "config").write_text(
        f"UserKnownHostsFile {folder}/known_hosts\nGlobalKnownHostsFile /dev/null\nIdentityAgent none\n"
        "Host stranger\nHostName node1\nHostKeyAlias stranger\n"
    )
    server = [shutil.which("sshd"), "-D", "-e", "-f", folder / "sshd_config"]
    with ExitStack() as stack:
        for node in NODES:
            stack.enter_context(daemon(node, *server, f"-oListenAddress={HOSTS[node]}", log=folder / "log"))
        until(lambda: all(answers(node, PORT) for node in NODES), folder / "log")
        files = {"identity_file": folder / "user", "ssh_config": folder / "config"}
        yield {"hosts": NODES, "port": PORT, "threads": 1, "memory": "2GiB", **files}


def test_labels_are_those_of_threads_and_nothing_is_left(logins, work, command, tmp_path, leftovers):
    odd = tmp_path / "it's $(a) `b`; c"
    odd.write_text(f'#!/bin/sh\nexec {sys.executable} "$@"\n')
    odd.chmod(0o755)
    command("run", work.pipeline, "--cluster", config(tmp_path, "ssh", **logins, python=odd), "--out", "run")
    until(lambda: not leftovers())
    work.check("run")


def test_only_tls_is_open_and_a_lost_host_is_done_without(logins, work, tmp_path, leftovers):
    with running_on(config(tmp_path, "ssh", **logins)):
        for host in ("login", *NODES):
            ports = open_listeners(host)
            assert ports
            assert not any(speaks_plainly(host, port) for port in ports)
        assert not any(
            "PRIVATE" in str(process.cmdline()) + str(process.environ()) for process in leftovers()
        )
        next(each for each in leftovers() if each.cmdline()[-1].endswith("ssh_worker")).kill()
        clients = [child for child in psutil.Process().children() if child.name() == "ssh"]
        until(lambda: any(client.status() == psutil.STATUS_ZOMBIE for client in clients))
        with pytest.warns(DclustWarning, match="going on without them"):
            assert (work.fit() == work.labels).all()
    until(lambda: not leftovers())


def test_workers_end_with_a_driver_that_is_killed(logins, tmp_path, leftovers):
    script = (
        "import sys, time; from dclust.deploy.connect import running_on\n"
        "with running_on(sys.argv[1]): print(flush=True); time.sleep(600)"
    )
    cluster = config(tmp_path, "ssh", **logins | {"hosts": NODES[:1]})
    with subprocess.Popen([sys.executable, "-c", script, cluster], stdout=subprocess.PIPE) as driver:
        assert driver.stdout.readline()
        count = len(leftovers())
        os.kill(driver.pid, signal.SIGKILL)
    assert count >= 3  # the driver, a nanny and a worker
    until(lambda: not leftovers())


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"hosts": ["stranger"]}, "stranger ended .Host key verification failed"),
        ({"hosts": ["nobody@node1"]}, "Permission denied"),
        ({"python": "/no/python"}, "/no/python: not found"),
    ],
)
def test_a_login_that_fails_says_why(logins, tmp_path, leftovers, keys, words):
    with pytest.raises(InputError, match=words), running_on(config(tmp_path, "ssh", **logins | keys)):
        pass
    until(lambda: not leftovers())
