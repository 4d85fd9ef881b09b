"""Datasets: reading, profiling, scaling and writing."""
