"""An output appears whole or not at all, and what a killed writer left behind is removed.

Every output is first written beside its final place as a partial file or folder, and then renamed. A
partial's hidden name holds its writer's host and process id, so the next writer can tell if it is abandoned.

An object store cannot rename, but shows a file only when all of it has arrived. A Zarr store there is made
elsewhere and copied into place, with its metadata last. Until then a file inside it marks it as unfinished.
"""

import atexit
import hashlib
import os
import re
import secrets
import shutil
import socket
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from dclust.errors import InputError
from dclust.files.locations import ZARR_MARKS, AnyPath, Location
from dclust.files.portable import despite_open_files, lock, open_descriptor

# Whether a process on another machine lives cannot be asked, so its files must lie untouched for this long.
MIN_IDLE_SECONDS = 24 * 3600
_PARTIAL = re.compile(r"\.dclust-(?P<host>[0-9a-f]{8})-(?P<pid>[0-9]{1,9})-[0-9a-f]{12}\.partial")
_NEW, _OLD = "new", "old"
UNFINISHED = ".dclust-unfinished"  # a file in a remote folder whose contents are being replaced


def write_atomically(
    place: AnyPath, content: bytes | list[bytes], mode: int = 0o666, *, sync: bool = True
) -> None:
    """Replace a small file in one step. A local folder must exist. `sync` waits until the disk has it."""
    if (location := Location.of(place)).is_url:
        whole = b"".join(content) if isinstance(content, list) else content
        # With its type, a page opens in a browser straight from the store.
        is_page = location.url.startswith("s3") and location.suffix == ".html"
        options = {"ContentType": "text/html; charset=utf-8"} if is_page else {}
        _send(location, lambda system, path: system.pipe_file(path, whole, **options))
        return
    path = Path(location)
    partial = path.with_name(_partial_name())
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            _mark_in_use(file.fileno())
            file.writelines(content if isinstance(content, list) else [content])
            file.flush()
            if sync:
                os.fsync(file.fileno())
            despite_open_files(lambda: partial.replace(path), file.close)
    except OSError as error:
        error.filename = str(path)
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def copy_file(source: Location, target: Location) -> None:
    """Copy a file within one file system or store, or from the local disk to a URL.

    On a local disk the copy is a hard link, where that is possible.
    """
    if source.is_url:
        origin = source.ask(lambda _, path: path)
        _send(target, lambda system, path: system.cp_file(origin, path))
    elif target.is_url:
        _send(target, lambda system, path: system.put_file(source.url, path))
    else:
        target.parent.mkdir()
        target.unlink()
        try:
            os.link(source, target)
        except (OSError, AttributeError):  # the file system has no links, or Python has none here
            shutil.copyfile(source, target)


def copy_files(source: Location, target: Location, names: Iterable[str]) -> None:
    """Copy these files from one folder to another. The source stays whole, so a crash allows another try."""
    # Zarr reads an absent chunk as its fill value, so metadata come last: of arrays, then of their group.
    names = sorted(names)
    arrays = [name for name in names if name.endswith(ZARR_MARKS) and name not in ZARR_MARKS]
    top = [name for name in names if name in ZARR_MARKS]
    for group in ([name for name in names if not name.endswith(ZARR_MARKS)], arrays, top):
        target.for_each(lambda name: copy_file(source / name, target / name), group)


def _send(target: Location, write: Callable[[Any, str], object]) -> None:
    """Have `write` make a remote file, given the file system and a path, so that the file appears whole."""

    def write_and_rename(system: Any, path: str) -> None:
        folder = path.rpartition("/")[0]
        system.makedirs(folder, exist_ok=True)
        write(system, partial := f"{folder}/{_partial_name(is_remote=True)}")
        system.mv(partial, path)

    target.change(write if target.is_object_store else write_and_rename)


@contextmanager
def replacing(place: AnyPath) -> Iterator[Path]:
    """Yield a local path at which to write a file or a folder, which replaces `place` if all goes well."""
    if (location := Location.of(place)).is_url:
        with scratch_folder(Path(tempfile.gettempdir()), 0o700) as scratch:
            yield (partial := scratch / location.name)
            if partial.is_dir():
                remove_abandoned(location)
                _replace_remote_folder(Location.of(partial), location)
            else:
                copy_file(Location.of(partial), location)
        return
    path = Path(location)
    target = Path(os.path.realpath(path))
    with scratch_folder(target.parent) as scratch:
        (scratch / _NEW).mkdir()
        yield (partial := scratch / _NEW / path.name)
        if target.is_dir() or (partial.is_dir() and target.exists()):  # these cannot be replaced in one step
            (scratch / _OLD).mkdir()
            despite_open_files(lambda: target.rename(scratch / _OLD / target.name))
        try:
            despite_open_files(lambda: partial.replace(target))
        except OSError as error:
            error.filename = str(path)
            raise


@contextmanager
def replacing_shared(place: AnyPath) -> Iterator[Location]:
    """Like `replacing`, but for a folder that workers write: it is made on the file system of `place`."""
    if (location := Location.of(place)).is_url:
        with shared_scratch(location) as scratch:
            yield (partial := scratch / location.name)
            _replace_remote_folder(partial, location)
    else:
        with replacing(location) as path:
            yield Location.of(path)


