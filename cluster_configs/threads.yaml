# Threads of one process: the fastest way to use one machine. The flags --threads and --memory override these keys.
kind: threads
# threads: 8                  # by default, every core
# memory: 8GiB                # by default, 60% of the machine's
