"""This package explains what clusters mean, and how far they can be trusted."""
