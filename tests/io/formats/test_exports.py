"""Exports of statistics offices and survey tools give their table, and nothing but their table."""

import csv
import io
import itertools
import random
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dclust
from tests.io.tables.tables import as_csv, contents, read, saved

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")
REUSED_FOLDER = [HealthCheck.function_scoped_fixture]

VALUES = [[310, 52, 7], [125, 48, 9], [480, 61, 4], [266, 35, 8], [199, 77, 6]]
PLACES = ["North Coast", "Lakes", "Capital", "West", "Islands"]
BODY = "".join(f"{place},{a},{b},{c}\n" for place, (a, b, c) in zip(PLACES, VALUES, strict=True))
SERIES = "".join(f"{2001 + at}-03-01,{a},{b},{c}\n" for at, (a, b, c) in enumerate(VALUES))
YEARS = ["2021", "2022", "2023"]
NAMES = ["Births", "Deaths", "Moves"]
TABLE = "Region,Births,Deaths,Moves\n" + BODY


def as_sheet(folder, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(
            [int(cell) if re.fullmatch(r"0|[1-9]\d*", str(cell)) else cell or None for cell in row]
        )
    book.save(folder / "table.xlsx")
    return folder / "table.xlsx"


def numbers_of(data):
    return {name: cells for name, cells in contents(data).items() if name not in data.categories}


def columns(names, rows=VALUES):
    return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


# Each is laid out as its office does it, with a text of our own.
EXPORTS = {
    "Statistics Canada": (
        '"Population by region 1 2"\n"Frequency: Annual"\n"Table: 17-10-0005-01"\n'
        '"Geography: Canada, Province or territory"\n""\n\n"Geography","Canada",,\n"Sex","Both sexes",,\n'
        '"Region 3","2021","2022","2023"\n,"Persons",,\n' + BODY + '\nSymbol legend:\n..,"not available"\n\n'
        "Footnotes:\n"
        + "".join(f'{at},"Estimates are final up to 2020, and "preliminary" after."\n' for at in range(1, 20))
        + '\n"How to cite: Statistics Canada. Table 17-10-0005-01"\n"https://example.org/t?pid=1710000501"\n',
        YEARS,
    ),
    "groups of years": (
        "Geography,Canada,,Yukon\nSex,Both,,\nRegion,2022,2023,2023\n,Persons,,\n" + BODY,
        ["Canada - 2022", "Canada - 2023", "Yukon - 2023"],
    ),
    "one year for each place": (
        "Geography,Yukon,Quebec,Ontario\nRegion,2023,2023,2023\n,Persons,,\n" + BODY,
        ["Yukon - 2023", "Quebec - 2023", "Ontario - 2023"],
    ),
    "years below a label": ("Geography,Northland,,\nAge group,2021,2022,2023\n" + BODY, YEARS),
    "years below a short label": ("Geography,Northland\nAge group,2021,2022,2023\n" + BODY, YEARS),
    "years below a repeated label": ("Sex,Both,Both,Both\nAge group,2021,2022,2023\n" + BODY, YEARS),
    "years below a year": ("Base year,2015,,\nUnit,Index,,\nRegion,2021,2022,2023\n" + BODY, YEARS),
    "falling years": ("Geography,Northland,,\n,2023,2018,2006\n" + BODY, ["2023", "2018", "2006"]),
    "fiscal years": (
        "Measure,Count,,\nRegion,2010-11,2011-12,2012-13\n" + BODY,
        ["2010-11", "2011-12", "2012-13"],
    ),
    "months": (
        "Geography,Canada,,\nIndustry,May 2024,June 2024,July 2024\n,Hours,,\n" + BODY,
        ["May 2024", "June 2024", "July 2024"],
    ),
    "years and a total": ("Sex,Both,,\nRegion,2022,2023,Total\n" + BODY, ["2022", "2023", "Total"]),
    "Eurostat": (
        "Data extracted on 01/02/2024 10:00:00 from [ESTAT]\nDataset:,Population [tps00001]\n"
        "Last updated:,28/09/2023 23:00\n\nTime frequency,,Annual\nUnit of measure,,Number\n\n"
        "TIME,2021,2022,2023\nGEO (Labels),,,\n" + BODY + "\nSpecial value\n:,not available\n"
        'Available flags:\nbe,"break in time series, estimated"\np,provisional\n',
        YEARS,
    ),
    "World Bank": (
        '"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-03-28",\n\n'
        '"Country Name","2021","2022","2023",\n' + BODY.replace("\n", ",\n"),
        YEARS,
    ),
    "World Bank DataBank": (
        TABLE
        + ",,,\n,,,\nData from database: World Development Indicators,,,\nLast Updated: 03/28/2024,,,\n",
        NAMES,
    ),
    "ONS": (
        "Title,Births,Deaths,Moves\nCDID,AB12,AB13,AB14\nPreUnit,,,\nUnit,Number,Number,Index\n"
        "Release Date,17-01-2024,17-01-2024,17-01-2024\nNext release,14 February 2024,,\n"
        "Important Notes,,,\n" + SERIES,
        NAMES,
    ),
    "ONS table": (
        "Table 1: Events by region\nThis worksheet contains one table.\n"
        "Source: Office for National Statistics\n" + TABLE + "[note 1] Rounded\n",
        NAMES,
    ),
    "ABS": (
        ",Births,Deaths,Moves\nUnit,000,000,Percent\nSeries Type,Trend,Original,Seasonally Adjusted\n"
        "Data Type,STOCK,STOCK,FLOW\nCollection Month,1,1,1\nSeries Start,Mar-2001,Mar-2001,Mar-2001\n"
        "No. Obs,5,5,5\nSeries ID,A844231L,A844232X,A844233K\n" + SERIES + "© Commonwealth of Australia\n",
        NAMES,
    ),
    "Destatis": (
        "Tabelle: 12411-0010\nBevölkerung: Länder, Stichtag;;;\nBevölkerungsstand (Anzahl);;;\n;Stichtag;;\n"
        ";31.12.2021;31.12.2022;31.12.2023\n" + BODY.replace(",", ";") + '__________\n"Ab 2011: Ergebnisse\n'
        'auf Grundlage des Zensus."\n© Statistisches Bundesamt (Destatis), 2024\n'
        "Stand: 15.01.2024 / 11:04:52\n",
        ["31.12.2021", "31.12.2022", "31.12.2023"],
    ),
    "Stats NZ": (
        '"Events by region (Annual-Dec)","","",""\n" ","Births","Deaths","Moves"\n'
        + BODY
        + '"Table information:"\n"Units:"\n"Number, Magnitude = Units"\n""\n"Footnotes:"\n"Rounded."\n""\n'
        '"Symbols:"\n".. figure not available"\n"C: Confidential"\n"Last updated:"\n'
        '"19 February 2024 10:45am"\n'
        '"Source: Statistics New Zealand"\n"Telephone: 0508 000 000"\n',
        NAMES,
    ),
    "US Census": (
        "NAME,B01_001E,B01_002E,B01_003E\n"
        "Geographic Area Name,Estimate!!Total:,Estimate!!Total:!!Male:,Estimate!!Total:!!Female:\n" + BODY,
        ["B01_001E", "B01_002E", "B01_003E"],
    ),
    "US Census estimates": (
        "Annual Estimates,,,\nGeographic Area,Base,Estimate,\n,,2022,2023\n"
        + BODY
        + '"Note: The estimates start from a base, as of April 1, 2020.",,,\nSuggested Citation:,,,\n',
        ["Base", "Estimate - 2022", "Estimate - 2023"],
    ),
    "years below one place each": (
        "Geography,A,B,C\nAge,2021,2021,2021\n" + BODY,
        ["A - 2021", "B - 2021", "C - 2021"],
    ),
    "a unit beside a label": ("Reference period,2021,2022,2023\nGeography,Dollars,,\n" + BODY, YEARS),
    "a year above the names": ("Year,2021,,\n" + TABLE, NAMES),
    "units that repeat": ("Region,Births,Deaths,Moves\n,Number,Number,%\n" + BODY, NAMES),
    "thousands": ("Region,Births,Deaths,Moves\n,000,000,000\n" + BODY, NAMES),
    "a row of units": ("Region,Births,Deaths,Moves\nUnit,Number,Per thousand people,\n" + BODY, NAMES),
    "a source cut at its commas": (TABLE + "Source: Registry, 2024\n", NAMES),
    "a footnote without a heading": (TABLE + '1,"Figures are provisional."\n', NAMES),
    "a starred note": (TABLE + "* provisional,,,\n", NAMES),
    "a date of update": (TABLE + "Last updated:,2024-01-31,,\n", NAMES),
    "a padded phrase": (TABLE + "Statistics Canada,,,\n", NAMES),
    "a padded word below dates": ("Date,Births,Deaths,Moves\n" + SERIES + "Eurostat,,,\n", NAMES),
    "padded phrases above a heading": (TABLE + "Statistics Canada,,,\nLabor survey,,,\nNotes:,,,\n", NAMES),
    "a phrase below a blank line": (TABLE + "\nProvisional figures\n", NAMES),
}


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.parametrize("form", ["as it is", "padded", "sheet"])
def test_exports_of_statistics_offices(tmp_path, export, form):
    text, names = EXPORTS[export]
    delimiter = ";" if export == "Destatis" else ","
    rows = list(csv.reader(io.StringIO(text), delimiter=delimiter))
    if form == "padded":
        width = max(map(len, rows))
        text = as_csv([row + [""] * (width - len(row)) for row in rows], delimiter=delimiter)
    data = dclust.open(as_sheet(tmp_path, rows) if form == "sheet" else saved(tmp_path, text))
    assert numbers_of(data) == columns(names)
    assert any("skipped" in notice or "joined" in notice for notice in data.notices)


ABOVE = [
    ["Table 3. People by age"],
    ["Frequency: Annual"],
    ["Source: Registry"],
    [],
    ["Released", "2024-05-01"],
]
LABELS = [["Geography", "Northland"], ["Sex", "Both sexes"], ["Measure", "Estimated resident population"]]
FIRST_NOTES = [
    ["Footnotes:"],
    ["Notes"],
    ["Source: Registry, table 7"],
    ["© Statistics Office 2024"],
    ["__________"],
    ["1", "Figures for 2023 are provisional."],
    ["(a) Excludes visitors"],
    ["Totals may differ from the sum of their parts because of rounding"],
]
MORE_NOTES = [*FIRST_NOTES, [], ["p", "provisional"], ["..", "not available"], ["2", "See part 3;\nrevised."]]


@settings(max_examples=70, suppress_health_check=REUSED_FOLDER)
@given(
    above=st.lists(st.sampled_from(ABOVE), max_size=4),
    labels=st.lists(st.sampled_from(LABELS), max_size=3, unique_by=str),
    names=st.sampled_from(
        [YEARS, YEARS[::-1], YEARS[:2], NAMES, [str(year) for year in range(1990, 2030, 5)]]
    ),
    units=st.sampled_from([[], ["", "Persons"], ["Unit", "Number", "Number"]]),
    n_rows=st.sampled_from([4, 9, 30, 250]),
    n_blank=st.integers(0, 2),
    notes=st.lists(st.sampled_from(FIRST_NOTES), max_size=1),
    more=st.lists(st.sampled_from(MORE_NOTES), max_size=25),
    form=st.sampled_from([",", ";", "\t", "sheet"]),
    padded=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_any_mix_of_titles_labels_units_and_notes(
    tmp_path, above, labels, names, units, n_rows, n_blank, notes, more, form, padded, seed
):
    rng = random.Random(seed)
    values = [[rng.randrange(10 ** (2 + at % 4)) for at in range(len(names))] for _ in range(n_rows)]
    body = [[f"{5 * at} to {5 * at + 4} years", *row] for at, row in enumerate(values)]
    below = notes and [[]] * n_blank + notes + more
    rows = [*above, *labels, ["Age group", *names], *[units] * bool(units), *body, *below]
    rows = [row + [""] * (len(names) + 1 - len(row)) * padded for row in rows]
    path = as_sheet(tmp_path, rows) if form == "sheet" else saved(tmp_path, as_csv(rows, delimiter=form))
    data = dclust.open(path)
    assert numbers_of(data) == columns(names, values)
    said = " ".join(data.notices)
    assert ("below the table" in said) == bool(notes)
    assert ("above the table" in said) == any(above + labels)


@settings(max_examples=35, suppress_health_check=REUSED_FOLDER)
@given(
    damaged=st.sampled_from(["Source: Registry", "Footnotes:", "Lakes,12", "Lakes,1,2,3,4", "Lakes,tbd,1,2"]),
    at=st.integers(1, 9),
    blank=st.sampled_from(["", "\n"]),
    notes=st.sampled_from(["", "\nNotes:\n1,Rounded to tens.\n"]),
)
def test_a_damaged_row_inside_a_table_is_refused(tmp_path, damaged, at, blank, notes):
    lines = (2 * BODY).splitlines(keepends=True)
    lines.insert(at, f"{blank}{damaged}\n")
    with pytest.raises(dclust.InputError, match=f"line {at + 2 + len(blank)}: "):
        read(tmp_path, "Region,Births,Deaths,Moves\n" + "".join(lines) + notes)


@pytest.mark.parametrize("notes", ["", "\nSource: Registry\n"])
@pytest.mark.parametrize(
    "last", ["Lakes", "North Coast and Isl", "Lakes,12", "\nLakes,12", "Lakes,tbd,tbd,tbd", "Lakes,tbd,,"]
)
def test_a_damaged_last_row_is_no_note(tmp_path, last, notes):
    with pytest.raises(dclust.InputError, match=r"line [78]: "):
        read(tmp_path, TABLE + last + "\n" + notes)


@pytest.mark.parametrize(
    "row",
    [
        "Saint Vincent and the Grenadines,,,",
        '"Korea, Dem. People\'s Rep.",,,',
        "Source,1,2,3",
        "Note: islands,1,2,",
        "\nTokelau,,,",
        "\nOuter Islands,..,..,..",
        "Lakes,1950,1980,2010",
        ",4,5,6",
    ],
)
def test_odd_rows_of_data_are_kept_at_either_end(tmp_path, row):
    for header in (
        "Region,Births,Deaths,Moves\n",
        "Sex,Both,,\nRegion,2021,2022,2023\n",
        ",2021,2022,2023\n",
    ):
        assert dclust.open(saved(tmp_path, f"{header}{row}\n{BODY}{row}\n")).n_rows == 7


def test_a_last_row_without_values_is_never_dropped_in_silence(tmp_path):
    data = dclust.open(saved(tmp_path, TABLE + "Outer Islands,,,\n"))
    assert data.n_rows == 5
    assert "a note below the table, starting with 'Outer Islands' on line 7" in data.notices[0]


@pytest.mark.parametrize(
    "rows",
    [
        "Outer Islands,NA,NA,NA\n",
        "North Coast,,,\n",
        "Zone 1,4,5,6\nZone 2,,,\n",
        "Far South,,,\nEast,4,5,6\nOuter Islands,,,\n",
        "Far South,,,\nFar East,,,\nFar West,,,\nOuter Islands,,,\n",
    ],
)
def test_last_rows_without_values_are_kept_if_anything_speaks_for_them(tmp_path, rows):
    assert dclust.open(saved(tmp_path, TABLE + rows)).n_rows == 5 + rows.count("\n")


@pytest.mark.parametrize(
    "units",
    [
        ",$,,",
        ",%,,",
        ",$,$,$",
        ",€,,%",
        ",tonnes,,",
        ",000,000,000",
        "Unit,Per thousand people,,",
        "name,$,,",
    ],
)
@pytest.mark.parametrize("labels", [PLACES, range(2001, 2006)])
def test_a_row_of_units_is_skipped_in_any_order_of_the_columns(tmp_path, units, labels):
    body = [[label, *values] for label, values in zip(labels, VALUES, strict=True)]
    rows = [["Region", *NAMES], units.split(","), *body]
    for order in list(itertools.permutations(range(4)))[::5]:
        data = dclust.open(saved(tmp_path, as_csv([[row[at] for at in order] for row in rows])))
        assert {name: contents(data)[name] for name in NAMES} == columns(NAMES)
        assert "skipped line 2" in data.notices[0]


@pytest.mark.parametrize("unit", "$%")
def test_a_sign_below_the_name_of_the_only_column_is_its_unit(tmp_path, unit):
    assert read(tmp_path, f"price\n{unit}\n3.5\n8\n4\n") == {"price": [3.5, 8, 4]}


def test_comments_in_a_column_are_no_notes(tmp_path):
    rows = [[f"Order {at} came late and the box was torn.", at % 3] for at in range(9)]
    rows.append(["Nobody answered when we called about it.", ""])
    assert dclust.open(saved(tmp_path, as_csv([["comment", "stars"], *rows]))).n_rows == 10


def test_notes_are_found_wherever_the_file_is_cut_into_blocks(tmp_path):
    notes = "Footnotes:\n" + '1,"Figures are\nprovisional."\n' * 200
    with dclust.settings(memory="1MiB"):
        for n_copies in (3 * 2**16 // len(BODY) - 20, 3 * 2**16 // len(BODY) + 20):
            data = dclust.open(saved(tmp_path, TABLE + BODY * n_copies + notes))
            assert data.n_rows == 5 + 5 * n_copies
            assert (
                f"201 lines of notes below the table, starting with 'Footnotes:' on line {data.n_rows + 2}"
                in data.notices[0]
            )
        rows = csv.reader(io.StringIO(TABLE + BODY * 100 + notes))
        assert dclust.open(as_sheet(tmp_path, rows)).n_rows == 505


def test_a_named_header_line_keeps_the_rest_of_the_layout(tmp_path):
    data = dclust.open(saved(tmp_path, EXPORTS["Statistics Canada"][0]), header=9)
    assert numbers_of(data) == columns(YEARS)


def test_years_below_whole_names_are_data_with_a_notice(tmp_path):
    data = dclust.open(saved(tmp_path, "item,plan,cost,paid\nrent,2000,2000,2000\n" + BODY))
    assert data.n_rows == 6
    assert "--header 2" in data.notices[0]


def test_two_rows_that_start_with_years(tmp_path):
    assert read(tmp_path, "p,2021,2021\nq,1,2\n")["x2"] == [2021, 2]


ANSWERS = [["Yes", "No", "Maybe"][at % 3] for at in range(12)]
SCORES = [1 + at * at % 5 for at in range(12)]


@settings(max_examples=40, suppress_health_check=REUSED_FOLDER)
@given(
    kinds=st.lists(st.sampled_from([ANSWERS, SCORES]), min_size=2, max_size=5),
    import_id=st.sampled_from(['{"ImportId":"QID1"}', "{'ImportId': 'QID1'}", None]),
    question=st.sampled_from(["How was part {}?", "Part {}: how was it,\nall in all?"]),
    header=st.sampled_from([None, 1]),
    sheet=st.booleans(),
)
def test_qualtrics(tmp_path, kinds, import_id, question, header, sheet):
    names = [f"Q{at}" for at in range(len(kinds))]
    rows = [names, list(map(question.format, names)), *[[import_id] * len(names)] * bool(import_id)]
    rows += zip(*kinds, strict=True)
    path = as_sheet(tmp_path, rows) if sheet else saved(tmp_path, as_csv(rows))
    data = dclust.open(path, header=header if import_id else None)
    assert contents(data) == dict(zip(names, kinds, strict=True))
    assert "skipped line" in data.notices[0]


@settings(max_examples=35, suppress_health_check=REUSED_FOLDER)
@given(
    questions=st.lists(
        st.tuples(st.sampled_from([ANSWERS, SCORES]), st.integers(1, 4)), min_size=2, max_size=4
    ),
    first=st.sampled_from(["RespondentID", "Respondent ID"]),
    sheet=st.booleans(),
)
def test_survey_monkey(tmp_path, questions, first, sheet):
    table, wanted = [[first, "", *range(3_290_000, 3_290_120, 10)]], {}
    for number, (cells, n_items) in enumerate(questions):
        question = f"Question {number}"
        for at in range(n_items):
            item = f"Item {number}{'abcd'[at]}" if n_items > 1 else "Response"
            table.append([question * (at == 0), item, *cells])
            wanted[f"{question} - {item}" if n_items > 1 else question] = cells
    rows = list(zip(*table, strict=True))
    assert (
        contents(dclust.open(as_sheet(tmp_path, rows) if sheet else saved(tmp_path, as_csv(rows)))) == wanted
    )


@settings(max_examples=35, suppress_health_check=REUSED_FOLDER)
@given(
    lower=st.sampled_from([["mean", "std"], ["mean", "std", "standard error"], [2020, 2021], [1, 2, 3]]),
    level_names=st.sampled_from([None, ["measure", "part"]]),
    index=st.sampled_from([PLACES, [10, 20, 30, 40, 50]]),
    index_name=st.sampled_from([None, "region"]),
    sheet=st.booleans(),
)
def test_two_levels_of_columns_from_pandas(tmp_path, lower, level_names, index, index_name, sheet):
    levels = pd.MultiIndex.from_product([["price", "weight"], lower], names=level_names)
    values = np.random.default_rng(0).integers(100, 999, (5, len(levels))) + 0.5
    frame = pd.DataFrame(values, pd.Index(index, name=index_name), levels)
    path = tmp_path / ("table.xlsx" if sheet else "table.csv")
    (frame.to_excel if sheet else frame.to_csv)(path)
    found = contents(dclust.open(path))
    assert list(found.items())[-len(levels) :] == list(
        columns([f"{a} - {b}" for a, b in levels], values).items()
    )


@pytest.mark.parametrize("header", [",a,a,b\n,x,y,x\n", ",x,y,x\n"])
def test_a_model_finds_its_columns_by_both_levels_or_by_one(tmp_path, header):
    model = dclust.KMeans(2).fit(dclust.open(saved(tmp_path, header + BODY, "old.csv"), ignore="x0"))
    labels = model.predict(saved(tmp_path, ",a,a,b\n,x,y,x\n" + BODY))
    assert list(labels) == list(model.labels_)


def test_skipped_comments_and_repeated_headers_get_a_notice(tmp_path):
    notices = dclust.open(saved(tmp_path, f"{TABLE}# more\n{TABLE}")).notices
    assert "line 7: skipped the comment '# more'" in notices[0]
    assert "line 8: skipped a repetition of the header" in notices[1]


def test_a_real_survey(shared):
    path = shared / "public" / "raw" / "StarWars.csv"
    found, frame = contents(dclust.open(path)), pd.read_csv(path, header=None, skiprows=2, encoding="latin-1")
    assert found["Gender"] == [cell if isinstance(cell, str) else None for cell in frame[33]]
    (ranks,) = (cells for name, cells in found.items() if "Please rank" in name and "Phantom" in name)
    assert np.nanmean(np.array(ranks, float)) == pytest.approx(3.733, abs=1e-3)


@pytest.mark.parametrize("first", ["Hills,<5,<1,<2", "Hills,15*,*,x", "Lakes,tbd,unknown,later"])
def test_a_first_row_with_words_for_numbers_is_not_taken_for_units(tmp_path, first):
    path = saved(tmp_path, f"Region,Births,Deaths,Moves\n{first}\n{BODY}")
    with pytest.raises(dclust.InputError, match=r"line 2: .* is not a number"):
        dclust.open(path)
    data = dclust.open(path, na=first.split(",")[1:])
    assert numbers_of(data) == columns(NAMES, [[None] * 3, *VALUES])


@pytest.mark.parametrize("units", [",%,1000 t,kg", "Unit,1 000 EUR,1000 t,%", ",1000 EUR,1000 EUR,1000 EUR"])
def test_thousands_of_a_unit_are_a_unit(tmp_path, units):
    data = dclust.open(saved(tmp_path, f"Region,Births,Deaths,Moves\n{units}\n{BODY}"))
    assert numbers_of(data) == columns(NAMES)


def test_a_thousand_of_the_unit_that_the_column_has_is_a_value(tmp_path):
    data = dclust.open(saved(tmp_path, "Region,Crop\n,1000 t\nNorth,20 t\nWest,35 t\nNorth,8 t\n"))
    assert numbers_of(data) == {"Crop": [1000, 20, 35, 8]}
