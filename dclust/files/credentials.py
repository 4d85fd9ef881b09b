"""These functions hand each URL its storage options, and keep credentials out of any text."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from dclust.errors import InputError
from dclust.files.database_urls import server_address

# What stands before the @ in these URLs is a container, as in abfss://sales@firm.dfs.core.windows.net/.
_CONTAINER = re.compile(r"(?i)(abfss?|wasbs?|az|adl|oci)://[$\w.-]{1,63}@")
# The storage options whose values a message may show.
_PLAIN_OPTION = re.compile(r"(?i)endpoint|region|host|protocol|profile|project|account_name")


def options_for(url: str, options: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return the storage options of one URL. A key that is the start of URLs holds those for them alone."""
    # A password that goes with no S3 key is a database's, and s3fs would take it for its secret.
    is_s3 = url.startswith(("s3://", "s3a://"))
    if is_s3 and options and ("secret" in options or not options.keys() & {"key", "username"}):
        options = {key: value for key, value in options.items() if key != "password"}
    starts = sorted((key for key in options or () if "://" in str(key)), key=len)
    if not options or not starts:
        return options
    own = {key: value for key, value in options.items() if key not in starts}
    for start in starts:
        if not isinstance(options[start], dict):
            raise InputError(
                f'the storage options for {without_secrets(start)} are no mapping; write {{"KEY": VALUE}}'
            )
        if f"{url}/".startswith(start if start.endswith("/") else f"{start}/"):
            own |= options[start]
    return own or None


def secret_values(options: object, key: str = "") -> Iterator[str]:
    """Yield the texts among storage options that a message must not show."""
    if isinstance(options, dict):
        for inner, value in options.items():
            yield from secret_values(value, str(inner))
    elif isinstance(options, str) and not _PLAIN_OPTION.search(key):
        yield options


def hide(error: Exception, secrets: Iterable[str] = ()) -> str:
    """Return a library's message, on one line, and without these secrets or those of a URL."""
    text = str(error)
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "...", text)
    text = " ".join(text.split()) or type(error).__name__
    return re.sub(r"\w+://\S+", lambda url: without_secrets(url[0]), text)[:200]


def without_secrets(url: str) -> str:
    """Return a URL without its user, password and query, fit for messages and summaries."""
    if "://" not in url:
        return url
    if server := server_address(url):
        return server.scheme + server.place
    url = re.sub(
        r"(\w*://)[^/]*@", lambda start: start[0] if _CONTAINER.fullmatch(start[0]) else start[1], url
    )
    return url.partition("?")[0] if "=" in url.partition("?")[2] or url.startswith("http") else url
