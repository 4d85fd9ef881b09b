"""When a quadratic method runs on the rows themselves, and on how many micro-clusters otherwise."""

from typing import NamedTuple

from dclust.base.parameters import one_of, whole
from dclust.data.encoding import Columns
from dclust.engine.table import Table
from dclust.errors import InputError

ALGORITHM = one_of("auto", "exact", "scalable")
MICRO_CLUSTERS = whole(1) | one_of("auto")
USUAL_COUNT, PER_CLUSTER = 1000, 20
MOST_VALUES = 2**23  # in the points that "auto" holds


class Limits(NamedTuple):
    """The most rows that a method takes as they are."""

    auto: int
    exact: int


def is_exact(
    algorithm: str, table: Table, limits: Limits, columns: Columns, n_micro_clusters: int | str = "auto"
) -> bool:
    """No row is read. Under "auto", a number of micro-clusters that is given and below the rows is used."""
    if algorithm == "exact" and table.n_rows > limits.exact:
        raise InputError(
            f"{table.form.place}: the exact algorithm takes at most {limits.exact:,} rows, and there are "
            f"{table.n_rows:,}; set algorithm to 'scalable' or 'auto', which runs on micro-clusters"
        )
    if algorithm != "auto":
        return algorithm == "exact"
    most = min(limits.auto, max(MOST_VALUES // columns.point_width, USUAL_COUNT))
    return table.n_rows <= (
        most if isinstance(n_micro_clusters, str) else min(n_micro_clusters, limits.exact)
    )


def micro_count(n_micro_clusters: int | str, n_clusters: int | None, most: int) -> int:
    n_clusters = n_clusters or 1
    if n_clusters > most:
        raise InputError(
            f"n_clusters is {n_clusters:,}, but there are at most {most:,} micro-clusters; ask for fewer"
        )
    if isinstance(n_micro_clusters, str):
        return min(max(USUAL_COUNT, PER_CLUSTER * n_clusters), most)
    if not n_clusters <= n_micro_clusters <= most:
        raise InputError(
            f"n_micro_clusters is {n_micro_clusters:,}; give a number from {n_clusters:,} to {most:,}"
        )
    return int(n_micro_clusters)
