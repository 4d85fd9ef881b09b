"""Intelligent K-Means: anomalous patterns give the number of clusters and their seeds."""
