"""Reading, writing and guarding files at URLs."""

import os
import pickle
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import zarr

import dclust
from dclust.errors import InputError
from dclust.files import atomic, faults
from dclust.files.atomic import copy_files, replacing, shared_scratch, write_atomically
from dclust.files.faults import UnreachableError
from dclust.files.guard import check_output, output_location
from dclust.files.locations import Location
from tests.stores import DENIED, INTERNAL, SECRET, refusal


@pytest.fixture(params=["path", "file", "local", "memory", "s3"])
def folder(request, tmp_path):
    if request.param == "s3":
        return request.getfixturevalue("store").location("top")
    return Location.of(f"{request.param}://{tmp_path}/top".removeprefix("path://"))


def without_own_retries(store, path):
    options = store.options | {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
    return Location.of(f"{store.url}/{path}", options)


def test_every_kind_of_place_behaves_alike(folder):
    assert (folder.exists(), folder.names(), (folder / "a").read_if_present()) == (False, [], None)
    contents = {"a/empty": b"", "a/b/[x] *é%20#.txt": b"odd", "c": b"0123456789"}
    for name, content in contents.items():
        (folder / name).parent.mkdir()
        write_atomically(folder / name, b"old")
        write_atomically(folder / name, content)
    assert {name: (folder / name).read_bytes() for name in folder.files()} == contents
    assert (sorted(folder.names()), (folder / "c").names()) == (["a", "c"], [])
    assert [(folder / name).read_if_present(4) for name in ("c", "a/empty", "a")] == [b"0123", b"", None]
    copy_files(folder, folder / "copy", contents)
    folder.remove([*contents, "absent"])
    assert folder.names() == ["copy"]
    assert {name: (folder / "copy" / name).read_bytes() for name in contents} == contents
    folder.remove_tree()
    assert not folder.exists()


def test_a_failed_writer_leaves_the_old_file(folder):
    def write(content, error=None):
        with replacing(folder / "x.csv") as path:
            path.write_bytes(content)
            if error:
                raise error

    write(b"old")
    with pytest.raises(KeyboardInterrupt):
        write(b"new", KeyboardInterrupt)
    assert (folder.files(), (folder / "x.csv").read_bytes()) == (["x.csv"], b"old")


def test_options_may_be_for_some_urls_alone():
    options = {"a": 1, "s3://": {"b": 2}, "s3://open": {"anon": True, "b": 3}}
    found = [Location.of(url, options).storage_options for url in ("s3://open/x", "s3://opener", "gs://open")]
    assert found == [{"a": 1, "b": 3, "anon": True}, {"a": 1, "b": 2}, {"a": 1}]
    with pytest.raises(InputError, match="for s3://open are no mapping"):
        Location.of("s3://open/x", {"s3://open": "anon"})


def test_a_location_travels_with_its_options_and_without_its_lock():
    fenced = replace(Location.of("ftp://me:hush@host/run", {"key": "hush"}), fence=lambda: None) / "a"
    copy = pickle.loads(pickle.dumps(fenced))
    assert (copy, copy.storage_options, copy.fence) == (fenced, {"key": "hush"}, None)
    assert "hush" not in f"{fenced} {fenced!r} {fenced.parent} {fenced.hide(OSError('me:hush is wrong'))}"


def test_transient_faults_are_retried_also_where_the_library_gives_up(store, monkeypatch):
    monkeypatch.setattr(faults, "FIRST_PAUSE_SECONDS", 0)
    file, answers = without_own_retries(store, "x"), [INTERNAL] * 3
    answers.append(refusal("400 Bad Request", "RequestTimeout", "Your socket was idle."))
    with store.intercepting(lambda *_: answers.pop() if answers else None):
        write_atomically(file, b"whole")
    assert (answers, store.files()) == ([], {"x": b"whole"})
    with (
        store.intercepting(lambda *_: INTERNAL),
        pytest.raises(UnreachableError, match=r"500 .*try again later"),
    ):
        file.exists()


@pytest.mark.parametrize("use", [Location.exists, Location.read_if_present, Location.files, Location.unlink])
def test_expired_credentials_are_named_and_never_taken_for_an_absent_file(store, use):
    with (
        store.expired(),
        pytest.raises(UnreachableError, match=f"^{store.url}/x: the credentials have expired; renew"),
    ):
        use(store.location("x"))


def test_a_refusal_says_what_is_needed_and_shows_no_secret(store):
    with store.intercepting(lambda *_: DENIED), pytest.raises(InputError, match="may not write or remove it"):
        write_atomically(store.location("x"), b"")
    quoting = refusal("403 Forbidden", "InvalidAccessKeyId", f"No such key: {SECRET}")
    with store.intercepting(lambda *_: quoting), pytest.raises(InputError, match="No such key") as caught:
        store.location("x").exists()
    assert SECRET not in str(caught.value)
    with pytest.raises(InputError, match="s3://absent/x: there is no such bucket"):
        write_atomically(Location.of("s3://absent/x", store.options), b"")


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("https://me:hush@127.0.0.1/run", "a web server takes no output"),
        ("zip://run::memory://x.zip", "a chain of URLs"),
        ("memory://a/run?sig=hush", "cannot have a query"),
        ("memory://a/../run", "empty, . or .."),
        ("memory://a//run", "empty, . or .."),
        ("memory://", "empty, . or .."),
    ],
)
def test_urls_that_take_no_output(url, words):
    with pytest.raises(InputError, match=words) as caught:
        output_location(url)
    assert "hush" not in str(caught.value)


