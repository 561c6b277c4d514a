"""Which clock a table's stamps are on, and who says so."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dercosim.models.clock import DAY_S
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.tables.series_table import SeriesTable
from dercosim.scenarios.readers.times.repeats import Repeat, year_of
from dercosim.scenarios.readers.times.zones import NEVER, from_wall, offset_zone, standard_offset_s, to_wall

Origin = Literal["offsets", "key", "file", "second column", "scenario", "none"]


@dataclass(frozen=True)
class FileZone:
    zone: str  # in which the stamps are read
    origin: Origin
    repeat: Repeat | None
    notes: list[str]


def assumed_note(zone: str) -> str:
    return f"it names no zone, so its times are taken to be in {zone}"


def settle_zone(table: SeriesTable, key: str | None, scenario_zone: str | None) -> FileZone:
    zone, origin = _zone_and_origin(table, key, scenario_zone)
    notes = []
    if origin == "key" and table.zone and standard_offset_s(zone) != standard_offset_s(table.zone):
        notes.append(f"its times are read in {zone}, as `zone` says, though the file points to {table.zone}")
    if table.repeats and origin == "offsets":
        assert table.stamps.offset_s is not None
        zone = offset_zone(int(table.stamps.offset_s[0]))
    standard = offset_zone(standard_offset_s(zone))
    if origin == "scenario" and (table.repeats == "year" or table.keeps_standard_time):
        zone = standard
        notes.append(f"{assumed_note(zone)}, the standard time of time.zone; if they are not, set `zone`")
    elif origin == "scenario" and table.repeats is None:
        notes.append(f"{assumed_note(zone)}, from time.zone; if they are not, set `zone`")

    if table.repeats is None:
        return FileZone(zone=zone, origin=origin, repeat=None, notes=notes)
    if table.repeats == "day":
        repeat = Repeat("day", zone)
    else:
        repeat = Repeat("year", standard if table.layout.typical else zone, year_of(table.stamps))
    return FileZone(zone=standard, origin=origin, repeat=repeat, notes=notes)


def _zone_and_origin(table: SeriesTable, key: str | None, scenario_zone: str | None) -> tuple[str, Origin]:
    stamps = table.stamps
    if stamps.offset_s is not None:
        if not (bare := np.isnan(stamps.offset_s)).any():
            return key or scenario_zone or "UTC", "offsets"
        if not table.zone and not key:
            place = table.cells.place(int(bare.argmax()))
            raise InvalidInput(f"{place}: this time has no offset, and others have; set `zone` for those without")
    if key and table.zone and table.zone_is_sure:
        days = np.arange(stamps.wall_s.min(), stamps.wall_s.max() + 1, 7 * DAY_S)
        if (to_wall(days, key) != to_wall(days, table.zone)).any():
            raise InvalidInput(f"{table.label} is on the clock of {table.zone}, not {key}; leave `zone` out")
    if key:
        return key, "key"
    if table.zone:
        return table.zone, "file"
    if zone := _zone_by_second_column(table, scenario_zone):
        return zone, "second column"
    if scenario_zone:
        return scenario_zone, "scenario"
    if table.repeats == "day":
        return "UTC", "none"
    raise InvalidInput(
        f"{table.label} does not say which clock its times are on; set `zone`, as in Europe/Madrid or UTC+1"
    )


def _zone_by_second_column(table: SeriesTable, scenario_zone: str | None) -> str | None:
    """A second column with the same times on a known clock shows the first one's. A local time is the scenario's."""
    second = table.second_times
    if second is None:
        return None
    wall_s = table.stamps.wall_s
    if second.stamps.offset_s is not None and not np.isnan(second.stamps.offset_s).any():
        early_s = late_s = second.stamps.wall_s - second.stamps.offset_s.astype(np.int64)
    elif zone := second.zone or (scenario_zone if second.is_local else None):
        early_s = from_wall(second.stamps.wall_s, zone)
        late_s = from_wall(second.stamps.wall_s, zone, late=True)
    else:
        return None
    real = early_s != NEVER
    if not real.any() or (second.zone is None and second.is_local and np.array_equal(wall_s, second.stamps.wall_s)):
        return None
    early_s, late_s, wall_s = early_s[real], late_s[real], wall_s[real]
    for zone in filter(None, (scenario_zone, second.zone, offset_zone(int(np.median(wall_s - early_s))))):
        if ((to_wall(early_s, zone) == wall_s) | (to_wall(late_s, zone) == wall_s)).all():
            return zone
    raise InvalidInput(
        f"{table.label} has times under {table.time_names[0]!r} that {second.name!r} shows to be on an unknown clock; "
        f"set `time` to {second.name!r}"
    )
