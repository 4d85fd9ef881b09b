"""Agglomerative clustering: the nearest two clusters merge until one is left."""
