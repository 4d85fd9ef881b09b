"""How cells become numbers and categories, and which columns are used."""

import numpy as np
import pandas as pd
import pytest

import dclust
from dclust.io.convert import describe
from tests.io.tables.tables import as_csv, contents, read, saved


def column(folder, cells, name="v", delimiter=",", **options):
    """The dataset of one column beside an ordinary one."""
    rows = [[name, "other"], *([cell, row * row % 7] for row, cell in enumerate(cells))]
    return dclust.open(saved(folder, as_csv(rows, delimiter=delimiter)), **options)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "12", "1,000,000"], [1234.5, 12, 1e6]),
        (["1.234,5", "12", "1.000"], [1234.5, 12, 1000]),
        (["1 234,5", "1\u202f000", "0,5"], [1234.5, 1000, 0.5]),
        (["1'234.5", "12,34,567", ".5"], [1234.5, 1234567, 0.5]),
        (["$5", "-$1,200.50", "$-3", "($4.00)", "7"], [5, -1200.5, -3, -4, 7]),
        (["5 €", "1,5 €", "-2€"], [5, 1.5, -2]),
        (["+13%", "-24.5 %", "0"], [13, -24.5, 0]),
        (["\N{MINUS SIGN}5", "6-", "\uff11\uff12", "1,5E3"], [-5, -6, 12, 1500]),
        (["0.1234567890123456789", "1e-320", "007"], [0.1234567890123456789, 1e-320, 7]),
        (["1", "NA", "n/a", "-", "None", "#DIV/0!", " ", "nan", ".", "2"], [1, *[None] * 8, 2]),
    ],
)
def test_spellings_of_numbers(tmp_path, cells, values):
    assert contents(column(tmp_path, cells))["v"] == values


def test_a_doubtful_mark_is_settled_by_evidence_or_by_the_user(tmp_path):
    assert read(tmp_path, "a;b\n1.250;0,5\n2.500;1,5\n")["a"] == [1250, 2500]
    assert read(tmp_path, "a;b\n1.250;0.5\n2.500;1.5\n")["a"] == [1.25, 2.5]
    assert read(tmp_path, "a;b\n1.250;0,5\n2.500;1,5\n", columns="a")["a"] == [1250, 2500]
    assert read(tmp_path, "a,b\n1.250,1\n2.500,2\n")["a"] == [1.25, 2.5]
    assert "'1,250' is read as 1250" in column(tmp_path, ["1,250", "900"]).notices[0]
    with pytest.raises(dclust.InputError, match=r"line 3: '1,250' in column 'v'.*--decimal"):
        column(tmp_path, ["900", "1,250"], delimiter=";")
    for mark, value in (("comma", 1.25), ("point", 1250)):
        assert contents(column(tmp_path, ["900", "1,250"], delimiter=";", decimal=mark))["v"] == [900, value]


