"""The names that a user has given to a run's clusters are stored in the run folder, as names.json."""

import unicodedata
from collections.abc import Mapping

from dclust.errors import InputError
from dclust.files.atomic import write_atomically
from dclust.files.layout import NAMES, begins_as, blaming, marked, read_checked
from dclust.files.locations import AnyPath, Location

NAME_COLUMN = "cluster_name"  # in exports and in SQL
MAX_LENGTH = 200
_KIND, _REMEDY = "dclust names", "remove it, and use `dclust name` again"


def read_names(folder: AnyPath) -> dict[int, str]:
    """Return the names of a run's clusters by their numbers. A cluster that has no name is left out."""
    path = Location.of(folder) / NAMES
    if not begins_as(path, _KIND):  # it may be a file of the user's
        return {}
    stored = read_checked(path, _KIND, _REMEDY) or {"names": {}}
    with blaming(path, _REMEDY):
        return {int(number): name for number, name in stored["names"].items()}


def write_names(folder: AnyPath, names: Mapping[int, str]) -> None:
    """Store these names in place of the run's own. With no names, the run is left without the file."""
    path = Location.of(folder) / NAMES
    if path.exists() and not begins_as(path, _KIND):
        raise InputError(f"{path}: dclust did not write it, and the names need its place; move it")
    if names:
        write_atomically(path, marked(_KIND, {"names": {str(at): names[at] for at in sorted(names)}}))
    else:
        path.unlink()


def checked_name(text: str, cluster: int) -> str:
    """Return a name without its padding, or raise InputError if a page, a sheet or SQL could not hold it."""
    name = text.strip()
    if len(name) > MAX_LENGTH:
        raise InputError(
            f"the name of cluster {cluster} has {len(name):,} characters; use up to {MAX_LENGTH}"
        )
    if any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        raise InputError(
            f"the name of cluster {cluster} holds a control code or is not UTF-8; give one line of text"
        )
    return name
