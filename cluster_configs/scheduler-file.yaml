# A Dask scheduler that tells its address in a file: `dask scheduler --scheduler-file PATH`.
kind: scheduler
scheduler_file: ~/scheduler.json
tls:                          # paths are absolute, or from this file's folder
  ca_file: tls/ca.pem
  cert: tls/client.pem
  key: tls/client.key
wait: 5m                      # for the file, and for a worker
