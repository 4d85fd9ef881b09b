"""Finding the footnotes, legends and source lines below a table.

Only lines that no row of data follows can be notes, and they must start with a line that is plainly one.
Anything else is left to the reader, which keeps it as a row or refuses it.
"""

import re
from bisect import bisect_left
from itertools import dropwhile

from dclust.data.options import quoted
from dclust.data.tables.sources.rows import JUDGED_COLUMNS, SAMPLE_ROWS, Profile, Row, end_of_numbers
from dclust.data.tables.spellings import Missing, is_date, is_number

# Notes are looked for this far from the end of a file.
MAX_NOTE_LINES = 1000
MAX_NOTE_BYTES = 2**17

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
_VERB = re.compile(r" (?:is|are|was|were|may|has|have|includes?|excludes?) [a-z\d]")
_SENTENCE_END = re.compile(r"(?<!\w)(?:[a-zß-ÿ]{3,}|[A-Z][a-z]{4,}|\d+)\)?\.$")


def find_notes(rows: list[Row], profile: Profile) -> list[Row]:
    """Return the notes among the last filled rows of a table. Most tables have none."""
    end = next((at + 1 for at in reversed(range(len(rows))) if _is_data(rows[at], profile)), len(rows))
    if end == len(rows):
        return []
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
            return rows[at:]
    return []


def without_notes(sample: list[Row], missing: Missing) -> list[Row]:
    """Cut the notes off the first rows of a file, since those of a short table may outnumber its rows."""
    end = end_of_numbers(sample)
    if end == sample[-1].next_line:
        return sample
    headings = (row.line for row in sample[3:] if _is_heading(row))
    end = end or next(headings, sample[-1].next_line)
    notes = find_notes(sample, Profile([row for row in sample if row.line < end], missing))
    return sample[: len(sample) - len(notes)]


def notice_of_notes(notes: list[Row]) -> str:
    lines = f"{len(notes):,} lines of notes" if len(notes) > 1 else "a note"
    start = quoted(" ".join(notes[0].filled))
    return f"skipped {lines} below the table, starting with {start} on line {notes[0].line}."


def _is_data(row: Row, profile: Profile) -> bool:
    """Tell whether a row is surely one of a table, though perhaps a damaged one or one of another table."""
    if _is_heading(row) and (len(row.cells) != profile.width or _is_cut_at_commas(row)):
        return False
    numbers = sum(map(is_number, row.filled[1:JUDGED_COLUMNS]))
    if numbers >= 2 and numbers >= len(row.filled[:JUDGED_COLUMNS]) / 2:
        return True
    if len(row.cells) != profile.width or (_is_heading(row) and len(row.filled) == 1 < len(profile.used)):
        return False
    is_labeled = len(row.filled) == 2 and row.cell(1) and ":" in row.cell(0) and _is_heading(row)
    if is_labeled and (len(profile.used) > 2 or not row.has_numbers):
        return sum(":" in other.filled[0] for other in profile.body) > len(profile.body) / 2
    if _is_dated(row):
        cells = (cell for other in profile.body for cell in other.filled[1:JUDGED_COLUMNS])
        if not any(map(is_date, cells)):
            return False
    votes = profile.votes(row, first=1)
    if votes["value"] or profile.votes(row)["word"]:
        return votes["value"] >= max(votes["word"], 1)
    return len(row.filled) >= min(len(profile.used), 3) or any(row.cell(at) for at in profile.valued if at)


def _is_heading(row: Row) -> bool:
    return bool(_HEADING.match(row.filled[0]) or _CREDIT.match(row.filled[0]))


def _is_dated(row: Row) -> bool:
    """Tell whether a row is only a label and a date, such as that of a release."""
    return len(row.filled) == 2 and is_date(row.filled[1]) and not is_number(row.filled[0])


def _is_cut_at_commas(row: Row) -> bool:
    """Tell whether the cells are pieces of a sentence that was written without quotes."""
    pieces = [cell for cell in row.cells if cell.strip()]
    return len(pieces) > 1 and " " in pieces[0].strip() and all(cell[0] == " " for cell in pieces[1:])


def _may_be_note(row: Row) -> bool:
    first, *others = row.filled
    if not others or row.is_remark or _is_heading(row) or _is_cut_at_commas(row) or first.endswith(":"):
        return True
    if row.has_numbers or _is_dated(row):
        return not row.has_numbers
    return _is_sentence(", ".join(row.filled[:2])) or (len(others) == 1 and bool(_MARK.fullmatch(first)))


def _is_sentence(text: str) -> bool:
    n_words = len(text.split())
    return n_words >= 8 or (n_words >= 3 and bool(_SENTENCE_END.search(text[-40:]) or _VERB.search(text)))


def _starts_notes(row: Row, profile: Profile, *, set_apart: bool) -> bool:
    """Tell whether a line without a heading is a note, rather than a row that is damaged or mostly empty."""
    text = " ".join(row.filled)
    if not any(profile.sort(cell) == "word" for cell in row.filled):
        return False
    if row.is_remark or _MARKED_TEXT.match(text) or _is_sentence(text):
        return True
    is_alone = len(row.filled) == 1 or _is_cut_at_commas(row)
    if is_alone and re.match(r"https?://|[^:]{2,40}:(?: |$)", text):
        return True
    # An entry of a legend, such as 'p,provisional', has words where the table has numbers.
    is_keyed = re.fullmatch(r"\d\d?|\D", row.filled[0]) and 1 in profile.valued
    if is_keyed and profile.sort(row.cell(1)) == "word" and (set_apart or " " in row.cell(1)):
        return True
    if set_apart:
        return " " in row.filled[-1] or _is_dated(row) or (is_alone and len(row.cells) != profile.width)
    # A phrase cannot be a row of a table whose first column holds years or other numbers.
    return is_alone and 0 in profile.valued and " " in text and not text[0].isdigit()


def _resembles_data(row: Row, data: list[Row], profile: Profile) -> bool:
    """Tell whether the row's text is of a kind that its columns hold anyway, such as comments or URLs."""
    words = [at for at in range(len(row.cells[:JUDGED_COLUMNS])) if profile.sort(row.cell(at)) == "word"]
    if not words or len(row.cells) > profile.width:
        return False
    if any(other.cell(words[0]) == row.cell(words[0]) for other in data):
        return True
    if any(at in profile.valued for at in words):
        return False
    if len(row.cells) == profile.width and profile.used:
        # A note starts at the left edge, and a comment in a column of its own does not.
        first = row.cell(profile.used[0])
        if words[0] > profile.used[0]:
            is_mark = bool(re.fullmatch(r"\d\d?|\W+", first)) and words[0] in profile.used
            is_indented = not first and all(other.cell(profile.used[0]) for other in data)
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
