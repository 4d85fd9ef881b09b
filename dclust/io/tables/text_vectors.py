"""Vectors that were saved as text, such as '[0.1, 0.2]', are parsed into columns of numbers."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dclust.data.options import quoted
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.tables.batch import Cells
from dclust.io.tables.cells import as_floats, as_mask, as_text, is_text, item_names
from dclust.io.tables.parsing import cleaned
from dclust.io.text import Missing, is_number, matches

_SAMPLE_CELLS = 32
_SAMPLE_BYTES = 1024
_MISSING_ITEMS = ("nan", "na", "none", "null", "<na>")
_ITEM = rf"(?i:[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|inf|infinity)|{'|'.join(_MISSING_ITEMS)})"
_INSIDE = r"[^\[\](){}]*"
_BRACKETED = rf"^(?:\[{_INSIDE}\]|\[\[{_INSIDE}\]\]|\({_INSIDE}\)|\{{{_INSIDE}\}})$"
# What NumPy, PyTorch and R print around the numbers, and what takes its place.
_WRAPPERS = (
    (r"(?:np|numpy)\.[a-z]+\d+\(([^()]*)\)", r"\1"),
    (r"^(?:array|tensor)\((\[[^()]*\])(?:,[^\[\]]*)?\)$", r"\1"),
    (r"^c\(", "("),
)
# Spark ML prints a sparse vector as its size, its positions and its values.
_SPARK_SPARSE = re.compile(r"(?:SparseVector)?\(\d+, ?(?:\[[\d, ]*\], ?\[[^\[\]]*\]|\{[^{}]*\})\)")
_OPENING = re.compile(rb"[\[({]")
_START = re.compile(rf"(?:array\(|tensor\(|c)?[\[({{]\[?\s*(?:np\.\w+\()?{_ITEM}\)?[\s,]", re.ASCII)


@dataclass(frozen=True)
class VectorFault:
    """The reason why a column that looks like vectors cannot be read as numbers."""

    description: str  # the place and the cause
    # The answers '[1, 3]' and '[2]' may be categories, and so may the ranges '[0,5]' and '(5,9]'.
    may_be_categories: bool = False

    def error(self) -> InputError:
        """Return the error for a user who needs these vectors."""
        return InputError(f"{self.description}; save the vectors whole, with one length, or leave them out")


def is_vector(cell: str) -> bool:
    """Tell whether a cell starts as a vector of numbers does, and ends with a bracket."""
    return cell.endswith(("]", ")", "}")) and bool(_START.match(cell))


def vector_length(cells: Cells, missing: Missing) -> int | None:
    """Return the commonest length of the first cells' vectors, or None if most are not vectors."""
    if not is_text(cells.type) or cells.null_count == len(cells):
        return None
    texts = as_text(cells) if cells.type != pa.string() else cells
    if not _OPENING.search(memoryview(texts.buffers()[2] or b""), *_first_bytes(texts)):
        return None
    sample = _present(texts.drop_null()[:_SAMPLE_BYTES], missing).drop_null()[:_SAMPLE_CELLS]
    cells = sample.to_pylist()
    if 2 * sum(bool(_SPARK_SPARSE.fullmatch(cell)) for cell in cells) > len(cells):
        return 2  # any length will do, since parsing ends in a fault that names them
    vectors = [cell for cell in cells if _START.match(cell)]
    # Accountants write negative numbers as (1,234).
    if 2 * len(vectors) <= len(cells) or all(map(is_number, vectors)):
        return None
    texts = _unwrapped(pa.array(vectors))
    items = _items(texts.filter(pc.match_substring_regex(texts, _BRACKETED)))
    lengths = [len(each) for each in items.to_pylist() if all(map(_is_item, each[:4]))]
    return max(lengths, key=lengths.count) if lengths and max(lengths) > 1 else None


