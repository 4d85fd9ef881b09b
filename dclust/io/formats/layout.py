"""These rules find where the data of a text file or a sheet begin and end.

`find_layout` finds the header and the first line of data in a sample of the first rows. `find_notes` finds
the footnotes, legends and source lines among the last rows. `without_extra_rows` drops empty rows, repeated
headers and a closing total from a parsed batch.

Only lines that no row of data follows can be notes, and they must start with a line that is plainly one, or
be a few phrases below rows that all have numbers. Anything else is left to the reader, which keeps it as a
row or refuses it.
"""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import dropwhile

import numpy as np
import pyarrow.compute as pc

from dclust.data.dataset import positional_names
from dclust.data.options import ReadOptions, quoted
from dclust.engine.block import Array
from dclust.errors import InputError
from dclust.io.formats.header_names import (
    JUDGED_COLUMNS,
    SAMPLE_ROWS,
    HeaderFinder,
    Row,
    RowProfile,
    common_width,
    end_of_numbers,
)
from dclust.io.formats.header_rows import HeaderReader, HeaderRows
from dclust.io.tables.batch import Batch, Cells, Header, TableSource, check_width
from dclust.io.tables.cells import (
    as_floats,
    as_mask,
    as_text,
    formatted_numbers,
    is_numeric,
    is_text,
    trimmed,
)
from dclust.io.text import PADDING, Missing, distinct_names, is_date, is_number, matches

# Notes are looked for this far from the end of a file.
MAX_NOTE_LINES = 1000
MAX_NOTE_BYTES = 2**17
_MAX_PLAIN_NOTES = 3  # more lines without values are rows, such as those that sorting puts last

# The words with which statistics offices head their notes, in several languages.
_HEADINGS = (
    r"(?:data )?sources?(?:\(s\))?|(?:foot|end|general |explanatory )?notes?(?:\(s\))?|symbols?(?: legend)?"
    r"|legend|special values?|(?:available|observation) flags|table information|last updated?"
    r"|quellen?|fu(?:ß|ss)noten?|anmerkung(?:en)?|hinweise?|zeichenerklärung|renvois?(?:\(s\))?|lecture"
    r"|légende(?: des symboles)?|fuentes?|notas?|fontes?|bron|källa|kilde"
    r"|источник|примечани[ея]|(?:资料)?来源"
)
_HEADING = re.compile(rf"(?i)(?:{_HEADINGS})(?: \d+)? ?(?:[:\N{{FULLWIDTH COLON}}]|$)")
_CREDIT = re.compile(
    r"(?i)©|\(c\) ?(?:opyright|\d{4})|copyright\b.*\d{4}|[_=-]{5,}$|(?:how to cite|suggested citation|stand):"
    r"|data (?:from database:|extracted on )|(?:downloaded|extracted|generated|released|retrieved) (?:on )?\d"
)
# What a footnote or an entry of a legend starts with: 1, 1), (a), [note 2], *, .. and the like.
_SYMBOL = r"(?:[*†‡§¹²³⁴-⁹]+\)?|\.{2,3}|:|\(\w{1,2}\)|\[(?:note )?\w{1,2}\]|\w{1,2}\))"
_MARK = re.compile(rf"{_SYMBOL}|\w{{1,3}}\.?|\W{{1,3}}")
_MARKED_TEXT = re.compile(rf"(?:{_SYMBOL} ?|[a-z] ?[=:] ?|\d\d?\. |\d (?=[A-Z]))[^\W\d]{{2}}")
_DIGITS = re.compile(r"\d+")
_VERB = re.compile(r" (?:is|are|was|were|may|has|have|includes?|excludes?) [a-z\d]")
_SENTENCE_END = re.compile(r"(?<!\w)(?:[a-zß-ÿ]{3,}|[A-Z][a-z]{4,}|\d+)\)?\.$")

# The label of a row that sums the others.
_TOTAL = re.compile(r"(?i)(grand |overall )?(totals?|sum|summe|gesamt|totale?|totaal|итого|合计|合計):?")


# The header, and the first line of data.


