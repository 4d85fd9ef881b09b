"""Workers scan the files of a table, each task a few segments, and the driver gets only the statistics.

A `ParallelScan` takes three steps, all on the workers:

1. The sources are surveyed, to learn where they can be cut into segments.
2. One task looks at the first rows, so that all others start with the same names and roles of the columns.
3. Each task scans some consecutive segments, and a tree of tasks merges those scans in the order of the rows.

The result is that of one scan from the first row to the last. So a task returns a fault of the input instead
of raising it, and only the first fault in the order of the rows is reported.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import add
from typing import Any, NamedTuple, Self

from dclust.engine.progress import current_progress
from dclust.engine.ranges import run_tasks
from dclust.engine.schedulers import current_scheduler
from dclust.engine.settings import memory_budget
from dclust.errors import InputError
from dclust.io.tables.batch import (
    ReadRequest,
    Segment,
    TableSource,
    TaskLimits,
    reading_within,
    segment_bytes,
)
from dclust.io.tables.scan import TableScan
from dclust.io.tables.spill import Spill
from dclust.io.text import column_key

MAX_TASKS = 4096
_MAX_SEGMENTS_IN_A_TASK = 16  # each file costs a few requests, however small it is
# Tasks start in rounds of these sizes, so that a fault near the start of a large table is reported soon.
_ROUNDS = (32, 512, None)
_THREADS_PER_BUDGET = 4  # more threads than this take smaller parts


def task_limits() -> TaskLimits:
    """Return the limits of a reading task, on the present scheduler and under the present settings."""
    machines = current_scheduler().machines()
    memory = min(memory_budget(), machines.memory) * min(_THREADS_PER_BUDGET / machines.threads, 1)
    return TaskLimits(memory, is_alone=False)


class _Scanned(NamedTuple):
    """What some consecutive tasks found, up to their first fault."""

    scan: TableScan
    sources: dict[int, TableSource]  # those that were read, with their details and notices
    error: InputError | None


@dataclass(frozen=True)
class ParallelScan:
    """The scan of a table by workers. It can be repeated with other hints."""

    segments: list[Segment]
    limits: TaskLimits
    at_once: int | None = None  # how many tasks the memory allows, if not one for each thread

    @classmethod
    def of(cls, sources: Sequence[TableSource]) -> Self:
        """Have the workers survey the sources, and cut these into segments."""
        limits, machines = task_limits(), current_scheduler().machines()
        worth_cutting = sum(source.size for source in sources) // (2 * machines.processes * machines.threads)
        with reading_within(limits):
            surveys = [source.surveys(worth_cutting) for source in sources]
            findings = iter(_survey([task for own in surveys for task in own], limits))
            segments = [
                segment
                for file, (source, own) in enumerate(zip(sources, surveys, strict=True))
                for segment in source.segments(file, list(islice(findings, len(own))))
            ]
        return cls(segments, limits)

    def within_memory(self, task_bytes: int) -> Self:
        """Return a scan that runs no more tasks at once than fit the budget, if each holds so many bytes."""
        machines = current_scheduler().machines()
        fitting = max(int(machines.memory / 2 / max(task_bytes, 1)), 1)
        return replace(self, at_once=fitting * machines.processes) if fitting < machines.threads else self

    def run(self, scan: TableScan, suffices: Callable[[TableScan], bool] = lambda _: False) -> None:
        """Fill in a new scan, as `TableScan.run` would, or only from the first rows if that `suffices`."""
        sources, groups = scan.sources, list(self._groups())
        current_progress().begin(f"Reading {scan.place}", sum(each.size for each in self.segments) or None)
        look = _ScanTask(scan, self.limits, only_looks=True)
        start = run_tasks(look, [self.segments], _merged, sizes=[0])
        if start.error or start.scan.cut_short_by or start.scan.joiner is None or suffices(start.scan):
            found = start
        else:
            start.scan.sources, start.scan.spill = sources, scan.spill
            found = self._scan(start.scan, groups)
            if len(groups) > 1 and _depends_on_order(start.scan, found.scan):
                if found.scan.spill is not None:
                    found.scan.spill.clear()
                found = self._scan(start.scan, [self.segments])
        if found.error:
            raise found.error
        for file, source in found.sources.items():
            sources[file] = source
        scan.joiner, scan.named = found.scan.joiner or start.scan.joiner, found.scan.named
        scan.merge(found.scan)
        scan.finish()

    def _groups(self) -> Iterator[list[Segment]]:
        """Yield the segments of each task."""
        with reading_within(self.limits):
            wanted = max(segment_bytes() // 2, sum(each.size for each in self.segments) // MAX_TASKS)
        most = max(_MAX_SEGMENTS_IN_A_TASK, len(self.segments) // MAX_TASKS)
        group, size = [], 0
        for segment in self.segments:
            group.append(segment)
            if (size := size + segment.size) >= wanted or len(group) == most:
                yield group
                group, size = [], 0
        if group:
            yield group

    def _scan(self, start: TableScan, groups: list[list[Segment]]) -> _Scanned:
        """Scan each group of segments in a task, until a fault or the need to start again is found."""
        task = _ScanTask(
            start, self.limits._replace(is_alone=len(groups) == 1), keeps_joiner=len(groups) == 1
        )
        found, waiting = None, iter(groups)
        for count in _ROUNDS:
            if not (own := list(islice(waiting, count))) or (found and _has_stopped(found)):
                break
            sizes = [sum(segment.size for segment in group) for group in own]
            later = run_tasks(task, own, _merged, sizes=sizes, at_once=self.at_once)
            found = _merged(found, later) if found else later
        assert found
        return found


def _survey(surveys: list[Callable[[], Any]], limits: TaskLimits) -> list[Any]:
    """Return the result of each survey, or raise the first one's fault."""
    if not surveys:
        return []
    size = len(surveys) // MAX_TASKS + 1
    groups = [surveys[first : first + size] for first in range(0, len(surveys), size)]
    current_progress().begin("Surveying the files", len(surveys))
    findings: list[Any] = run_tasks(partial(_run_surveys, limits), groups, add, sizes=list(map(len, groups)))
    for found in findings:
        if isinstance(found, InputError):
            raise found
    return findings


