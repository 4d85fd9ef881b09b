# Worker processes on this machine, listening on loopback only: a rehearsal for a real cluster.
kind: local
workers: 2                    # or a range, to adapt: {minimum: 1, maximum: 4}
threads: 1                    # of each worker
memory: 2GiB                  # of each worker
