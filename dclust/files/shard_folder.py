"""A folder of shards is written by many workers at once, and is whole only once it holds `_SUCCESS`.

Nothing here needs the rename of a folder, which object stores lack. The steps are these:

1. The driver writes a manifest, which says what is being exported and so which names are dclust's own.
2. Workers write the shards. Each appears whole or not at all, so one that exists is finished, and the same
   export can continue after any interruption.
3. The driver checks that none is missing, removes `_temporary`, and writes `_SUCCESS`.

A finished export that is to be replaced stays whole for as long as it can: the new manifest and shards wait
in `_temporary`, and take its place in step 3. Spark, DuckDB and pandas pass over all files but the shards.
"""

import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from dclust.errors import InputError
from dclust.files.atomic import copy_file, is_partial, remove_abandoned, replacing, write_atomically
from dclust.files.layout import marked, read_checked
from dclust.files.locations import Location
from dclust.files.portable import despite_open_files

SUCCESS, MANIFEST, TEMPORARY = "_SUCCESS", ".dclust-export.json", "_temporary"
_KIND = "dclust export"
_SHARD = re.compile(r"(?:cluster=(?P<cluster>-1|0|[1-9][0-9]*)/)?part-(?P<number>[0-9]{5,12})\.parquet")
_WAITING = ".waiting"  # ends the name of a shard in _temporary, which a search for *.parquet must not find


def shard_name(number: int, n_shards: int, cluster: int | None = None) -> str:
    """Return the path of a shard within its folder. Sorting such names sorts the shards."""
    name = f"part-{number:0{max(len(str(n_shards - 1)), 5)}d}.parquet"
    return name if cluster is None else f"cluster={cluster}/{name}"


def check_shard_folder(folder: Location, overwrite: bool) -> None:
    """Raise InputError if a place holds anything but an export that may be continued or replaced."""
    manifest, names = _manifest_in(folder), _files_in(folder)
    for name in sorted(names):
        is_hidden = any(part.startswith(".") for part in name.split("/"))
        is_own = manifest and (name == SUCCESS or name.startswith(f"{TEMPORARY}/") or _owns(manifest, name))
        if not (is_hidden or is_own) or _is_link(folder, name):
            raise InputError(
                f"{folder}: it holds {name[:100]!r}, which this command did not write; "
                "move that, or choose another folder"
            )
    if SUCCESS in names and not overwrite:
        raise InputError(f"{folder}: it exists already; choose another name, or use --overwrite")


def is_finished(folder: Location, identity: str) -> bool:
    """Tell whether a folder holds the whole of this very export."""
    return (_manifest_in(folder) or {}).get("identity") == identity and (folder / SUCCESS).is_file()


def refuse_unfinished_exports(folder: Location, names: Sequence[str]) -> None:
    """Raise InputError if a folder that is to be read has the files of an export that is not whole."""
    for name in names:
        if name.endswith(MANIFEST) and (inside := name.removesuffix(MANIFEST)) + SUCCESS not in names:
            raise InputError(
                f"{folder / inside}: it is an unfinished export, which lacks rows; "
                "give the command that wrote it again"
            )


