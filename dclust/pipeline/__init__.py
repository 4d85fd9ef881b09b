"""This package defines pipelines, and runs them into run folders."""
