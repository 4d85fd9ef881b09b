"""This package describes rows whatever their format: datasets, schemas, column statistics and scaling."""
