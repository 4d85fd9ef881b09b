"""These functions write numbers, names and features as a reader wants them, for reports and notices.

A feature is a numeric column, or one category of a categorical column. A trait is a feature that sets a
cluster apart. Traits and clusters arrive as the dicts of the report data (`dclust.report.data`).
"""

import datetime
import math
from collections.abc import Sequence
from typing import Any

MAX_NAME_LENGTH = 60
HEADLINE_TRAITS = 3
# The words for a cluster's mean that is at least so many standard deviations above or below the overall one.
_LEVELS = ((1.5, "very high", "very low"), (0.5, "high", "low"), (0.2, "above-average", "below-average"))
_OF_DATES = {
    "very high": "very recent",
    "high": "recent",
    "above-average": "later",
    "below-average": "earlier",
    "low": "early",
    "very low": "very early",
}
_MANY_DAYS = 90  # dates with a larger standard deviation can do without their day in a narrow cell


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def entities(count: int) -> str:
    """Return a count of the rows of a precomputed matrix, as in "1 entity" or "20 entities"."""
    return f"{count:,} {'entity' if count == 1 else 'entities'}"


def number(value: float | None, spread: float | None = None) -> str:
    """Format a number with three digits, or with enough to tell apart values a tenth of `spread` apart."""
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


def date_of(days: float | None) -> datetime.date | None:
    """Return the date on which a number of days since 1970 falls, or None if there is no such date."""
    if days is None or not -719_162 <= days < 2_932_897:  # the years 1 to 9999
        return None
    return datetime.date(1970, 1, 1) + datetime.timedelta(math.floor(days))


def as_date(days: float | None) -> str:
    """Format a number of days since 1970 as the date on which it falls, as in "2025-01-31"."""
    return date.isoformat() if (date := date_of(days)) else "-"


def brief(value: float | None) -> str:
    """Format a number for a narrow cell, as in "12.3k"."""
    for unit, letter in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value is not None and max(unit, 1e4) <= abs(value) < 1e12:
            return number(value / unit) + letter
    return f"{value:.2g}" if value and not 0.1 <= abs(value) < 1e12 else number(value)


def percent(fraction: float | None) -> str:
    """Format a fraction as a percentage. Nothing is rounded to 0% or to 100%."""
    if fraction is None:
        return "-"
    if 1e-12 < fraction < 0.001:
        return "<0.1%"
    if 0.999 < fraction < 1 - 1e-12:
        return ">99.9%"
    return f"{fraction:.1%}" if 0.001 <= fraction < 0.0095 or 0.99 < fraction <= 0.999 else f"{fraction:.0%}"


def degrees(angle: float, compass: str, digits: int) -> str:
    """Format a latitude, whose `compass` is "NS", or a longitude, whose is "EW", as in "33.9°S"."""
    angle = round((float(angle) + 180) % 360 - 180, digits)
    return f"{abs(angle):.{digits}f}°{compass[angle < 0] * (abs(angle) not in (0, 180))}"


def name(value: Any, max_length: int = MAX_NAME_LENGTH) -> str:
    """Return a user's text on one line and with no control codes. A long text loses its middle."""
    if not (text := category(value)).isprintable():
        text = "".join(letter if letter.isprintable() else " " for letter in text)
    tail = max_length // 3
    return text if len(text) <= max_length else f"{text[: max_length - tail - 3]}...{text[-tail:]}"


def category(value: Any) -> str:
    """Return a category's name. Numbers that are read as categories arrive as floats, and lose their ".0"."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def series(items: Sequence[Any], max_count: int = 8) -> str:
    """Join items as in "a, b and c". Those past `max_count` are only counted."""
    words = [str(item) for item in items[:max_count]] + [f"{len(items) - max_count:,} more"] * (
        len(items) > max_count
    )
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def feature(trait: dict[str, Any], max_length: int = MAX_NAME_LENGTH) -> str:
    """Return a feature's name, as in "income" or "plan: basic"."""
    column = name(trait["column"], max_length)
    return column if trait["category"] is None else f"{column}: {name(trait['category'], max_length)}"


def is_fraction(trait: dict[str, Any]) -> bool:
    """Return whether a feature's values are fractions of rows or of a total, and so are shown in percent."""
    return trait["category"] is not None or trait.get("kind") in ("flag", "share")


def figure(trait: dict[str, Any], value: float | None, *, is_brief: bool = False) -> str:
    """Format a value of a feature: as a percentage, a date or a number."""
    if is_fraction(trait):
        return percent(value)
    if trait.get("kind") == "date" and value is not None:
        text = as_date(math.floor(value))
        return text[:-3] if is_brief and (trait["spread"] or 0) > _MANY_DAYS else text
    if trait.get("kind") == "year" and value is not None:
        return number(value, trait["spread"]).replace(",", "")
    if value and "overall_median" not in trait and abs(value) < trait["spread"] / 10:  # 0.006, not 0.00575
        value = round(value, 2 - math.floor(math.log10(trait["spread"])))
    # The standard deviation of a skewed column is that of its tail, and says nothing of the digits needed.
    return brief(value) if is_brief else number(value, None if "overall_median" in trait else trait["spread"])


