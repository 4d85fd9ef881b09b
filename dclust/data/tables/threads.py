"""Work on several threads whose results are used in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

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
