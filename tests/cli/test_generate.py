from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

from dclust.data.synthetic import Blobs

SHAPE = ["--rows", "7e3", "--columns", 100, "-k", 3]


def test_every_format_holds_the_same_clusters(command):
    command("generate", "rows.npy", *SHAPE, "--truth", "truth.zarr")
    command("generate", "rows.zarr", *SHAPE, "--memory", "8MiB", "--compress", "--truth", "truth.csv")
    command("generate", "rows.csv", *SHAPE)
    command("generate", "rows.parquet", *SHAPE)
    rows, truth = np.load("rows.npy"), pd.read_csv("truth.csv").cluster
    for other in (
        zarr.open_array("rows.zarr", mode="r"),
        pd.read_csv("rows.csv"),
        pd.read_parquet("rows.parquet"),
    ):
        np.testing.assert_array_equal(np.asarray(other, np.float32), rows)
    np.testing.assert_array_equal(zarr.open_array("truth.zarr", mode="r")[:], truth)
    assert pd.DataFrame(rows).groupby(truth).std().to_numpy() == pytest.approx(1, abs=0.1)
    assert rows.std() > 3


def test_any_range_of_rows_can_be_made_alone():
    blobs = Blobs((10**10, 500), 4)
    np.testing.assert_array_equal(
        blobs.read(2**33, 2**33 + 2000)[777:1300], blobs.read(2**33 + 777, 2**33 + 1300)
    )


def test_only_a_generated_store_is_replaced(command):
    command("generate", "rows.zarr", "--rows", 10)
    assert "--overwrite" in command("generate", "rows.zarr", "--rows", 20, exit_code=2).stderr
    command("generate", "rows.zarr", "--rows", 20, "--overwrite")
    Path("rows.zarr/notes.txt").write_text("mine")
    assert "did not write" in command("generate", "rows.zarr", "--overwrite", exit_code=2).stderr
    assert zarr.open_array("rows.zarr", mode="r").shape == (20, 16)
