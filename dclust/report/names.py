"""These functions give each cluster a short name from its traits, which stands until the user gives one.

A cluster has a few possible names, from the shortest to the most exact. It takes the first that no other
cluster has, and otherwise its number as well.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from dclust.wording import is_fraction, level, name, series

MAX_LENGTH = 44  # of a name that has several traits, unless no shorter one is distinct
_WORD_LENGTH = 28  # of a column or a category in a name
# How the name of a column may begin without saying what it is of.
_FILLER = re.compile(
    r"(?:(?i:mnt|amt|amount|num|number|nb|nr|n|count|total|is|has) (?:of )?|(?:Mnt|Num)(?=[A-Z]))"
    r"(?=[^\W\d]{3})"
)

Record = dict[str, Any]


def numbered(cluster: int) -> str:
    """Return the name of a cluster of which nothing can be said."""
    return f"Cluster {cluster}"


def automatic_names(clusters: Sequence[Record], count: int) -> list[str]:
    """Return a distinct name for each of `count` clusters, given the report data's records of some."""
    subjects = _subjects({trait["column"] for cluster in clusters for trait in cluster.get("traits", ())})
    choices = {cluster["number"]: _choices(cluster, subjects) for cluster in clusters}
    names = [choices[cluster][0] if cluster in choices else numbered(cluster) for cluster in range(count)]
    for attempt in range(1, max(map(len, choices.values()), default=0)):
        uses = Counter(names)
        for cluster, own in choices.items():
            if uses[names[cluster]] > 1 and attempt < len(own):
                names[cluster] = own[attempt]
    uses = Counter(names)
    for cluster, own in choices.items():
        if uses[names[cluster]] > 1:
            names[cluster] = f"{own[0]} ({cluster})"
    return names


def names_in(data: Record, given: Mapping[int, str]) -> list[str]:
    """Return each cluster's name: the one that the user gave it, or else its automatic one."""
    taken = set(given.values())
    return [
        given.get(cluster) or (f"{own} ({cluster})" if own in taken else own)
        for cluster, own in enumerate(data["names"])
    ]


def _subjects(columns: set[str]) -> dict[str, str]:
    """Return what names call each column, such as "meat" for mnt_meat, if no other is called the same."""
    full = {column: _words(column) for column in columns}
    short = {
        column: words[match.end() :] if (match := _FILLER.match(words)) else words
        for column, words in full.items()
    }
    uses = Counter(short.values())
    return {column: words if uses[words] == 1 else full[column] for column, words in short.items()}


def _choices(cluster: Record, subjects: Mapping[str, str]) -> list[str]:
    """Return a cluster's possible names, the best first."""
    if not cluster["rows"] or cluster.get("is_withheld") or cluster.get("members") == []:
        return [numbered(cluster["number"])]
    if "members" in cluster:
        return [f"Around {_words(cluster['members'][0])}"]
    traits = [trait | {"column": subjects[trait["column"]]} for trait in _in_order(cluster["traits"])]
    if place := cluster.get("place"):
        return [", ".join([f"Around {place}", *_parts(traits[:count], False)]) for count in (0, 1, 2)]
    if all(not is_fraction(trait) and level(trait) == "middling" for trait in traits):
        return ["Average"]
    first = 2 if len(_name(traits[:2], False)) <= MAX_LENGTH else 1
    ways = (first, False), (2, False), (2, True), (3, False), (3, True)
    return [_name(traits[:count], is_graded) for count, is_graded in ways]


def _in_order(traits: list[Record]) -> list[Record]:
    """Return the traits with the weak ones last. With very few columns, every one is a trait."""
    return sorted(traits, key=lambda trait: not is_fraction(trait) and abs(trait["effect"]) < 0.5)


def _name(traits: Sequence[Record], is_graded: bool) -> str:
    text = ", ".join(_parts(traits, is_graded))
    return text[0].upper() + text[1:]


def _parts(traits: Sequence[Record], is_graded: bool) -> list[str]:
    """Return the parts of a name. Traits of one level share a part, as in "high Milk and Grocery"."""
    pairs = [_level_and_subject(trait, is_graded) for trait in traits]
    parts = []
    for words, group in groupby(pairs, lambda pair: pair[0]):
        subjects = [subject for _, subject in group]
        parts += [f"{words} {series(subjects)}"] if words else subjects
    return parts


def _level_and_subject(trait: Record, is_graded: bool) -> tuple[str, str]:
    """Return a trait's two halves, as in ("high", "income"), ("with", "garden") or ("", "plan: basic")."""
    column, is_high, is_most = trait["column"], trait["effect"] > 0, trait["value"] >= 0.5
    if not is_fraction(trait):
        return level(trait) if is_graded else level(trait).removeprefix("very "), column
    if trait["category"] is None:
        return ("with" if is_most else "more") if is_high else ("less" if is_most else "without"), column
    often = ("" if is_most else "often ") if is_high else ("less often " if is_most else "not ")
    return "", f"{column}: {often}{_words(trait['category'])}"


def _words(text: Any) -> str:
    """Return a column's name or a category as words."""
    words = " ".join(name(text, 10**4).replace("_", " ").split())
    return name(words or text, _WORD_LENGTH)
