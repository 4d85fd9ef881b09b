"""Paths and URLs, and the folder for parsed copies of files."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, Self, cast


@dataclass(frozen=True)
class Location:
    """A place that means the same on every worker."""

    url: str  # an absolute path or a URL
    given: str  # as the user wrote it
    storage_options: dict[str, Any] | None = field(default=None, repr=False, hash=False)

    @classmethod
    def of(cls, path: str | os.PathLike[str], storage_options: dict[str, Any] | None = None) -> Self:
        given = os.fspath(path)
        if "://" in given:
            return cls(given, given, storage_options)
        return cls(os.path.abspath(os.path.expanduser(given)), given)

    @property
    def is_url(self) -> bool:
        return "://" in self.url

    @property
    def suffix(self) -> str:
        path = self.url.partition("?")[0] if self.is_url else self.url
        return os.path.splitext(path.rstrip("/"))[1].lower()

    def __str__(self) -> str:
        return without_secrets(self.given)

    def __truediv__(self, name: str) -> "Location":
        url, given = (f"{text.rstrip('/')}/{name}" for text in (self.url, self.given))
        return Location(url, given, self.storage_options)

    def resolve(self) -> tuple[Any, str]:
        """The fsspec file system, and the path inside it."""
        import fsspec

        return cast(tuple[Any, str], fsspec.core.url_to_fs(self.url, **(self.storage_options or {})))

    def exists(self) -> bool:
        if not self.is_url:
            return os.path.exists(self.url)
        system, path = self.resolve()
        return bool(system.exists(path))

    def open(self) -> BinaryIO:
        if not self.is_url:
            return Path(self.url).open("rb")
        system, path = self.resolve()
        return cast(BinaryIO, system.open(path, "rb"))

    def fingerprint(self) -> str:
        """Text that changes when the file does."""
        if self.is_url:
            system, path = self.resolve()
            system.invalidate_cache(path)
            return f"{self.url} {system.ukey(path)}"
        status = os.stat(self.url)
        return f"{self.url} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"


def without_secrets(url: str) -> str:
    """A URL fit for messages and summaries: no user, password or query."""
    if "://" not in url:
        return url
    return re.sub(r"://[^/]*@", "://", url).partition("?")[0]


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dclust"
    return Path(os.environ.get("DCLUST_CACHE") or default).absolute()
