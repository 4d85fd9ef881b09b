"""Input that is no table of features: proximities between all pairs of entities, and contingency tables."""
