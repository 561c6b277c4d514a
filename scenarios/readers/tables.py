"""Tables of series: plain CSV files, and the daily price files of the Iberian market operator OMIE."""

import csv
import datetime as dt
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dercosim.models.arrays import Floats
from dercosim.scenarios.errors import Refusal, suggest
from dercosim.scenarios.readers.text import read_text
from dercosim.scenarios.readers.timeline import Timeline

_OMIE_FILE = re.compile(r"marginalpdbc_(\d{8})\.(\d+)", re.IGNORECASE)
_OMIE_ZONE = "Europe/Madrid"
_TIME_COLUMNS = ("time", "timestamp", "datetime", "date")
_ISO = r"\d{4}-\d\d-\d\d([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?)? ?"
_OFFSET = r"(Z|[+-]\d\d(:?\d\d)?)"
_BLANKS = ("", "nan", "na", "n/a", "null", "-")


@dataclass(frozen=True)
class SeriesTable:
    file: Path
    timeline: Timeline
    columns: list[str]
    cells: np.ndarray  # text, one column for each of `columns`
    separator: str
    unit: str | None = None  # if the layout has one

    def numbers(self, column: str | None) -> Floats:
        """A column by its name, in any letter case. Blank cells are NaN."""
        if column is None and len(self.columns) != 1:
            raise Refusal(f"{self.file} holds several series; set `column`: {suggest('', self.columns)}")
        wanted = (column or self.columns[0]).strip()
        found = [i for i, name in enumerate(self.columns) if name == wanted]
        found = found or [i for i, name in enumerate(self.columns) if name.casefold() == wanted.casefold()]
        if not found:
            raise Refusal(f"{self.file} has no column {wanted!r}; {suggest(wanted, self.columns)}")
        if len(found) > 1:
            raise Refusal(f"{self.file} has {len(found)} columns named {wanted!r}; rename all but one")
        cells = self.cells[:, found[0]]
        if self.separator == ";" and _may_mark_thousands(cells):
            raise Refusal(
                f"{self.file}, column {wanted!r}: its points may mark thousands or decimals; "
                "remove thousands marks, or save the file with commas between its columns"
            )
        try:
            return cells.astype(np.float64)
        except ValueError:
            return self._carefully(pd.Series(cells, dtype=str).str.strip(), wanted)

    def _carefully(self, cells: "pd.Series[str]", column: str) -> Floats:
        commas = cells[cells.str.contains(",")]
        # With commas between columns, or three digits after each between tabs, a comma may well mark thousands.
        decimal = self.separator == ";" or not commas.str.fullmatch(r"-?[1-9]\d{0,2},\d{3}").all()
        text = cells.str.replace(",", ".") if decimal and not cells.str.contains(".", regex=False).any() else cells
        numbers = pd.to_numeric(text, errors="coerce")
        if (bad := numbers.isna() & ~cells.str.casefold().isin(_BLANKS)).any():
            worst = max(cells[bad], key=len)
            raise Refusal(
                f"{self.file}, column {column!r}: {worst!r:.40} is not a plain number; "
                "write numbers with one decimal mark, and no unit or thousands mark"
            )
        return numbers.to_numpy(dtype=np.float64)


def _may_mark_thousands(cells: np.ndarray) -> bool:
    """Whole numbers beside numbers such as 1.250, as a continental spreadsheet writes them."""
    pointed = [cell for cell in cells if "." in cell]
    return 0 < len(pointed) < len(cells) and all(re.fullmatch(r"\s*-?[1-9]\d{0,2}\.\d{3}\s*", cell) for cell in pointed)


def read_table(path: Path, zone: str) -> SeriesTable:
    """`zone` is that of stamps without an offset."""
    if path.is_dir():
        return _omie(path, _omie_files(path))
    text = re.sub(r"\A\s*sep=.\n", "", read_text(path, lenient=True)).lstrip("\n")
    return _omie(path, [path]) if text.lstrip(' "').upper().startswith("MARGINALPDBC") else _csv(path, text, zone)


