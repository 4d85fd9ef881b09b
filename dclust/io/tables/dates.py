"""`as_days` turns a column of dates, in any Arrow type or spelling, into days since 1970.

Every form is first brought to whole microseconds, so a date gives the same bits in every file format. A time
with an offset is brought to UTC, and any other is taken as it is written. A time without a date is a fraction
of the first day of 1970.
"""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from dclust.data.options import quoted
from dclust.engine.block import Array
from dclust.io.tables.batch import Cells
from dclust.io.tables.cells import as_floats, as_text, trimmed
from dclust.io.text import DateError

_SECOND, _DAY = 10**6, 86_400 * 10**6
_EPOCH = datetime.date(1970, 1, 1)
_SPREADSHEET_EPOCH = 25_569  # the day number that spreadsheets give to 1 January 1970
_FIRST_SHORT_YEAR = 1950  # a year of two digits lies in the hundred years from this one
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DAY_AND_TIME = r"^(?P<day>.*?)(?:(?:^|t|,? +)(?P<time>\d\d?:\d\d.*))?$"
_TIME = re.compile(
    r"(\d\d?):([0-5]\d)(?::([0-6]\d)(?:[.,](\d+))?)? ?([ap]m)? ?(?:z|[a-z]{3,4}|([-+])(\d\d)(?::?(\d\d))?)?"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_EITHER_ORDER = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](?:\d\d|\d{4})")


def as_days(cells: Cells, order: str, name: str) -> Array:
    """Return the days since 1970, with NaN for null. A cell that is no date raises DateError.

    `order` says how to read 03/04/2025: "dmy" or "mdy". If it is "", such a cell raises a DateError that
    suggests an order.
    """
    if types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if not (types.is_timestamp(cells.type) or types.is_date(cells.type)):
        cells = trimmed(as_text(cells))
        if (stamps := _as_iso(cells)) is None:
            return _from_texts(cells, order, name)
        cells = stamps
    unit = pa.timestamp("us", getattr(cells.type, "tz", None))
    return np.asarray(as_floats(cells.cast(unit, safe=False).cast(pa.int64())) / _DAY)


def _as_iso(texts: Cells) -> Cells | None:
    """Return timestamps if Arrow can parse all the texts, as it does ISO 8601 quickly."""
    for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        with suppress(pa.ArrowInvalid):
            texts[:32].cast(kind)  # a cast that fails is slow, so a few cells are tried first
            return texts.cast(kind)
    return None


def _from_texts(texts: Cells, order: str, name: str) -> Array:
    """Parse days and times apart, since each has few distinct spellings even where all cells differ."""
    days, times = pc.extract_regex(pc.utf8_lower(texts), f"(?s){_DAY_AND_TIME}").flatten()
    values = (_each_once(days, partial(_day, order=order)) + _each_once(times, _time)) / _DAY
    is_bad = np.isnan(values) & texts.is_valid().to_numpy(zero_copy_only=False)
    if not is_bad.any():
        return np.asarray(values)
    text = texts[row := int(is_bad.argmax())].as_py()
    spellings = [_WEEKDAY.sub("", day) for day in days.filter(is_bad).unique().to_pylist()]
    found = [match for day in spellings if (match := _EITHER_ORDER.fullmatch(day))]
    fitting = [each for each in ("dmy", "mdy") if not any(np.isnan(_day(day[0], each)) for day in found)]
    if not found or not fitting or order in fitting:
        message = (
            f"{quoted(text)} in column {quoted(name)} is not a date; correct it, or call it missing with --na"
        )
        raise DateError.of(message, name, row)
    usual = "mdy" if found[0][2] == "/" else "dmy"
    expected = {"dmy": "the day first", "mdy": "the month first", "": "the year first"}[order]
    message = (
        f"{quoted(text)} in column {quoted(name)} does not have {expected}, as the column's other dates do; "
        "write them all alike, such as 2025-01-31"
    )
    raise DateError.of(
        message, name, row, fitting[0] if len(fitting) == 1 else usual, is_proved=len(fitting) == 1
    )


def _each_once(texts: Cells, parse: Callable[[str], float]) -> Array:
    encoded = texts.dictionary_encode()
    return as_floats(
        pa.array(list(map(parse, encoded.dictionary.to_pylist())), pa.float64()).take(encoded.indices)
    )


def _day(text: str, order: str) -> float:
    """Return the microseconds from 1970 to a day, or NaN if the text is none."""
    if not text:
        return 0.0
    if re.fullmatch(r"\d+(\.\d+)?(e\+?\d+)?", text, re.ASCII):
        return _from_number(float(text))
    parts = re.findall(r"[0-9]+|[a-z]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text)))
    numbers = [part for part in parts if part.isdecimal()]
    words = [part[:3] for part in parts if not part.isdecimal()]
    if len(words) == 1 and words[0] in _MONTHS and len(numbers) in (1, 2):
        is_year_first = len(numbers[0]) == 4 or len(numbers) == 1
        year, day = (*numbers, "1")[:2] if is_year_first else numbers[::-1]
        month = str(_MONTHS.index(words[0]) + 1)
    elif not words and len(numbers) in (2, 3) and len(numbers[0]) == 4:
        year, month, day = (*numbers, "1")[:3]
    elif not words and len(numbers) == 3 and order:
        day, month, year = numbers if order == "dmy" else (numbers[1], numbers[0], numbers[2])
    else:
        return np.nan
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return np.nan
    full_year = int(year) if len(year) == 4 else _FIRST_SHORT_YEAR + (int(year) - _FIRST_SHORT_YEAR) % 100
    return _since_epoch(full_year, int(month), int(day))


def _from_number(value: float) -> float:
    """Read a year, a spreadsheet's day number, YYYYMMDD, or seconds or milliseconds since 1970."""
    if value.is_integer() and 1800 <= value <= 2200:
        return _since_epoch(int(value), 1, 1)
    if 10_000 <= value <= 60_000:
        return float(round((value - _SPREADSHEET_EPOCH) * 86_400) * _SECOND)
    if value.is_integer() and 19_000_101 <= value <= 21_001_231:
        return _since_epoch(int(value) // 10_000, int(value) // 100 % 100, int(value) % 100)
    if 5e8 <= value <= 4e9:
        return float(round(value * _SECOND))
    return float(round(value * 1000)) if 5e11 <= value <= 4e12 else np.nan


def _since_epoch(year: int, month: int, day: int) -> float:
    try:
        return float((datetime.date(year, month, day) - _EPOCH).days * _DAY)
    except ValueError:
        return np.nan


def _time(text: str) -> float:
    """Return the microseconds from midnight in UTC to a time of day, or NaN if the text is none."""
    if not text:
        return 0.0
    if not (match := _TIME.fullmatch(text)) or int(match[1]) > (12 if match[5] else 24):
        return np.nan
    hours, minutes, seconds, fraction, half, sign, zone_hours, zone_minutes = match.groups("")
    hour = int(hours) % 12 + 12 * (half == "pm") if half else int(hours)
    offset = (60 * int(zone_hours or 0) + int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    whole = 60 * (60 * hour + int(minutes) - offset) + int(seconds or 0)
    return float(whole * _SECOND + int(fraction[:6].ljust(6, "0")))
