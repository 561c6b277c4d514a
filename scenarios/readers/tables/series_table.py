"""A file, a folder or a pattern of files as one table: a stamp for each row, and columns of text."""

import glob
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.models.numerics.arrays import Bools, Ints
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.units import Unit, unit_in
from dercosim.scenarios.readers.tables.cells import MOST_CELLS, Cells, Texts, flags, read_cells
from dercosim.scenarios.readers.tables.header import Section, find_section, looks_dated
from dercosim.scenarios.readers.tables.headings import Headings
from dercosim.scenarios.readers.tables.layouts import Layout
from dercosim.scenarios.readers.tables.numbers import is_number
from dercosim.scenarios.readers.tables.side_by_side import table_columns
from dercosim.scenarios.readers.tables.titles import says_stamps_are_ends, zone_of_column, zone_of_table
from dercosim.scenarios.readers.text import MOST_TABLE_BYTES, check_size, folded, some
from dercosim.scenarios.readers.times.dates import Period
from dercosim.scenarios.readers.times.repeats import daily_stamps, typical_stamps
from dercosim.scenarios.readers.times.stamps import Order, StampColumn, Stamps, order_in, read_stamps
from dercosim.scenarios.readers.times.time_columns import (
    Times,
    find_times,
    names_local_time,
    names_standard_time,
    stacked,
    zone_of_heading,
)
from dercosim.scenarios.readers.times.zones import zone_in

_SUFFIXES = ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet"
_VERSIONED = re.compile(r"(marginalpdbc\w*_\d{8})\.(\d+)", re.IGNORECASE)
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class SecondTimes:
    """A column with the table's times on another clock."""

    name: str
    stamps: Stamps
    zone: str | None
    is_local: bool


@dataclass(frozen=True)
class SeriesTable:
    label: str
    layout: Layout
    title: str
    names: list[str]
    cells: Cells  # of the rows of data, without the columns of times
    stamps: Stamps
    time_names: list[str]
    marks_end: bool
    zone: str | None  # that the file or its layout names
    zone_is_sure: bool
    keeps_standard_time: bool  # of whichever zone it is in
    second_times: SecondTimes | None
    repeats: Period | None  # its stamps then lie in one nominal day or year
    stamp_notes: list[str]  # on what its stamps were taken to mark
    part: int  # which of the tables that stand side by side has these rows and stamps
    parts: list[int]  # to which of them each column belongs


class Recent:
    """Remembers each function's last answer. The files of many meters tend to have one and the same column of times."""

    def __init__(self) -> None:
        self._last: dict[object, tuple[Texts, Any]] = {}

    def __call__(self, key: object, texts: Texts, work: Callable[[], _Result]) -> _Result:
        if key not in self._last or not self._last[key][0].equals(texts):
            self._last[key] = texts, work()
        result: _Result = self._last[key][1]
        return result

    def column(self, texts: Texts) -> StampColumn:
        return self(StampColumn, texts, lambda: StampColumn(texts))


def matching(path: Path) -> list[Path]:
    """The files that a pattern with * or ? matches."""
    pattern = str(path).replace("[", "[[]")
    return sorted(map(Path, glob.glob(pattern, recursive=True))) if re.search("[*?]", pattern) else []  # noqa: PTH207


def _files(path: Path) -> list[Path]:
    try:
        if path.is_dir():
            files = sorted(file for file in path.iterdir() if not file.name.startswith((".", "~$")))
            tables = [file for file in files if file.suffix.lower() in _SUFFIXES or file.suffix[1:].isdecimal()]
            files = [file for file in files if _VERSIONED.fullmatch(file.name)] or tables
        elif path.exists() or not re.search("[*?]", str(path)):
            return [path]
        else:
            files = matching(path)
        files = [file for file in files if file.is_file()]
        check_size(path, sum(file.stat().st_size for file in files), MOST_TABLE_BYTES)
    except (OSError, ValueError) as error:
        raise error if isinstance(error, InvalidInput) else InvalidInput(f"{path} cannot be read: {error}") from None
    if not files:
        raise InvalidInput(
            f"{path} holds no table files; name a file, a folder of them, or a pattern such as days/*.csv"
        )
    # OMIE publishes a corrected day under a higher number.
    days = [(match[1].lower(), int(match[2]), file) for file in files if (match := _VERSIONED.fullmatch(file.name))]
    latest = {day: file for day, _, file in sorted(days)}
    return [*latest.values(), *(file for file in files if not _VERSIONED.fullmatch(file.name))]


