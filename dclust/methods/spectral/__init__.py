"""Spectral clustering cuts a graph of affinities by the eigenvectors of its Laplacian."""
