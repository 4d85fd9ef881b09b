"""Picking the data among the arrays of a group or an archive."""

import warnings
from collections.abc import Callable, Collection

from dclust.data.options import listed, no_such
from dclust.errors import DclustWarning, InputError

Notify = Callable[[str], None]  # is told of each assumption, in a sentence


def warn(notice: str) -> None:
    """Tell the user at once, where there is no Dataset to keep the notice."""
    warnings.warn(notice, DclustWarning, stacklevel=2)


def choose_array(
    shapes: dict[str, tuple[int, ...]],
    name: str | None,
    place: str,
    usual: str | None,
    notify: Notify,
    coordinates: Collection[str] = (),
) -> str:
    """Return the named array, else the usual one, else the only two-dimensional one, else the only one.

    The `coordinates` describe the axes of other arrays, so they are no candidates.
    """
    if not shapes:
        raise InputError(f"{place}: it holds no array; check the path")
    if name is not None:
        if name not in shapes:
            raise no_such("array", name, sorted(shapes), place)
        return name
    if usual is not None and usual in shapes:
        return usual
    names = sorted(set(shapes) - set(coordinates) or shapes)
    chosen, *rivals = [key for key in names if len(shapes[key]) == 2] or names
    if rivals:
        raise InputError(
            f"{place}: it holds several arrays ({listed([chosen, *rivals])}); choose one with --array NAME"
        )
    if others := [key for key in names if key != chosen]:
        notify(
            f"{place}: of its arrays, {chosen!r} is read, as the only one of rows x columns, and not "
            f"{listed(others)}; choose with --array NAME."
        )
    return chosen
