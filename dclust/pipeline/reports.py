"""This module gathers a run's report data, stores them as report.json, and writes report.html from them.

`Reporter` does so while a run is made, and `rebuild_report` does it again for `dclust report`. The data come
from the cluster profile of the last passes, or else from the model alone. How far the steps agree, and how
confident the labels are, is read from the run folder. `dclust.report` draws the page. `cluster_names`
and `profile_table` give the same data to exports.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from jinja2 import TemplateError

from dclust.algorithms.contingency import Contingency, CrossTabulation, adjusted_rand
from dclust.base.estimator import Estimator
from dclust.base.registry import load
from dclust.data.dataset import Dataset
from dclust.data.records import Record
from dclust.data.views import NoColumns, as_column
from dclust.engine.block import Array, Block, Table
from dclust.engine.executor import Executor
from dclust.engine.per_row import ColumnLabels, StoredLabels
from dclust.engine.progress import NO_PROGRESS, reporting_to
from dclust.engine.reduction import ArraySum, Fused, Reduction
from dclust.errors import DclustWarning, InputError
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
from dclust.files.names import read_names
from dclust.io.described import Described, open_described
from dclust.io.formats.zarr import stored_rows
from dclust.io.labels.codes import side_by_side
from dclust.io.open import reopen
from dclust.pipeline.command_line import command_to_repeat, commands_of_candidates, definition_in
from dclust.pipeline.steps import Definition
from dclust.report.data import data_of_model, upgraded, without_rows
from dclust.report.gathering import data_of_scores
from dclust.report.names import names_in, numbered
from dclust.report.noise import with_noise_counted
from dclust.report.page import page_of
from dclust.report.profiles import ProfileTable, table_of
from dclust.report.raster import raster_data
from dclust.report.scoring import Scores, score_again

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
    describe: tuple[str, ...] = ()  # the columns to describe the clusters by
    described: Described = field(default_factory=Described)  # those columns, once they are opened
    failures: list[str] = field(default_factory=list)

    def open(self, dataset: Dataset, storage_options: dict[str, Any] | None) -> None:
        """Open the columns to describe. This is before the fit, so a mistake in them may still raise."""
        if self.is_wanted:
            self.described = open_described(dataset, self.describe, storage_options)

    def command(self, definition: Definition, out: str) -> str | None:
        """Return the shell command that repeats the run, or None if it cannot be written."""
        with self._guarded("it lacks the command"):
            return command_to_repeat(definition, out)
        return None

    def add_candidate_commands(self, results: dict[str, Record], definition: Definition, out: str) -> None:
        """Give each candidate of the steps that chose their method the shell command that fits it."""
        for result in (each for each in results.values() if "method_choice" in each):
            with self._guarded("it lacks the commands of the candidates"):
                commands = commands_of_candidates(definition, result, out)
                for candidate, command in zip(result["method_choice"]["candidates"], commands, strict=True):
                    candidate["command"] = command

    def store_data(
        self,
        folder: Location,
        estimator: Estimator[Any],
        scores: Scores,
        dataset: Dataset,
    ) -> None:
        """Store report.json at once, so that a run that is cut off after its last pass need not repeat it."""
        with self._guarded():
            data = None
            with self._guarded("it describes only the centers"):
                data = _report_data(estimator, scores, dataset, self.described)
            data = data or data_of_model(estimator.get_model())
            _store(folder, _as_shown(data, estimator, self.hides_rows))

    def write(self, folder: Location, final: Location, summary: Record, dataset: Dataset) -> None:
        """Complete report.json and write report.html in `folder`, from which they will move to `final`."""
        if not self.is_wanted and folder != final:  # an earlier attempt may have wanted one
            for name in (PAGE, REPORT_DATA):
                (folder / name).unlink()
        elif self.is_wanted:
            with self._guarded():
                estimator = load(folder)
                data = stored_report_data(folder) or _gather_data(folder, estimator, dataset, self.described)
                data = _as_shown(data | _compare_steps(folder, summary), estimator, self.hides_rows)
                _store(folder, data)
                _check_free(final / PAGE)
                write_atomically(folder / PAGE, _page(folder, summary, estimator, data))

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
    run: AnyPath,
    out: AnyPath | None,
    hide_rows: bool,
    storage_options: dict[str, Any] | None,
    describe: Sequence[str] = (),
) -> Location:
    """Write a finished run's page again, and return its path.

    The input is read only if the stored report data were not gathered from its rows, or if `describe`
    names columns, which then take the place of the run's own described ones.
    """
    summary = read_summary(folder := Location.of(run, storage_options))
    path = folder / PAGE if out is None else check_page(Location.of(out, storage_options), folder)
    _check_free(path)
    estimator, data = load(folder), stored_report_data(folder) or {}
    if describe or not data.get("saw_rows"):
        dataset = _reopen_input(summary, estimator, storage_options, is_needed=bool(describe))
        names = describe or summary.get("describe") or ()
        described = Described() if dataset is None else open_described(dataset, names, storage_options)
        gathered = _gather_data(folder, estimator, dataset, described)
        data = _as_shown(gathered, estimator, bool(data.get("hides_rows")))
    if is_new := "agreement" not in data:
        data |= _compare_steps(folder, summary)
    with blaming(f"{folder / REPORT_DATA} or {SUMMARY}", f"remove {REPORT_DATA}, and try again"):
        try:
            page = _page(folder, summary, estimator, _as_shown(data, estimator, hide_rows))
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
    remedy = "remove it, and use `dclust report`"
    data = read_checked(folder / REPORT_DATA, _KIND, remedy)
    with blaming(folder / REPORT_DATA, remedy):
        if data is not None and len((data := upgraded(data))["names"]) != len(data["sizes"]):
            raise ValueError("its names are not those of its clusters")
    return data and {key: value for key, value in data.items() if key not in ("format", "format_version")}


def report_data_of(run: AnyPath) -> Record:
    """Return a run's report data or, if it has none, what its model alone tells. No input is read."""
    if data := stored_report_data(Location.of(run)):
        return data
    model = load(run).get_model()
    if model.centers is not None or model.matrix:
        return data_of_model(model)
    names = list(map(numbered, range(model.n_clusters_)))
    profiles: Record = {"clusters": [], "features": []}
    data = {"sizes": model.sizes.tolist(), "clusters": [], "names": names, "profiles": profiles, "signs": []}
    return with_noise_counted(data, model.n_noise_)


