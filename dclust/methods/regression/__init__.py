"""Clusters that are regression planes."""