def parse_vectors(
    cells: Cells, length: int, missing: Missing, name: str, where: Callable[[int], str]
) -> Array | VectorFault:
    """Return the numbers with a row for each position in the vectors, or the first fault among the cells."""
    texts = _unwrapped(_present(as_text(cells), missing))
    items = _items(texts)
    lengths = pc.list_value_length(items).fill_null(0).to_numpy()
    words = pc.ascii_trim_whitespace(items.flatten())
    wrong = as_mask(pc.invert(pc.match_substring_regex(texts, _BRACKETED)))
    wrong = wrong | ((lengths != length) & (lengths != 0))
    try:
        values = as_floats(words)
    except pa.ArrowInvalid:
        valid = as_mask(pc.match_substring_regex(words, f"^{_ITEM}$"))
        wrong[np.repeat(np.arange(len(texts)), lengths)[~valid]] = True
        absent = as_mask(pc.is_in(pc.ascii_lower(words), pa.array(_MISSING_ITEMS)))
        values = as_floats(pc.if_else(valid & ~absent, words, None))
    if wrong.any():
        row = int(wrong.argmax())
        return _fault(texts, items, row, length, f"{where(row)}: the cell in column {quoted(name)}")
    numbers = np.full((length, len(texts)), np.nan)
    numbers[:, lengths != 0] = values.reshape(-1, length).T
    return numbers


def expanded_names(names: Iterable[str], lengths: Mapping[str, int]) -> list[str]:
    """Replace the name of each column of vectors with the names of its items."""
    return [
        item for name in names for item in (item_names(name, lengths[name]) if name in lengths else [name])
    ]


def lengths_in_names(items: Iterable[str], columns: Sequence[str]) -> dict[str, int]:
    """Return, for each of the columns whose items are named, the least length that its vectors must have."""
    lengths: dict[str, int] = {}
    for item in items:
        if item.endswith("]") and (parts := re.fullmatch(r"(.+)\[(\d{1,5})\]", item)):
            lengths[parts[1]] = max(lengths.get(parts[1], 0), int(parts[2]) + 1)
    return {column: lengths[name] for name, column in matches(list(lengths), columns).items()}


def _first_bytes(texts: Cells) -> tuple[int, int]:
    """Return the range of the column's buffer in which its first cells lie."""
    start = int(np.frombuffer(texts.buffers()[1], np.int32, 1, 4 * texts.offset)[0])
    return start, start + _SAMPLE_BYTES


def _present(texts: Cells, missing: Missing) -> Cells:
    """Trim the cells, and put null for those that are missing or empty vectors."""
    texts = cleaned(texts, missing)
    heads = pc.utf8_lower(pc.utf8_slice_codeunits(texts, 0, 12))
    return pc.if_else(pc.is_in(heads, pa.array([*missing.placeholders, "[]", "{}", "()"])), None, texts)


def _unwrapped(texts: Cells) -> Cells:
    """Remove what NumPy, PyTorch and R print around a vector or its numbers."""
    if as_mask(pc.match_substring_regex(texts, r"^(?:[atc]|.n[pu])|\).")).any():
        for pattern, replacement in _WRAPPERS:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _items(texts: Cells) -> Cells:
    """Split each cell at its commas, or at its whitespace if it has none."""
    inside = pc.ascii_trim(texts, "[](){} \t\r\n")
    has_commas = pc.match_substring(inside, ",")
    if not pc.all(has_commas).as_py():
        inside = pc.if_else(has_commas, inside, pc.binary_join(pc.ascii_split_whitespace(inside), ","))
    return pc.split_pattern(inside, ",")


def _is_item(text: str) -> bool:
    return text.strip() == "..." or bool(re.fullmatch(_ITEM, text.strip(), re.ASCII))


def _fault(texts: Cells, items: Cells, row: int, length: int, cell: str) -> VectorFault:
    """Describe why the cell in `row` is not a vector of this length. `cell` names it for the message."""
    text, found = texts[row].as_py(), items[row].as_py()
    if "..." in text and _START.match(text):
        return VectorFault(f"{cell} was shortened with '...' when it was saved, so numbers are lost")
    if _SPARK_SPARSE.fullmatch(text):
        return VectorFault(f"{cell} is a sparse vector of Spark ML, which dclust reads only if dense", True)
    is_range = len(found) == 2 == length
    has_fractions = as_mask(pc.match_substring(texts, ".")).any()
    if re.match(_BRACKETED, text) and all(map(_is_item, found)):
        cause = f"has {len(found):,} number{'s' * (len(found) > 1)}, where others have {length:,}"
    else:
        cause = f"is {quoted(text)}, which is not a vector of numbers"
    return VectorFault(f"{cell} {cause}", is_range or not has_fractions)
