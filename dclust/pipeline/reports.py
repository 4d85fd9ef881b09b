"""This module gathers a run's report data, stores them as report.json, and writes report.html from them.

`Reporter` does so while a run is made, and `rebuild_report` does it again for `dclust report`. The data come
from the cluster profile of the last passes, or else from the model alone. How far the steps agree, and how
confident the labels are, is read from the run folder. `dclust.report` draws the page.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import combinations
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
    LABELS,
    PAGE,
    REPORT_DATA,
    STEPS,
    SUMMARY,
    begins_as,
    blaming,
    is_foreign,
    marked,
    read_checked,
    read_summary,
)
from dclust.files.locations import AnyPath, Location
from dclust.io.formats.zarr import stored_rows
from dclust.io.labels.codes import side_by_side
from dclust.io.open import reopen
from dclust.pipeline.command_line import command_to_repeat, definition_in
from dclust.pipeline.steps import Definition
from dclust.report.data import Record, data_of_model, data_of_profile, without_rows
from dclust.report.features import ClusterMeans
from dclust.report.page import page_of

MAX_STEPS = 8  # only the last ones are compared, because their pairs grow with the square
BINS = 10  # of the histogram of confidences
_UNIT = 2**20  # confidences are summed as whole numbers, so that no order matters

_KIND = "dclust report"


@dataclass
class Reporter:
    """Writes the report of a run that is being made.

    A failure of the report must not lose the clusters, so it is only noted, and becomes a warning once the
    run is whole.
    """

    is_wanted: bool = True
    hides_rows: bool = False
    failures: list[str] = field(default_factory=list)

    def command(self, definition: Definition, out: str) -> str | None:
        """Return the shell command that repeats the run, or None if it cannot be written."""
        with self._guarded("it lacks the command"):
            return command_to_repeat(definition, out)
        return None

    def store_data(
        self, folder: Location, estimator: Estimator[Any], cluster_profile: ClusterProfile | None
    ) -> None:
        """Store report.json at once, so that a run that is cut off after its last pass need not repeat it."""
        with self._guarded():
            data = None
            with self._guarded("it describes only the centers"):
                data = _report_data(estimator, cluster_profile)
            data = data or _report_data(estimator, None)
            _store(folder, _as_shown(data, estimator, self.hides_rows))

    def write(self, folder: Location, final: Location, summary: Record, dataset: Dataset) -> None:
        """Complete report.json and write report.html in `folder`, from which they will move to `final`."""
        if not self.is_wanted and folder != final:  # an earlier attempt may have wanted one
            for name in (PAGE, REPORT_DATA):
                (folder / name).unlink()
        elif self.is_wanted:
            with self._guarded():
                estimator = load(folder)
                data = stored_report_data(folder) or _gather_data(folder, estimator, dataset)
                data = _as_shown(data | _compare_steps(folder, summary), estimator, self.hides_rows)
                _store(folder, data)
                _check_free(final / PAGE)
                write_atomically(folder / PAGE, _page(summary, estimator, data))

    @contextmanager
    def warning_of_failures(self) -> Iterator[None]:
        """Warn of the last failure after the work inside. It wraps the whole run, as a warning may raise."""
        yield
        for failure in self.failures[-1:]:
            warnings.warn(failure, DclustWarning, stacklevel=4)

    @contextmanager
    def _guarded(self, outcome: str = "try `dclust report`") -> Iterator[None]:
        """Note any exception inside as a failure, with `outcome` as the end of its message, and go on."""
        try:
            yield
        except Exception as error:  # whatever it is, the clusters matter more
            cause = str(error) if isinstance(error, InputError | OSError) else type(error).__name__
            self.failures.append(f"the run is whole, but its report failed ({cause}); {outcome}")


def rebuild_report(
    run: AnyPath, out: AnyPath | None, hide_rows: bool, storage_options: dict[str, Any] | None
) -> Location:
    """Write a finished run's page again, and return its path.

    The input is read only if the stored report data were not gathered from its rows.
    """
    summary = read_summary(folder := Location.of(run, storage_options))
    path = folder / PAGE if out is None else check_page(Location.of(out, storage_options), folder)
    _check_free(path)
    estimator, data = load(folder), stored_report_data(folder) or {}
    if not data.get("saw_rows"):
        gathered = _gather_data(folder, estimator, _reopen_input(summary, estimator, storage_options))
        data = _as_shown(gathered, estimator, bool(data.get("hides_rows")))
    if is_new := "agreement" not in data:
        data |= _compare_steps(folder, summary)
    with blaming(f"{folder / REPORT_DATA} or {SUMMARY}", f"remove {REPORT_DATA}, and try again"):
        try:
            page = _page(summary, estimator, _as_shown(data, estimator, hide_rows))
        except TemplateError as error:
            raise ValueError(error) from error
        if is_new and out is None:
            _store(folder, _as_shown(data, estimator, hide_rows))
    path.parent.mkdir()
    remove_abandoned(path.parent)
    write_atomically(path, page)
    return path


def stored_report_data(folder: Location) -> Record | None:
    """Return the contents of a run's report.json, or None if dclust wrote none there."""
    if not begins_as(folder / REPORT_DATA, _KIND):  # it may be a file of the user's
        return None
    return read_checked(folder / REPORT_DATA, _KIND, "remove it, and use `dclust report`")


def _store(folder: Location, data: Record) -> None:
    """Write report.json, unless a user's file has that name."""
    if not is_foreign(folder / REPORT_DATA):
        write_atomically(folder / REPORT_DATA, marked(_KIND, data, indent=None))


def _check_free(path: Location) -> None:
    """Raise InputError if a user's file is where the page must go."""
    if is_foreign(path):
        raise InputError(
            f"{path}: dclust did not write it, so it stays; move it, or use `dclust report --out`"
        )


