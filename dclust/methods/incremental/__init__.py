"""Incremental K-Means: centres that move with each row."""
