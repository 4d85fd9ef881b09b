"""What is particular to one format."""

import datetime
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import dclust
from tests.io.tables.tables import contents, saved


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_table_in_the_middle_of_a_later_sheet(tmp_path):
    day = datetime.date(2024, 1, 31)
    table = [["a", "b", "on"], [1.5, "2", day], [], [3, 4, day], ["#N/A", 9, day], ["Total", 15]]
    path = workbook(
        tmp_path / "book.xlsx",
        Cover=[["Report"]],
        Data=[[], [None, "Sales"], [], *([None, *row] for row in table)],
        Old=[["c", "d"], [1, 2], [3, 5]],
    )
    data = dclust.open(path)
    assert contents(data) == {"a": [1.5, 3, None], "b": [2, 4, 9]}
    assert "read sheet 'Data', not 'Cover', 'Old'" in data.notices[0]
    assert contents(dclust.open(path, header=4)) == contents(data)
    assert dclust.open(path, sheet="old").columns == dclust.open(path, sheet=3).columns == ["c", "d"]
    with pytest.raises(dclust.InputError, match="no sheet 'Dta'; did you mean 'Data'"):
        dclust.open(path, sheet="Dta")


def test_a_stray_word_in_a_sheet_has_the_sheets_row_number(tmp_path):
    path = workbook(tmp_path / "book.xlsx", Data=[[], ["a", "b"], [1, 2], [], [3, "x"], [5, 6], [7, 8]])
    with pytest.raises(dclust.InputError, match=r"book\.xlsx, row 5: 'x' in column 'b'"):
        dclust.open(path)


def test_a_cell_in_the_far_corner_of_a_sheet_is_refused_before_loading(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(dclust.InputError, match="stray cells"):
        dclust.open(tmp_path / "book.xlsx")


def test_parquet_types(tmp_path):
    columns = {
        "price": [Decimal("0.10"), None, Decimal("1234567.89")],
        "small": pa.array([1, 2, 255], pa.uint8()),
        "vector": [[1.0, 2.0], None, [3.0, 5.0]],
        "point": [{"x": 1, "tag": "p"}, {"x": 4, "tag": "q"}, None],
        "at": pa.array([1, 2, 3], pa.timestamp("s")),
        "words": [["a"], [], ["b", "c"]],
    }
    parquet.write_table(pa.table(columns), tmp_path / "t.parquet")
    assert contents(dclust.open(tmp_path / "t.parquet")) == {
        "price": [0.1, None, 1234567.89],
        "small": [1, 2, 255],
        "vector[0]": [1, None, 3],
        "vector[1]": [2, None, 5],
        "point.x": [1, 4, None],
        "point.tag": ["p", "q", None],
    }
    assert dclust.open(tmp_path / "t.parquet", columns="vector").columns == ["vector[0]", "vector[1]"]


@pytest.mark.parametrize("group", [1, 2, 10])
def test_vectors_of_different_lengths_are_never_padded(tmp_path, group):
    table = pa.table({"v": [[1, 2], [3, 5], [4], [6]], "n": [1, 5, 2, 2]})
    parquet.write_table(table, tmp_path / "t.parquet", row_group_size=group)
    data = dclust.open(tmp_path / "t.parquet")
    assert data.columns == ["n"]
    assert "not vectors of one length" in data.notices[0]


def test_a_partitioned_parquet_folder_keeps_its_column(tmp_path):
    pd.DataFrame({"n": [1, 5, 2], "land": ["a b", "c", "c"]}).to_parquet(
        tmp_path / "t", partition_cols=["land"]
    )
    (tmp_path / "t" / "_SUCCESS").touch()
    assert contents(dclust.open(tmp_path / "t")) == {"n": [1, 5, 2], "land": ["a b", "c", "c"]}


def test_json_lines_whose_keys_and_types_vary(tmp_path):
    text = '{"a": 1, "in": {"b": true}}\n\n{"a": "2.5", "late": 3}\n'
    text += '{"a": null, "in": {"b": false}, "late": 4}\n'
    assert contents(dclust.open(saved(tmp_path, text, "t.jsonl"))) == {
        "a": [1, 2.5, None],
        "in.b": ["true", None, "false"],
        "late": [None, 3, 4],
    }


def test_a_json_key_that_first_appears_far_down(tmp_path):
    path = saved(tmp_path, '{"a": 1}\n{"a": 2}\n' * 10_000 + '{"b": 3}\n{"b": 4}\n', "t.jsonl")
    with dclust.settings(memory="1MiB"):
        assert contents(dclust.open(path, columns="b")) == {"b": [None] * 20_000 + [3, 4]}


def test_arff_with_quotes_sparse_rows_and_numbers_as_categories(tmp_path):
    text = (
        "@relation r\n@attribute 'net weight' REAL\n@attribute grade {1,2}\n"
        "@attribute who {'O\\'Neil, J', b}\n"
        "@data\n1.5, 2, 'O\\'Neil, J' % a remark\n{2 b}\n{0 4, 1 ?}\n"
    )
    assert contents(dclust.open(saved(tmp_path, text, "t.arff"))) == {
        "net weight": [1.5, 0, 4],
        "grade": ["2", "1", None],
        "who": ["O'Neil, J", "b", "O'Neil, J"],
    }


def test_a_pandas_category_of_numbers_stays_categorical():
    frame = pd.DataFrame({"grade": pd.Categorical([10, 2, None, 2]), "mixed": [1, "2", 3.5, None]})
    assert contents(dclust.open(frame)) == {"grade": ["10", "2", None, "2"], "mixed": [1, 2, 3.5, None]}
