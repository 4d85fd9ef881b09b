"""Sheets with a cell far from their table. Loaded as rectangles, these would take 500 GiB."""

import struct
import zipfile

import openpyxl
import pytest

import dclust
from tests.io.tables.tables import contents

pytestmark = pytest.mark.filterwarnings("ignore::dclust.DclustWarning")

ROWS = [[3.5, 1.0], [1.5, 7.0], [4.0, 2.5], [9.0, 2.0]]
LAST_ROW, LAST_COLUMN = 2**20 - 1, 2**14 - 1


def packed(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)


def xlsx(path, row, column):
    book = openpyxl.Workbook()
    book.active.title = "Data"
    for values in ROWS:
        book.active.append(values)
    book.active.cell(row + 1, column + 1, 1)
    book.save(path)


def ods(path, row, column):
    def cell(value):
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    def empty(count):
        return f'<table:table-cell table:number-columns-repeated="{count}"/>' * bool(count)

    rows = ["".join(map(cell, values)) for values in ROWS]
    if row < len(ROWS):
        rows[row] += empty(column - 2) + cell(1)
    body = "".join(f"<table:table-row>{cells}</table:table-row>" for cells in rows)
    if row > len(ROWS):
        body += (
            f'<table:table-row table:number-rows-repeated="{row - len(ROWS)}">{empty(9)}</table:table-row>'
        )
        body += f"<table:table-row>{empty(column)}{cell(1)}</table:table-row>"
    content = (
        '<office:document-content xmlns:office="o" xmlns:table="t"><office:body><office:spreadsheet>'
        f'<table:table table:name="Data">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    packed(path, {"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content})


def xlsb(path, row, column):
    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16le")

    rows = {at: dict(enumerate(values)) for at, values in enumerate(ROWS)}
    rows.setdefault(row, {})[column] = 1
    cells = b"".join(
        record(0, struct.pack("<I13x", at))
        + b"".join(record(5, struct.pack("<I4xd", *cell)) for cell in values.items())
        for at, values in rows.items()
    )
    sheet = record(129) + record(148, struct.pack("<4I", 0, 3, 0, 1)) + record(145) + cells + record(146)
    book = record(156, struct.pack("<II", 0, 1) + text("rId1") + text("Data")) + record(144) + record(132)
    link = '<Relationships><Relationship Id="rId1" Type="{}" Target="{}"/></Relationships>'
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    members = {
        "_rels/.rels": link.format(kinds + "officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": book,
        "xl/_rels/workbook.bin.rels": link.format(kinds + "worksheet", "worksheets/sheet1.bin"),
        "xl/worksheets/sheet1.bin": sheet + record(130),
    }
    packed(path, members)


def redeclared(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members["xl/worksheets/sheet1.xml"]
    packed(path, {name: data.replace(old, new) for name, data in members.items()})


@pytest.mark.parametrize("write", [xlsx, ods, xlsb])
@pytest.mark.parametrize(("column", "name"), [(LAST_COLUMN, "XFD1048576"), (1, "B1048576")])
def test_a_far_cell_is_skipped_with_a_notice(tmp_path, write, column, name):
    write(path := tmp_path / f"t.{write.__name__}", LAST_ROW, column)
    data = dclust.open(path)
    assert contents(data) == {"x0": [3.5, 1.5, 4, 9], "x1": [1, 7, 2.5, 2]}
    assert data.notices == [f"{path}: skipped the cell '{name}' of sheet 'Data', far from the table."]


@pytest.mark.parametrize("write", [xlsx, ods, xlsb])
def test_a_near_cell_stays(tmp_path, write):
    write(path := tmp_path / f"t.{write.__name__}", 6, 1)
    assert contents(dclust.open(path))["x1"] == [1, 7, 2.5, 2, 1]


def test_the_declared_dimension_is_not_believed(tmp_path):
    xlsx(tmp_path / "large.xlsx", 4, 1)
    redeclared(tmp_path / "large.xlsx", b"A1:B5", b"A1:XFD1048576")
    assert dclust.open(tmp_path / "large.xlsx").n_rows == 5
    xlsx(tmp_path / "small.xlsx", LAST_ROW, LAST_COLUMN)
    redeclared(tmp_path / "small.xlsx", b"A1:XFD1048576", b"A1:B4")
    assert dclust.open(tmp_path / "small.xlsx").n_rows == 4


def test_a_sheet_of_scattered_cells_is_refused_only_if_it_is_read(tmp_path):
    xlsx(tmp_path / "t.xlsx", 4, 1)
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    scattered = book.create_sheet("Scattered")
    for step in range(1, 400):
        scattered.cell(500 * step, step, 1)
    book.save(tmp_path / "t.xlsx")
    assert dclust.open(tmp_path / "t.xlsx").n_rows == 5
    with pytest.raises(dclust.InputError, match="stray cells"):
        dclust.open(tmp_path / "t.xlsx", sheet="Scattered")
