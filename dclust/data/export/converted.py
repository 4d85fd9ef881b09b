"""An input as a Zarr store, which opens at once and which any worker can read."""

from collections.abc import Iterator

from dclust.data.arrays.views import row_ranges, slice_of
from dclust.data.dataset import Dataset
from dclust.data.tables.batch import part_rows
from dclust.data.tables.describing import describe
from dclust.data.tables.store import Contents, Rows, write_store
from dclust.engine.progress import watcher
from dclust.files.atomic import replacing
from dclust.files.guard import Place, check_output, recorded_files


def write_converted(dataset: Dataset, out: Place, overwrite: bool = False) -> None:
    path = check_output(out, overwrite, (".zarr",), recorded_files(dataset._recipe))
    table = dataset._table
    # The store holds only the columns in use, and may travel: it says nothing of the others, or of paths.
    described = describe(dataset)["columns"] if dataset._tabular else []
    report = {"columns": [column for column in described if column["used"]]}
    contents = Contents(
        table.n_rows, dataset._schema, table.weights is not None, dataset._tabular, (), report
    )
    watcher().begin(f"Writing {out}", table.n_rows)
    with replacing(path) as partial:
        write_store(
            partial, contents, _rows(dataset), compress=True, dtype=table.numbers.dtype.newbyteorder("=")
        )


def _rows(dataset: Dataset) -> Iterator[Rows]:
    table = dataset._table
    arrays = dict(zip(("numbers", "codes", "weights"), table.arrays, strict=True))
    for start, stop in row_ranges(table.numbers, part_rows(len(dataset.columns))):
        rows = {name: slice_of(array, start, stop) for name, array in arrays.items() if array is not None}
        if table.form.picked is not None:
            rows["numbers"] = rows["numbers"][:, table.form.picked]
        yield rows
