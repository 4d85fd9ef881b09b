"""200 iterations over 2,000 blocks on a cluster: the scheduler's memory and an iteration's time stay level.

The blocks are tiny, so that scheduling is nearly all of the work. The scheduler and two workers are processes
of their own, on loopback. CPU time is that of all four processes, and depends little on other load.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import psutil
from measuring import np, run_parts

from dclust.deploy.connect import running_on
from dclust.engine.block import Table
from dclust.engine.executor import Executor
from dclust.engine.reduction import Reduction

ITERATIONS, WINDOW = 200, 40
BLOCK_ROWS = 16


class MadeRows:
    dtype, chunk_rows = np.dtype(float), BLOCK_ROWS

    def __init__(self, blocks):
        self.shape = (blocks * BLOCK_ROWS, 1)

    def read(self, start, stop):
        return np.arange(start, stop, dtype=float)[:, None]


@dataclass
class LloydStep(Reduction):
    centers: np.ndarray

    def map(self, block):
        labels = abs(block.numeric - self.centers).argmin(axis=1)
        return np.array(
            [np.bincount(labels, weights, len(self.centers)) for weights in (block.numeric[:, 0], None)]
        )

    def combine(self, first, second):
        return first + second

    def finish(self, partial):
        return partial[0] / partial[1]


def start_cluster(stack):
    """Returns a config's path, and the processes with the scheduler first."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    (folder / "cluster.yaml").write_text("kind: scheduler\nscheduler_file: at.json\nworkers: 2\nwait: 10m\n")
    common = [f"--scheduler-file={folder}/at.json", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    processes = []
    for role in (["scheduler", "--port=0"], *[["worker", "--nthreads=1", "--no-nanny"]] * 2):
        command = [sys.executable, "-m", "dask", *role, *common, "--no-dashboard"]
        processes.append(stack.enter_context(psutil.Popen(command, stderr=subprocess.DEVNULL)))
        stack.callback(processes[-1].kill)
    return str(folder / "cluster.yaml"), processes


def iterate(blocks, reread, _options):
    with ExitStack() as stack:
        cluster, processes = start_cluster(stack)
        stack.enter_context(running_on(cluster))
        stack.enter_context(patch("dclust.engine.memory.MAX_BLOCK_ROWS", BLOCK_ROWS))
        executor = stack.enter_context(Executor(Table(MadeRows(blocks)), single_pass=reread))
        assert (executor.memory.n_blocks, executor.memory.resident) == (blocks, not reread)

        def clocks():
            cpu = sum(sum(process.cpu_times()[:2]) for process in processes)
            return np.array([time.perf_counter(), cpu + time.process_time()])

        centers = np.arange(8.0) * 100
        for first in range(1, ITERATIONS, WINDOW):
            times = []
            for _ in range(WINDOW):
                began = clocks()
                centers = executor.reduce(LloydStep(centers))
                times.append(clocks() - began)
            wall, cpu = map(statistics.median, zip(*times, strict=True))
            print(
                f"iterations {first} to {first + WINDOW - 1}: median {wall:.3f} s, {cpu:.3f} s of CPU; "
                f"the scheduler holds {processes[0].memory_info().rss / 2**20:.1f} MiB",
                flush=True,
            )


if __name__ == "__main__":
    cases = {"kept": (2000, False), "reread-200": (200, True), "reread": (2000, True)}
    run_parts({name: partial(iterate, *case) for name, case in cases.items()}, __doc__)
