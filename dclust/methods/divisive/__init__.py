"""Trees that are grown from the top, by dividing one cluster at a time."""
