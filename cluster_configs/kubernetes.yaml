# Pods, run by the Dask operator, which must be installed. Connections always use TLS.
# Needs: pip install kr8s cryptography
#
# dclust creates a DaskCluster and a Secret with the run's TLS keys, and deletes them afterwards. The operator
# also deletes a cluster that has been idle for an hour. A driver in a pod connects to the scheduler's service.
# Any other driver connects through a port forward on loopback, which has not been tested.
# To shrink, the driver retires workers and the operator deletes them. A pod that is starting stays until it has
# joined. The scheduler's HTTP port is read-only: it reports health, idleness and the retired workers.
kind: kubernetes
image: example.org/dclust:0.2.0   # required; build it with the Dockerfile, for the driver's Python and dclust
workers: {minimum: 2, maximum: 8} # required; or a number
threads: 4                        # required; of each worker
memory: 8GiB                      # required; of each worker
volumes:                          # ReadWriteMany claims for the run folder and DCLUST_CACHE, at the driver's paths
  - {claim: dclust-data, path: /data}
# secrets: [s3-credentials]       # Secrets whose keys become the workers' environment
# wait: 10m                       # how long to wait for the scheduler's pod, and to be without any worker

# By default these are those of the kubeconfig, or of the driver's pod.
# context: production
# namespace: analytics
# service_account: dclust
