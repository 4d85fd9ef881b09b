"""Kubernetes: a DaskCluster for the Dask operator to run.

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

from dclust.engine.memory import Machines
from dclust.engine.progress import watcher
from dclust.errors import InputError
from dclust.pipeline.clusters import manifests
from dclust.pipeline.clusters.backend import Backend, Workers, machines_of, silence_dask, sizes
from dclust.pipeline.clusters.fields import Bytes, Count, Line, Seconds, Section, Size, matching
from dclust.pipeline.clusters.hosting import Keys, new_keys
from dclust.pipeline.clusters.shell import one_line
from dclust.pipeline.clusters.sizing import Sizer

CONNECT_SECONDS = 60

Name = Annotated[str, matching(r"[a-z0-9]([a-z0-9.-]*[a-z0-9])?", "give a name of a-z, 0-9, - and .")]
Image = Annotated[str, matching(r"\w[\w./:-]*(@sha256:\w+)?", "give an image such as example.org/dclust:1.0")]


class Volume(Section):
    claim: Name
    path: Annotated[Line, matching("/.*", "give the absolute path at which the driver has this volume")]


class Kubernetes(Backend):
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
        self._require("kubernetes", "kr8s", "cryptography")

    def describe(self) -> str:
        return f"kubernetes: {sizes(self.workers, self.threads, self.memory)} from {self.image}, over TLS"

    def machines(self) -> Machines:
        return machines_of(self.workers.minimum, self.threads, self.memory)

    def start(self, stack: ExitStack) -> Workers:
        from distributed import Client

        name, keys = f"dclust-{secrets.token_hex(4)}", new_keys()
        watcher().begin(f"Starting the DaskCluster {name}", None)
        silence_dask(stack)
        with self._api_faults():
            cluster = self._create(name, keys, stack)
            address = self._scheduler_address(cluster, stack)
            client = stack.enter_context(Client(address, security=keys.security(), timeout=CONNECT_SECONDS))
        sizer = Sizer(self.workers, client)

        def tend(_: set[str]) -> None:
            replicas, wanted = cluster.raw["spec"]["worker"]["replicas"], sizer.wanted()
            if wanted != replicas and (count := _next_size(client, replicas, wanted)) != replicas:
                with self._api_faults():
                    cluster.patch({"spec": {"worker": {"replicas": count}}})

        remedy = "check the image, the volumes, and that a node has room for a worker"
        return Workers(self.name, client, self.workers.minimum, self.wait, remedy, tend)

    def _create(self, name: str, keys: Keys, stack: ExitStack) -> Any:
        import kr8s
        from kr8s.objects import Secret, new_class

        api = kr8s.api(context=self.context, namespace=self.namespace)
        kind = new_class("DaskCluster", manifests.API_VERSION, asyncio=False)
        cluster = kind(manifests.dask_cluster(name, self), namespace=api.namespace, api=api)
        stack.callback(self._delete, cluster)  # first, in case a signal arrives as it is being created
        cluster.create()
        secret = manifests.tls_secret(name, cluster.raw["metadata"]["uid"], keys)
        Secret(secret, namespace=api.namespace, api=api).create()
        return cluster

    def _delete(self, cluster: Any) -> None:
        import kr8s

        with self._api_faults(), suppress(kr8s.NotFoundError):
            cluster.delete()

    def _scheduler_address(self, cluster: Any, stack: ExitStack) -> str:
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
            return f"tls://{name}.{cluster.namespace}:{manifests.PORT}"
        return f"tls://127.0.0.1:{stack.enter_context(service.portforward(manifests.PORT, 'auto'))}"

    @contextmanager
    def _api_faults(self) -> Iterator[None]:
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
    from dclust.engine.connections import retried, worker_details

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
