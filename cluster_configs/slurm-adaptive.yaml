# SLURM, with as many jobs as the work can use. Short jobs leave the queue sooner, and are replaced as they end.
# slurm.yaml explains the keys that all batch systems share.
# Needs: pip install dask-jobqueue cryptography
kind: slurm
workers: {minimum: 2, maximum: 32}
threads: 8
memory: 16GiB
walltime: 00:30:00
tls: true
driver: {walltime: "24:00:00"}
