"""The options of `dclust.open` and of the commands say how to read an input.

Beside `ReadOptions`, this module has what all readers need to apply them: the choice among the arrays of a
file, and the wording of names in messages.
"""

import codecs
import csv
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from typing import Any, Literal, Self

from dclust.errors import DclustWarning, InputError
from dclust.files.database_urls import without_passwords

Notify = Callable[[str], None]  # is given a sentence about each assumption that a reader makes

WHITESPACE = " "  # as a delimiter: any run of spaces and tabs
VARIABLE = "variable"  # as a feature dimension: the variables of a labeled array, as xarray calls it
MAX_SEED_BITS = 512
MAX_HEADER_LINE = 2**31 - 1
_DELIMITERS = {
    "comma": ",",
    "semicolon": ";",
    "tab": "\t",
    "\\t": "\t",
    "bar": "|",
    "space": WHITESPACE,
    "whitespace": WHITESPACE,
}
_DECIMALS = {".": ".", ",": ",", "point": ".", "comma": ","}
_HEADERS: dict[str, int | Literal["none"] | None] = {
    "auto": None,
    **dict.fromkeys(("none", "no", "false"), "none"),
    **dict.fromkeys(("yes", "true"), 1),
}


@dataclass(frozen=True)
class ReadOptions:
    """These are the options of `dclust.open`, whose docstring describes them. None means "find out"."""

    columns: tuple[str, ...] | None = None
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    weights: str | None = None
    text: str | None = None  # the column of documents, whose terms take the place of all other columns
    dates: dict[str, str] | None = None  # what transforms need, and no option of a user's: see Schema.dates
    array: str | None = None  # which array of a Zarr group, .npz or HDF5 file
    feature_dims: tuple[str, ...] | None = None  # of a labeled array; its other dimensions become rows
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | Literal["none"] | None = None  # the line of the column names, from 1
    na: tuple[str, ...] = ()  # more spellings of a missing value; an empty one turns the built-in ones off
    sheet: str | None = None
    query: str | None = field(default=None, repr=False)  # a connection that it makes may hold a password
    storage_options: dict[str, Any] | None = field(default=None, repr=False)  # never stored or printed
    # How a model's own input was read. Another file may be written otherwise, so this only settles doubts.
    earlier: "ReadOptions | None" = None

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Check the options that a user gave, or that `to_json` stored, and bring each into one spelling."""
        readers: dict[str, Any] = {
            **dict.fromkeys(("columns", "ignore", "categorical"), _texts),
            "na": _spellings,
            **dict.fromkeys(("array", "sheet"), str),
            "weights": _weights,
            "text": _text,
            "query": _query,
            "feature_dims": lambda given: _texts(given) or (VARIABLE,),
            "delimiter": _delimiter,
            "decimal": _decimal,
            "encoding": _encoding,
            "header": _header,
            "storage_options": dict,
            "dates": dict,
            "earlier": lambda stored: cls.of(**stored),
        }
        if unknown := [name for name in given if name not in readers]:
            raise no_such("reading option", unknown[0], list(readers), "input")
        return cls(**{name: readers[name](value) for name, value in given.items() if value is not None})

    def to_json(self) -> dict[str, Any]:
        """Return the options that were set, without the credentials in `storage_options`."""
        stored: dict[str, Any] = {}
        for option in fields(self):
            value = getattr(self, option.name)
            if isinstance(value, ReadOptions):
                stored[option.name] = value.to_json()
            elif option.name == "query" and value:
                stored[option.name] = without_passwords(value)
            elif value != option.default and option.name != "storage_options":
                stored[option.name] = list(value) if isinstance(value, tuple) else value
        return stored

    @property
    def documents(self) -> str | None:
        """The column that is known to hold documents, even if only other columns are being read."""
        return self.text or self.hints.text

    def without_text(self) -> Self:
        """Return the options that read the same rows as these do, but as columns and not as documents."""
        return replace(self, text=None, earlier=replace(self.hints, text=self.text)) if self.text else self

    @property
    def hints(self) -> "ReadOptions":
        """How a model's own input was read, for a reader to consult where a new file leaves a doubt."""
        return self.earlier or ReadOptions()


def _texts(values: Any) -> tuple[str, ...]:
    several = hasattr(values, "__iter__") and not isinstance(values, str)
    return tuple(map(str, values)) if several else (str(values),)


