"""Dissimilarities between rows. Each measures any rows against a few targets."""