def _reopen_input(
    summary: Record, estimator: Estimator[Any], storage_options: dict[str, Any] | None
) -> Dataset | None:
    """Open a run's input again, or return None if its rows cannot be used to describe the clusters."""
    # The columns of a consensus are its members, not those of the input that its summary names.
    if not estimator.method_spec().takes_features or estimator.get_model().matrix:
        return None
    try:
        return reopen(summary.get("input") or {}, storage_options, estimator.get_model().columns.input_schema)
    except InputError as error:
        cause = str(error).rpartition(";")[0] or error
        warnings.warn(f"{cause}; the report describes only the centers", DclustWarning, stacklevel=2)
        return None


def _gather_data(folder: Location, estimator: Estimator[Any], dataset: Dataset | None) -> Record:
    """Return the report data of a finished run: from its input if that is given, or else from its model."""
    cluster_profile = (
        None
        if dataset is None or estimator.get_model().matrix
        else _profile_again(folder, estimator, dataset)
    )
    return _report_data(estimator, cluster_profile)


def _profile_again(folder: Location, estimator: Estimator[Any], dataset: Dataset) -> ClusterProfile | None:
    """Compute the cluster profile of a finished run from its input and its stored labels."""
    model, labels = estimator.get_model(), stored_rows(folder / LABELS, dataset.n_rows)
    columns = model.columns
    with Executor(columns.read(dataset.table), estimator.work_per_row(columns)) as executor:
        profile = executor.reduce(Profiling(columns.category_counts))
        if model.centers is None:
            context = MetricContext(standardized(profile, estimator.scale or "none"), profile, modal=False)
        else:
            context = MetricContext(model.centers.scaling, profile, ClusterMeans.of_model(model).is_modal)
        plan = indices_and_profile(context, model.n_clusters_, seed_of(estimator.random_state))
        return executor.run(labeled(_StoredLabels(labels), plan))[1]


@dataclass(frozen=True)
class _StoredLabels:
    """A function that labels a block by reading the run's `labels.zarr`."""

    labels: StoredArray

    def __call__(self, block: Block) -> Array:
        return self.labels.read(block.start, block.start + len(block))


def _report_data(estimator: Estimator[Any], cluster_profile: ClusterProfile | None) -> Record:
    """Return the report data of a cluster profile, or those of the model alone if there is no profile."""
    model = estimator.get_model()
    if cluster_profile is None:
        return data_of_model(model)
    return data_of_profile(cluster_profile, model.columns, model.sizes)


def _as_shown(data: Record, estimator: Estimator[Any], hide_rows: bool) -> Record:
    """Return the report data, without anything that would show a row of the input if `hide_rows` is set."""
    if not hide_rows:
        return data
    return without_rows(
        data, centers_are_rows=estimator.model_class.centers_are_rows and not data["saw_rows"]
    )


def _page(summary: Record, estimator: Estimator[Any], data: Record) -> bytes:
    """Render report.html. If the summary has no command, one is rebuilt from its steps."""
    command = summary.get("command")
    if command is None and (definition := definition_in(summary)):
        command = command_to_repeat(definition, "run")
    return page_of(summary, data, estimator, command).encode()


# How far a run's steps agree, and how confident its labels are.


def _compare_steps(folder: Location, summary: dict[str, Any]) -> dict[str, Any]:
    """Return the report data's `agreement` and `confidence`, from one pass over the stored results."""
    names = list(summary["steps"])[-MAX_STEPS:]
    pairs, has_confidence = list(combinations(range(len(names)), 2)), (folder / CONFIDENCE).exists()
    found: dict[str, Any] = {"agreement": None, "confidence": None}
    if not pairs and not has_confidence:
        return found
    codes = side_by_side(
        [as_column(stored_rows(folder / STEPS / name / LABELS, summary["n_rows"])) for name in names]
    )
    confidences: Any = NoColumns((summary["n_rows"], 0), codes.chunk_rows)
    reductions: list[Reduction[Any, Any]] = [
        CrossTabulation(_StepLabels(a), _StepLabels(b)) for a, b in pairs
    ]
    if has_confidence:
        confidences = as_column(stored_rows(folder / CONFIDENCE, summary["n_rows"]))
        reductions.append(_ConfidenceHistogram(summary["n_clusters"]))
    with reporting_to(NO_PROGRESS), Executor(Table(confidences, codes), single_pass=True) as executor:
        results = executor.reduce(Fused(reductions))
    if has_confidence:
        found["confidence"] = results.pop()
    if pairs:
        found["agreement"] = {"steps": names, "adjusted_rand": _rand_matrix(len(names), pairs, results)}
    return found


def _rand_matrix(
    count: int, pairs: list[tuple[int, int]], tables: list[Contingency]
) -> list[list[float | None]]:
    """Return the adjusted Rand index of each pair of steps, from their contingency tables."""
    matrix: list[list[float | None]] = [[1.0] * count for _ in range(count)]
    for (first, second), table in zip(pairs, tables, strict=True):
        matrix[first][second] = matrix[second][first] = adjusted_rand(table) if table.n > 1 else None
    return matrix


@dataclass(frozen=True)
class _StepLabels:
    """A function that returns one step's labels from a block that has a column for each step."""

    position: int

    def __call__(self, block: Block) -> Array:
        return block.categorical[:, self.position]


@dataclass(frozen=True)
class _ConfidenceHistogram(Reduction[Array, dict[str, Any]]):
    """Counts the rows in each bin of confidence, and finds the mean confidence of each cluster.

    A partial result has a row for each cluster of the last step: its counts, and then its sum.
    """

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
