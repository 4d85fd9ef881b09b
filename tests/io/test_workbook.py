"""Workbooks are read back with openpyxl, which shares no code with their writer."""

import datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from dclust import InputError
from dclust.io import workbook
from tests.support import labels_in, mixed_frame

PROFILES = ["cluster", "name", "traits"], ["count", "text", "text"], [[0, "a", "b"], [None, "All rows", None]]


def written(tmp_path, **columns):
    workbook.write_workbook(tmp_path / "x.xlsx", "x.xlsx", [pa.table(columns)], PROFILES)
    sheet = openpyxl.load_workbook(tmp_path / "x.xlsx", rich_text=False)["Rows"]
    return {cells[0].value: cells[1:] for cells in sheet.columns}


def test_the_rows_and_their_profiles(command):
    frame = mixed_frame(200, gaps=0.02)[0].round(2).rename(columns={"age": "=age"})
    frame.to_csv("rows.csv", index=False)
    frame[:50].to_csv("new.csv", index=False)
    command("fit", "rows.csv", "-k", 3, "--prepare", "log:income", "--out", "run")
    command("name", "run", "0==SUM(A1:A9)")
    command("export", "run", "--out", "run.xlsx")
    rows, profiles = pd.read_excel("run.xlsx", sheet_name=None, engine="openpyxl").values()
    pd.testing.assert_frame_equal(rows.iloc[:, :4], frame)
    assert rows["cluster"].tolist() == labels_in("run").tolist()
    assert set(rows.query("cluster == 0")["cluster_name"]) == {"=SUM(A1:A9)"} == {profiles["name"][0]}
    means = [*rows.groupby("cluster")["income"].mean(), rows["income"].mean()]
    np.testing.assert_allclose(profiles["income, mean"], means, rtol=1e-6)
    for sheet in openpyxl.load_workbook("run.xlsx"):
        assert sheet.freeze_panes.endswith("2")
        assert not [cell for row in sheet for cell in row if cell.data_type == "f"]

    command("predict", "run", "new.csv", "--out", "new.xlsx", "--keep", "plan", "--add", "distance")
    rows, profiles = pd.read_excel("new.xlsx", sheet_name=None, engine="openpyxl").values()
    assert list(rows) == ["plan", "cluster", "cluster_name", "distance"]
    assert profiles["rows"].tolist() == [*np.bincount(rows["cluster"]), 50]
    assert profiles["rows in the fit"].iloc[-1] == 200


def test_text_stays_text(tmp_path):
    texts = ["=1+1", "+1", "-x", "@cmd", "{=A1}", "007", "http://example.com", "<r><t>&</r>", " a\nb ", "1e5"]
    [cells] = written(tmp_path, **{"=name": texts}).values()
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in cells] == [
        (each, "s", None) for each in texts
    ]
    assert all(cell.quotePrefix for cell in cells[:4])


def test_each_type_keeps_its_value_and_gets_a_format(tmp_path):
    day = datetime.datetime(2024, 2, 29)
    columns = written(
        tmp_path,
        customer_id=[123456, 2**62 + 1],
        spend=[12345.5, np.inf],
        year=[1984, None],
        single=pa.array([0.1, np.nan], pa.float32()),
        price=[Decimal("1.25"), Decimal("1234567890123456789.25")],
        flag=[True, False],
        day=[day.date(), datetime.date(1850, 1, 1)],
        moment=pa.array([day.replace(hour=5), None], pa.timestamp("ns", "UTC")),
        nearest=[[2, 1], None],
    )
    assert {name: [cell.value for cell in cells] for name, cells in columns.items()} == {
        "customer_id": [123456, str(2**62 + 1)],
        "spend": [12345.5, "inf"],
        "year": [1984, None],
        "single": [0.1, None],
        "price": [1.25, "1234567890123456789.25"],
        "flag": [True, False],
        "day": [day, "1850-01-01"],
        "moment": [day.replace(hour=5), None],
        "nearest": ["[2, 1]", None],
    }
    formats = [columns[name][0].number_format for name in ("spend", "year", "day")]
    assert formats == ["#,##0.0", "0", "yyyy-mm-dd"]


def test_what_a_sheet_cannot_hold_is_refused(command, tmp_path):
    np.save("few.npy", np.arange(20.0)[:, None])
    np.save("many.npy", np.zeros((2**20, 1), np.int8))
    command("fit", "few.npy", "-k", 2, "--out", "run", "--no-report")
    result = command("predict", "run", "many.npy", "--out", "many.xlsx", exit_code=2)
    assert result.stderr.splitlines() == [
        "Error: many.xlsx: a sheet holds 1,048,575 rows below its header, and there are 1,048,576; "
        "write .csv or .parquet"
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["few.npy", "many.npy", "run"]
    with pytest.raises(InputError, match=r"row 2 has 40,000 in 'note'.*--keep"):
        written(tmp_path, note=["short", "x" * 40_000])
    with pytest.raises(InputError, match="16,384 columns"):
        written(tmp_path, **dict.fromkeys(map(str, range(2**14 + 1)), pa.nulls(1)))
