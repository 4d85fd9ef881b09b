"""These patterns and functions recognize how people write numbers, dates, missing values and names.

The functions work on one Python string at a time. The public patterns suit both `re` and Arrow's RE2, so
`dclust.io.tables` applies the same rules to whole columns. Names of columns and categories are compared by
keys, since people pad and capitalize them as they please.
"""

import datetime
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

import numpy as np

from dclust.data.options import no_such
from dclust.engine.block import Array
from dclust.errors import InputError

# What is stripped from both ends of a cell: whitespace, and characters that cannot be seen.
PADDING = " \t\r\n\v\f\0\x1a\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
# A spreadsheet may run text that starts like this as a formula. In CSV a tab or a return is a risk too.
FORMULA = r"\s*[-+=@]"
CSV_FORMULA = rf"^(?:[\t\r]|{FORMULA})"
# Single letters are no truth values, since F and N are common as other codes.
TRUTH_DIGITS = {"false": "0", "no": "0", "true": "1", "yes": "1"}
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)", re.ASCII)

_SHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#NV", "#N/A N/A", "#NA")
# These are missing in any column, as are the errors that spreadsheets show.
MISSING = ("NA", "N/A", "n/a", "N/a", "NaN", "nan", "NAN", "NULL", "null", "Null", "?", "<NA>", "NaT", "\\N")
# These may well be categories, so they count as missing only among numbers. In lower case.
PLACEHOLDERS = (
    *("na", "n/a", "n.a.", "n.a", "n/d", "n.d.", "nan", "-nan", "null", "(null)", "none", "nil", "missing"),
    *("-", "--", "---", ".", "..", "...", "\N{EN DASH}", "\N{EM DASH}"),
)
# What statistics offices write in place of a number: Eurostat's ':' with its flags, the symbols of the
# British government, those of the US Census Bureau, and dots. They too count as missing only among numbers.
OFFICE_MISSING = r"(?i)^(?::(?: ?[a-z]{1,4})?(?: ?[@|][a-z])?|\[[cuwxz]\]|\((?:[dsx]|na)\)|\.\.\.?|…)$"
# The marks of Statistics Canada, Destatis and the OECD are also plain words, so they need other evidence.
BARE_MARKS = ("x", "X", "F", "/")
# A number and what may be its flag: '123 p', '45.6 bep', '123 [p]', '123(r)', '123 [note 4]'.
FLAGGED = (
    "^(?P<number>[-+\N{MINUS SIGN}]?[.,]?[0-9](?:[0-9.,' \xa0\u202f]*[0-9])?%?)"
    r"(?P<flag> +[a-z]{1,4}| ?\([a-zA-Z]{1,3}\)|(?: ?\[[a-zA-Z, \d]{1,12}\])+)$"
)
# Eurostat writes its flags in alphabetical order, which tells them from words such as 'pcs' and 'bed'.
_FLAG = re.compile(r"b?c?d?e?f?[in]?p?r?s?u?z?|[EPR]|[nN]ote \d+")


def _digits(decimal: str, group: str) -> str:
    """Return a pattern for the digits of a number with this decimal mark and this thousands separator."""
    lakhs = rf"[1-9]\d?(?:{group}\d\d)+{group}\d\d\d"
    whole = rf"\d+|[1-9]\d?\d?(?:{group}\d\d\d)+|[1-9]\d?\d?(?:[ ']\d\d\d)+"
    return rf"(?:(?:{whole}{f'|{lakhs}' if group == ',' else ''})(?:{decimal}\d*)?|{decimal}\d+)"


