"""These variants of K-Means learn a weight for each column in each cluster."""
