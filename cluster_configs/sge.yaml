# Grid Engine. `dclust run` keeps the driver where you type it; `dclust submit` makes it a job too.
# slurm.yaml explains the keys that all batch systems share.
# Needs: pip install dask-jobqueue cryptography
kind: sge
workers: 4                    # or a range, to adapt: {minimum: 1, maximum: 16}
threads: 8                    # of each worker
memory: 16GiB                 # of each worker
walltime: 02:00:00            # a job that runs out of time is replaced
tls: true                     # with keys made for each run
parallel_environment: smp     # one that keeps a job on one node; see `qconf -spl`
memory_resource: mem_free     # your system's name for memory; see `qconf -sc`
# directives: [-V]            # without this, jobs do not get your environment
# queue: normal
# account: my-project
# interface: ib0
# setup: [module load python]
driver:                       # the job that `dclust submit` makes
  threads: 2
  memory: 4GiB
  walltime: 12:00:00
