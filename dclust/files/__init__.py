"""This package writes files safely: whole or not at all, and never over what dclust did not write.

A place is a `Location`, which is a path or a URL. `atomic` does the writing, `guard` checks a place
beforehand, `lease` locks a folder at a URL, and `layout` names and reads a run's files.
"""
