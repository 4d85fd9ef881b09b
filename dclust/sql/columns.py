"""These functions take the cells of a table as dclust's readers take those of a file.

A number becomes a double, or NULL if it is missing. A category becomes its code: -1 if it is missing, and the
number of categories if the fit never saw it.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from sqlglot import Dialect, exp

from dclust.data.dataset import Schema
from dclust.io.text import TRUTH_DIGITS, Missing, category_key, codes_among
from dclust.sql.dates import days_of
from dclust.sql.expressions import (
    Sql,
    call,
    case,
    cast,
    compare,
    is_among,
    is_null,
    null_if,
    text,
    whole,
)
from dclust.sql.query import Query

_WITH_NAN = ("clickhouse", "databricks", "duckdb", "postgres", "redshift", "snowflake", "spark")
_WITHOUT_ARRAYS = ("mysql", "oracle", "sqlite", "tsql")
_ITEM = re.compile(r"(.+)\[(\d+)\]", re.DOTALL)
_SPACES = "\t\n\r\xa0"


def numbers_of(query: Query, schema: Schema, missing: Missing, binary: Collection[str]) -> dict[str, Sql]:
    """Return each numeric column as a double. The `binary` ones held only 0 and 1, and so may be Booleans."""
    numbers = {}
    for name, cell in _cells(query, schema).items():
        if name in schema.dates:
            value = days_of(query, cell, schema.dates[name], missing)
        else:
            value = _double(query, cell, name in binary)
            for code in missing.numbers:
                value = null_if(value, code)
        numbers[name] = query.define("number", value)
    return numbers


def _cells(query: Query, schema: Schema) -> dict[str, Sql]:
    """Return the cell of each numeric column. Columns v[0], v[1] and so on are the items of an array."""
    items = {name: found for name in schema.numeric if (found := _ITEM.fullmatch(name))}
    lengths = Counter(found[1] for found in items.values())
    cells = {name: query.cell(name) for name in schema.numeric}
    for name, found in items.items() if query.dialect not in _WITHOUT_ARRAYS else ():
        if lengths[found[1]] > 1:
            first = Dialect.get_or_raise(query.dialect).INDEX_OFFSET
            position = whole(int(found[2]) + first)
            cells[name] = exp.Bracket(this=query.cell(found[1]), expressions=[position], offset=first)
    return cells


def _double(query: Query, cell: Sql, is_binary: bool) -> Sql:
    if query.dialect == "sqlite":  # any column may hold text, and an empty or other word would become 0
        is_word = exp.Not(this=exp.Glob(this=cell, expression=text("*[0-9]*")))
        is_text = compare(call("TYPEOF", cell), "=", text("text"))
        return case([(exp.And(this=is_text, expression=is_word), exp.Null())], cast(cell, "DOUBLE"))
    if query.dialect == "postgres" and is_binary:  # it cannot cast a Boolean to a double
        written = cast(cell, "TEXT")
        cell = case([(text("true"), text("1")), (text("false"), text("0"))], written, of=written)
    value = cast(cell, "DOUBLE")
    if query.dialect == "bigquery":
        return case([(call("IS_NAN", value), exp.Null())], value)
    return null_if(value, cast(text("NaN"), "DOUBLE")) if query.dialect in _WITH_NAN else value


def codes_of(query: Query, schema: Schema, missing: Missing) -> list[Sql]:
    """Return the code of each categorical column. Case and spacing do not tell categories apart."""
    codes = []
    for name in schema.categorical:
        categories = schema.categories[name]
        written = query.define("text", _tidied(query, cast(query.cell(name), "TEXT")))
        key = query.define("key", exp.Lower(this=written))
        absent = [is_null(written), is_among(written, list(map(text, missing.texts)))]
        absent += [is_among(key, list(map(text, missing.chosen)))] * bool(missing.chosen)
        branches = [(condition, whole(schema.empty_code(name))) for condition in absent]
        branches += [
            (is_among(key, list(map(text, spellings))), whole(code))
            for code, spellings in enumerate(_spellings_by_code(categories))
            if spellings
        ]
        codes.append(query.define("code", case(branches, whole(len(categories)))))
    return codes


def level_code(query: Query, number: Sql, levels: Sequence[float]) -> Sql:
    """Return the code of a number in a column that the model reads as categories."""
    branches = [(compare(number, "=", level), whole(code)) for code, level in enumerate(levels)]
    return query.define("code", case([(is_null(number), whole(-1)), *branches], whole(len(levels))))


def _tidied(query: Query, written: Sql) -> Sql:
    """Return a text without padding, and with one space for each run of up to eight."""
    for letter in _SPACES:
        is_literal = query.has_escapes or letter == "\xa0"
        space = text(letter) if is_literal else exp.Chr(expressions=[whole(ord(letter))])
        written = call("REPLACE", written, space, text(" "))
    for _ in range(3):
        written = call("REPLACE", written, text("  "), text(" "))
    return exp.Trim(this=written)


def _spellings_by_code(categories: Sequence[str]) -> list[list[str]]:
    """Return the texts in lower case that stand for each category. The readers' own rule assigns them."""
    spellings = list(dict.fromkeys(each for category in categories for each in _variants(category)))
    by_code: list[list[str]] = [[] for _ in range(len(categories) + 1)]
    for spelling, code in zip(spellings, codes_among(categories, spellings).tolist(), strict=True):
        by_code[code] += [spelling] * ("\0" not in spelling)
    return by_code[:-1]


def _variants(category: str) -> Iterator[str]:
    """Yield what LOWER may make of the usual spellings of a category."""
    key = category_key(category)
    yield from (key, category.lower())
    for spelling in (category, key.upper(), key.title(), key.capitalize()):
        # SQLite, and PostgreSQL in some locales, change only the letters of ASCII.
        yield "".join(letter.lower() if letter.isascii() else letter for letter in spelling)
    if key[-1:].isalpha():
        yield f"{key}."
    if re.fullmatch(r"-?\d{1,15}", number := TRUTH_DIGITS.get(key, key), re.ASCII):
        yield from (number := str(int(number)), f"{number}.0")
        yield from (word for word, digit in TRUTH_DIGITS.items() if digit == number)
