"""What this process may use: its memory limits, and the Dask worker whose task it may be running."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_CGROUP_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")


def current_worker() -> Any:
    """Return the Dask worker whose task is calling, or None outside a task."""
    if "distributed" in sys.modules:  # which is slow to import
        with suppress(ValueError, AttributeError):  # another thread may be half way through importing it
            return sys.modules["distributed"].get_worker()
    return None


def system_memory() -> int:
    """Return the bytes that all processes of this job, container or machine may use together."""
    limits = [_machine_or_container_memory(), _resource_limit("RLIMIT_RSS"), _slurm_memory()]
    return min(filter(None, limits))


def process_memory() -> int:
    """Return the bytes that this one process may use."""
    import psutil

    limits = [system_memory()]
    for name, field in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if limit := _resource_limit(name):
            # These limits also count what libraries and threads have reserved and never touched.
            usage = psutil.Process().memory_info()
            untouched = max(getattr(usage, field, 0) - usage.rss, 0)
            limits.append(max(limit - untouched, limit // 16))
    return min(limits)


def _resource_limit(name: str) -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    soft_limit = resource.getrlimit(getattr(resource, name))[0]
    return soft_limit if soft_limit > 0 else None


def _slurm_memory() -> int | None:
    """Read the job's allowance, which some sites enforce by polling and not by a cgroup."""
    with suppress(KeyError, ValueError):
        mebibytes = int(os.environ.get("SLURM_MEM_PER_NODE", 0)) or (
            int(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"])
        )
        return max(mebibytes, 0) * 2**20
    return None


@cache
def _machine_or_container_memory() -> int:
    import psutil

    return int(min([psutil.virtual_memory().total, *cgroup_memory_limits()]))


def cgroup_memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the limits of this process's cgroups and of their ancestors, in versions 1 and 2.

    A batch system puts the limit on the job's cgroup, and the process in one some levels below it.
    """
    for folder in _cgroup_folders(root):
        for name in _CGROUP_LIMIT_FILES:
            with suppress(OSError, ValueError):  # "max" stands for no limit
                if (limit := int((folder / name).read_text())) > 0:
                    yield limit
        for line in _lines(folder / "memory.stat"):  # version 1 tells of ancestors that are out of sight
            if line.startswith("hierarchical_memory_limit "):
                yield int(line.split()[1])


def _cgroup_folders(root: Path) -> set[Path]:
    mounts = {("/", "/sys/fs/cgroup"), ("/", "/sys/fs/cgroup/memory")}  # the cgroup mounted, and where
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, file_system = (part.split() for part in line.partition(" - "))
        if file_system[:1] == ["cgroup2"] or (file_system[:1] == ["cgroup"] and "memory" in file_system[-1]):
            mounts.add((mount[3], mount[4]))
    groups = {Path("/")}
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups |= {Path(group), *Path(group).parents}
    return {
        root / mount_point.lstrip("/") / group.relative_to(mounted)
        for mounted, mount_point in mounts
        for group in groups
        if group.is_relative_to(mounted)
    }


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text(errors="surrogateescape").splitlines()
    return []
