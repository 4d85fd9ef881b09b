"""Passes over rows: reductions, their scheduling, exact sums, samples and memory."""
