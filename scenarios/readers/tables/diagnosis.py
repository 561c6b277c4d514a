"""Why a file has no table of series: what it holds, what it lacks, and what would settle it."""

import re

import pyarrow.compute as pc

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import Cells
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS, to_mask
from dercosim.scenarios.readers.tables.numbers import is_number
from dercosim.scenarios.readers.text import some, words
from dercosim.scenarios.readers.times.dates import TIME_WORDS
from dercosim.scenarios.readers.times.stamps import is_stamp

_EXAMPLE = "2022-06-15 13:00"
_MARKUP = {r'\{\s*("|$)|\[\s*([\[{]|$)': "JSON", r"(?i)<(!doctype )?html": "a web page", "<": "XML", "%PDF": "a PDF"}


def missing_table_error(cells: Cells) -> InvalidInput:
    """Return the error to raise for a file in which no table of series was found."""
    return InvalidInput(f"{cells.files[0]} {_cause(cells)}")


def _cause(cells: Cells) -> str:
    """Return the likeliest reason why these cells are no table of series, worded to follow the file's name."""
    rows = [row for row in cells.rows(HEAD_ROWS) if any(row)]
    if not rows:
        return f"has nothing in its first {HEAD_ROWS} rows; remove the empty rows above its table"
    for form, name in _MARKUP.items():
        if re.match(form, " ".join(rows[0])):
            return f"is {name}, not a table; export the series as CSV or as a workbook"
    line = _first_late_date(cells)
    if line is not None:
        issue = f"has its first date in row {line:,}, and a table must begin within {HEAD_ROWS}"
        return f"{issue}; remove the rows above it"
    if any(sum(map(is_stamp, row)) > 2 for row in rows):
        return "has its times along a row; transpose it, so that each time has a row of its own"
    first = next((at for at, row in enumerate(rows) if any(map(is_number, row))), None)
    if first is None:
        found = f"{' '.join(rows[0]).strip()!r:.60}"
        if len(rows) == 1:
            return f"has only the row {found}; add rows below it, each with a time and a value"
        return f"has text from {found} on, but no times and no numbers; it needs rows such as {_EXAMPLE},1.5"
    header = rows[first - 1] if first else []
    return _lack_of_times(header, rows[first])


def _first_late_date(cells: Cells) -> int | None:
    """Return the line of a date that lies below the rows in which a table must begin, if there is one."""
    for column in cells.columns[:HEAD_ROWS]:
        late = column[HEAD_ROWS:]
        candidates = to_mask(pc.match_substring_regex(late, r"^\d+[-/.]\d+[-/.]\d"))
        if not candidates.any():
            continue
        row = int(candidates.argmax())
        if is_stamp(late[row].as_py()):
            return int(cells.lines[HEAD_ROWS + row])
    return None


def _lack_of_times(header: list[str], row: list[str]) -> str:
    """Return why the first row of numbers, under this header, gives no time."""
    for name, cell in zip(header, row, strict=False):
        if re.search(rf"{TIME_WORDS}|\b(year|month)\b", words(name)):
            remedy = f"write its times as {_EXAMPLE}, or have columns named year, month, day and hour"
            return f"has {cell!r:.40} under {name!r:.40}, which does not tell the date and time; {remedy}"
    if texts := [cell for cell in row if re.search(r"\d", cell) and not is_number(cell)]:
        return f"has numbers beside {texts[0]!r:.40}, which is not a time that can be read; write it as {_EXAMPLE}"
    names = [name for name in header if name]
    found = f"numbers under {some(names)}" if names else "numbers"
    remedy = f"add one with times such as {_EXAMPLE}, or with times of day such as 13:00 for a daily shape"
    return f"has {found}, but no column of times; {remedy}"
