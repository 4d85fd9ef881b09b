"""This backend runs workers on Kubernetes, as a DaskCluster that the Dask operator manages.

dask-kubernetes' KubeCluster is not used, because it can only talk to a scheduler that has no TLS.
"""

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from dclust.deploy.backend import (
    DASHBOARD,
    Autoscaler,
    Backend,
    Bytes,
    ConfigSection,
    Count,
    Line,
    RunCertificate,
    Seconds,
    Size,
    Workers,
    describe_workers,
    machines_of,
    matching,
    new_certificate,
    silence_dask,
)
from dclust.deploy.shell import one_line
from dclust.engine.memory import Machines
from dclust.engine.progress import current_progress
from dclust.errors import InputError

API_VERSION = "kubernetes.dask.org/v1"
PORT, HTTP_PORT = 8786, 8787
KEY_FOLDER = "/etc/dclust-tls"
IDLE_SECONDS = 3600  # then the operator deletes a cluster whose driver was killed
SCHEDULER_REQUESTS = {"cpu": "1", "memory": "1Gi"}

Manifest = dict[str, Any]

CONNECT_SECONDS = 60


Name = Annotated[str, matching(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?", "give a name of a-z, 0-9, - and .")]
Image = Annotated[str, matching(r"\w[\w./:-]*(@sha256:\w+)?", "give an image such as example.org/dclust:1.0")]


class Volume(ConfigSection):
    """A persistent volume claim, and the path at which the pods mount it."""

    claim: Name
    path: Annotated[Line, matching("/.*", "give the absolute path at which the driver has this volume")]


class Kubernetes(Backend):
    """A scheduler and workers in pods, which are created for one run and deleted after it."""

    image: Image
    workers: Size
    threads: Count
    memory: Bytes
    volumes: list[Volume] = Field([])
    secrets: list[Name] = Field([])
    service_account: Name | None = None
    namespace: Name | None = None
    context: Line | None = None
    wait: Seconds = 600

    def check(self) -> None:
        self._require("kr8s", "cryptography")

    def describe(self) -> str:
        workers = describe_workers(self.workers, self.threads, self.memory)
        return f"kubernetes: {workers} from {self.image}, over TLS"

    def machines(self) -> Machines:
        return machines_of(self.workers.minimum, self.threads, self.memory)

    def start(self, stack: ExitStack) -> Workers:
        from distributed import Client

        name, certificate = f"dclust-{secrets.token_hex(4)}", new_certificate()
        current_progress().begin(f"Starting the DaskCluster {name}", None)
        silence_dask(stack)
        with self._api_faults():
            cluster = self._create(name, certificate, stack)
            address = self._scheduler_address(cluster, stack)
            client = stack.enter_context(
                Client(address, security=certificate.security(), timeout=CONNECT_SECONDS)
            )
        autoscaler = Autoscaler(self.workers, client)

        def maintain(_: set[str]) -> None:
            replicas, wanted = cluster.raw["spec"]["worker"]["replicas"], autoscaler.wanted()
            if wanted != replicas and (count := _next_size(client, replicas, wanted)) != replicas:
                with self._api_faults():
                    cluster.patch({"spec": {"worker": {"replicas": count}}})

        remedy = "check the image, the volumes, and that a node has room for a worker"
        return Workers(self.name, client, self.workers.minimum, self.wait, remedy, maintain)

    def _create(self, name: str, certificate: RunCertificate, stack: ExitStack) -> Any:
        """Create the DaskCluster and its Secret, and return the former."""
        import kr8s
        from kr8s.objects import Secret, new_class

        # kr8s reuses a client of equal arguments, so one for another KUBECONFIG must not look equal.
        kubeconfig = os.environ.get("KUBECONFIG")
        api = kr8s.api(kubeconfig=kubeconfig, context=self.context, namespace=self.namespace)
        kind = new_class("DaskCluster", API_VERSION, asyncio=False)
        cluster = kind(dask_cluster(name, self), namespace=api.namespace, api=api)
        stack.callback(self._delete, cluster)  # first, in case a signal arrives as it is being created
        cluster.create()
        secret = tls_secret(name, cluster.raw["metadata"]["uid"], certificate)
        Secret(secret, namespace=api.namespace, api=api).create()
        return cluster

    def _delete(self, cluster: Any) -> None:
        import kr8s

        with self._api_faults(), suppress(kr8s.NotFoundError):
            cluster.delete()

    def _scheduler_address(self, cluster: Any, stack: ExitStack) -> str:
        """Wait for the scheduler, and return its address. From outside Kubernetes, a port is forwarded."""
        from kr8s.objects import Service

        name = f"{cluster.name}-scheduler"
        service = Service({"metadata": {"name": name}}, namespace=cluster.namespace, api=cluster.api)
        deadline = time.monotonic() + self.wait
        while not (service.exists() and service.ready()):
            if time.monotonic() > deadline:
                raise InputError(
                    f"{self.name}: the scheduler's pod was not ready in {self.wait:g} s; check that the "
                    "Dask operator runs, and that the image can be pulled and holds dclust"
                )
            time.sleep(1)
        if self.context is None and "KUBERNETES_SERVICE_HOST" in os.environ:  # the driver is in a pod
            return f"tls://{name}.{cluster.namespace}:{PORT}"
        return f"tls://127.0.0.1:{stack.enter_context(service.portforward(PORT, 'auto'))}"

    @contextmanager
    def _api_faults(self) -> Iterator[None]:
        """Turn any failure to talk to Kubernetes into an InputError."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # of kr8s, its HTTP client, or the kubeconfig's login helper
            raise InputError(
                f"{self.name}: Kubernetes failed ({one_line(str(error)) or type(error).__name__}); "
                "check that `kubectl get daskclusters` works here"
            ) from error


def _next_size(client: Any, replicas: int, wanted: int) -> int:
    """Retire surplus workers, and return the number of pods to ask the operator for.

    The operator cannot retire workers over TLS, so it is asked to delete only those that have handed their
    results on. A pod that is still starting is retired after it has joined.
    """
    from dclust.engine.cluster import retried, worker_details

    workers = worker_details(client).values()
    if any(worker["status"] == "closing_gracefully" for worker in workers):
        return replicas  # the operator has not yet made the last change
    if wanted > replicas:
        return wanted
    if (surplus := min(len(workers), replicas) - wanted) <= 0:
        return replicas
    idlest = retried(client, lambda: client.sync(client.scheduler.workers_to_close, n=surplus))
    # They stay connected, because Kubernetes would restart a worker that exits.
    retire = partial(client.retire_workers, list(idlest), close_workers=False, remove=False)
    return replicas - len(retried(client, retire))


# The Kubernetes objects of a run. Commands are lists of words, which no shell reads.


def dask_cluster(name: str, config: "Kubernetes") -> Manifest:
    """Return the manifest of a DaskCluster with one scheduler and the minimum number of workers."""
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


def tls_secret(name: str, cluster_uid: str, certificate: RunCertificate) -> Manifest:
    """Return the manifest of the Secret with the certificate. The cluster owns it, so both are deleted."""
    owner = {"apiVersion": API_VERSION, "kind": "DaskCluster", "name": name, "uid": cluster_uid}
    return {
        "apiVersion": "v1",
        "kind": "Secret",
        "type": "kubernetes.io/tls",
        "metadata": {"name": f"{name}-tls", "ownerReferences": [owner]},
        "stringData": {"tls.crt": certificate.cert, "tls.key": certificate.key},
    }


def _scheduler() -> Manifest:
    """Return the scheduler's container. It serves only the HTTP routes that the operator needs."""
    listening = ["--host", "0.0.0.0", "--port", str(PORT), "--dashboard-address", f":{HTTP_PORT}"]
    routes = ["distributed.http.health", "dclust.deploy.operator_routes"]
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
    """Return a worker's container."""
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
    """Return a pod for this container, with the image, the volumes and TLS."""
    volumes: list[Manifest] = [{"name": "tls", "secret": {"secretName": f"{name}-tls"}}]
    mounts = [{"name": "tls", "mountPath": KEY_FOLDER, "readOnly": True}]
    for index, volume in enumerate(config.volumes):
        volumes.append({"name": f"data-{index}", "persistentVolumeClaim": {"claimName": volume.claim}})
        mounts.append({"name": f"data-{index}", "mountPath": volume.path})
    cert, key = f"{KEY_FOLDER}/tls.crt", f"{KEY_FOLDER}/tls.key"
    secured = ["--no-dashboard", "--protocol", "tls"]
    secured += ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    whole = container | {"image": config.image, "args": container["args"] + secured, "volumeMounts": mounts}
    account = {"serviceAccountName": config.service_account} if config.service_account else {}
    return {"containers": [whole], "volumes": volumes, **account}


def _service(name: str) -> Manifest:
    """Return the Service through which workers, the driver and the operator reach the scheduler."""
    ports = {"tcp-comm": PORT, "http-dashboard": HTTP_PORT}
    return {
        "type": "ClusterIP",
        "selector": {"dask.org/cluster-name": name, "dask.org/component": "scheduler"},
        "ports": [
            {"name": use, "protocol": "TCP", "port": port, "targetPort": use} for use, port in ports.items()
        ],
    }
