"""Models that an earlier release saved."""

import json
import shutil

import numpy as np
import pytest

import dclust
from tests.support import STORED, book_table

FOLDER = STORED / "variants-v1"


@pytest.mark.parametrize("method", ["adaptive", "minkowski", "regression", "som"])
def test_a_stored_model_measures_its_rows_as_it_did(method):
    model, rows = dclust.load(FOLDER / method), book_table("iris")
    sizes = np.bincount(model.predict(rows), minlength=model.n_clusters_)
    np.testing.assert_array_equal(sizes, model.cluster_sizes_)
    assert -model.score(rows) == pytest.approx(model.objective_)


def test_a_grid_that_is_not_that_of_the_nodes_is_refused(tmp_path):
    path = shutil.copytree(FOLDER / "som", tmp_path / "som") / "model.json"
    description = json.loads(path.read_text())
    description["results"]["grid_"] = [9, 9]
    path.write_text(json.dumps(description))
    with pytest.raises(dclust.InputError, match="damaged"):
        dclust.load(path.parent)
