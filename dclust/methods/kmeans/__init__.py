"""K-Means, k-prototypes and k-modes: one Lloyd iteration, on points that hold numbers and category shares."""
