"""What every source of a table yields."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from dclust.data.options import ReadOptions
from dclust.engine.settings import MIB, memory_budget, thread_count

Cells = Any  # an Arrow array; Arrow has no annotations


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    named: bool = True  # False when the names stand for positions
    unlabelled: frozenset[str] = frozenset()  # columns under a blank cell of the header
    textual: frozenset[str] = frozenset()  # declared to be categories, though they may look like numbers
    vectors: tuple[tuple[str, int], ...] = ()  # columns of lists with their one length, or -1 for several


@dataclass(frozen=True)
class Batch:
    """Consecutive rows, with cells as the source has them: text, or typed."""

    header: Header
    columns: list[Cells]
    n_rows: int
    where: Callable[[int], str]  # the file and line of a row of this batch
    notices: tuple[str, ...] = ()
    empty_rows: int = 0  # skipped


# Sources only cut their input into parts. Parsing one is left to whichever thread calls it.
Part = Callable[[], Batch]


@dataclass(frozen=True)
class Request:
    """What is known about a table before one of its sources is read."""

    expected: tuple[str, ...] = ()  # the column names of an earlier file, or of a model
    needs: Callable[[str], bool] = lambda name: True  # a source may skip the other columns
    advance: Callable[[int], None] = lambda amount: None  # told of progress, in the unit of `Source.size`
    categorical: dict[str, bool] = field(default_factory=dict)  # for the columns whose kind is settled


@dataclass
class Source(ABC):
    place: str
    options: ReadOptions
    size: int = field(default=0, init=False)
    details: dict[str, Any] = field(default_factory=dict, init=False)  # how it was read
    notices: list[str] = field(default_factory=list, init=False)
    open_ended = False  # whether any row may bring a new column
    skips_columns = False  # whether it leaves empty the columns that are not needed

    @abstractmethod
    def parts(self, request: Request) -> Iterator[Part]:
        """The whole table, in order. May be called again."""

    def schema(self) -> Any:
        """The Arrow schema, if the source has one."""
        return None

    def likely_decimal(self, mark: str) -> str | None:
        """The decimal mark, when all that is known is that `mark` stands in numbers like 1.234 or 1,234."""
        return "." if mark == "." else None

    def note(self, notice: str) -> None:
        if (sentence := f"{self.place}: {notice}") not in self.notices:
            self.notices.append(sentence)


def part_bytes(width: int) -> int:
    """Parts grow with the width, since each column of each part has a fixed cost."""
    return int(max(min(max(4 * MIB, width * 2**15), 16 * MIB, memory_budget() / 64), MIB / 16))


def part_rows(width: int) -> int:
    return max(part_bytes(width) // (8 * max(width, 1)), 16)


def reading_threads() -> int:
    return int(max(min(thread_count(), 8, memory_budget() / (256 * MIB)), 1))


def rows_from(place: str, first: int) -> Callable[[int], str]:
    return lambda row: f"{place}, row {first + row + 1}"
