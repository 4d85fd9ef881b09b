"""A run's report.json is gathered from its folder and its input, and report.html is drawn from that."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import TemplateError

from dclust.algorithms.contingency import Contingency, CrossTabulation, adjusted_rand
from dclust.base.estimator import Estimator
from dclust.base.parameters import seed_of
from dclust.base.registry import load
from dclust.data.centers import MetricContext
from dclust.data.dataset import Dataset
from dclust.data.profile import Profiling
from dclust.data.scaling import standardized
from dclust.data.views import NoColumns, as_column
from dclust.engine.block import Array, Block, StoredArray, Table
from dclust.engine.executor import Executor
from dclust.engine.per_row import labeled
from dclust.engine.progress import NO_PROGRESS, reporting_to
from dclust.engine.reduction import Fused, Reduction
from dclust.errors import DclustWarning, InputError
from dclust.explain.profile import ClusterProfile, indices_and_profile
from dclust.files.atomic import remove_abandoned, write_atomically
from dclust.files.guard import check_page
from dclust.files.layout import (
    CONFIDENCE,
    EVIDENCE,
    LABELS,
    PAGE,
    STEPS,
    SUMMARY,
    begins_as,
    blaming,
    is_foreign,
    marked,
    read_checked,
    read_summary,
)
from dclust.io.formats.zarr import stored_rows
from dclust.io.labels.codes import side_by_side
from dclust.io.open import reopen
from dclust.pipeline.command_line import definition_in, repeating
from dclust.pipeline.steps import Definition
from dclust.report.data import Record, evidence_of_model, evidence_of_portrait, without_rows
from dclust.report.features import ClusterMeans
from dclust.report.page import page_of

# How far a run's steps agree, and how confident its labels are: from the run folder, without the input.


MAX_STEPS = 8  # the last ones: pairs grow with the square
BINS = 10
_UNIT = 2**20  # confidences are summed as whole numbers, so that no order matters


def compared(folder: Path, summary: dict[str, Any]) -> dict[str, Any]:
    names = list(summary["steps"])[-MAX_STEPS:]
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
    with reporting_to(NO_PROGRESS), Executor(Table(numbers, codes), single_pass=True) as executor:
        results = executor.reduce(Fused(reductions))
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
        return block.categorical[:, self.position]


@dataclass(frozen=True)
class _Confidence(Reduction[Array, dict[str, Any]]):
    """For each cluster of the last step: its rows in each bin, and last the sum."""

    n_clusters: int

    def map(self, block: Block) -> Array:
        known = (block.categorical[:, -1] >= 0) & ~np.isnan(block.numeric[:, 0])
        labels, values = block.categorical[known, -1].astype(np.int64), block.numeric[known, 0].clip(0, 1)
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


# The portrait of a finished run's clusters, from its input and its stored labels.


def portrayed_again(folder: Path, estimator: Estimator[Any], dataset: Dataset) -> ClusterProfile | None:
    model, labels = estimator.get_model(), stored_rows(folder / LABELS, dataset.n_rows)
    columns = model.columns
    with Executor(columns.read(dataset.table), estimator.work_per_row(columns)) as executor:
        profile = executor.reduce(Profiling(columns.category_counts))
        if model.centers is None:
            context = MetricContext(standardized(profile, estimator.scale or "none"), profile, modal=False)
        else:
            context = MetricContext(model.centers.scaling, profile, ClusterMeans.of_model(model).is_modal)
        plan = indices_and_profile(context, model.n_clusters_, seed_of(estimator.random_state))
        return executor.run(labeled(_Stored(labels), plan))[1]


@dataclass(frozen=True)
class _Stored:
    labels: StoredArray

    def __call__(self, block: Block) -> Array:
        return self.labels.read(block.start, block.start + len(block))


# A run's report.html, and report.json, the evidence that it is drawn from.


_KIND = "dclust report"


@dataclass
class Reporter:
    """Writes the report of a run in the making. Failures are only noted, and told once the run is whole."""

    is_wanted: bool = True
    hides_rows: bool = False
    failures: list[str] = field(default_factory=list)

    def command(self, definition: Definition, out: str) -> str | None:
        with self._guarded("it lacks the command"):
            return repeating(definition, out)
        return None

    def keep(self, folder: Path, estimator: Estimator[Any], portrait: ClusterProfile | None) -> None:
        """At once, for a run that is cut off after its last pass."""
        with self._guarded():
            evidence = None
            with self._guarded("it describes only the centers"):
                evidence = _evidence(estimator, portrait)
            evidence = evidence or _evidence(estimator, None)
            _store(folder, _as_shown(evidence, estimator, self.hides_rows))

    def write(self, folder: Path, final: Path, summary: Record, dataset: Dataset) -> None:
        """Into `folder`, from which it moves to `final`."""
        if not self.is_wanted and folder != final:  # an earlier attempt may have wanted one
            for name in (PAGE, EVIDENCE):
                (folder / name).unlink(missing_ok=True)
        elif self.is_wanted:
            with self._guarded():
                estimator = load(folder)
                evidence = stored_evidence(folder) or _gathered(folder, summary, estimator, dataset)
                evidence = _as_shown(evidence | compared(folder, summary), estimator, self.hides_rows)
                _store(folder, evidence)
                _check_free(final / PAGE)
                write_atomically(folder / PAGE, _page(summary, estimator, evidence))

    @contextmanager
    def telling(self) -> Iterator[None]:
        """Around the whole run, since warnings may be set to raise."""
        yield
        for failure in self.failures[-1:]:
            warnings.warn(failure, DclustWarning, stacklevel=4)

    @contextmanager
    def _guarded(self, outcome: str = "try `dclust report`") -> Iterator[None]:
        try:
            yield
        except Exception as error:  # whatever it is, the clusters matter more
            cause = str(error) if isinstance(error, InputError | OSError) else type(error).__name__
            self.failures.append(f"the run is whole, but its report failed ({cause}); {outcome}")


def rebuild(run: str, out: str | None, hide_rows: bool, storage_options: dict[str, Any] | None) -> Path:
    """The input is read only if the folder holds no evidence from its rows."""
    summary, folder = read_summary(run), Path(os.path.expanduser(run))
    path = folder / PAGE if out is None else check_page(out, folder)
    _check_free(path)
    estimator, evidence = load(folder), stored_evidence(folder) or {}
    if not evidence.get("saw_rows"):
        gathered = _gathered(folder, summary, estimator, _input_of(summary, estimator, storage_options))
        evidence = _as_shown(gathered, estimator, bool(evidence.get("hides_rows")))
    if is_new := "agreement" not in evidence:
        evidence |= compared(folder, summary)
    with blaming(f"{folder / EVIDENCE} or {SUMMARY}", f"remove {EVIDENCE}, and try again"):
        try:
            page = _page(summary, estimator, _as_shown(evidence, estimator, hide_rows))
        except TemplateError as error:
            raise ValueError(error) from error
        if is_new and out is None:
            _store(folder, _as_shown(evidence, estimator, hide_rows))
    path.parent.mkdir(parents=True, exist_ok=True)
    remove_abandoned(path.parent)
    write_atomically(path, page)
    return path


def stored_evidence(folder: Path) -> Record | None:
    if not begins_as(folder / EVIDENCE, _KIND):  # it may be a file of the user's
        return None
    return read_checked(folder / EVIDENCE, _KIND, "remove it, and use `dclust report`")


def _store(folder: Path, evidence: Record) -> None:
    if not is_foreign(folder / EVIDENCE):
        write_atomically(folder / EVIDENCE, marked(_KIND, evidence, indent=None))


def _check_free(path: Path) -> None:
    if is_foreign(path):
        raise InputError(
            f"{path}: dclust did not write it, so it stays; move it, or use `dclust report --out`"
        )


def _input_of(
    summary: Record, estimator: Estimator[Any], storage_options: dict[str, Any] | None
) -> Dataset | None:
    if (
        not estimator.method_spec().takes_features
    ):  # its columns are its members, not those of the input that it names
        return None
    if estimator.get_model().matrix:
        return None
    try:
        return reopen(summary.get("input") or {}, storage_options, estimator.get_model().columns.schema)
    except InputError as error:
        cause = str(error).rpartition(";")[0] or error
        warnings.warn(f"{cause}; the report describes only the centers", DclustWarning, stacklevel=2)
        return None


def _gathered(folder: Path, summary: Record, estimator: Estimator[Any], dataset: Dataset | None) -> Record:
    portrait = (
        None
        if dataset is None or estimator.get_model().matrix
        else portrayed_again(folder, estimator, dataset)
    )
    return _evidence(estimator, portrait)


def _evidence(estimator: Estimator[Any], portrait: ClusterProfile | None) -> Record:
    model = estimator.get_model()
    if portrait is None:
        return evidence_of_model(model)
    return evidence_of_portrait(portrait, model.columns, model.sizes)


def _as_shown(evidence: Record, estimator: Estimator[Any], hide_rows: bool) -> Record:
    if not hide_rows:
        return evidence
    return without_rows(
        evidence, centers_are_rows=estimator.model_class.centers_are_rows and not evidence["saw_rows"]
    )


def _page(summary: Record, estimator: Estimator[Any], evidence: Record) -> bytes:
    command = summary.get("command")
    if command is None and (definition := definition_in(summary)):
        command = repeating(definition, "run")
    return page_of(summary, evidence, estimator, command).encode()