def amount(trait: dict[str, Any], key: str = "value") -> str:
    """Format a trait's "value" or "overall" one. These are medians if it has them, and otherwise means."""
    if "median" in trait:
        key = "median" if key == "value" else "overall_median"
    return figure(trait, trait[key])


def level(trait: dict[str, Any]) -> str:
    """Say how high a cluster is in a numeric column, as in "very low", or for dates how late."""
    effect = trait["effect"]
    words = next(
        (high if effect > 0 else low for bar, high, low in _LEVELS if abs(effect) >= bar), "near-average"
    )
    return _OF_DATES.get(words, words) if trait.get("kind") in ("date", "year") else words


def phrase(trait: dict[str, Any], max_length: int = MAX_NAME_LENGTH) -> str:
    """Describe a trait, as in "high income (52,000)", "low spend (median 40)" or "plan: basic (94%)"."""
    column, effect = name(trait["column"], max_length), trait["effect"]
    if not is_fraction(trait):
        return f"{level(trait)} {column} ({'median ' * ('median' in trait)}{amount(trait)})"
    value, fraction = (
        "yes" if trait["category"] is None else name(trait["category"], max_length),
        trait["value"],
    )
    if trait["is_mode"]:
        return f"{column}: chiefly {value}"
    if fraction < 1e-12:
        return f"{column}: never" + f" {value}" * (trait["category"] is not None)
    often = "less often " if effect < 0 else "more often " if fraction < 0.5 else ""
    words = often.strip() if often and trait["category"] is None else often + value
    return f"{column}: {words} ({percent(fraction)})"


def headline(
    cluster: dict[str, Any], max_count: int = HEADLINE_TRAITS, max_length: int = MAX_NAME_LENGTH
) -> str:
    """Describe a cluster in one line: by its first `max_count` traits, or for a matrix by some members."""
    if not cluster["rows"]:
        return "empty"
    if cluster.get("number", 0) < 0:
        return "rows in sparse regions, which belong to no cluster"
    if "members" in cluster:
        shown = [name(member, max_length) for member in cluster["members"][: 2 * max_count]]
        rest = cluster["rows"] - len(shown)
        return (
            series(shown + [f"{rest:,} more"] * (rest > 0), len(shown) + 1) if shown else "members not shown"
        )
    if cluster.get("is_withheld"):
        return "too few rows to describe without showing them"
    if "terms" in cluster and not cluster["traits"]:
        return keywords(cluster, 2 * max_count - 1, max_length)
    phrases = [f"around {cluster['place']}"] if cluster.get("place") else []
    phrases += [phrase(trait, max_length) for trait in cluster["traits"][:max_count]]
    return ", ".join(phrases[:max_count]) or "close to the average in every column"


def keywords(cluster: dict[str, Any], max_count: int = 8, max_length: int = MAX_NAME_LENGTH) -> str:
    """List a cluster's first terms, each with the share of its rows that have it if that is known."""
    listed = (
        name(own["term"], max_length) + ("" if own["share"] is None else f" ({percent(own['share'])})")
        for own in cluster["terms"][:max_count]
    )
    return ", ".join(listed) or "no term stands out"


def cell(value: Any) -> str:
    """Format one value of a row of the input."""
    return "missing" if value is None else _exact(value) if isinstance(value, float) else name(value)


def _exact(value: float) -> str:
    """Format a number with seven digits, or a whole number with all of its own."""
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.7g}"


def heat_texts(row: dict[str, Any], *, is_brief: bool = True) -> list[str]:
    """Return the texts of a row of the heat map: one for each cluster, and a last one for all rows.

    If only a cluster's commonest category is known, there is no percentage to show.
    """
    if row.get("is_mode"):
        return [*("chiefly" if value else "" for value in row["values"]), ""]
    values = (
        [*row["medians"], row["overall_median"]] if row.get("medians") else [*row["values"], row["overall"]]
    )
    return [figure(row, value, is_brief=is_brief) for value in values]


def heat_label(row: dict[str, Any]) -> str:
    """Return the label of a row of the heat map, which says what its figures are unless they are means."""
    if row.get("kind") == "share":
        return f"{name(row['column'])}, share of the total" if row["column"] else "share of the rows"
    return feature(row) + (", median" if row.get("medians") else ": yes" * (row.get("kind") == "flag"))
