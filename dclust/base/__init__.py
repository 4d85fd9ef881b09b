"""What every method builds on: Estimator, Model, the registry, and saving and loading."""
