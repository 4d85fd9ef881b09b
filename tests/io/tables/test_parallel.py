"""Workers parse text in files and in ranges of bytes, with the result of one reading from start to end."""

import codecs
import gzip
import json
import warnings

import numpy as np
import pytest

import dclust
from dclust.data.options import ReadOptions
from dclust.engine.schedulers import Local
from dclust.files.locations import Location
from dclust.io import remote_cache
from dclust.io.formats.detect import sources_of
from dclust.io.tables import open as opening
from dclust.io.tables.parallel import ParallelScan
from tests.io.tables.tables import contents, saved

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")

SMALL = "1MiB"  # the budget at which a part has 64 KiB
N_ROWS = 6000


@pytest.fixture(autouse=True)
def small_segments(tmp_path, monkeypatch):
    monkeypatch.setenv("DCLUST_CACHE", str(tmp_path / "cache"))
    for module in ("formats.byte_ranges", "tables.parallel"):
        monkeypatch.setattr(f"dclust.io.{module}.segment_bytes", lambda: 2**17)


def lines(note=lambda row: "x" * 80, number=lambda row: f"{row * 37 % 101}.5", delimiter=","):
    cities = ["Köln", "Paris", "paris", "Oslo"]
    cells = ([str(row), number(row), cities[row * row % 7 % 4], note(row)] for row in range(N_ROWS))
    return [delimiter.join(row) for row in [["position", "value", "city", "note"], *cells]]


def outcome(source, **options):
    """All that a user can see of how an input was read."""
    try:
        with dclust.settings(memory=SMALL, threads=2):
            data = dclust.open(source, **options)
    except dclust.InputError as error:
        return str(error)
    report = json.loads(json.dumps(data.parse_report), parse_float=lambda text: round(float(text), 9))
    return contents(data), data.notices, report


@pytest.fixture
def in_both_ways(tmp_path, monkeypatch):
    """Returns the outcome of parsing in tasks, after checking that it is that of parsing in order."""

    def read(source, **options):
        expected = outcome(source, **options)
        with monkeypatch.context() as patch:
            patch.setenv("DCLUST_CACHE", str(tmp_path / "other cache"))
            patch.setattr(opening, "_workers_can_parse", lambda *_: True)
            assert outcome(source, **options) == expected
        assert not list((tmp_path / "other cache").rglob("batch*"))
        return expected

    return read


def n_segments(path, **options):
    with dclust.settings(memory=SMALL, threads=2):
        return len(ParallelScan.of(sources_of(Location.of(path), ReadOptions.of(**options))).segments)


def with_line_breaks(row):
    return '"' + '1,2,""Rome"",x\n' * 6 + '"'  # its lines look like rows


TEXTS = {
    "plain": lambda: "\n".join(lines()).encode(),
    "carriage returns": lambda: "\r".join(lines()).encode(),
    "mark and quoted names": lambda: (
        codecs.BOM_UTF8 + "\r\n".join(['"a","b","c","d"', *lines()[1:]]).encode()
    ),
    "line breaks in quotes": lambda: "\n".join(lines(with_line_breaks)).encode(),
    "title, total and notes": lambda: "\n".join(
        ["Sales", "", *lines()[:3000], "", lines()[0], *lines()[3000:], "Total,9999999,,", "Source: a shop."]
    ).encode(),
    "late decimal comma": lambda: "\n".join(
        lines(number=lambda row: "1,5" if row == 5000 else f"{1 + row % 9},250", delimiter=";")
    ).encode(),
    "late words": lambda: "\n".join(
        lines(number=lambda row: "abcdefg"[row % 7] if row > 4000 else "1")
    ).encode(),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_ranges_of_a_file_give_what_the_whole_file_does(tmp_path, in_both_ways, kind):
    path = saved(tmp_path, TEXTS[kind]())
    assert n_segments(path) >= 4
    found, _, _ = in_both_ways(path)
    assert {len(column) for column in found.values()} == {N_ROWS}


@pytest.mark.parametrize(
    ("text", "options", "count"),
    [
        (lambda: "\n".join(lines(lambda row: '5" disk' if row == 3000 else "x" * 80)).encode(), {}, 3),
        (
            lambda: "\n".join(lines()[:3000]).encode() + "\n".join(["", *lines()[3000:]]).encode("cp1252"),
            {},
            3,
        ),
        (lambda: "\n".join(lines()).encode("cp1252"), {}, 1),
        (lambda: "\n".join(lines()).encode("cp1252"), {"encoding": "cp1252"}, 4),
        (lambda: "\n".join(lines()).encode("utf-16"), {}, 1),
        (lambda: gzip.compress("\n".join(lines()).encode(), 0), {}, 1),
    ],
)
def test_a_file_is_cut_only_as_far_as_that_is_safe(tmp_path, in_both_ways, text, options, count):
    path = saved(tmp_path, text())
    assert n_segments(path, **options) == count
    assert set(in_both_ways(path, **options)[0]["city"]) >= {"Köln"}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,tbd,Oslo,x", "'tbd' in column 'value' is not a number"),
        ("1,inf,Oslo,x", "column 'value' holds an infinity"),
        ("1,2.5,Oslo,x,y", "the row has 5 cells"),
        ('1,2.5,Oslo,"x', "a quote is opened and never closed"),
    ],
)
def test_the_first_fault_is_named_by_its_line(tmp_path, in_both_ways, row, cause):
    rows = lines(lambda row: with_line_breaks(row) if row < 3000 else "x" * 80)
    rows[4000] = row
    rows[5900] = rows[5900] if '"' in row else row
    line = "\n".join(rows[:4000]).count("\n") + 2
    assert f"table.csv, line {line}: {cause}" in in_both_ways(saved(tmp_path, "\r\n".join(rows)))


