# A Dask scheduler that is already running. dclust leaves it and its workers running.
#
# With certificates that one authority has signed, start them like this:
#
#   dask scheduler --protocol tls --tls-ca-file ca.pem --tls-cert scheduler.pem --tls-key scheduler.key \
#       --dashboard-address 127.0.0.1:8787
#   dask worker tls://HOST:8786 --tls-ca-file ca.pem --tls-cert worker.pem --tls-key worker.key \
#       --dashboard-address 127.0.0.1:0
#
# Workers are faster if they reuse freed memory. To allow that, start them with the variables
# MALLOC_MMAP_THRESHOLD_=33554432 and MALLOC_TRIM_THRESHOLD_=67108864.
#
# In a long run the scheduler's memory grows until it holds its last 1,000 messages to each worker and the names
# of its last 100,000 tasks. It also keeps a few KiB of statistics for each pass.
kind: scheduler
address: tls://scheduler.example.org:8786   # or give scheduler_file, as in scheduler-file.yaml
tls:                          # optional; with it, an unencrypted address is refused
  ca_file: tls/ca.pem         # PEM files; paths are absolute, or start at this file's folder
  cert: tls/client.pem
  key: tls/client.key         # without a passphrase
workers: 2                    # how many to wait for before the first pass; by default 1
# wait: 60s                   # how long the run may be without any worker, as 30s, 10m or 2h
# connect_timeout: 10s        # how long to try to reach the scheduler
