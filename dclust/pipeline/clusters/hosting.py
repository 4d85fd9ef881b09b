"""A scheduler in the driver, for workers that dclust starts on other machines. It dies with the driver."""

import ipaddress
import socket
import warnings
from abc import abstractmethod
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import psutil

from dclust.errors import DclustWarning, InputError
from dclust.pipeline.clusters.backend import Backend, silence_dask
from dclust.pipeline.clusters.fields import Port, Word

DASHBOARD = "127.0.0.1:0"  # Dask's default, for schedulers and workers, listens on every interface
ORPHAN_SECONDS = 60  # a worker that finds no scheduler for so long exits


class Keys(NamedTuple):
    """A self-signed certificate that is made for one run, and that all its processes show each other."""

    cert: str
    key: str

    def __repr__(self) -> str:
        return "Keys(...)"

    def security(self) -> Any:
        from distributed import Security

        roles = ("client", "scheduler", "worker")
        files = {f"tls_{role}_{part}": text for role in roles for part, text in self._asdict().items()}
        return Security(require_encryption=True, tls_ca_file=self.cert, **files)


def new_keys() -> Keys:
    from distributed import Security

    made = Security.temporary()
    return Keys(made.tls_worker_cert, made.tls_worker_key)


class Hosted(Backend):
    tls: bool = True
    interface: Word | None = None
    scheduler_host: Word | None = None
    scheduler_port: Port | None = None

    @abstractmethod
    def _default_host(self) -> str:
        """The driver's address, as the workers are likely to reach it."""

    def _secured(self) -> str:
        return "over TLS" if self.tls else "without TLS"

    def _host_scheduler(self, stack: ExitStack) -> tuple[Any, Keys | None]:
        """Returns its client."""
        from distributed import Client, LocalCluster

        from dclust.engine.connections import isolate_tls_failures

        isolate_tls_failures()
        keys = new_keys() if self.tls else None
        if keys is None:
            warnings.warn(
                f"{self.name}: tls is off, so anyone who can reach the cluster can run code as you",
                DclustWarning,
                stacklevel=2,
            )
        host = self.scheduler_host or (self._interface_address() if self.interface else self._default_host())
        self._try_port(host)
        silence_dask(stack)
        cluster = LocalCluster(
            n_workers=0,
            host=host,
            scheduler_port=self.scheduler_port or 0,
            protocol="tls://" if keys else "tcp://",
            security=keys and keys.security(),
            dashboard_address=DASHBOARD,
            silence_logs=False,
        )
        return stack.enter_context(Client(stack.enter_context(cluster))), keys

    def _interface_address(self) -> str:
        addresses = {
            name: str(entry.address)
            for name, entries in psutil.net_if_addrs().items()
            for entry in reversed(entries)
            if entry.family == socket.AF_INET
        }
        if self.interface not in addresses:
            raise InputError(
                f"{self.name}: {socket.gethostname()} has no interface {self.interface}; "
                f"choose from {', '.join(addresses)}"
            )
        return addresses[self.interface]

    def _try_port(self, host: str) -> None:
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            socket.create_server((host, self.scheduler_port or 0), family=family).close()
        except OSError as error:
            raise InputError(
                f"{self.name}: the scheduler cannot listen on {host} ({error.strerror}); "
                "check scheduler_host and scheduler_port"
            ) from error


def own_address() -> str:
    """That of this machine's name, which is how the nodes of a batch system know each other."""
    from distributed.utils import get_ip

    with suppress(OSError):
        if not ipaddress.ip_address(address := socket.gethostbyname(socket.gethostname())).is_loopback:
            return address
    return str(get_ip())
