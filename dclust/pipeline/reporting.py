"""A run's report.html, and report.json, the evidence that it is drawn from."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import TemplateError

from dclust.base.estimator import Estimator
from dclust.base.registry import load
from dclust.data.dataset import Dataset
from dclust.data.opening import reopen
from dclust.errors import DclustWarning, InputError
from dclust.files.atomic import remove_abandoned, write_atomically
from dclust.files.guard import check_page
from dclust.files.layout import (
    EVIDENCE,
    PAGE,
    SUMMARY,
    begins_as,
    is_foreign,
    marked,
    read_checked,
    read_summary,
)
from dclust.files.stored_json import blaming
from dclust.metrics.interpretation.portrait import Portrait
from dclust.pipeline.comparing import compared
from dclust.pipeline.portraying import portrayed_again
from dclust.pipeline.repeating import definition_in, repeating
from dclust.pipeline.steps import Definition
from dclust.report.evidence import Record
from dclust.report.hiding import without_rows
from dclust.report.matrices import evidence_of_model
from dclust.report.page import page_of
from dclust.report.portraits import evidence_of_portrait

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

    def keep(self, folder: Path, estimator: Estimator[Any], portrait: Portrait | None) -> None:
        """At once, for a run that is cut off after its last pass."""
        with self._guarded():
            evidence = None
            with self._guarded("it describes only the centres"):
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
        warnings.warn(f"{cause}; the report describes only the centres", DclustWarning, stacklevel=2)
        return None


def _gathered(folder: Path, summary: Record, estimator: Estimator[Any], dataset: Dataset | None) -> Record:
    portrait = (
        None
        if dataset is None or estimator.get_model().matrix
        else portrayed_again(folder, estimator, dataset)
    )
    return _evidence(estimator, portrait)


def _evidence(estimator: Estimator[Any], portrait: Portrait | None) -> Record:
    model = estimator.get_model()
    if portrait is None:
        return evidence_of_model(model)
    return evidence_of_portrait(portrait, model.columns, model.sizes)


def _as_shown(evidence: Record, estimator: Estimator[Any], hide_rows: bool) -> Record:
    if not hide_rows:
        return evidence
    return without_rows(
        evidence, centres_are_rows=estimator.model_class.centres_are_rows and not evidence["saw_rows"]
    )


def _page(summary: Record, estimator: Estimator[Any], evidence: Record) -> bytes:
    command = summary.get("command")
    if command is None and (definition := definition_in(summary)):
        command = repeating(definition, "run")
    return page_of(summary, evidence, estimator, command).encode()
