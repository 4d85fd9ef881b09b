"""`dclust predict`, `dclust export` and a pipeline's key `export` all write an `Export`.

A `Request` says what the user asked for. The name of its output picks one of the `FORMATS`, whose writer
takes from the export what it needs, or else a folder of shards. Every output appears whole or not at all.
"""

import hashlib
import json
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from dclust._version import __version__
from dclust.base.estimator import Estimator
from dclust.base.registry import load
from dclust.data.dataset import Dataset, Schema
from dclust.data.options import ReadOptions
from dclust.data.views import NoColumns, slice_of
from dclust.engine.arrays import chunk_rows_of
from dclust.engine.block import AnyArray, Table
from dclust.engine.grid import LABEL, Grid
from dclust.engine.progress import current_progress
from dclust.engine.ranges import RangeReader, Span
from dclust.engine.reduction import Reduction
from dclust.errors import InputError
from dclust.files.atomic import replacing
from dclust.files.faults import ChangeCheck, UnreachableError
from dclust.files.guard import check_folder_output, check_output, recorded_files
from dclust.files.layout import LABELS, SUMMARY, read_summary, whole_run
from dclust.files.locations import AnyPath, Location
from dclust.files.names import read_names
from dclust.files.shard_folder import ShardFolder, check_shard_folder, is_finished
from dclust.io.formats.zarr import stored_rows
from dclust.io.open import open_dataset, remembered_options, reopen
from dclust.io.parsed import parsed_file_snapshots
from dclust.io.row_results import ResultColumn, RowResults, bytes_per_row
from dclust.pipeline.added_columns import ROW, added_columns, parse_added
from dclust.pipeline.log import Lock, locked

if TYPE_CHECKING:  # these import Arrow, which labels alone do not need
    from dclust.io.kept_columns import KeptColumns
    from dclust.io.labeled_rows import ExportedRows


@dataclass(frozen=True)
class Request:
    """What the user has asked to be written, and where."""

    out: Location
    overwrite: bool = False
    keep: tuple[str, ...] | None = None  # the input's columns; None for all
    add: tuple[str, ...] = ()
    partition_by: str | None = None
    dialect: str | None = None
    table: str | None = None
    may_be_done: bool = False  # a folder that already holds this very export is then left as it is

    @property
    def is_folder(self) -> bool:
        """Whether the output is a folder of shards. Spark's users often name such a folder x.parquet."""
        suffix, has_slash = self.out.suffix, self.out.given.endswith("/")
        if suffix == ".parquet":
            return has_slash or self.partition_by is not None
        return suffix not in FORMATS and (has_slash or not suffix)

    @property
    def holds_rows(self) -> bool:
        """Whether the output is of the rows, and not of the model."""
        return self.is_folder or FORMATS[self.out.suffix].holds_rows

    def check_flags(self) -> None:
        """Raise InputError if the output has no known format, or if a flag is wrong or of no use for it."""
        if not self.is_folder and self.out.suffix not in FORMATS:
            raise InputError(
                f"{self.out}: the name must end in {', '.join(FORMATS)}, which sets the format, "
                "or in / for a folder of Parquet shards"
            )
        taken = _FLAGS_OF_SHARDS if self.is_folder else FORMATS[self.out.suffix].flags
        for flag in ("keep", "add", "partition_by", "dialect", "table"):
            if flag not in taken and getattr(self, flag) != getattr(Request, flag):
                places = [suffix for suffix, each in FORMATS.items() if flag in each.flags]
                places += ["a folder/"] * (flag in _FLAGS_OF_SHARDS)
                raise InputError(
                    f"{self.out}: --{flag.replace('_', '-')} does not apply to this format; "
                    f"leave it out, or write to {' or '.join(places)}"
                )
        if self.partition_by not in (None, LABEL):
            raise InputError(
                f"--partition-by {self.partition_by}: rows can be partitioned only by {LABEL}, as other "
                f"columns may make too many partitions; give {LABEL}, and --keep the column"
            )
        parse_added(self.add)

    def check(self, inputs: Sequence[AnyPath]) -> None:
        """Raise InputError if the output cannot be written, or would harm one of these inputs."""
        self.check_flags()
        if self.is_folder:
            check_folder_output(self.out, inputs)
            check_shard_folder(self.out, self.overwrite or self.may_be_done)
        else:
            check_output(self.out, self.overwrite, tuple(FORMATS), inputs)


