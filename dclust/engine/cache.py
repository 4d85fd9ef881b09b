"""The block cache keeps data between passes.

Each process has one `Store` for each executor, and a task sees its block's part of that as a `BlockCache`. It
holds the rows if they fit, and whatever a reduction keeps about them, such as bounds on distances. The cache
only saves work: any item may be gone at any time, and no result depends on it.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from threading import Lock
from typing import Any, Protocol, Self, TypeVar

from numpy.typing import NDArray

from dclust.engine.row_groups import drop_readers


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


Values = TypeVar("Values", bound=_Sized)


@dataclass
class Total:
    """This is the one partial result to which a process adds all its blocks, in a pass with large ones."""

    partial: Any = None
    blocks: set[int] = field(default_factory=set)
    lock: Lock = field(default_factory=Lock)

    def include(self, block: int, add: Callable[[Any], Any]) -> None:
        """Replace the partial result by what `add` makes of it, unless it already includes the block."""
        with self.lock:
            if block not in self.blocks:
                # If `add` fails half way, the total is lost and not wrong.
                partial, blocks, self.partial, self.blocks = self.partial, self.blocks, None, set()
                self.partial, self.blocks = add(partial), blocks
                blocks.add(block)

    def taken(self) -> tuple[Any, set[int]]:
        """Remove and return the partial result, with the blocks that it includes."""
        with self.lock:
            partial, blocks, self.partial, self.blocks = self.partial, self.blocks, None, set()
        return partial, blocks


@dataclass
class Store:
    """A store holds all that one process caches for one executor, within a fixed number of bytes."""

    capacity: int = 0
    used: int = 0
    # For each block, the items by their keys, each with its size in bytes.
    blocks: dict[int, dict[Hashable, tuple[Any, int]]] = field(default_factory=dict)
    lock: Lock = field(default_factory=Lock)
    # For each owner, the number of the latest pass and the blocks that no thread has claimed in it.
    queues: dict[str, tuple[int, deque[int]]] = field(default_factory=dict)
    totals: dict[int, Total] = field(default_factory=dict)  # by the number of the pass; only the latest

    def total_of(self, pass_number: int) -> Total:
        """Return the total of a pass. A task that has outlived its pass gets one that nobody collects."""
        with self.lock:
            if pass_number > max(self.totals, default=-1):
                self.totals = {pass_number: Total()}
            return self.totals.get(pass_number, Total())

    def claims(self, owner: str, pass_number: int, blocks: Iterable[int]) -> Iterator[int]:
        """Yield blocks from a queue that all threads of one pass share, so that none of them stands idle."""
        with self.lock:
            if self.queues.get(owner, (-1,))[0] < pass_number:
                self.queues[owner] = pass_number, deque(blocks)
            latest, queue = self.queues[owner]
        while latest == pass_number:
            try:
                yield queue.popleft()
            except IndexError:
                return


_stores: dict[str, Store] = {}
_released: deque[str] = deque(maxlen=1024)


def store_of(executor: str, capacity: int) -> Store:
    """Return this process's store for an executor, creating it on first use.

    Tasks may outlive an executor that failed. They get a store that keeps nothing.
    """
    if (store := _stores.get(executor)) is None:
        store = _stores.setdefault(executor, Store(capacity))
        if executor in _released:
            _stores.pop(executor, None)
            return Store()
    return store


def release(executor: str) -> None:
    """Free all that this process has cached for an executor."""
    _released.append(executor)
    _stores.pop(executor, None)
    drop_readers()


@dataclass(frozen=True)
class _Memoized:
    """This wrapper marks the key of an item that `BlockCache.clear` keeps."""

    key: Hashable


@dataclass(frozen=True)
class BlockCache:
    """A block cache is one block's part of a store. Without a store it keeps nothing."""

    store: Store | None = None
    block: int = 0
    resident: bool = False  # whether the block's rows stay in memory too
    budget: int = 0  # the bytes that one reduction should keep at most, so that every block gets its part

    def peek(self, key: Hashable) -> Any:
        """Return an item and leave it in the cache, or return None if it is not there."""
        return self.store and self.store.blocks.get(self.block, {}).get(key, (None, 0))[0]

    def take(self, key: Hashable) -> Any:
        """Remove and return an item, so that a task that dies while changing it leaves nothing wrong."""
        if self.store is None:
            return None
        with self.store.lock:
            item, size = self.store.blocks.get(self.block, {}).pop(key, (None, 0))
            self.store.used -= size
        return item

    def put(self, key: Hashable, item: Any, size: int) -> None:
        """Keep an item if there is space for it."""
        if self.store is None:
            return
        self.take(key)
        with self.store.lock:
            if self.store.used + size <= self.store.capacity:
                self.store.blocks.setdefault(self.block, {})[key] = (item, size)
                self.store.used += size

    def memoized(self, key: Hashable, compute: Callable[[], Values]) -> Values:
        """Return the cached values for a key, computing and caching them if they are absent.

        This is for values that depend on the rows and the key alone, and cost far more than a read. Unlike
        other items, they stay when the block is read again.
        """
        values: Values | None = self.peek(_Memoized(key))
        if values is None:
            values = compute()
            self.put(_Memoized(key), values, values.nbytes)
        return values

    def take_memoized(self, key: Hashable) -> NDArray[Any] | None:
        """Remove and return the values that `memoized` has cached for a key, or return None."""
        values: NDArray[Any] | None = self.take(_Memoized(key))
        return values

    def clear(self) -> None:
        """Drop all items but the memoized ones, before the block is read again."""
        for key in list(self.store.blocks.get(self.block, ())) if self.store else ():
            if not isinstance(key, _Memoized):
                self.take(key)

    def with_budget_fraction(self, fraction: float) -> Self:
        """Return the same cache with a fraction of the budget."""
        return type(self)(self.store, self.block, self.resident, int(self.budget * fraction))
