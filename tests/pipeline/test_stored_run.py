"""A run folder of format 1, as the first release wrote it from the table of colleges."""

import numpy as np
import pandas as pd
import pytest

import dclust
from tests.support import FIXTURES, STORED, book_table, labels_in, partition

RUN = STORED / "run-v1"


@pytest.mark.parametrize("step", ["kmeans", "kprototypes", "kmodes", "agreed"])
def test_each_model_gives_its_stored_labels(step):
    model = dclust.load(RUN / "steps" / step)
    np.testing.assert_array_equal(model.predict(book_table("colleges")), labels_in(RUN / "steps" / step))
    assert model.score(book_table("colleges")) == pytest.approx(-model.inertia_)


def test_the_commands_take_it(command):
    assert partition(labels_in(RUN)) == [[1, 2, 3], [4, 5, 6], [7, 8]]
    assert "finished" in command("status", RUN).stdout
    command("predict", RUN, FIXTURES / "colleges.csv", "--out", "labeled.csv")
    np.testing.assert_array_equal(pd.read_csv("labeled.csv").cluster, labels_in(RUN))
    command("export", RUN, "--out", "copy/labels.zarr")
    np.testing.assert_array_equal(labels_in("copy"), labels_in(RUN))
