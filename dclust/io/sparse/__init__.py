"""This package reads sparse rows, in time and memory that follow their stored values.

Each reader returns `Features`: an array of rows, the names of its columns, and any annotations, which are
columns beside the features, such as a label. `dataset` then applies the options or a model's columns, and
`open` chooses the reader.

Compressed sparse rows (CSR) in `npz` and `anndata`, and Spark's vectors in `spark`, are read where they lie.
Text (`svmlight`, `market`) is parsed once into the parse cache, in the format of `store`. So are matrices
that are stored by column or as coordinates, after `entries` has sorted them by row.

No reader sorts the indices within a row or adds up duplicates: `engine.tasks.form_block` does that for all.
"""
