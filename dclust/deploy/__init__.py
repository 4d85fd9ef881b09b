"""This package starts and watches the Dask workers of a run.

The driver is the process that runs a command. `connect.running_on` turns its `--cluster` into a `Backend`,
starts that, and has a `Supervisor` watch the workers. The backends are in `local`, `existing`, `ssh`, `batch`
and `kubernetes`. Each is also the pydantic model of its YAML config, which `configs` reads.
"""
