"""This package reads labels from any source, as dense int32 codes with -1 for a row that has none."""
