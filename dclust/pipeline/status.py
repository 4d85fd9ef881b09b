"""How a run stands, from its folder alone."""

import os
from pathlib import Path
from typing import Any

from dclust.errors import InputError
from dclust.files.layout import SUMMARY, begins_as, read_summary
from dclust.files.manifest import owned_files
from dclust.pipeline.lock import is_locked
from dclust.pipeline.log import LOG, read_attempts
from dclust.pipeline.submitting import submitted_state

_ENDINGS: dict[Any, str] = {
    "finished": "finished",
    "stopped": "stopped",
    "failed": "failed",
    "refused": "failed",
}


def status_of(run: str) -> dict[str, Any]:
    """`state` is queued, running, finished, stopped, failed or died."""
    folder = Path(os.path.expanduser(run))
    is_running = is_locked(folder)  # before the rest, so that a run that ends meanwhile has not died
    submitted = submitted_state(folder) if folder.is_dir() else None
    is_running = is_running or is_locked(folder)
    attempts = read_attempts(folder / LOG) or [[]]
    refusal = attempts[-1][-1].get("reason") if _was_refused(attempts[-1]) else None
    # A command that was refused changed nothing, so the run stands as it did before.
    events = next((events for events in reversed(attempts) if not _was_refused(events)), attempts[-1])
    is_ours = begins_as(folder / SUMMARY, "dclust run") or SUMMARY in owned_files(folder)
    summary = read_summary(run) if is_ours else None
    if not events and not summary and not submitted:
        raise InputError(f"{run}: there is no run here; check the path")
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


def _why_it_died(folder: Path, has_begun: bool) -> str:
    output = folder / "driver.out"
    if not has_begun and output.is_file():
        lines = output.read_text(errors="replace").strip().splitlines() or ["it printed nothing"]
        return f"the driver ended before it began: {lines[-1][:300]}"
    return "the driver vanished: it was killed, ran out of memory, time or disk space, or lost its machine"
