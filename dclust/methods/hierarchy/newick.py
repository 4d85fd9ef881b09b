"""A tree as Newick text."""

import math
import re
from collections.abc import Sequence

from dclust.methods.hierarchy.tree import Tree

_PLAIN = re.compile(r"[A-Za-z0-9.-]+")  # readers turn a bare underscore into a space


def newick(tree: Tree, names: Sequence[str]) -> str:
    """A branch is as long as its ends differ in height. One from an infinite height has no length."""
    children, heights = tree.children.tolist(), [0.0] * tree.n_leaves + tree.heights.tolist()
    pieces: list[str] = []
    waiting: list[int | str] = [";", len(heights) - 1]  # a stack, since a tree may be as deep as it is wide
    while waiting:
        node = waiting.pop()
        if isinstance(node, str):
            pieces.append(node)
        elif node < tree.n_leaves:
            pieces.append(_quoted(names[node]))
        else:
            first, second = children[node - tree.n_leaves]
            lengths = [_length(heights[node] - heights[child]) for child in (first, second)]
            waiting += [f"{lengths[1]})", second, f"{lengths[0]},", first, "("]
    return "".join(pieces)


def _length(length: float) -> str:
    return f":{length!r}" if math.isfinite(length) else ""


def _quoted(name: str) -> str:
    """The format has no way to write a line break or a control code."""
    if _PLAIN.fullmatch(name):
        return name
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    return "'{}'".format(text.replace("'", "''"))
