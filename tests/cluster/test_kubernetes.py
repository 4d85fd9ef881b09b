"""No Kubernetes runs here. A stand-in API server checks objects against the operator's own schema, has the
operator's own code make pods of them, and runs those pods' commands on the test hosts."""

import asyncio
import json
import logging
import os
import re
import sys
import urllib.error
import urllib.request
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from pathlib import Path
from threading import Thread

import dask.config
import jsonschema
import pytest
import yaml
from dask_kubernetes.operator.controller import controller
from dask_kubernetes.operator.validation import validate_cluster_name
from distributed import Client

from dclust.deploy import kubernetes
from dclust.deploy.connect import backend_of, running_on
from dclust.deploy.kubernetes import _next_size
from dclust.errors import InputError
from tests.cluster.hosts import HOSTS, answers, daemon, speaks_plainly, until
from tests.deploy.support import config

NAMESPACE = "analytics"
DEFINITION = "operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"


def closed(schema):
    """Kubernetes would drop a misspelled field in silence."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    if schema.get("format") == "int-or-string":
        inner["type"] = ["integer", "string"]
    return {"additionalProperties": False} | inner if "properties" in schema else inner


@pytest.fixture(scope="module")
def validate():
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    definition = yaml.load((files("dask_kubernetes") / DEFINITION).read_text(), loader)["spec"]
    (version,) = definition["versions"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])

    def check(manifest):
        assert manifest["apiVersion"] == f"{definition['group']}/{version['name']}"
        assert manifest["kind"] == definition["names"]["kind"]
        validate_cluster_name(manifest["metadata"]["name"])
        jsonschema.Draft4Validator(schema).validate(manifest["spec"])

    return check


class Site:
    """What the API server, the operator and the nodes would do."""

    def __init__(self, folder, validate):
        self.folder, self.validate, self.pods = folder, validate, ExitStack()
        self.cluster = self.secret = None
        self.has_operator = True

    def answer(self, method, path, body):
        if path.startswith("/version"):
            return 200, {"major": "1", "minor": "34", "gitVersion": "v1.34.0"}
        if not self.has_operator or f"/namespaces/{NAMESPACE}/" not in path:
            return 404, {"message": "the server could not find the requested resource"}
        match method, path.split(f"/{NAMESPACE}/")[1].split("/")[0]:
            case "POST", "daskclusters":
                self.validate(body)
                self.cluster = body | {"metadata": body["metadata"] | {"uid": "1", "namespace": NAMESPACE}}
                return 201, self.cluster
            case "POST", "secrets":
                self.secret = body
                self.start_pods()
                return 201, body
            case "DELETE", "daskclusters":
                self.pods.close()
                self.cluster = None
                return 200, {}
            case "GET", "services":
                name = f"{self.cluster['metadata']['name']}-scheduler"
                spec = self.cluster["spec"]["scheduler"]["service"]
                return 200, {"metadata": {"name": name, "namespace": NAMESPACE}, "spec": spec}
        raise AssertionError(f"{method} {path}")

    def start_pods(self):
        name, spec = self.cluster["metadata"]["name"], self.cluster["spec"]
        with open("/etc/hosts", "a") as names:  # the tests' own, mounted over the machine's
            names.write(f"{HOSTS['head']} {name}-scheduler {name}-scheduler.{NAMESPACE}\n")
        self.start(
            "head", controller.build_scheduler_deployment_spec(name, spec["scheduler"]["spec"], {}, {})
        )
        for index in range(spec["worker"]["replicas"]):
            arguments = (f"{name}-default", NAMESPACE, name, str(index), spec["worker"]["spec"], {}, {})
            self.start("node1", controller.build_worker_deployment_spec(*arguments))

    def start(self, host, deployment):
        pod = deployment["spec"]["template"]["spec"]
        (container,) = pod["containers"]
        (volume,) = [each for each in pod["volumes"] if "secret" in each]
        assert volume["secret"]["secretName"] == self.secret["metadata"]["name"]
        (mount,) = [each["mountPath"] for each in container["volumeMounts"] if each["name"] == volume["name"]]
        for name, text in self.secret["stringData"].items():
            (self.folder / name).write_text(text)
        variables = {entry["name"]: entry["value"] for entry in container["env"]}
        program, *words = (
            re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], word).replace(mount, str(self.folder))
            for word in container["args"]
        )
        command = [Path(sys.executable).with_name(program), *words]
        self.pods.enter_context(daemon(host, *command, log=self.folder / "log", env=os.environ | variables))


@pytest.fixture
def site(tmp_path, validate, monkeypatch):
    site = Site(tmp_path, validate)

    class Handler(BaseHTTPRequestHandler):
        def serve(self):
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
            status, answer = site.answer(self.command, self.path, body)
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        do_GET = do_POST = do_DELETE = serve

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server, site.pods:
        Thread(target=server.serve_forever, daemon=True).start()
        kubeconfig = {
            "current-context": "test",
            "clusters": [{"name": "test", "cluster": {"server": f"http://127.0.0.1:{server.server_port}"}}],
            "users": [{"name": "test", "user": {"token": "only-a-test"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        }
        (tmp_path / "kubeconfig").write_text(yaml.safe_dump(kubeconfig))
        monkeypatch.setenv("KUBECONFIG", str(tmp_path / "kubeconfig"))
        monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
        monkeypatch.setenv("KUBERNETES_SERVICE_PORT", str(server.server_port))
        monkeypatch.setattr("kr8s.objects.Service.ready", lambda _: answers("head", kubernetes.PORT))
        yield site
        server.shutdown()


def test_the_manifest_is_one_that_the_operator_accepts(tmp_path, validate):
    path = config(tmp_path, "kubernetes", secrets=["s3"], service_account="reader")
    manifest = kubernetes.dask_cluster("dclust-0a", backend_of(path))
    validate(manifest)
    (worker,) = manifest["spec"]["worker"]["spec"]["containers"]
    assert worker["resources"]["limits"] == {"cpu": "4", "memory": str(8 * 2**30)}
    assert "/data" in [mount["mountPath"] for mount in worker["volumeMounts"]]
    worker["volumeMount"] = []
    with pytest.raises(jsonschema.ValidationError):
        validate(manifest)


def test_the_pods_give_the_labels_of_threads(site, work, tmp_path, leftovers):
    def get(path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        return opener.open(f"http://head:{kubernetes.HTTP_PORT}/{path}").read()

    with running_on(config(tmp_path, "kubernetes", workers=1, threads=1, namespace=NAMESPACE)):
        assert (work.fit() == work.labels).all()
        assert site.secret["metadata"]["ownerReferences"][0]["uid"] == site.cluster["metadata"]["uid"]
        assert not speaks_plainly("head", kubernetes.PORT)
        assert get("health") == b"ok"
        assert "idle_since" in json.loads(get("api/v1/check_idle"))
        for path in ("api/v1/get_workers", "info/main/workers.html"):
            with pytest.raises(urllib.error.HTTPError, match="404"):
                get(path)
    assert site.cluster is None
    until(lambda: not leftovers())


def test_the_operator_deletes_only_workers_that_were_retired(monkeypatch):
    routes = {"distributed.scheduler.http.routes": ["dclust.deploy.operator_routes"]}
    places = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with dask.config.set(routes), Client(processes=False, n_workers=3, **places) as client:
        address = f"http://127.0.0.1:{client.cluster.scheduler.http_server.port}"

        async def scheduler_address(*_, **__):
            return address

        monkeypatch.setattr(controller, "get_scheduler_address", scheduler_address)
        workers = client.cluster.scheduler.workers
        held = [client.scatter([index], workers=[worker])[0] for index, worker in enumerate(workers)]
        request = urllib.request.Request(f"{address}/api/v1/retire_workers", b'{"n": 2}')
        with pytest.raises(urllib.error.HTTPError, match="409"):  # HTTP alone retires nobody
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        assert _next_size(client, replicas=5, wanted=3) == 5  # two pods are still starting
        assert _next_size(client, replicas=3, wanted=4) == 4
        assert _next_size(client, replicas=3, wanted=1) == 1
        assert _next_size(client, replicas=1, wanted=2) == 1  # until the operator has acted
        deleted = asyncio.run(controller.retire_workers(2, "s", "group", NAMESPACE, logging.getLogger()))
        assert len(deleted) == 2
        for name in deleted:
            client.sync(client.cluster.workers[name].close)
        until(lambda: len(workers) == 1)
        assert client.gather(held) == [0, 1, 2]
        assert _next_size(client, replicas=1, wanted=2) == 2


def test_a_cluster_without_the_operator(site, tmp_path):
    site.has_operator = False
    with (
        pytest.raises(InputError, match=r"could not find the requested resource.*kubectl get daskclusters"),
        running_on(config(tmp_path, "kubernetes", namespace=NAMESPACE)),
    ):
        pass
