"""This module does the work of `dclust submit` and `dclust status`.

`submit_driver` starts the process that runs a pipeline, the driver, as a batch job or as a process that
outlives the login. `status_of` finds how any run stands, from the lock, the log and the record of the
submission in its folder. A run at a URL keeps the driver's script and messages in a local folder.
"""

import json
import os
import re
import shlex
import socket
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING, Any

import psutil

from dclust.deploy.queues import JOB_ID, QUEUES
from dclust.errors import InputError
from dclust.files.atomic import shared_scratch, write_atomically
from dclust.files.guard import owned_files
from dclust.files.layout import LOG, SUMMARY, begins_as, parse_json, read_summary
from dclust.files.locations import AnyPath, Location, digest
from dclust.files.portable import IS_WINDOWS
from dclust.pipeline.log import is_locked, read_attempts

if TYPE_CHECKING:
    from dclust.deploy.backend import Backend


RECORD, SCRIPT, OUTPUT = "submitted.json", "driver.sh", "driver.out"
PROCESS = "process"
CLOCK_SLACK_SECONDS = 30
_MARK = "# Written by dclust submit."

# The state of a run that no driver holds, by the last event in its log.
_ENDINGS: dict[Any, str] = {
    "finished": "finished",
    "stopped": "stopped",
    "failed": "failed",
    "refused": "failed",
}


# Submitting a driver.


def driver_script(backend: "Backend", arguments: Sequence[str]) -> str:
    """Return a shell script that runs `dclust run` with these arguments, in the present folder."""
    if IS_WINDOWS:
        raise InputError("`dclust submit` needs a POSIX shell, which Windows lacks; use `dclust run`")
    # PBS and SGE start a job without the environment that it was submitted from.
    settings = {name: value for name, value in os.environ.items() if re.fullmatch(r"DCLUST_\w+", name)}
    preamble = [
        _MARK,
        shlex.join(["cd", os.getcwd()]) + " || exit",
        *(shlex.join(["export", f"{name}={value}"]) for name, value in sorted(settings.items())),
    ]
    lines = backend.driver_script(OUTPUT, preamble, ["-P", "-m", "dclust", "run", *arguments])
    if any(re.search(r"[\n\r]", line) for line in lines):  # SGE finds directives on any line, even in quotes
        raise InputError(
            "a path or a --set value has a line break, which a job script cannot hold; remove it"
        )
    return "\n".join([*lines, ""])


def driver_folder(run: Location) -> Path:
    """Return the folder for the driver's script and messages: the run's, or for a URL one in this folder."""
    if not run.is_url:
        return Path(run)
    name = re.sub(r"[^\w.-]", "_", str(run).rstrip("/").rpartition("/")[2])[:64]
    return Path(f"{name}-driver-{digest(run.url.rstrip('/'))[:6]}").absolute()


def submit_driver(backend: "Backend", script: str, run: Location) -> dict[str, Any]:
    """Save the script and start it. Return the record that the run's `submitted.json` now holds."""
    _check_folder(run, folder := driver_folder(run))
    if run.is_url:  # a store that refuses writes should not cost a night in the queue
        with shared_scratch(run) as scratch:
            write_atomically(scratch / RECORD, b"")
    with _undone_on_failure(folder):
        write_atomically(folder / SCRIPT, os.fsencode(script), 0o600)
        if queue := QUEUES.get(backend.kind):
            record: dict[str, Any] = {"kind": backend.kind, "job": queue.submit(script, backend.name, folder)}
        else:
            record = {"kind": PROCESS, "pid": _detach(folder)}
    record |= {"host": socket.gethostname(), "time": datetime.now(UTC).isoformat(timespec="seconds")}
    if run.is_url:
        record["folder"] = str(folder)
    write_atomically(run / RECORD, (json.dumps(record, indent=1) + "\n").encode())
    return record


def submitted_state(folder: AnyPath) -> str | None:
    """Return "queued", "running" or "ended"; or None if nothing was submitted or this machine cannot tell."""
    if (record := _read_record(folder)) is None:
        return None
    if record["kind"] != PROCESS:
        return (QUEUES[record["kind"]].states([record["job"]]) or {}).get(record["job"])
    if record["host"] != socket.gethostname():
        return None
    with suppress(psutil.Error):
        process = psutil.Process(record["pid"])
        latest_start = datetime.fromisoformat(record["time"]).timestamp() + CLOCK_SLACK_SECONDS
        if process.status() != psutil.STATUS_ZOMBIE and process.create_time() < latest_start:
            return "running"  # and is not a later process with the same id
    return "ended"


def stop_command(record: dict[str, Any]) -> str:
    """Return what a user can type to stop a submitted driver."""
    if record["kind"] == PROCESS:
        return f"kill {record['pid']}"
    return QUEUES[record["kind"]].cancel_line([record["job"]])


