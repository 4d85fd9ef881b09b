"""Flags of statistics offices, tick boxes, and vectors saved as text."""

import json

import numpy as np
import pandas as pd
import pytest

import dclust
from dclust import InputError
from dclust.data.options import ReadOptions
from dclust.io.open import open_dataset
from tests.io.tables.tables import as_csv, contents, read, saved

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")


def table(**columns):
    return as_csv([list(columns), *zip(*columns.values(), strict=True)])


def opened(folder, text, **options):
    return dclust.open(saved(folder, text), **options)


def said(dataset):
    return "\n".join(dataset.notices)


def read_like(folder, text, fitted):
    return contents(open_dataset(saved(folder, text, "new.csv"), ReadOptions(), fitted.schema))


@pytest.mark.parametrize("seed", range(12))
def test_flags_and_marks_leave_the_numbers(tmp_path, seed):
    random = np.random.default_rng(seed)
    flags = [
        [" p", " b", " bep", " e", " s", " du"],
        [" [p]", "[r]", " [note 3]", " [p, r]"],
        [" (p)", "(r)"],
    ]
    marks = [[":", ": ", ": c", ": z", ": @C"], ["[x]", "[c]", "[z]"], ["..", "...", "…", "(X)"]]
    values = np.round(random.normal(0, 500, (30, 3)), seed % 2 * 2)
    values[random.random(values.shape) < 0.15] = np.nan
    share = [0.1, 0.5, 1, 0.2][seed // 3]

    def written(value):
        if np.isnan(value):
            return random.choice(marks[seed % 3])
        text = f"{value:.2f}".replace(".", "," if seed % 4 == 1 else ".") if seed % 2 else f"{value:.0f}"
        return text + (random.choice(flags[seed % 3]) if random.random() < share else " ")

    rows = [["a", "b", "c"], *([written(value) for value in row] for row in values)]
    data = opened(tmp_path, as_csv(rows, delimiter="\t"))
    np.testing.assert_array_equal(np.array(list(contents(data).values()), float).T, values)
    assert "as a number with a flag" in said(data)
    assert "as missing in" in said(data)


def test_the_population_table_of_eurostat(shared):
    data = dclust.open(shared / "public/raw/tps00001.tsv")
    found = contents(data)
    assert data.n_rows == 55
    assert list(found) == [str(year) for year in range(2010, 2022)]
    assert [found[year][0] for year in ("2010", "2011", "2014", "2018")] == [84082, 78115, None, 74794]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("flat", ["12", "12 b", "14", "3 c", "14", "12"]),
        ("place", ["12 a", "12 b", "14", "3 c", "14", "12 b"]),
        ("level", ["1", "2", "2 b", "1", "2 b", "1"]),
        ("group", ["5 b", "5 c", "6 b", "7 d", "5 b", "5 c"]),
        ("length", ["5 m", "5 km", "7 m", "5 m", "5 km", "7 m"]),
        ("pack", ["5 pcs", "6 pcs", "5 pcs", "6 pcs", "5 pcs", "6 pcs"]),
        ("sign", [":", ";", ":", "!", ";", "!"]),
    ],
)
def test_labels_and_units_are_no_flags(tmp_path, name, cells):
    assert read(tmp_path, table(v=[1.5, 2.5, 4.5] * 4, **{name: cells * 2}))[name] == cells * 2


def test_a_word_among_flagged_numbers_is_the_one_named(tmp_path):
    with pytest.raises(InputError, match="line 5: 'tbd'"):
        read(tmp_path, table(a=["1.5", "2.5 p", "3.5", "tbd", "7.5"], b=[1, 4, 2, 8, 5]))


