"""Alternates the contenders, each in a process of its own: their thread pools would disturb one another."""

import multiprocessing
import os
import statistics
import time
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import psutil
from contenders import CONTENDERS, Task, rows_at
from threadpoolctl import threadpool_info

ROUNDS = 3
# A peer runs once if it takes so many times as long as the fastest, or so many seconds.
FAR_BEHIND, LONG = 1.25, 30
WITH_OWN_BLAS = ("scikit-learn", "Elkan", "mini-batch", "faiss", "superkmeans", "dask-ml")
# OpenBLAS's kernels for each instruction set, the widest first. Each list starts with the one to ask for.
KERNELS = {"avx512f": ["SkylakeX", "Cooperlake", "SapphireRapids"], "avx2": ["Haswell", "Zen"]}
LEFT_OUT = set()


def _serve(name, pipe):
    warnings.simplefilter("ignore")
    while True:
        task = pipe.recv()
        try:
            fit = CONTENDERS[name](task)
        except ImportError as error:
            pipe.send(str(error))
            continue
        pipe.send(None)
        began = time.perf_counter()
        centers, iterations = fit()
        seconds = time.perf_counter() - began
        kernels = {own["architecture"] for own in threadpool_info() if own["internal_api"] == "openblas"}
        pipe.send((seconds, centers, iterations, kernels))
        rows_at.cache_clear()


class Corner:
    def __init__(self, name, blas_kernel=None):
        context = multiprocessing.get_context("spawn")
        self.name, (self.pipe, theirs) = name, context.Pipe()
        self.process = context.Process(target=_serve, args=(name, theirs))
        with patch.dict(os.environ, {"OPENBLAS_CORETYPE": blas_kernel} if blas_kernel else {}):
            self.process.start()
        theirs.close()

    def run(self, task, cap):
        """Seconds, centers, iterations and BLAS kernels; None if the cap ends it. ImportError if absent."""
        self.pipe.send(task)
        if problem := self.pipe.recv():
            raise ImportError(problem)
        if self.pipe.poll(cap):
            time.sleep(0.2)  # its threads spin for a moment after their work
            return self.pipe.recv()
        self.close()
        return None

    def close(self):
        with suppress(psutil.NoSuchProcess):
            own = psutil.Process(self.process.pid)
            for process in (*own.children(recursive=True), own):  # Spark's JVM is a child
                process.kill()
        self.process.join()


@cache
def best_blas_kernel(name):
    """The OpenBLAS kernel to ask for, or None where the contender's own choice is as fast.

    An OpenBLAS that is older than the CPU may take it for one without AVX, and be four times slower.
    """
    info = Path("/proc/cpuinfo")
    flags = info.read_text().split() if info.exists() else []
    suited = next((kernels for flag, kernels in KERNELS.items() if flag in flags), None)
    if name not in WITH_OWN_BLAS or not suited:
        return None
    rows, seconds = np.random.default_rng(0).random((20_000, 256), np.float32), {}
    with TemporaryDirectory() as scratch:
        np.save(path := Path(scratch, "rows.npy"), rows)
        for kernel in (None, suited[0]):
            corner = Corner(name, kernel)
            try:
                runs = [corner.run(Task(path, 256, rows[:256]), None) for _ in range(2)]
            finally:
                corner.close()
            seconds[kernel], used = min(run[0] for run in runs), runs[0][3]
            print(
                f"{name} with OPENBLAS_CORETYPE={kernel or ''} runs {sorted(used)}: {seconds[kernel]:.2f} s"
            )
            if used <= set(suited):
                break
    return min(seconds, key=seconds.get)


def contest(names, task, warm_up, cap, exact):
    """For each contender: median `seconds`, or the cap if `capped`; `runs`; and each run's `centers`.

    `cap` gives a peer's seconds from its name and from ours. Only `exact` peers set the pace for repeats.
    """
    names = [name for name in names if name not in LEFT_OUT]
    corners, runs = {}, {name: [] for name in names}
    limits = {}
    try:
        for seed in range(ROUNDS):
            paces = [runs[name][0][0] for name in exact if runs.get(name)]
            slowest_repeated = min(FAR_BEHIND * min(paces, default=0), LONG)
            for name in names:
                is_out = name in limits or name not in runs
                is_behind = seed and not is_out and runs[name][0][0] > slowest_repeated
                if is_out or (is_behind and not name.startswith("dclust")):
                    continue
                limit = None if name.startswith("dclust") else cap(name, runs["dclust"][0][0])
                try:
                    if name not in corners:
                        corners[name] = Corner(name, best_blas_kernel(name))
                        corners[name].run(warm_up, None)
                    outcome = corners[name].run(task._replace(seed=seed), limit)
                except ImportError as error:
                    print(f"{name} is left out: {error}")
                    del runs[name]
                    continue
                if outcome is not None:
                    runs[name].append(outcome)
                elif not runs[name]:
                    limits[name] = limit
                else:
                    del corners[name]
                if name == "Spark" and name in corners:  # an idle JVM still collects garbage
                    corners.pop(name).close()
    finally:
        for corner in corners.values():
            corner.close()
    return {
        name: {
            "seconds": limits.get(name) or statistics.median(run[0] for run in own),
            "capped": name in limits,
            "runs": len(own),
            "centers": [run[1] for run in own],
            "iterations": own[0][2] and int(own[0][2]) if own else None,
        }
        for name, own in runs.items()
    }