def read_table(
    path: Path, sheet: str | None, time: Sequence[str], order: Order | None, part: int, recent: Recent
) -> SeriesTable:
    section = _joined([find_section(read_cells(file, sheet)) for file in _files(path)])
    layout, title = section.layout, section.title
    spans, dates = _parts(section, time, part)
    names, body = _data(section, dates, spans[part], recent)
    if len(spans) == 1:
        names, body = stacked(names, body, dates)
        spans = [range(len(names))]
    own = spans[part]
    own_names = names[own.start : own.stop]
    times = find_times(str(path), own_names, body.keep(own), layout, title, time)

    orders = order, order_in(times.names[0]) or layout.date_order
    stamps = recent(orders, times.texts, lambda: read_stamps(recent.column(times.texts), body.place, *orders))
    if layout.sampled_s:
        stamps = replace(stamps, wall_s=stamps.wall_s - stamps.wall_s % layout.sampled_s)
    zone, is_sure = _stated_zone(section, times, stamps)
    second_times = None
    if zone is None and stamps.offset_s is None and times.second is not None:
        second_times = _second_times(own_names[times.second], body.keep([own[times.second]]), title, orders)
    marks_end = times.marks_end or layout.marks_end
    stamp_notes = [times.note] if times.note else []
    if not marks_end and says_stamps_are_ends(title):
        marks_end = True
        stamp_notes = ["its title says that its stamps mark the ends of intervals, so they are read as ends"]
    stamps, repeats = _repeating(section, stamps, marks_end=marks_end)

    kept = [at for at in range(len(names)) if at - own.start not in times.used]
    return SeriesTable(
        label=str(path),
        layout=layout,
        title=title,
        names=[names[at] or f"column {at + 1}" for at in kept],
        cells=body.keep(kept),
        stamps=stamps,
        time_names=times.names[1:] if section.repeats == "day" else times.names,
        marks_end=marks_end,
        zone=zone,
        zone_is_sure=is_sure,
        keeps_standard_time=any(map(names_standard_time, [*times.names, title])),
        second_times=None if repeats else second_times,
        repeats=repeats,
        stamp_notes=stamp_notes,
        part=part,
        parts=[next((count for count, span in enumerate(spans) if at in span), part) for at in kept],
    )


def _parts(section: Section, time: Sequence[str], part: int) -> tuple[list[range], int]:
    """The columns of each of the tables that stand side by side, and the column that dates the rows of one.

    If `time` names a column that not every table has, that column holds for all.
    """
    whole = [range(len(section.names))]
    spans = table_columns(section.names, section.body, section.dated) if len(section.dated) > 1 else whole
    if len(spans) == 1:
        return whole, section.dates
    named = Headings(section.names, section.layout).find(time[0]) if time else section.dated
    dated = [at for at in named if at in section.dated]
    if all(any(at in span for at in dated) for span in spans):
        return spans, next(at for at in dated if at in spans[part])
    return whole, dated[0] if dated else section.dates


def _stated_zone(section: Section, times: Times, stamps: Stamps) -> tuple[str | None, bool]:
    """The zone that the file or its layout names, and whether that leaves no doubt."""
    layout, name = section.layout, times.names[0]
    zones = (
        (stamps.zone, True),
        zone_in(" ".join(times.names)),
        zone_of_column(section.title, name),
        (None if names_local_time(name) else layout.zone, layout.zone_is_sure),
        zone_of_table(section.title, name),
    )
    return next((each for each in zones if each[0]), (None, False))


