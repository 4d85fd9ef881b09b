"""This reader takes the files of SPSS, Stata and SAS, through pyreadstat."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.options import listed, quoted
from dclust.engine.settings import memory_budget
from dclust.errors import InputError
from dclust.io import cache
from dclust.io.formats.streams import FileSource
from dclust.io.tables.batch import Batch, Cells, Header, Part, ReadRequest, check_width, part_rows, rows_from
from dclust.io.tables.cells import as_text, from_objects, text_of
from dclust.io.text import Missing, distinct_names, matches

_PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS"}
_BYTES_PER_CELL = 40  # pyreadstat makes a Python object of each
_MAX_CHUNK_BYTES = 2**29

Labels = dict[str, str]  # the label of each code, with the code written as text


def statistics_format(head: bytes) -> str | None:
    """Return pyreadstat's name for the format of a file with these first bytes, or None for other files."""
    if head.startswith((b"$FL2@(#)", b"$FL3@(#)")):
        return "sav"
    if b"SPSSPORT" in head[:600].replace(b"\r", b"").replace(b"\n", b"")[450:]:
        return "por"
    # Before Stata 13, a file starts with its version, its byte order and the number 1.
    if head.startswith(b"<stata_dta>") or (head[1:3] in (b"\1\1", b"\2\1") and 102 <= head[0] <= 115):
        return "dta"
    if head.startswith(bytes(12) + b"\xc2\xea\x81\x60"):
        return "sas7bdat"
    return "xport" if head.startswith(b"HEADER RECORD*******LIB") else None


