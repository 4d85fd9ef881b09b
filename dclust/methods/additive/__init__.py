"""Additive clustering (Mirkin, 5.3)."""
