"""These functions compute proximities between rows, and transform matrices of similarities."""

from dclust.proximity.matrices import lapin, laplacian, modularity, threshold, uniform
from dclust.proximity.rows import dissimilarities, similarities

__all__ = ["dissimilarities", "lapin", "laplacian", "modularity", "similarities", "threshold", "uniform"]
