"""Passes over rows: reductions, their scheduling, exact sums, samples and memory."""

from dclust.engine.process import prepare_for_forks

prepare_for_forks()
