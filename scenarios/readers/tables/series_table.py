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
from dercosim.scenarios.readers.tables.cells import Cells, cell_at, read_cells
from dercosim.scenarios.readers.tables.columns import MAX_CELLS, Texts, to_mask
from dercosim.scenarios.readers.tables.header import Section, find_section, looks_dated
from dercosim.scenarios.readers.tables.headings import Headings
from dercosim.scenarios.readers.tables.layouts import Layout
from dercosim.scenarios.readers.tables.numbers import is_number
from dercosim.scenarios.readers.tables.side_by_side import subtable_columns
from dercosim.scenarios.readers.tables.titles import says_stamps_are_ends, zone_of_column, zone_of_table
from dercosim.scenarios.readers.text import MAX_TABLE_BYTES, check_size, fold_name, some
from dercosim.scenarios.readers.times.dates import Period
from dercosim.scenarios.readers.times.repeats import daily_stamps, typical_stamps
from dercosim.scenarios.readers.times.stamps import Order, StampColumn, Stamps, order_in, read_stamps
from dercosim.scenarios.readers.times.time_columns import (
    TimeColumns,
    find_times,
    names_local_time,
    names_standard_time,
    stack_intervals,
    zone_of_heading,
)
from dercosim.scenarios.readers.times.zones import zone_in

_SUFFIXES = ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet"
_OMIE_VERSIONED = re.compile(r"(marginalpdbc\w*_\d{8})\.(\d+)", re.IGNORECASE)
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
    """A table of series whose times have been read, while its values are still text.

    If the file has several tables side by side, this holds the columns of all, with the rows and stamps of one.
    """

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
    subtable: int  # which of the tables that stand side by side has these rows and stamps
    column_subtables: list[int]  # to which of them each column belongs


class LastResultCache:
    """Keeps the last result of each kind of work on a column, for as long as the same column comes again.

    The files of many meters tend to have one and the same column of times.
    """

    def __init__(self) -> None:
        self._last: dict[object, tuple[Texts, Any]] = {}

    def get(self, key: object, texts: Texts, compute: Callable[[], _Result]) -> _Result:
        """Return the result that is kept under `key` if it was for these texts, and otherwise compute and keep it."""
        if key not in self._last or not self._last[key][0].equals(texts):
            self._last[key] = texts, compute()
        result: _Result = self._last[key][1]
        return result

    def stamp_column(self, texts: Texts) -> StampColumn:
        return self.get(StampColumn, texts, lambda: StampColumn(texts))


def matching(path: Path) -> list[Path]:
    """Return the files that a pattern with * or ? matches. A path with neither matches none."""
    pattern = str(path).replace("[", "[[]")
    if not re.search("[*?]", pattern):
        return []
    return sorted(map(Path, glob.glob(pattern, recursive=True)))  # noqa: PTH207


def _table_files(path: Path) -> list[Path]:
    """Return the files to read for a path, which may name a file, a folder or a pattern."""
    try:
        if path.is_dir():
            files = sorted(file for file in path.iterdir() if not file.name.startswith((".", "~$")))
            tables = [file for file in files if file.suffix.lower() in _SUFFIXES or file.suffix[1:].isdecimal()]
            files = [file for file in files if _OMIE_VERSIONED.fullmatch(file.name)] or tables
        elif path.exists() or not re.search("[*?]", str(path)):
            return [path]
        else:
            files = matching(path)
        files = [file for file in files if file.is_file()]
        check_size(path, sum(file.stat().st_size for file in files), MAX_TABLE_BYTES)
    except InvalidInput:
        raise
    except (OSError, ValueError) as error:
        raise InvalidInput(f"{path} cannot be read: {error}") from None
    if not files:
        raise InvalidInput(
            f"{path} holds no table files; name a file, a folder of them, or a pattern such as days/*.csv"
        )
    return _latest_versions(files)


def _latest_versions(files: list[Path]) -> list[Path]:
    """Return the files without those that are superseded. OMIE publishes a corrected day under a higher number."""
    versions = []
    unversioned = []
    for file in files:
        if match := _OMIE_VERSIONED.fullmatch(file.name):
            versions.append((match[1].lower(), int(match[2]), file))
        else:
            unversioned.append(file)
    latest = {day: file for day, _, file in sorted(versions)}
    return [*latest.values(), *unversioned]


