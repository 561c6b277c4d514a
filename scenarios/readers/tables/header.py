"""Where a file's table of series begins, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.temperatures import parse_temperature_unit
from dercosim.scenarios.readers.series.units import unit_in
from dercosim.scenarios.readers.tables.cells import Cells, cell_at
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS, Texts, to_mask
from dercosim.scenarios.readers.tables.diagnosis import missing_table_error
from dercosim.scenarios.readers.tables.headings import LEVELS
from dercosim.scenarios.readers.tables.layouts import Layout, recognise
from dercosim.scenarios.readers.tables.numbers import is_number
from dercosim.scenarios.readers.text import words
from dercosim.scenarios.readers.times.dates import TIME_WORDS, Period, with_dates
from dercosim.scenarios.readers.times.stamps import is_stamp

_NARROW_BRACKETS = str.maketrans("（）［］", "()[]")
# What loggers write below a column's name to say how it was recorded.
_CHANNEL_KINDS = {"analog", "digital", "counter", "status", "avg", "smp", "tot", "std", "min", "max"}
_SURE_CHANNEL_KINDS = {"analog", "digital", "counter", "smp"}


@dataclass(frozen=True)
class Section:
    """A file's table of series, divided into its title, the names of its columns, and its body."""

    layout: Layout
    title: str  # all that stands above the header
    names: list[str]  # empty for a column that has none
    body: Cells  # all that stands below the header
    date_column: int  # a column that has a date in each row of data
    stamp_columns: list[int]  # all columns that have dates
    repeats: Period | None  # if the file names no year, or no day


def find_section(cells: Cells) -> Section:
    """Return the table of series in a file's cells. It is found by the column that has the most stamps."""
    head = cells.rows(HEAD_ROWS)
    layout = recognise(cells, head)
    if layout.reshape:
        cells = layout.reshape(cells)
        head = cells.rows(HEAD_ROWS)
    original_cells = cells
    original_head = head
    repeats = None
    counts = _stamp_counts(head)
    if _lacks_dates(head, counts):
        cells, repeats = with_dates(cells, head)
        head = cells.rows(HEAD_ROWS)
        counts = _stamp_counts(head)
    is_transposed = len(counts) > 2 and max(counts.values()) == 1 and not _has_dated_number(head)
    if not counts or is_transposed:
        raise missing_table_error(original_cells)

    date_column = max(counts, key=counts.__getitem__)
    start, rows_above = _body_start(head, date_column)
    if rows_above and len(head[rows_above[-1]]) > 1:
        text = cell_at(head[rows_above[-1]], date_column)
        if looks_dated(text):
            raise InvalidInput(
                f"{cells.place(start - 1)}: {text!r:.60} is not a time in the form of the rest; correct it"
            )
        names, header_height = _column_names([head[at] for at in rows_above], date_column)
        title_rows = rows_above[:-header_height]
    else:
        names = [""] * len(cells.columns)
        title_rows = rows_above

    body = cells.take(slice(start, None))
    _check_width(body, len(names), date_column)
    used_columns = [at for at, name in enumerate(names) if name or _is_used(body.columns[at])]
    width = used_columns[-1] + 1 if used_columns else 0
    return Section(
        layout=layout,
        title="\n".join(" ".join(original_head[at]) for at in title_rows),
        names=[" ".join(name.translate(_NARROW_BRACKETS).split()) for name in names[:width]],
        body=body.keep(range(width)),
        date_column=date_column,
        stamp_columns=[at for at in sorted(counts) if at < width and is_stamp(cell_at(head[start], at))],
        repeats=repeats,
    )


def _body_start(head: list[list[str]], date_column: int) -> tuple[int, list[int]]:
    """Return the first row of data, and the rows above it that hold letters or digits."""
    dated_rows = [at for at, row in enumerate(head) if date_column < len(row) and is_stamp(row[date_column])]
    # A title may hold a date too, but no number beside it.
    start = next((at for at in dated_rows if any(map(is_number, head[at]))), dated_rows[-1])
    rows_above = [at for at in range(start) if any(letter.isalnum() for letter in "".join(head[at]))]
    while rows_above and rows_above[-1] in dated_rows:
        start = rows_above.pop()
    return start, rows_above


def _check_width(body: Cells, width: int, date_column: int) -> None:
    """Check that no row of data has a filled cell beyond the header's width."""
    for column in body.columns[width:]:
        filled = to_mask(pc.not_equal(column, "")) & _may_be_dates(body.columns[date_column])
        if filled.any():
            raise InvalidInput(
                f"{body.place(int(filled.argmax()))}: it has more cells than the header; check its separators"
            )


