"""These functions find what this process may use, and let it fit again after a fork.

Its memory is limited by the machine, a container, a batch job or a resource limit, and it may be running a
task of a Dask worker.

A forked process inherits Dask's pools and clients, but none of the threads that serve them, so they must be
dropped. Zarr, fsspec and Arrow renew their own threads. Nothing is imported for this: a library that is not
loaded has left nothing behind.
"""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_CGROUP_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
_COMPILER_LOCK_MODULE = "numba.core.compiler_lock"
_held = threading.local()  # the compiler's lock, while this thread holds it for a fork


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
    try:
        import resource
    except ImportError:  # on Windows
        return None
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
                if (limit := int((folder / name).read_bytes())) > 0:
                    yield limit
        for line in _lines(folder / "memory.stat"):  # version 1 tells of ancestors that are out of sight
            if line.startswith("hierarchical_memory_limit "):
                yield int(line.split()[1])


def _cgroup_folders(root: Path) -> set[Path]:
    """Return the folders of this process's memory cgroups and of their ancestors."""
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
        return os.fsdecode(path.read_bytes()).splitlines()
    return []


def prepare_for_forks() -> None:
    """Clean up after every later fork, and now, since this process may be a fork already."""
    _drop_orphans()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=_hold_compiler, after_in_parent=_release_compiler, after_in_child=_start_child
        )


def _hold_compiler() -> None:
    """Wait for a thread that is compiling, whose lock nobody would ever release in the child."""
    lock = getattr(sys.modules.get(_COMPILER_LOCK_MODULE), "global_compiler_lock", None)
    if lock is not None:
        lock.acquire()
        _held.lock = lock


def _release_compiler() -> None:
    if lock := vars(_held).pop("lock", None):
        lock.release()


def _start_child() -> None:
    _release_compiler()
    if threaded := sys.modules.get("dask.threaded"):
        vars(threaded)["pools_lock"] = threading.Lock()
    _drop_orphans()


def _drop_orphans() -> None:
    """Make Dask forget the pools and clients whose threads are gone. It starts new pools as it needs them."""
    if threaded := sys.modules.get("dask.threaded"):
        pools = getattr(threaded, "pools", {})
        for thread, by_size in list(pools.items()):
            if any(map(_is_orphaned, list(by_size.values()))):
                del pools[thread]
        if _is_orphaned(getattr(threaded, "default_pool", None)):
            vars(threaded)["default_pool"] = None
    config = getattr(sys.modules.get("dask.config"), "config", {})
    for key in ("pool", "scheduler"):
        if _is_orphaned(getattr(config.get(key), "__self__", config.get(key))):
            config[key] = None
    if hasattr(clients := sys.modules.get("distributed.client"), "default_client"):
        _drop_orphaned_clients(clients, config)


def _drop_orphaned_clients(clients: Any, config: dict[str, Any]) -> None:
    """Unregister the clients whose threads are gone. Dask has no public way to do that without them."""
    current, registered = clients._current_client, clients._global_clients  # noqa: SLF001
    orphans = [client for client in (current.get(), *registered.values()) if _is_orphaned(client)]
    for client in orphans:
        clients._del_global_client(client)  # noqa: SLF001
        if current.get() is client:
            current.set(None)
    is_chosen = config.get("scheduler") in ("dask.distributed", "distributed")
    if orphans and is_chosen and clients._get_global_client() is None:  # noqa: SLF001
        config["scheduler"] = None


def _is_orphaned(pool_or_client: Any) -> bool:
    """Tell whether a pool or a client relies on a thread that this process does not have."""
    if hasattr(pool_or_client, "scheduler_info"):
        loop = getattr(getattr(pool_or_client, "loop", None), "asyncio_loop", None)
        running = {None, *(thread.ident for thread in threading.enumerate())}
        return getattr(loop, "_thread_id", None) not in running
    return not all(thread.is_alive() for thread in list(getattr(pool_or_client, "_threads", ())))
