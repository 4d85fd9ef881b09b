"""Random tables in random dialects come back as they were written."""

import csv
import os
import random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dclust
from tests.io.tables.tables import as_csv, contents, read, saved

WORDS = ["red", "dark blue", "a,b", "x;y", "p|q", 'say "hi"', "naïve", "it's", "two\nlines", "tab\tstop"]
NAMES = ["width", "net weight", "price, net", "Größe", "a;b", "T", "level (m)", "share %"]


def make_column(kind, n_rows, rng):
    if kind == "text":
        words = rng.sample(WORDS, 3)
        return [words[row % 3] for row in range(n_rows)]
    scale = rng.choice([10, 1000, 10_000_000])
    values = [
        rng.randint(-scale, scale) + (0 if kind == "integer" else rng.randint(1, 99) / 100)
        for _ in range(n_rows)
    ]
    values[-2:] = [-3, 7] if kind == "integer" else [-3.25, 7.5]
    return [round(value, 2) for value in values]


def spell(value, decimal, group, currency):
    if isinstance(value, str):
        return value
    if isinstance(value, int):  # whole thousands alone can be ambiguous, and have their own test
        return str(value)
    digits = f"{abs(value):,.2f}".translate({ord(","): group, ord("."): decimal})
    return "-" * (value < 0) + currency.format(digits)


@settings(
    max_examples=int(os.environ.get("DIALECT_EXAMPLES", 200)),
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    kinds=st.lists(st.sampled_from(["integer", "real", "text"]), min_size=2, max_size=6),
    n_rows=st.integers(8, 40),
    seed=st.integers(0, 2**32),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", "\xa0"), (".", "'")]),
    currency=st.sampled_from(["{}", "${}", "{} €", "{}%"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    missing=st.sampled_from(["", "NA", "?", "n/a", "NULL"]),
    top=st.sampled_from(["header", "no header", "title", "padded title"]),
    trailing=st.integers(0, 2),
    empty_rows=st.booleans(),
)
def test_round_trip(
    tmp_path,
    kinds,
    n_rows,
    seed,
    delimiter,
    marks,
    currency,
    line_end,
    quoting,
    encoding,
    missing,
    top,
    trailing,
    empty_rows,
):
    rng = random.Random(seed)
    columns = [make_column(kind, n_rows, rng) for kind in kinds]
    columns[rng.randrange(len(kinds))][rng.randrange(n_rows - 2)] = None
    rows = [
        [missing if cell is None else spell(cell, *marks, currency) for cell in row]
        for row in zip(*columns, strict=True)
    ]
    if empty_rows:
        rows.insert(rng.randrange(1, n_rows), [""] * len(kinds))
    names = [f"x{at}" for at in range(len(kinds))] if top == "no header" else rng.sample(NAMES, len(kinds))
    rows = [row + [""] * trailing for row in [names] * (top != "no header") + rows]
    above = {"title": [["Sales of 2024"], []], "padded title": [["Sales"] + [""] * (len(rows[0]) - 1)]}
    text = as_csv(above.get(top, []) + rows, delimiter=delimiter, lineterminator="\0\r\n", quoting=quoting)
    written = {
        name: [" ".join(cell.split()) if isinstance(cell, str) else cell for cell in column]
        for name, column in zip(names, columns, strict=True)
    }
    assert read(tmp_path, text.replace("\0\r\n", line_end).encode(encoding)) == written


TABLE = {"a": [1.5, 3.0, 7.0], "b": [2.0, 4.25, 1.0]}


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1.5,2\n3,4.25\n7,1",
        "a,b\r\n1.5,2\n3,4.25\r7,1\r\n\r\n",
        " a , b \n 1.5 , 2 \n3, 4.25\n   \n7,1\n",
        '"a", "b"\n"1.5", "2"\n"3", "4.25"\n"7", "1"\n',
        "'a','b'\n'1.5','2'\n'3','4.25'\n'7','1'\n",
        "   a     b\n 1.5  2\n 3\t 4.25  \n7 1\n",
        "a b\n1,5 2\n3 4,25\n7 1\n",
        "a\tb\n1.5\t\t2\n3\t4.25\n7\t1\n",
        "sep=:\na:b\n1.5:2\n3:4.25\n7:1\n",
        "a,b\n1.5,2,\n3,4.25,\n7,1,\n",
        "a,b,\n1.5,2\n3,4.25\n7,1\n",
        "# made by hand, today\n# second, remark\na,b\n1.5,2\n# a note\n3,4.25\n7,1\n",
        "# a b\n1.5e0 2\n3 4.25\n7 1\n",
        "# a,b\n1.5,2\n3,4.25\n7,1\n",
        "Exported,2024-01-31\nRows,3\n\na,b\n1.5,2\n3,4.25\n7,1\n",
        "Sales, by region, 2024\na,b\n1.5,2\n3,4.25\n7,1\n",
        "Generated:,2024-01-31\na,b\n1.5,2\n3,4.25\n7,1\n",
        "a b\n0.15D+01 2\n3 425D-02\n7 1\n",
        "Sizes,\na,b\n1.5,2\n3,4.25\n7,1\n",
        "a,b\ncm,kg\n1.5,2\n3,4.25\n7,1\n",
        "a,b\n1.5,2\na,b\n3,4.25\n7,1\n",
        "item,a,b\np,1.5,2\np,3,4.25\np,7,1\nTotal,11.5,7.25\n",
        '"a" "b"\n"1" 1.5 2\n"2" 3 4.25\n"3" 7 1\n',
        ",a,b\n0,1.5,2\n1,3,4.25\n2,7,1\n",
        "```csv\na,b\n1.5,2\n3,4.25\n7,1\n```\n",
        "a,b\n1.5,2\n3,4.25\n7,1\n\x1a",
    ],
)
def test_layouts(tmp_path, text):
    assert read(tmp_path, text) == TABLE