@pytest.mark.parametrize(
    ("early", "late", "first", "last"),
    [
        (["1.250", "2.500"], ["1.000,5"], 1250, 1000.5),
        (["01", "02"], ["3+"] * 9000, "01", "3+"),
        ([""], ["5", "6"], None, 6),
        (["none"], ["some", "all"], "none", "all"),
        (["1 kg", "2 kg"], ["5 lb"], "1 kg", "5 lb"),
    ],
)
def test_the_last_rows_count_as_much_as_the_first(tmp_path, early, late, first, last):
    with dclust.settings(memory="1MiB"):
        values = contents(column(tmp_path, early * (40_000 // len(early)) + late, delimiter="\t"))["v"]
    assert (values[0], values[-1]) == (first, last)


@pytest.mark.parametrize("n_rows", [4, 100, 50_000])
@pytest.mark.parametrize("word", ["oops", "12 kg", "3.5.1", "1,5", "5%"])
def test_a_stray_word_is_reported_with_its_line(tmp_path, n_rows, word):
    cells = [f"{row}.5" for row in range(n_rows)]
    cells[-2] = word
    with dclust.settings(memory="1MiB"), pytest.raises(dclust.InputError) as refusal:
        column(tmp_path, cells)
    assert f"table.csv, line {n_rows}: {word!r} in column 'v'" in str(refusal.value)


def test_the_line_counts_titles_empty_rows_and_breaks_inside_quotes(tmp_path):
    with pytest.raises(dclust.InputError, match=r"line 9: 'x' in column 'n'.*--na 'x'"):
        read(tmp_path, 'Title\n\nnote,n\n"a\nb",1\n,\n\nc,2\nc,x\nc,4\nc,5\n')


def test_each_remedy_for_a_stray_word_works(tmp_path):
    cells = ["1", "2", "oops", "2"]
    assert contents(column(tmp_path, cells, na="OOPS"))["v"] == [1, 2, None, 2]
    assert contents(column(tmp_path, cells, categorical="v"))["v"] == cells
    assert column(tmp_path, cells, ignore="v").columns == ["other"]


def test_measurements_with_a_frequent_word_do_not_become_categories(tmp_path):
    with pytest.raises(dclust.InputError, match="line 2: '<LOD'"):
        column(tmp_path, ["<LOD"] * 60 + [f"{row}.5" for row in range(40)])


def test_numbers_with_the_other_mark_do_not_become_categories(tmp_path):
    with pytest.raises(dclust.InputError, match=r"line 2: '1\.5'.*--decimal"):
        column(tmp_path, ["1.5", "2.5", "1.5"], decimal=",")


def test_few_numbers_among_words_are_categories_with_a_notice(tmp_path):
    data = column(tmp_path, ["2", "3", "4", "5more"] * 10)
    assert data.categories == {"v": ["2", "3", "4", "5more"]}
    assert "'5more'" in data.notices[0]


def test_a_number_as_a_missing_value_matches_any_spelling(tmp_path):
    assert contents(column(tmp_path, ["-200", "1,5", "-200,0", "2"], na=-200))["v"] == [None, 1.5, None, 2]
    frame = pd.DataFrame({"v": np.array([-99.9, 1, 2], np.float32)})
    assert contents(dclust.open(frame, na=-99.9))["v"] == [None, 1, 2]


def test_spellings_of_one_category_are_merged(tmp_path):
    data = column(tmp_path, ["Köln", " Köln ", "KÖLN", "Ko\u0308ln", "Köln.", "none", "apple", "NA", "Zoo"])
    assert data.categories == {"v": ["apple", "Köln", "none", "Zoo"]}
    assert contents(data)["v"] == [*["Köln"] * 5, "none", "apple", None, "Zoo"]
    assert "read as one category" in data.notices[0]


def test_na_can_be_a_category(tmp_path):
    cells = ["EU", "NA", "SA", "EU", ""]
    assert "--na ''" in column(tmp_path, cells).notices[0]
    assert contents(column(tmp_path, cells, na=""))["v"] == ["EU", "NA", "SA", "EU", None]


def test_numeric_codes_sort_as_numbers(tmp_path):
    assert column(tmp_path, ["10", "2.0", "2", "-1"], categorical="v").categories == {"v": ["-1", "2", "10"]}


DISTINCT = np.random.default_rng(0).permutation(100_000)[:50].tolist()


@pytest.mark.parametrize(
    ("name", "cells", "kind", "left_out"),
    [
        ("income", DISTINCT, "numeric", None),
        ("income", sorted(DISTINCT), "numeric", None),
        ("year", range(1970, 2020), "numeric", None),
        ("amount paid", DISTINCT, "numeric", None),
        ("number of rooms", DISTINCT, "numeric", None),
        ("x", range(5), "numeric", None),
        ("date", [0, 3, 6, 3], "numeric", None),
        ("customerID", DISTINCT, "identifier", "identifier"),
        ("account_no", DISTINCT, "identifier", "identifier"),
        ("Unnamed: 0", range(5), "identifier", "identifier"),
        ("point", range(1, 51), "identifier", "row number"),
        ("ticket", [f"A/{n}" if n % 3 else n for n in DISTINCT], "identifier", "identifier"),
        ("comment", ["came back later", "did not answer the phone"] * 9, "identifier", "free text"),
        ("answer", ["neither agree nor disagree", "agree"] * 9, "categorical", None),
        ("ages", ["10-19", "20-29"] * 9, "categorical", None),
        ("month", ["May", "June"] * 9, "categorical", None),
        ("seen", ["31/01/2024", "1 Feb 2024", "2024-02-03T10:00:00Z"] * 9, "datetime", "date"),
        ("at", ["10:30", "9:15 pm"] * 9, "datetime", "date"),
        ("order_date", [20240131, 20240201], "datetime", "date"),
        ("v", [5, "", 5.0], "numeric", "constant"),
        ("v", ["", "NA"], "numeric", "empty"),
    ],
)
def test_kinds(tmp_path, name, cells, kind, left_out):
    data = column(tmp_path, cells, name)
    described = describe(data)["columns"][0]
    assert (described["kind"], described["left_out"]) == (kind, left_out)
    assert (name in data.columns) == (left_out is None)
    assert (repr(name) in " ".join(data.notices)) == (left_out is not None)


def test_naming_a_column_keeps_it(tmp_path):
    text = "id,name,same\n" + "".join(f"{row},n{row},1\n" for row in range(30))
    data = dclust.open(saved(tmp_path, text), columns=["id", "name", "same"])
    assert (data.columns, list(data.categories)) == (["id", "name", "same"], ["name"])


def test_identical_rows_are_kept_if_there_is_nothing_else(tmp_path):
    assert read(tmp_path, "a,b\n1,2\n1,2\n") == {"a": [1, 1], "b": [2, 2]}