def read_table(
    path: Path,
    *,
    sheet: str | None,
    time_names: Sequence[str],
    date_order: Order | None,
    subtable: int,
    cache: LastResultCache,
) -> SeriesTable:
    """Return the table in a file, a folder or a pattern of files, with the rows and stamps of one subtable.

    `sheet`, `time_names` and `date_order` are a series' keys `sheet`, `time` and `date_order`.
    """
    section = _concatenate([find_section(read_cells(file, sheet)) for file in _table_files(path)])
    layout = section.layout
    title = section.title
    spans, date_column = _subtables(section, time_names, subtable)
    names, body = _data_rows(section, date_column, spans[subtable], cache)
    if len(spans) == 1:
        names, body = stack_intervals(names, body, date_column)
        spans = [range(len(names))]
    span = spans[subtable]
    span_names = names[span.start : span.stop]
    times = find_times(str(path), span_names, body.keep(span), layout, title, time_names)

    usual_order = order_in(times.names[0]) or layout.date_order

    def parse_stamps() -> Stamps:
        return read_stamps(cache.stamp_column(times.texts), body.place, date_order, usual_order)

    stamps = cache.get((date_order, usual_order), times.texts, parse_stamps)
    if layout.sampled_s:
        stamps = replace(stamps, wall_s=stamps.wall_s - stamps.wall_s % layout.sampled_s)
    zone, is_sure = _stated_zone(section, times, stamps)
    second_times = None
    if zone is None and stamps.offset_s is None and times.second is not None:
        second_column = body.keep([span[times.second]])
        second_times = _second_times(span_names[times.second], second_column, title, date_order, usual_order)
    marks_end = times.marks_end or layout.marks_end
    stamp_notes = [times.note] if times.note else []
    if not marks_end and says_stamps_are_ends(title):
        marks_end = True
        stamp_notes = ["its title says that its stamps mark the ends of intervals, so they are read as ends"]
    stamps, repeats = _nominal_stamps(section, stamps, marks_end=marks_end)

    kept = [at for at in range(len(names)) if at - span.start not in times.used]
    subtable_of = {at: number for number, columns in enumerate(spans) for at in columns}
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
        subtable=subtable,
        column_subtables=[subtable_of.get(at, subtable) for at in kept],
    )


def _subtables(section: Section, time_names: Sequence[str], subtable: int) -> tuple[list[range], int]:
    """Return the columns of each of the tables that stand side by side, and the column that dates the rows of one.

    If `time_names` names a column that not every table has, that column holds for all.
    """
    whole = [range(len(section.names))]
    spans = whole
    if len(section.stamp_columns) > 1:
        spans = subtable_columns(section.names, section.body, section.stamp_columns)
    if len(spans) == 1:
        return whole, section.date_column
    candidates = section.stamp_columns
    if time_names:
        named = Headings(section.names, section.layout).find(time_names[0])
        candidates = [at for at in named if at in section.stamp_columns]
    candidates_by_span = [[at for at in candidates if at in span] for span in spans]
    if all(candidates_by_span):
        return spans, candidates_by_span[subtable][0]
    return whole, candidates[0] if candidates else section.date_column


def _stated_zone(section: Section, times: TimeColumns, stamps: Stamps) -> tuple[str | None, bool]:
    """Return the zone that the file or its layout names, and whether that leaves no doubt."""
    layout = section.layout
    name = times.names[0]
    layout_zone = None if names_local_time(name) else layout.zone
    by_precedence = (
        (stamps.zone, True),
        zone_in(" ".join(times.names)),
        zone_of_column(section.title, name),
        (layout_zone, layout.zone_is_sure),
        zone_of_table(section.title, name),
    )
    for zone, is_sure in by_precedence:
        if zone:
            return zone, is_sure
    return None, False


def _second_times(
    name: str, cells: Cells, title: str, order: Order | None, usual_order: Order | None
) -> SecondTimes | None:
    """Return the times in the only column of `cells`, or None if they cannot be read."""
    try:
        stamps = read_stamps(StampColumn(cells.columns[0]), cells.place, order, usual_order)
    except InvalidInput:
        return None  # no series is read by this column, so its errors do not matter
    zone = stamps.zone or zone_of_heading(title, name)[0]
    is_local = names_local_time(name) and not names_standard_time(name)
    return SecondTimes(name=name, stamps=stamps, zone=zone, is_local=is_local)


