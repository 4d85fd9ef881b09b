"""This package infers the type of each column of a table, and encodes the table as arrays."""
