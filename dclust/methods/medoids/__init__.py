"""K-medoids: clusters around rows of the data, under any dissimilarity."""
