"""Data, and plain references to test against."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from scipy.spatial.distance import cdist

from dclust.base.estimator import SharedPasses
from dclust.engine.block import NO_WEIGHTS, Block, frozen
from dclust.engine.per_row import labeled
from dclust.engine.reduction import together

FIXTURES = Path(__file__).parent / "fixtures"
STORED = Path(__file__).parent / "stored"


def book_table(name):
    return pd.read_csv(FIXTURES / f"{name}.csv").drop(columns=["name", "class"], errors="ignore")


def labels_in(run):
    return zarr.open_array(f"{run}/labels.zarr", mode="r")[:]


def events(run):
    lines = Path(run, "log.jsonl").read_text().splitlines() if Path(run, "log.jsonl").exists() else []
    return [json.loads(line) for line in lines if line.endswith("}")]


def passes_made(run):
    return sum(event["event"] == "pass" and not event["from_checkpoint"] for event in events(run))


class Interrupting:
    """Ctrl-C as so many passes have begun."""

    def __init__(self, number):
        self.number, self.begun = number, 0

    def begin(self, title, total):
        if title.startswith("Pass "):
            self.begun += 1
            if self.begun == self.number:
                raise KeyboardInterrupt

    def advance(self, amount):
        pass


def partition(labels):
    """As the book writes it: sets of rows, counted from 1."""
    labels = np.asarray(labels)
    return sorted((np.flatnonzero(labels == label) + 1).tolist() for label in np.unique(labels))


def blobs(n_rows=2000, width=3, count=5, spread=6.0, seed=0, dtype=np.float64):
    """Rows, their centers and their labels."""
    rng = np.random.default_rng(seed)
    centers = rng.standard_normal((count, width)) * spread
    labels = rng.integers(count, size=n_rows)
    return (centers[labels] + rng.standard_normal((n_rows, width))).astype(dtype), centers, labels


def mixed_frame(n_rows=1500, seed=0, gaps=0.0):
    """Three groups that differ in numbers and categories, and their labels."""
    rng = np.random.default_rng(seed)
    group = rng.integers(3, size=n_rows)
    noisy = np.where(rng.random((2, n_rows)) < 0.85, group, rng.integers(3, size=(2, n_rows)))
    frame = pd.DataFrame(
        {
            "income": group * 4000 + rng.normal(3e4, 1000, n_rows),
            "plan": np.array(["basic", "plus", "pro"])[noisy[0]],
            "age": rng.normal(40, 3, n_rows) - group * 9,
            "member": np.where(noisy[1] == 1, "yes", "no"),
        }
    )
    return frame.mask(rng.random(frame.shape) < gaps), group


def block_of(numbers, codes=None, weights=None, start=0):
    codes = np.empty((len(numbers), 0)) if codes is None else codes
    return Block(
        start,
        frozen(numbers),
        frozen(codes, np.int32),
        NO_WEIGHTS if weights is None else frozen(weights, float),
    )


def squared_distances(rows, centers):
    """By differences, in float64, over the values that each row has."""
    rows = np.asarray(rows, np.float64)
    return np.stack([np.nansum((rows - center) ** 2, axis=1) for center in centers], axis=1)


def plain_lloyd(rows, centers, iterations, weights=None):
    weights = np.ones(len(rows)) if weights is None else weights
    for _ in range(iterations):
        member = squared_distances(rows, centers).argmin(axis=1) == np.arange(len(centers))[:, None]
        centers = (member * weights) @ np.nan_to_num(rows) / ((member * weights) @ ~np.isnan(rows))
    return centers


def missed(truth, centers):
    """True centers that are nearest to none of those found."""
    return len(truth) - len(set(cdist(truth, centers).argmin(axis=0)))


def assert_same_fit(first, second):
    np.testing.assert_array_equal(np.asarray(first.labels_), np.asarray(second.labels_))
    np.testing.assert_array_equal(first.cluster_centers_, second.cluster_centers_)
    assert first.inertia_ == second.inertia_


def fit_and_score(estimator, dataset, scoring):
    """Fit, and run `scoring(context, n_clusters)` on the last passes, as a pipeline's step does."""

    def plan(data):
        fit = yield from estimator.plan(data)
        last = together([fit.statistics(), scoring(fit.context, fit.model.n_clusters_)])
        return (yield from labeled(fit.label, last))

    with SharedPasses.of([estimator], dataset) as passes:
        [(model, scores)] = passes.run([plan(passes.inputs[0])])
    estimator.set_model(replace(model, n_passes_=passes.count))
    return scores
