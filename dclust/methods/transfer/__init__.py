"""Transfer clustering moves rows between clusters while that raises a criterion of their cosines."""
