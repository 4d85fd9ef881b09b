"""Each fault gets one line that names its place, and leaves nothing in the cache."""

import gzip
import io
import zipfile

import pyarrow as pa
import pytest

import dclust
from tests.io.tables.tables import customers, saved

GOOD = customers(2000).to_csv(index=False).encode()


@pytest.fixture
def refusal(tmp_path, monkeypatch):
    cache = tmp_path / "cache"
    cache.mkdir()
    monkeypatch.setenv("DCLUST_CACHE", str(cache))

    def message(source, **options):
        with pytest.raises(dclust.InputError) as caught:
            dclust.open(source, **options)
        assert "\n" not in str(caught.value)
        assert list(cache.iterdir()) == []
        return str(caught.value)

    return message


def zipped(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", data)
    return file.getvalue()


def workbook():
    customers().to_excel(file := io.BytesIO())
    return file.getvalue()


def scribbled(data):
    return data[:200] + bytes(400) + data[600:]


FAULTS = {
    "short row": (
        "t.csv",
        "a,b,c\n1,2,3\n4,5\n6,7,8\n",
        "t.csv, line 3: the row has 2 cells, but the table has 3",
    ),
    "long row": ("t.csv", "a,b\n1,2\n3,4\n5,6,7\n", "line 4: the row has 3 cells"),
    "short first row": ("t.csv", "a,b,c\n1,2\n3,4,5\n6,7,8\n", "line 2: the row has 2 cells"),
    "long first row": ("t.csv", "a,b\n1,2,3\n3,4\n6,7\n", "line 2: the row has 3 cells"),
    "most rows short": ("t.csv", "a,b,c\n1,2,3\n4,5\n6,7\n8,9\n", "line 3: the row has 2 cells"),
    "all rows long": ("t.csv", "a,b\n1,2,3\n4,5,6\n7,8,9\n", "line 2: the row has 3 cells"),
    "short row without header": ("t.csv", "1,2\n3,4,5\n6,7,8\n9,1,2\n", "line 1: the row has 2 cells"),
    "one cell without header": ("t.csv", "1\n3,4,5\n6,7,8\n9,1,2\n", "line 1: the row has 1 cell"),
    "short row of a tsv": ("t.tsv", "a\tb\tc\n1\t2\t3\n4\t5\n6\t7\t8\n", "line 3: the row has 2 cells"),
    "short row like a remark": ("t.csv", "tag,a,b\n#x,1,2\n#y,2\n#x,5,7\n", "line 3: the row has 2 cells"),
    "second table": ("t.csv", "x,y\n1,2\n\nu,v,w\n1,2,3\n4,5,6\n", "line 4: the row has 3 cells"),
    "empty start": ("t.csv", "\n" * 200_000 + "a,b\n1,2\n", "many empty rows"),
    "cut off": ("t.csv", GOOD[:-30], "line 2001: the row has"),
    "open quote": ("t.csv", 'a,b\n1,2\n3,"x\n4,5\n', "line 3: a quote is opened and never closed"),
    "two open quotes": ("t.csv", 'a,b\n1,"x\n2,y\n3,"z\n4,y\n', "line 2: a quote is opened"),
    "words in the first row": ("t.csv", "1.5,x,3\n4,5,6\n7,8,9\n1,5,2\n", "--header"),
    "empty": ("t.csv", "", "no rows"),
    "header only": ("t.csv", "a,b\n", "no rows"),
    "infinity": ("t.csv", "a,b\n1,2\n3,-inf\n", "line 3: column 'b' holds an infinity"),
    "currencies": ("t.csv", "a,b\n$1,2\n€3,4\n", "mixes '$', '€'"),
    "nothing usable": ("t.csv", "id,day\n1,2024-01-01\n2,2024-01-02\n", "no column can be clustered"),
    "binary": ("t.csv", bytes(range(256)) * 20, "not text"),
    "web page": ("t.csv", "<!DOCTYPE html><html>", "not a format that dclust reads"),
    "cut gzip": ("t.csv.gz", gzip.compress(GOOD)[:-500], "t.csv.gz: the archive is cut short"),
    "damaged gzip": ("t.csv.gz", scribbled(gzip.compress(GOOD)), "t.csv.gz"),
    "cut zstd": ("t.csv.zst", bytes(pa.compress(GOOD, "zstd"))[:-500], "the archive is cut short"),
    "cut zip": ("t.zip", zipped(GOOD)[:-500], "the archive is cut short"),
    "cut workbook": ("t.xlsx", workbook()[:-500], "t.xlsx: the archive is cut short"),
    "cut parquet": ("t.parquet", customers().to_parquet()[:-50], "t.parquet: the Parquet file is cut short"),
    "damaged parquet": ("t.parquet", scribbled(customers().to_parquet()), "damaged"),
    "broken json": (
        "t.jsonl",
        '{"a": 1}\n{"a": 2\n',
        "t.jsonl, line 2: this is not one complete JSON object",
    ),
    "json array": ("t.json", '[{"a": 1}]', "JSON array"),
    "short arff row": ("t.arff", "@relation r\n@attribute a real\n@attribute b real\n@data\n1\n", "line 5"),
    "endless line": ("t.csv", b"a,b\n1,2\n" + b"x" * 40 * 2**20, "line 3: the row is longer than"),
    "too many columns": ("t.csv", "1," * 100_000 + "1\n", "100,001 columns"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_files(tmp_path, refusal, fault):
    name, data, phrase = FAULTS[fault]
    assert phrase in refusal(saved(tmp_path, data, name))


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"ignore": "wieght"}, "no column 'wieght'; did you mean 'weight'?"),
        ({"weights": "weight"}, "line 3: the weight in column 'weight' is negative"),
        ({"weights": "gap"}, "line 4: the weight in column 'gap' is missing"),
        ({"ignore": ["weight", "gap", "day"]}, "no column can be clustered"),
        ({"columns": ["day"]}, "holds dates"),
        ({"header": 0}, "counted from 1"),
        ({"header": 9}, "line 9 holds no column names"),
        ({"delimiter": "::"}, "--delimiter"),
        ({"decimal": ";"}, "--decimal"),
        ({"encoding": "rot13"}, "--encoding"),
    ],
)
def test_faulty_options(tmp_path, refusal, options, phrase):
    path = saved(tmp_path, "weight,gap,day\n1,1,2024-01-01\n-2,3,2024-01-02\n3,,2024-01-03\n")
    assert phrase in refusal(path, **options)


def test_files_whose_columns_disagree(tmp_path, refusal):
    files = [saved(tmp_path, "a,b\n1,2\n", "1.csv"), saved(tmp_path, "a,c\n3,4\n", "2.csv")]
    assert "2.csv: it lacks 'b' and has 'c', unlike" in refusal(files)
    assert "lacks 'b [kg]'" in refusal(
        [saved(tmp_path, "a,b [kg]\n1,2\n"), saved(tmp_path, "a\n3\n", "4.csv")]
    )
    assert "3.csv: it has 3 columns" in refusal([files[0], saved(tmp_path, "1,2,3\n", "3.csv")])
    assert dclust.open(files, columns="a").shape == (2, 1)


def test_too_many_categories(tmp_path, refusal):
    path = saved(tmp_path, "label,n\n" + "".join(f"w{row},{row % 9}\n" for row in range(100_001)))
    assert "past the limit of 100,000 categories" in refusal(path, categorical="label")
    assert dclust.open(path).columns == ["n"]
