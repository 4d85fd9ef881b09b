"""Standard input can be read only once, and a query may give other rows each time. So both are captured.

A capture is a file in the cache, which is named after a digest of its rows and from then on is read like any
other file. A run records that digest, and `captured_again` accepts only the same rows in the same order. So a
label never lands on another row than the one that it was found for.
"""

import hashlib
import os
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import IO

from dclust.data.options import ReadOptions
from dclust.engine.progress import current_progress
from dclust.errors import InputError
from dclust.files.credentials import without_secrets
from dclust.files.database_urls import database_file_in, server_address
from dclust.files.locations import Location
from dclust.io import cache
from dclust.io.other_formats import database_kind

STANDARD_INPUT = "-"
_PLACE_OF_INPUT = "standard input"
_FILE = "rows"

Write = Callable[[Path], str]  # writes a capture's file, and returns the digest of its rows


@dataclass(frozen=True)
class Capture(Location):
    """The location of a capture. Messages and recipes name where its rows came from."""

    origin: str = ""
    digest: str = ""
    lease: object = field(default=None, compare=False)  # keeps it in the cache

    @property
    def recorded(self) -> str:
        return self.origin

    def fingerprint(self) -> str:
        return self.digest


def needs_capture(source: str | os.PathLike[str], options: ReadOptions) -> bool:
    """Tell whether a path or a URL stands for standard input, or for a database that is to be queried."""
    if options.query is not None or source == STANDARD_INPUT:
        return True
    if server_address(text := os.fspath(source)) or database_file_in(text) is not None:
        return True
    if options.hints.query is None or not (file := Location.of(source, options.storage_options)).is_file():
        return False
    return database_kind(file.head(16)) is not None


def captured(source: str | os.PathLike[str], options: ReadOptions) -> Capture:
    """Read standard input, or run the query on a database, and return the file that now holds the rows."""
    if source == STANDARD_INPUT:
        if options.query is not None:
            raise InputError(f"{_PLACE_OF_INPUT}: a pipe cannot be queried; give the database's file or URL")
        return _captured_stream(getattr(sys.stdin, "buffer", None))
    if not (options.query or options.hints.query):
        raise InputError(
            f"{without_secrets(os.fspath(source))}: a database is read by a query; "
            "give one such as --query 'select * from t'"
        )
    return _new_capture(*_query(os.fspath(source), options))


def captured_again(origin: str, digest: str, options: ReadOptions) -> Capture:
    """Return the rows that a run has read: from the cache, or else from the query if it still gives them."""
    is_pipe = origin == STANDARD_INPUT
    place = _PLACE_OF_INPUT if is_pipe else without_secrets(origin)

    def build(folder: Path) -> None:
        if is_pipe:
            raise InputError(
                f"{place}: the cache no longer holds the rows of the run; pipe them into `dclust predict`"
            )
        if _query(origin, options)[2](folder / _FILE) != digest:
            raise InputError(
                f"{place}: the query now gives other rows, or another order, and the cache no longer holds "
                "those of the run; label today's rows with `dclust predict`"
            )

    return _in_cache(place, origin, digest, build)


def _query(source: str, options: ReadOptions) -> tuple[str, str, Write]:
    """Return a database's name in messages, its address, and a function that writes the query's result."""
    from dclust.io.databases import database_at
    from dclust.io.query_results import write_result

    database = database_at(source, options.storage_options)

    def write(path: Path) -> str:
        current_progress().begin(f"Querying {database.place}", None)
        batches = database.batches(str(options.query or options.hints.query), path.with_name("spill"))
        return write_result(batches, path, database.place)

    return database.place, database.address, write


@lru_cache(maxsize=1)  # a command may open its input more than once
def _captured_stream(stream: IO[bytes] | None) -> Capture:
    if stream is None or stream.isatty():
        raise InputError(f"{_PLACE_OF_INPUT}: nothing is piped into it; pipe a table in, or name a file")

    def write(path: Path) -> str:
        current_progress().begin(f"Reading {_PLACE_OF_INPUT}", None)
        digest = hashlib.sha256()
        with path.open("wb") as file:
            while chunk := stream.read(2**20):
                digest.update(chunk)
                file.write(chunk)
        if not path.stat().st_size:
            raise InputError(f"{_PLACE_OF_INPUT}: it is empty; check the command before the pipe")
        return digest.hexdigest()[:24]

    return _new_capture(_PLACE_OF_INPUT, STANDARD_INPUT, write)


def _new_capture(place: str, origin: str, write: Write) -> Capture:
    digests: list[str] = []

    def write_once(folder: Path) -> None:
        try:
            digests.append(write(folder / _FILE))
        except OSError as error:  # the cache would try again in another folder, with what is left of a pipe
            raise InputError(
                f"{place}: its rows cannot be kept in {folder.parent} ({error.strerror or error}); "
                "free some room, or set DCLUST_CACHE to a folder that has it"
            ) from error

    scratch = cache.scratch_entry(write_once)

    def move(folder: Path) -> None:
        shutil.move(scratch.folder / _FILE, folder / _FILE)

    return _in_cache(place, origin, digests[0], move)


def _in_cache(place: str, origin: str, digest: str, build: cache.Build) -> Capture:
    entry = cache.entry(f"capture {digest}", "", build)
    return Capture(str(entry.folder / _FILE), place, origin=origin, digest=digest, lease=entry)
