"""What holds for every source of a table."""

import bz2
import gzip
import json
import lzma
import pickle
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import dclust
from dclust.data.dataset import Schema
from dclust.data.options import ReadOptions
from dclust.io.convert import write_converted
from dclust.io.open import open_dataset
from tests.io.exporting import write_labeled
from tests.io.tables.tables import CITIES, USED, cells, contents, customers, expected, saved, whole


def csv_bytes(frame, **options):
    return frame.to_csv(index=False, **options).encode()


def packed(compress, suffix):
    return lambda frame, folder: saved(folder, bytes(compress(csv_bytes(frame))), f"table.csv{suffix}")


def by_pandas(method, name, **options):
    def write(frame, folder):
        getattr(frame, method)(folder / name, **options)
        return folder / name

    return write


def tenths(frame):
    return [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), 10)]


def ten_files(frame, folder):
    for number, part in enumerate(tenths(frame), 1):
        columns = part.columns if number % 2 else part.columns[::-1]
        part[columns].rename(columns=str.upper if number == 4 else str).to_csv(
            folder / f"part{number}.csv", index=False
        )
    (folder / "README.txt").write_text("Not a table.")
    return folder


def cut_by_lines(frame, folder):
    lines = csv_bytes(frame).splitlines(keepends=True)
    return [saved(folder, b"".join(lines[at : at + 25]), f"x{at}") for at in range(0, len(lines), 25)]


def mixed_formats(frame, folder):
    parts = tenths(frame)
    parts[0].to_csv(folder / "0.csv", index=False, sep=";", decimal=",")
    parts[1].to_parquet(folder / "1.parquet")
    parts[2].to_excel(folder / "2.xlsx", index=False)
    json_lines(pd.concat(parts[3:]), folder)
    return str(folder / "*")


def zipped(frame, folder):
    with zipfile.ZipFile(folder / "table.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for number, part in enumerate(tenths(frame), 1):
            archive.writestr(f"export/{number}.csv", csv_bytes(part))
        archive.writestr("__MACOSX/export/._1.csv", b"\0\5\x16\7")
    return folder / "table.zip"


def json_lines(frame, folder):
    rows = (
        {key: value for key, value in row.items() if not pd.isna(value)} for row in frame.to_dict("records")
    )
    return saved(folder, "\n".join(map(json.dumps, rows)), "table.jsonl")


def arff(frame, folder):
    kinds = {"name": "string", "joined": "date yyyy-MM-dd", "country": "{same}", "member": "{True,False}"}
    kinds["city"] = "{" + ", ".join(map(repr, CITIES)) + "}"
    head = [f"@ATTRIBUTE {name} {kinds.get(name, 'numeric')}" for name in frame]
    rows = [
        ",".join("?" if pd.isna(cell) else repr(cell) for cell in row.values())
        for row in frame.to_dict("records")
    ]
    return saved(folder, "\n".join(["% a comment", "@relation r", *head, "@data", *rows]), "table.arff")


SOURCES = {
    "csv": by_pandas("to_csv", "table.csv", index=False),
    "tsv": by_pandas("to_csv", "table.tsv", index=False, sep="\t"),
    "whitespace": by_pandas("to_csv", "table.txt", index=False, sep=" ", na_rep="NA"),
    "gzip": packed(gzip.compress, ".gz"),
    "zstd": packed(lambda data: pa.compress(data, "zstd"), ".zst"),
    "bzip2": packed(bz2.compress, ".bz2"),
    "xz": packed(lzma.compress, ".xz"),
    "zip": zipped,
    "parquet": by_pandas("to_parquet", "table.parquet", row_group_size=7),
    "xlsx": by_pandas("to_excel", "table.xlsx", index=False),
    "json lines": json_lines,
    "arff": arff,
    "folder": ten_files,
    "cut by lines": cut_by_lines,
    "glob of formats": mixed_formats,
    "pandas": lambda frame, folder: frame,
    "pandas with nullable types": lambda frame, folder: frame.convert_dtypes().astype({"city": "category"}),
    "pandas objects": lambda frame, folder: frame.astype(object),
    "dask": lambda frame, folder: dd.from_pandas(frame, npartitions=4),
}
FRAME = customers()


@pytest.fixture(scope="module", params=SOURCES)
def source(request, tmp_path_factory):
    return SOURCES[request.param](FRAME, tmp_path_factory.mktemp("source"))


def test_gives_exactly_the_values_that_were_written(source):
    data = dclust.open(source)
    assert data.columns == USED
    assert data.categories == {"city": CITIES, "member": ["false", "true"]}
    assert contents(data) == expected(FRAME)
    assert whole(data.table.numeric).dtype == np.float64


def test_says_what_it_left_out(source):
    said = " ".join(dclust.open(source).notices)
    for phrase in ("identifiers: 'id', 'name'", "dates or times: 'joined'", "constant: 'country'"):
        assert phrase in said


def test_obeys_the_options(source):
    data = dclust.open(
        source, columns=["AGE", "id", "city"], ignore="city", categorical="age", weights="share"
    )
    ages = [None if age is None else str(int(age)) for age in cells(FRAME.age)]
    assert contents(data) == {"id": FRAME.id.tolist(), "age": ages}
    assert whole(data.table.weights).tolist() == FRAME.share.tolist()


def test_follows_a_model(source):
    like = Schema(("city", "country", "Income"), {"city": ("Oslo", "paris"), "country": ("other", "same")})
    assert contents(open_dataset(source, ReadOptions(), like)) == {
        "city": [{"Paris": "paris", None: None}.get(city, "?") for city in cells(FRAME.city)],
        "country": ["same"] * len(FRAME),
        "Income": FRAME.income.tolist(),
    }
    with pytest.raises(dclust.InputError, match="lacks 'height'"):
        open_dataset(source, ReadOptions(), Schema(("age", "height")))


def test_pickles_to_something_that_reads_the_same(source):
    table = dclust.open(source).table
    assert table.in_memory == isinstance(source, pd.DataFrame)
    np.testing.assert_array_equal(
        whole(pickle.loads(pickle.dumps(table)).categorical), whole(table.categorical)
    )


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_exports_every_row_and_column(source, suffix, tmp_path):
    labels, out = np.arange(len(FRAME), dtype=np.int32) % 5 - 1, tmp_path / f"out{suffix}"
    write_labeled(dclust.open(source), labels, out, False)
    back = pd.read_parquet(out) if suffix == ".parquet" else pd.read_csv(out, na_values="?")
    assert list(back) == [*FRAME, "cluster"]
    assert back.cluster.tolist() == labels.tolist()
    for name in FRAME.columns.drop("member"):
        assert cells(back[name]) == cells(FRAME[name])


def test_converts_without_loss(source, tmp_path):
    write_converted(dclust.open(source), tmp_path / "out.zarr")
    assert contents(dclust.open(tmp_path / "out.zarr")) == expected(FRAME)


@pytest.mark.parametrize("name", ["csv", "whitespace", "gzip", "parquet", "json lines", "pandas"])
def test_the_size_of_batches_changes_nothing(name, tmp_path):
    frame = customers(6000)
    frame["name"] += '\nsecond "line"'
    with dclust.settings(memory="1MiB"):
        data = dclust.open(SOURCES[name](frame, tmp_path) if name != "parquet" else _parquet(frame, tmp_path))
    assert contents(data) == expected(frame)


def _parquet(frame, folder):
    return by_pandas("to_parquet", "table.parquet", row_group_size=2500)(frame, folder)
