"""A table or an array on standard input is read as the same file would be."""

import gzip
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from dclust.cli import main

FRAME = pd.DataFrame({"spend": [1.5, 2.5, 30.5, 31.0, 2.0], "plan": ["a", "a", "b", "b", "a"]})
CSV = FRAME.to_csv(index=False).encode()


def piped(content, *arguments, exit_code=0):
    result = CliRunner().invoke(main, arguments, input=content, catch_exceptions=False)
    assert result.exit_code == exit_code, result.output
    return result


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


FORMATS = {
    "csv": CSV,
    "gzip": gzip.compress(CSV),
    "json lines": FRAME.to_json(orient="records", lines=True).encode(),
    "parquet": written(FRAME.to_parquet),
    "feather": written(FRAME.to_feather),
    "xlsx": written(lambda file: FRAME.to_excel(file, index=False)),
    "npy": written(lambda file: np.save(file, FRAME[["spend"]].to_numpy())),
}


@pytest.mark.parametrize("name", FORMATS)
def test_the_format_is_told_from_the_bytes(name):
    found = json.loads(piped(FORMATS[name], "inspect", "-", "--json").stdout)
    assert (found["n_rows"], found["columns"][0]["mean"]) == (5, 13.5)
    assert found["files"][0]["path"] == "standard input"


def test_fit_export_predict_and_convert(command, tmp_path, monkeypatch):
    monkeypatch.setenv("DCLUST_CACHE", str(tmp_path / "cache"))
    piped(CSV, "fit", "-", "-k", "2", "--out", "run")
    assert "dclust fit - -k 2" in json.loads(Path("run/summary.json").read_text())["command"]
    command("export", "run", "--out", "exported.csv")
    piped(CSV, "predict", "run", "-", "--out", "predicted.csv")
    piped(CSV, "convert", "-", "rows.zarr")
    command("predict", "run", "rows.zarr", "--out", "converted.csv")
    for name in ("exported.csv", "predicted.csv", "converted.csv"):
        rows = pd.read_csv(name)
        pd.testing.assert_frame_equal(rows.drop(columns="cluster"), FRAME)
        assert (rows.cluster == rows.cluster[0]).tolist() == [True, True, False, False, True]
    shutil.rmtree("cache")
    assert "dclust predict" in command("export", "run", "--out", "lost.csv", exit_code=2).stderr


@pytest.mark.parametrize(
    ("content", "arguments", "words"),
    [
        (b"", ["-"], "standard input: it is empty"),
        (CSV, ["-", "-"], "only once"),
        (b"a,b\n1,2\n3,4\n5,6,7\n8,9\n", ["-"], "standard input, line 4"),
    ],
)
def test_bad_input(content, arguments, words):
    assert words in piped(content, "inspect", *arguments, exit_code=2).stderr