@pytest.mark.parametrize(
    ("out", "source", "words"),
    [
        ("in/a.csv", "in/a.csv", "write over the input"),
        ("in/a.csv", "in/*.csv", "write over the input"),
        ("in/new.csv", "in/*.csv", "write into the input"),
        ("in/new.csv", "in/", "write into the input"),
        ("in/deep/new.csv", "in/**/*.csv", "write into the input"),
        ("mine.zarr", "in", "files that this command did not write"),
        ("run/labels.zarr", "in", "a part of the run"),
        ("run/centers.csv", "in", "a part of the run"),
        ("in/a.csv/x.csv", "run", "is a file, not a folder"),
    ],
)
def test_an_output_spares_inputs_runs_and_the_files_of_users(tmp_path, out, source, words):
    top = Location.of(f"memory://{tmp_path.name}")
    for name in ("in/a.csv", "mine.zarr/notes.txt"):
        write_atomically(top / name, b"mine")
    write_atomically(top / "run/summary.json", b'{"format": "dclust run"')
    with pytest.raises(InputError, match=words):
        check_output(top / out, True, inputs=[f"{top.url}/{source}"])
    assert check_output(top / "run/new.csv", False, inputs=[f"{top.url}/{source}", top / "run"])


def test_a_store_that_is_cut_off_never_looks_whole_and_can_be_written_again(command, history):
    def generate(seed):
        flags = ["--rows", 1100, "--columns", 2000, "--seed", seed, "--overwrite"]
        command("generate", f"{history.url}/x.zarr", *flags)
        return history.files()

    old = generate(1)
    with history.recording() as moments:
        new = generate(2)
    assert len(old) == len(new) > 2
    for moment in moments:
        visible = {name: content for name, content in moment.items() if "/.dclust-" not in name}
        assert "x.zarr/zarr.json" not in visible or visible in (old, new)
        history.restore(moment)
        check_output(f"{history.url}/x.zarr", True, author="generate")
    history.restore(next(moment for moment in moments if "x.zarr/zarr.json" not in moment))
    assert generate(2).items() >= new.items()


def test_only_the_partials_of_dead_writers_are_removed(history, monkeypatch):
    with subprocess.Popen(["true"]) as ended:
        pass
    here = atomic._host(is_remote=True)
    writers = [(here, ended.pid), (here, os.getpid()), ("0" * 8, ended.pid)]
    dead, *others = (f".dclust-{host}-{pid}-{'0' * 12}.partial/x" for host, pid in writers)
    history.restore(dict.fromkeys([dead, *others, "mine"], b""))
    with shared_scratch(history.url) as scratch:
        write_atomically(scratch / "x", b"")
    assert set(history.files()) == {*others, "mine"}
    monkeypatch.setattr(atomic, "MIN_IDLE_SECONDS", -1)
    atomic.remove_abandoned(history.url)
    assert set(history.files()) == {"mine"}


def test_the_folder_above_a_link_is_that_of_its_target(tmp_path):
    (tmp_path / "far/away").mkdir(parents=True)
    (tmp_path / "link").symlink_to("far/away")
    (tmp_path / "near.csv").touch()
    assert Location.of(f"{tmp_path}/link/../run").url == f"{tmp_path}/far/run"
    assert Location.of(f"{tmp_path}/link/../near.csv").url == f"{tmp_path}/near.csv"


def test_credentials_that_expire_while_an_array_is_read(store):
    url = f"{store.url}/x.zarr"
    zarr.create_array(url, data=np.eye(3), storage_options=store.options)
    rows = dclust.open(url, storage_options=store.options).table.numeric
    with store.expired(), pytest.raises(UnreachableError, match=r"x\.zarr: .*have expired"):
        rows.read(0, 3)
