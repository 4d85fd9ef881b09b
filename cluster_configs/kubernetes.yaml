# Pods, run by the Dask operator, which must be installed. Connections always use TLS.
# Needs: pip install kr8s cryptography
kind: kubernetes
image: example.org/dclust:0.2.0   # yours, as the Dockerfile in dclust's checkout builds it
workers: {minimum: 2, maximum: 8} # or a number
threads: 4                        # of each worker
memory: 8GiB                      # of each worker
volumes:                          # for the run folder and DCLUST_CACHE, at the paths where the driver has them
  - {claim: dclust-data, path: /data}
# namespace: analytics            # by default, that of the present context
# secrets: [s3-credentials]       # their keys become the workers' environment