def cluster_names(run: AnyPath) -> list[str]:
    """Return the name of each cluster of a run: the one that the user gave it, or else its automatic one."""
    return names_in(report_data_of(run), read_names(run))


def profile_table(run: AnyPath) -> ProfileTable:
    """Return a table of each cluster's name, size and figures in the input's units, for a spreadsheet."""
    data = report_data_of(run)
    with blaming(Location.of(run) / REPORT_DATA, "remove it, and use `dclust report`"):
        return table_of(data, names_in(data, read_names(run)))


def _store(folder: Location, data: Record) -> None:
    """Write report.json, unless a user's file has that name."""
    if not is_foreign(folder / REPORT_DATA):
        write_atomically(folder / REPORT_DATA, marked(_KIND, data, indent=None))


def _check_free(path: Location) -> None:
    """Raise InputError if a user's file is where the page must go."""
    if is_foreign(path):
        raise InputError(
            f"{path}: dclust did not write it, so it is not replaced; move it, or use `dclust report --out`"
        )


def _reopen_input(
    summary: Record, estimator: Estimator[Any], storage_options: dict[str, Any] | None, *, is_needed: bool
) -> Dataset | None:
    """Open a run's input again. If its rows cannot be used, return None, or with `is_needed` raise."""
    model = estimator.get_model()
    # The columns of a consensus are its members, not those of the input that its summary names.
    if not estimator.method_spec().takes_features or model.matrix:
        if is_needed:
            raise InputError("the run clustered labels or a matrix, and has no columns; drop --describe")
        return None
    try:
        return reopen(summary.get("input") or {}, storage_options, model.columns.input_schema)
    except InputError as error:
        cause = str(error).rpartition(";")[0] or error
        if is_needed:
            raise InputError(f"{cause}; --describe needs the run's input as it was") from error
        warnings.warn(f"{cause}; the report describes only the centers", DclustWarning, stacklevel=2)
        return None


