"""Fuzz the parsers of encodings, dialects, headers and footnotes. Any exception but InputError is a fault.

python tests/fuzz/fuzz_layout.py dialect|header -max_total_time=180
"""

import sys

import atheris

with atheris.instrument_imports(include=["dclust.io"]):
    from dclust.data.options import ReadOptions
    from dclust.errors import InputError
    from dclust.io.formats.csv import TextSource
    from dclust.io.tables.batch import ReadRequest

# Patterns run outside Python, where the fuzzer sees no coverage, so most bytes stand for a telling cell.
CELLS = [
    *["", "1", "2", "35", "4.5", "a", "b", "red"] * 5,
    *("2021", "2022", "2023", "2021 Q1", "2024-01-31", "000", "NA", "..", ":", "-", "#", "# note", " x", "²"),
    *("Response", "Respondent ID", '"{""ImportId"":1}"', "How old?", "Year", "Unit", "Persons", "(kg)"),
    *(
        "Geography",
        "GEO (Labels)",
        "Total",
        "Source: x",
        "Notes",
        "These are rounded.",
        "* y",
        '"two\nlines"',
    ),
    *["\n"] * 16,
]
PIECES = [*b',,,;;\t\t|   \n\n\n\n\r""\'#.0112ab', 0xC3, 0xA9, 0xE0]
OPTIONS = [
    *[{}] * 5,
    *({"header": header} for header in ("none", 1, 3)),
    *({"delimiter": delimiter} for delimiter in ",' "),
    {"decimal": ","},
    {"na": ["", "1"]},
    {"encoding": "gbk"},
]
EXPECTED = [(), (), ("a", "b"), ("a", "2021", "2022")]


class Bytes:
    """Stands in for the payload of a file, since a disk would slow the fuzzer down."""

    def __init__(self, data):
        self.data = data

    def chunks(self, size, advance):
        return (self.data[at : at + size] for at in range(0, len(self.data), size))


def any_text(data):
    return bytes(PIECES[byte % len(PIECES)] if byte < 192 else byte * 37 % 256 for byte in data)


def table_of_cells(data):
    """The first byte gives the width to which most rows are padded or wrapped."""
    width, rows = 1 + data[0] % 6, [[]]
    for byte in data[1:]:
        if (cell := CELLS[byte % len(CELLS)]) != "\n":
            rows[-1].append(cell)
        elif byte % 2:
            rows[-1] += [""] * (width - len(rows[-1]))
        if cell == "\n" or (len(rows[-1]) == width and byte < 240):
            rows.append([])
    return "\n".join(map(",".join, rows)).encode()


def read(make_text, data):
    if len(data) < 3:
        return
    options = ReadOptions.of(**OPTIONS[data[0] % len(OPTIONS)])
    source = TextSource("table", options, Bytes(make_text(data[1:])))
    try:
        for part in source.parts(ReadRequest(EXPECTED[data[0] // 64])):
            batch = part()
            assert len(batch.columns) == len(set(batch.header.names))
            assert all(len(cells) == batch.n_rows for cells in batch.columns)
            if batch.n_rows:
                batch.where(batch.n_rows - 1)
    except InputError:
        pass


if __name__ == "__main__":
    make_text = {"dialect": any_text, "header": table_of_cells}[sys.argv.pop(1)]
    atheris.Setup(sys.argv, lambda data: read(make_text, data))
    atheris.Fuzz()
