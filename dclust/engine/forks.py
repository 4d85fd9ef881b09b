"""Lets a forked process fit. It inherits Dask's pools and clients, but none of the threads that serve them.

Zarr, fsspec and Arrow renew their own threads. Nothing is imported here: a library that is not loaded has
left nothing behind.
"""

import os
import sys
import threading
from typing import Any

_COMPILER_LOCK_MODULE = "numba.core.compiler_lock"
_held = threading.local()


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
    orphans = [
        client
        for client in (clients._current_client.get(), *clients._global_clients.values())
        if _is_orphaned(client)
    ]
    for client in orphans:
        clients._del_global_client(client)
        if clients._current_client.get() is client:
            clients._current_client.set(None)
    is_chosen = config.get("scheduler") in ("dask.distributed", "distributed")
    if orphans and is_chosen and clients._get_global_client() is None:
        config["scheduler"] = None


def _is_orphaned(pool_or_client: Any) -> bool:
    """Tell whether it relies on a thread that this process does not have."""
    if hasattr(pool_or_client, "scheduler_info"):
        loop = getattr(getattr(pool_or_client, "loop", None), "asyncio_loop", None)
        running = {None, *(thread.ident for thread in threading.enumerate())}
        return getattr(loop, "_thread_id", None) not in running
    return not all(thread.is_alive() for thread in list(getattr(pool_or_client, "_threads", ())))
