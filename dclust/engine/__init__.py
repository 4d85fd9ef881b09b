"""The engine makes passes over the rows of a table, on threads or on a Dask cluster.

A method is a plan (`reduction`): a generator that asks for one reduction after another. The `executor` makes
a pass for each. It cuts the table into blocks that fit the budget (`memory`), builds a graph in which each
task fetches rows (`sources`) and maps them as a `Block` (`tasks`), and hands the graph to a scheduler
(`schedulers`, `cluster`). Between passes, workers keep what they can in the block cache (`cache`).
"""

from dclust.engine.process import prepare_for_forks

prepare_for_forks()
