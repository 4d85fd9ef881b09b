"""This package reads inputs into datasets, and writes results."""