@dataclass(frozen=True)
class Layout:
    """The column names of a text file or a sheet, and where its data begin."""

    header: Header
    first_line: int  # the number of the line on which the data begin
    header_row: Row | None = None  # the first row of the header, as it was written
    notices: list[str] = field(default_factory=list)
    profile: RowProfile | None = None  # of the first rows of data, if there are any
    is_documents: bool = False  # its only column holds those, so a row may be empty, or repeat the header

    @property
    def width(self) -> int:
        return len(self.header.names)

    def report_to(self, source: TableSource) -> None:
        """Record the header's line and the notices in the source that has this layout."""
        source.details["header"] = self.header_row and self.header_row.line
        for notice in self.notices:
            source.note(notice)


def find_layout(sample: list[Row], options: ReadOptions, expected: tuple[str, ...], place: str) -> Layout:
    """Find the header and the first line of data in the first rows of a file.

    `expected` holds the column names of an earlier file or of a model, if there are any.
    """
    rows = [row for row in sample if row.filled]
    if not rows and not isinstance(options.header, int):
        return Layout(Header(()), 1)
    check_width(max((len(row.cells) for row in rows), default=0), place)
    missing = Missing.of(options.na)
    is_one_column = options.header is None and len(rows[0].cells) == 1 == common_width(rows)
    if options.text and is_one_column and matches([options.text], rows[0].filled):
        return Layout(Header(distinct_names(rows[0].filled)), rows[0].next_line, rows[0], is_documents=True)
    if isinstance(options.header, int):
        rows = [row for row in rows if row.line >= options.header]
        if not rows or rows[0].line != options.header:
            raise InputError(f"{place}: line {options.header} holds no column names; check --header")
    rows = _sample_without_notes(rows, missing)
    finder = HeaderFinder(rows, missing, place)
    found = _find_header(finder, options, expected)
    start, notices = found.levels[0] if found else finder.first_full, finder.notices
    if start:
        lines = f"{start} lines" if start > 1 else "a line"
        notices.append(f"skipped {lines} above the table, starting with {quoted(rows[0].filled[0])}.")
    body = rows[found.end if found else start :]
    profile = RowProfile(body, missing) if body else None
    if found is None:
        header = Header(positional_names(finder.width), False, frozenset())
        return Layout(header, rows[start].line, None, notices, profile)
    notices += _notices_of_header(found, finder)
    layout = _with_header(replace(rows[start], cells=found.names), body, notices)
    return replace(layout, first_line=rows[found.end - 1].next_line, header_row=rows[start], profile=profile)


def _find_header(finder: HeaderFinder, options: ReadOptions, expected: tuple[str, ...]) -> HeaderRows | None:
    """Return the rows that make up the header, or None if the table has no header."""
    rows, reader = finder.rows, HeaderReader(finder)
    if options.header == "none":
        return None
    if isinstance(options.header, int):
        return HeaderRows([0], reader.end_below(0, certain=True), rows[0].cells)
    at, continues = _named_as_expected(rows, expected), len(expected) == finder.width
    if at is None and options.hints.header == "none":
        return None
    found = reader.known_header()
    if found is None:
        main = reader.row_of_periods(continues=continues) if at is None else at
        main = finder.find_header(continues=continues) if main is None else main
        if main is None:
            return None
        found = reader.around(main)
    if not expected:
        return found
    # A model may know the columns by one row of the header alone.
    singles = (HeaderRows([each], found.end, rows[each].cells) for each in range(found.levels[0], found.end))
    return max((found, *singles), key=lambda header: len(matches(expected, distinct_names(header.names))))


def _notices_of_header(found: HeaderRows, finder: HeaderFinder) -> Iterator[str]:
    """Yield a notice for header rows that were joined, and one for those that were skipped."""
    rows = finder.rows
    if len(found.levels) > 1:
        lines = _lines([rows[at] for at in found.levels])
        example = next((name for name in found.names if " - " in name), max(found.names, key=len))
        yield f"{lines} are joined into column names, such as {quoted(example)}; to use one, give --header."
    skipped = [rows[at] for at in range(found.levels[0], found.end) if at not in found.levels]
    if len(skipped) == 1 and finder.holds_units(skipped[0]):
        yield f"skipped line {skipped[0].line}, which seems to hold units."
    elif skipped:
        verb = "seem" if len(skipped) > 1 else "seems"
        example = quoted(skipped[0].filled[-1])
        yield f"skipped {_lines(skipped)}, which {verb} to describe the columns, as in {example}."


