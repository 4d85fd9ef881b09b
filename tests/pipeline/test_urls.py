"""Runs at URLs."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dclust
from dclust.engine.progress import reporting_to
from dclust.files import lease
from dclust.files.lease import LostLockError
from dclust.pipeline.detached import status_of
from dclust.pipeline.run_folder import NewRun
from dclust.pipeline.runner import Runner
from tests.cluster.hosts import until
from tests.stores import DENIED, EXPIRED, SECRET
from tests.support import STORED, Interrupting, blobs, labels_in

RESULT = re.compile(r"(^|/)(labels\.zarr|centers\.csv|model)")


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", values := blobs(600, 2, 4)[0])
    return values


def pipeline(n_clusters=4, name="main", **keys):
    steps = {name: {"use": "kmeans", "n_clusters": n_clusters}}
    return dclust.Pipeline({"input": "x.npy", "steps": steps, "report": False} | keys)


def local_files(folder):
    return {
        str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


def results(files):
    return {name: content for name, content in files.items() if RESULT.search(name) and name[0] != "."}


def passes(files):
    events = map(json.loads, files["log.jsonl"].splitlines())
    return [event["from_checkpoint"] for event in events if event["event"] == "pass"]


def test_every_command_takes_urls_and_keeps_no_secret(command, store, monkeypatch):
    key = "not-in-the-environment"
    monkeypatch.setattr(store.server, "required_key", key)
    assert "403 Forbidden" in command("status", f"{store.url}/out/tree", exit_code=2).stderr
    flags = [f"--storage-option={name}={value}" for name, value in (store.options | {"key": key}).items()]
    jobs = [
        "fit x.npy -k 4 --method divisive --out {}tree",
        "cut {}tree -k 2 --out {}two --no-report",
        "consensus {}tree {}two --out {}agreed --no-report",
        "report {}two",
        "predict {}two x.npy --out {}new.csv",
        "export {}two --out {}rows.csv",
        "generate {}made.npy --rows 50 --truth {}truth.zarr",
        "score x.npy --labels {}tree --truth {}two --json",
        "status {}tree",
        "fit x.npy -k 4 --out {}means --no-report",
        "name {}means 0=First",
        "fit x.npy --like {}means --out {}again --no-report",
        "update {}means x.npy --out {}moved --no-report",
        "drift {}means x.npy",
    ]
    said = ""
    for job in jobs:
        here = command(*job.replace("{}", "out/").split()).stdout
        there = command(*job.replace("{}", f"{store.url}/out/").split(), *flags)
        said += there.output
        if job.startswith(("score", "status", "report")):
            assert there.stdout.replace(f"{store.url}/", "") == here
    assert f"the report is {store.url}/out/tree/report.html" in said
    here, there = local_files("out"), store.files("out")
    assert here.keys() == there.keys()
    for name in here:
        if not name.endswith(("log.jsonl", "summary.json", "report.html")) and "agreed" not in name:
            assert here[name] == there[name], name
    assert here["agreed/labels.zarr/c/0"] == there["agreed/labels.zarr/c/0"]
    assert f"--out {store.url}/out/tree-again" in json.loads(there["tree/summary.json"])["command"]
    for secret in (key, SECRET):
        assert secret not in said
        assert not any(secret.encode() in content for content in there.values())


def test_a_password_in_the_url_of_a_run_is_never_shown(command, history):
    top = history.url.replace("://", "://me:hush@host/")
    jobs = [
        ("fit x.npy -k 4 --out {}/a", 0),
        ("fit x.npy -k 4 --out {}/a", 2),
        ("fit x.npy -k 4 --like {}/a --out {}/b", 0),
        ("name {}/a 0=First", 0),
        ("drift {}/a x.npy", 0),
        ("status {}/a", 0),
        ("status {}/absent", 2),
        ("report {}/a --out {}/page.html", 0),
        ("export {}/a --out {}/shards/", 0),
        ("predict {}/a x.npy --out {}/new.zarr", 0),
        ("cut {}/a -k 2 --out {}/c", 2),
        ("consensus {}/a {}/b --out {}/d", 0),
        ("score x.npy --labels {}/a --scale range", 0),
        ("convert x.npy {}/x.zarr", 0),
        ("generate {}/x.csv --rows 5", 0),
    ]
    try:
        for job, exit_code in jobs:
            assert "hush" not in command(*job.replace("{}", top).split(), exit_code=exit_code).output, job
        stored = history.system.cat(history.system.find(top))
        assert len(stored) > 30
        assert [name for name, content in stored.items() if b"hush" in content] == []
    finally:
        history.system.rm(top, recursive=True)


def test_python_saves_loads_and_runs_at_urls(store, rows):
    options = {"storage_options": store.options}
    for n_clusters in (3, 4):
        model = dclust.KMeans(n_clusters).fit(rows)
        model.save(f"{store.url}/model", **options)
    assert len(store.files("model")) == 2
    assert (dclust.load(f"{store.url}/model", **options).predict(rows) == model.labels_).all()
    summary = pipeline(output=f"{store.url}/run/").run(**options)
    assert summary == json.loads(store.files("run")["summary.json"])
    assert dclust.load(f"{store.url}/run", **options).cluster_sizes_.tolist() == summary["sizes"]
    with pytest.raises(dclust.InputError, match="a run is there, with a model of its own"):
        model.save(f"{store.url}/run", **options)
    with pytest.raises(dclust.InputError, match="absent: there is no saved model or run here"):
        dclust.load(f"{store.url}/absent", **options)


def test_an_update_and_a_file_url(command, history, tmp_path):
    command("fit", "x.npy", "-k", 4, "--no-report", "--out", f"file://{tmp_path}/first")
    command("update", "first", "x.npy", "--no-report", "--out", "second")
    history.restore({f"first/{name}": content for name, content in local_files("first").items()})
    command("update", f"{history.url}/first", "x.npy", "--no-report", "--out", f"{history.url}/second")
    assert (labels_in(f"{history.url}/second") == labels_in("second")).all()


def test_a_copied_run_of_the_first_release_opens_and_is_replaced_whole(command, history):
    old = next(path.parent for path in sorted(STORED.rglob("summary.json")) if "0.1.0" in path.read_text())
    history.restore(local_files(old) | {"notes.txt": b"mine"})
    assert dclust.load(history.url).cluster_sizes_.tolist() == dclust.load(old).cluster_sizes_.tolist()
    assert "finished" in command("status", history.url).stdout
    pipeline(name="other").run(history.url, overwrite=True)
    pipeline(name="other").run("here")
    assert history.files().keys() == local_files("here").keys() | {"notes.txt"}


@pytest.mark.parametrize("is_replacing", [False, True])
def test_a_kill_after_any_write_leaves_one_whole_run_or_none_and_is_resumed(history, is_replacing):
    theirs = {"notes.txt": b"mine", "labels.zarr/notes.txt": b"mine", "steps/mine/centers.csv": b"mine"}
    if is_replacing:
        pipeline(2, "old").run(history.url)
    else:
        theirs = {"notes.txt": b"mine"}
    history.restore(old := history.files() | theirs)
    with history.recording() as moments:
        pipeline().run(history.url, overwrite=is_replacing)
    new = history.files()
    assert len(moments) > 40
    for files in moments:
        assert theirs.items() <= files.items()
        if "summary.json" in files:
            whole = old if files["summary.json"] == old.get("summary.json") else new
            assert results(files) == results(whole)
    resumed = 0
    for files in moments[is_replacing::3]:
        history.restore(files)
        if "log.jsonl" in files:
            assert status_of(history.url)["state"] in ("died", "finished")
        pipeline().run(history.url, overwrite=is_replacing)
        assert history.files().keys() == new.keys()
        assert results(history.files()) == results(new)
        resumed += any(passes(history.files()))
    assert resumed


@pytest.mark.parametrize("is_remote", [False, True])
def test_folders_that_outlive_their_files_do_not_hinder_a_run(history, is_remote):
    for name in (".checkpoint/job/steps/main", "steps/main/model", "labels.zarr/c", "model"):
        history.system.makedirs(f"{history.root}/{name}")
        Path("run", name).mkdir(parents=True)
    pipeline().run(out := history.url if is_remote else "run")
    pipeline().run("here")
    assert results(history.files() if is_remote else local_files(out)) == results(local_files("here"))


def test_a_store_that_fails_one_request_in_twenty(store):
    pipeline().run("here")
    with store.failing(seed=1) as failed:
        options = store.options | {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
        pipeline().run(f"{store.url}/run", storage_options=options)
    assert len(failed) > 3
    assert store.files("run").keys() == local_files("here").keys()
    assert results(store.files("run")) == results(local_files("here"))


def test_credentials_that_expire_during_a_run_cost_no_pass(command, store):
    pipeline().run("here")
    job = ["fit", "x.npy", "-k", 4, "--no-report", "--out", f"{store.url}/run"]
    written = []

    def expire_after_two_passes(method, path, _):
        if len(written) == 2:
            return EXPIRED
        if method == "PUT" and "/passes/" in path:
            written.append(path)
        return None

    with store.intercepting(expire_after_two_passes):
        for arguments in (job, job, ["status", job[-1]]):
            said = command(*arguments, exit_code=2).stderr.splitlines()[-1]
            assert re.fullmatch(f"Error: {job[-1]}\\S*: the credentials have expired; renew them.*", said)
    command(*job)
    assert sum(passes(store.files("run"))) == 2
    assert store.files("run")["labels.zarr/c/0"] == local_files("here")["labels.zarr/c/0"]


def test_credentials_that_may_not_delete_are_refused_before_any_pass(command, store):
    with store.intercepting(lambda method, *_: DENIED if method == "DELETE" else None):
        said = command("fit", "x.npy", "--out", f"{store.url}/run", exit_code=2).stderr
    assert re.fullmatch("Error: .*use credentials that may read, list, write and delete there\n", said)


def test_status_and_a_second_driver(command, history):
    with NewRun(history.url, False):
        assert status_of(history.url)["state"] == "running"
        assert "is writing a run there" in command("fit", "x.npy", "--out", history.url, exit_code=2).stderr
    with reporting_to(Interrupting(3)), pytest.raises(KeyboardInterrupt):
        pipeline().run(history.url)
    status = status_of(history.url)
    assert (status["state"], status["passes_done"]) == ("stopped", 2)
    with pytest.raises(dclust.InputError, match="an unfinished run of other steps"):
        pipeline(3).run(history.url)


@pytest.mark.parametrize("moment", ["fit_stage", "_save_step", "conclude"])
def test_a_driver_that_wakes_after_its_successor_has_finished_changes_nothing(history, moment):
    carry_on, finished = getattr(Runner, moment), {}

    def sleep_through_another_run(*arguments):
        monkeypatch.undo()
        lease._held.clear()  # so the sleeper counts as dead
        pipeline(2).run(history.url, overwrite=True)
        finished.update(history.files())
        monkeypatch.setattr(lease, "TRUSTED_BEATS", 0)  # as after any real takeover
        return carry_on(*arguments)

    monkeypatch = pytest.MonkeyPatch()
    monkeypatch.setattr(Runner, moment, sleep_through_another_run)
    try:
        with pytest.raises(LostLockError, match="another driver took over"):
            pipeline().run(history.url)
    finally:
        monkeypatch.undo()
    assert history.files() == finished
    assert json.loads(finished["summary.json"])["n_clusters"] == 2


@pytest.mark.parametrize(
    "name", ["summary.json", "labels.zarr/c/0", "log.jsonl", ".lease/a", ".checkpoint/a"]
)
def test_a_file_of_the_user_under_the_name_of_a_run(command, history, name):
    history.restore({name: b"mine"})
    said = command("fit", "x.npy", "--out", history.url, "--overwrite", exit_code=2).stderr
    assert "which dclust did not write" in said
    assert history.files() == {name: b"mine"}


def test_bad_input_leaves_nothing(command, history):
    command("fit", "x.npy", "-k", 601, "--out", history.url, exit_code=2)
    assert not history.files()


def test_a_run_may_lie_in_the_folder_of_its_input(history, rows):
    history.restore({"a.csv": pd.DataFrame(rows, columns=["a", "b"]).to_csv(index=False).encode()})
    job = pipeline(input=history.url, output=f"{history.url}/run")
    with reporting_to(Interrupting(3)), pytest.raises(KeyboardInterrupt):
        job.run()
    assert job.run() == job.run()
    assert job.plan()["n_rows"] == len(rows)


def test_workers_write_the_labels_and_cannot_write_to_the_memory_of_the_driver(client, store, history):
    pipeline().run("here")
    with client.as_current():
        pipeline().run(f"{store.url}/run", storage_options=store.options)
        with pytest.raises(dclust.InputError, match="a worker cannot reach it"):
            pipeline().run(history.url)
    assert (labels_in("here") == labels_in(f"{store.url}/run")).all()


def test_a_submitted_driver_keeps_its_script_here_and_its_run_there(command, store):
    keys = {"input": {"path": "x.npy", "storage_options": store.options}, "output": f"{store.url}/run"}
    Path("p.yaml").write_text(json.dumps(keys | {"steps": {"a": {"use": "kmeans", "n_clusters": 4}}}))
    said = command("submit", "p.yaml", "--no-report").stdout
    [folder] = Path.cwd().glob("run-driver-*")
    assert f"{folder}/driver.out" in said
    assert SECRET not in said + (folder / "driver.sh").read_text()
    until(lambda: status_of(keys["output"])["state"] != "running", folder / "driver.out")
    assert status_of(keys["output"])["state"] == "finished", (folder / "driver.out").read_text()
    said = command("submit", "p.yaml", "--out", "ftp://me:hush@127.0.0.1/run", exit_code=2).stderr
    assert "--out: a secret would be copied" in said
