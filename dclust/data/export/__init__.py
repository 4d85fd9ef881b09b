"""Writing results: a table with its labels, the labels alone, or a converted input."""

from dclust.data.export.labelled import write_labelled
from dclust.files.guard import check_output

__all__ = ["check_output", "write_labelled"]
