"""This package holds what all estimators share: input, parameters, models, saving and the registry."""