def _lacks_dates(head: list[list[str]], counts: Counter[int]) -> bool:
    """Return whether the only dates, if any, are a few in the titles."""
    most = max(counts.values(), default=0)
    if most < 2:
        return not most or len(head) > 2
    if 2 * most > len(head):
        return False
    return not _has_dated_number(head)


def _has_dated_number(head: list[list[str]]) -> bool:
    """Return whether any row has both a stamp and a number."""
    return any(any(map(is_stamp, row)) and any(map(is_number, row)) for row in head)


def _column_names(rows: list[list[str]], date_column: int) -> tuple[list[str], int]:
    """Return the columns' names from the last of these rows, and how many of the rows make up the header.

    A row above counts if the names so far are only units or kinds of channel, or if it tells equal names apart.
    """
    names = rows[-1]
    count = 1
    units: list[str] = []
    for upper in reversed(rows[:-1]):
        is_as_full = _count_filled(upper, date_column) >= _count_filled(names, date_column)
        if is_as_full and not units and _are_units(names, date_column, is_lowest=count == 1):
            units = [unit.strip("()[]") for unit in names]
            names = upper
        elif is_as_full and _are_channel_kinds(names, date_column):
            names = upper
        else:
            grouped = _with_groups(upper, names, date_column)
            if _count_repeats(grouped) >= _count_repeats(names):
                break
            names = grouped
        count += 1
    units += [""] * len(names)
    with_units = zip(names, units, strict=False)
    return [f"{name} ({unit})" if unit and f"({unit})" not in name else name for name, unit in with_units], count


def _count_filled(row: list[str], date_column: int) -> int:
    return sum(bool(cell) for at, cell in enumerate(row) if at != date_column)


def _are_channel_kinds(row: list[str], date_column: int) -> bool:
    """Return whether this is a second header row, in which a logger says how each column was recorded."""
    kinds = [cell.lower() for at, cell in enumerate(row) if cell and at != date_column]
    is_unnamed = not cell_at(row, date_column)
    has_repeats = len(set(kinds)) < len(kinds)
    is_sure = not _SURE_CHANNEL_KINDS.isdisjoint(kinds) or (is_unnamed and has_repeats)
    return is_sure and _CHANNEL_KINDS.issuperset(kinds)


def _count_repeats(names: list[str]) -> int:
    named = list(filter(None, names))
    return len(named) - len(set(named))


def _with_groups(upper: list[str], names: list[str], date_column: int) -> list[str]:
    """Return the names, with its group's name from the row above put before each name that occurs more than once.

    A group's cell may be merged over several columns.
    """
    counts = Counter(names)
    group = ""
    grouped = []
    for at, name in enumerate(names):
        group = cell_at(upper, at) or group
        needs_group = name and group and counts[name] > 1 and at != date_column
        grouped.append(f"{group}{LEVELS}{name}" if needs_group else name)
    return grouped


def looks_dated(text: str) -> bool:
    """Return whether a cell begins with three numbers, as a date does, even if it is no valid stamp."""
    return bool(re.match(r"\d+\D\d+\D\d", text))


def _may_be_dates(texts: Texts) -> np.ndarray:
    return to_mask(pc.match_substring_regex(texts, r"\d\d.*\d\d"))


def _is_used(texts: Texts) -> bool:
    return bool(to_mask(pc.not_equal(texts, "")).any())


def _stamp_counts(head: list[list[str]]) -> Counter[int]:
    """Return how many stamps each column has in the first rows."""
    return Counter(at for row in head for at, cell in enumerate(row) if len(cell) > 5 and is_stamp(cell))


def _are_units(row: list[str], date_column: int, *, is_lowest: bool) -> bool:
    """Return whether this is a second header row, of units."""
    if is_lowest and re.search(TIME_WORDS, words(cell_at(row, date_column))):
        return False  # it names the column of times
    cells = [cell.strip("()[]") for at, cell in enumerate(row) if at != date_column]
    return all(len(cell.split()) < 2 for cell in cells) and any(map(_is_unit, cells))


def _is_unit(cell: str) -> bool:
    if len(cell) > 1 and parse_temperature_unit(cell):  # a lone letter may name a column
        return True
    unit, _ = unit_in(cell)
    return unit is not None and unit.text == cell
