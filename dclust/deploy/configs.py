"""A cluster config is read into the backend of its kind."""

import os

from dclust.deploy.backend import Backend, config_folder
from dclust.deploy.batch import LSF, PBS, SGE, Slurm
from dclust.deploy.existing import Existing
from dclust.deploy.kubernetes import Kubernetes
from dclust.deploy.local import Processes, Threads
from dclust.deploy.ssh import SSH
from dclust.deploy.yaml_files import read_document

KINDS: dict[str, type[Backend]] = {
    "threads": Threads,
    "local": Processes,
    "scheduler": Existing,
    "ssh": SSH,
    "slurm": Slurm,
    "pbs": PBS,
    "sge": SGE,
    "lsf": LSF,
    "kubernetes": Kubernetes,
}


def read_config(path: str) -> Backend:
    """Read a cluster's YAML file, and return its checked backend. Nothing is started."""
    document = read_document(path)
    if "kind" not in document.data:
        raise document.mistake((), f"the key 'kind' is missing; add it, with one of {', '.join(KINDS)}")
    if (kind := str(document.data["kind"])) not in KINDS:
        raise document.unknown(("kind",), "kind of cluster", kind, list(KINDS))
    token = config_folder.set(os.path.dirname(os.path.expanduser(path)))
    try:
        backend = document.checked(KINDS[kind])
    finally:
        config_folder.reset(token)
    backend.set_file(path)
    backend.check()
    return backend