def _csv(file: Path, text: str, zone: str) -> SeriesTable:
    separator = max(",;\t", key=re.sub(r'"[^"]*"', "", text.partition("\n")[0]).count)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        lines = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
    except csv.Error as error:
        raise Refusal(f"{file}, line {reader.line_num}: {error}; save it as plain CSV") from None
    if len(lines) < 2 or len(lines[0][1]) < 2:
        raise Refusal(f"{file} holds no table; it needs a header row, a column of times and a column of values")
    header = [name.strip() for name in lines[0][1]]
    while not header[-1]:
        header.pop()
    for number, row in lines[1:]:
        if any(cell.strip() for cell in row[len(header) :]):
            raise Refusal(f"{file}, line {number}: it has more cells than the header; check its separators")
    cells = np.array([(row + [""] * len(header))[: len(header)] for _, row in lines[1:]], dtype=object)
    names = [name.casefold() for name in header]
    where = next((names.index(name) for name in _TIME_COLUMNS if name in names), 0)
    timeline = Timeline.of(_times(file, cells[:, where], [number for number, _ in lines[1:]]), zone, str(file))
    return SeriesTable(file, timeline, header[:where] + header[where + 1 :], np.delete(cells, where, axis=1), separator)


def _times(file: Path, cells: np.ndarray, line_numbers: list[int]) -> pd.DatetimeIndex:
    stamps = pd.Series(cells, dtype=str).str.strip().str.upper()
    has_offsets = bool(re.fullmatch(_ISO + _OFFSET, stamps.iloc[0]))
    well_formed = stamps.where(stamps.str.fullmatch(_ISO + _OFFSET * has_offsets))
    times = pd.DatetimeIndex(pd.to_datetime(well_formed, format="ISO8601", utc=has_offsets, errors="coerce"))
    if times.hasnans:
        row = int(np.argmax(times.isna()))
        raise Refusal(
            f"{file}, line {line_numbers[row]}: {cells[row]!r:.40} is not a time in the form of the rest; write all "
            "times as 2022-06-15T13:00:00+02:00, or all as 2022-06-15 13:00"
        )
    return times


def _omie_files(folder: Path) -> list[Path]:
    """The last version of each day's file."""
    found = [(match, file) for file in folder.iterdir() if (match := _OMIE_FILE.fullmatch(file.name))]
    if not found:
        raise Refusal(f"{folder} is a folder without OMIE's marginalpdbc files; name a CSV file in it")
    return list({match[1]: file for match, file in sorted(found, key=lambda f: (f[0][1], int(f[0][2])))}.values())


def _omie(path: Path, files: list[Path]) -> SeriesTable:
    """Rows are year;month;day;period;Portugal;Spain. Periods count hours or quarter-hours from local midnight."""
    starts, lengths_s, cells = [], [], []
    for file in files:
        lines = re.findall(r"^ *(\d{4} *([;,\t]).*)", read_text(file, lenient=True).replace('"', ""), re.MULTILINE)
        rows = [[cell.strip() for cell in line.split(separator)] for line, separator in lines]
        try:
            (date,) = {pd.Timestamp(dt.date(*map(int, row[:3]))) for row in rows}
            midnight, end = (day.tz_localize(_OMIE_ZONE) for day in (date, date + pd.Timedelta(days=1)))
            length_s = (end - midnight).total_seconds() / len(rows)
            whole = [int(row[3]) for row in rows] == list(range(1, len(rows) + 1)) and length_s in (900, 3600)
            cells += [[row[4], row[5]] for row in rows]
        except (ValueError, TypeError, IndexError):
            whole = False
        if not whole:
            raise Refusal(f"{file} does not hold every period of one day in OMIE's layout; download it again")
        starts.append(int(midnight.timestamp()) + int(length_s) * np.arange(len(rows)))
        lengths_s += [int(length_s)] * len(rows)
    times = pd.DatetimeIndex(pd.to_datetime(np.concatenate(starts), unit="s", utc=True))
    timeline = Timeline.of(times, _OMIE_ZONE, str(path), np.array(lengths_s))
    return SeriesTable(path, timeline, ["Portugal", "Spain"], np.array(cells, dtype=object), ";", "EUR/MWh")
