"""Adaptive size: how many jobs or pods a cluster should have now."""

import time
from typing import Any

from dclust.pipeline.clusters.fields import Range

ASK_SECONDS = 2
SHRINK_SECONDS = 60  # workers are idle between passes, and a new one must queue, start and read rows


class Sizer:
    """Grows as soon as tasks queue up, and shrinks only to what has been enough for a while."""

    def __init__(self, size: Range, client: Any) -> None:
        self.size, self.client = size, client
        self.needs: list[tuple[float, int]] = []

    def wanted(self) -> int:
        now = time.monotonic()
        if self.size.minimum < self.size.maximum and not (
            self.needs and now < self.needs[-1][0] + ASK_SECONDS
        ):
            self.needs = [(when, need) for when, need in self.needs if when > now - SHRINK_SECONDS]
            self.needs.append((now, self._target()))
        return min(max([self.size.minimum, *(need for _, need in self.needs)]), self.size.maximum)

    def _target(self) -> int:
        from dclust.engine.connections import retried

        return int(retried(self.client, lambda: self.client.sync(self.client.scheduler.adaptive_target)))