@dataclass
class Export:
    """The rows of an input with their results, or a model, on their way to one output.

    Nothing is read until a writer asks for it, so a writer can first refuse what it cannot hold.
    """

    request: Request
    run: Location  # a run, a step of one, or a saved model
    open_input: Callable[[Schema | None], Dataset]  # with the columns of a model, if it is given those
    labels: AnyArray | None = None  # those that the run has stored; None to predict them
    extra: Reduction[Any, Any] | None = None  # shares the pass that labels the rows, and gets labeled blocks
    extra_result: Any = field(default=None, init=False)  # None if no row had to be labeled
    _exits: ExitStack = field(default_factory=ExitStack, init=False)  # closed before the output appears
    _scratch: Path = field(init=False)

    @classmethod
    def of_run(cls, request: Request, run: Location, storage_options: dict[str, Any] | None) -> Self:
        """Prepare to write the rows that a run was fitted on, with the labels that it gave them."""
        if not (whole_run(run) / SUMMARY).is_file():
            raise InputError(f"{run}: not a finished run; give the folder that `dclust fit` wrote")
        summary = read_summary(whole_run(run))
        labels = stored_rows(run / LABELS, summary["n_rows"])
        export = cls(request, run, partial(reopen, summary["input"], storage_options), labels)
        export.check()
        return export

    @classmethod
    def of_prediction(cls, request: Request, run: Location, source: Any, options: ReadOptions) -> Self:
        """Prepare to label new rows with the model of a run, or with a saved model."""
        request.check_flags()
        if not request.holds_rows:
            raise InputError(
                f"{request.out}: this format holds a run's model, and no rows; use `dclust export`, "
                "or write to another format, such as .zarr for the labels"
            )
        export = cls(request, run, lambda like: open_dataset(source, options, like))
        export.estimator.get_model().require_features(
            remedy="fit a matrix that includes them; `dclust export` writes the run's labels"
        )
        if export.summary and export.summary["input"]:
            options = remembered_options(export.summary["input"], options)
        export.check(source if isinstance(source, list) else [source])
        return export

    @cached_property
    def summary(self) -> dict[str, Any] | None:
        """The run's summary, or None for a saved model or a step of an unfinished run."""
        run = whole_run(self.run)
        return read_summary(run) if (run / SUMMARY).is_file() else None

    @cached_property
    def estimator(self) -> Estimator[Any]:
        """The fitted estimator."""
        estimator: Estimator[Any] = load(self.run)
        return estimator

    @cached_property
    def names(self) -> tuple[str | None, ...]:
        """The name of each cluster as the report shows it, or () if the user has named none."""
        from dclust.pipeline.reports import cluster_names

        return tuple(cluster_names(self.run)) if read_names(self.run) else ()

    @cached_property
    def dataset(self) -> Dataset:
        """The input. Where the model is to measure its rows, it has the model's columns."""
        if self.labels is None:
            return self.open_input(self._schema)
        # Parquet is opened for a model without a read of its rows. Else the cache may hold the fit's reading.
        files = recorded_files(self.summary["input"]) if self.summary else []
        is_parquet = files and all(file.endswith(".parquet") for file in files)
        # With the model's vocabulary, the words of documents need not be counted again.
        is_text = self.summary and "text" in self.summary["input"].get("options", {})
        dataset = self.open_input(self._schema if (is_parquet or is_text) and self._takes_input else None)
        if self._needs_features and dataset.schema != self._schema:
            dataset = self.open_input(self._schema)
        if self.labels.shape[0] != dataset.n_rows:
            raise InputError(
                f"{dataset.table.form.place}: it has {dataset.n_rows:,} rows, but there are "
                f"{self.labels.shape[0]:,} labels; label it anew with `dclust predict`"
            )
        return dataset

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.dataset.n_rows if self.labels is None else int(self.labels.shape[0])

    @property
    def grid(self) -> Grid | None:
        """The grid of the input, if it is a labeled array. No other input of a run is opened for this."""
        may_have = self.labels is None or (self.summary and "grid" in self.summary["input"])
        return self.dataset.table.grid if may_have else None

    @cached_property
    def columns(self) -> dict[str, ResultColumn]:
        """The results of each row, by name: its label, and then what is to be added."""
        predictor = self.estimator.get_model().predictor() if self.labels is None else None
        columns = {LABEL: ResultColumn(np.dtype(np.int32), None, predictor, self.labels)}
        if not self.request.add:
            return columns
        has_features = self.labels is None or self._takes_input
        added = parse_added(self.request.add)
        return columns | added_columns(added, self.estimator, self._stored, has_features=has_features)

    def check(self, inputs: Sequence[AnyPath] = ()) -> None:
        """Raise InputError for what is wrong with the request, before any row is read."""
        fitted_on = recorded_files(self.summary["input"] or {}) if self.summary else []
        self.request.check([self.run, *fitted_on, *inputs])
        _ = self.columns

    def write(self) -> None:
        """Write the output."""
        out = self.request.out
        if self.labels is None:  # only now is it known which files the input stands for
            self.request.check(recorded_files(self.dataset.recipe))
        if self.request.is_folder:
            self._write_shards()
            return
        with replacing(out) as path, self._exits:
            self._scratch = Path(self._exits.enter_context(tempfile.TemporaryDirectory(dir=path.parent)))
            FORMATS[out.suffix].write(self, path)

    # For the writers of single files.

    def results(self) -> dict[str, AnyArray]:
        """Return each result of the rows as a stored array, by name. Call this once: it makes the pass."""
        results = self._row_results()
        with ChangeCheck(results.reader.table):
            arrays, partials = results.collect(self._scratch)
        self._finish_extra(partials)
        current_progress().begin(f"Writing {self.request.out}", self.n_rows)
        return arrays

    def rows(self) -> "ExportedRows":
        """Return the rows with their kept columns and their results. It calls `results`."""
        from dclust.io.labeled_rows import ExportedRows

        if kept := self._kept():
            self._exits.enter_context(self._input_check())
        return ExportedRows(kept, self.results(), self.names)

    # Shards.

    def _write_shards(self) -> None:
        """Have the workers write the shards that are missing, and mark the folder as whole."""
        from dclust.io.partitions import check_partitions, write_partitions
        from dclust.io.shards import ShardRows, full_shard_rows, shard_spans, write_shards

        request, kept = self.request, self._kept()
        n_clusters = self.estimator.get_model().n_clusters_ if request.partition_by else None
        check_partitions(n_clusters or 0, request.out)
        input_bytes = max(self.dataset.table.row_bytes, kept.row_bytes if kept else 0)
        row_bytes = input_bytes + bytes_per_row(self.columns)
        spans = shard_spans(self.dataset, row_bytes)
        identity = self._identity(spans)
        if request.may_be_done and not request.overwrite and is_finished(request.out, identity):
            return
        results = self._row_results()
        with _locked_folder(request.out) as lock:
            folder = replace(request.out, fence=lock.check)
            shards = ShardFolder.claim(folder, identity, len(spans), n_clusters, request.overwrite)
            rows = ShardRows(shards, spans, results, self.names)
            with self._discarding_if_bad(shards):
                if n_clusters is None:
                    names, partials = write_shards(rows, kept)
                else:
                    names, partials = write_partitions(rows, kept, full_shard_rows(row_bytes))
            lock.confirm()
            shards.commit(names)
        self._finish_extra(partials)

    @contextmanager
    def _discarding_if_bad(self, shards: ShardFolder) -> Iterator[None]:
        """Remove the shards if the input changes meanwhile, or if it is found faulty before any is written.

        After any other failure they stay, so that the export can continue.
        """
        check = self._input_check()
        try:
            with check:
                yield
        except UnreachableError:
            raise
        except InputError:
            with suppress(OSError, InputError):
                if _has_changed(check) or not shards.has_progress():
                    shards.discard()
            raise

    def _identity(self, spans: Sequence[Span]) -> str:
        """Return a digest of all that the shards depend on. Memory, threads and workers are no part of it."""
        request, (description, arrays) = self.request, self.estimator.to_saved()
        asked = [request.keep, parse_added(request.add), request.partition_by, self.names]
        facts = [__version__, self.dataset.recipe, description, self.labels is None, asked, spans]
        digest = hashlib.sha256(json.dumps(facts, default=str).encode())
        for name in sorted(arrays):
            digest.update(arrays[name].tobytes())
        return digest.hexdigest()[:32]

    # For both single files and shards.

    @property
    def _schema(self) -> Schema:
        schema: Schema = self.estimator.get_model().columns.input_schema
        return schema

    @property
    def _takes_input(self) -> bool:
        """Whether the model's columns are those of the run's input. Those of a consensus are its members."""
        return self.estimator.method_spec().takes_features and not self.estimator.get_model().matrix

    @property
    def _needs_features(self) -> bool:
        return any(column.function is not None for name, column in self.columns.items() if name != ROW)

    def _row_results(self) -> RowResults:
        """Return what computes the results. It reads the input only if one of them needs that."""
        if self._needs_features:
            encoding = self.estimator.get_model().columns
            table = (encoding.read_new if self.labels is None else encoding.read)(self.dataset.table)
            work = self.estimator.work_per_row(encoding)
        else:
            table, work = Table(NoColumns((self.n_rows, 0), chunk_rows_of(self.labels))), 1
        return RowResults(RangeReader.of(table, work, bytes_per_row(self.columns)), self.columns, self.extra)

    def _stored(self, name: str) -> AnyArray | None:
        """Return the array of one of the model's outputs, if these are a run's own rows and it has one."""
        place = self.run / f"{name}.zarr"
        if self.labels is None or not (place / "zarr.json").is_file():
            return None
        return stored_rows(place, self.n_rows, is_vector=False)

    def _kept(self) -> "KeptColumns | None":
        from dclust.io.kept_columns import KeptColumns, has_columns_to_keep

        keep = self.request.keep
        if keep == () or (keep is None and not has_columns_to_keep(self.dataset)):
            return None
        return KeptColumns(self.dataset, keep)

    def _input_check(self) -> ChangeCheck:
        """Return the check that the files, which are read again, still hold the rows that were labeled."""
        snapshots = parsed_file_snapshots(self.dataset, "start again when nothing writes to it")
        return ChangeCheck((self.dataset.table, *snapshots))

    def _finish_extra(self, partials: list[Any]) -> None:
        if self.extra and partials:
            self.extra_result = self.extra.finish(*partials)


