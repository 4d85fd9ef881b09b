"""Taking the input's rows out of the evidence, and whatever would all but show one."""

import re
from copy import deepcopy
from typing import Any

from dclust.report.wording import counted

FEWEST_ROWS = 5  # the mean of fewer, or the name of a category that fewer have, comes too near to a row
_NAMING_NO_CELL = re.compile(r"Left out |Skipped [\d,]+ empty row")

Record = dict[str, Any]


def without_rows(evidence: Record, *, centres_are_rows: bool = False) -> Record:
    evidence, n_rows = deepcopy(evidence), sum(evidence["sizes"])
    withheld = {at for at, size in enumerate(evidence["sizes"]) if size < FEWEST_ROWS or centres_are_rows}
    if "matrix" in evidence:
        return _without_entities(evidence, withheld)

    def is_common(feature: Record) -> bool:
        return feature["category"] is None or round(feature["overall"] * n_rows) >= FEWEST_ROWS

    for cluster in evidence["clusters"]:
        cluster |= {
            "examples": [],
            "example_columns": [],
            "traits": list(filter(is_common, cluster["traits"])),
        }
        if cluster["number"] in withheld:
            cluster |= {"is_withheld": True, "traits": [], "picture": None, "rule": None}
        if cluster["rule"] and cluster["rule"]["is_revealing"]:
            cluster["rule"] = None
    if evidence["tree"] and (evidence["tree"]["is_revealing"] or withheld.intersection(evidence["drawn"])):
        evidence["tree"] = None
    heat, plane = evidence["heat"], evidence["map"]
    kept = [at for at, cluster in enumerate(heat["clusters"]) if cluster not in withheld]
    heat["clusters"] = [heat["clusters"][at] for at in kept]
    heat["features"] = [
        feature | {key: [feature[key][at] for at in kept] for key in ("values", "effects")}
        for feature in heat["features"]
        if kept and is_common(feature)
    ]
    for axis in (axis for axis in plane["axes"] if "features" in axis):
        axis["features"] = list(filter(is_common, axis["features"]))
    for cluster in withheld:
        plane["centres"][cluster] = [0, 0]
        if plane["shapes"]:
            plane["shapes"][cluster] = [[0, 0], [0, 0]]
    plane["points"] = None
    drawn = [cluster for cluster in evidence["drawn"] if cluster not in withheld]
    if not drawn:
        plane["axes"] = []
    return evidence | {"hides_rows": True, "drawn": drawn}


def _without_entities(evidence: Record, withheld: set[int]) -> Record:
    """The mean of a small cluster may be a cell of the matrix."""
    for cluster in evidence["clusters"]:
        cluster["members"] = []
        if cluster["number"] in withheld:
            cluster |= {"within": None, "outward": None}
    if evidence["between"] and withheld.intersection(evidence["between"]["clusters"]):
        evidence["between"] = None
    return evidence | {"hides_rows": True}


def safe_notices(notices: list[str]) -> list[str]:
    """Some quote cells."""
    safe = list(filter(_NAMING_NO_CELL.match, notices))
    rest = len(notices) - len(safe)
    return safe + [f"{counted(rest, 'more note')}, which may quote the input: see summary.json."] * (rest > 0)
