"""These functions make text safe for scripts and commands, and recognize the address of a scheduler."""

import re
from contextlib import suppress
from pathlib import Path

from dclust.io.locations import without_secrets

_URL = re.compile(r"\w+://[^\s'\"]+")
_NAMED_SECRET = re.compile(
    r"(secret|passw|token|credential|(access|api|account)_?key|storage_options|connection_string)[\w.'\"-]*\s*[=:]",
    re.IGNORECASE,
)
_TAIL_BYTES = 4096
# What Dask prints in the normal course of things, and as it exits for some other reason.
_ROUTINE = re.compile(r" - INFO - |^\s|resource_tracker")


def holds_secret(text: str) -> bool:
    return bool(_NAMED_SECRET.search(text)) or any(without_secrets(url) != url for url in _URL.findall(text))


def one_line(text: str) -> str:
    """Another program's words, fit for a message."""
    line = _URL.sub(lambda url: without_secrets(url[0]), " ".join(text.split()))
    return (line[: secret.end()] + "..." if (secret := _NAMED_SECRET.search(line)) else line)[:300]


def last_words(log: Path) -> str:
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
        lines = [line for line in file.read().decode(errors="replace").splitlines() if line.strip()]
        return one_line("".join(([line for line in lines if not _ROUTINE.search(line)] or lines)[-1:]))
    return ""


CONNECT_SECONDS = 10
ADDRESS = re.compile(r"(\w+://)?(\[[0-9a-fA-F:.]+\]|[\w.-]+):\d{1,5}/?")
