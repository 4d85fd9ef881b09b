"""This package defines pipelines, and runs them into run folders.

A pipeline is an input and a list of steps, each a method with its parameters; `dclust fit` makes one of a
single step. A run is one execution of it, and its run folder holds the labels, models, summary and report.

- `definition` reads a pipeline file into the records of `steps`.
- `runner` fits the steps. Start reading there. `results` and `reports` write what it finds.
- `run_folder` stages a run's files and keeps its checkpoints, and `log` locks the folder and logs to it.
- `dry_run` estimates passes and memory, and `detached` submits a run and reads its status.
"""
