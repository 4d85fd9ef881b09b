"""Incremental K-Means updates its centers a row at a time, in a fit or from a stream."""
