"""This package draws the report of a run, and a model's display in a notebook.

`data` makes the report data, which are all that a page shows, from the figures that `features` computes, and
`gathering` adds what needs the rows. `names`, `profiles`, `geography` and `stability` each give a part.
`page` and `rendering` fill the Jinja templates with them. `findings` writes the opening sentences, and
`charts` lays out the plots. `sections` and `drawings` add what only some types of model have. `of_rows`
writes the report of an estimator that has no run.
"""
