"""Lost chunks, damaged JSON files and absurd option values get one line and exit 2."""

import json
import random
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from click.testing import CliRunner

import dclust
from dclust.cli import main
from dclust.cli.options import _pairs
from tests.support import STORED, blobs, labels_in

ROWS = pd.DataFrame(blobs()[0][:60, :2], columns=["a", "b"]).assign(kind=["x", "y", "z"] * 20)
JOB = """\
input: a.csv
steps:
  a: {use: kmeans, n_clusters: "2:3"}
  b: {use: consensus, of: [a]}
output: run
"""
DEEP = "[" * 5000


@pytest.fixture
def run(command):
    ROWS.to_csv("a.csv", index=False)
    Path("job.yaml").write_text(JOB)
    command("run", "job.yaml")
    command("convert", "a.csv", "a.zarr")


def outcome(*arguments):
    """Return the error's line, or None after success. Anything else fails."""
    result = CliRunner().invoke(main, list(arguments), catch_exceptions=False)
    errors = [line for line in result.stderr.splitlines() if line.startswith("Error:")]
    assert (result.exit_code, len(errors)) in ((0, 0), (2, 1)), (arguments, result.output)
    assert not errors or result.stderr.endswith(errors[0] + "\n")
    return errors[0] if errors else None


def damage_chunk(path, damage):
    content = path.read_bytes()
    path.unlink()
    if damage != "lost":
        path.write_bytes(content[: len(content) // 2] if damage == "truncated" else b"")
    path.with_name(".DS_Store").touch()  # the folder still has as many files


@pytest.mark.parametrize("damage", ["lost", "truncated", "empty"])
@pytest.mark.parametrize("is_marked", [True, False])
def test_a_damaged_chunk_of_labels_stops_every_reader(run, damage, is_marked):
    if not is_marked:  # as dclust 0.1.0 wrote them
        zarr.open_array("run/labels.zarr").attrs.put({})
    damage_chunk(Path("run/labels.zarr/c/0"), damage)
    Path("run/report.json").unlink()
    for line in (
        "export run --out out.csv",
        "export run --out out.parquet",
        "export run --out out.zarr",
        "score a.csv --labels run",
        "score a.csv --labels run/labels.zarr",
        "consensus run/labels.zarr run/steps/a --out out",
        "report run",
    ):
        assert "run/labels.zarr" in outcome(*line.split()), line
    assert not list(Path().glob("out*"))
    for labels in ("run", zarr.open_array("run/labels.zarr", mode="r")):
        with pytest.raises(dclust.InputError, match=r"is missing|cannot be read"):
            dclust.metrics.lerman(ROWS[["a", "b"]], labels)


@pytest.mark.parametrize("damage", ["lost", "truncated"])
def test_so_does_one_of_any_other_array_that_dclust_wrote(run, command, damage):
    command("export", "run", "--out", "exported.zarr")
    command("generate", "made.zarr", "--rows", 50)
    shutil.copytree("run/labels.zarr", "copy.zarr")
    Path("run/report.json").unlink()
    for chunk, line in {
        "exported.zarr/c/0": "score a.csv --labels exported.zarr",
        "copy.zarr/c/0": "score a.csv --labels copy.zarr",
        "made.zarr/c/0/0": "fit made.zarr -k 2 --out out",
        "run/confidence.zarr/c/0": "report run",
        "a.zarr/codes/c/0/0": "predict run a.zarr --out out.csv",
        "a.zarr/numbers/c/0/0": "fit a.zarr --array numbers -k 2 --out out",
    }.items():
        damage_chunk(Path(chunk), damage)
        assert chunk.partition("/")[0] in outcome(*line.split()), line


def test_an_unwritten_chunk_of_another_writer_is_its_fill_value(run, command):
    labels = zarr.create_array("labels.zarr", shape=(60,), chunks=(30,), dtype="int32", fill_value=0)
    labels[30:] = 1
    assert json.loads(command("score", "a.csv", "--labels", "labels.zarr", "--json").stdout)["n_scored"] == 60


def test_a_written_chunk_without_labels_is_no_loss(command):
    shutil.copytree(STORED / "run-v1", "run")
    zarr.open_array("run/labels.zarr").with_config({"write_empty_chunks": True})[:] = -1
    command("export", "run", "--out", "copy/labels.zarr")
    assert labels_in("copy").tolist() == [-1] * 8


READERS = {
    "run/summary.json": [
        "status run",
        "export run --out out.csv --overwrite",
        "report run --out out.html",
        "predict run a.csv --out out.zarr --overwrite",
        "score a.csv --labels run",
        "run job.yaml",
    ],
    "run/report.json": ["report run --out out.html", "run job.yaml"],
    "run/model/model.json": ["predict run a.csv --out out.zarr --overwrite", "report run --out out.html"],
    "run/labels.zarr/zarr.json": ["export run --out out.csv --overwrite", "score a.csv --labels run"],
    "run/.dclust-manifest.json": ["run job.yaml"],
    "a.zarr/zarr.json": ["inspect a.zarr", "predict run a.zarr --out out.csv --overwrite"],
    "a.zarr/numbers/zarr.json": ["inspect a.zarr"],
}


@pytest.mark.parametrize("name", READERS)
def test_a_file_that_is_not_json_of_its_kind_is_refused(run, name):
    text = Path(name).read_text()
    for content in (text[: len(text) // 2], f'{text[:-2].rstrip()}, "x": {DEEP}{"]" * len(DEEP)}}}'):
        Path(name).write_text(content)
        errors = [outcome(*line.split()) for line in READERS[name]]
        assert all(errors), errors


def places_in(node, path=()):
    for key in list(node) if isinstance(node, dict) else range(min(len(node), 1)):
        yield (*path, key)
        if isinstance(node[key], dict | list):
            yield from places_in(node[key], (*path, key))


ABSENT = object()
VALUES = [ABSENT, None, "x", -1, 10**30, 0.5, [], {}, [[1]], {"x": "y"}]


def damaged(text, place, value):
    holder = content = json.loads(text)
    for key in place[:-1]:
        holder = holder[key]
    if value is ABSENT:
        del holder[place[-1]]
    else:
        holder[place[-1]] = value
    return json.dumps(content)


@pytest.mark.parametrize("name", READERS)
def test_a_wrong_or_missing_value_gives_no_traceback(run, name):
    text, choices = Path(name).read_text(), random.Random(0)
    for place in choices.choices(list(places_in(json.loads(text))), k=8):
        Path(name).write_text(damaged(text, place, choices.choice(VALUES)))
        outcome(*choices.choice(READERS[name]).split())


def test_a_run_with_a_damaged_summary_is_replaced_only_on_request(run, command):
    Path("run/summary.json").write_text("")
    assert "a damaged run" in outcome("run", "job.yaml")
    command("run", "job.yaml", "--overwrite")
    assert command("status", "run").stdout.startswith("run: finished")


def test_damaged_lines_of_the_log_are_skipped(run, command):
    lines = [DEEP, '{"event": "steps finished"}', '{"event": []}', '{"event": "steps", "names": 3}']
    with Path("run/log.jsonl").open("a") as log:
        log.write("\n".join(lines))
    Path("run/submitted.json").write_text(DEEP)
    assert command("status", "run").stdout.startswith("run: finished")


@pytest.mark.parametrize(
    "flags",
    [
        ["--header", "9" * 20],
        ["--header", "9" * 5000],
        ["--param", f"init={DEEP}"],
        ["--param", f"max_iter={10**30}"],
        ["--param", "init=[[NaN, 1], [2, 3]]"],
        ["--seed", "9" * 400],
        ["--threads", "9" * 20],
        ["--memory", "nan"],
        ["--memory", "1e308"],
        ["--na", "\udcff"],
        ["--param", f"n_init={2**62}"],
        ["--param", "init=[1, [2]]"],
        ["--method", "adaptive", "--param", 'init={"a": 1}'],
        ["--out", "x" * 5000],
        ["--out", "a\0b"],
        ["--storage-option", 'client_kwargs={"a":' + DEEP],
    ],
)
def test_absurd_flags(command, flags):
    np.save("rows.npy", blobs()[0][:20, :2])
    assert len(outcome("fit", "rows.npy", "-k", "2", "--out", "run", *flags)) < 1100
    assert not Path("run").exists()


@pytest.mark.parametrize(
    "setting",
    [
        'output="o\\0"',
        'input="a\\0.csv"',
        'output="\\ud800"',
        f"seed={'9' * 400}",
        f"scale={DEEP}",
        "a." * 3000 + "b=1",
    ],
)
def test_absurd_keys(command, setting):
    Path("job.yaml").write_text(JOB)
    assert "--set" in outcome("run", "job.yaml", "--set", setting)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("anon=False", False),
        ("anon=true", True),
        ("token=None", None),
        ("port=2222", 2222),
        ("timeout=1.5", 1.5),
        ('client_kwargs={"verify": false}', {"verify": False}),
        ("client_kwargs={'verify': False}", {"verify": False}),
        ('scopes=["a"]', ["a"]),
        ('code="123"', "123"),
        ("code=007", "007"),
        ("code=12e3", "12e3"),
        ("secret=123456", "123456"),
        ("aws_access_key_id=123456", "123456"),
        ("username=1001", "1001"),
        ("password=None", "None"),
        ("password={x", "{x"),
        ("sas_token=a=1&b=2", "a=1&b=2"),
    ],
)
def test_a_storage_option_has_its_real_type(text, value):
    assert repr(_pairs(None, None, (text,))) == repr({text.partition("=")[0]: value})


@pytest.mark.parametrize("name", ["x", "x2", "x-1", "y1"])
def test_a_renamed_positional_column_is_refused(command, name):
    rows = blobs()[0][:60, :2]
    np.save("a.npy", rows)
    np.savetxt("a.csv", rows, delimiter=",")
    command("fit", "a.npy", "-k", "2", "--out", "run", "--no-report")
    model = Path("run/model/model.json")
    model.write_text(model.read_text().replace('"x0"', f'"{name}"'))
    for source in ("a.npy", "a.csv"):
        assert f"{name!r} is none of x0 to x1" in outcome("predict", "run", source, "--out", "out.zarr")
