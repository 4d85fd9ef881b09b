"""Names of columns and categories, which people pad and capitalise as they please."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from dclust.data.options import no_such
from dclust.engine.block import Array

PADDING = " \t\r\n\v\f\0\x1a\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
_TRUTH_VALUES = ("false", "true")
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)", re.ASCII)


def tidy(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).strip(PADDING).split())


def category_key(text: str) -> str:
    """Equal for two spellings of one category."""
    key = tidy(unicodedata.normalize("NFKC", text)).casefold()
    return key[:-1] if key.endswith(".") and key[-2:-1].isalpha() else key


def category_label(spelling: str) -> str:
    """One column of whole numbers or truth values is written in many ways by different programs."""
    if whole := re.fullmatch(r"(-?\d+)[.,]0", spelling):
        return whole[1]
    return spelling.lower() if spelling.lower() in ("true", "false") else tidy(spelling)


def codes_among(categories: Sequence[str], spellings: Sequence[str]) -> Array:
    """The code of each spelling. One that is no category gets the number of categories.

    A spelling that is not a category's own may still have its value, as 7 has that of 007, and 1 that of
    true. It then gets that category's code, unless several have the value.
    """
    unseen = len(categories)
    by_key = {category_key(category_label(category)): code for code, category in enumerate(categories)}
    keys = [category_key(category_label(text)) for text in spellings]
    by_value: dict[Decimal | None, int] = {None: unseen}
    if not by_key.keys() >= set(keys):
        for key, code in by_key.items():
            value = _value_of(key)
            by_value[value] = unseen if value in by_value else code
    codes = [by_key[key] if key in by_key else by_value.get(_value_of(key), unseen) for key in keys]
    return np.array(codes, np.int32)


def _value_of(key: str) -> Decimal | None:
    if key in _TRUTH_VALUES:
        return Decimal(_TRUTH_VALUES.index(key))
    return Decimal(key) if _PLAIN_NUMBER.fullmatch(key) else None


def column_key(name: str) -> str:
    """Equal for two spellings of one name. A Spark ML vector `v` may also be called `v.values`."""
    key = re.sub(r"\.values(?=\[|$)", "", category_key(name))
    return re.sub(r"[ _]+|(?<=\w)-(?=\w)", " ", key.replace(", ", ","))


def words_of(name: str) -> list[str]:
    """customerID, customer_id and 'Customer Id' give the same words."""
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def distinct_names(cells: Iterable[str]) -> tuple[str, ...]:
    """A name for each column: x3 for a blank in the fourth place, and age.1 for a second age."""
    wanted = [tidy(cell) or f"x{position}" for position, cell in enumerate(cells)]
    written, repeats = set(wanted), dict[str, int]()
    names: dict[str, None] = {}
    for first in wanted:
        name = first
        while name in names or (name != first and name in written):
            repeats[first] = repeats.get(first, 0) + 1
            name = f"{first}.{repeats[first]}"
        names[name] = None
    return tuple(names)


def matches(wanted: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """For each wanted name that is known, its known spelling. An exact match wins over a loose one."""
    exact = set(wanted) & set(known)
    found = {name: name for name in exact}
    if len(exact) < len(wanted):
        loose: dict[str, list[str]] = {}
        for name in known:
            if name not in exact:
                loose.setdefault(column_key(name), []).append(name)
        for name in wanted:
            if name not in exact and len(loose.get(column_key(name), ())) == 1:
                found[name] = loose.pop(column_key(name))[0]
    return found


def look_up(asked: Sequence[str], known: Sequence[str], place: str, *, strict: bool = True) -> list[str]:
    """The columns that an option names. The command line splits names at commas, so try them joined too."""
    spellings = {column_key(name): name for name in reversed(known)} if asked else {}
    exact, found, at = set(known), [], 0
    while at < len(asked):
        for stop in range(min(at + 6, len(asked)), at, -1):
            text = ",".join(asked[at:stop])
            name = text if text in exact else spellings.get(column_key(text))
            if name is None and text.isdecimal():
                name = spellings.get(f"x{text}")
            if name is not None:
                found.append(name)
                break
        else:
            if strict:
                raise no_such("column", asked[at], list(known), place)
        at = stop
    return found
