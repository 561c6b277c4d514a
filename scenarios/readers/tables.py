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

from dercosim.models.arrays import Bools, Ints
from dercosim.scenarios.errors import Refusal
from dercosim.scenarios.readers.cells import MOST_CELLS, Cells, Texts, flags, read_cells
from dercosim.scenarios.readers.header import Section, find_section, looks_dated
from dercosim.scenarios.readers.layouts import Layout
from dercosim.scenarios.readers.numbers import is_number
from dercosim.scenarios.readers.stamps import Order, StampColumn, Stamps, read_stamps
from dercosim.scenarios.readers.text import MOST_TABLE_BYTES, check_size, folded, some
from dercosim.scenarios.readers.times import find_times, stacked
from dercosim.scenarios.readers.units import Unit, unit_in
from dercosim.scenarios.readers.zones import zone_in

_SUFFIXES = ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet"
_VERSIONED = re.compile(r"(marginalpdbc\w*_\d{8})\.(\d+)", re.IGNORECASE)
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Table:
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
        raise error if isinstance(error, Refusal) else Refusal(f"{path} cannot be read: {error}") from None
    if not files:
        raise Refusal(f"{path} holds no table files; name a file, a folder of them, or a pattern such as days/*.csv")
    # OMIE publishes a corrected day under a higher number.
    days = [(match[1].lower(), int(match[2]), file) for file in files if (match := _VERSIONED.fullmatch(file.name))]
    latest = {day: file for day, _, file in sorted(days)}
    return [*latest.values(), *(file for file in files if not _VERSIONED.fullmatch(file.name))]


def read_table(path: Path, sheet: str | None, time: Sequence[str], order: Order | None, recent: Recent) -> Table:
    section = _joined([find_section(read_cells(file, sheet)) for file in _files(path)])
    layout, (names, body) = section.layout, _data(section, recent)
    names, body = stacked(names, body, section.dates)
    times = find_times(str(path), names, body, layout, time)
    orders = order, layout.date_order
    stamps = recent(orders, times.texts, lambda: read_stamps(recent.column(times.texts), body.place, *orders))
    if layout.sampled_s:
        stamps = replace(stamps, wall_s=stamps.wall_s - stamps.wall_s % layout.sampled_s)
    titled = re.search(r"(?i)(time ?zone|zeitzone)\b(.*)", section.title)
    zones = (
        (stamps.zone, True),
        zone_in(" ".join(times.names)),
        (layout.zone, True),
        zone_in(titled[2] if titled else ""),
    )
    zone, is_sure = next((each for each in zones if each[0]), (None, False))
    kept = [at for at in range(len(names)) if at not in times.used]
    names = [names[at] or f"column {at + 1}" for at in kept]
    return Table(
        str(path), layout, section.title, names, body.keep(kept), stamps, times.names, times.marks_end, zone, is_sure
    )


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
            or title_units(section) != title_units(first)
        ):
            odd = some(sorted(set(names) ^ set(wanted))) or "their layout or unit"
            raise Refusal(
                f"{section.body.files[0]} and {first.body.files[0]} differ in {odd}; "
                "name only files of one kind, with a pattern such as days/prices*.csv"
            )
        bodies.append(section.body if names == wanted else section.body.keep([names.index(name) for name in wanted]))
    check_size(first.body.files[0].parent, sum(map(len, bodies)) * len(wanted), MOST_CELLS, "cells")
    return replace(first, body=Cells.joined(bodies))


def _data(section: Section, recent: Recent) -> tuple[list[str], Cells]:
    """The rows with a date. If the header comes again, a column named block numbers the parts."""
    body, names, dates = section.body, section.names, section.body.columns[section.dates]
    dated = recent.column(dates).are_stamps()
    if dated.all():
        return names, body
    named = next((at for at, name in enumerate(names) if name), 0)
    headers = flags(pc.equal(body.columns[named], names[named])) & ~dated & bool(names[named])
    _check_strays(body, section.dates, dated, headers)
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
            raise Refusal(
                f"{body.place(row)}: {text!r:.60} is not a time in the form of the rest; correct or remove it"
            )