def test_flags_are_kept_by_categorical_and_by_export(tmp_path, command):
    cells = ["10.5 p", ":", "30.5", "41.5 e"]
    path = saved(tmp_path, table(a=cells, b=[1, 4, 2, 8]))
    assert contents(dclust.open(path, categorical="a"))["a"] == cells
    command("fit", path, "-k", 2, "--out", tmp_path / "run")
    command("export", tmp_path / "run", "--out", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv").a.tolist() == cells


SURVEY = {
    "age": [20 + 7 * row % 31 for row in range(20)],
    "bus": ["Bus"] * 18 + [""] * 2,
    "Q1_1": ["Daily paper", ""] * 10,
    "Q1_2": [""] + ["Radio"] * 19,
    "Q1_3": [3, "", "", ""] * 5,
    "member": [1, ""] * 10,
    "country": ["France"] * 19 + [""],
    "comment": ["Nice"] * 2 + [""] * 18,
    "wave": [4, ""] * 10,
}
BOXES = ["bus", "Q1_1", "Q1_2", "Q1_3", "member"]


def test_tick_boxes_are_told_from_constants(tmp_path):
    data = opened(tmp_path, table(**SURVEY))
    ticks = {name: [str(cell) or "(not ticked)" for cell in SURVEY[name]] for name in BOXES}
    assert contents(data) == {"age": SURVEY["age"], **ticks}
    assert "constant: 'country', 'comment', 'wave'" in said(data)
    assert "tick boxes" in said(data)
    assert contents(dclust.open(pd.read_csv(tmp_path / "table.csv"))) == contents(data)


def test_a_label_like_its_name_makes_a_box_if_two_cells_are_empty(tmp_path):
    cells = {
        "bus": ["Bus"] * 38 + [""] * 2,
        "car": ["Car"] * 39 + [""],
        "country": ["France"] * 38 + [""] * 2,
    }
    assert list(opened(tmp_path, table(age=2 * SURVEY["age"], **cells)).columns) == ["age", "bus"]


def test_an_empty_box_is_not_ticked_in_new_rows(tmp_path):
    fitted = opened(tmp_path, table(**SURVEY))
    new = table(age=[30, 40], **{name: ["", ""] for name in BOXES} | {"bus": ["Bus", ""]})
    found = read_like(tmp_path, new, fitted)
    assert found["bus"] == ["Bus", "(not ticked)"]
    assert found["member"] == ["(not ticked)"] * 2


def test_the_tick_boxes_of_a_real_survey(shared):
    found = contents(dclust.open(shared / "public/raw/StarWars.csv"))
    ticked = [len(cells) - cells.count("(not ticked)") for cells in found.values() if "(not ticked)" in cells]
    assert ticked == [673, 571, 550, 607, 758, 738]


WRITERS = {
    "list": lambda row: str(row.tolist()),
    "json": lambda row: json.dumps(row.tolist(), separators=(",", ":")),
    "numpy": str,
    "repr": lambda row: repr(row.astype(np.float32)),
    "scalars": lambda row: str(list(row)),
    "nested": lambda row: str([row.tolist()]),
    "postgres": lambda row: "{" + ",".join(map(str, row.tolist())).replace("nan", "NULL") + "}",
    "tuple": lambda row: str(tuple(row.tolist())),
}


@pytest.mark.parametrize("style", WRITERS)
@pytest.mark.parametrize("length", [2, 30])
def test_vectors_in_text_are_numbers(tmp_path, style, length):
    random = np.random.default_rng(length)
    values = random.integers(-999, 999, (12, length)) / 8
    values[3, 1] = values[0] = values[7] = np.nan
    cells = [WRITERS[style](row) for row in values]
    cells[0], cells[7] = "", "NA"
    frame = pd.DataFrame({"a": random.normal(size=12), "v": cells, "z": ["p", "q"] * 6})
    frame.to_csv(tmp_path / "t.csv", index=False)
    for source in (tmp_path / "t.csv", frame):
        found = contents(dclust.open(source))
        assert list(found) == ["a", *(f"v[{at}]" for at in range(length)), "z"]
        np.testing.assert_array_equal(np.array(list(found.values())[1:-1], float).T, values)


def test_vectors_can_be_chosen_ignored_or_kept_as_text(tmp_path):
    text = table(a=[1, 5, 2, 9], v=["[1, 2]", "[3, 4]"] * 2)
    assert read(tmp_path, text, columns="v") == {"v[0]": [1, 3, 1, 3], "v[1]": [2, 4, 2, 4]}
    assert list(read(tmp_path, text, columns="v[1]")) == ["v[1]"]
    assert list(read(tmp_path, text, ignore="v[1]")) == ["a", "v[0]"]
    assert read(tmp_path, text, categorical="v")["v"] == ["[1, 2]", "[3, 4]"] * 2
    assert list(read(tmp_path, 'v\n"[1.5, 2]"\n"[3, 4]"\n"[5, 7]"\n')) == ["v[0]", "v[1]"]


def test_vectors_that_start_late_keep_their_place(tmp_path):
    files = [
        saved(tmp_path, table(v=v, a=[1, 5]), f"{at}.csv")
        for at, v in enumerate([["", ""], ["[1 2]", "[3 4]"]])
    ]
    found = contents(dclust.open(files))
    assert list(found.items())[:2] == [("v[0]", [None, None, 1, 3]), ("v[1]", [None, None, 2, 4])]


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("[0.5, 1.5]", "has 2 numbers, where others have 3"),
        ("[0.5 ... 1.5]", "was shortened with '...'"),
        ("[0.5, 1.5, 2.", "is not a vector"),
        ("failed", "is not a vector"),
    ],
)
def test_a_faulty_vector_is_named(tmp_path, cell, cause):
    text = table(a=[1, 5, 2, 9], v=["[0.5, 1, 2]", "[0.5, 1, 2]", cell, "[0.5, 1, 2]"])
    data = opened(tmp_path, text)
    assert data.columns == ["a"]
    assert "line 4: the cell in column 'v'" in said(data)
    assert cause in said(data)
    with pytest.raises(InputError, match=f"line 4: .*{cause}"):
        opened(tmp_path, text, columns="v")


