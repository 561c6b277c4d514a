"""Interval meter data in NEM12, of AEMO's Meter Data File Format, as a long table.

A 200 record names a meter's channel, its unit and the length of its intervals. Each 300 record after it holds one
day's values and their quality, and 400 records give the quality of parts of that day.
"""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.cells import Cells, cell_at
from dercosim.scenarios.readers.tables.numbers import is_number

_DAY_MIN = 1440
_NO_DATA = "N"  # the quality of values that are zeros only to fill the record


@dataclass(frozen=True)
class _MeterChannel:
    """What a 200 record says of the values that follow it. The NMI is the meter's National Metering Identifier."""

    nmi: str
    suffix: str
    unit: str
    step_min: int


@dataclass(frozen=True)
class _DayRecord:
    """One channel's values on one day, from the 300 record in a row of the file. A missing value is empty."""

    row: int
    channel: _MeterChannel
    date: str
    values: list[str]


def nem12_table(cells: Cells) -> Cells:
    """Return a NEM12 file as a table with a header, and with a row for each channel and interval."""
    days = _read_days(cells)
    if not days:
        raise InvalidInput(f"{cells.files[0]} is in NEM12, but has no 300 record of values; export other dates")
    counts = [len(day.values) for day in days]
    day_of_row = np.repeat(np.arange(len(days)), counts)
    step_min = _DAY_MIN // np.repeat(counts, counts)
    start_min = step_min * np.concatenate([np.arange(count) for count in counts])
    clocks = pa.array([f"{minute // 60:02}:{minute % 60:02}" for minute in range(_DAY_MIN + 1)])
    dates = pa.array([day.date for day in days]).take(day_of_row)
    starts = pc.binary_join_element_wise(dates, clocks.take(start_min), " ")
    columns = {
        "NMI": pa.array([day.channel.nmi for day in days]).take(day_of_row),
        "channel": pa.array([day.channel.suffix for day in days]).take(day_of_row),
        "unit": pa.array([day.channel.unit for day in days]).take(day_of_row),
        "interval": pc.binary_join_element_wise(starts, clocks.take(start_min + step_min), " to "),
        "value": pa.array([value for day in days for value in day.values]),
    }
    lines = cells.lines[[day.row for day in days]][day_of_row]
    with_header = [pa.concat_arrays([pa.array([name]), column]) for name, column in columns.items()]
    return replace(cells, columns=with_header, lines=np.append(0, lines))


def _read_days(cells: Cells) -> list[_DayRecord]:
    """Return the file's 300 records, without the values that its 400 records mark as missing."""
    days: list[_DayRecord] = []
    channel = None
    for at, row in enumerate(cells.rows()):
        kind = row[0] if row else ""
        if kind == "200":
            channel = _read_channel(row, cells.place(at))
        elif kind == "300":
            if channel is None:
                raise InvalidInput(f"{cells.place(at)}: no 200 record names the meter of these values; export it again")
            date = f"{row[1][:4]}-{row[1][4:6]}-{row[1][6:]}" if len(row) > 1 else ""
            values = _read_values(row, channel, cells.place(at))
            days.append(_DayRecord(row=at, channel=channel, date=date, values=values))
        elif kind == "400" and days and len(row) > 3 and row[3].startswith(_NO_DATA):
            values = days[-1].values
            if not (row[1].isdecimal() and row[2].isdecimal() and 1 <= int(row[1]) <= int(row[2]) <= len(values)):
                raise InvalidInput(f"{cells.place(at)}: it names intervals that its day does not have; export it again")
            for interval in range(int(row[1]) - 1, int(row[2])):
                values[interval] = ""
    return days


def _read_channel(row: list[str], place: str) -> _MeterChannel:
    if len(row) < 9 or not row[8].isdecimal() or not int(row[8]) or _DAY_MIN % int(row[8]):
        raise InvalidInput(f"{place}: the ninth field of a 200 record must be the interval in minutes; export it again")
    return _MeterChannel(nmi=row[1], suffix=row[4], unit=row[7], step_min=int(row[8]))


def _read_values(row: list[str], channel: _MeterChannel, place: str) -> list[str]:
    """Return the values of a 300 record, which are all empty if its quality says that there are no data."""
    count = _DAY_MIN // channel.step_min
    values = row[2 : 2 + count]
    quality = cell_at(row, 2 + count)
    if len(values) < count or is_number(quality) or any(value[:1].isalpha() for value in values):
        raise InvalidInput(
            f"{place}: it does not hold the {count} values that its 200 record announces; export it again"
        )
    return [""] * count if quality.startswith(_NO_DATA) else values