def _lines(rows: list[Row]) -> str:
    *others, last = (str(row.line) for row in rows)
    return f"lines {', '.join(others)} and {last}" if others else f"line {last}"


def _named_as_expected(rows: list[Row], expected: tuple[str, ...]) -> int | None:
    """Return the position of the first row that holds most of the expected names, if any does."""
    for at, row in enumerate(rows[:50] if expected else ()):
        if (
            len(matches(expected, row.filled)) > len(expected) / 2
            and len(row.cells) >= common_width(rows) - 1
        ):
            return at
    return None


def _with_header(header: Row, body: list[Row], notices: list[str]) -> Layout:
    """Make distinct column names of the header's cells, and align them with the rows below."""
    cells = [cell.strip(PADDING) for cell in header.cells]
    width = common_width(body) if body else len(cells)
    if len(cells) == width + 1 and cells[0] == "#":
        cells = cells[1:]
    elif cells[0].startswith("# ") and not re.match(r"# (of|in)\b", cells[0]):  # as numpy.savetxt writes it
        cells[0] = cells[0][2:]
    if len(cells) == width - 1 and _has_row_names(body, width):
        cells.insert(0, "")
    while len(cells) > width and not cells[-1]:
        cells.pop()
    names = distinct_names(cells)
    unlabeled = frozenset(name for name, cell in zip(names, cells, strict=True) if not cell)
    return Layout(Header(names, True, unlabeled), header.next_line, header, notices)


def _has_row_names(body: list[Row], width: int) -> bool:
    """Tell whether the first column holds row names, above which R writes no column name."""
    firsts = [row.cells[0].strip() for row in body]
    if (
        len(body) < 3
        or any(len(row.cells) != width for row in body)
        or not any(row.cells[-1].strip() for row in body)
    ):
        return False
    counts = firsts == [str(number + 1) for number in range(len(body))]
    return counts or (len(set(firsts)) == len(firsts) and not any(map(is_number, firsts)))


# The notes below the table.


def line_after_data(rows: Iterable[Row], layout: Layout, source: TableSource) -> int | None:
    """Return the line after the last row of data if notes follow it, and add a notice to the source.

    `rows` are the last rows of the file. The result is None if there are no notes.
    """
    filled = [row for row in rows if row.filled]
    notes = find_notes(filled, layout.profile) if layout.profile else []
    # A document may say anything, so a row that has the table's cells is no note.
    if not notes or (source.options.documents and any(len(row.cells) == layout.width for row in notes)):
        return None
    lines = f"{len(notes):,} lines of notes" if len(notes) > 1 else "a note"
    start = quoted(" ".join(notes[0].filled))
    source.note(f"skipped {lines} below the table, starting with {start} on line {notes[0].line}.")
    return filled[-len(notes) - 1].next_line


def find_notes(rows: list[Row], profile: RowProfile) -> list[Row]:
    """Return the notes among the last filled rows of a table. Most tables have none."""
    end = next((at + 1 for at in reversed(range(len(rows))) if _is_data(rows[at], profile)), len(rows))
    if end == len(rows):
        return []
    start = _first_evident_note(rows, end, profile)
    return rows[end if _are_plain_notes(rows[end:start], rows[:end], profile) else start :]