def _has_changed(check: ChangeCheck) -> bool:
    try:
        check.run()
    except UnreachableError:
        raise
    except InputError:
        return True
    return False


@contextmanager
def _locked_folder(folder: Location) -> Iterator[Lock]:
    """Hold the lock of a folder, which is made if need be, and removed again if it stays empty."""
    created = [] if folder.is_url else [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir()
    try:
        with locked(folder, str(folder)) as lock:
            yield lock
    finally:
        for each in created:
            each.remove_if_empty()


# The formats of single files.


class Format(NamedTuple):
    """A format of output, which is known by its suffix."""

    write: Callable[[Export, Path], None]  # to a local path, whose file or folder then becomes the output
    flags: tuple[str, ...] = ()  # the fields of a request that apply to it
    holds_rows: bool = True  # or else it describes the model, and `predict` has no use for it


def _csv(export: Export, path: Path) -> None:
    from dclust.io.writers import write_csv

    write_csv(export.rows().tables(typed=False), path)


def _parquet(export: Export, path: Path) -> None:
    from dclust.io.writers import write_parquet

    write_parquet(export.rows().tables(typed=True), path)


def _zarr(export: Export, path: Path) -> None:
    """Write a map if the input is a labeled array, and else the labels alone as one array."""
    from dclust.io.writers import write_labels

    if export.grid:
        _map(export, path)
    elif export.request.add:
        raise InputError(
            f"{export.request.out}: --add does not apply to this format, "
            "unless the input is a labeled array; leave it out, or write to .parquet or .nc"
        )
    else:
        write_labels(export.results()[LABEL], path)


def _map(export: Export, path: Path) -> None:
    from dclust.io.cubes.maps import check_libraries, write_map

    check_libraries(path)
    write_map(export.grid, export.results(), path, export.names)


def _centers(export: Export, path: Path) -> None:
    """Write the centers as an array of clusters x columns, in the input's units."""
    model = export.estimator.get_model()
    if (centers := model.cluster_centers_) is None or model.matrix:
        raise InputError(f"{export.run}: its model has no centers; export its rows or its labels instead")
    if centers.dtype.kind != "f":
        raise InputError(
            f"{export.run}: its centers hold categories, and .npy is for numbers; use its centers.csv"
        )
    with path.open("wb") as file:
        np.save(file, np.ascontiguousarray(centers.toarray() if hasattr(centers, "toarray") else centers))


def _workbook(export: Export, path: Path) -> None:
    """Write the rows and the clusters' profiles. The profiles are the fit's, with counts of new rows."""
    from dclust.io.workbook import check_workbook, write_workbook
    from dclust.pipeline.reports import profile_table

    check_workbook(export.n_rows, place := str(export.request.out))
    profiles, rows = profile_table(export.run), export.rows()
    if export.labels is None:
        labels = slice_of(rows.results[LABEL], 0, export.n_rows)
        profiles = profiles.with_new_sizes(dict(enumerate(np.bincount(labels + 1).tolist(), -1)))
    write_workbook(path, place, rows.tables(typed=True), profiles)


def _sql(export: Export, path: Path) -> None:
    from dclust.sql.scoring import to_sql

    request, recipe = export.request, export.summary["input"] if export.summary else export.dataset.recipe
    # The name of a database or of a pipe is not that of a table.
    stems = [
        "" if file.get("captured") else Location.of(file["path"]).name.partition(".")[0]
        for file in recipe.get("files") or ()
    ]
    table = (
        (stems[0] if len(stems) == 1 and stems[0] else "input") if request.table is None else request.table
    )
    dialect, na = request.dialect or "duckdb", recipe.get("options", {}).get("na") or ()
    path.write_bytes(f"{to_sql(export.estimator.get_model(), dialect, table, export.names, na)}\n".encode())


_FLAGS_OF_SHARDS = ("keep", "add", "partition_by")
FORMATS = {
    ".csv": Format(_csv, ("keep", "add")),
    ".parquet": Format(_parquet, ("keep", "add")),
    ".zarr": Format(_zarr, ("add",)),
    ".nc": Format(_map, ("add",)),
    ".xlsx": Format(_workbook, ("keep", "add")),
    ".npy": Format(_centers, holds_rows=False),
    ".sql": Format(_sql, ("dialect", "table"), holds_rows=False),
}
