"""`days_of` reads a cell as a date in SQL, as `dclust.io.tables.dates` reads one in a file.

A table may keep the spelling of the file that it was loaded from, and databases read few spellings, or read
them otherwise: SQLite takes 1957 for a Julian day. So a cell is first rewritten as ISO 8601 text.
"""

from collections.abc import Sequence
from functools import reduce

from sqlglot import exp

from dclust.io.text import Missing
from dclust.sql.expressions import (
    Sql,
    all_of,
    call,
    case,
    cast,
    compare,
    is_among,
    is_null,
    minus,
    null_if,
    or_else,
    over,
    plus,
    real,
    text,
    whole,
)
from dclust.sql.query import Query

_JULIAN_DAY_OF_1970, _SPREADSHEET_DAY_OF_1970 = 2440587.5, 25_569
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_LONGEST = 60  # characters in a date


def days_of(query: Query, cell: Sql, order: str, missing: Missing) -> Sql:
    """Return a date, a timestamp, or their text or number as days since 1970.

    `order` is "dmy", "mdy" or "". A dialect that must repeat each value wherever it is used gets a shorter
    formula, which reads fewer spellings.
    """
    if not query.names_values:
        return _days_of_iso(query, _reordered(query, cell, order) if order else cell)
    written = exp.Upper(this=exp.Trim(this=cast(cell, "TEXT")))
    absent = sorted({each.upper() for each in ("", *missing.texts, *missing.chosen)})
    written = query.define("date", case([(is_among(written, list(map(text, absent))), exp.Null())], written))
    is_number = is_among(_replaced(written, "0123456789", ""), [text(""), text(".")])
    number = query.define("date", case([(is_number, cast(written, "DOUBLE"))]))

    def is_between(low: float, high: float) -> Sql:
        return exp.Between(this=number, low=real(low), high=real(high))

    # The time of day starts two characters before the first colon.
    padded = query.define("date", _joined(" ", written))
    start = query.define("date", minus(_position(padded, "  :", ":"), whole(2)))
    clock, shift = _iso_clock(query, _part(padded, start))
    day = _iso_day(query, _part(padded, 1, minus(start, whole(1))), order)
    year, month, day_of_month = _part(written, 1, 4), _part(written, 5, 2), _part(written, 7, 2)
    iso = case(
        [
            (is_between(1800, 2200), _joined(year, "-01-01")),
            (is_between(19_000_101, 21_001_231), _joined(year, "-", month, "-", day_of_month)),
            (is_null(number), or_else(_joined(day, " ", clock), written)),
        ]
    )
    counts = [
        (is_between(10_000, 60_000), minus(number, _SPREADSHEET_DAY_OF_1970)),
        (is_between(5e8, 4e9), over(number, 86_400)),
        (is_between(5e11, 4e12), over(number, 86_400_000)),
    ]
    return case(counts, plus(_days_of_iso(query, query.define("date", iso)), shift))


def _days_of_iso(query: Query, value: Sql) -> Sql:
    if query.dialect == "sqlite":
        return minus(call("JULIANDAY", value), _JULIAN_DAY_OF_1970)
    return over(cast(exp.TimeToUnix(this=cast(value, "TIMESTAMP")), "DOUBLE"), 86_400)


def _reordered(query: Query, cell: Sql, order: str) -> Sql:
    """Rewrite a date such as 4.9.2012 as 2012-09-04. One that starts with its year stays as it is."""

    def has_mark(position: int) -> Sql:
        return is_among(_part(written, position, 1), [text(mark) for mark in "-./"])

    written = query.define("date", null_if(exp.Trim(this=cast(cell, "TEXT")), text("")))
    written = query.define("date", case([(has_mark(2), _joined("0", written))], written))
    widened = _joined(_part(written, 1, 3), "0", _part(written, 4))
    written = query.define("date", case([(all_of([has_mark(3), has_mark(5)]), widened)], written))
    day, month = (_part(written, start, 2) for start in ((1, 4) if order == "dmy" else (4, 1)))
    iso = _joined(_part(written, 7, 4), "-", month, "-", day, _part(written, 11))
    return case([(has_mark(3), iso)], written)


