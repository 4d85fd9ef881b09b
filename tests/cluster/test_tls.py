"""A TLS scheduler and its workers, each in its own network namespace."""

import signal
import socket
import ssl
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, Security

import dclust
from dclust.deploy.connect import running_on
from dclust.engine.progress import NoProgress, reporting_to
from dclust.errors import InputError
from tests.cluster.hosts import HOSTS, PATIENCE, answers, daemon, until
from tests.deploy.support import config, make_certificates

PORT = 8786
ADDRESS = f"tls://head:{PORT}"
STREAMING = "2MiB"  # too little to keep the rows


class Site:
    def __init__(self, folder, stack):
        self.folder, self.stack, self.log = folder, stack, folder / "log"
        self.keys = make_certificates(folder / "tls")
        self.config = config(folder, "scheduler", address=ADDRESS, workers=1, connect_timeout=PATIENCE)
        self.workers = {}
        listening = ["--host", HOSTS["head"], "--port", PORT, "--scheduler-file", folder / "scheduler.json"]
        self.scheduler = self._start("head", [], "scheduler", *listening)
        for host in ("node1", "node2"):
            self.start_worker(host)
        until(lambda: answers("head", PORT), self.log)
        files = {"tls_ca_file": "ca.pem", "tls_client_cert": "client.pem", "tls_client_key": "client.key"}
        security = Security(True, **{key: str(self.keys / name) for key, name in files.items()})
        self.client = stack.enter_context(
            Client(ADDRESS, security=security, set_as_default=False, timeout=PATIENCE)
        )

    def _start(self, host, wrapper, role, *arguments):
        files = {"ca-file": "ca.pem", "cert": f"{role}.pem", "key": f"{role}.key"}
        flags = [f"--tls-{flag}={self.keys / name}" for flag, name in files.items()]
        flags += ["--protocol=tls", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        command = [*wrapper, sys.executable, "-m", "dask", role, *arguments, *flags]
        return self.stack.enter_context(daemon(host, *command, log=self.log))

    def start_worker(self, host, wrapper=()):
        self.workers[host] = self._start(host, wrapper, "worker", ADDRESS, "--no-nanny", "--nthreads=1")

    def stop_worker(self, host):
        self.workers[host].kill()
        self.workers[host].wait()
        until(lambda: not self.address_of(host), self.log)

    def address_of(self, host):
        return next((address for address in self.client.nthreads() if f"//{HOSTS[host]}:" in address), None)

    def wait_for(self, host):
        if self.workers[host].poll() is not None:
            until(lambda: not self.address_of(host), self.log)
            self.start_worker(host)
        return until(lambda: self.address_of(host), self.log)

    def on_worker(self, host, function):
        address = self.wait_for(host)
        return self.client.run(function, workers=[address])[address]

    def tasks_done(self, host):
        return self.on_worker(host, lambda dask_worker: dask_worker.state.executed_count)


@pytest.fixture(scope="module")
def site(tmp_path_factory, work):
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        # Many blocks, and no stealing, so that every worker gets some however slow it is.
        patch.setattr("dclust.engine.memory.MAX_BLOCK_ROWS", 2500)
        patch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING", "False")
        yield Site(tmp_path_factory.mktemp("site"), stack)


@contextmanager
def at_pass(number, act):
    class Acting(NoProgress):
        done = False

        def begin(self, title, total):
            if title == f"Pass {number}" and not self.done:
                self.done = True
                act()

    with reporting_to(current_progress := Acting()):
        yield
    assert current_progress.done


@pytest.mark.parametrize("shipped", ["scheduler", "scheduler-file"])
def test_labels_are_those_of_threads(site, work, command, shipped, tmp_path):
    before = {host: site.tasks_done(host) for host in site.workers}
    (tmp_path / "tls").symlink_to(site.keys)
    place = (
        {"address": ADDRESS} if shipped == "scheduler" else {"scheduler_file": site.folder / "scheduler.json"}
    )
    cluster = config(tmp_path, shipped, **place, connect_timeout=PATIENCE)
    command("run", work.pipeline, "--cluster", cluster, "--memory", STREAMING, "--out", "run")
    work.check("run")
    assert all(site.tasks_done(host) > count for host, count in before.items())
    written = b"".join(path.read_bytes() for path in Path("run").rglob("*") if path.is_file())
    assert (site.keys / "client.key").read_bytes().splitlines()[1] not in written


def test_a_client_without_a_certificate_is_refused(site):
    def greeting(context):
        with (
            suppress(ssl.SSLError, ConnectionError),
            context.wrap_socket(socket.create_connection(("head", PORT), PATIENCE)) as connection,
        ):
            return connection.recv(1)
        return b""

    context = ssl.create_default_context(cafile=site.keys / "ca.pem")
    context.check_hostname = False
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    assert not greeting(context)
    context.load_cert_chain(site.keys / "client.pem", site.keys / "client.key")
    assert greeting(context)


@pytest.mark.parametrize("fault", ["no certificate", "another authority", "no TLS"])
def test_a_refused_client_is_told_why(site, tmp_path, fault):
    make_certificates(tmp_path / "tls")
    keys, words = {
        "no certificate": ({"tls": None}, "TLS needs a certificate"),
        "another authority": ({}, "certificate"),
        "no TLS": ({"tls": None, "address": f"tcp://head:{PORT}"}, "answers there without TLS"),
    }[fault]
    cluster = config(tmp_path, "scheduler", **{"address": ADDRESS, "connect_timeout": 1} | keys)
    with pytest.raises(InputError, match=words), running_on(cluster):
        pass


@pytest.mark.parametrize(("memory", "task"), [(STREAMING, "read-"), ("1GiB", "cached-")])
def test_a_worker_killed_in_mid_pass(site, work, memory, task):
    def doom(dask_worker):
        import os

        class Killer:
            def transition(self, key, start, finish, **_):
                if finish == "executing" and key[0].startswith(task):
                    os.kill(os.getpid(), signal.SIGKILL)

        dask_worker.plugins["killer"] = Killer()

    for host in site.workers:
        site.wait_for(host)
    with (
        dclust.settings(memory=memory),
        running_on(site.config),
        at_pass(2, lambda: site.on_worker("node2", doom)),
    ):
        labels = work.fit()
    assert site.workers["node2"].wait(PATIENCE) == -signal.SIGKILL
    np.testing.assert_array_equal(labels, work.labels)


@pytest.mark.parametrize("memory", [STREAMING, "1GiB"])
def test_a_worker_that_joins_late(site, work, memory):
    site.stop_worker("node2")
    with (
        dclust.settings(memory=memory),
        running_on(site.config),
        at_pass(2, lambda: site.wait_for("node2")),
    ):
        labels = work.fit()
    assert site.tasks_done("node2") > 0
    np.testing.assert_array_equal(labels, work.labels)


def test_a_late_worker_without_the_disk_stops_the_run(site, work):
    def join():
        hide = 'mount -t tmpfs tmpfs "$0" && exec "$@"'
        site.start_worker("node2", ["unshare", "--mount", "sh", "-c", hide, work.store])
        site.wait_for("node2")

    site.stop_worker("node2")
    with (
        pytest.raises(
            InputError, match=f"worker tls://{HOSTS['node2']}:.* has other contents at {work.store}"
        ),
        dclust.settings(memory=STREAMING),
        running_on(site.config, inputs=[str(work.store)]),
        at_pass(2, join),
    ):
        work.fit()
    site.stop_worker("node2")


def test_a_scheduler_that_dies_ends_the_run(site, work):
    """It must stay the last test here."""
    config(site.folder, "scheduler", address=ADDRESS, workers=1)  # with the default time to reconnect
    with (
        pytest.raises(InputError, match="connection to the scheduler was lost"),
        running_on(site.config),
        at_pass(2, site.scheduler.kill),
    ):
        work.fit()
