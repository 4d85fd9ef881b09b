"""How a fit says that it ran on micro-clusters."""

from collections.abc import Mapping
from typing import Any

from dclust.report.sections import Section
from dclust.report.wording import counted, percent


def notice(count: int, hidden_share: float) -> str:
    return (
        f"The method ran on {counted(count, 'micro-cluster')}, not on single rows; "
        f"{percent(hidden_share)} of the scatter lies within them."
    )


def sections_of(results: Mapping[str, Any]) -> list[Section]:
    if not (count := results.get("n_micro_clusters_")):
        return []
    text = (
        f"K-Means first gathered the rows into {counted(count, 'micro-cluster')}, each weighted by its rows, "
        "and the method ran on those. Every row has the cluster of its nearest one, so no boundary runs "
        "through a micro-cluster. Sizes, centres and errors are those of all rows. For finer boundaries, "
        "raise n_micro_clusters."
    )
    return [Section("Micro-clusters", text)]
