"""What a report shows of a consensus."""

from collections.abc import Sequence

import numpy as np

from dclust.methods.consensus.agreement import Agreement
from dclust.metrics.contingency import Contingency, adjusted_rand
from dclust.report.sections import Section
from dclust.report.wording import name

MOST_MEMBERS = 30


def members_section(agreement: Agreement, names: Sequence[str]) -> list[Section]:
    """The tally holds each member's table against the consensus. Fractions of weight are rounded."""
    classes, table = agreement.classes, [("member", "clusters", "agreement")]
    members = np.searchsorted(classes.space.offsets, classes.slots[classes.bounds[:-1]], "right") - 1
    tallies = np.split(np.rint(agreement.tally / agreement.own_weight), classes.bounds[1:-1])
    for member, tally in list(zip(members, tallies, strict=True))[:MOST_MEMBERS]:
        index = f"{adjusted_rand(Contingency.of(tally)):.2f}" if 1 < tally.sum() < 2**53 else "-"
        table.append((name(names[member]), f"{len(tally):,}", index))
    text = "How far each member agrees with the consensus: an adjusted Rand index of 1 is fully, 0 by chance."
    rest = f" These are the first {MOST_MEMBERS} of {len(members):,}." * (len(members) > MOST_MEMBERS)
    return [Section("The members", text + rest, table)]