def _spellings(values: Any) -> tuple[str, ...]:
    texts = _texts(values)
    for text in texts:
        if text.encode(errors="replace").decode() != text:
            raise InputError(f"--na is {quoted(text)}, which is not valid text; type it in UTF-8")
    return texts


def _weights(name: Any) -> str:
    if not isinstance(name, str | int):
        raise InputError("weights is the name of a column; give an array of weights to fit as sample_weight")
    return str(name)


def _text(name: Any) -> str:
    if not isinstance(name, str | int) or isinstance(name, bool) or name == "":
        raise InputError("--text is the name of one column of documents; give one such as 'review'")
    return str(name)


def _query(given: Any) -> str:
    if not isinstance(given, str) or not given.strip() or "\0" in given:
        raise InputError("--query must be SQL text; give one such as 'select * from t'")
    return given


def _delimiter(given: Any) -> str:
    delimiter = _DELIMITERS.get(str(given).lower(), str(given))
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\r\n\0':
        raise InputError(f"--delimiter is {given!r}; give one punctuation mark, tab or whitespace")
    return delimiter


def _decimal(given: Any) -> str:
    if str(given).lower() not in _DECIMALS:
        raise InputError(f"--decimal is {given!r}; give point or comma")
    return _DECIMALS[str(given).lower()]


def _encoding(given: Any) -> str:
    try:
        "a".encode(given)
        return codecs.lookup(given).name
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"--encoding is {given!r}; give a name such as utf-8, cp1252 or gbk") from error


def _header(given: Any) -> int | Literal["none"] | None:
    word = "too large" if isinstance(given, int) and abs(given) > MAX_HEADER_LINE else str(given).lower()
    if word in _HEADERS:
        return _HEADERS[word]
    if not word.isdecimal() or len(word) > 20 or not 1 <= int(word) <= MAX_HEADER_LINE:
        raise InputError(
            f"--header is {quoted(word)}; give the line of the column names, counted from 1, or none"
        )
    return int(word)


class UnknownNameError(InputError):
    """A name that the user gave is not among the known ones, such as the columns of the input."""

    def __init__(self, message: str, name: str | None = None) -> None:
        super().__init__(message)
        self.name = name


def no_such(kind: str, name: str, known: list[str], place: str) -> InputError:
    """Return the error for a name that the input lacks, which suggests the nearest name that it has."""
    nearest = get_close_matches(name, known, n=1)
    remedy = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {listed(known)}"
    return UnknownNameError(f"{place}: there is no {kind} {name!r}; {remedy}", name)


def comma_separated(text: str) -> list[str]:
    """Split a list of names at its commas. A name with a comma in it is in double quotes, as in CSV."""
    cells = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    return [cell for cell in cells if cell.strip()]


def listed(names: list[str], limit: int = 8) -> str:
    """Join names for a message: the first few in quotes, and then how many more there are."""
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + rest


def quoted(text: str) -> str:
    """Return a user's text in quotes, shortened to fit a one-line message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def warn(notice: str) -> None:
    """Give a notice as a warning at once, where there is no Dataset to keep it."""
    warnings.warn(notice, DclustWarning, stacklevel=2)


def choose_array(
    shapes: dict[str, tuple[int, ...]],
    name: str | None,
    place: str,
    default: str | None,
    notify: Notify,
    coordinates: Collection[str] = (),
) -> str:
    """Return the name of the array to read, among those of a group or an archive.

    That is `name` if it is given, else `default` if it is there, else the only two-dimensional array, else
    the only array. The `coordinates` describe the axes of other arrays, so they are no candidates.
    """
    if not shapes:
        raise InputError(f"{place}: it holds no array; check the path")
    if name is not None:
        if name not in shapes:
            raise no_such("array", name, sorted(shapes), place)
        return name
    if default is not None and default in shapes:
        return default
    names = sorted(set(shapes) - set(coordinates) or shapes)
    chosen, *rivals = [key for key in names if len(shapes[key]) == 2] or names
    if rivals:
        are_alike = len({tuple(sorted(shapes[key])) for key in (chosen, *rivals)}) == 1
        raise InputError(
            f"{place}: it holds several arrays ({listed([chosen, *rivals])}); choose one with --array NAME"
            + f", or, if they have named dimensions, make each a feature with --feature-dims {VARIABLE}"
            * are_alike
        )
    if others := [key for key in names if key != chosen]:
        notify(
            f"{place}: of its arrays, {chosen!r} is read, as the only one of rows x columns, and not "
            f"{listed(others)}; choose with --array NAME."
        )
    return chosen
