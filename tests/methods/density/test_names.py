"""In 0.1.0 another package could offer a method named hdbscan or dbscan. It keeps the name."""

from pathlib import Path

import numpy as np
import pytest

import dclust
from tests.support import blobs

PLUGIN = "import dclust\nclass Theirs(dclust.KMeans):\n    pass\n"


def test_a_package_keeps_its_name_and_each_saved_model_opens_as_what_made_it(command, monkeypatch, tmp_path):
    np.save("rows.npy", blobs()[0])
    command("fit", "rows.npy", "--method", "hdbscan", "--no-report", "--out", "ours")
    Path("site/older-1.0.dist-info").mkdir(parents=True)
    Path("site/older-1.0.dist-info/METADATA").write_text("Name: older\nVersion: 1.0\n")
    Path("site/older-1.0.dist-info/entry_points.txt").write_text("[dclust.methods]\nhdbscan = older:Theirs\n")
    Path("site/older.py").write_text(PLUGIN)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path / "site")
        command("fit", "rows.npy", "--method", "hdbscan", "-k", 2, "--no-report", "--out", "theirs")
        assert [type(dclust.load(run)).__name__ for run in ("ours", "theirs")] == ["HDBSCAN", "Theirs"]
    with pytest.raises(dclust.InputError, match="install that package again"):
        dclust.load("theirs")
