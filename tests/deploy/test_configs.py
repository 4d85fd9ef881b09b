import shutil

import pytest

import dclust
from dclust.deploy.configs import KINDS
from dclust.deploy.connect import check_cluster, planned_machines
from dclust.deploy.yaml_files import read_document
from dclust.engine.memory import Machines
from dclust.errors import InputError
from tests.deploy.support import SHIPPED, config, make_certificates

GIB = 2**30
SLURM = "kind: slurm\nworkers: 2\nthreads: 2\nmemory: 1GiB\n"


def test_every_kind_ships_a_valid_config_and_those_on_a_network_use_tls(tmp_path, monkeypatch):
    monkeypatch.setattr("dclust.deploy.backend.find_spec", lambda module: True)
    monkeypatch.setattr("shutil.which", lambda program: program)
    make_certificates(shutil.copytree(SHIPPED, tmp_path / "configs") / "tls")
    kinds = set()
    for path in (tmp_path / "configs").glob("*.yaml"):
        keys = read_document(path).data
        kinds.add(keys["kind"])
        line = check_cluster(str(path))
        assert line.startswith(keys["kind"])
        assert keys["kind"] in ("threads", "local") or "over TLS" in line or "ca_file" in keys["tls"]
    assert kinds == set(KINDS)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("workers: 2", "'kind' is missing"),
        ("kind: slrum", "line 1: kind: .*did you mean 'slurm'"),
        (SLURM + "wall_time: 1", "line 5: wall_time: .*did you mean 'walltime'"),
        (SLURM + "driver: {memroy: 1GiB}", "line 5: driver.memroy: .*did you mean 'memory'"),
        ("kind: slurm\nworkers: 2\nthreads: 1", "'memory' is missing"),
        ("kind: local\nmemory: 16", "line 2: memory: .*with its unit"),
        ("kind: local\nworkers: 0", "line 2: workers: give a number from 1"),
        ("kind: local\nworkers: true", "line 2: workers: give a number"),
        ("kind: local\nworkers: {minimum: 3, maximum: 2}", "minimum is above"),
        (SLURM + "walltime: 30", "HOURS:MINUTES:SECONDS"),
        (SLURM + "wait: soon", "give a time"),
        (SLURM + "workers_per_job: 4", "whole jobs"),
        (SLURM + 'queue: "a\\nreboot"', "queue: give one word"),
        (SLURM + 'queue: "a\\n"', "queue: give one word"),
        (SLURM + "account: a b", "account: give one word"),
        (SLURM + "interface: $(x)", "interface: give one word"),
        (SLURM + 'directives: ["-q a\\nreboot"]', "directives.0: give one line"),
        (SLURM + "setup: [a; b]", "put shell syntax in a file"),
        (SLURM + 'setup: ["say \'so"]', "closing quotation"),
        ("kind: ssh\nhosts: [-oProxyCommand=x]", "hosts.0: give a name"),
        ("kind: ssh\nhosts: []", "hosts"),
        ("kind: scheduler", "address or scheduler_file"),
        (
            "kind: scheduler\naddress: a:1\ntls: {ca_file: no, cert: no}",
            "line 3: tls.ca_file: .*no such file",
        ),
        ("kind: scheduler\naddress: a:1\ntls: {ca_file: c.yaml, cert: c.yaml}", "give PEM files"),
        (
            "kind: scheduler\naddress: tcp://a:1\ntls: {ca_file: ca.pem, cert: client.pem, key: client.key}",
            "is not encrypted",
        ),
    ],
)
def test_a_mistake_is_one_line_with_its_place(tmp_path, text, words):
    (make_certificates(tmp_path) / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=words) as caught:
        check_cluster(str(tmp_path / "c.yaml"))
    assert str(caught.value).startswith(str(tmp_path / "c.yaml"))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "text",
    [
        "kind: scheduler\naddress: tls://me:hunter2@host:1",
        'kind: scheduler\naddress: a:1\ntls: {ca_file: "--\\nhunter2", cert: hunter2}',
        "kind: ssh\nhosts: [me:hunter2@host]",
        "kind: ssh\nhosts: [host]\npassword: hunter2",
        SLURM + "setup: [export AWS_SECRET_ACCESS_KEY=hunter2]",
        None,
    ],
)
def test_no_message_repeats_a_secret(tmp_path, text):
    (tmp_path / "c.yaml").write_text(text or "")
    with pytest.raises(InputError) as caught:
        check_cluster(str(tmp_path / "c.yaml") if text else "tls://me:hunter2@host:1")
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "packages"),
    [("ssh", "cryptography"), ("lsf", "dask-jobqueue cryptography"), ("kubernetes", "kr8s cryptography")],
)
def test_the_missing_packages_are_named(monkeypatch, name, packages):
    monkeypatch.setattr("dclust.deploy.backend.find_spec", lambda module: None)
    with pytest.raises(InputError, match=f"`pip install {packages}`"):
        check_cluster(str(SHIPPED / f"{name}.yaml"))


def test_planned_machines_follow_the_file_and_then_the_flags(tmp_path):
    slurm, threads = str(SHIPPED / "slurm.yaml"), config(tmp_path, "threads", threads=3, memory="1GiB")
    assert planned_machines(slurm) == Machines(4, 8, 12 * GIB)
    assert planned_machines(threads) == Machines(1, 3, GIB)
    with dclust.settings(memory="2GiB", threads=4):
        assert planned_machines(slurm) == Machines(4, 8, 2 * GIB)
        assert planned_machines(threads) == Machines(1, 4, 2 * GIB)
        assert planned_machines(str(SHIPPED / "local.yaml")) == Machines(2, 1, GIB)
