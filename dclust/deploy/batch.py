"""These backends run workers as jobs of Slurm, PBS, SGE or LSF.

`BatchSystem` holds the config, and has dask-jobqueue write the job scripts. Its four subclasses add the
directives in which the systems differ. `dclust.deploy.queues` submits and watches the jobs.
"""

import math
import os
import re
import shlex
import shutil
import signal
import sys
from abc import abstractmethod
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from dclust.deploy.backend import (
    DASHBOARD,
    ORPHAN_SECONDS,
    Autoscaler,
    Bytes,
    ConfigPath,
    ConfigSection,
    Count,
    HostedBackend,
    Line,
    Program,
    RunCertificate,
    Seconds,
    Size,
    Word,
    Workers,
    describe_workers,
    machines_of,
    matching,
    own_address,
)
from dclust.deploy.queues import QUEUES, Fleet, Queue
from dclust.deploy.shell import holds_secret
from dclust.engine.memory import Machines
from dclust.errors import InputError
from dclust.io.cache import scratch_entry

SHEBANG = "#!/usr/bin/env bash"
_CERT, _KEY = "cert.pem", "key.pem"


def _quoted_command(line: str) -> str:
    """Quote one `setup` command for a job script. Secrets and shell syntax are refused."""
    if holds_secret(line):
        raise ValueError("a secret would be copied into job scripts; put it in a file, and `source` that")
    if re.search(r"[$`;&|<>(){}*?#]", line):
        raise ValueError("only plain words are allowed here; put shell syntax in a file, and `source` that")
    return shlex.join(map(os.path.expanduser, shlex.split(line)))


def _walltime(text: Any) -> str:
    """Return a time limit as HOURS:MINUTES:SECONDS. It may be given with days, as Slurm writes them."""
    if not (parts := re.fullmatch(r"(?:(\d+)-)?(\d+)(:[0-5]\d:[0-5]\d)", str(text), re.ASCII)):
        raise ValueError("give HOURS:MINUTES:SECONDS, such as 08:00:00")
    return f"{int(parts[1] or 0) * 24 + int(parts[2]):02}{parts[3]}"


Walltime = Annotated[str, BeforeValidator(_walltime)]
ShellCommand = Annotated[Line, AfterValidator(_quoted_command)]
# A directive is a comment to the shell for as long as it stays on its line.
Directive = Annotated[
    str, matching(r"-[ -~]*[ -\[\]-~]", "give one line that begins with -, such as --qos=long")
]


class Driver(ConfigSection):
    """The job that `dclust submit` runs the driver in. What it leaves out is as for the workers."""

    threads: Count = 2
    memory: Bytes = 4 * 2**30
    walltime: Walltime | None = None
    queue: Word | None = None
    directives: list[Directive] | None = None


