# A Dask scheduler that is running already. docs/clusters.md shows how to start one with TLS.
kind: scheduler
address: tls://scheduler.example.org:8786
tls:                          # paths are absolute, or from this file's folder
  ca_file: tls/ca.pem
  cert: tls/client.pem
  key: tls/client.key
workers: 2                    # to wait for before the first pass
