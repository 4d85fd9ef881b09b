# Worker processes on this machine, listening on loopback only: a rehearsal for a real cluster.
# Without these keys, the workers share the machine. The flags --threads and --memory apply to all of them together.
kind: local
workers: 2                    # or a range, to adapt: {minimum: 1, maximum: 4}
threads: 1                    # of each worker
memory: 2GiB                  # of each worker
