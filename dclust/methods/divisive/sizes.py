"""How many rows a least-squares tree is grown on. Set by the problem alone, and before any row is read."""

import math

from dclust.engine.table import Table
from dclust.errors import InputError

USUAL_ROWS, USUAL_VALUES = 2**15, 2**22
ROWS_PER_LEAF, FEWEST_PER_LEAF = 256, 8
UNKNOWN_LEAVES = 128
FEWEST_ROWS = 64  # each row is drawn by itself, so a smaller sample might be empty
MOST_VALUES = 2**24  # of which the pool holds two copies in float64
# Separation looks at every row for each row that it moves.
SEPARATION_ROWS, SEPARATION_WORK = 20_000, 2**31


def rows_to_draw(
    algorithm: str, asked: int | str, n_leaves: int | None, table: Table, width: int, is_separation: bool
) -> int | None:
    """None for all rows."""
    count, most = n_leaves or UNKNOWN_LEAVES, MOST_VALUES // max(width, 16)
    for_leaves = min(ROWS_PER_LEAF * count, MOST_VALUES // 2 // width)
    whole = max(min(USUAL_ROWS, USUAL_VALUES // width), for_leaves)  # so many rows are not worth sampling
    usual = min(whole, max(table.n_rows // 4, USUAL_ROWS // 2, for_leaves))
    if is_separation:
        most = min(most, SEPARATION_ROWS)
        whole = usual = min(usual, math.isqrt(SEPARATION_WORK // (width + 8)))
    fewest = max(FEWEST_PER_LEAF * count, FEWEST_ROWS)
    whole, usual, most = (max(min(each, most), fewest) for each in (whole, usual, most))

    if algorithm == "exact" and table.n_rows > most:
        raise InputError(
            f"{table.form.place}: the exact algorithm takes at most {most:,} such rows, and there are "
            f"{table.n_rows:,}; set algorithm to 'scalable' or 'auto', which grows the tree on a sample"
        )
    if algorithm == "exact":
        return None
    if isinstance(asked, str):
        return None if table.n_rows <= (whole if algorithm == "auto" else usual) else usual
    if table.n_rows <= min(asked, most):
        return None
    if not (least := max(2 * (n_leaves or 1), FEWEST_ROWS)) <= asked <= most:
        raise InputError(f"sample_size is {asked:,}; give a number from {least:,} to {most:,}")
    return int(asked)
