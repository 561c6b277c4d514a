"""Text cells as numbers, with a decimal point or comma and any thousands mark."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.models.numerics.arrays import Bools, Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import HEAD, Cells, Texts, flags, raw, translated

Mark = Literal[".", ","]

_WORDS = "", "-", "--", "–", "—", "nan", "na", "n/a", "#n/a", "n/e", "null", "none", "unavailable", "unknown"
_BLANKS = pa.array({form for word in _WORDS for form in (word, word.upper(), word.title(), "NaN")} | {None})
_SPACES = " '’\xa0\u202f\u2009"
_POINTED = bytes.maketrans(b",", b".")
_OTHER: dict[Mark, Mark] = {".": ",", ",": "."}
_FORMS = {
    mark: rf"^[+\-−]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_SPACES}][0-9]{{3}})+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
    r"([eE][+\-]?[0-9]+)?$"
    for mark, other in _OTHER.items()
}
_PATTERNS = {mark: re.compile(form) for mark, form in _FORMS.items()}


def is_number(text: str) -> bool:
    return any(pattern.match(text) for pattern in _PATTERNS.values())


def is_blank(text: str) -> bool:
    return text.lower() in _WORDS


def are_blank(texts: Texts) -> Bools:
    return flags(pc.is_in(texts, _BLANKS))


def read_numbers(
    cells: Cells,
    column: int,
    decimal: Mark | None = None,
    usual: Mark | None = None,
    cure: str = "leave the cell empty",
) -> Floats:
    """A column of `cells`, which must hold no titles or header. Blank cells are NaN.

    Without `decimal`, the mark is the one that the column shows, else the other columns, else `usual`.
    """
    texts = cells.columns[column]
    mark = decimal or _shown(texts[:10].to_pylist()) or _hidden(cells, texts, usual)
    if (numbers := _plain(texts, mark)) is not None:
        return numbers
    texts = pc.if_else(blank := are_blank(texts), None, texts)
    if (numbers := _plain(texts, mark)) is not None:
        return numbers
    if not (wrong := ~blank & ~flags(pc.match_substring_regex(texts, _FORMS[mark]))).any():
        bare = pc.replace_substring_regex(texts, f"[{_OTHER[mark]}{_SPACES}]", "")
        if not (wrong := np.isinf(numbers := _factory(pc.replace_substring(bare, "−", "-"), mark))).any():
            return numbers
    row = int(wrong.argmax())
    issue = f"has another decimal mark than {mark!r}" if is_number(text := texts[row].as_py()) else "is not a number"
    raise InvalidInput(f"{cells.place(row)}: {text!r:.40} {issue}; correct it, or {cure}")


def _plain(texts: Texts, mark: Mark) -> Floats | None:
    """The quick way, for a column with no thousands marks and no words."""
    if mark == "." or not (raw(texts)[1] == ord(".")).any():
        with suppress(pa.ArrowInvalid):
            if not np.isinf(numbers := _factory(texts, mark)).any():
                return numbers
    return None


def _factory(texts: Texts, mark: Mark) -> Floats:
    pointed = texts if mark == "." else translated(texts, _POINTED)
    return np.array(pointed.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _shown(texts: Iterable[str | None]) -> Mark | None:
    """The mark of the first number that can be read in one way only."""
    for text in filter(None, texts):
        if len(marks := [mark for mark, pattern in _PATTERNS.items() if pattern.match(text)]) == 1:
            return marks[0]
    return None


def _hidden(cells: Cells, texts: Texts, usual: Mark | None) -> Mark:
    """The mark of a column whose first cells do not show it. 1.250 and 1,250 can each be read in two ways."""
    is_marked = flags(pc.or_(pc.match_substring(texts, "."), pc.match_substring(texts, ",")))
    marked = texts.filter(is_marked)
    if mark := _shown(cell.as_py() for cell in marked[:HEAD]) or _shown(marked.unique().to_pylist()):
        return mark
    if not len(marked) or not is_number(text := marked[0].as_py()):
        return "."
    if len(others := {_shown(column[:HEAD].to_pylist()) for column in cells.columns} - {None}) == 1:
        return others.pop() or "."
    if usual:
        return usual
    if "." in text and cells.separator in ("", ","):
        return "."
    # Between semicolons a comma is the decimal mark, unless it is missing just where a number is below a thousand.
    if "," in text and cells.separator == ";" and not flags(pc.match_substring_regex(texts, r"^-?\d{3}$")).any():
        return ","
    raise InvalidInput(
        f"{cells.place(int(is_marked.argmax()))}: the mark in {text!r} may mark thousands or decimals; "
        'set `decimal` to "." or ","'
    )
