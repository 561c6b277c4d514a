"""What the headers of weather files state. pvlib reads them, and the general reader takes the rows below."""

import io
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import Cells
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS
from dercosim.scenarios.readers.tables.numbers import read_numbers
from dercosim.scenarios.readers.times.zones import offset_zone

_EPW_HEADER_ROWS = 8
_EPW_COLUMNS = {
    "ghi": "GHI (W/m2)",
    "dni": "DNI (W/m2)",
    "dhi": "DHI (W/m2)",
    "temp_air": "temp_air",
    "wind_speed": "wind_speed",
}
_NUMBER = r"\W*?(-?\d+(?:[.,]\d+)?)"


@dataclass(frozen=True)
class Station:
    """Where and on which clock a weather file was recorded. Each field is None where the file does not state it."""

    zone: str | None = None
    latitude: float | None = None
    longitude: float | None = None
    sample_s: int | None = None  # from an interval's start until its irradiance was sampled


def _read_header(reader: str, cells: Cells, header_rows: int) -> tuple[Any, dict[str, Any]]:
    """Return the empty table and the metadata that the named reader of pvlib makes of a file's header alone."""
    from pvlib import iotools

    rows = [row for row in cells.rows(HEAD_ROWS) if any(row)][:header_rows]
    text = "".join(",".join(cell.replace(",", ".") for cell in row) + "\n" for row in rows)
    try:
        table, metadata = getattr(iotools, reader)(io.StringIO(text))
    except (ValueError, LookupError, TypeError, OverflowError):
        issue = "does not state its time zone, latitude, longitude and height as its format asks"
        raise InvalidInput(f"{cells.place(0)}: the header {issue}; download the file again") from None
    return table, metadata


def _station(metadata: dict[str, Any], zone_key: str) -> Station:
    zone = offset_zone(round(3600 * metadata[zone_key]))
    return Station(zone=zone, latitude=metadata["latitude"], longitude=metadata["longitude"])


def tmy3_station(cells: Cells) -> Station:
    """Return the station in the header of a TMY3 file."""
    _, metadata = _read_header("read_tmy3", cells, header_rows=2)
    return _station(metadata, "TZ")


def nsrdb_station(cells: Cells) -> Station:
    """Return the station in the header of an NSRDB file.

    pvlib takes whole hours only, and a download may lack the fields that it wants, so these are read by name.
    """
    names, values = [row for row in cells.rows(HEAD_ROWS) if any(row)][:2]
    metadata = {name: value.replace(",", ".") for name, value in zip(names, values, strict=False)}
    try:
        offset_h = float(metadata["Time Zone"])
        latitude = float(metadata["Latitude"])
        longitude = float(metadata["Longitude"])
    except (KeyError, ValueError):
        raise InvalidInput(
            f"{cells.place(1)}: it lacks its Time Zone, Latitude or Longitude; download it again"
        ) from None
    return Station(zone=offset_zone(round(3600 * offset_h)), latitude=latitude, longitude=longitude)


def epw_station(cells: Cells) -> Station:
    """Return the station in the header of an EPW file."""
    _, metadata = _read_header("read_epw", cells, _EPW_HEADER_ROWS)
    return _station(metadata, "TZ")


def pvgis_epw_station(cells: Cells) -> Station:
    """Return the station in the header of an EPW file from PVGIS.

    PVGIS writes the hours of its CSV file, which are UTC, whatever zone the header names. The offset of its samples
    counts from the end of each hour.
    """
    offset_h = _number_after(cells, r"irradiance time offset \(h\)")
    sample_s = None if offset_h is None else round(3600 * (1 + offset_h))
    return replace(epw_station(cells), zone="UTC", sample_s=sample_s)


def pvgis_station(cells: Cells) -> Station:
    """Return the station in the header of a CSV file from PVGIS.

    A typical year states when its samples were taken. An hourly series has that in its stamps.
    """
    sample_s: int | None
    offset_h = _number_after(cells, r"irradiance time offset \(h\)")
    if offset_h is not None:
        sample_s = round(3600 * offset_h)
    else:
        stamps = (re.fullmatch(r"\d{8}:\d\d(\d\d)", row[0]) for row in cells.rows(HEAD_ROWS) if row)
        minute = next((int(stamp[1]) for stamp in stamps if stamp), 0)
        sample_s = 60 * minute if minute else None
    return Station(
        latitude=_number_after(cells, r"latitude \(decimal degrees\)"),
        longitude=_number_after(cells, r"longitude \(decimal degrees\)"),
        sample_s=sample_s,
    )


def _number_after(cells: Cells, label: str) -> float | None:
    """Return the number that follows a label in the first rows, if there is one."""
    for row in cells.rows(HEAD_ROWS):
        if found := re.search(label + _NUMBER, " ".join(row), re.IGNORECASE):
            return float(found[1].replace(",", "."))
    return None


def epw_table(cells: Cells) -> Cells:
    """Return the columns of an EPW file that PV needs, under a header.

    The file stamps a row with its hour, from 1 to 24, and the minute at which it ends.
    """
    empty_table, _ = _read_header("read_epw", cells, _EPW_HEADER_ROWS)
    names = list(empty_table.columns)
    filled = np.flatnonzero(pc.not_equal(cells.columns[0], "").to_numpy(zero_copy_only=False))
    body = cells.take(filled[_EPW_HEADER_ROWS:])
    if not len(body) or len(body.columns) <= names.index("ghi"):
        raise InvalidInput(f"{cells.files[0]} is an EPW file, but has no rows of weather; download it again")
    hours = read_numbers(body, names.index("hour"), ".")
    minutes = read_numbers(body, names.index("minute"), ".")
    wrong = ~((hours >= 1) & (hours <= 24))
    if wrong.any():
        raise InvalidInput(f"{body.place(int(wrong.argmax()))}: an EPW file's hours run from 1 to 24; correct it")
    if len(np.unique(minutes)) == 1:  # hourly files write 0, 30 or 60 there
        minutes = np.full(len(body), 60)
    end_min = (60 * (hours - 1) + np.where(minutes > 0, minutes, 60)).astype(np.int64)
    clocks = pa.array([f"{minute // 60}:{minute % 60:02}" for minute in end_min.tolist()])
    date_columns = [body.columns[names.index(name)] for name in ("year", "month", "day")]
    dates = pc.binary_join_element_wise(*date_columns, "-")
    columns = {"time": pc.binary_join_element_wise(dates, clocks, " ")}
    for name, column in zip(names, body.columns, strict=False):
        if name in _EPW_COLUMNS:
            columns[_EPW_COLUMNS[name]] = column
    with_header = [pa.concat_arrays([pa.array([name]), column]) for name, column in columns.items()]
    return replace(body, columns=with_header, lines=np.append(0, body.lines))
