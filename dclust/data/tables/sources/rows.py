"""The first rows of a text file or a sheet, as Python text."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from dclust.data.tables.names import PADDING

SAMPLE_ROWS = 200


@dataclass(frozen=True)
class Row:
    line: int
    next_line: int
    cells: list[str]

    @cached_property
    def filled(self) -> list[str]:
        return [text for cell in self.cells if (text := cell.strip(PADDING))]

    @property
    def is_remark(self) -> bool:
        """Not '#red,5', which is a row of data."""
        start = self.cells[0].lstrip() if self.cells else ""
        return (
            start.startswith(("# ", "##", "```"))
            or start == "#"
            or (start[:1] == "#" and len(self.cells) == 1)
        )


def usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows if not row.is_remark) or Counter([len(rows[-1].cells)])
    return max(widths, key=lambda width: (widths[width], width))
