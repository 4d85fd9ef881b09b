"""K-Medoids represents each cluster by one of its rows."""
