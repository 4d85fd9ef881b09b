"""Alternates the contenders, each in a process of its own: their thread pools would disturb one another."""

import multiprocessing
import statistics
import time
import warnings
from contextlib import suppress

import psutil
from contenders import CONTENDERS, rows_at

ROUNDS = 3
# A peer runs once if it takes so many times as long as the fastest, or so many seconds.
FAR_BEHIND, LONG = 1.25, 30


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
        pipe.send((time.perf_counter() - began, centers, iterations))
        rows_at.cache_clear()


class Corner:
    def __init__(self, name):
        context = multiprocessing.get_context("spawn")
        self.name, (self.pipe, theirs) = name, context.Pipe()
        self.process = context.Process(target=_serve, args=(name, theirs))
        self.process.start()
        theirs.close()

    def run(self, task, cap):
        """Seconds, centers and iterations; None if the cap ends it. Raises ImportError if it is absent."""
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


def contest(names, task, warm_up, cap, exact):
    """For each contender: median `seconds`, or the cap if `capped`; `runs`; and each run's `centers`.

    `cap` gives a peer's seconds from its name and from ours. Only `exact` peers set the pace for repeats.
    """
    corners, runs = {}, {name: [] for name in names}
    limits = {}
    try:
        for seed in range(ROUNDS):
            paces = [runs[name][0][0] for name in exact if runs.get(name)]
            slowest_repeated = min(FAR_BEHIND * min(paces, default=0), LONG)
            for name in names:
                is_out = name in limits or name not in runs
                is_behind = seed and not is_out and runs[name][0][0] > slowest_repeated
                if is_out or (is_behind and name != "dclust"):
                    continue
                limit = None if name == "dclust" else cap(name, runs["dclust"][0][0])
                try:
                    if name not in corners:
                        corners[name] = Corner(name)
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
