"""Indices of how good a partition is, and of how far two agree."""