class BatchSystem(HostedBackend):
    """The config of a batch system, and the base of the four backends."""

    workers: Size
    threads: Count
    memory: Bytes
    workers_per_job: Count = 1
    walltime: Walltime = "01:00:00"
    queue: Word | None = None
    account: Word | None = None
    directives: list[Directive] = Field([])
    skip_directives: list[Line] = Field([])
    setup: list[ShellCommand] = Field([])
    python: Program = sys.executable
    log_directory: ConfigPath | None = None
    wait: Seconds | None = None
    driver: Driver = Driver()

    @property
    def system(self) -> Queue:
        """The commands of this kind of batch system."""
        return QUEUES[self.kind]

    def check(self) -> None:
        self._require("dask_jobqueue", *(["cryptography"] if self.tls else []))
        if self.workers.minimum % self.workers_per_job or self.workers.maximum % self.workers_per_job:
            raise InputError(
                f"{self.name}: the workers do not fill whole jobs; give a multiple of workers_per_job"
            )

    def check_commands(self) -> None:
        if not shutil.which(command := self.system.submit_command[0]):
            raise InputError(f"{self.name}: there is no `{command}` here; run this on a login node")

    def describe(self) -> str:
        workers = describe_workers(self.workers, self.threads, self.memory)
        return (
            f"{self.kind}: {workers}, {self.workers_per_job} to a job of {self.walltime}, {self._secured()}"
        )

    def machines(self) -> Machines:
        return machines_of(self.workers.minimum, self.threads, self.memory)

    def start(self, stack: ExitStack) -> Workers:
        self.check_commands()
        client, certificate = self._host_scheduler(stack)
        shared = scratch_entry(
            lambda folder: _write_certificate(folder, certificate)
        )  # private, and swept after a kill
        stack.callback(shared.discard)
        logs = Path(self.log_directory or shared.folder)
        logs.mkdir(parents=True, exist_ok=True)
        address = client.scheduler.address
        fleet = Fleet(
            self.name,
            self.system,
            lambda name, log: self.worker_script(address, name, shared.folder, log),
            logs,
            self.workers_per_job,
            Autoscaler(self.workers, client).wanted,
        )
        stack.callback(fleet.cancel_all)
        return Workers(
            self.name, client, self.workers.minimum, self.wait, "look at the queue", fleet.maintain
        )

    def worker_script(self, scheduler: str, name: str, key_folder: Path, log: Path) -> str:
        """Return the script of one job, whose workers connect to the scheduler at this address."""
        arguments = ["--no-dashboard", "--dashboard-address", DASHBOARD]
        if self.tls:
            arguments += ["--protocol", "tls", "--tls-key", str(key_folder / _KEY)]
            arguments += ["--tls-ca-file", str(key_folder / _CERT), "--tls-cert", str(key_folder / _CERT)]
        count = self.workers_per_job
        request = Driver.model_construct(threads=self.threads * count, memory=self.memory * count)
        job = self._job(
            "dclust-worker",
            request,
            os.devnull,
            scheduler=shlex.quote(scheduler),
            name=name,
            processes=count,
            interface=self.interface,
            death_timeout=ORPHAN_SECONDS,
            python=f"exec {shlex.quote(self.python)} -P",
            worker_extra_args=list(map(shlex.quote, arguments)),
            # A directive cannot quote a path, so the script itself opens its log.
            job_script_prologue=[f"exec >>{shlex.quote(str(log))} 2>&1 || exit", *self._setup()],
        )
        return str(job.job_script())

    def driver_script(self, output: str, preamble: list[str], arguments: list[str]) -> list[str]:
        job = self._job("dclust-driver", self.driver, output, name="driver", processes=1)
        command = shlex.join(["exec", self.python, *arguments])
        return [SHEBANG, *job.job_header.splitlines(), *preamble, *self._setup(), command]

    def _setup(self) -> list[str]:
        """Return the `setup` commands, each checked singly: sourced scripts seldom survive `set -e`."""
        return [f"{command} || exit" for command in self.setup]

    def _job(self, title: str, request: Driver, output: str, **options: Any) -> Any:
        """Return dask-jobqueue's description of a job that requests these resources."""
        directives = self.directives if request.directives is None else request.directives
        options |= {"queue": request.queue or self.queue, "walltime": request.walltime or self.walltime}
        options |= self._options(options["walltime"])
        ours = self._directives(request, output)
        ours = [line for line in ours if not any(skip in line for skip in self.skip_directives)]
        return _job_class(self.kind)(
            job_name=title,
            shebang=SHEBANG,
            cores=request.threads,
            memory=request.memory,
            job_extra_directives=[*ours, *directives],
            job_directives_skip=self.skip_directives,
            **options,
        )

    def _options(self, walltime: str) -> dict[str, Any]:
        """Return this system's own arguments for dask-jobqueue's job class."""
        return {"account": self.account}

    @abstractmethod
    def _directives(self, request: Driver, output: str) -> list[str]:
        """Return the directives that this system needs beyond those that dask-jobqueue writes."""

    def _default_host(self) -> str:
        return own_address()


def _job_class(kind: str) -> Any:
    """Import dask-jobqueue's job class for a batch system, without letting it set a signal handler.

    Its handler would make Ctrl-C exit with status 0, and setting it fails off the main thread.
    """
    handle, signal.signal = signal.signal, lambda *_: None
    try:
        return getattr(import_module(f"dask_jobqueue.{kind}"), f"{kind.upper()}Job")
    finally:
        signal.signal = handle


def _write_certificate(folder: Path, certificate: RunCertificate | None) -> None:
    """Write the certificate and its key, if there are any, to files that only this user can read."""
    for name, text in zip((_CERT, _KEY), certificate or (), strict=False):
        (folder / name).touch(0o600)
        (folder / name).write_text(text, "ascii")


class Slurm(BatchSystem):
    """Workers as jobs of Slurm."""

    def _directives(self, request: Driver, output: str) -> list[str]:
        return [f"-o {output}", "--open-mode=append"]


class PBS(BatchSystem):
    """Workers as jobs of PBS."""

    def _directives(self, request: Driver, output: str) -> list[str]:
        return [f"-o {output}", "-j oe"]


class SGE(BatchSystem):
    """Workers as jobs of Grid Engine."""

    parallel_environment: Word = "smp"
    memory_resource: Word = "mem_free"

    def _options(self, walltime: str) -> dict[str, Any]:
        return {"project": self.account}

    def _directives(self, request: Driver, output: str) -> list[str]:
        """Request cores and memory too, which dask-jobqueue does not. SGE counts memory for each core."""
        slots = [f"-pe {self.parallel_environment} {request.threads}"] if request.threads > 1 else []
        memory = f"-l {self.memory_resource}={math.ceil(request.memory / request.threads / 2**20)}M"
        return [f"-o {output}", "-S /bin/bash", *slots, memory]


class LSF(BatchSystem):
    """Workers as jobs of LSF, which takes a time limit in hours and minutes."""

    memory_unit: Literal["kb", "mb", "gb"] | None = None  # by default, what lsf.conf says

    def _options(self, walltime: str) -> dict[str, Any]:
        hours, minutes, seconds = map(int, walltime.split(":"))
        hours, minutes = divmod(hours * 60 + minutes + (seconds > 0), 60)
        return {
            "project": self.account,
            "lsf_units": self.memory_unit,
            "walltime": f"{hours:02}:{minutes:02}",
        }

    def _directives(self, request: Driver, output: str) -> list[str]:
        return [f"-o {output}"]
