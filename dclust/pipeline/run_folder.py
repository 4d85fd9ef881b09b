"""`NewRun` manages a run folder while a run is being made, so that a failure loses nothing.

All files are first written to a hidden staging folder inside it. When the run ends they are linked into the
run folder, with summary.json last: a folder that has a summary is whole. The staging folder also holds a
claim, which says what run it belongs to, and the `Checkpoints` from which that run can be resumed.

At a URL all this is the same, with copies for links. There a driver that is thought dead may yet write, and
so may its workers. So each job is staged in a subfolder of its own, and the folder is fenced by the lock.
"""

import dataclasses
import errno
import hashlib
import io
import json
import os
import pickle
import re
import secrets
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from types import SimpleNamespace
from typing import Any, Self

from dclust._version import __version__
from dclust.engine.executor import Checkpoint, checkpointing_to
from dclust.engine.progress import current_progress, reporting_to
from dclust.errors import InputError
from dclust.files.atomic import remove_abandoned, write_atomically
from dclust.files.credentials import without_secrets
from dclust.files.faults import UnreachableError
from dclust.files.guard import (
    add_results,
    check_run_folder,
    check_run_spares_inputs,
    output_location,
    owned_files,
    recorded_files,
    remove_results,
    replace_results,
)
from dclust.files.layout import (
    CHECKPOINT,
    CLAIM,
    LEASE,
    LOCK,
    LOG,
    MANIFEST,
    MISMATCH_ERRORS,
    MODEL,
    NAMES,
    PAGE,
    PARTS,
    REPORT_DATA,
    ROW_ARRAYS,
    STEPS,
    SUMMARY,
    TREE,
    marked,
    read_marked,
    read_summary,
    whole_run,
)
from dclust.files.lease import LostLockError, is_lease_folder
from dclust.files.locations import AnyPath, Location, digest
from dclust.pipeline.log import Log, is_log, locked

