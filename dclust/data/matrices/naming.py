"""The names of a matrix's entities."""

from collections.abc import Sequence
from typing import NamedTuple

from dclust.data.matrices.matrix import Values
from dclust.data.options import quoted
from dclust.data.tables.names import tidy


class Named(NamedTuple):
    """A matrix as it was read, before it is checked."""

    values: Values
    names: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()


def aligned(read: Named, of_rows: Sequence[str], of_columns: Sequence[str], place: str) -> Named:
    """The rows' names hold. Columns that have the same names in another order are put in that of the rows."""
    rows, columns = tuple(map(tidy, of_rows)), tuple(map(tidy, of_columns))
    if not rows or not columns or rows == columns:
        return read._replace(names=rows or columns)
    position = {name: at for at, name in enumerate(columns)}
    if len(position) == len(rows) and set(position) == set(rows):
        values = read.values.take([position[name] for name in rows], axis=1)
        notice = "its columns were put in the order of its rows, by their names"
    else:
        row, column = next(pair for pair in zip(rows, columns, strict=True) if pair[0] != pair[1])
        values = read.values
        notice = (
            f"the row {quoted(row)} is taken to be the column {quoted(column)}: their names differ, so rows "
            "and columns are matched by position"
        )
    return Named(values, rows, (*read.notices, f"{place}: {notice}."))
