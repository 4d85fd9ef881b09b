"""The parse cache may lie at a URL, so that workers that share no disk can read it.

An object store can neither rename nor lock. So each builder writes an entry under a name of its own, and its
checksum last, which makes the entry count. Whoever uses an entry writes the time into its lease, and only an
entry whose lease is long past is ever deleted.
"""

import json
import os
import re
import secrets
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.locations import Location, digest
from dclust.io.cache import MAX_ENTRIES, size_limit

LEASE_SECONDS = 7 * 24 * 3600  # longer than a run takes
_NAME = re.compile(r"(?P<subject>[0-9a-f]{24})-[0-9a-f]{24}-[0-9a-f]{16}")
_LEASE, _CHECKSUM, _CONTENTS = "lease", "checksum", "contents"

Build = Callable[[Location], None]  # writes the files of an entry into a folder


@dataclass(frozen=True, eq=False)
class RemoteEntry:
    """An entry of a cache at a URL."""

    folder: Location  # of its contents


def remote_root(storage_options: dict[str, Any] | None, inputs: list[Location]) -> Location | None:
    """Return the cache if it lies at a URL.

    It takes the storage options of the input, unless that lies in another kind of store, or is public.
    """
    root = Location.of(os.environ.get("DCLUST_CACHE") or ".")
    if not root.is_url:
        return None
    if root.is_web:
        raise InputError(
            f"DCLUST_CACHE is {root}, which cannot be written; give a folder, or a URL such as s3://"
        )
    protocol = root.url.partition("://")[0]
    is_alike = all(file.url.startswith(f"{protocol}://") for file in inputs if file.is_url)
    options = {
        key: value
        for key, value in (storage_options or {}).items()
        if "://" in key or (is_alike and key != "anon")
    }
    return Location.of(root.url, options or None)


def entry(root: Location, subject: str, state: str, build: Build) -> RemoteEntry:
    """Return the entry for a subject in its present state, which is built now if there is none."""
    prefix = f"{digest(subject)}-{digest(state)}-"
    for folder in (root / name for name in root.names() if name.startswith(prefix)):
        checksum = (folder / _CHECKSUM).read_if_present()
        if checksum and checksum.decode(errors="replace") == (folder / _CONTENTS).state():
            with suppress(InputError):  # one may be allowed only to read it
                _write_lease(folder, _read_lease(folder)[1])
            return RemoteEntry(folder / _CONTENTS)
    folder = _built(root / f"{prefix}{secrets.token_hex(8)}", build)
    write_atomically(folder / _CHECKSUM, (folder / _CONTENTS).fingerprint().encode())
    return RemoteEntry(folder / _CONTENTS)


def scratch_entry(root: Location, build: Build) -> RemoteEntry:
    """Build an entry that nobody else can find, and that is deleted with its last user."""
    folder = _built(root / "-".join(map(secrets.token_hex, (12, 12, 8))), build)
    built = RemoteEntry(folder / _CONTENTS)
    weakref.finalize(built, _delete, folder)
    return built


def _built(folder: Location, build: Build) -> Location:
    _write_lease(folder, 0)
    try:
        build(folder / _CONTENTS)
        _write_lease(folder, int(folder.ask(lambda system, path: system.du(path))))
    except BaseException:
        _delete(folder)
        raise
    with suppress(InputError):
        _clean_up(folder.parent, folder.name)
    return folder


def _write_lease(folder: Location, size: int) -> None:
    write_atomically(folder / _LEASE, json.dumps([time.time(), size]).encode())


def _read_lease(folder: Location) -> tuple[float, int]:
    """Return when an entry was last used, and its size. What a deletion left behind has no lease."""
    try:
        used, size = json.loads((folder / _LEASE).read_if_present() or b"")
        return float(used), int(size)
    except (ValueError, TypeError):
        return 0, 0


def _clean_up(root: Location, newest: str) -> None:
    """Of the entries that are long unused, delete the unfinished, the outdated and those past the limit."""
    names = filter(None, map(_NAME.fullmatch, root.names()))
    entries = sorted(
        ((*_read_lease(root / name[0]), name["subject"], name[0]) for name in names), reverse=True
    )
    room, subjects = size_limit(), set()
    for rank, (used, size, subject, name) in enumerate(entries):
        is_surplus = subject in subjects or not 0 < size <= room or rank >= MAX_ENTRIES
        if name != newest and is_surplus and time.time() - used > LEASE_SECONDS:
            _delete(root / name)
        else:
            room -= size
        subjects.add(subject)


def _delete(folder: Location) -> None:
    """Delete an entry, its checksum first so that nobody takes the rest for whole."""
    with suppress(InputError, RuntimeError):  # at exit no thread can start; a later build cleans up
        (folder / _CHECKSUM).unlink()
        folder.remove_tree()