def _read_record(folder: AnyPath) -> dict[str, Any] | None:
    """Return the contents of `submitted.json`, or None if it is absent or damaged."""
    text = b""
    with suppress(OSError):
        text = (Location.of(folder) / RECORD).read_if_present() or b""
    with suppress(ValueError, KeyError, TypeError):
        record: dict[str, Any] = parse_json(text)
        datetime.fromisoformat(record["time"])
        is_process = (
            record["kind"] == PROCESS and isinstance(record["pid"], int) and 0 < record["pid"] < 2**31
        )
        if record["host"] and (is_process or (record["kind"] in QUEUES and JOB_ID.fullmatch(record["job"]))):
            return record
    return None


def _check_folder(run: Location, folder: Path) -> None:
    """Raise InputError if a driver is submitted there already, or if a user's file is in the way."""
    record = _read_record(run)
    if record and (state := submitted_state(run)) in ("queued", "running"):
        raise InputError(
            f"{run}: its driver is {state} already; wait for it, or stop it with `{stop_command(record)}`"
        )
    is_ours = bool(record)
    with suppress(OSError):
        is_ours = is_ours or _MARK.encode() in (folder / SCRIPT).read_bytes()
    for file in (run / RECORD, Location.of(folder / SCRIPT), Location.of(folder / OUTPUT)):
        if file.is_link() or (not is_ours and file.exists()):
            raise InputError(
                f"{file.parent}: it holds {file.name}, which dclust did not write; choose another --out"
            )


@contextmanager
def _undone_on_failure(folder: Path) -> Iterator[None]:
    """Create the folder, and remove whatever is new if the submission inside fails."""
    new_folders = [each for each in (folder, *folder.parents) if not each.exists()]
    new_files = [folder / name for name in (SCRIPT, OUTPUT) if not (folder / name).exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except (InputError, OSError):
        with suppress(OSError):
            for file in new_files:
                file.unlink(missing_ok=True)
            for each in new_folders:
                each.rmdir()
        raise


def _detach(folder: Path) -> int:
    """Start the script, and return its process id. In a session of its own, no hang-up reaches it."""
    with (folder / OUTPUT).open("ab") as output:
        process = subprocess.Popen(
            ["/bin/sh", folder / SCRIPT],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    Thread(target=process.wait, daemon=True).start()  # so that a caller that lives on collects no zombie
    return process.pid


# The status of a run.


def status_of(run: AnyPath) -> dict[str, Any]:
    """Return how a run stands. Its `state` is queued, running, finished, stopped, failed or died."""
    folder = Location.of(run)
    is_running = is_locked(folder)  # before the rest, so that a run that ends meanwhile has not died
    submitted = submitted_state(folder)
    is_running = is_running or is_locked(folder)
    attempts = read_attempts(folder / LOG) or [[]]
    refusal = attempts[-1][-1].get("reason") if _was_refused(attempts[-1]) else None
    # A command that was refused changed nothing, so the run stands as it did before.
    events = next((events for events in reversed(attempts) if not _was_refused(events)), attempts[-1])
    is_ours = begins_as(folder / SUMMARY, "dclust run") or SUMMARY in owned_files(folder)
    summary = read_summary(folder) if is_ours else None
    if not events and not summary and not submitted:
        raise InputError(f"{folder}: there is no run here; check the path")
    latest = {event["event"]: event for event in events}
    last = events[-1] if events else {"event": "finished" if summary else None}
    if is_running or submitted in ("queued", "running"):
        state = "queued" if submitted == "queued" and not is_running else "running"
    else:
        state = _ENDINGS.get(last["event"], "died")
    finished = [name for event in events if event["event"] == "steps finished" for name in event["names"]]
    return {
        "state": state,
        "reason": _why_it_died(folder, bool(events)) if state == "died" else last.get("reason"),
        "steps": [name for name in latest.get("steps", {}).get("names", []) if name not in finished],
        "finished_steps": list(summary["steps"]) if summary and state == "finished" else finished,
        "passes_done": latest.get("pass", {}).get("number", 0),
        "stage": latest.get("stage", {}).get("title"),
        "progress": last.get("share"),
        "pid": latest.get("started", {}).get("pid"),
        "host": latest.get("started", {}).get("host"),
        "last_heard": last.get("time"),
        "refused_since": None if events is attempts[-1] else refusal,
        "has_result": summary is not None,
    }


def _was_refused(events: list[dict[str, Any]]) -> bool:
    return bool(events) and events[-1]["event"] == "refused"


def _why_it_died(folder: Location, has_begun: bool) -> str:
    """Return the likely reason why a driver ended without a word in the log."""
    own = str((_read_record(folder) or {}).get("folder")) if folder.is_url else folder
    output = Path(own, OUTPUT)
    if not has_begun and os.path.isfile(output):
        lines = output.read_text("utf-8", errors="replace").strip().splitlines() or ["it printed nothing"]
        return f"the driver ended before it began: {lines[-1][:300]}"
    return "the driver vanished: it was killed, ran out of memory, time or disk space, or lost its machine"
