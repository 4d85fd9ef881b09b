"""This package writes files safely: whole or not at all, and never over what dclust did not write.

`atomic` does the writing, `guard` checks a place beforehand, and `layout` names and reads a run's files.
"""
