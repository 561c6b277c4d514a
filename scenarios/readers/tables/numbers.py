"""Text cells as numbers, with a decimal point or comma and any thousands mark."""

import re
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import Cells
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS, Texts, offsets_and_bytes, to_mask, translate_bytes

Mark = Literal[".", ","]

_BLANK_WORDS = "", "-", "--", "–", "—", "nan", "na", "n/a", "#n/a", "n/e", "null", "none", "unavailable", "unknown"
_BLANKS = pa.array({form for word in _BLANK_WORDS for form in (word, word.upper(), word.title(), "NaN")} | {None})
_SPACES = " '’\xa0\u202f\u2009"
_COMMA_TO_POINT = bytes.maketrans(b",", b".")
_OTHER_MARK: dict[Mark, Mark] = {".": ",", ",": "."}
_FORMS = {
    mark: rf"^[+\-−]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
    r"([eE][+\-]?[0-9]+)?$"
    for mark, other in _OTHER_MARK.items()
}
_PATTERNS = {mark: re.compile(form) for mark, form in _FORMS.items()}


def is_number(text: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return any(pattern.match(text) for pattern in _PATTERNS.values())


def is_blank(text: str) -> bool:
    """Return whether a cell is empty, or holds a word for a missing value such as n/a."""
    return text.lower() in _BLANK_WORDS


def are_blank(texts: Texts) -> Bools:
    """Return which cells of a column are empty, or hold a word for a missing value."""
    return to_mask(pc.is_in(texts, _BLANKS))


def read_numbers(
    cells: Cells,
    column: int,
    decimal: Mark | None = None,
    usual_mark: Mark | None = None,
    remedy: str = "leave the cell empty",
) -> Floats:
    """Return a column of `cells`, which must hold no titles or header, as numbers. Blank cells are NaN.

    Without `decimal`, the decimal mark is the one that the column shows, else the one that the other columns show,
    else `usual_mark`. `remedy` is what the error suggests for a cell that is no number, besides correcting it.
    """
    texts = cells.columns[column]
    mark = decimal or _evident_mark(texts[:10].to_pylist()) or _infer_mark(cells, texts, usual_mark)
    numbers = _plain_numbers(texts, mark)
    if numbers is not None:
        return numbers

    blank = are_blank(texts)
    texts = pc.if_else(blank, None, texts)
    numbers = _plain_numbers(texts, mark)
    if numbers is not None:
        return numbers

    wrong = ~blank & ~to_mask(pc.match_substring_regex(texts, _FORMS[mark]))
    if not wrong.any():
        ungrouped = pc.replace_substring_regex(texts, f"[{_OTHER_MARK[mark]}{_SPACES}]", "")
        numbers = _to_floats(pc.replace_substring(ungrouped, "−", "-"), mark)
        wrong = np.isinf(numbers)
        if not wrong.any():
            return numbers
    row = int(wrong.argmax())
    text = texts[row].as_py()
    issue = f"has another decimal mark than {mark!r}" if is_number(text) else "is not a number"
    raise InvalidInput(f"{cells.place(row)}: {text!r:.40} {issue}; correct it, or {remedy}")


def _plain_numbers(texts: Texts, mark: Mark) -> Floats | None:
    """Return a column as numbers in the quick way, or None if it has thousands marks, words or infinities."""
    if mark == ",":
        _, data = offsets_and_bytes(texts)
        if (data == ord(".")).any():
            return None
    try:
        numbers = _to_floats(texts, mark)
    except pa.ArrowInvalid:
        return None
    return None if np.isinf(numbers).any() else numbers


def _to_floats(texts: Texts, mark: Mark) -> Floats:
    pointed = texts if mark == "." else translate_bytes(texts, _COMMA_TO_POINT)
    return np.array(pointed.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _evident_mark(texts: Iterable[str | None]) -> Mark | None:
    """Return the decimal mark of the first number that can be read in one way only."""
    for text in filter(None, texts):
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.match(text)]
        if len(marks) == 1:
            return marks[0]
    return None


def _infer_mark(cells: Cells, texts: Texts, usual_mark: Mark | None) -> Mark:
    """Return the decimal mark of a column whose first cells do not show it. 1.250 and 1,250 both have two readings."""
    is_marked = to_mask(pc.or_(pc.match_substring(texts, "."), pc.match_substring(texts, ",")))
    marked = texts.filter(is_marked)
    mark = _evident_mark(cell.as_py() for cell in marked[:HEAD_ROWS]) or _evident_mark(marked.unique().to_pylist())
    if mark:
        return mark
    text = marked[0].as_py() if len(marked) else ""
    if not is_number(text):
        return "."
    marks_in_table = {_evident_mark(column[:HEAD_ROWS].to_pylist()) for column in cells.columns} - {None}
    if len(marks_in_table) == 1:
        return marks_in_table.pop() or "."
    if usual_mark:
        return usual_mark
    if "." in text and cells.separator in ("", ","):
        return "."
    # Between semicolons a comma is the decimal mark, unless it is missing just where a number is below a thousand.
    if "," in text and cells.separator == ";" and not to_mask(pc.match_substring_regex(texts, r"^-?\d{3}$")).any():
        return ","
    raise InvalidInput(
        f"{cells.place(int(is_marked.argmax()))}: the mark in {text!r} may mark thousands or decimals; "
        'set `decimal` to "." or ","'
    )
