"""A run's log: one JSON object on each line."""

import json
import re
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dclust.engine.progress import Watcher
from dclust.files.stored_json import Optional, check_shape, parse_json

LOG = "log.jsonl"
SECONDS_BETWEEN_PROGRESS = 2
_FIRST_LINE = b'{"time": "0000-00-00T00:00:00.000+00:00", "event": "started"'
_EVENT = {"event": str, "time": Optional(str), "reason": Optional(str), "share": Optional(int | float)}
_FIELDS: dict[str, dict[str, Any]] = {
    "steps": {"names": [str]},
    "steps finished": {"names": [str]},
    "pass": {"number": int},
}


class Log:
    """Also a watcher, which passes on what it hears."""

    def __init__(self, path: Path, inner: Watcher) -> None:
        self.path, self.inner = path, inner
        self._total, self._done, self._noted = 0, 0, 0.0

    def start(self, **fields: Any) -> None:
        with self.path.open("a+b") as file:
            file.seek(max(file.tell() - 1, 0))
            if file.read(1) not in (b"", b"\n"):  # the last driver died in the middle of a line
                file.write(b"\n")
        self.write("started", **fields)

    def write(self, event: str, **fields: Any) -> None:
        line = {"time": datetime.now(UTC).isoformat(timespec="milliseconds"), "event": event, **fields}
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(line) + "\n")

    def begin(self, title: str, total: int | None) -> None:
        self.inner.begin(title, total)
        self._total, self._done, self._noted = total or 0, 0, time.monotonic()
        self.write("stage", title=title)

    def advance(self, amount: int) -> None:
        self.inner.advance(amount)
        self._done += amount
        if self._total and time.monotonic() - self._noted > SECONDS_BETWEEN_PROGRESS:
            self._noted = time.monotonic()
            self.write("progress", share=round(min(self._done / self._total, 1), 4))


def read_attempts(path: Path) -> list[list[dict[str, Any]]]:
    """Return the events of each attempt, without the lines that a kill or a full disk has damaged."""
    attempts: list[list[dict[str, Any]]] = []
    with suppress(FileNotFoundError, NotADirectoryError), path.open("rb") as file:
        for line in file:
            with suppress(ValueError, KeyError, TypeError, IndexError):
                event = parse_json(line)
                check_shape(event, _EVENT | _FIELDS.get(event["event"], {}))
                if event["event"] == "started":
                    attempts.append([])
                attempts[-1].append(event)
    return attempts


def is_log(path: Path) -> bool:
    """Also if a full disk has cut its first line short."""
    with suppress(OSError), path.open("rb") as file:
        shape = re.sub(rb"\d", b"0", file.readline(len(_FIRST_LINE)).rstrip(b"\n"))
        return _FIRST_LINE.startswith(shape)
    return False