@dataclass(frozen=True)
class ShardFolder:
    """The folder of an export that is under way. It travels to the workers."""

    folder: Location
    manifest: bytes
    is_waiting: bool = False  # whether new shards wait in _temporary, since a finished export is in place

    @classmethod
    def claim(
        cls, folder: Location, identity: str, n_shards: int, n_clusters: int | None, overwrite: bool
    ) -> Self:
        """Start an export, or continue the one with the same identity. The caller holds the folder's lock.

        `n_clusters` is None unless each cluster gets a folder of its own.
        """
        check_shard_folder(folder, overwrite)
        manifest = marked(_KIND, {"identity": identity, "n_shards": n_shards, "n_clusters": n_clusters})
        shards = cls(folder, manifest, (folder / SUCCESS).is_file())
        found, waiting = (
            each.read_if_present() for each in (shards._manifest_place, shards.temporary / MANIFEST)
        )
        if found != manifest:
            if waiting == manifest:  # it was cut off as it removed the export that it replaces
                return replace(shards, is_waiting=True)
            if found is not None and not overwrite:
                raise InputError(
                    f"{folder}: it holds an unfinished export of other rows, columns or clusters; "
                    "choose another folder, or use --overwrite"
                )
            shards._clear()
            shards._manifest_place.parent.mkdir()
            write_atomically(shards._manifest_place, manifest)
        elif waiting not in (None, manifest):
            shards._clear_temporary()
        shards.temporary.mkdir()
        return shards

    @property
    def temporary(self) -> Location:
        """The folder for all files that are not yet, or never will be, part of the output."""
        return self.folder / TEMPORARY

    @property
    def _manifest_place(self) -> Location:
        return (self.temporary if self.is_waiting else self.folder) / MANIFEST

    def finished(self) -> set[str]:
        """Return the names of the shards that are written."""
        names = _files_in(self.folder)
        return _waiting_among(names) | (set() if self.is_waiting else set(filter(_SHARD.fullmatch, names)))

    def has_progress(self) -> bool:
        """Tell whether any task has finished, so that there is something to continue from."""
        return bool(self.finished()) or any(
            name.endswith(".json") and name != MANIFEST for name in self.temporary.names()
        )

    def check(self) -> None:
        """Raise InputError unless this process sees the folder, and the folder is still this export's."""
        if (found := self._manifest_place.read_if_present()) is None:
            raise InputError(
                f"{self.folder}: a worker cannot reach it, or it was removed; "
                "write to a URL or a disk that all workers share"
            )
        if found != self.manifest:
            raise InputError(f"{self.folder}: another export has taken it over; choose another folder")

    @contextmanager
    def writing(self, name: str) -> Iterator[Path]:
        """Yield a local path at which to write a shard or a temporary file, which then appears whole."""
        place = (
            self._waiting_place(name) if self.is_waiting and _SHARD.fullmatch(name) else self.folder / name
        )
        if place.is_url:
            with replacing(place) as path:
                yield path
            return
        # Not beside the shard and under its name, where a search for *.parquet would find it.
        path = Path(self.temporary, f"{secrets.token_hex(8)}.partial")
        try:
            yield path
            with path.open("r+b") as file:  # after a loss of power, an empty shard would count as finished
                os.fsync(file.fileno())
            Path(place).parent.mkdir(exist_ok=True)
            despite_open_files(lambda: path.replace(place))
        finally:
            path.unlink(missing_ok=True)

    def commit(self, names: set[str]) -> None:
        """Mark the export as whole, if these shards and no others are written."""
        self.check()
        if wrong := names ^ self.finished():
            raise InputError(
                f"{self.folder / min(wrong)}: it was removed or added during the export; "
                "give the command again when nothing else writes there"
            )
        if self.is_waiting:
            (self.folder / SUCCESS).unlink()
            self._remove_shards()
            write_atomically(self.folder / MANIFEST, self.manifest)
        self.folder.for_each(
            lambda name: copy_file(self._waiting_place(name), self.folder / name),
            _waiting_among(_files_in(self.folder)),
        )
        self.temporary.remove_tree()
        remove_abandoned(self.folder)
        write_atomically(self.folder / SUCCESS, b"")

    def discard(self) -> None:
        """Remove all that this export has written. One that it was to replace stays."""
        self._clear()
        self._manifest_place.unlink()

    def _clear(self) -> None:
        """Remove the files of the unfinished export in this folder, except a manifest at its top."""
        self._clear_temporary()
        if not self.is_waiting:
            self._remove_shards()

    def _clear_temporary(self) -> None:
        # A manifest goes last, so that it is known whose the files are that an interruption leaves.
        self.temporary.remove([name for name in _files_in(self.temporary) if name != MANIFEST])
        self.temporary.remove_tree()

    def _remove_shards(self) -> None:
        manifest = _manifest_in(self.folder)
        names = [name for name in _files_in(self.folder) if manifest and _owns(manifest, name)]
        self.folder.remove(names)

    def _waiting_place(self, name: str) -> Location:
        return self.temporary / f"{name.replace('/', '+')}{_WAITING}"


def _manifest_in(folder: Location) -> dict[str, Any] | None:
    return read_checked(folder / MANIFEST, _KIND, "remove the folder, or choose another")


def _files_in(folder: Location) -> set[str]:
    if not folder.is_folder():
        return set()
    return {name for name in folder.files() if not is_partial(name)}


def _waiting_among(names: Iterable[str]) -> set[str]:
    """Return the names that the waiting shards among these files will have."""
    return {
        name.removeprefix(f"{TEMPORARY}/").removesuffix(_WAITING).replace("+", "/")
        for name in names
        if name.startswith(f"{TEMPORARY}/") and name.endswith(_WAITING)
    }


def _owns(manifest: dict[str, Any], name: str) -> bool:
    """Tell whether the export that a manifest describes could have written this shard."""
    if not (shard := _SHARD.fullmatch(name)) or int(shard["number"]) >= manifest["n_shards"]:
        return False
    if (n_clusters := manifest.get("n_clusters")) is None:
        return shard["cluster"] is None
    return shard["cluster"] is not None and int(shard["cluster"]) < n_clusters


def _is_link(folder: Location, name: str) -> bool:
    """Tell whether a file is a link or lies behind one. The user made that, and its target is elsewhere."""
    return any((folder / part).is_link() for part in {name, name.split("/")[0]})
