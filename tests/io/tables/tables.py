"""A sample table whose contents are known without dclust, and ways to look inside a Dataset."""

import csv
import io

import numpy as np
import pandas as pd

import dclust
from dclust.engine.block import StoredArray

CITIES = ["Köln", "New York", "Paris", "São Paulo"]
USED = ["age", "city", "income", "share", "member"]


def customers(n_rows=60, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": np.arange(1001, 1001 + n_rows),
            "name": [f"Person {number}, Esq" for number in range(n_rows)],
            "age": random.integers(18, 80, n_rows).astype(float),
            "city": np.resize(CITIES[::-1], n_rows),
            "joined": pd.date_range("2020-01-01", periods=n_rows).strftime("%Y-%m-%d"),
            "income": np.round(random.normal(20_000, 30_000, n_rows), 2),
            "share": np.round(random.random(n_rows), 6),
            "country": "same",
            "member": np.resize([True, False, False], n_rows),
        }
    )
    frame.loc[3::7, "age"] = np.nan
    frame.loc[5::11, "city"] = None
    return frame


def whole(array):
    return array.read(0, array.shape[0]) if isinstance(array, StoredArray) else np.asarray(array)


def contents(dataset):
    """Each column in use as a list, with None for a missing value and '?' for an unseen category."""
    table, schema = dataset.table, dataset.schema
    numbers = whole(table.numeric)
    numbers = numbers if table.form.picked is None else numbers[:, list(table.form.picked)]
    found = {name: cells(values) for name, values in zip(schema.numeric, numbers.T, strict=True)}
    for at, name in enumerate(schema.categorical):
        spelled = [*schema.categories[name], "?", None]
        found[name] = [spelled[code] for code in whole(table.categorical)[:, at]]
    return {name: found[name] for name in schema.columns}


def cells(values):
    return [None if pd.isna(value) else value for value in pd.Series(values).tolist()]


def expected(frame):
    return {name: cells(frame[name]) for name in USED} | {
        "member": [str(flag).lower() for flag in frame.member]
    }


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue()


def saved(folder, text, name="table.csv"):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def read(folder, text, **options):
    return contents(dclust.open(saved(folder, text), **options))