def _are_plain_notes(lines: list[Row], above: list[Row], profile: RowProfile) -> bool:
    """Tell whether padded phrases right below the data, such as 'Statistics Canada,,', are notes.

    Rows that lack all their values look the same, so the lines count as notes only if they are few, if the
    other rows have numbers, and if none of those has such a label.
    """
    if not 0 < len(lines) <= min(_MAX_PLAIN_NOTES, len(above) - 1) or not profile.filled_columns:
        return False
    data = above + [row for row in profile.body if row.line < above[0].line]
    labels = [row.cell(profile.filled_columns[0]) for row in data]
    if not all(row.has_numbers for row in data) or all(map(is_number, labels)):
        return False
    if any(map(_is_sentence, labels)):  # a column of comments may hold any text
        return False
    stems = {_DIGITS.sub("", label) for label in labels}  # 'Store 12' is a label like 'Store 7'

    def is_plain_note(row: Row) -> bool:
        text = row.cell(profile.filled_columns[0])
        is_padded = row.filled == [text] and len(row.cells) > profile.filled_columns[-1]
        is_phrase = profile.classify(text) == "word" and (" " in text or text.isalpha())
        return is_padded and is_phrase and _DIGITS.sub("", text) not in stems

    return all(map(is_plain_note, lines))


def _first_evident_note(rows: list[Row], end: int, profile: RowProfile) -> int:
    """Return the position of the first row from `end` on whose text shows it to be a note, or `len(rows)`."""
    # In some files every row follows an empty line.
    spaced = end > 1 and all(rows[at].line > rows[at - 1].next_line for at in range(max(end - 3, 1), end))
    data = [row for row in profile.body if row.line < rows[end].line and _is_data(row, profile)]
    data += dropwhile(lambda row: not _is_data(row, profile), rows[:end][-SAMPLE_ROWS:])
    tabular = [at for at in range(end, len(rows)) if not _may_be_note(rows[at])]
    for at in range(end, len(rows)):
        row, set_apart = rows[at], not spaced and rows[at].line > rows[at - 1].next_line
        n_tabular = len(tabular) - bisect_left(tabular, at)
        if _is_heading(row):
            starts = n_tabular <= end  # or else it is the title of a larger table
        else:
            starts = not n_tabular and _starts_notes(row, profile, set_apart=set_apart)
        stands_out = set_apart and all(len(other.filled) > len(row.filled) for other in data)
        if starts and (stands_out or not _resembles_data(row, data, profile)):
            return at
    return len(rows)


def _sample_without_notes(sample: list[Row], missing: Missing) -> list[Row]:
    """Cut the notes off the first rows of a file, since those of a short table may outnumber its rows."""
    end = end_of_numbers(sample)
    if end == sample[-1].next_line:
        return sample
    headings = (row.line for row in sample[3:] if _is_heading(row))
    end = end or next(headings, sample[-1].next_line)
    notes = find_notes(sample, RowProfile([row for row in sample if row.line < end], missing))
    return sample[: len(sample) - len(notes)]


def _is_data(row: Row, profile: RowProfile) -> bool:
    """Tell whether a row is surely one of a table, though perhaps a damaged one or one of another table."""
    if _is_heading(row) and (len(row.cells) != profile.width or _is_cut_at_commas(row)):
        return False
    numbers = sum(map(is_number, row.filled[1:JUDGED_COLUMNS]))
    if numbers >= 2 and numbers >= len(row.filled[:JUDGED_COLUMNS]) / 2:
        return True
    if len(row.cells) != profile.width or (
        _is_heading(row) and len(row.filled) == 1 < len(profile.filled_columns)
    ):
        return False
    is_labeled = len(row.filled) == 2 and row.cell(1) and ":" in row.cell(0) and _is_heading(row)
    if is_labeled and (len(profile.filled_columns) > 2 or not row.has_numbers):
        return sum(":" in other.filled[0] for other in profile.body) > len(profile.body) / 2
    if _is_dated(row):
        cells = (cell for other in profile.body for cell in other.filled[1:JUDGED_COLUMNS])
        if not any(map(is_date, cells)):
            return False
    classes = profile.classes(row, first=1)
    if classes["value"] or profile.classes(row)["word"]:
        return classes["value"] >= max(classes["word"], 1)
    return len(row.filled) >= min(len(profile.filled_columns), 3) or any(
        row.cell(at) for at in profile.value_columns if at
    )


def _is_heading(row: Row) -> bool:
    """Tell whether a row starts with a heading such as 'Source:', or with a credit such as a copyright."""
    return bool(_HEADING.match(row.filled[0]) or _CREDIT.match(row.filled[0]))


