"""Real files, against the counts and means in the SOURCES.md beside them."""

import pandas as pd
import pytest

import dclust
from dclust.io.convert import describe
from tests.io.tables.tables import cells, contents


@pytest.mark.parametrize(
    ("name", "options", "shape", "column", "count", "mean"),
    [
        ("AirQualityUCI.csv", {}, (9357, 15), "CO(GT)", 9357, -34.207524),
        ("AirQualityUCI.csv", {"na": -200}, (9357, 15), "CO(GT)", 7674, 2.152750),
        ("AirQualityUCI.xlsx", {"na": -200}, (9357, 15), "CO(GT)", 7674, 2.152750),
        ("winequality-red.csv", {}, (1599, 12), "alcohol", 1599, 10.422983),
        ("breast-cancer-wisconsin.data", {}, (699, 11), "x6", 683, 3.544656),
        ("seeds_dataset.txt", {}, (210, 8), "x0", 210, 14.847524),
        ("pulitzer-circulation-data.csv", {}, (50, 7), "Daily Circulation, 2004", 50, 462421.74),
        ("avengers.csv", {}, (173, 21), "Appearances", 173, 414.052023),
        ("penguins_raw.csv", {}, (344, 17), "Body Mass (g)", 342, 4201.754386),
        ("autos.arff", {}, (205, 26), "price", 201, 13207.129353),
    ],
)
def test_raw_files(shared, name, options, shape, column, count, mean):
    described = describe(dclust.open(shared / "public" / "raw" / name, **options))
    found = next(each for each in described["columns"] if each["name"] == column)
    assert (described["n_rows"], len(described["columns"])) == shape
    assert (shape[0] - found["missing"], found["mean"]) == (count, pytest.approx(mean, abs=1e-6))


def test_clean_files_agree_with_pandas(shared):
    paths = [path for folder in ("mixed", "uci") for path in (shared / "public" / folder).iterdir()]
    assert paths
    for path in paths:
        frame = pd.read_csv(path, keep_default_na=False, na_values=[""])
        frame = frame.apply(lambda values: values.astype(str).str.lower() if values.dtype == bool else values)
        free_text = {"animal", "name", "ticket", "cabin"}
        wanted = [name for name in frame if frame[name].nunique() > 1 and name not in free_text]
        assert contents(dclust.open(path)) == {name: cells(frame[name]) for name in wanted}, path
