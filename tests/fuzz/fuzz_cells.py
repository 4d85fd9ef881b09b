"""Fuzz the parsers of numbers, of vectors in text and of ARFF. Any exception but InputError is a fault.

python tests/fuzz/fuzz_cells.py numbers|vectors|arff -max_total_time=180
"""

import sys
import tempfile
from pathlib import Path

import atheris
import numpy as np
import pyarrow as pa

with atheris.instrument_imports(include=["dclust.io"]):
    from dclust.data.options import ReadOptions
    from dclust.errors import InputError
    from dclust.files.locations import Location
    from dclust.io.formats.arff import ArffSource
    from dclust.io.formats.streams import Payload
    from dclust.io.tables.batch import Batch, Header, TableSource
    from dclust.io.tables.open import read_table
    from dclust.io.tables.spill import Spill

# Patterns run outside Python, where the fuzzer sees no coverage, so most bytes stand for a telling token.
DIGITS = ["0", "1", "7", "12", "123", "1.5", "2,5", "1.234", "1,234", "9" * 30, "e5", "e-400", "e999", "D+01"]
TOKENS = {
    "numbers": [
        *DIGITS * 3,
        *"\n\n\n\n\n\n-+.,' ()%$€:…\xa0\N{MINUS SIGN}\N{FULLWIDTH DIGIT ONE}\N{ARABIC-INDIC DIGIT ONE}\0",
        *(
            " p",
            " bep",
            " s",
            " m",
            " km",
            " [p]",
            "[x]",
            "(r)",
            " [note 1]",
            "NA",
            "inf",
            "nan",
            "kr.",
            "true",
        ),
    ],
    "vectors": [
        *DIGITS,
        *"\n\n[](){}, \t\r-+.\0é\N{KELVIN SIGN}\N{LATIN SMALL LETTER DOTLESS I}",
        *(
            "[1, 2]\n",
            "[1.5 2.5]\n",
            "{1,2}\n",
            "(1.5, 2)\n",
            "[1, ",
            ", 2",
            "]\n",
            "...",
            "nan",
            "NULL",
            "inf",
        )
        * 2,
        *("array(", "tensor(", "c(", "np.float64(", ", dtype=float32)", "[[", "]]", "NA", "nan(1)"),
    ],
    "arff": [
        *DIGITS,
        *"\n\n\n,,, \t\r{}'\"\\%?é\0\N{SUPERSCRIPT TWO}\N{ARABIC-INDIC DIGIT ONE}",
        *("@relation r\n", "@attribute a numeric\n", "@attribute b {x,y}\n", "@data\n", "1,x\n", "{0 1}\n")
        * 2,
        *("@attribute ", " string\n", " date\n", " {}\n", "x", "y", "{1 ", "9" * 5000),
    ],
}


class Column(TableSource):
    """A table of one column of text, in batches of four rows."""

    cells = ()

    def parts(self, request):
        for start in range(0, len(self.cells), 4):
            cells = pa.array([cell or None for cell in self.cells[start : start + 4]], pa.string())
            yield lambda cells=cells: Batch(Header(("v",)), [cells], len(cells), str)


def read(source):
    try:
        reading = read_table([source], source.place, source.options, None, Spill())
    except InputError:
        return
    numbers = np.concatenate([rows["numbers"] for rows in reading.rows])
    assert len(numbers) == reading.contents.n_rows
    assert not np.isinf(numbers).any()


def fuzz(target, path, data):
    if len(data) < 2:
        return
    tokens, choice = TOKENS[target], data[0]
    text = "".join(tokens[byte % len(tokens)] for byte in data[1:])
    raw = text.encode() if choice % 8 else data[1:]
    options = ReadOptions.of(
        decimal=[None, None, ".", ","][choice >> 6], columns="v" if choice & 32 else None
    )
    if target == "arff":
        path.write_bytes(
            b"@relation r\n@attribute v real\n@attribute b {x,y}\n@data\n" * (choice >> 4 & 1) + raw
        )
        read(ArffSource("input", options, Payload(Location.of(path))))
    else:
        source = Column("input", options)
        source.cells = raw.decode(errors="replace").split("\n")
        read(source)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        target = sys.argv.pop(1)
        atheris.Setup(sys.argv, lambda data: fuzz(target, Path(folder, "input.arff"), data))
        atheris.Fuzz()