@dataclass
class StatisticsSource(FileSource):
    """A file of SPSS, Stata or SAS.

    The values that the file declares missing are missing, and the codes of categories are read as their
    labels.
    """

    def parts(self, request: ReadRequest) -> Iterator[Part]:
        self.details["format"] = _PROGRAMS[self._format]
        metadata = self._read(metadataonly=True)[1]
        variables = list(metadata.column_names)
        check_width(len(variables), self.place)
        names = dict(zip(variables, distinct_names(variables), strict=True))
        labels = self._labels_in_use(metadata, names, request)
        header = Header(tuple(names.values()), textual=frozenset(names[variable] for variable in labels))
        first, size = 0, part_rows(len(variables))
        for chunk in self._chunks(metadata, variables):
            for start in range(0, len(chunk[variables[0]]), size):
                columns = {
                    name: pa.concat_arrays([cells[start : start + size]]) for name, cells in chunk.items()
                }
                yield partial(self._batch, header, columns, labels, first)
                first += len(columns[variables[0]])
        request.advance(self.size)

    def _batch(
        self, header: Header, columns: dict[str, Cells], labels: dict[str, Labels], first: int
    ) -> Batch:
        cells = [
            self._labeled(codes, labels[variable]) if variable in labels else codes
            for variable, codes in columns.items()
        ]
        return Batch(header, cells, len(cells[0]), rows_from(self.place, first))

    def _labeled(self, codes: Cells, labels: Labels) -> Cells:
        """Replace each code that has a label with it. A code that the user calls missing stays as it is."""
        texts = as_text(codes)
        kept = {code: label for code, label in labels.items() if code not in self._missing_codes}
        positions = pc.index_in(texts, pa.array(list(kept), pa.string()))
        return pc.coalesce(pa.array(list(kept.values()), pa.string()).take(positions), texts)

    @cached_property
    def _missing_codes(self) -> set[str]:
        return set(Missing.of(self.options.na).chosen)

    def _labels_in_use(self, metadata: Any, names: dict[str, str], request: ReadRequest) -> dict[str, Labels]:
        """Return the value labels of the variables that hold categories, and not measurements."""
        labels = {
            variable: {str(text_of(code)): label for code, label in known.items() if label.strip()}
            for variable, known in metadata.variable_value_labels.items()
        }
        declared = matches([names[variable] for variable in labels], list(request.categorical))
        chosen = {
            variable for variable in labels if request.categorical.get(declared.get(names[variable], ""))
        }
        doubtful = [variable for variable in labels if names[variable] not in declared]
        examples = {}
        for variable, codes in self._different_codes(metadata, doubtful, labels).items():
            if _are_categories(codes, labels[variable]):
                chosen.add(variable)
            elif labeled := codes & set(labels[variable]):
                examples[names[variable]] = max(labeled), labels[variable][max(labeled)]
        if examples:
            code, label = next(iter(examples.values()))
            self.note(
                f"only some values of {listed(list(examples))} have labels, such as {quoted(label)} for "
                f"{code}, so the codes are read; if one stands for a missing value, name it in --na."
            )
        return {variable: known for variable, known in labels.items() if variable in chosen}

    def _different_codes(
        self, metadata: Any, variables: list[str], labels: dict[str, Labels]
    ) -> dict[str, set[str]]:
        """Return each variable's values that have a label, and a few of those that have none."""
        found: dict[str, set[str]] = {variable: set() for variable in variables}
        for chunk in self._chunks(metadata, variables) if variables else ():
            for variable, cells in chunk.items():
                codes = found[variable] | set(as_text(cells.unique()).drop_null().to_pylist())
                codes -= {"", *self._missing_codes}
                found[variable] = codes & set(labels[variable]) | set(
                    sorted(codes - set(labels[variable]))[:2]
                )
        return found

    def _chunks(self, metadata: Any, variables: list[str]) -> Iterator[dict[str, Cells]]:
        """Yield the columns of these variables, for one range of rows after another."""
        # Chunks are large, since a compressed file is read from its start to reach each one.
        size = max(
            int(min(memory_budget() / 8, _MAX_CHUNK_BYTES)) // (_BYTES_PER_CELL * max(len(variables), 1)), 16
        )
        stated, done = metadata.number_rows, 0
        while variables and (not stated or done < stated):
            values = self._read(usecols=variables, row_offset=done, row_limit=size)[0]
            kinds = metadata.readstat_variable_types
            chunk = {variable: _cells(values.pop(variable, []), kinds[variable]) for variable in variables}
            n_rows = len(chunk[variables[0]])
            done += n_rows
            yield chunk
            if n_rows < size:
                break
        if variables and stated and done < stated:
            raise self._damaged(f"it has {done:,} of its {stated:,} rows")

    def _read(self, **arguments: Any) -> tuple[dict[str, Any], Any]:
        """Call pyreadstat's reader for this format, and return its values and metadata."""
        try:
            import pyreadstat
        except ImportError as error:
            raise InputError(
                f"{self.place}: {_PROGRAMS[self._format]} files need pyreadstat; run `pip install pyreadstat`"
            ) from error
        if self.options.encoding and self._format != "por":
            arguments["encoding"] = self.options.encoding
        read = getattr(pyreadstat, f"read_{self._format}")
        try:
            values, metadata = read(self._local_copy[0], output_format="dict", **arguments)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            raise self._damaged(str(error)) from error
        return values, metadata

    def _damaged(self, cause: str) -> InputError:
        return InputError(
            f"{self.place}: the {_PROGRAMS[self._format]} file cannot be read ({cause}); "
            "copy or save it again, or check --encoding"
        )

    @cached_property
    def _format(self) -> str:
        return str(statistics_format(self.payload.head(1024)))

    @cached_property
    def _local_copy(self) -> tuple[str, object]:
        """Return a path that pyreadstat can open, and what keeps a copy of a remote or packed file there."""
        payload = self.payload
        if not (payload.location.is_url or payload.compression or payload.member):
            return payload.location.url, None

        def copy(folder: Path) -> None:
            with payload.open() as stream, (folder / "copy").open("wb") as file:
                shutil.copyfileobj(stream, file)

        entry = cache.scratch_entry(copy)
        return str(entry.folder / "copy"), entry


def _cells(values: Any, kind: str) -> Cells:
    """Convert the values that pyreadstat returns for one variable to an Arrow array."""
    values = values.tolist() if isinstance(values, np.ndarray) else values
    try:
        cells = pa.array(values, from_pandas=True)
    except pa.ArrowException:
        cells = from_objects([None if value != value else value for value in values])
    # Stata's floats have single precision, and would be exported as 5.099999904632568.
    return cells.cast(pa.float32()) if kind == "float" and pa.types.is_floating(cells.type) else cells


def _are_categories(codes: set[str], labels: Labels) -> bool:
    """Tell categories from a scale with labeled ends, and from a measurement with a few labeled codes."""
    unlabeled = codes - set(labels)
    if len(unlabeled) != 1 or len(codes) < 3:
        return not unlabeled
    # One code may have been forgotten, but one between the others is the middle of a scale.
    return unlabeled.pop() in (min(codes, key=_size), max(codes, key=_size))


def _size(code: str) -> float:
    """Return a code's number for sorting. Codes that are text come last."""
    try:
        return float(code)
    except ValueError:
        return math.inf