def test_files_of_several_kinds_are_joined(tmp_path, in_both_ways):
    (folder := tmp_path / "parts").mkdir()
    saved(folder, "", "0.csv")
    saved(folder, "\n".join(lines()[:2000]), "1.csv")
    saved(folder, gzip.compress("\n".join(lines()[2000:]).encode(), 0), "2.csv.gz")  # split by lines
    saved(folder, "CITY;value;position;note\nRome;1,5;6000;y\n", "3.csv")
    found, _, _ = in_both_ways(folder, ignore="note")
    assert (found["city"][-1], found["value"][-2:]) == ("Rome", [5999 * 37 % 101 + 0.5, 1.5])
    saved(folder, "position,value\n1,2\n", "4.csv")
    assert "4.csv: it lacks 'city'" in in_both_ways(folder, ignore="note")


def test_workers_parse_from_a_store_into_a_cache_in_it(tmp_path, store, client, monkeypatch):
    expected, _, _ = outcome(saved(tmp_path, TEXTS["line breaks in quotes"]()), ignore="note")
    store.system.put(str(tmp_path / "table.csv"), source := f"{store.url}/table.csv")
    monkeypatch.setenv("DCLUST_CACHE", f"{store.url}/cache")
    monkeypatch.delattr("dclust.io.formats.csv._Parser.parse")  # in this process
    with client.as_current():
        assert outcome(source, ignore="note", storage_options=store.options)[0] == expected
    stored = store.files("cache")
    assert not any("batch" in name for name in stored)
    assert outcome(source, ignore="note", storage_options=store.options)[0] == expected
    assert store.files("cache").keys() == stored.keys()


def test_workers_that_do_not_see_the_cache_or_the_input(tmp_path, monkeypatch):
    import pandas as pd

    hidden = ["cache"]

    def ask_workers(self, question, files):
        return [
            [None if any(part in file.url.split("/") for part in hidden) else file.size() for file in files]
        ]

    monkeypatch.setattr(Local, "ask_workers", ask_workers)
    monkeypatch.setattr(
        opening, "scheduler_for_opening", lambda: type("Cluster", (), {"shares_memory": False})
    )
    with dclust.settings(memory=SMALL), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert dclust.open(saved(tmp_path, TEXTS["plain"]())).n_rows == N_ROWS
    assert "set DCLUST_CACHE to a folder or URL that all machines share" in str(caught[0].message)
    pd.DataFrame({"x": [1.5, 2.5]}).to_parquet(tmp_path / "own.parquet")
    hidden.append("own.parquet")
    with pytest.raises(dclust.InputError, match=r"own\.parquet: a worker cannot read it; .*DCLUST_CACHE"):
        dclust.open(tmp_path / "own.parquet")
    hidden.remove("cache")
    data = dclust.open(tmp_path / "own.parquet")
    assert (contents(data), data.source_columns) == ({"x": [1.5, 2.5]}, None)


# The cache and the output of `convert` at URLs.


def test_a_remote_entry_is_reused_only_if_whole_and_deleted_only_if_long_unused(tmp_path, monkeypatch):
    root = Location.of(f"memory://{tmp_path.name}/cache")
    monkeypatch.setenv("DCLUST_CACHE", root.url)
    path = saved(tmp_path, "x\n1.5\n2.5\n")
    for _ in range(2):
        assert contents(dclust.open(path)) == {"x": [1.5, 2.5]}
    (entry,) = root.names()
    (root / entry / "contents/table.zarr/numbers/c/0/0").unlink()
    assert contents(dclust.open(path)) == {"x": [1.5, 2.5]}
    assert len(root.names()) == 2
    monkeypatch.setattr(remote_cache, "LEASE_SECONDS", -1)
    assert contents(dclust.open(saved(tmp_path, "x\n1.5\n3.5\n"))) == {"x": [1.5, 3.5]}
    assert len(root.names()) == 1
    with pytest.raises(dclust.InputError, match="line 3"):
        dclust.open(saved(tmp_path, "x,y\n1,2\n3\n4,5\n6,7\n"))
    assert len(root.names()) == 1
    root.remove_tree()


@pytest.mark.parametrize("on_cluster", [False, True])
def test_convert_writes_to_a_store(tmp_path, command, store, client, on_cluster):
    expected = contents(dclust.open(saved(tmp_path, "\n".join(lines()[:900]))))
    flags = [f"--storage-option={key}={value}" for key, value in store.options.items()]
    flags += ["--cluster", client.scheduler.address] * on_cluster
    command("convert", "table.csv", out := f"{store.url}/table.zarr", *flags)
    assert contents(dclust.open(out, storage_options=store.options)) == expected
    assert "--overwrite" in command("convert", "table.csv", out, *flags, exit_code=2).output
    assert all(name.startswith("table.zarr/") for name in store.files())
    assert np.array_equal(dclust.open(out, storage_options=store.options).shape, (899, 2))
