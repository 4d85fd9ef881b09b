"""The Kubernetes objects of a run. Commands are lists of words, which no shell reads."""

from typing import TYPE_CHECKING, Any

from dclust.pipeline.clusters.hosting import DASHBOARD, Keys

if TYPE_CHECKING:
    from dclust.pipeline.clusters.kubernetes import Kubernetes

API_VERSION = "kubernetes.dask.org/v1"
PORT, HTTP_PORT = 8786, 8787
KEY_FOLDER = "/etc/dclust-tls"
IDLE_SECONDS = 3600  # then the operator deletes a cluster whose driver was killed
SCHEDULER_REQUESTS = {"cpu": "1", "memory": "1Gi"}

Manifest = dict[str, Any]


def dask_cluster(name: str, config: "Kubernetes") -> Manifest:
    return {
        "apiVersion": API_VERSION,
        "kind": "DaskCluster",
        "metadata": {"name": name},
        "spec": {
            "idleTimeout": IDLE_SECONDS,
            "scheduler": {"spec": _pod(name, config, _scheduler()), "service": _service(name)},
            "worker": {"replicas": config.workers.minimum, "spec": _pod(name, config, _worker(name, config))},
        },
    }


def tls_secret(name: str, cluster_uid: str, keys: Keys) -> Manifest:
    """It belongs to the cluster, and is deleted with it."""
    owner = {"apiVersion": API_VERSION, "kind": "DaskCluster", "name": name, "uid": cluster_uid}
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "type": "kubernetes.io/tls",
        "metadata": {"name": f"{name}-tls", "ownerReferences": [owner]},
        "stringData": {"tls.crt": keys.cert, "tls.key": keys.key},
    }


def _scheduler() -> Manifest:
    listening = ["--host", "0.0.0.0", "--port", str(PORT), "--dashboard-address", f":{HTTP_PORT}"]
    routes = ["distributed.http.health", "dclust.pipeline.clusters.operator_routes"]
    return {
        "name": "scheduler",
        "args": ["dask", "scheduler", *listening],
        "env": [{"name": "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES", "value": repr(routes)}],
        "resources": {"requests": SCHEDULER_REQUESTS},
        "ports": [
            {"name": "tcp-comm", "containerPort": PORT, "protocol": "TCP"},
            {"name": "http-dashboard", "containerPort": HTTP_PORT, "protocol": "TCP"},
        ],
        "readinessProbe": {"httpGet": {"port": "http-dashboard", "path": "/health"}, "periodSeconds": 2},
    }


def _worker(name: str, config: "Kubernetes") -> Manifest:
    size = ["--nthreads", str(config.threads), "--memory-limit", str(config.memory)]
    resources = {"cpu": str(config.threads), "memory": str(config.memory)}
    return {
        "name": "worker",
        "args": ["dask", "worker", "--name", "$(DASK_WORKER_NAME)", *size, "--dashboard-address", DASHBOARD],
        # The operator's own value begins with tcp://.
        "env": [{"name": "DASK_SCHEDULER_ADDRESS", "value": f"tls://{name}-scheduler:{PORT}"}],
        "envFrom": [{"secretRef": {"name": secret}} for secret in config.secrets],
        "resources": {"requests": resources, "limits": resources},
    }


def _pod(name: str, config: "Kubernetes", container: Manifest) -> Manifest:
    volumes: list[Manifest] = [{"name": "tls", "secret": {"secretName": f"{name}-tls"}}]
    mounts = [{"name": "tls", "mountPath": KEY_FOLDER, "readOnly": True}]
    for index, volume in enumerate(config.volumes):
        volumes.append({"name": f"data-{index}", "persistentVolumeClaim": {"claimName": volume.claim}})
        mounts.append({"name": f"data-{index}", "mountPath": volume.path})
    cert, key = f"{KEY_FOLDER}/tls.crt", f"{KEY_FOLDER}/tls.key"
    secured = [
        "--no-dashboard",
        "--protocol",
        "tls",
        "--tls-ca-file",
        cert,
        "--tls-cert",
        cert,
        "--tls-key",
        key,
    ]
    whole = container | {"image": config.image, "args": container["args"] + secured, "volumeMounts": mounts}
    account = {"serviceAccountName": config.service_account} if config.service_account else {}
    return {"containers": [whole], "volumes": volumes, **account}


def _service(name: str) -> Manifest:
    ports = {"tcp-comm": PORT, "http-dashboard": HTTP_PORT}
    return {
        "type": "ClusterIP",
        "selector": {"dask.org/cluster-name": name, "dask.org/component": "scheduler"},
        "ports": [
            {"name": use, "protocol": "TCP", "port": port, "targetPort": use} for use, port in ports.items()
        ],
    }
