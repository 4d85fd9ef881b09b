# Threads of one process: the fastest way to use one machine. Every key is in docs/clusters.md.
kind: threads
# threads: 8                  # by default, every core
# memory: 8GiB                # by default, 60% of the machine's
