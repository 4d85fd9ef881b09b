"""These functions give each cluster a short name from its traits, which stands until the user gives one.

A cluster has a few possible names, from the shortest to the most exact. It takes the first that no other
cluster has, and otherwise its number as well.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from dclust.data.records import Record
from dclust.wording import is_fraction, level, name, series

MAX_LENGTH = 44  # of a name that has several traits, unless no shorter one is distinct
_WORD_LENGTH = 28  # of a column or a category in a name
_MINOR = 0.1  # a term that is rarer than this, against the first, is in a name only to make it distinct
_SHORTER = {"above-average": "higher", "below-average": "lower", "near-average": "mid"}
_TIGHT, _WIDE = 0.8, 1.0  # a cluster's standard deviations, as fractions of those of all rows
# How the name of a column may begin without saying what it is of.
_FILLER = re.compile(
    r"(?:(?i:mnt|amt|amount|num|number|nb|nr|n|count|total|is|has) (?:of )?|(?:Mnt|Num)(?=[A-Z]))"
    r"(?=[^\W\d]{3})"
)


class _Name(NamedTuple):
    text: str
    meaning: frozenset[tuple[str, str]]  # "High a and b" and "High b and a" have the same


def numbered(cluster: int) -> str:
    """Return the name of a cluster of which nothing can be said."""
    return f"Cluster {cluster}"


def automatic_names(clusters: Sequence[Record], count: int) -> list[str]:
    """Return a distinct name for each of `count` clusters, given the report data's records of some."""
    subjects = _subjects({trait["column"] for cluster in clusters for trait in cluster.get("traits", ())})
    choices = {cluster["number"]: _choices(cluster, subjects) for cluster in clusters}
    taken = {cluster: own[0] for cluster, own in choices.items()}
    for attempt in range(1, max(map(len, choices.values()), default=0)):
        uses = Counter(each.meaning for each in taken.values())
        for cluster, own in choices.items():
            if uses[taken[cluster].meaning] > 1 and attempt < len(own):
                taken[cluster] = own[attempt]
    uses, texts = (
        Counter(each.meaning for each in taken.values()),
        Counter(each.text for each in taken.values()),
    )
    names = list(map(numbered, range(count)))
    for cluster, (text, meaning) in taken.items():
        is_distinct = uses[meaning] == texts[text] == 1
        names[cluster] = text if is_distinct else f"{choices[cluster][0].text} ({cluster})"
    return names


def names_in(data: Record, given: Mapping[int, str]) -> list[str]:
    """Return each cluster's name: the one that the user gave it, or else its automatic one."""
    taken = set(given.values())
    return [
        given.get(cluster) or (f"{own} ({cluster})" if own in taken else own)
        for cluster, own in enumerate(data["names"])
    ]


def _subjects(columns: set[str]) -> dict[str, str]:
    """Return each column's words for use in names: "meat" for mnt_meat, unless that is ambiguous."""
    full = {column: _words(column) for column in columns}
    short = {
        column: words[match.end() :] if (match := _FILLER.match(words)) else words
        for column, words in full.items()
    }
    uses = Counter(short.values())
    return {column: words if uses[words] == 1 else full[column] for column, words in short.items()}


def _choices(cluster: Record, subjects: Mapping[str, str]) -> list[_Name]:
    """Return a cluster's possible names, the best first."""
    if not cluster["rows"] or cluster.get("is_withheld") or cluster.get("members") == []:
        return [_name([("", numbered(cluster["number"]))])]
    if "members" in cluster:
        return [_name([("around", _words(cluster["members"][0]))])]
    if "terms" in cluster:
        return _of_terms(cluster["terms"]) or [_name([("", numbered(cluster["number"]))])]
    traits = [trait | {"column": subjects[trait["column"]]} for trait in _in_order(cluster["traits"])[:3]]
    plain, graded = (
        [_level_and_subject(trait, is_graded) for trait in traits] for is_graded in (False, True)
    )
    if place := cluster.get("place"):
        return [_name([("around", place), *plain[:count]]) for count in (0, 1, 2)]
    if all(words == "mid" for words, _ in plain):
        return [_name([("", "Average")]), _name([("", "Average"), *_spread(traits)])]
    first = 2 if len(_name(plain[:2]).text) <= MAX_LENGTH else 1
    return list(map(_name, (plain[:first], plain[:2], graded[:2], plain, graded)))


def _of_terms(terms: list[Record]) -> list[_Name]:
    """Return the names that list ever more of a cluster's terms, which keep their own spelling."""
    kept: list[str] = []
    n_major = 0
    for own in sorted(terms, key=lambda own: abs(own["mean"]) < _MINOR * abs(terms[0]["mean"])):
        if not any(_is_inflected(word, own["term"]) for other in kept for word in other.split()):
            kept.append(name(own["term"], _WORD_LENGTH))
            n_major += abs(own["mean"]) >= _MINOR * abs(terms[0]["mean"])
    first = max(count for count in (1, 2, 3) if len(", ".join(kept[:count])) <= MAX_LENGTH)
    lists = (kept[:count] for count in range(min(first, n_major), 6) if kept)
    return [_Name(", ".join(own), frozenset(("", term) for term in own)) for own in lists]


def _is_inflected(word: str, other: str) -> bool:
    """Tell whether two words differ only by a short ending, as "charge" and "charged" do."""
    stem, longer = sorted((word, other), key=len)
    return len(stem) > 2 and len(longer) - len(stem) <= 3 and longer.startswith(stem) and longer.isalpha()


def _spread(traits: list[Record]) -> list[tuple[str, str]]:
    """Return words for a cluster's spread, if it is notable. Nested rings differ only in that."""
    ratios = [trait["deviation"] / trait["spread"] for trait in traits if trait["deviation"] is not None]
    if ratios and min(ratios) > _WIDE:
        return [("", "widely spread")]
    return [("", "tightly grouped")] if ratios and max(ratios) < _TIGHT else []


def _in_order(traits: list[Record]) -> list[Record]:
    """Return the traits with the weak ones last. With very few columns, every one is a trait."""
    return sorted(traits, key=lambda trait: not is_fraction(trait) and abs(trait["effect"]) < 0.5)


def _name(pairs: list[tuple[str, str]]) -> _Name:
    """Join levels and their subjects. Those of one level share a part, as in "High Milk and Grocery"."""
    parts = []
    for words, group in groupby(pairs, lambda pair: pair[0]):
        subjects = [subject for _, subject in group]
        parts += [f"{words} {series(subjects)}"] if words else subjects
    text = ", ".join(parts)
    return _Name(text[:1].upper() + text[1:], frozenset(pairs))


def _level_and_subject(trait: Record, is_graded: bool) -> tuple[str, str]:
    """Return a trait's two halves, as in ("high", "income"), ("with", "garden") or ("", "plan: basic")."""
    column, is_high, is_most = trait["column"], trait["effect"] > 0, trait["value"] >= 0.5
    if not is_fraction(trait):
        words = _SHORTER.get(level(trait), level(trait))
        return words if is_graded else words.removeprefix("very "), column
    if trait["category"] is None:
        return ("with" if is_most else "more") if is_high else ("less" if is_most else "without"), column
    often = ("" if is_most else "often ") if is_high else ("less often " if is_most else "not ")
    return "", f"{column}: {often}{_words(trait['category'])}"


def _words(text: Any) -> str:
    """Return a column's name or a category as words."""
    words = " ".join(name(text, 10**4).replace("_", " ").split())
    return name(words or text, _WORD_LENGTH)
