"""Clusters of high summed or semi-average similarity (Mirkin, 5.1 and 7.4)."""
