"""A parsed table remembers its input, so that the columns which were left out can be read again."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dclust.data.dataset import Dataset
from dclust.data.options import ReadOptions
from dclust.files.faults import Snapshot
from dclust.files.locations import Location

if TYPE_CHECKING:  # the table readers import Arrow, which a fit on an array does not need
    from dclust.io.tables.batch import TableSource
    from dclust.io.tables.in_place import SourceColumns

SPARSE_FRAME = "sparse frame"  # the `format` of a pandas frame whose columns are all sparse


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ParsedDataset(Dataset):
    """A Dataset that the table readers made, together with what they made it from."""

    options: ReadOptions = field(default_factory=ReadOptions)  # those that it was read with
    files: tuple[Location, ...] = ()
    source: "TableSource | None" = None  # the reader of an input that is not files
    frame: Any = None  # the pandas or Dask frame that `source` reads, if it reads one
    source_columns: "SourceColumns | None" = None  # of Parquet files that are read in place
    stored: Dataset | None = None  # of a converted table: all that it holds, whichever columns are in use


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class AnnotatedDataset(Dataset):
    """A Dataset of sparse rows or of an AnnData, whose input may have annotations beside its features.

    Those are columns such as the label of an svmlight file. Reports can describe them, and exports keep them.
    """

    format: str = ""  # as `dclust inspect` shows it
    annotations: "tuple[TableSource, ...]" = ()  # readers of consecutive rows
    annotation_names: tuple[str, ...] = ()


def parsed_file_snapshots(dataset: Dataset, remedy: str) -> tuple[Snapshot, ...]:
    """Return snapshots of the files that a dataset was parsed from, as they were then.

    Its table holds none of these, because passes read only the parsed copy. `remedy` ends their messages.
    Files that are read in place are left to the snapshot that their table has.
    """
    files = dataset.files if isinstance(dataset, ParsedDataset) and not dataset.source_columns else ()
    return tuple(
        Snapshot(file.state, recorded["fingerprint"], f"{file}: it changed after it was read; {remedy}")
        for file, recorded in zip(files, dataset.recipe.get("files", ()), strict=False)
    )