def _run_surveys(limits: TaskLimits, surveys: list[Callable[[], Any]]) -> list[Any]:
    try:
        with reading_within(limits):
            return [survey() for survey in surveys]
    except InputError as error:
        return [error]


@dataclass(frozen=True)
class _ScanTask:
    """This task scans some segments, with what `start` knows of the columns. All tasks share it unchanged."""

    start: TableScan
    limits: TaskLimits
    only_looks: bool = False
    keeps_joiner: bool = True

    def __call__(self, segments: list[Segment]) -> _Scanned:
        read = {
            file: self.start.sources[file].copy() for file in dict.fromkeys(each.file for each in segments)
        }
        sources = [read.get(file, source) for file, source in enumerate(self.start.sources)]
        scan, error = self.start.continued(sources, _empty(self.start.spill)), None
        try:
            with reading_within(self.limits):
                scan.look(segments) if self.only_looks else scan.read(segments)
        except InputError as fault:
            error = fault
        # Only what is new travels back.
        scan.sources = []
        scan.joiner = scan.joiner.resumed([], ReadRequest()) if scan.joiner and self.keeps_joiner else None
        return _Scanned(scan, {} if self.only_looks else read, error)


def _empty(spill: Spill | None) -> Spill | None:
    return None if spill is None else Spill(spill.folder, shared=True)


def _has_stopped(found: _Scanned) -> bool:
    return bool(found.error or found.scan.cut_short_by)


def _merged(first: _Scanned, second: _Scanned) -> _Scanned:
    """Return what two consecutive runs of tasks found. Neither is changed, as Dask may need it again."""
    if _has_stopped(first):
        return first
    scan, sources = first.scan.continued([], _empty(first.scan.spill)), first.sources | second.sources
    scan.merge(first.scan)
    scan.merge(second.scan)
    for file in first.sources.keys() & second.sources.keys():
        sources[file] = own = second.sources[file].copy()  # whose encoding may have turned out to be another
        own.notices = list(dict.fromkeys([*first.sources[file].notices, *own.notices]))
    return _Scanned(scan, sources, second.error)


def _depends_on_order(start: TableScan, found: TableScan) -> bool:
    """Tell whether a later file said something about the columns that the tasks after it should have known.

    It may have declared a column to be categorical, or brought a column that a third file spells otherwise.
    """
    added = [column_key(name) for name in found.statistics if name not in start.statistics]
    return found.declared != start.declared or len(set(added)) < len(added)
