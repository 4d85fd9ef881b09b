"""Passes over rows: reductions, their scheduling, exact sums, samples and memory."""

from dclust.engine.forks import prepare_for_forks

prepare_for_forks()
