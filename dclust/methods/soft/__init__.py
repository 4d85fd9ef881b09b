"""Methods in which a row belongs to every cluster in part."""
