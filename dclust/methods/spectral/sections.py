"""What the report says of the cut."""

from collections.abc import Mapping
from typing import Any

from dclust.engine.block import Array
from dclust.methods.spectral.splitting import SPLITTING
from dclust.report.sections import Section
from dclust.report.wording import number

MOST_VALUES = 12


def spectrum_section(results: Mapping[str, Any], eigenvalues: Array, rule: str) -> Section:
    which = "those of the splits, in order" if rule in SPLITTING else "the least of the graph's Laplacian"
    text = (
        "Clusters are parts of a graph that links similar rows, so they may have any shape, and their means "
        "and silhouettes may say little. The shares of each cluster's links that leave it add up to "
        f"{number(results['normalised_cut_'])}. The eigenvalues are {which}: one near 0 stands for a cluster "
        "that is nearly cut off, and a jump shows where further clusters cut through well-linked rows."
    )
    shown = eigenvalues[:MOST_VALUES].tolist()
    text += f" These are the first {MOST_VALUES}." * (len(eigenvalues) > MOST_VALUES)
    table = [
        ["clusters", *(str(count + 1) for count in range(len(shown)))],
        ["eigenvalue", *map(number, shown)],
    ]
    return Section("The normalised cut", text, table)
