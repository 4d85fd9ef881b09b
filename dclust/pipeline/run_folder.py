"""A run is built aside with its checkpoints and then linked in, summary.json last, so a failure loses
nothing.
"""

import dataclasses
import errno
import hashlib
import io
import os
import pickle
import shutil
import socket
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from dclust._version import __version__
from dclust.engine.executor import Checkpoint, checkpointing_to
from dclust.engine.progress import current_progress, reporting_to
from dclust.errors import InputError
from dclust.files.atomic import remove_abandoned, write_atomically
from dclust.files.guard import (
    add_results,
    check_run_folder,
    local_path,
    owned_files,
    recorded_files,
    remove_results,
    replace_results,
)
from dclust.files.layout import (
    CHECKPOINT,
    CLAIM,
    EVIDENCE,
    MANIFEST,
    MISMATCH_ERRORS,
    PAGE,
    PARTS,
    STEPS,
    SUMMARY,
    marked,
    read_marked,
    read_summary,
    whole_run,
)
from dclust.io.locations import without_secrets
from dclust.pipeline.log import LOCK, LOG, Log, is_log, locked

# A journal on disk: one file for each pass, written atomically.


_DIGEST_BYTES = 32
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
)


class Checkpoints:
    """A file that is missing or damaged only costs its pass again: the later ones still hold."""

    def __init__(self, folder: Path, on_pass: Callable[[int, bool], None]) -> None:
        self.folder, self.on_pass = folder, on_pass
        self.count, self._branch = 0, ""
        self._next: Checkpoint | None = None

    def upcoming(self) -> Checkpoint | None:
        if self._next is None and self._path.exists():
            self._next = _decode(self._path.read_bytes())
        return self._next

    def advance(self, entry: Checkpoint) -> None:
        was_kept = self._next is not None
        if not was_kept:
            content = pickle.dumps(entry, protocol=5)
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path, [hashlib.sha256(content).digest(), content])
        self.count, self._next = self.count + 1, None
        self.on_pass(entry.rows_visited, was_kept)

    def branch(self, name: str) -> None:
        """The passes from here on differ with a choice that the next attempt may make otherwise."""
        self._branch, self._next = name, None

    @property
    def _path(self) -> Path:
        return self.folder / f"{self.count}{self._branch}"


