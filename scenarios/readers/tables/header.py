"""Where a file's table of series begins, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.units import unit_in
from dercosim.scenarios.readers.tables.cells import HEAD, Cells, Texts, flags
from dercosim.scenarios.readers.tables.diagnosis import missing_table
from dercosim.scenarios.readers.tables.headings import LEVELS
from dercosim.scenarios.readers.tables.layouts import Layout, recognise
from dercosim.scenarios.readers.tables.numbers import is_number
from dercosim.scenarios.readers.text import words
from dercosim.scenarios.readers.times.dates import TIME_WORDS, Period, with_dates
from dercosim.scenarios.readers.times.stamps import is_stamp

_WIDE = str.maketrans("（）［］", "()[]")
# What loggers write below a column's name to say how it was recorded.
_CHANNEL_KINDS = {"analog", "digital", "counter", "status", "avg", "smp", "tot", "std", "min", "max"}
_SURE_CHANNEL_KINDS = {"analog", "digital", "counter", "smp"}


@dataclass(frozen=True)
class Section:
    layout: Layout
    title: str  # all that stands above the header
    names: list[str]  # empty for a column that has none
    body: Cells  # all that stands below it
    dates: int  # a column that has a date in each row of data
    dated: list[int]  # all columns that have dates
    repeats: Period | None  # if the file names no year, or no day


def find_section(cells: Cells) -> Section:
    head = cells.rows(HEAD)
    layout = recognise(cells, head)
    if layout.reshape:
        cells = layout.reshape(cells)
        head = cells.rows(HEAD)
    as_found = cells
    titles = head
    repeats = None
    counts = _stamp_counts(head)
    if _lacks_dates(head, counts):
        cells, repeats = with_dates(cells, head)
        head = cells.rows(HEAD)
        counts = _stamp_counts(head)
    is_transposed = len(counts) > 2 and max(counts.values()) == 1 and not _has_dated_number(head)
    if not counts or is_transposed:
        raise missing_table(as_found)
    dates = max(counts, key=counts.__getitem__)
    dated = [at for at, row in enumerate(head) if dates < len(row) and is_stamp(row[dates])]
    # A title may hold a date too, but no number beside it.
    start = next((at for at in dated if any(map(is_number, head[at]))), dated[-1])
    above = [at for at in range(start) if any(letter.isalnum() for cell in head[at] for letter in cell)]
    while above and above[-1] in dated:
        start = above.pop()
    if above and len(head[above[-1]]) > 1:
        if looks_dated(text := "".join(head[above[-1]][dates : dates + 1])):
            raise InvalidInput(
                f"{cells.place(start - 1)}: {text!r:.60} is not a time in the form of the rest; correct it"
            )
        names, header_rows = _header([head[at] for at in above], dates)
        del above[-header_rows:]
    else:
        names = [""] * len(cells.columns)
    body = cells.take(slice(start, None))
    for column in body.columns[len(names) :]:
        if (filled := flags(pc.not_equal(column, "")) & _dated(body.columns[dates])).any():
            raise InvalidInput(
                f"{body.place(int(filled.argmax()))}: it has more cells than the header; check its separators"
            )
    names = names[: max((at + 1 for at, name in enumerate(names) if name or _is_used(body.columns[at])), default=0)]
    return Section(
        layout=layout,
        title="\n".join(" ".join(titles[at]) for at in above),
        names=[" ".join(name.translate(_WIDE).split()) for name in names],
        body=body.keep(range(len(names))),
        dates=dates,
        dated=[at for at in sorted(counts) if at < len(names) and is_stamp("".join(head[start][at : at + 1]))],
        repeats=repeats,
    )


def _lacks_dates(head: list[list[str]], counts: Counter[int]) -> bool:
    """Whether the only dates, if any, are a few in the titles."""
    most = max(counts.values(), default=0)
    if most < 2:
        return not most or len(head) > 2
    if 2 * most > len(head):
        return False
    return not _has_dated_number(head)


def _has_dated_number(head: list[list[str]]) -> bool:
    return any(any(map(is_stamp, row)) and any(map(is_number, row)) for row in head)


def _header(rows: list[list[str]], dates: int) -> tuple[list[str], int]:
    """The columns' names from the last of these rows, and how many of the rows make up the header.

    A row above counts if the names so far are only units or kinds of channel, or if it tells equal names apart.
    """
    names = rows[-1]
    count = 1
    units: list[str] = []
    for upper in reversed(rows[:-1]):
        is_as_full = _filled(upper, dates) >= _filled(names, dates)
        if is_as_full and not units and _are_units(names, dates, is_lowest=count == 1):
            units = [unit.strip("()[]") for unit in names]
            names = upper
        elif is_as_full and _are_channel_kinds(names, dates):
            names = upper
        elif _repeats(grouped := _grouped(upper, names, dates)) < _repeats(names):
            names = grouped
        else:
            break
        count += 1
    units += [""] * len(names)
    with_units = zip(names, units, strict=False)
    return [f"{name} ({unit})" if unit and f"({unit})" not in name else name for name, unit in with_units], count


def _filled(row: list[str], dates: int) -> int:
    return sum(bool(cell) for at, cell in enumerate(row) if at != dates)


def _are_channel_kinds(row: list[str], dates: int) -> bool:
    kinds = [cell.lower() for at, cell in enumerate(row) if cell and at != dates]
    is_unnamed = not "".join(row[dates : dates + 1])
    is_sure = not _SURE_CHANNEL_KINDS.isdisjoint(kinds) or (is_unnamed and len(set(kinds)) < len(kinds))
    return is_sure and _CHANNEL_KINDS.issuperset(kinds)


def _repeats(names: list[str]) -> int:
    named = list(filter(None, names))
    return len(named) - len(set(named))


def _grouped(upper: list[str], names: list[str], dates: int) -> list[str]:
    """Names that come again, each after its group's. A group's cell may be merged over several columns."""
    counts = Counter(names)
    group = ""
    grouped = []
    for at, name in enumerate(names):
        group = "".join(upper[at : at + 1]) or group
        needs_group = name and group and counts[name] > 1 and at != dates
        grouped.append(f"{group}{LEVELS}{name}" if needs_group else name)
    return grouped


def looks_dated(text: str) -> bool:
    return bool(re.match(r"\d+\D\d+\D\d", text))


def _dated(texts: Texts) -> np.ndarray:
    return flags(pc.match_substring_regex(texts, r"\d\d.*\d\d"))


def _is_used(texts: Texts) -> bool:
    return bool(flags(pc.not_equal(texts, "")).any())


def _stamp_counts(head: list[list[str]]) -> Counter[int]:
    return Counter(at for row in head for at, cell in enumerate(row) if len(cell) > 5 and is_stamp(cell))


def _are_units(row: list[str], dates: int, *, is_lowest: bool) -> bool:
    """Whether this is a second header row, of units."""
    cells = [cell.strip("()[]") for at, cell in enumerate(row) if at != dates]
    is_named = is_lowest and re.search(TIME_WORDS, words("".join(row[dates : dates + 1])))
    return (
        not is_named
        and all(len(cell.split()) < 2 for cell in cells)
        and any((unit := unit_in(cell)[0]) and unit.text == cell for cell in cells)
    )
