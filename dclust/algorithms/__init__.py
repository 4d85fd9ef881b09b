"""This package holds the algorithms that several methods share."""
