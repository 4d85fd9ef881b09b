"""Clustering methods: an estimator on top, its plans and reductions below."""
