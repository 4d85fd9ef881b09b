"""This module defines what every reader of a table yields, and the limits that all of them keep.

A `TableSource` cuts its input into parts. A `Part` is a function that parses one piece into a `Batch` of
rows, so the source stays sequential while `in_order` runs the parsing on several threads. A file may also be
cut into `Segment`s, which are larger, and which any worker can read by itself.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, field
from threading import current_thread
from typing import Any, NamedTuple, Self, TypeVar

from dclust.data.options import ReadOptions
from dclust.engine.settings import MIB, memory_budget, thread_count
from dclust.errors import InputError

# A table is refused past these sizes, which lie far above what real tables need.
MAX_LINE_BYTES = 16 * 2**20
MAX_COLUMNS = 100_000
MAX_CATEGORIES = 100_000
MAX_CATEGORY_BYTES = 8 * 2**20  # of all the different texts of one column
MAX_SHEET_CELLS = 100_000_000
MAX_SPARSE_SHEET_CELLS = 10_000_000  # if fewer than one in a thousand is filled

Cells = Any  # an Arrow array; Arrow has no annotations

ColumnKey = str | tuple[str, ...]  # the name of a column, or those of all items of a column of vectors

Result = TypeVar("Result")


@dataclass(frozen=True)
class Header:
    """The names of a batch's columns, and what the source knows about those columns."""

    names: tuple[str, ...]
    named: bool = True  # False when the names stand for positions
    unlabeled: frozenset[str] = frozenset()  # columns under a blank cell of the header
    textual: frozenset[str] = frozenset()  # declared to be categories, though they may look like numbers
    vectors: tuple[tuple[str, int], ...] = ()  # columns of lists with their length, or 0 if all are null
    periods: frozenset[str] = frozenset()  # pandas Periods: dates, though stored as integers


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a table, with an Arrow array for each column. Its cells are text, or typed."""

    header: Header
    columns: list[Cells]
    n_rows: int
    where: Callable[[int], str]  # names the file and line of a row of this batch, for messages
    notices: tuple[str, ...] = ()
    empty_rows: int = 0  # how many were skipped


# Sources only cut their input into parts. Parsing one is left to whichever thread calls it.
Part = Callable[[], Batch]


class Segment(NamedTuple):
    """Consecutive rows of one source, which can be read without the rows before them."""

    file: int  # the position of the source among those of the table
    span: Any = None  # in the source's own terms, such as a range of row groups; None for all of it
    size: int = 0  # in the unit of `TableSource.size`


def no_progress(amount: int) -> None:
    """Report progress to nobody."""


def _always(name: str) -> bool:
    return True


@dataclass(frozen=True)
class ReadRequest:
    """What is known about a table before one of its sources is read."""

    expected: tuple[str, ...] = ()  # the column names of an earlier file, or of a model
    needs: Callable[[str], bool] = _always  # a source may skip the other columns
    advance: Callable[[int], None] = no_progress  # reports progress, in the unit of `TableSource.size`
    categorical: dict[str, bool] = field(default_factory=dict)  # by column, where the type is settled
    span: Any = None  # of a `Segment`, if only that is wanted


@dataclass
class TableSource(ABC):
    """The base of all readers of tables. A source is one file, one sheet or one frame."""

    place: str
    options: ReadOptions
    size: int = field(default=0, init=False)  # for the progress bar: bytes of a file, or rows of a frame
    details: dict[str, Any] = field(default_factory=dict, init=False)  # how it was read, for `inspect`
    notices: list[str] = field(default_factory=list, init=False)
    open_ended = False  # whether any row may bring a new column
    skips_columns = False  # whether it leaves empty the columns that are not needed

    @abstractmethod
    def parts(self, request: ReadRequest) -> Iterator[Part]:
        """Yield the parts of the whole table, in order. Each call starts again at the first row."""

    def schema(self) -> Any:
        """Return the source's Arrow schema, or None if it has none."""
        return None

    def copy(self) -> Self:
        """Return a source that records its own details and notices, since tasks may share this one."""
        own = copy(self)
        own.details, own.notices = dict(self.details), list(self.notices)
        return own

    def surveys(self, worth_cutting: int) -> list[Callable[[], Any]]:
        """Return the tasks that find out where the source can be cut. Workers run them, in any order.

        A source of fewer bytes than `worth_cutting` should stay whole, if looking for cuts takes much time.
        """
        return []

    def segments(self, file: int, findings: list[Any]) -> list[Segment]:
        """Cut the source, given the results of its surveys. `file` is its position in the table."""
        return [Segment(file, None, self.size)]

    def likely_decimal(self, mark: str) -> str | None:
        """Guess the decimal mark, when `mark` is seen only in numbers such as 1.234 or 1,234.

        The result is None if there is no safe guess.
        """
        return "." if mark == "." else None

    def note(self, notice: str) -> None:
        """Add a notice for the user, with this source's name before it, unless it was added already."""
        if (sentence := f"{self.place}: {notice}") not in self.notices:
            self.notices.append(sentence)