def _nominal_stamps(section: Section, stamps: Stamps, *, marks_end: bool) -> tuple[Stamps, Period | None]:
    """Return the stamps, and the period with which the table repeats, if it does.

    Those of a daily shape or a typical year are moved into their nominal day or year. Any others stay as they are.
    """
    if section.repeats == "day":
        return daily_stamps(stamps), "day"
    is_declared = section.layout.typical or section.repeats == "year"
    has_ends = (marks_end or stamps.closes_days) and stamps.length_s is None and stamps.period is None
    typical = typical_stamps(stamps, is_declared=is_declared, marks_end=has_ends)
    return (stamps, None) if typical is None else (typical, "year")


def _concatenate(sections: list[Section]) -> Section:
    """Return the tables of several files as one. The files must have the same columns, in any order."""
    first = sections[0]
    wanted = [fold_name(name) for name in first.names]

    def title_units(section: Section) -> set[Unit | None]:
        return {unit_in(line)[0] for line in section.title.splitlines()} - {None}

    bodies = []
    for section in sections:
        names = [fold_name(name) for name in section.names]
        if (
            sorted(names) != sorted(wanted)
            or section.layout != first.layout
            or section.repeats != first.repeats
            or title_units(section) != title_units(first)
        ):
            difference = some(sorted(set(names) ^ set(wanted))) or "their layout, station or unit"
            raise InvalidInput(
                f"{section.body.files[0]} and {first.body.files[0]} differ in {difference}; "
                "name only files of one kind, with a pattern such as days/prices*.csv"
            )
        body = section.body
        if names != wanted:
            body = body.keep([names.index(name) for name in wanted])
        bodies.append(body)
    check_size(first.body.files[0].parent, sum(map(len, bodies)) * len(wanted), MAX_CELLS, "cells")
    return replace(first, body=Cells.concatenate(bodies))


def _data_rows(section: Section, date_column: int, span: range, cache: LastResultCache) -> tuple[list[str], Cells]:
    """Return the columns' names, and the rows that have a date in the subtable whose columns are `span`.

    If the header comes again further down, a column named block is added, which numbers the stretches between.
    """
    body = section.body
    names = section.names
    is_dated = cache.stamp_column(body.columns[date_column]).are_stamps()
    if is_dated.all():
        return names, body
    first_named = next((at for at, name in enumerate(names) if name), None)
    if first_named is None:
        is_header = np.zeros(len(body), dtype=bool)
    else:
        is_header = to_mask(pc.equal(body.columns[first_named], names[first_named])) & ~is_dated
    _check_undated_rows(body.keep(span), date_column - span.start, is_dated, is_header)
    if is_header.any():
        blocks = pa.array(1 + np.cumsum(is_header)).cast(pa.string())
        names = [*names, "block"]
        body = replace(body, columns=[*body.columns, blocks])
    rows = np.flatnonzero(is_dated)
    if rows[-1] < len(rows):  # they all come first, and a slice copies nothing
        return names, body.take(slice(len(rows)))
    return names, body.take(rows)


def _check_undated_rows(body: Cells, date_column: int, is_dated: Bools, is_header: Bools) -> None:
    """Check that a row with numbers and no date is a total below its table. Anywhere else, its date is broken."""
    blocks: Ints = np.cumsum(is_header) + body.file_numbers()
    last_dated_row = np.zeros(blocks[-1] + 1, dtype=np.int64)
    last_dated_row[blocks[is_dated]] = np.flatnonzero(is_dated)
    undated = np.flatnonzero(~is_dated & ~is_header)
    with_digits = [to_mask(pc.match_substring_regex(column, r"^\W?\d")) for column in body.take(undated).columns]
    for row in undated[np.any(with_digits, axis=0)].tolist():
        (cells,) = body.take(slice(row, row + 1)).rows()
        text = cell_at(cells, date_column)
        if any(map(is_number, cells)) and (row < last_dated_row[blocks[row]] or looks_dated(text)):
            raise InvalidInput(
                f"{body.place(row)}: {text!r:.60} is not a time in the form of the rest; correct or remove it"
            )
