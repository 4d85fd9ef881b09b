"""This package draws the report of a run, and a model's display in a notebook."""
