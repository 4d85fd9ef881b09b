"""Every reader of a table yields batches of rows, within limits that lie far above what real tables need."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from dclust.data.options import ReadOptions
from dclust.engine.settings import MIB, memory_budget, thread_count
from dclust.errors import InputError

# Sizes past which a table is refused. They lie far above what real tables need.


MAX_LINE_BYTES = 16 * 2**20
MAX_COLUMNS = 100_000
MAX_CATEGORIES = 100_000
MAX_CATEGORY_BYTES = 8 * 2**20  # of all the different texts of one column
MAX_SHEET_CELLS = 100_000_000
MAX_SPARSE_SHEET_CELLS = 10_000_000  # if fewer than one in a thousand is filled


def check_width(count: int, place: str) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{place}: it has {count:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "check the delimiter and the line ends, or keep fewer columns"
        )


def line_too_long(place: str, line: int) -> InputError:
    return InputError(
        f"{place}, line {line}: the row is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB; "
        "look for a quote that is never closed, and check that this is a table"
    )


def too_many_categories(name: str, place: str) -> InputError:
    return InputError(
        f"{place}: column {name!r} is past the limit of {MAX_CATEGORIES:,} categories, or "
        f"{MAX_CATEGORY_BYTES // 2**20} MiB of their names; group its values, or leave it out"
    )


# What every source of a table yields.


Cells = Any  # an Arrow array; Arrow has no annotations


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    named: bool = True  # False when the names stand for positions
    unlabeled: frozenset[str] = frozenset()  # columns under a blank cell of the header
    textual: frozenset[str] = frozenset()  # declared to be categories, though they may look like numbers
    vectors: tuple[tuple[str, int], ...] = ()  # columns of lists with their one length, or -1 for several
    periods: frozenset[str] = (
        frozenset()
    )  # pandas Periods, which are dates though they are stored as integers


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
class ReadRequest:
    """What is known about a table before one of its sources is read."""

    expected: tuple[str, ...] = ()  # the column names of an earlier file, or of a model
    needs: Callable[[str], bool] = lambda name: True  # a source may skip the other columns
    advance: Callable[[int], None] = lambda amount: (
        None
    )  # told of progress, in the unit of `TableSource.size`
    categorical: dict[str, bool] = field(default_factory=dict)  # for the columns whose kind is settled


@dataclass
class TableSource(ABC):
    place: str
    options: ReadOptions
    size: int = field(default=0, init=False)
    details: dict[str, Any] = field(default_factory=dict, init=False)  # how it was read
    notices: list[str] = field(default_factory=list, init=False)
    open_ended = False  # whether any row may bring a new column
    skips_columns = False  # whether it leaves empty the columns that are not needed

    @abstractmethod
    def parts(self, request: ReadRequest) -> Iterator[Part]:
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


# Work on several threads whose results are used in order.


Result = TypeVar("Result")


def in_order(tasks: Iterable[Callable[[], Result]], threads: int) -> Iterator[Result]:
    """Only a few tasks are under way at once, which bounds memory. The first fault in the order is raised."""
    pending: deque[Future[Result]] = deque()
    remaining = iter(tasks)
    with ThreadPoolExecutor(threads, "dclust-read") as pool:
        while True:
            try:
                task = next(remaining, None)
            except Exception:
                for earlier in pending:
                    earlier.result()
                raise
            if task is None:
                break
            pending.append(pool.submit(task))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
