"""Anyone's labels, as dense int32 codes with -1 for a row that has none."""

from dclust.data.labels.coding import LabelColumns, Labels
from dclust.data.labels.opening import open_label_columns, open_labels

__all__ = ["LabelColumns", "Labels", "open_label_columns", "open_labels"]
