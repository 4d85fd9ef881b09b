"""How far a run's steps agree, and how confident its labels are: from the run folder, without the input."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from dclust.data.arrays.views import NoColumns, as_column
from dclust.data.labels.attaching import side_by_side
from dclust.data.labels.stored import stored_rows
from dclust.engine.block import Array, Block
from dclust.engine.job import Job
from dclust.engine.progress import UNWATCHED, watched_by
from dclust.engine.reduction import Reduction, Together
from dclust.engine.table import Table
from dclust.files.layout import CONFIDENCE, LABELS, STEPS
from dclust.metrics.contingency import Contingency, CrossTabulation, adjusted_rand

MOST_STEPS = 8  # the last ones: pairs grow with the square
BINS = 10
_UNIT = 2**20  # confidences are summed as whole numbers, so that no order matters


def compared(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    names = list(summary["steps"])[-MOST_STEPS:]
    pairs, is_confident = list(combinations(range(len(names)), 2)), (folder / CONFIDENCE).exists()
    found: dict[str, Any] = {"agreement": None, "confidence": None}
    if not pairs and not is_confident:
        return found
    codes = side_by_side(
        [as_column(stored_rows(folder / STEPS / name / LABELS, summary["n_rows"])) for name in names]
    )
    numbers: Any = NoColumns((summary["n_rows"], 0), codes.chunk_rows)
    reductions: list[Reduction[Any, Any]] = [CrossTabulation(_Step(a), _Step(b)) for a, b in pairs]
    if is_confident:
        numbers = as_column(stored_rows(folder / CONFIDENCE, summary["n_rows"]))
        reductions.append(_Confidence(summary["n_clusters"]))
    with watched_by(UNWATCHED), Job(Table(numbers, codes), single_pass=True) as job:
        results = job.reduce(Together(reductions))
    if is_confident:
        found["confidence"] = results.pop()
    if pairs:
        found["agreement"] = {"steps": names, "adjusted_rand": _matrix(len(names), pairs, results)}
    return found


def _matrix(count: int, pairs: list[tuple[int, int]], tables: list[Contingency]) -> list[list[float | None]]:
    matrix: list[list[float | None]] = [[1.0] * count for _ in range(count)]
    for (first, second), table in zip(pairs, tables, strict=True):
        matrix[first][second] = matrix[second][first] = adjusted_rand(table) if table.n > 1 else None
    return matrix


@dataclass(frozen=True)
class _Step:
    position: int

    def __call__(self, block: Block) -> Array:
        return block.codes[:, self.position]


@dataclass(frozen=True)
class _Confidence(Reduction[Array, dict[str, Any]]):
    """For each cluster of the last step: its rows in each bin, and last the sum."""

    n_clusters: int

    def map(self, block: Block) -> Array:
        known = (block.codes[:, -1] >= 0) & ~np.isnan(block.numbers[:, 0])
        labels, values = block.codes[known, -1].astype(np.int64), block.numbers[known, 0].clip(0, 1)
        cells = labels * BINS + np.minimum(values * BINS, BINS - 1).astype(np.int64)
        counts = np.bincount(cells, minlength=self.n_clusters * BINS).reshape(-1, BINS)
        sums = np.bincount(labels, np.rint(values * _UNIT), self.n_clusters)
        return np.column_stack([counts, sums.astype(np.int64)])

    def combine(self, first: Array, second: Array) -> Array:
        return np.asarray(first + second)

    def finish(self, partial: Array) -> dict[str, Any]:
        counts, sums = partial[:, :-1], partial[:, -1].tolist()
        rows = counts.sum(axis=1).tolist()
        return {
            "bins": counts.sum(axis=0).tolist(),
            "means": [
                total / _UNIT / count if count else None for total, count in zip(sums, rows, strict=True)
            ],
        }