def test_brackets_that_hold_no_vectors(tmp_path):
    ranges, debts = ["[0,10]", "[0,10]", "(10,20]"] * 2, ["(1,234.50)", "(2,000.25)", "(7.00)"] * 2
    found = read(tmp_path, table(band=ranges, debt=debts))
    assert found == {"band": ranges, "debt": [-1234.5, -2000.25, -7] * 2}


def test_vectors_of_new_rows_meet_the_model(tmp_path):
    fitted = opened(tmp_path, table(a=[1, 5, 2], v=["[1, 2]", "[3, 4]", "[5, 7]"]))
    assert read_like(tmp_path, table(V=["{8,9}"], a=[3]), fitted) == {"a": [3], "v[0]": [8], "v[1]": [9]}
    assert read_like(tmp_path, table(v=[""], a=[3]), fitted) == {"a": [3], "v[0]": [None], "v[1]": [None]}
    with pytest.raises(InputError, match="have 3 numbers, but the model was fitted on 2"):
        read_like(tmp_path, table(v=["[7, 8, 9]"], a=[3]), fitted)
    unnamed = opened(tmp_path, '"[1, 2]",1.5\n"[3, 4]",2.5\n"[5, 7]",0.5\n')
    assert read_like(tmp_path, '"[8, 9]",3.5\n"[1, 1]",1\n', unnamed) == {
        "x0[0]": [8, 1],
        "x0[1]": [9, 1],
        "x1": [3.5, 1],
    }


def test_export_keeps_the_text_of_vectors(tmp_path, command):
    frame = pd.DataFrame({"v": ["[0.10 2.\n 3]", "[1 5 6]", "[9 1 1]", "[8 0 1]"], "a": [1, 5, 2, 9]})
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    command("fit", tmp_path / "t.xlsx", "-k", 2, "--out", tmp_path / "run")
    for name, reader in (("out.csv", pd.read_csv), ("out.parquet", pd.read_parquet)):
        command("export", tmp_path / "run", "--out", tmp_path / name)
        assert reader(tmp_path / name).drop(columns="cluster").to_dict("list") == frame.to_dict("list")


@pytest.mark.parametrize(("ending", "delimiter"), [("\r\n", ","), (";\n", ";"), ("\n\n", "\t")])
def test_a_wide_table_reads_as_a_narrow_one(tmp_path, ending, delimiter):
    values = np.random.default_rng(0).integers(0, 10**6, (4, 4100)).astype(object)
    values[1, 0] = values[2, -1] = None
    labels = ['a,; "b"', "c"] * 2
    rows = [
        ["label", *(f"g{at}" for at in range(4100))],
        *([a, *b] for a, b in zip(labels, values, strict=True)),
    ]
    found = read(tmp_path, as_csv(rows, delimiter=delimiter).replace("\n", ending))
    assert found.pop("label") == labels
    assert list(found.values()) == values.T.tolist()


