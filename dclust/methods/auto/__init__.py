"""`AutoCluster` tries several methods on a sample, and fits the one that the evidence favors.

`candidates` fits the methods, `borders` measures the valleys between their clusters, and `choice` decides.
"""
