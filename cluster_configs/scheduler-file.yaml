# A Dask scheduler that writes its address to a file: `dask scheduler --scheduler-file PATH`.
# scheduler.yaml explains the other keys.
kind: scheduler
scheduler_file: ~/scheduler.json
tls:                          # paths are absolute, or from this file's folder
  ca_file: tls/ca.pem
  cert: tls/client.pem
  key: tls/client.key
wait: 5m                      # how long to wait for the file, and for a worker
