"""Transfer clustering by central tendencies (Ah-Pine, 2009)."""
