"""This package draws the report of a run, and a model's display in a notebook.

`data` gathers the report data, which are all that a page shows, from the figures that `features` computes.
`page` and `rendering` fill the Jinja templates with them. `findings` writes the opening sentences, and
`charts` lays out the plots. `sections` and `drawings` add what only some types of model have.
"""
