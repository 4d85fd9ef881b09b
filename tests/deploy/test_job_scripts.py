import json
import shlex
import subprocess
import sys

import pytest

from dclust.deploy.batch import _job_class
from dclust.deploy.connect import backend_of
from dclust.pipeline.detached import driver_script
from tests.deploy.support import SHIPPED, config

ADDRESS = "tls://127.0.0.1:1"
ODD = 'it\'s $(touch hit) `touch hit`; "a" %j *'
# dask-jobqueue's own options for the same request, and what dclust must add to them.
SYSTEMS = {
    "slurm": ({"account": "lab", "walltime": "02:00:00"}, {"--cpus-per-task=8", "--mem=16G"}),
    "pbs": ({"account": "lab", "walltime": "02:00:00"}, {"-l select=1:ncpus=8:mem=16GB"}),
    "sge": ({"project": "lab", "walltime": "02:00:00"}, {"-pe smp 8", "-l mem_free=2048M"}),
    "lsf": ({"project": "lab", "walltime": "02:00"}, {"-n 8", "-W 02:00"}),
}


def directives(script):
    return {
        line.partition(" ")[2] for line in script.splitlines() if line.startswith(("#SB", "#PB", "#$", "#BS"))
    }


@pytest.fixture
def recorder(tmp_path):
    """Stands in for Python, and prints what it was given."""
    path = tmp_path / f"{ODD}.py"
    shown = "[os.getcwd(), os.environ.get('GREETING'), sys.argv[1:]]"
    path.write_text(f"#!{sys.executable} -S\nimport json, os, sys; print(json.dumps({shown}))\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize("kind", SYSTEMS)
def test_a_job_asks_for_what_dask_jobqueue_would(kind, tmp_path):
    options, expected = SYSTEMS[kind]
    keys = {"queue": "long", "account": "lab", "driver": {"memory": "1GiB", "walltime": "12:00:00"}}
    backend = backend_of(config(tmp_path, kind, **keys, directives=["-x y"]))
    request = {"cores": 8, "memory": "16GiB", "processes": 1, "queue": "long", "job_name": "dclust-worker"}
    theirs = _job_class(kind)(ADDRESS, "name", **request, **options).job_script()
    ours = backend.worker_script(ADDRESS, "name", tmp_path, tmp_path / "log")
    assert directives(ours) >= directives(theirs) | expected | {"-x y"}
    driver = driver_script(backend, [])
    assert {"-o driver.out", "-x y"} <= directives(driver)
    assert "12:00" in driver
    assert not expected & directives(driver)


@pytest.mark.parametrize("kind", SYSTEMS)
def test_the_shell_hands_on_any_text_as_it_is(kind, tmp_path, recorder, monkeypatch):
    from distributed.cli.dask_worker import main as worker

    (folder := tmp_path / ODD).mkdir()
    monkeypatch.chdir(folder)
    for name in ("cert.pem", "key.pem"):
        (folder / name).touch()
    keys = {"python": recorder, "setup": ['export GREETING="it\'s me"'], "workers_per_job": 2}
    backend = backend_of(config(tmp_path, kind, **keys))
    subprocess.run(["bash", "-c", backend.worker_script(ADDRESS, "w", folder, folder / "log")], check=True)
    _, greeting, arguments = json.loads((folder / "log").read_text())
    assert greeting == "it's me"
    parsed = worker.make_context("worker", arguments[3:]).params
    assert (parsed["scheduler"], parsed["tls_key"]) == (ADDRESS, str(folder / "key.pem"))
    assert (parsed["n_workers"], parsed["nthreads"], parsed["memory_limit"]) == ("2", 8, "16.00GiB")
    assert parsed["dashboard_address"] == "127.0.0.1:0"
    printed = subprocess.check_output(["bash", "-c", driver_script(backend, [ODD])], cwd=tmp_path)
    assert json.loads(printed) == [str(folder), "it's me", ["-P", "-m", "dclust", "run", ODD]]
    assert not list(tmp_path.rglob("hit"))


def test_a_failed_setup_ends_the_job(tmp_path, recorder):
    script = driver_script(backend_of(config(tmp_path, "slurm", python=recorder, setup=["false"])), [])
    done = subprocess.run(["bash", "-c", script], capture_output=True)
    assert (done.returncode, done.stdout) == (1, b"")


def test_days_seconds_and_skipped_directives(tmp_path):
    keys = {"driver": {"walltime": "1-02:03:04"}, "skip_directives": ["-M"]}
    found = directives(driver_script(backend_of(config(tmp_path, "lsf", **keys)), []))
    assert "-W 26:04" in found
    assert not any(line.startswith("-M") for line in found)


def test_making_a_script_leaves_ctrl_c_alone():
    script = (
        "import signal, sys; from dclust.deploy.connect import backend_of;"
        "before = signal.getsignal(2); backend_of(sys.argv[1]).driver_script('', [], []);"
        "assert 'dask_jobqueue' in sys.modules and signal.getsignal(2) is before"
    )
    subprocess.run([sys.executable, "-c", script, SHIPPED / "pbs.yaml"], check=True)


def test_ssh_checks_host_keys_and_quotes_the_command(tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.which", lambda program: program)
    *options, host, remote = backend_of(config(tmp_path, "ssh", python=ODD)).command("me@node")
    assert {"-oStrictHostKeyChecking=yes", "-oBatchMode=yes"} <= set(options)
    assert (options[-1], host, shlex.split(remote)[1]) == ("--", "me@node", ODD)
