# SLURM. `dclust run` keeps the driver where you type it; `dclust submit` makes it a job too.
# Check this file with `dclust run PIPELINE --cluster slurm.yaml --dry-run`, which starts nothing.
# Needs: pip install dask-jobqueue cryptography
#
# The nodes must share the folder DCLUST_CACHE, where the jobs find their TLS keys while the run lasts.
# A job that ends before its worker has started is not replaced. When no job is left, the run stops and shows
# that job's last message. Jobs are canceled when the driver ends. If it gets SIGKILL, running workers exit on
# losing the scheduler, and queued ones a minute after they start.
# Your SQUEUE_* and SCANCEL_* variables do not affect dclust's own calls.
kind: slurm
workers: 4                    # required; or a range, to adapt: {minimum: 1, maximum: 16}
threads: 8                    # required; of each worker
memory: 16GiB                 # required; of each worker
walltime: 02:00:00            # [DAYS-]HOURS:MINUTES:SECONDS, by default one hour; a job that runs out is replaced
tls: true                     # with keys made for each run; false gives a warning
# workers_per_job: 1          # a job asks for the threads and memory of all its workers, on one node
# queue: normal               # the partition or queue
# account: my-project
# directives: [--qos=long]    # more lines for the script's header; --clusters=other works too
# skip_directives: [--mem]    # leave out the header lines that contain one of these
# setup: [module load python] # commands to run first, in plain words; for $, ; or |, `source` a file
# python: ~/env/bin/python    # on the nodes; by default the driver's path
# log_directory: logs         # for the workers' logs, from this file's folder; by default a temporary folder
# wait: 30m                   # how long the run may be without any worker; by default while jobs are queued

# The scheduler runs inside the driver, and the workers must be able to connect to it.
# interface: ib0              # the network to use, on the driver and the workers
# scheduler_host: 10.0.0.1    # by default the address of `interface`, or else that of this machine's name
# scheduler_port: 8786        # by default any free port

driver:                       # the job that `dclust submit` makes
  threads: 2                  # the default
  memory: 4GiB                # the default
  walltime: 12:00:00          # this, `queue` and `directives` are by default those of the workers
