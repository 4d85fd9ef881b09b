"""This package defines what a metric is, and lists the metrics that dclust offers."""
