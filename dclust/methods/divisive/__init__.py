"""Divisive clustering builds a tree by splitting one cluster at a time."""
