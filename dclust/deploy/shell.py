"""These functions keep secrets out of scripts and messages, and recognize the address of a scheduler.

They import nothing slow, so any command may use them.
"""

import re
from contextlib import suppress
from pathlib import Path

from dclust.files.credentials import without_secrets

_URL = re.compile(r"\w+://[^\s'\"]+")
_NAMED_SECRET = re.compile(
    r"(secret|passw|token|credential|(access|api|account)_?key|storage_options|connection_string)[\w.'\"-]*\s*[=:]",
    re.IGNORECASE,
)
_TAIL_BYTES = 4096
# What Dask prints in the normal course of things, and as it exits for some other reason.
_ROUTINE = re.compile(r" - INFO - |^\s|resource_tracker")

CONNECT_SECONDS = 10
ADDRESS = re.compile(r"(\w+://)?(\[[0-9a-fA-F:.]+\]|[\w.-]+):\d{1,5}/?")


def holds_secret(text: str) -> bool:
    """Return whether a text seems to hold a password, a key or a token, by name or within a URL."""
    return bool(_NAMED_SECRET.search(text)) or any(without_secrets(url) != url for url in _URL.findall(text))


def one_line(text: str) -> str:
    """Shorten another program's output to one line without secrets, which a message can quote."""
    line = _URL.sub(lambda url: without_secrets(url[0]), " ".join(text.split()))
    return (line[: secret.end()] + "..." if (secret := _NAMED_SECRET.search(line)) else line)[:300]


def last_error_line(log: Path) -> str:
    """Return the last line of a worker's log that is not routine, which most likely says why it ended."""
    with suppress(OSError), log.open("rb") as file:
        file.seek(max(log.stat().st_size - _TAIL_BYTES, 0))
        lines = [line for line in file.read().decode(errors="replace").splitlines() if line.strip()]
        return one_line("".join(([line for line in lines if not _ROUTINE.search(line)] or lines)[-1:]))
    return ""