_DIGEST_BYTES = 32  # a checkpoint's file begins with the SHA-256 of the rest
# A checkpoint may hold these names, and the dataclasses and named tuples of the packages below.
_PLAIN = {
    "builtins": {"bytearray", "complex", "frozenset", "range", "set", "slice"},
    "fractions": {"Fraction"},
    "numpy": {"dtype", "ndarray"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "dclust.data.centers": {"Centers", "unpacked_sums"},
}
_RECORD_PACKAGES = (
    "dclust.algorithms.",
    "dclust.base.",
    "dclust.data.",
    "dclust.distance.",
    "dclust.engine.",
    "dclust.explain.",
    "dclust.io.",
    "dclust.kernels.",
    "dclust.methods.",
    "dclust.metrics.",
    "dclust.transforms.",
)

_PASSES = "passes"
_STAGED = re.compile(r".*\.zarr|\.(dclust|probe)-.*|[0-9a-f]{24}")
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# The words for each part of a run's identity, if it differs from that of the unfinished run in the folder.
_CHANGES = {
    "input": "another or a changed input",
    "steps": "other steps",
    "dclust": "another version",
}


class NewRun:
    """A run that is being written. As a context manager, it holds the folder's lock and writes its log.

    After a failure the checkpoints stay, for the next attempt. Bad input leaves nothing behind.
    """

    def __init__(
        self,
        out: AnyPath,
        overwrite: bool,
        inputs: Sequence[AnyPath] = (),
        *,
        may_be_done: bool = False,
    ) -> None:
        """Check that a run may be written to `out`, without touching `inputs`. Nothing is written yet.

        With `may_be_done`, a finished run in the folder is refused only if `claim` finds it to be another.
        """
        self.folder, self.overwrite = output_location(out), overwrite
        self.given = str(self.folder)
        if not self.given:
            raise InputError("--out is empty; give the path or the URL of a folder")
        self._may_be_done = may_be_done
        self._identity: dict[str, Any] | None = None
        self._staging: Location | None = None
        self._is_resumed = False
        self._passes = 0
        self._shown: set[str] = set()
        check_run_folder(self.folder, inputs)
        self._check_folder()

    def __enter__(self) -> Self:
        unfenced = self.folder = dataclasses.replace(self.folder, fence=None)
        around = [unfenced, *([] if unfenced.is_url else unfenced.parents)]
        self._created = [folder for folder in around if not folder.exists()]
        unfenced.mkdir()
        with ExitStack() as stack, self._naming_folder_in_errors():
            stack.callback(self._remove_empty_folders)
            self._lock = stack.enter_context(locked(unfenced, self.given))
            stack.callback(setattr, self, "folder", unfenced)
            self.folder = dataclasses.replace(unfenced, fence=self._lock.check)
            self._check_folder()  # another run may have ended here meanwhile
            remove_abandoned(self.folder)
            self.log = stack.enter_context(closing(Log(self.folder / LOG, current_progress())))
            self.log.start(pid=os.getpid(), host=socket.gethostname(), dclust=__version__)
            stack.enter_context(reporting_to(self.log))
            self._held = stack.pop_all()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with self._held:
            try:
                if error is not None:
                    self._lock.confirm()
                    self._note_failure(error)
            except LostLockError:  # which is the cause of any other error
                raise
            except (OSError, UnreachableError):
                pass

    def _note_failure(self, error: BaseException) -> None:
        """Log why the run ended, and remove what cannot be resumed."""
        self._name_folder_in(error)
        # Some faults of the input show only in the first pass, which profiles the columns. An error with
        # a cause came from a failed read, so it counts as bad input only before that pass has ended.
        is_bad_input = isinstance(error, InputError) and self._passes <= (error.__cause__ is None)
        if self._staging and (self._identity is None or (is_bad_input and not self._is_resumed)):
            self._remove_staged_files()
        if is_bad_input and self._created and not self._checkpoint.exists():
            self.log.close()
            (self.folder / LOG).unlink()
        elif isinstance(error, KeyboardInterrupt):
            self.log.write("stopped", reason=str(error) or "SIGINT")
        else:
            is_refusal = isinstance(error, InputError) and not self._staging
            self.log.write("refused" if is_refusal else "failed", reason=_reason(error))

    def refuse_overwriting_input(self, recipe: dict[str, Any]) -> None:
        """Raise InputError if the run would replace one of the files that its input turned out to be."""
        check_run_spares_inputs(self.folder, recorded_files(recipe))

    def claim(self, identity: dict[str, Any] | None) -> dict[str, Any] | None:
        """Resume unfinished work of the same identity, or start anew.

        Return the summary if the run is finished already, and None if there is work to do.

        The identity holds digests of the input and the steps, and dclust's version. Work with no identity
        cannot be resumed.
        """
        unfinished = read_marked(self._checkpoint / CLAIM, "dclust checkpoint")
        if (finished := self._finished()) and not self.overwrite:
            if identity is None or not _is_same_job(finished.get("identity"), identity):
                raise self._exists_error()
            if not unfinished or unfinished["identity"] == identity:  # a kill may have left some
                self._remove_staged_files()
            self.log.write("finished")
            return finished
        earlier = unfinished and unfinished["identity"]
        self._is_resumed = identity is not None and earlier == identity
        if earlier and not self._is_resumed and not self.overwrite:
            now = identity or {}
            changes = (words for key, words in _CHANGES.items() if earlier.get(key) != now.get(key))
            changed = " and ".join(changes)
            raise InputError(
                f"{self.given}: it holds an unfinished run of {changed}; add --overwrite to start anew, "
                "or choose another --out"
            )
        if not self._is_resumed:
            if not (self.folder / SUMMARY).exists():
                remove_results(self.folder)
            self._remove_staged_files()
        job = digest(json.dumps(identity or secrets.token_hex()))
        self._identity = identity
        self._staging = self._checkpoint / job if self.folder.is_url else self._checkpoint
        self._staging.mkdir()
        write_atomically(self._checkpoint / CLAIM, marked("dclust checkpoint", {"identity": identity}))
        return None

    @property
    def staging(self) -> Location:
        """The hidden folder in which the run's files are written until it is finished."""
        if self._staging is None:
            self.claim(None)
        assert self._staging is not None
        return self._staging

    @property
    def _checkpoint(self) -> Location:
        return self.folder / CHECKPOINT

    def _remove_staged_files(self) -> None:
        with suppress(NotADirectoryError):
            (self._checkpoint / CLAIM).unlink()  # first, so that half a checkpoint is never taken up
        self._checkpoint.remove_tree()

    @contextmanager
    def checkpointing(self, name: str) -> Iterator["Checkpoints"]:
        """Store the result of each pass under this name, and remove them once the work inside succeeds."""
        folder = self.staging / _PASSES / name
        with checkpointing_to(checkpoints := Checkpoints(folder, self._note_pass)):
            yield checkpoints
        folder.remove_tree()

    def show_step(self, name: str) -> None:
        """Link a finished step into the run folder, unless it would mix with a run that is being replaced."""
        if not (self.folder / SUMMARY).exists():
            self._shown |= add_results(self.staging, self.folder, f"{STEPS}/{name}")

    def finish(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Put the staged files in place of any earlier results, and return the summary as it was stored."""
        content = marked("dclust run", summary | {"identity": self._identity})
        staging = self.staging
        with self._lock.committing(self.folder / SUMMARY, content):
            replace_results(staging, self.folder, self._shown)
        with suppress(OSError, UnreachableError):  # the run is whole
            self._remove_staged_files()
            self.log.write("finished")
        return dict(json.loads(content))

    def _note_pass(self, rows_visited: int, was_stored: bool) -> None:
        self._passes += 1
        self.log.write("pass", number=self._passes, rows=rows_visited, from_checkpoint=was_stored)

    def _finished(self) -> dict[str, Any] | None:
        """Return the summary of the finished run in the folder, or None if there is none."""
        return read_marked(self.folder / SUMMARY, "dclust run")

    def _exists_error(self) -> InputError:
        return InputError(f"{self.given}: a run is there already; add --overwrite, or choose another --out")

    def _check_folder(self) -> None:
        """Raise InputError if the folder holds a run that must stay, or a user's file under a run's names."""
        if (
            self.folder.is_url
            and self.folder.names() in ([], [LEASE])
            and is_lease_folder(self.folder / LEASE)
        ):
            return  # this saves many requests
        finished, has_log, owned = self._finished(), is_log(self.folder / LOG), owned_files(self.folder)
        is_begun = read_marked(self._checkpoint / CLAIM, "dclust checkpoint") is not None
        has_manifest = (self.folder / MANIFEST).exists()
        if finished and not self.overwrite and not self._may_be_done:
            raise self._exists_error()
        if (
            not finished
            and not self.overwrite
            and (SUMMARY in owned or (owned - {PAGE, REPORT_DATA, NAMES} and not is_begun))
        ):
            raise InputError(
                f"{self.given}: a damaged run is there; add --overwrite, or choose another --out"
            )
        ours = {
            SUMMARY: finished or SUMMARY in owned,
            LOG: has_log or has_manifest,
            CHECKPOINT: is_begun or (has_log and _holds_only_staged_files(self._checkpoint)),
            MANIFEST: True,
            LOCK: has_log or _is_lock(self.folder / LOCK),
            LEASE: not self.folder.is_url or is_lease_folder(self.folder / LEASE),
        }
        for name in (*ours, *PARTS):
            path = self.folder / name
            is_ours = ours.get(name, finished or is_begun or has_manifest)
            if path.is_link() or (not is_ours and _is_taken(path)):
                raise InputError(
                    f"{self.given}: it holds {name}, which dclust did not write; choose another --out"
                )

    @contextmanager
    def _naming_folder_in_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._name_folder_in(error)
            raise

    def _name_folder_in(self, error: BaseException) -> None:
        """Give an error about a full disk the folder's name, if it names no file."""
        if isinstance(error, OSError) and error.errno in _DISK_FAULTS and error.filename is None:
            error.filename = self.given

    def _remove_empty_folders(self) -> None:
        with suppress(UnreachableError):
            for folder in self._created:
                folder.remove_if_empty()


def _is_same_job(finished: Any, identity: dict[str, Any]) -> bool:
    """Return whether a finished run had this input and these steps. An upgrade of dclust does not undo it."""
    return isinstance(finished, dict) and all(
        finished.get(key) == identity[key] for key in ("input", "steps")
    )


def _is_taken(path: Location) -> bool:
    """Return whether something is in the way of a run's file or folder.

    An empty folder is not in the way of a folder. A kill can leave one, and some stores keep a folder after
    its last file has been removed.
    """
    is_for_folder = path.name in (CHECKPOINT, STEPS, MODEL, TREE, *ROW_ARRAYS)
    return path.exists() and not (is_for_folder and path.is_folder_without_files())


def _holds_only_staged_files(staging: Location) -> bool:
    """Return whether a staging folder without a claim is the remains of ours, and not a user's folder."""
    names = (*PARTS, SUMMARY, PAGE, REPORT_DATA, NAMES, CLAIM, _PASSES)
    with suppress(OSError):
        if staging.is_folder():
            return all(name in names or _STAGED.fullmatch(name) for name in staging.names())
    return not staging.exists()


def _is_lock(path: Location) -> bool:
    """Return whether the path is free, or holds a lock file of ours.

    A lock file is empty for an instant before it names its owner, and may vanish at any time.
    """
    start = path.read_if_present(8)
    return not path.is_folder() if start is None else b"process ".startswith(start)


def _reason(error: BaseException) -> str:
    """Return an error's text for the log. Only our own messages are known to hold no credentials."""
    if isinstance(error, OSError) and error.strerror:
        return (
            f"{without_secrets(str(error.filename))}: {error.strerror}" if error.filename else error.strerror
        )
    return str(error) if isinstance(error, InputError | MemoryError) else type(error).__name__


def recorded_recipe(given: AnyPath) -> dict[str, Any]:
    """Return how the input of a run or of its step was read; empty for a bare model or an unfinished run."""
    run = whole_run(given)
    return (read_summary(run)["input"] or {}) if (run / SUMMARY).exists() else {}


# Checkpoints.


class Checkpoints:
    """The result of each pass, in a file of its own. The executor replays these instead of reading rows.

    A file that is missing or damaged only costs its pass again: the later ones still hold.
    """

    def __init__(self, folder: AnyPath, on_pass: Callable[[int, bool], None]) -> None:
        self.folder, self.on_pass = Location.of(folder), on_pass
        self.count, self._branch = 0, ""
        self._next: Checkpoint | None = None
        self._stored = set(self.folder.names())  # by earlier attempts

    def upcoming(self) -> Checkpoint | None:
        """Return the stored result of the next pass, or None if that pass must be run."""
        if self._next is None and self._path.name in self._stored:
            self._next = _decode(self._path.read_if_present() or b"")
        return self._next

    def advance(self, entry: Checkpoint) -> None:
        """Move on from a pass, and store its result unless that came from a checkpoint."""
        was_stored = self._next is not None
        if not was_stored:
            self.folder.mkdir()
            write_atomically(self._path, _encode(entry))
        self.count, self._next = self.count + 1, None
        self.on_pass(entry.rows_visited, was_stored)

    def branch(self, name: str) -> None:
        """Store later passes under this name, as they depend on a choice that the next attempt may change."""
        self._branch, self._next = name, None

    @property
    def _path(self) -> Location:
        return self.folder / f"{self.count}{self._branch}"


class _RecordUnpickler(pickle.Unpickler):
    """An unpickler for arrays and dclust's own records only, so that a folder from elsewhere runs no code."""

    def find_class(self, module: str, name: str) -> Any:
        if name in _PLAIN.get(module, ()):
            return super().find_class(module, name)
        kind = getattr(sys.modules.get(module), name, None) if module.startswith(_RECORD_PACKAGES) else None
        is_ours = isinstance(kind, type) and kind.__module__ == module
        if not is_ours or not (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")):
            raise pickle.UnpicklingError(f"{module}.{name} is not a record")
        return kind


def _encode(entry: Checkpoint) -> list[bytes]:
    """Return the parts of a checkpoint's file: a digest, and a pickle whose large arrays are not copied."""
    parts: list[Any] = []
    digest = hashlib.sha256()
    pickle.dump(entry, SimpleNamespace(write=parts.append), protocol=5)
    parts = [part.raw() if isinstance(part, pickle.PickleBuffer) else part for part in parts]
    for part in parts:
        digest.update(part)
    return [digest.digest(), *parts]


def _decode(stored: bytes) -> Checkpoint | None:
    """Return the checkpoint in a file's bytes, or None if they are damaged or hold anything else."""
    content, file = memoryview(stored)[_DIGEST_BYTES:], io.BytesIO(stored)
    file.seek(_DIGEST_BYTES)
    if hashlib.sha256(content).digest() != stored[:_DIGEST_BYTES]:
        return None
    try:
        entry = _RecordUnpickler(file).load()
    except (pickle.UnpicklingError, EOFError, *MISMATCH_ERRORS):
        return None
    return entry if isinstance(entry, Checkpoint) else None
