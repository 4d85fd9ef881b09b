"""How to read an input: the options of `dclust.open` and of the commands."""

from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from dclust.errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    columns: tuple[str, ...] | None = None
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    weights: str | None = None
    array: str | None = None  # which array of a Zarr group, .npz or HDF5 file
    storage_options: dict[str, Any] | None = None  # may hold credentials: never stored or printed


def no_such(kind: str, name: str, known: list[str], place: str) -> InputError:
    """The error for a name that the input lacks, with the nearest one that it has."""
    nearest = get_close_matches(name, known, n=1)
    listed = ", ".join(map(repr, known[:8])) + (", ..." if len(known) > 8 else "")
    remedy = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {listed}"
    return InputError(f"{place}: there is no {kind} {name!r}; {remedy}")