def _is_dated(row: Row) -> bool:
    """Tell whether a row is only a label and a date, such as that of a release."""
    return len(row.filled) == 2 and is_date(row.filled[1]) and not is_number(row.filled[0])


def _is_cut_at_commas(row: Row) -> bool:
    """Tell whether the cells are pieces of a sentence that was written without quotes."""
    pieces = [cell for cell in row.cells if cell.strip()]
    return len(pieces) > 1 and " " in pieces[0].strip() and all(cell[0] == " " for cell in pieces[1:])


def _may_be_note(row: Row) -> bool:
    """Tell whether a row could be a line of notes, as opposed to a row of some table."""
    first, *others = row.filled
    if not others or row.is_comment or _is_heading(row) or _is_cut_at_commas(row) or first.endswith(":"):
        return True
    if row.has_numbers or _is_dated(row):
        return not row.has_numbers
    return _is_sentence(", ".join(row.filled[:2])) or (len(others) == 1 and bool(_MARK.fullmatch(first)))


def _is_sentence(text: str) -> bool:
    """Tell whether a text is long, or has a sentence's verb or its closing period."""
    n_words = len(text.split())
    return n_words >= 8 or (n_words >= 3 and bool(_SENTENCE_END.search(text[-40:]) or _VERB.search(text)))


def _starts_notes(row: Row, profile: RowProfile, *, set_apart: bool) -> bool:
    """Tell whether a line without a heading is a note, rather than a row that is damaged or mostly empty."""
    text = " ".join(row.filled)
    if not any(profile.classify(cell) == "word" for cell in row.filled):
        return False
    if row.is_comment or _MARKED_TEXT.match(text) or _is_sentence(text):
        return True
    is_alone = len(row.filled) == 1 or _is_cut_at_commas(row)
    if is_alone and re.match(r"https?://|[^:]{2,40}:(?: |$)", text):
        return True
    # An entry of a legend, such as 'p,provisional', has words where the table has numbers.
    is_keyed = re.fullmatch(r"\d\d?|\D", row.filled[0]) and 1 in profile.value_columns
    if is_keyed and profile.classify(row.cell(1)) == "word" and (set_apart or " " in row.cell(1)):
        return True
    if set_apart:
        return " " in row.filled[-1] or _is_dated(row) or (is_alone and len(row.cells) != profile.width)
    # A phrase cannot be a row of a table whose first column holds years or other numbers.
    return is_alone and 0 in profile.value_columns and " " in text and not text[0].isdigit()


def _resembles_data(row: Row, data: list[Row], profile: RowProfile) -> bool:
    """Tell whether the row's text is of a kind that its columns hold anyway, such as comments or URLs."""
    words = [at for at in range(len(row.cells[:JUDGED_COLUMNS])) if profile.classify(row.cell(at)) == "word"]
    if not words or len(row.cells) > profile.width:
        return False
    if any(other.cell(words[0]) == row.cell(words[0]) for other in data):
        return True
    if any(at in profile.value_columns for at in words):
        return False
    if len(row.cells) == profile.width and profile.filled_columns:
        # A note starts at the left edge, and a comment in a column of its own does not.
        first = row.cell(profile.filled_columns[0])
        if words[0] > profile.filled_columns[0]:
            is_mark = bool(re.fullmatch(r"\d\d?|\W+", first)) and words[0] in profile.filled_columns
            is_indented = not first and all(other.cell(profile.filled_columns[0]) for other in data)
            if not (is_mark or is_indented) or not all(other.cell(words[0]) for other in data):
                return True
    text, column = row.cell(words[0]), [other.cell(words[0]) for other in data]
    if _is_heading(row):
        return any(cell[:5] == text[:5] and ":" in cell for cell in column)
    is_bare = len(row.filled) == 1 and len(row.cells) < profile.width and not any(_form(text))
    return not (is_bare or _is_dated(row)) and any(_is_alike(text, cell) for cell in column)


def _is_alike(text: str, other: str) -> bool:
    """Tell whether a column that holds `other` may well hold `text`."""
    if len(other.split()) >= 5 and _is_sentence(other) and _is_sentence(text):
        return len(text) <= 3 * len(other)
    return _form(text) == _form(other) and len(text) <= 2 * len(other)