# The digits of a number, for each decimal mark.
DIGITS = {".": _digits(r"\.", ","), ",": _digits(",", r"\.")}
EITHER_MARK = r"^[-+]?[1-9]\d?\d?[.,]\d\d\d$"  # 1.234 and 1,234 may be about one, or about a thousand
CURRENCY = r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫฿₴¢]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK|PLN|kr\.?|zł|Kč)"
# Only well-known units: '4G', '3 stars' and '12 Main' are not measurements.
UNIT = (
    r"(?:%|‰|°[CF]?|[kcmμµn]m|[kmμµ]g|lbs?|oz|m[lL]|ms|[kMG]?Hz|[kM]Wh?|[kKMGT]B|km/h|m/s|mph|[hk]Pa|"
    r"ppm|kcal|ft|min|m[²³]| (?:g|m|s|h|l|L|t|in|mi|V|W|sec|hours|days|months|years))"
)
# A whole cell that is a number, with any sign, brackets, currency or unit around its digits.
NUMBER = (
    rf"^(?P<before>\(? ?[-+]? ?(?:{CURRENCY} ?)?[-+(]?)(?P<digits>{DIGITS['.']}|{DIGITS[',']})"
    rf"(?P<exponent>(?:[eE][-+]?\d+|D[-+]\d\d)?) ?(?P<after>(?:{CURRENCY}|{UNIT})?)(?P<end>[-)]?)$"
)
INFINITY = r"(?i)^[-+]?(?:inf|infinity|∞)$"

_MONTH = (
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
)
_DAY = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d|\d{4})|(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])|"
    rf"\d\d?(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}(?:[-/, ]*\d{{2,4}})?|\d{{4}}[-/ ]{_MONTH}(?:[-/ ]\d\d?)?|"
    rf"{_MONTH}[-/ ]\d{{1,4}}(?:st|nd|rd|th)?(?:[-/, ]+\d{{2,4}})?|\d{{4}}年\d\d?月\d\d?日)"
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|[a-z]{3,4}|[-+]\d\d(?::?\d\d)?))?"
DATE = rf"(?i)^(?:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_DAY}(?:(?:t|,? +){_TIME})?|{_TIME})$"

