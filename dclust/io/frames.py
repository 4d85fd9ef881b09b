"""A data frame of any library becomes a Dataset here.

Frames of polars and Arrow become pandas or Dask frames first.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dclust.data.dataset import Dataset, Schema, positional_names
from dclust.data.options import ReadOptions
from dclust.engine.block import BlockFormat, Table, working_dtype
from dclust.io.arrays import is_instance
from dclust.io.text import distinct_names


def is_frame(value: Any) -> bool:
    """Tell whether this is a pandas or Dask frame, which is what `as_frame` makes of any other table."""
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "dask.dataframe", "DataFrame")


def as_frame(value: Any) -> Any:
    """Convert a polars or Arrow object to pandas or Dask, and return anything else as it is.

    This uses up a stream that can be read only once, so a caller that reads twice keeps the result.
    """
    # An xarray DataArray speaks Arrow as well, but as a long table of all its cells.
    if is_frame(value) or is_instance(value, "pandas", "Series") or is_instance(value, "xarray", "DataArray"):
        return value
    if not (
        hasattr(value, "__arrow_c_stream__")
        or is_instance(value, "polars", "LazyFrame")
        or is_instance(value, "pyarrow", "Array")
    ):
        return value
    from dclust.io.formats.arrow_streams import read_arrow

    return read_arrow(value)


def holds_only_numbers(frame: Any) -> bool:
    """Tell whether every column of a frame has a numeric or boolean type."""
    kinds = _numpy_dtypes(frame)
    return bool(kinds) and all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds)


def _numpy_dtypes(frame: Any) -> list[Any]:
    return [getattr(kind, "numpy_dtype", kind) for kind in frame.dtypes]


def whole_frame(frame: Any, like: Schema | None) -> Dataset:
    """Take every column of a frame of numbers, without judging any."""
    frame = _with_text_labels(frame, like)
    dtype = np.result_type(*set(_numpy_dtypes(frame)))
    dtype = dtype if dtype == np.float16 else working_dtype(dtype)  # blocks hold float16 as it is
    if is_instance(frame, "pandas", "DataFrame"):
        numbers, partitions = frame.to_numpy(dtype, na_value=np.nan), None
    else:
        # Unless it is optimized first, Dask miscounts the partitions that it joins in reading Parquet.
        numbers = frame.astype(dtype).optimize(fuse=False).to_dask_array(lengths=True)
        partitions = _partition_lengths(frame, numbers.chunks[0])
    named, width = all(isinstance(label, str) for label in frame.columns), len(frame.columns)
    names = distinct_names(frame.columns) if named else positional_names(width)
    form = BlockFormat("input", names, partitions=partitions)
    return Dataset(Table(numbers, form=form), Schema(names, {}, named, width), True)


def parse_frame(frame: Any, options: ReadOptions, like: Schema | None) -> Dataset:
    """Read a frame as a file would be read, judging what each column holds."""
    from dclust.io.formats.frames import FrameSource
    from dclust.io.tables.open import open_source

    source = FrameSource("input", options, _with_text_labels(frame, like))
    dataset = replace(open_source(source, like, in_memory=source.in_memory), frame=source.frame)
    if source.in_memory:
        return dataset
    return with_partitions(dataset, _partition_lengths(frame, tuple(source.partition_lengths)))


def with_partitions(dataset: Dataset, partitions: tuple[int, ...] | None) -> Dataset:
    """Return the dataset with the partition lengths of its Dask frame, which lazy results are cut into."""
    table = dataset.table
    return replace(dataset, table=replace(table, form=replace(table.form, partitions=partitions)))


def _partition_lengths(frame: Any, as_read: tuple[int, ...]) -> tuple[int, ...]:
    """Return the lengths of a Dask frame's own partitions, which `assign` expects.

    They may differ from those that were read, because Dask's optimizer joins small partitions.
    """
    if len(as_read) == frame.npartitions:
        return as_read
    from dask.delayed import delayed

    lengths = [delayed(len)(partition) for partition in frame.to_delayed(optimize_graph=False)]
    return tuple(delayed(lengths).compute())


def _with_text_labels(frame: Any, like: Schema | None) -> Any:
    """Return the frame with its column labels as text, unless they only stand for positions.

    Any label names its column, such as the year 2020. Only 0, 1, 2 and so on stand for positions.
    """
    labels = list(frame.columns)
    if all(isinstance(label, str) for label in labels):
        return frame
    names = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]
    positions = list(map(str, range(len(labels))))
    if names == positions and not (like and like.named and set(like.columns) <= set(names)):
        return frame
    if like and not like.named and set(names) == set(positions):
        return frame[sorted(labels)]
    if is_instance(frame, "pandas", "DataFrame"):
        return frame.set_axis(names, axis=1)
    return frame.rename(columns=dict(zip(labels, names, strict=True)))