def check_width(count: int, place: str) -> None:
    """Raise InputError if a table has more columns than the limit."""
    if count > MAX_COLUMNS:
        raise InputError(
            f"{place}: it has {count:,} columns, and the limit is {MAX_COLUMNS:,}; "
            "check the delimiter and the line ends, or keep fewer columns"
        )


def line_too_long(place: str, line: int) -> InputError:
    """Return the error for a row that is longer than the limit."""
    return InputError(
        f"{place}, line {line}: the row is longer than the limit of {MAX_LINE_BYTES // 2**20} MiB; "
        "look for a quote that is never closed, and check that this is a table"
    )


def too_many_categories(name: str, place: str) -> InputError:
    """Return the error for a column with more categories than the limit."""
    return InputError(
        f"{place}: column {name!r} is past the limit of {MAX_CATEGORIES:,} categories, or "
        f"{MAX_CATEGORY_BYTES // 2**20} MiB of their names; group its values, or leave it out"
    )


class TaskLimits(NamedTuple):
    """What a task may use for reading. A worker does not know the driver's settings, so tasks bring these."""

    memory: float  # the budget that sets the size of parts
    is_alone: bool  # whether it is the only task, and so may start threads


_limits: ContextVar[TaskLimits | None] = ContextVar("limits", default=None)


@contextmanager
def reading_within(limits: TaskLimits) -> Iterator[None]:
    """Make the readers keep to these limits inside the `with` block."""
    token = _limits.set(limits)
    try:
        yield
    finally:
        _limits.reset(token)


def reading_memory() -> float:
    """Return the memory budget that applies to reading."""
    return limits.memory if (limits := _limits.get()) else memory_budget()


def part_bytes(width: int) -> int:
    """Return the size of a part. It grows with the table's width, since each column has a fixed cost."""
    return int(max(min(max(4 * MIB, width * 2**15), 16 * MIB, reading_memory() / 64), MIB / 16))


def segment_bytes() -> int:
    """Return the size of a segment. It is a whole number of parts of any width, so cuts change none."""
    return 12 * part_bytes(1)


def part_rows(width: int) -> int:
    """Return the number of rows in a part, at eight bytes a cell."""
    return max(part_bytes(width) // (8 * max(width, 1)), 16)


def reading_threads() -> int:
    """Return the number of threads that parse, within the memory budget. With 0, the caller does it."""
    if (limits := _limits.get()) and not limits.is_alone:
        return 0
    return int(max(min(thread_count(), 8, reading_memory() / (256 * MIB)), 1))


def rows_from(place: str, first: int) -> Callable[[int], str]:
    """Return the `where` function of a batch that follows `first` rows of its source."""
    return lambda row: f"{place}, row {first + row + 1}"


def in_order(tasks: Iterable[Callable[[], Result]], threads: int) -> Iterator[Result]:
    """Run tasks on threads, and yield their results in the order of the tasks.

    Only a few tasks are under way at once, which bounds memory. Of several errors, the first in that order is
    raised. With no threads, each task runs in the caller's when its result is wanted.
    """
    if not threads:
        yield from (task() for task in tasks)
        return
    pending: deque[Future[Result]] = deque()
    remaining = iter(tasks)
    pool = ThreadPoolExecutor(threads, "dclust-read")
    try:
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
    finally:
        # The garbage collector may close this generator inside any code, even where that holds the lock
        # which joining a thread needs. So it waits for the tasks, and not for their threads.
        running = [future for future in pending if not future.cancel()]
        pool.shutdown(wait=False)
        if not current_thread().name.startswith("dclust-read"):  # which might wait for itself
            wait(running)