def _form(cell: str) -> tuple[bool, ...]:
    """Return which signs of a note a text has: a colon, a leading mark, and being a sentence."""
    return ":" in cell, bool(_MARKED_TEXT.match(cell)), _is_sentence(cell)


# Rows among the data that are not data.


def without_extra_rows(batch: Batch, layout: Layout, *, first: bool, last: bool) -> Batch:
    """Drop a batch's empty rows, its repetitions of the header, and a last row that is a total.

    `first` and `last` say whether this is the first or the last batch of its file.
    """
    if layout.is_documents:
        return batch
    empty = _rows_equal_to(batch, [""] * layout.width)
    dropped = empty
    if layout.header_row and len(names := layout.header_row.cells) == layout.width:
        repeats = _rows_equal_to(batch, [name.strip(PADDING) for name in names])
        if 0 < len(repeats) < batch.n_rows - len(empty) and _holds_only_tick_boxes(batch, names):
            repeats = repeats[:0]
        dropped = np.union1d(empty, repeats)
        if len(repeats):
            others = f", and {len(repeats) - 1:,} more below it" if len(repeats) > 1 else ""
            notice = f"{batch.where(int(repeats[0]))}: skipped a repetition of the header{others}."
            batch = replace(batch, notices=(*batch.notices, notice))
    if len(dropped):
        batch = replace(_without(batch, dropped), empty_rows=batch.empty_rows + len(empty))
    if last and batch.n_rows > 1 and (label := _total_label(batch, whole=first)):
        row = batch.n_rows - 1
        notice = f"{batch.where(row)}: skipped the row {quoted(label)}, which sums the others."
        batch = replace(_without(batch, np.array([row])), notices=(*batch.notices, notice))
    return batch


def _holds_only_tick_boxes(batch: Batch, names: list[str]) -> bool:
    """Tell whether each cell is empty or its column's name, so that a row like the header is an answer."""
    return all(
        set(trimmed(as_text(cells)).unique().to_pylist()) <= {name.strip(PADDING), "", None}
        for cells, name in zip(batch.columns, names, strict=True)
    )


def _rows_equal_to(batch: Batch, texts: list[str]) -> Array:
    """Return the indices of the rows whose trimmed cells are these texts."""
    rows = None
    for cells, text in zip(batch.columns, texts, strict=True):
        left = cells if rows is None else cells.take(rows)
        if is_text(left.type):
            equal = as_mask(pc.equal(trimmed(left).fill_null(""), text))
        else:
            equal = as_mask(left.is_null()) & (text == "")
        rows = np.flatnonzero(equal) if rows is None else rows[equal]
        if not len(rows):
            break
    return np.empty(0, np.int64) if rows is None else rows


def _without(batch: Batch, rows: Array) -> Batch:
    """Return the batch without the given rows. The others keep their line numbers in messages."""
    kept = np.delete(np.arange(batch.n_rows), rows)
    where: Callable[[int], str] = batch.where
    columns = [cells.take(kept) for cells in batch.columns]
    return replace(batch, columns=columns, n_rows=len(kept), where=lambda row: where(int(kept[row])))


def _total_label(batch: Batch, *, whole: bool) -> str | None:
    """Return the label of the last row, if both the label and its numbers say that it is a total."""
    cells = (as_text(column[-1:])[0].as_py() or "" for column in batch.columns[:50])
    label = next((cell.strip() for cell in cells if _TOTAL.fullmatch(cell.strip())), None)
    return label if label and any(_ends_in_sum(column, whole) for column in batch.columns[:50]) else None


def _ends_in_sum(cells: Cells, whole: bool) -> bool:
    """Tell whether the last cell is the sum of the others. `whole` says that the batch is the whole table."""
    if is_numeric(cells.type):
        values = as_floats(cells)
    else:
        values = formatted_numbers(trimmed(as_text(cells)), None, with_units=True).values
    total, claimed = np.nansum(values[:-1]), values[-1]
    if not whole:  # earlier blocks hold the rest of the sum
        return bool(claimed >= total > 0)
    return bool(total != 0 and abs(claimed - total) <= 0.005 * abs(total))
