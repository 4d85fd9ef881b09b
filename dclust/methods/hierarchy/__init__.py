"""What the methods that build a tree of clusters share."""
