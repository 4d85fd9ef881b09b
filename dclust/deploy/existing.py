"""This backend connects to a scheduler that exists already, and leaves it and its workers running."""

import json
import ssl
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import model_validator

from dclust.deploy.backend import (
    Backend,
    ConfigPath,
    ConfigSection,
    Count,
    File,
    Seconds,
    Workers,
    machines_of,
    matching,
    silence_dask,
)
from dclust.deploy.shell import ADDRESS, CONNECT_SECONDS
from dclust.engine.memory import Machines
from dclust.engine.progress import current_progress
from dclust.errors import InputError

Address = Annotated[str, matching(ADDRESS.pattern, "give an address such as tls://host:8786")]


class Certificates(ConfigSection):
    """The PEM files with which the driver connects to a scheduler that uses TLS."""

    ca_file: File
    cert: File
    key: File | None = None  # the certificate's file may hold it

    @model_validator(mode="after")
    def _usable(self) -> Self:
        try:  # without a password, OpenSSL would ask the terminal for one
            ssl.create_default_context(cafile=self.ca_file).load_cert_chain(self.cert, self.key, password="")
        except OSError:
            raise ValueError(
                "these files cannot be used; give PEM files, and the certificate's own key with no passphrase"
            ) from None
        return self


class Existing(Backend):
    """A scheduler that someone else started, given by its address or by the file that it wrote."""

    kind: str = "scheduler"
    address: Address | None = None
    scheduler_file: ConfigPath | None = None
    tls: Certificates | None = None
    workers: Count = 1
    wait: Seconds = 60
    connect_timeout: Seconds = CONNECT_SECONDS

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.address is None) == (self.scheduler_file is None):
            raise ValueError(
                "the scheduler is named twice or not at all; give either address or scheduler_file"
            )
        return self

    def check(self) -> None:
        if self.address:
            self._with_scheme(self.address)

    def describe(self) -> str:
        place = f"at {self._with_scheme(self.address)}" if self.address else f"in {self.scheduler_file}"
        return f"scheduler: the one {place}, whose workers are not known before the run"

    def machines(self) -> Machines:
        return machines_of(self.workers, None, None)

    def start(self, stack: ExitStack) -> Workers:
        from distributed import Client

        address = self._with_scheme(self.address or self._announced_address())
        current_progress().begin(f"Connecting to {address}", None)
        silence_dask(stack)
        try:
            client = Client(address, timeout=self.connect_timeout, security=self._security(address))
        except InputError:
            raise
        except (OSError, ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{address}: {self._refusal(address, error)}") from error
        stack.enter_context(client)
        return Workers(address, client, self.workers, self.wait, "start some with `dask worker`")

    def _with_scheme(self, address: str) -> str:
        """Return the address, with tls:// if the config has certificates. Plain TCP is then refused."""
        if self.tls and "://" not in address:
            address = f"tls://{address}"
        if self.tls and not address.startswith(("tls://", "wss://")):
            raise InputError(
                f"{self.name}: {address} is not encrypted, but the config has tls; "
                "start the scheduler with TLS and use its tls:// address"
            )
        return address.rstrip("/")

    def _security(self, address: str) -> Any:
        """Return Dask's settings for TLS, or None to leave them to Dask's own configuration."""
        from distributed import Security

        if self.tls:
            files = {"tls_client_cert": self.tls.cert, "tls_client_key": self.tls.key}
            return Security(require_encryption=True, tls_ca_file=self.tls.ca_file, **files)
        if address.startswith("tls://") and not Security().get_tls_config_for_role("client")["cert"]:
            raise InputError(
                f"{address}: TLS needs a certificate; use a config with `kind: scheduler` and `tls`"
            )
        return None

    def _announced_address(self) -> str:
        """Wait a limited time for the address in the scheduler file. Dask itself would wait for ever."""
        current_progress().begin(f"Waiting for {self.scheduler_file}", None)
        deadline = time.monotonic() + self.wait
        while time.monotonic() < deadline:
            with suppress(OSError, ValueError, KeyError, TypeError):  # it may be half written
                if found := ADDRESS.fullmatch(
                    json.loads(Path(str(self.scheduler_file)).read_bytes())["address"]
                ):
                    return found[0]
            time.sleep(0.1)
        raise InputError(
            f"{self.scheduler_file}: no scheduler wrote its address there in {self.wait:g} s; "
            "run `dask scheduler --scheduler-file` with this path"
        )

    def _refusal(self, address: str, error: BaseException) -> str:
        """Return the likely cause of a failure to connect, and its remedy."""
        cause: BaseException | None = error
        while cause and not isinstance(cause, ssl.SSLError):
            cause = cause.__cause__ or cause.__context__
        if cause:
            return "the TLS handshake failed; check that one authority signed both ends' certificates"
        remedy = f"{self.scheduler_file} may be stale" if self.scheduler_file else "check the address"
        if address.startswith("tls://"):
            return f"no Dask scheduler answers there, or it refuses the certificate; {remedy}"
        return f"no Dask scheduler answers there without TLS; {remedy}, or run `dask scheduler`"