def _second_times(name: str, cells: Cells, title: str, orders: tuple[Order | None, Order | None]) -> SecondTimes | None:
    try:
        stamps = read_stamps(StampColumn(cells.columns[0]), cells.place, *orders)
    except InvalidInput:
        return None  # no series is read by this column, so its faults do not matter
    zone = stamps.zone or zone_of_heading(title, name)[0]
    is_local = names_local_time(name) and not names_standard_time(name)
    return SecondTimes(name=name, stamps=stamps, zone=zone, is_local=is_local)


def _repeating(section: Section, stamps: Stamps, *, marks_end: bool) -> tuple[Stamps, Period | None]:
    """The stamps of a daily shape or a typical year in their nominal day or year, and any others as they are."""
    if section.repeats == "day":
        return daily_stamps(stamps), "day"
    is_declared = section.layout.typical or section.repeats == "year"
    has_ends = (marks_end or stamps.closes_days) and stamps.length_s is None and stamps.period is None
    typical = typical_stamps(stamps, is_declared=is_declared, marks_end=has_ends)
    return (stamps, None) if typical is None else (typical, "year")


def _joined(sections: list[Section]) -> Section:
    """The files must have the same columns, in any order."""
    first, bodies = sections[0], []
    wanted = [folded(name) for name in first.names]

    def title_units(section: Section) -> set[Unit | None]:
        return {unit_in(line)[0] for line in section.title.splitlines()} - {None}

    for section in sections:
        names = [folded(name) for name in section.names]
        if (
            sorted(names) != sorted(wanted)
            or section.layout != first.layout
            or section.repeats != first.repeats
            or title_units(section) != title_units(first)
        ):
            odd = some(sorted(set(names) ^ set(wanted))) or "their layout, station or unit"
            raise InvalidInput(
                f"{section.body.files[0]} and {first.body.files[0]} differ in {odd}; "
                "name only files of one kind, with a pattern such as days/prices*.csv"
            )
        bodies.append(section.body if names == wanted else section.body.keep([names.index(name) for name in wanted]))
    check_size(first.body.files[0].parent, sum(map(len, bodies)) * len(wanted), MOST_CELLS, "cells")
    return replace(first, body=Cells.joined(bodies))


def _data(section: Section, dates: int, own: range, recent: Recent) -> tuple[list[str], Cells]:
    """The rows with a date. If the header comes again, a column named block numbers the parts."""
    body, names = section.body, section.names
    dated = recent.column(body.columns[dates]).are_stamps()
    if dated.all():
        return names, body
    named = next((at for at, name in enumerate(names) if name), 0)
    headers = flags(pc.equal(body.columns[named], names[named])) & ~dated & bool(names[named])
    _check_strays(body.keep(own), dates - own.start, dated, headers)
    rows = np.flatnonzero(dated)
    if headers.any():
        blocks = pa.array(1 + np.cumsum(headers)).cast(pa.string())
        names, body = [*names, "block"], replace(body, columns=[*body.columns, blocks])
    return names, body.take(slice(len(rows)) if rows[-1] < len(rows) else rows)


def _check_strays(body: Cells, dates: int, dated: Bools, headers: Bools) -> None:
    """A row with numbers and no date may be a total below its table. Anywhere else, its date is broken."""
    parts: Ints = np.cumsum(headers) + body.file_numbers()
    last_dated = np.zeros(parts[-1] + 1, dtype=np.int64)
    last_dated[parts[dated]] = np.flatnonzero(dated)
    strays = np.flatnonzero(~dated & ~headers)
    with_digits = [flags(pc.match_substring_regex(column, r"^\W?\d")) for column in body.take(strays).columns]
    for row in strays[np.any(with_digits, axis=0)].tolist():
        (cells,) = body.take(slice(row, row + 1)).rows()
        text = "".join(cells[dates : dates + 1])
        if any(map(is_number, cells)) and (row < last_dated[parts[row]] or looks_dated(text)):
            raise InvalidInput(
                f"{body.place(row)}: {text!r:.60} is not a time in the form of the rest; correct or remove it"
            )
