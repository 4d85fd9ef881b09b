"""HDBSCAN and DBSCAN: clusters are dense regions of any shape, and the rows between them are noise."""
