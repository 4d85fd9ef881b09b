"""This package writes files safely: whole or not at all, and never over what dclust did not write."""
