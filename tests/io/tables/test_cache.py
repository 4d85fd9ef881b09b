import errno
import gc
import os
import resource
import shutil
import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pytest

import dclust
from dclust.io.cache import entry
from tests.io.tables.tables import contents, customers, expected, saved


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("DCLUST_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def entries(cache):
    gc.collect()
    return {folder.name: folder.stat().st_ino for folder in cache.iterdir()}


def test_a_file_is_parsed_once(tmp_path, cache):
    path = saved(tmp_path, "id,a\n1,2\n2,5\n")
    first, built = dclust.open(path), entries(cache)
    again = dclust.open(path)
    assert entries(cache) == built
    assert (contents(again), again.notices) == (contents(first), first.notices)


@pytest.mark.parametrize("given", ["rows/a.csv", "rows", "./rows/*.csv"])
def test_an_export_uses_the_copy_that_the_fit_made(command, tmp_path, cache, given):
    (tmp_path / "rows").mkdir()
    (tmp_path / "rows/a.csv").write_text("a,b\n1,2\n2,5\n9,7\n")
    command("fit", given, "-k", 2, "--no-report", "--out", "run")
    built = entries(cache)
    command("export", "run", "--add", "distance", "--out", "labeled.csv")
    assert entries(cache) == built


def test_notices_from_the_cache_name_the_file_as_it_is_given(tmp_path, cache, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("a,b\n1,2\n# checked by hand\n2,5\n9,7\n")
    first, built = dclust.open("a.csv"), entries(cache)
    again = dclust.open(tmp_path / "a.csv")
    assert entries(cache) == built
    assert first.notices[0].startswith("a.csv, line 3: skipped the comment")
    assert again.notices[0] == f"{tmp_path}/{first.notices[0]}"
    assert again.parse_report["files"][0]["path"] == str(tmp_path / "a.csv")


def test_a_change_of_the_same_size_and_time_is_noticed(tmp_path, cache):
    path = saved(tmp_path, "a\n1\n2\n")
    before = path.stat()
    dclust.open(path)
    gc.collect()
    path.write_text("a\n1\n3\n")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert contents(dclust.open(path)) == {"a": [1, 3]}
    assert len(entries(cache)) == 1


def test_only_entries_that_nobody_uses_are_evicted(tmp_path, cache, monkeypatch):
    monkeypatch.setenv("DCLUST_CACHE_SIZE", "1")
    held = dclust.open(saved(tmp_path, "a\n1\n2\n", "held.csv")).table
    (cache / "notes").mkdir()
    for number in range(3):
        dclust.open(saved(tmp_path, "a\n3\n4\n", f"{number}.csv"))
        assert len(entries(cache)) == 3
    assert held.numeric.read(0, 2).tolist() == [[1], [2]]
    assert (cache / "notes").exists()


@pytest.mark.parametrize("lost", ["table.zarr/numbers/c", "table.zarr"])
def test_an_entry_that_lost_a_part_is_built_again(tmp_path, cache, lost):
    path = saved(tmp_path, "a\n1\n2\n")
    dclust.open(path)
    shutil.rmtree(next(cache.glob(f"*/{lost}")))
    assert contents(dclust.open(path)) == {"a": [1, 2]}


def test_what_a_killed_process_left_is_removed(tmp_path, cache):
    left = cache / f"scratch-{'0' * 24}"
    left.mkdir(parents=True)
    (left / "lease").touch()
    os.utime(left / "lease", (0, 0))
    dclust.open(saved(tmp_path, "a\n1\n2\n"))
    assert not left.exists()


def test_the_copy_of_a_dask_frame_goes_with_its_dataset(cache):
    data = dclust.open(dd.from_pandas(customers(), npartitions=2))
    assert len(entries(cache)) == 1
    del data
    assert entries(cache) == {}


def test_processes_that_parse_one_file_at_once_all_succeed(tmp_path, cache):
    frame = customers(20_000)
    frame.to_csv(path := tmp_path / "table.csv", index=False)
    script = (
        "import sys, dclust, dclust.io.tables.open; print(flush=True); input(); "
        "print(dclust.open(sys.argv[1]).table.numeric.read(19_999, 20_000)[0, 1])"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", script, path], **pipes) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    assert [float(process.communicate()[0]) for process in processes] == [frame.income.iloc[-1]] * 3
    assert len(entries(cache)) == 1
    assert contents(dclust.open(path)) == expected(frame)


DAMAGES = {
    "cut": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "one bit": lambda data: data[:-1] + bytes([data[-1] ^ 1]),
}


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("part", ["table.zarr/numbers/c/0/0", "table.zarr/zarr.json", "lease", "checksum"])
def test_a_damaged_entry_is_built_again(tmp_path, cache, part, damage):
    path = saved(tmp_path, "a\n1\n2\n")
    dclust.open(path)
    file = next(cache.glob(f"*/{part}"))
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    assert contents(dclust.open(path)) == {"a": [1, 2]}
    assert len(entries(cache)) == 1


def test_a_cache_that_cannot_be_made_or_an_entry_that_cannot_be_opened(tmp_path, cache, monkeypatch):
    path = saved(tmp_path, "a\n1\n2\n")
    dclust.open(path)
    (lease := next(cache.glob("*/lease"))).unlink()
    lease.mkdir()
    assert contents(dclust.open(path)) == {"a": [1, 2]}
    monkeypatch.setenv("DCLUST_CACHE", str(path / "below a file"))
    with pytest.warns(dclust.DclustWarning, match="a temporary folder stands in"):
        assert contents(dclust.open(path)) == {"a": [1, 2]}


def test_a_full_cache_gives_way_to_the_temporary_folder(cache):
    def build(folder):
        if folder.is_relative_to(cache):
            raise OSError(errno.ENOSPC, "No space left on device")
        (folder / "rows").write_text("whole")

    with pytest.warns(dclust.DclustWarning, match="No space left"):
        assert (entry("subject", "state", build).folder / "rows").read_text() == "whole"
    assert entries(cache) == {}


def test_with_no_room_anywhere_files_are_still_read(tmp_path, cache):
    frame, values = customers(500), np.arange(3000.0).reshape(-1, 2)
    frame.to_csv(tmp_path / "t.csv", index=False)
    np.savez_compressed(tmp_path / "x.npz", values)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        table, array = dclust.open(tmp_path / "t.csv"), dclust.open(tmp_path / "x.npz")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(table) == expected(frame)
    np.testing.assert_array_equal(array.table.numeric.read(700, 900), values[700:900])
    assert entries(cache) == {}


def test_a_cache_that_is_emptied_during_a_fit_is_named(tmp_path, cache):
    data = dclust.open(saved(tmp_path, "a\n1\n2\n7\n"))
    next(cache.glob("*/table.zarr/numbers/c/0/0")).unlink()
    with pytest.raises(dclust.InputError, match="copy in the cache was deleted"):
        dclust.KMeans(2).fit(data)
