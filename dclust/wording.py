"""These functions write numbers, names and features as a reader wants them, for reports and for notices."""

import math
from collections.abc import Sequence
from typing import Any

LONGEST_NAME = 60
HEADLINE_TRAITS = 3
# From so many standard deviations off the mean of all rows.
_LEVELS = ((1.5, "very high", "very low"), (0.5, "high", "low"), (0.2, "above-average", "below-average"))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def entities(count: int) -> str:
    return f"{count:,} {'entity' if count == 1 else 'entities'}"


def number(value: float | None, spread: float | None = None) -> str:
    """Three digits, or as many more as tell apart values that differ by a tenth of `spread`."""
    if value is None or not math.isfinite(value):
        return "-"
    if value == 0 or (spread and abs(value) < spread * 1e-6):
        return "0"
    size = math.floor(math.log10(abs(value)))
    digits = min(max(3, size + 2 - math.floor(math.log10(spread))), 15) if spread else 3
    if not -5 < size < 13:
        return f"{value:.{digits}g}"
    text = f"{value:,.{max(digits - 1 - size, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def brief(value: float | None) -> str:
    """For a narrow cell."""
    for unit, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value is not None and max(unit, 1e4) <= abs(value) < 1e12:
            return number(value / unit) + letter
    return f"{value:.2g}" if value and not 0.1 <= abs(value) < 1e12 else number(value)


def percent(share: float | None) -> str:
    """0% and 100% are exact."""
    if share is None:
        return "-"
    if 1e-12 < share < 0.001:
        return "<0.1%"
    if 0.999 < share < 1 - 1e-12:
        return ">99.9%"
    return f"{share:.1%}" if 0.001 <= share < 0.0095 or 0.99 < share <= 0.999 else f"{share:.0%}"


def name(value: Any, longest: int = LONGEST_NAME) -> str:
    """A user's text, on one line and with no control codes. A long one loses its middle."""
    text = "".join(letter if letter.isprintable() else " " for letter in category(value))
    tail = longest // 3
    return text if len(text) <= longest else f"{text[: longest - tail - 3]}...{text[-tail:]}"


def category(value: Any) -> str:
    """Numbers that are read as categories arrive as floats."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def series(items: Sequence[Any], most: int = 8) -> str:
    words = [str(item) for item in items[:most]] + [f"{len(items) - most:,} more"] * (len(items) > most)
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def feature(trait: dict[str, Any], longest: int = LONGEST_NAME) -> str:
    column = name(trait["column"], longest)
    return column if trait["category"] is None else f"{column}: {name(trait['category'], longest)}"


def amount(trait: dict[str, Any], key: str = "value") -> str:
    return number(trait[key], trait["spread"]) if trait["category"] is None else percent(trait[key])


def phrase(trait: dict[str, Any], longest: int = LONGEST_NAME) -> str:
    """Such as "high income (52,000)" or "plan: basic (94%)"."""
    column, effect = name(trait["column"], longest), trait["effect"]
    if trait["category"] is None:
        level = next(
            (high if effect > 0 else low for least, high, low in _LEVELS if abs(effect) >= least), "middling"
        )
        return f"{level} {column} ({amount(trait)})"
    value, share = name(trait["category"], longest), trait["value"]
    if trait["is_mode"]:
        return f"{column}: chiefly {value}"
    if share < 1e-12:
        return f"{column}: never {value}"
    often = "less often " if effect < 0 else "more often " if share < 0.5 else ""
    return f"{column}: {often}{value} ({percent(share)})"


def headline(cluster: dict[str, Any], most: int = HEADLINE_TRAITS, longest: int = LONGEST_NAME) -> str:
    if not cluster["rows"]:
        return "empty"
    if "members" in cluster:
        shown = [name(member, longest) for member in cluster["members"][: 2 * most]]
        rest = cluster["rows"] - len(shown)
        return (
            series(shown + [f"{rest:,} more"] * (rest > 0), len(shown) + 1) if shown else "members not shown"
        )
    if cluster.get("is_withheld"):
        return "too few rows to describe without showing them"
    phrases = [phrase(trait, longest) for trait in cluster["traits"][:most]]
    return ", ".join(phrases) or "close to the average in every column"


def cell(value: Any) -> str:
    """Of a row."""
    return "missing" if value is None else f"{value:.7g}" if isinstance(value, float) else name(value)


def heat_texts(row: dict[str, Any]) -> list[str]:
    """For each cluster, and last for all rows. Of a mode, the share is unknown."""
    if row.get("is_mode"):
        return [*("chiefly" if value else "" for value in row["values"]), ""]
    return list(map(brief if row["category"] is None else percent, [*row["values"], row["overall"]]))
