"""What a report shows of an additive model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dclust.report.sections import Section
from dclust.report.wording import name, number, percent, series

MOST_CLUSTERS = 30


def model_section(results: Mapping[str, Any], held: Any, names: Sequence[str] | None) -> list[Section]:
    """`held` is entities x clusters, and sparse. The entities of a matrix may have names."""
    shown = held[:, :MOST_CLUSTERS].astype(np.int64)
    shared = (held.T.astype(np.int64) @ shown).toarray()
    table = [["cluster", "members", "intensity", "contribution", "overlaps with"]]
    for cluster in range(shown.shape[1]):
        others = [other for other in np.flatnonzero(shared[:, cluster]).tolist() if other != cluster]
        size, intensity, share = (
            results[key][cluster] for key in ("member_weights", "intensities_", "contributions_")
        )
        table.append(
            [
                str(cluster),
                number(size, 10),
                number(intensity),
                percent(share),
                series(others) if others else "-",
            ]
        )
    text = (
        f"Two rows are modelled as having the similarity {number(results['threshold_'])}, plus the intensity "
        "of each cluster that holds both. A contribution is the part of the sum of squared similarities that "
        "a cluster explains. Elsewhere on this page a row counts once, in the first cluster that holds it."
    )
    rest = f" These are the first {MOST_CLUSTERS} of {held.shape[1]:,}." * (held.shape[1] > MOST_CLUSTERS)
    sections = [Section("The additive model", text + rest, table)]
    if names:
        members = [[name(names[at]) for at in column.nonzero()[0]] for column in shown.T.toarray()]
        lists = [("cluster", "members"), *((str(at), series(each, 12)) for at, each in enumerate(members))]
        sections.append(Section("Members", "An entity may be in several clusters.", lists, shows_rows=True))
    return sections
