"""How the four batch systems differ in what a job asks for."""

import math
from typing import Any, Literal

from dclust.pipeline.clusters.batch import Batch, Driver
from dclust.pipeline.clusters.fields import Word


class Slurm(Batch):
    def _directives(self, request: Driver, output: str) -> list[str]:
        return [f"-o {output}", "--open-mode=append"]


class PBS(Batch):
    def _directives(self, request: Driver, output: str) -> list[str]:
        return [f"-o {output}", "-j oe"]


class SGE(Batch):
    parallel_environment: Word = "smp"
    memory_resource: Word = "mem_free"

    def _options(self, walltime: str) -> dict[str, Any]:
        return {"project": self.account}

    def _directives(self, request: Driver, output: str) -> list[str]:
        """dask-jobqueue asks SGE for neither cores nor memory. Memory is by the slot."""
        slots = [f"-pe {self.parallel_environment} {request.threads}"] if request.threads > 1 else []
        memory = f"-l {self.memory_resource}={math.ceil(request.memory / request.threads / 2**20)}M"
        return [f"-o {output}", "-S /bin/bash", *slots, memory]


class LSF(Batch):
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
