"""The block cache keeps data between passes. It only saves work, and may vanish at any time."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from threading import Lock
from typing import Any, Self

from numpy.typing import NDArray


@dataclass
class Store:
    """All that one process holds for one job, within a fixed number of bytes."""

    capacity: int = 0
    used: int = 0
    blocks: dict[int, dict[Hashable, tuple[Any, int]]] = field(default_factory=dict)
    lock: Lock = field(default_factory=Lock)
    queues: dict[str, tuple[int, deque[int]]] = field(default_factory=dict)

    def claims(self, owner: str, sweep: int, blocks: Iterable[int]) -> Iterator[int]:
        """Deal blocks to the threads that ask in one sweep, each block once, so that none stands idle."""
        with self.lock:
            if self.queues.get(owner, (-1,))[0] < sweep:
                self.queues[owner] = sweep, deque(blocks)
            latest, queue = self.queues[owner]
        while latest == sweep:
            try:
                yield queue.popleft()
            except IndexError:
                return


_stores: dict[str, Store] = {}
_released: deque[str] = deque(maxlen=1024)


def store_of(executor: str, capacity: int) -> Store:
    """Tasks may outlive a job that failed. They get a store that keeps nothing."""
    if (store := _stores.get(executor)) is None:
        store = _stores.setdefault(executor, Store(capacity))
        if executor in _released:
            _stores.pop(executor, None)
            return Store()
    return store


def release(executor: str) -> None:
    _released.append(executor)
    _stores.pop(executor, None)


@dataclass(frozen=True)
class _Memoized:
    key: Hashable


@dataclass(frozen=True)
class BlockCache:
    """One block's part of a store. The default shelf keeps nothing."""

    store: Store | None = None
    block: int = 0
    resident: bool = False  # whether the block's rows stay in memory too
    budget: int = 0  # a fair share of bytes for one reduction

    def peek(self, key: Hashable) -> Any:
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

    def memoized(self, key: Hashable, compute: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        """Values that depend on the rows and the key alone and cost far more than a read, so outlive it."""
        values: NDArray[Any] | None = self.peek(_Memoized(key))
        if values is None:
            values = compute()
            self.put(_Memoized(key), values, values.nbytes)
        return values

    def clear(self) -> None:
        """Before the block is read again."""
        for key in list(self.store.blocks.get(self.block, ())) if self.store else ():
            if not isinstance(key, _Memoized):
                self.take(key)

    def share(self, fraction: float) -> Self:
        return type(self)(self.store, self.block, self.resident, int(self.budget * fraction))