# The ASCII form of each typographic character that may occur in a number.
PLAIN_SIGNS = {
    **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{FULLWIDTH HYPHEN-MINUS}", "-"),
    **dict.fromkeys("\xa0\u2009\u202f", " "),
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{FULLWIDTH YEN SIGN}": "¥",
    **{chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+%"},  # full-width forms
}
_TO_PLAIN = str.maketrans(PLAIN_SIGNS)
_NUMBER, _DATE, _INFINITY = (re.compile(pattern, re.ASCII) for pattern in (NUMBER, DATE, INFINITY))
_FLAGGED, _OFFICE_MISSING = re.compile(FLAGGED, re.ASCII), re.compile(OFFICE_MISSING, re.ASCII)


# Numbers, dates and missing values.


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, perhaps with thousands separators, a currency, a unit or a flag."""
    cell = cell.strip(PADDING).translate(_TO_PLAIN)
    if len(cell) >= 400:
        return False
    if _NUMBER.match(cell) or _INFINITY.match(cell):
        return True
    flagged = _FLAGGED.match(cell)
    # A year with a note, such as '2020 [p]', is more often the name of a column.
    if not flagged or re.fullmatch(r"(19|20)\d\d ?[\[(].*", cell):
        return False
    return is_flag(flagged["flag"]) and bool(_NUMBER.match(flagged["number"]))


def is_flag(suffix: str) -> bool:
    """Tell whether the text after a number is a statistics office's flag, such as 'p' for provisional."""
    return all(_FLAG.fullmatch(part.strip()) for part in re.split(r"[][(),]", suffix))


class UnreadDatesError(InputError):
    """A table cannot be used as it is read. Reading its `columns` as dates would help, if there are any."""

    def __init__(self, message: str, columns: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.columns = columns


class DateError(InputError):
    """A cell of a column of dates cannot be read, or not in the order of day and month that was tried."""

    column = ""
    row = 0  # in its batch
    order = ""  # in which the cell could be read, if there is one
    is_proved = False  # whether no other order would do

    @classmethod
    def of(cls, message: str, column: str, row: int = 0, order: str = "", *, is_proved: bool = False) -> Self:
        """Return the error with its details, which survive pickling as attributes."""
        error = cls(message)
        error.column, error.row, error.order, error.is_proved = column, row, order, is_proved
        return error


def is_date(cell: str) -> bool:
    """Tell whether a cell is a date, a time of day, or both."""
    return bool(_DATE.match(cell.strip(PADDING)))


@dataclass(frozen=True)
class Missing:
    """The spellings that count as a missing value in one reading of a table."""

    texts: tuple[str, ...]  # missing in any column
    placeholders: tuple[str, ...]  # missing only among numbers
    chosen: tuple[str, ...]  # the user's own spellings, in lower case
    numbers: tuple[float, ...]  # those of the user's that are numbers, however the file writes them

    @classmethod
    def of(cls, given: tuple[str, ...]) -> Self:
        """Add the user's spellings to the default ones. An empty string among them turns the defaults off."""
        chosen = tuple(text.strip(PADDING).lower() for text in given if text)
        numbers = []
        for text in chosen:
            with suppress(ValueError):
                numbers.append(float(text.replace(",", ".")))
        if "" in given:
            return cls(("",), (), chosen, tuple(numbers))
        return cls(("", *MISSING, *_SHEET_ERRORS), PLACEHOLDERS, chosen, tuple(numbers))

    @property
    def words(self) -> tuple[str, ...]:
        """The user's spellings that are not numbers."""
        return tuple(text for text in self.chosen if not is_number(text))

    def covers(self, cell: str) -> bool:
        """Tell whether a cell would be missing in a column of numbers."""
        cell = cell.strip(PADDING)
        if cell in self.texts or cell.lower() in self.placeholders or cell.lower() in self.chosen:
            return True
        return bool(self.placeholders and _OFFICE_MISSING.match(cell))


# Names of columns and categories.


def tidy(text: str) -> str:
    """Return a text in Unicode's composed form, without padding and with single spaces."""
    return " ".join(unicodedata.normalize("NFC", text).strip(PADDING).split())


def category_key(text: str) -> str:
    """Return a key that is equal for two spellings of one category."""
    key = tidy(unicodedata.normalize("NFKC", text)).casefold()
    return key[:-1] if key.endswith(".") and key[-2:-1].isalpha() else key


def category_label(spelling: str) -> str:
    """Return the name under which a category is shown.

    Programs write whole numbers and truth values in many ways, so 1.0 becomes 1, and TRUE becomes true.
    """
    if whole := re.fullmatch(r"(-?\d+)[.,]0", spelling):
        return whole[1]
    return spelling.lower() if spelling.lower() in ("true", "false") else tidy(spelling)


def codes_among(categories: Sequence[str], spellings: Sequence[str]) -> Array:
    """Return the code of each spelling. One that is no category gets the number of categories.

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
    """Return the number that a key spells, with 0 and 1 for truth values, or None if it spells none."""
    key = TRUTH_DIGITS.get(key, key)
    return Decimal(key) if _PLAIN_NUMBER.fullmatch(key) else None


def column_key(name: str) -> str:
    """Return a key that is equal for two spellings of one column name.

    A Spark ML vector `v` may also be called `v.values`.
    """
    key = re.sub(r"\.values(?=\[|$)", "", category_key(name))
    return re.sub(r"[ _]+|(?<=\w)-(?=\w)", " ", key.replace(", ", ","))


def words_of(name: str) -> list[str]:
    """Split a name into lower-case words: the same for customerID, customer_id and 'Customer Id'."""
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def distinct_names(cells: Iterable[str]) -> tuple[str, ...]:
    """Give each column its own name: x3 for a blank in the fourth place, and age.1 for a second age."""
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
    """Map each wanted name that is known to its known spelling. An exact match wins over a loose one."""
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


def look_up(requested: Sequence[str], known: Sequence[str], place: str, *, strict: bool = True) -> list[str]:
    """Return the known columns that an option names. With `strict`, an unknown name is an error.

    The command line splits names at commas, so consecutive names are also tried joined.
    """
    spellings = {column_key(name): name for name in reversed(known)} if requested else {}
    exact, found, at = set(known), [], 0
    while at < len(requested):
        for stop in range(min(at + 6, len(requested)), at, -1):
            text = ",".join(requested[at:stop])
            name = text if text in exact else spellings.get(column_key(text))
            if name is None and text.isdecimal():
                name = spellings.get(f"x{text}")
            if name is not None:
                found.append(name)
                break
        else:
            if strict:
                raise no_such("column", requested[at], list(known), place)
        at = stop
    return found


def iso_days(date: object) -> float:
    """Return an ISO 8601 date or time as days since 1970, or raise ValueError. Its default zone is UTC."""
    moment = datetime.datetime.fromisoformat(str(date))
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / 86_400