def _gather_data(
    folder: Location, estimator: Estimator[Any], dataset: Dataset | None, described: Described
) -> Record:
    """Return the report data of a finished run: from its input if that is given, or else from its model."""
    if dataset is None or estimator.get_model().matrix:
        return data_of_model(estimator.get_model())
    labels = StoredLabels(stored_rows(folder / LABELS, dataset.n_rows))
    scores = score_again(estimator, dataset, labels, described)
    return _report_data(estimator, scores, dataset, described)


def _report_data(estimator: Estimator[Any], scores: Scores, dataset: Dataset, described: Described) -> Record:
    """Return the report data of the last passes, or those of the model alone if they made no profile."""
    model = estimator.get_model()
    if scores.profiled_sizes is None:
        return data_of_model(model)
    sizes = np.append(model.sizes, model.n_noise_) if model.n_noise_ else model.sizes
    return data_of_scores(scores, estimator, sizes, dataset, described)


def _as_shown(data: Record, estimator: Estimator[Any], hide_rows: bool) -> Record:
    """Return the report data, without anything that would show a row of the input if `hide_rows` is set."""
    if not hide_rows:
        return data
    return without_rows(
        data, centers_are_rows=estimator.model_class.centers_are_rows and not data["saw_rows"]
    )


def _page(folder: Location, summary: Record, estimator: Estimator[Any], data: Record) -> bytes:
    """Render report.html. If the summary has no command, one is rebuilt from its steps."""
    command = summary.get("command")
    if command is None and (definition := definition_in(summary)):
        command = command_to_repeat(definition, "run")
    return page_of(summary, data, estimator, command, read_names(folder)).encode()


# How far a run's steps agree, and how confident its labels are.


def _compare_steps(folder: Location, summary: dict[str, Any]) -> dict[str, Any]:
    """Return the report data's `agreement`, `confidence` and any `raster`, from the stored results."""
    names = list(summary["steps"])[-MAX_STEPS:]
    pairs, has_confidence = list(combinations(range(len(names)), 2)), (folder / CONFIDENCE).exists()
    found: dict[str, Any] = {"agreement": None, "confidence": None}
    if grid := summary["input"].get("grid"):
        found["raster"] = raster_data(grid, stored_rows(folder / LABELS, summary["n_rows"]))
    if not pairs and not has_confidence:
        return found
    codes = side_by_side(
        [as_column(stored_rows(folder / STEPS / name / LABELS, summary["n_rows"])) for name in names]
    )
    confidences: Any = NoColumns((summary["n_rows"], 0), codes.chunk_rows)
    has_noise = [bool(summary["steps"][name].get("n_noise")) for name in names]
    reductions: list[Reduction[Any, Any]] = [
        CrossTabulation(ColumnLabels(a), ColumnLabels(b), counts_noise=has_noise[a] or has_noise[b])
        for a, b in pairs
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
class _ConfidenceHistogram(ArraySum[dict[str, Any]]):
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

    def finish(self, partial: Array) -> dict[str, Any]:
        counts, sums = partial[:, :-1], partial[:, -1].tolist()
        rows = counts.sum(axis=1).tolist()
        return {
            "bins": counts.sum(axis=0).tolist(),
            "means": [
                total / _UNIT / count if count else None for total, count in zip(sums, rows, strict=True)
            ],
        }