def test_short_columns_are_read_together_as_they_are_alone(tmp_path):
    kinds = [["1.5", "NA", "2"], ["007", "8", "010"], ["1.234", "5", ""], [" 4 ", "1e3", "-2"]]
    columns = {f"c{at}": kinds[at % 4] for at in range(32)}
    together = opened(tmp_path, table(**columns)).parse_report["columns"]
    alone = opened(tmp_path, table(**dict(list(columns.items())[:4]))).parse_report["columns"]
    assert together == [alone[at % 4] | {"name": f"c{at}"} for at in range(32)]
    doubtful = as_csv([list(columns), ["1.234"] * 32, ["2.500"] * 32], delimiter=";")
    with pytest.raises(
        InputError, match=r"line 2: '1\.234' in column 'c0' may have a decimal mark or a thousands"
    ):
        opened(tmp_path, doubtful)


def test_an_absurd_index_in_a_sparse_arff_row(tmp_path):
    text = "@relation r\n@attribute a real\n@data\n{" + "9" * 5000 + " 1}\n"
    with pytest.raises(InputError, match="line 4: a sparse row"):
        opened(tmp_path, text)


def test_tick_boxes_that_repeat_their_names_in_a_table_of_words(tmp_path):
    boxes = {"Bus": ["Bus", "", "Bus"] * 4, "Bike": ["", "Bike", "Bike"] * 4}
    ticks = {name: [cell or "(not ticked)" for cell in cells] for name, cells in boxes.items()}
    assert read(tmp_path, table(**boxes)) == ticks
    assert read(tmp_path, table(sex=["f", "m"] * 6, **boxes)) == {"sex": ["f", "m"] * 6, **ticks}


@pytest.mark.parametrize("text", ["v\n[0.5 1.  2. ]\n[3.5 4.  6. ]\n", "v\n{0.5,1,2}\n{3.5,4,6}\n"])
def test_a_lone_column_of_vectors_is_not_cut_up(tmp_path, text):
    assert read(tmp_path, text) == {"v[0]": [0.5, 3.5], "v[1]": [1, 4], "v[2]": [2, 6]}


def test_vectors_beside_the_index_of_a_frame(tmp_path):
    text = pd.DataFrame({"v": [np.array([0.5, row * row]) for row in range(6)]}).to_csv()
    assert read(tmp_path, text) == {"v[1]": [0, 1, 4, 9, 16, 25]}


@pytest.mark.parametrize("form", ["(9,[0,4],[{},2.0])", "SparseVector(9, {{0: {}, 4: 2.0}})"])
def test_sparse_vectors_in_text_are_named(tmp_path, form):
    vectors = [form.format(at + 0.5) for at in range(12)]
    data = opened(tmp_path, table(features=vectors, size=[3, 1, 4] * 4))
    assert data.columns == ["size"]
    assert "sparse vector of Spark ML" in said(data)
    with pytest.raises(InputError, match=r"line 2.*sparse vector of Spark ML"):
        opened(tmp_path, table(features=vectors, size=[3, 1, 4] * 4), columns="features")


@pytest.mark.parametrize(("mark", "other"), [("x", ".."), ("F", "x"), ("/", "X")])
def test_bare_marks_are_missing_beside_other_marks(tmp_path, mark, other):
    a, b, sex = [1.5, 2, mark, 7, 4, 9], [3, other, 8, 1, 6, 2], ["F", "M", "X"] * 2
    data = opened(tmp_path, table(sex=sex, a=a, b=b))
    assert contents(data) == {"sex": sex, "a": [1.5, 2, None, 7, 4, 9], "b": [3, None, 8, 1, 6, 2]}
    assert "as missing in 'a', 'b'" in said(data)
    assert read_like(tmp_path, table(sex=sex, a=a, b=b), data) == contents(data)
    with pytest.raises(InputError, match=r"line 4: .* is not a number"):
        opened(tmp_path, table(sex=sex, a=a))