class _Records(pickle.Unpickler):
    """Builds arrays and dclust's own records only, so that a folder from elsewhere runs no code."""

    def find_class(self, module: str, name: str) -> Any:
        if name in _PLAIN.get(module, ()):
            return super().find_class(module, name)
        kind = getattr(sys.modules.get(module), name, None) if module.startswith(_RECORD_PACKAGES) else None
        is_ours = isinstance(kind, type) and kind.__module__ == module
        if not is_ours or not (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")):
            raise pickle.UnpicklingError(f"{module}.{name} is not a record")
        return kind


def _decode(stored: bytes) -> Checkpoint | None:
    content = stored[_DIGEST_BYTES:]
    if hashlib.sha256(content).digest() != stored[:_DIGEST_BYTES]:
        return None
    try:
        entry = _Records(io.BytesIO(content)).load()
    except (pickle.UnpicklingError, EOFError, *MISMATCH_ERRORS):
        return None
    return entry if isinstance(entry, Checkpoint) else None


# A run in the making. It is built aside and linked in, summary.json last, so a failure loses nothing.


_PASSES = "passes"
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CHANGES = {
    "input": "another or a changed input",
    "steps": "other steps",
    "dclust": "another version",
}


def recipe_of(given: str) -> dict[str, Any]:
    """How the input of a run, or of its step, was read. Empty for a bare model or an unfinished run."""
    run = whole_run(given)
    return (read_summary(run)["input"] or {}) if (run / SUMMARY).exists() else {}


class NewRun:
    """Holds the folder's lock and writes its log. Bad input leaves nothing behind."""

    def __init__(
        self,
        out: str | os.PathLike[str],
        overwrite: bool,
        inputs: Sequence[str] = (),
        *,
        may_be_done: bool = False,
    ) -> None:
        """With `may_be_done`, a finished run is no fault until `claim` finds it to be another."""
        self.given = os.fspath(out)
        if "://" in self.given or not self.given:
            raise InputError("--out must be a folder on a local or shared disk; give its path")
        self.folder, self.overwrite = local_path(out).absolute(), overwrite
        self._may_be_done, self._work = may_be_done, self.folder / CHECKPOINT
        self._identity: dict[str, Any] | None = None
        self._is_claimed = self._is_resumed = False
        self._passes = 0
        check_run_folder(out, inputs)
        self._check()

    def __enter__(self) -> Self:
        self._created = [place for place in (self.folder, *self.folder.parents) if not place.exists()]
        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack, self._placing_faults():
            stack.callback(self._remove_empty_folders)
            stack.enter_context(locked(self.folder, self.given))
            self._check()  # another run may have ended here meanwhile
            remove_abandoned(self.folder)
            self.log = Log(self.folder / LOG, current_progress())
            self.log.start(pid=os.getpid(), host=socket.gethostname(), dclust=__version__)
            stack.enter_context(reporting_to(self.log))
            self._held = stack.pop_all()
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with self._held, suppress(OSError):
            if error is None:
                return
            self._place(error)
            # Some faults of the input show only in the profile. One that has a cause came from a read.
            is_bad_input = isinstance(error, InputError) and self._passes <= (error.__cause__ is None)
            if self._is_claimed and (self._identity is None or (is_bad_input and not self._is_resumed)):
                shutil.rmtree(self._work, ignore_errors=True)
            if is_bad_input and self._created and not self._work.exists():
                (self.folder / LOG).unlink()
            elif isinstance(error, KeyboardInterrupt):
                self.log.write("stopped", reason=str(error) or "SIGINT")
            else:
                is_refusal = isinstance(error, InputError) and not self._is_claimed
                self.log.write("refused" if is_refusal else "failed", reason=_reason(error))

    def spare(self, recipe: dict[str, Any]) -> None:
        """Refuse to go on if the run would replace one of the files that its input turned out to be."""
        check_run_folder(self.given, recorded_files(recipe))

    def claim(self, identity: dict[str, Any] | None) -> dict[str, Any] | None:
        """Take up unfinished work of the same identity, or start anew. Returns the summary if all is done.

        Work with no identity cannot be taken up.
        """
        unfinished = read_marked(self._work / CLAIM, "dclust checkpoint")
        if (finished := self._finished()) and not self.overwrite:
            if identity is None or finished.get("identity") != identity:
                raise self._taken()
            if unfinished and unfinished["identity"] == identity:
                shutil.rmtree(self._work)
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
            shutil.rmtree(self._work, ignore_errors=True)
            self._work.mkdir()
        self._identity, self._is_claimed = identity, True
        write_atomically(self._work / CLAIM, marked("dclust checkpoint", {"identity": identity}))
        return None

    @property
    def staging(self) -> Path:
        """Where the run's files are made."""
        if not self._is_claimed:
            self.claim(None)
        return self._work

    @contextmanager
    def checkpointing(self, name: str) -> Iterator[Checkpoints]:
        """Keep the result of each pass, until the work inside has ended well."""
        folder = self.staging / _PASSES / name
        with checkpointing_to(checkpoints := Checkpoints(folder, self._note_pass)):
            yield checkpoints
        shutil.rmtree(folder, ignore_errors=True)

    def show_step(self, name: str) -> None:
        """A finished step can be used at once, unless it would mix with a run that is being replaced."""
        if not (self.folder / SUMMARY).exists():
            add_results(self._work, self.folder, f"{STEPS}/{name}")

    def finish(self, summary: dict[str, Any]) -> dict[str, Any]:
        content = marked("dclust run", summary | {"identity": self._identity})
        write_atomically(self.staging / SUMMARY, content)
        replace_results(self._work, self.folder)
        (self._work / SUMMARY).replace(self.folder / SUMMARY)
        (self._work / CLAIM).unlink()  # first, so that half a checkpoint is never taken up
        shutil.rmtree(self._work, ignore_errors=True)
        with suppress(OSError):  # the run is whole
            self.log.write("finished")
        return read_summary(self.folder)

    def _note_pass(self, rows_visited: int, was_kept: bool) -> None:
        self._passes += 1
        self.log.write("pass", number=self._passes, rows=rows_visited, from_checkpoint=was_kept)

    def _finished(self) -> dict[str, Any] | None:
        return read_marked(self.folder / SUMMARY, "dclust run")

    def _taken(self) -> InputError:
        return InputError(f"{self.given}: a run is there already; add --overwrite, or choose another --out")

    def _check(self) -> None:
        finished, has_log, owned = self._finished(), is_log(self.folder / LOG), owned_files(self.folder)
        is_begun = read_marked(self._work / CLAIM, "dclust checkpoint") is not None
        has_manifest = (self.folder / MANIFEST).exists()
        if finished and not self.overwrite and not self._may_be_done:
            raise self._taken()
        if (
            not finished
            and not self.overwrite
            and (SUMMARY in owned or (owned - {PAGE, EVIDENCE} and not is_begun))
        ):
            raise InputError(
                f"{self.given}: a damaged run is there; add --overwrite, or choose another --out"
            )
        ours = {
            SUMMARY: finished or SUMMARY in owned,
            LOG: has_log or has_manifest,
            CHECKPOINT: is_begun or (has_log and _holds_only_staged_files(self._work)),
            MANIFEST: True,
            LOCK: has_log or _is_lock(self.folder / LOCK),
        }
        for name in (*ours, *PARTS):
            path = self.folder / name
            if path.is_symlink() or (
                path.exists() and not ours.get(name, finished or is_begun or has_manifest)
            ):
                raise InputError(
                    f"{self.given}: it holds {name}, which dclust did not write; choose another --out"
                )

    @contextmanager
    def _placing_faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._place(error)
            raise

    def _place(self, error: BaseException) -> None:
        if isinstance(error, OSError) and error.errno in _DISK_FAULTS and error.filename is None:
            error.filename = self.given

    def _remove_empty_folders(self) -> None:
        with suppress(OSError):
            for place in self._created:
                place.rmdir()


def _holds_only_staged_files(work: Path) -> bool:
    """Tell the remains of a checkpoint, which has lost its claim, from a folder of the user's."""
    names = (*PARTS, SUMMARY, PAGE, EVIDENCE, CLAIM, _PASSES)
    with suppress(OSError):
        return all(name in names or name.startswith((".dclust-", ".probe-")) for name in os.listdir(work))
    return not work.exists()


def _is_lock(path: Path) -> bool:
    """A lock file is empty for an instant before it names its owner, and may vanish at any time."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if path.is_file():
            with path.open("rb") as file:
                return b"process ".startswith(file.read(8))
    return not path.exists()


def _reason(error: BaseException) -> str:
    """Only our own messages are known to hold no credentials."""
    if isinstance(error, OSError) and error.strerror:
        return (
            f"{without_secrets(str(error.filename))}: {error.strerror}" if error.filename else error.strerror
        )
    return str(error) if isinstance(error, InputError | MemoryError) else type(error).__name__
