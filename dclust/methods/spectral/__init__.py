"""Spectral clustering: the normalised cut of a graph of affinities."""
