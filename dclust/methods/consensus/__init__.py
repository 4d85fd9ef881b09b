"""The consensus of partitions, from a table of classes x clusters and with no matrix of rows x rows."""
