"""A Gaussian mixture is fitted by expectation and maximization."""