@pytest.mark.parametrize(
    ("text", "table"),
    [
        ("1.5\n3\n7\n", {"x0": [1.5, 3, 7]}),
        ("a\n1,5\n3\n7,25\n", {"a": [1.5, 3, 7.25]}),
        ("net weight\n1.5\n3\n7\n", {"net weight": [1.5, 3, 7]}),
        ("weight\n1.5 kg\n3 kg\n7 kg\n", {"weight": [1.5, 3, 7]}),
        ("city\nNew York\nParis\nNew York\n", {"city": ["New York", "Paris", "New York"]}),
        ("1,5\n3,2\n", {"x0": [1, 3], "x1": [5, 2]}),
        ("1,5;2,5\n3,5;4,5\n", {"x0": [1.5, 3.5], "x1": [2.5, 4.5]}),
        ("y,n\nn,y\ny,y\n", {"x0": ["y", "n", "y"], "x1": ["n", "y", "y"]}),
        ("0,1\n0.5,2.5\n1.5,0.5\n", {"0": [0.5, 1.5], "1": [2.5, 0.5]}),
        ("0,1\n5,2\n3,8\n", {"x0": [0, 5, 3], "x1": [1, 2, 8]}),
        ("land,2019,2020\np,5,2\nq,3,8\n", {"land": ["p", "q"], "2019": [5, 3], "2020": [2, 8]}),
        ("a,a,A\n1,2,3\n4,5,6\n", {"a": [1, 4], "a.1": [2, 5], "A": [3, 6]}),
        (
            'size,n\n5" disk,1\n3" disk,2\n5" disk,4\n',
            {"size": ['5" disk', '3" disk', '5" disk'], "n": [1, 2, 4]},
        ),
        (
            "p,,\nq,1,2\np,3,5\nq,4,4\n",
            {"x0": ["p", "q", "p", "q"], "x1": [None, 1, 3, 4], "x2": [None, 2, 5, 4]},
        ),
        ("a,b\nNA,NA\n1,2\n3,5\n", {"a": [None, 1, 3], "b": [None, 2, 5]}),
        ("who,n\np,1\nq,5\nTotal,2\n", {"who": ["p", "q", "Total"], "n": [1, 5, 2]}),
    ],
)
def test_tables_that_invite_a_misreading(tmp_path, text, table):
    assert read(tmp_path, text) == table


def test_options_settle_the_layout(tmp_path):
    assert read(tmp_path, "9,9\n10,20\n1,2\n3,5\n", header=2) == {"10": [1, 3], "20": [2, 5]}
    assert read(tmp_path, "a,b\nc,d\n", header=False) == {"x0": ["a", "c"], "x1": ["b", "d"]}
    assert read(tmp_path, "a~b\n1~2\n3~5\n", delimiter="~") == {"a": [1, 3], "b": [2, 5]}
    assert read(tmp_path, "1,5\n3,25\n", decimal=",") == {"x0": [1.5, 3.25]}


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Köln", "Genève"]),
        ("cp1251", ["Москва", "Новосибирск"]),
        ("gbk", ["北京市", "上海市"]),
        ("cp932", ["東京都の表", "さいたま市"]),
        ("cp949", ["서울특별시", "부산광역시"]),
        ("utf-32", ["Köln", "北京"]),
    ],
)
def test_encodings_are_found(tmp_path, encoding, words):
    text = as_csv([["city", "n"], *([words[row % 2], row * row] for row in range(6))])
    data = dclust.open(saved(tmp_path, text.encode(encoding)))
    assert contents(data)["city"] == words * 3
    assert any("--encoding" in notice for notice in data.notices) == (encoding != "utf-32")


def test_a_named_encoding_is_used_and_checked(tmp_path):
    text = "city,n\nŁódź,1\nPlzeň,2\n".encode("cp1250")
    assert read(tmp_path, text, encoding="cp1250")["city"] == ["Łódź", "Plzeň"]
    with pytest.raises(dclust.InputError, match=r"line 2: the text is not valid utf-8"):
        read(tmp_path, text, encoding="utf8")


def test_a_windows_byte_late_in_a_utf8_file(tmp_path):
    text = b"city,n\n" + "Köln,1\nParis,2\n".encode() * 20_000 + "Köln,3\n".encode("cp1252")
    with dclust.settings(memory="1MiB"):
        assert dclust.open(saved(tmp_path, text)).categories == {"city": ["Köln", "Paris"]}