def _replace_remote_folder(source: Location, target: Location) -> None:
    """Replace the files of a remote folder. A failure leaves it marked as unfinished."""
    write_atomically(target / UNFINISHED, b"")
    target.remove(name for name in target.files(skip=is_partial) if name != UNFINISHED)
    copy_files(source, target, source.files())
    (target / UNFINISHED).unlink()


@contextmanager
def shared_scratch(parent: AnyPath) -> Iterator[Location]:
    """Yield a hidden folder in a local or remote folder, as `scratch_folder` does."""
    if not (folder := Location.of(parent)).is_url:
        with scratch_folder(Path(folder)) as path:
            yield Location.of(path)
        return
    remove_abandoned(folder)
    scratch = folder / _partial_name(is_remote=True)
    try:
        yield scratch
    finally:
        with suppress(InputError):  # the next writer removes it
            scratch.remove_tree()


@contextmanager
def scratch_folder(parent: Path, mode: int = 0o777) -> Iterator[Path]:
    """Yield a hidden folder in `parent`. If this process is killed, the next writer there removes it."""
    created = [each for each in (parent, *parent.parents) if not each.exists()]
    remove_abandoned(parent)
    scratch, handle = parent / _partial_name(), None
    try:
        scratch.mkdir(mode, parents=True)
        with suppress(PermissionError):  # Windows opens no folder, so there the name alone tells
            _mark_in_use(handle := os.open(scratch, os.O_RDONLY))
        yield scratch
    except BaseException:
        # A chunk that one of Zarr's threads is still writing would bring the folder back.
        atexit.register(shutil.rmtree, scratch.absolute(), ignore_errors=True)
        raise
    finally:
        _discard(scratch)
        if handle is not None:
            os.close(handle)
        with suppress(OSError):  # they are not empty if the output has arrived
            for each in created:
                each.rmdir()


def remove_abandoned(place: AnyPath) -> None:
    """Remove the partial files in a folder whose writers have died."""
    folder = Location.of(place)
    with suppress(OSError, InputError):
        for partial in (folder / name for name in folder.names() if is_partial(name)):
            with suppress(OSError, InputError):
                if not partial.is_url:
                    if _is_abandoned(Path(partial)):
                        _discard(Path(partial))
                elif _has_died_here(partial.name, is_remote=True) or partial.ask(_has_long_been_idle):
                    partial.remove_tree()
                    partial.unlink()


def is_partial(name: str) -> bool:
    """Return whether a file's name is that of an output which is still being written, or was abandoned."""
    return _PARTIAL.fullmatch(name) is not None


def this_machine() -> str:
    """Return a text that two processes share only if a process id means the same to both."""
    with suppress(OSError):  # containers may have the same host name
        boot = Path("/proc/sys/kernel/random/boot_id").read_text("ascii").strip()
        return boot + os.readlink("/proc/self/ns/pid")
    import psutil

    return f"{socket.gethostname()} {psutil.boot_time():.0f}"


def _partial_name(*, is_remote: bool = False) -> str:
    return f".dclust-{_host(is_remote=is_remote)}-{os.getpid()}-{secrets.token_hex(6)}.partial"


def _host(*, is_remote: bool = False) -> str:
    """Return a hash of this machine. A remote partial has no lock to show that a container's writer lives."""
    return hashlib.sha256(os.fsencode(this_machine() if is_remote else socket.gethostname())).hexdigest()[:8]


def _mark_in_use(handle: int) -> None:
    """Lock a partial, to show that its writer lives even if its process id is that of a container."""
    with suppress(BlockingIOError):  # another writer is just asking whether it is abandoned
        lock(handle, shared=True)


def _is_abandoned(path: Path) -> bool:
    """Return whether a partial is unlocked, and its writer has died or has long left it untouched."""
    # If it cannot be opened or locked, the writer's name and the age of its files decide.
    with suppress(PermissionError):
        handle = open_descriptor(path, os.O_RDONLY)
        try:
            lock(handle)
        except BlockingIOError:
            return False
        finally:
            os.close(handle)
    return _has_died_here(path.name) or all(
        time.time() - each.lstat().st_mtime > MIN_IDLE_SECONDS for each in (path, *path.rglob("*"))
    )


def _has_died_here(name: str, *, is_remote: bool = False) -> bool:
    """Return whether the writer of the partial with this name ran on this machine, and has ended."""
    if (writer := _PARTIAL.fullmatch(name)) is None:
        return False
    return writer["host"] == _host(is_remote=is_remote) and not _is_alive(int(writer["pid"]))


def _has_long_been_idle(system: Any, path: str) -> bool:
    """Return whether no file of a remote partial has been written for a long time."""
    return all(
        time.time() - system.modified(file).timestamp() > MIN_IDLE_SECONDS for file in system.find(path)
    )


def _is_alive(pid: int) -> bool:
    import psutil

    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def _discard(partial: Path) -> None:
    """Remove a partial. An old output that was moved into it, and never replaced, is first put back."""
    with suppress(OSError):
        if not partial.is_dir():
            partial.unlink()
            return
        for old in (partial / _OLD).glob("*"):
            if not os.path.lexists(partial.parent / old.name):
                old.rename(partial.parent / old.name)
        shutil.rmtree(partial, ignore_errors=True)
