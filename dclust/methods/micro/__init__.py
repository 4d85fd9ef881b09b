"""Rows as entities for the methods that compare every pair: the rows themselves, or micro-clusters."""