def _iso_day(query: Query, written: Sql, order: str) -> Sql:
    """Rewrite a day such as 4.9.12 or SEP 4, 2012 as 2012-09-04. It is NULL if its order is unknown."""
    rest, words = query.define("date", exp.Trim(this=_replaced(written, [", ", *"-/.,"], " "))), []
    for _ in range(2):
        end = _position(rest, " ", " ")
        words.append(query.define("date", _part(rest, 1, minus(end, whole(1)))))
        rest = query.define("date", _part(rest, plus(end, whole(1))))
    first, second, third = *words, query.define("date", _replaced(rest, "T", ""))
    is_named, is_second_named = (is_among(_part(word, 1, 3), list(map(text, _MONTHS))) for word in words)
    has_two_words, has_year_first = compare(third, "=", text("")), _has_length(first, 4)

    def chosen(in_mdy: Sql, in_ymd: Sql, in_dmy: Sql) -> Sql:
        branches = [(is_named, in_mdy), (has_year_first, in_ymd), (is_second_named, in_dmy)]
        return case(branches, {"mdy": in_mdy, "dmy": in_dmy, "": None}[order])

    year = query.define("date", chosen(case([(has_two_words, second)], third), first, third))
    month = query.define("date", chosen(first, second, second))
    day = query.define("date", case([(has_two_words, text("1"))], chosen(second, third, first)))
    century = case(
        [(_has_length(year, 4), text("")), (compare(year, "<", text("50")), text("20"))], text("19")
    )
    numbers = [(text(name), text(f"{number:02}")) for number, name in enumerate(_MONTHS, 1)]
    month = case(numbers, _two_digits(month), of=_part(month, 1, 3))
    iso = _joined(century, year, "-", month, "-", _two_digits(day))
    return case([(compare(first, "=", text("")), text("1970-01-01"))], iso)


def _iso_clock(query: Query, written: Sql) -> tuple[Sql, Sql]:
    """Rewrite a time such as 6:30 PM as 06:30. Return that, and the days to add for the half of the day."""
    written = query.define("date", written)
    hour = _replaced(_part(written, 1, 2), " ", "0")
    clock = _joined(hour, exp.Trim(this=_replaced(_part(written, 3), ["AM", "PM", "UTC"], "")))
    is_am, is_pm = (exp.Like(this=written, expression=text(f"%{half}%")) for half in ("AM", "PM"))
    is_twelve = compare(hour, "=", text("12"))
    shift = case([(all_of([is_twelve, is_am]), -0.5), (is_twelve, 0), (is_pm, 0.5)], 0)
    return or_else(null_if(clock, text("")), text("00:00:00")), shift


def _joined(*parts: Sql | str) -> Sql:
    texts = (text(part) if isinstance(part, str) else part for part in parts)
    return reduce(lambda left, right: exp.DPipe(this=left, expression=right), texts)


def _replaced(written: Sql, olds: Sequence[str], new: str) -> Sql:
    return reduce(lambda inner, old: call("REPLACE", inner, text(old), text(new)), olds, written)


def _position(written: Sql, suffix: str, mark: str) -> Sql:
    """Return where a mark first stands in a text, from 1. The suffix holds one for a text that has none."""
    return exp.StrPosition(this=_joined(written, suffix), substr=text(mark))


def _part(written: Sql, start: Sql | int, length: Sql | int = _LONGEST) -> Sql:
    start, length = (whole(each) if isinstance(each, int) else each for each in (start, length))
    return exp.Substring(this=written, start=start, length=length)


def _has_length(written: Sql, length: int) -> Sql:
    return compare(exp.Length(this=written), "=", whole(length))


def _two_digits(digits: Sql) -> Sql:
    return _part(_joined("0", digits), exp.Length(this=digits), 2)
