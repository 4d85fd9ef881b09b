"""Picking the data among the arrays of a group or an archive."""

from dclust.data.options import no_such
from dclust.errors import InputError


def choose_array(shapes: dict[str, tuple[int, ...]], name: str | None, place: str, usual: str | None) -> str:
    """The named array, else the usual one, else the only two-dimensional one, else the only one."""
    if not shapes:
        raise InputError(f"{place}: it holds no array; check the path")
    if name is not None:
        if name not in shapes:
            raise no_such("array", name, sorted(shapes), place)
        return name
    if usual is not None and usual in shapes:
        return usual
    candidates = sorted(key for key, shape in shapes.items() if len(shape) == 2) or sorted(shapes)
    if len(candidates) > 1:
        listed = ", ".join(map(repr, candidates[:8]))
        raise InputError(f"{place}: it holds several arrays ({listed}); choose one with --array NAME")
    return candidates[0]
