"""Sizes past which a table is refused. They lie far above what real tables need."""

from dclust.errors import InputError

MAX_LINE_BYTES = 16 * 2**20
MAX_COLUMNS = 100_000
MAX_CATEGORIES = 100_000
MAX_CATEGORY_BYTES = 8 * 2**20  # of all the different texts of one column
MAX_SHEET_CELLS = 100_000_000
MAX_SPARSE_SHEET_CELLS = 10_000_000  # if fewer than one in a thousand is filled


def check_width(count: int, place: str) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{place}: it has {count:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "check the delimiter and the line ends, or keep fewer columns"
        )


def line_too_long(place: str, line: int) -> InputError:
    return InputError(
        f"{place}, line {line}: the row is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB; "
        "look for a quote that is never closed, and check that this is a table"
    )


def too_many_categories(name: str, place: str) -> InputError:
    return InputError(
        f"{place}: column {name!r} is past the limit of {MAX_CATEGORIES:,} categories, or "
        f"{MAX_CATEGORY_BYTES // 2**20} MiB of their names; group its values, or leave it out"
    )
