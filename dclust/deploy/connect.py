"""These functions turn the value of `--cluster` into a backend, and run work on it.

The value is `threads`, `local`, a scheduler's address or a config file. The backends are imported only on
use, because their pydantic models are slow to load.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from dclust.deploy.shell import ADDRESS, CONNECT_SECONDS
from dclust.errors import InputError
from dclust.files.locations import AnyPath, Location

if TYPE_CHECKING:
    from dclust.deploy.backend import Backend
    from dclust.deploy.supervisor import Supervisor
    from dclust.engine.memory import Machines


@contextmanager
def running_on(
    cluster: str, *, inputs: Sequence[str | Location] = (), output: AnyPath | None = None
) -> Iterator[None]:
    """Start or reach the cluster, and release it on any exit.

    Every worker, late ones too, must have this dclust, see the same `inputs` and write to the folder
    `output`. An input that needs storage options is given as a Location.
    """
    with on_demand(cluster) as wanted, wanted.stack:
        wanted.start(inputs, output)
        yield


@dataclass
class _WantedCluster:
    """A cluster that is started when it is first needed, and released when its stack is closed."""

    name: str
    stack: ExitStack = field(default_factory=ExitStack)
    is_running: bool = False
    supervisor: "Supervisor | None" = None

    def start(self, inputs: Sequence[str | Location] = (), output: AnyPath | None = None) -> None:
        """Start the cluster unless it runs already, and check that its workers reach these places."""
        if self.name == "threads" or (self.is_running and not inputs and output is None):
            return
        from dclust.deploy.supervisor import Probe, Supervisor

        if not self.is_running:
            self.is_running, self.supervisor = True, None
            self.stack.callback(setattr, self, "is_running", False)
            if workers := backend_of(self.name).start(self.stack):
                self.supervisor = Supervisor(workers, Probe(inputs, output))
                self.stack.enter_context(self.supervisor.supervising())
        elif self.supervisor:
            self.supervisor.probe, self.supervisor.names = Probe(inputs, output), {}
            self.supervisor.check()


_wanted: ContextVar[_WantedCluster | None] = ContextVar("wanted_cluster", default=None)


@contextmanager
def on_demand(cluster: str) -> Iterator[_WantedCluster]:
    """Start the cluster inside the `with` block if the opening of an input has work for it.

    `running_on` then takes it over. Otherwise it starts only there, so that faults in the input and the
    options are found before anybody waits for workers.
    """
    if (wanted := _wanted.get()) and wanted.name == cluster:
        yield wanted
        return
    from dclust.engine.schedulers import workers_started_by

    token = _wanted.set(wanted := _WantedCluster(cluster))
    try:
        with workers_started_by(wanted.start), wanted.stack:
            yield wanted
    finally:
        _wanted.reset(token)


def check_cluster(cluster: str) -> str:
    """Check a cluster as far as is possible without starting it, and return a line that describes it."""
    return backend_of(cluster).describe()


def planned_machines(cluster: str) -> "Machines":
    """Return the machines that the memory plan should expect of a cluster, under the present settings."""
    return backend_of(cluster).machines()


def backend_of(cluster: str) -> "Backend":
    """Return the backend for a value of `--cluster`, or raise InputError."""
    from dclust.deploy.configs import read_config
    from dclust.deploy.existing import Existing
    from dclust.deploy.local import Processes, Threads

    if cluster in ("threads", "local"):
        return Threads() if cluster == "threads" else Processes()
    if is_config_file(cluster):
        return read_config(cluster)
    if ADDRESS.fullmatch(cluster):
        return Existing(address=cluster, connect_timeout=CONNECT_SECONDS)
    shown = re.sub(r"[^/]*@|\?.*", "", cluster)  # without a password or a token
    raise InputError(
        f"--cluster is {shown!r}; give threads, local, an address such as tcp://host:8786, or a YAML file"
    )


def is_config_file(cluster: str) -> bool:
    """Return whether a value of `--cluster` names a file."""
    if cluster in ("threads", "local") or "://" in cluster:
        return False
    return cluster.endswith((".yaml", ".yml")) or os.path.isfile(os.path.expanduser(cluster))
