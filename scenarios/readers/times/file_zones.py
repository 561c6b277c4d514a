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
    """The zone of a table's stamps, where that knowledge comes from, and how the table repeats if it does."""

    zone: str  # in which the stamps are read
    origin: Origin
    repeat: Repeat | None
    notes: list[str]


def assumed_zone_note(zone: str) -> str:
    return f"it names no zone, so its times are taken to be in {zone}"


def resolve_zone(table: SeriesTable, zone_key: str | None, scenario_zone: str | None) -> FileZone:
    """Return the zone in which to read a table, given the series' `zone` key and the scenario's own zone."""
    zone, origin = _zone_and_origin(table, zone_key, scenario_zone)
    notes = []
    if origin == "key" and table.zone and standard_offset_s(zone) != standard_offset_s(table.zone):
        notes.append(f"its times are read in {zone}, as `zone` says, though the file points to {table.zone}")
    if table.repeats and origin == "offsets":
        assert table.stamps.offset_s is not None
        zone = offset_zone(int(table.stamps.offset_s[0]))
    standard = offset_zone(standard_offset_s(zone))
    if origin == "scenario" and (table.repeats == "year" or table.keeps_standard_time):
        zone = standard
        notes.append(f"{assumed_zone_note(zone)}, the standard time of time.zone; if they are not, set `zone`")
    elif origin == "scenario" and table.repeats is None:
        notes.append(f"{assumed_zone_note(zone)}, from time.zone; if they are not, set `zone`")

    if table.repeats is None:
        return FileZone(zone=zone, origin=origin, repeat=None, notes=notes)
    if table.repeats == "day":
        repeat = Repeat(period="day", zone=zone)
    else:
        repeat = Repeat(period="year", zone=standard if table.layout.typical else zone, year=year_of(table.stamps))
    return FileZone(zone=standard, origin=origin, repeat=repeat, notes=notes)


def _zone_and_origin(table: SeriesTable, zone_key: str | None, scenario_zone: str | None) -> tuple[str, Origin]:
    """Return the zone from the first source that names one, and which source that is."""
    stamps = table.stamps
    if stamps.offset_s is not None:
        lacks_offset = np.isnan(stamps.offset_s)
        if not lacks_offset.any():
            return zone_key or scenario_zone or "UTC", "offsets"
        if not table.zone and not zone_key:
            place = table.cells.place(int(lacks_offset.argmax()))
            raise InvalidInput(f"{place}: this time has no offset, and others have; set `zone` for those without")
    if zone_key and table.zone and table.zone_is_sure:
        days = np.arange(stamps.wall_s.min(), stamps.wall_s.max() + 1, 7 * DAY_S)
        if (to_wall(days, zone_key) != to_wall(days, table.zone)).any():
            raise InvalidInput(f"{table.label} is on the clock of {table.zone}, not {zone_key}; leave `zone` out")
    if zone_key:
        return zone_key, "key"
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
    """Return the zone that a second column shows, by having the same times on a known clock.

    A column of local time counts as being on the scenario's clock.
    """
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
    is_only_a_copy = second.zone is None and second.is_local and np.array_equal(wall_s, second.stamps.wall_s)
    if not real.any() or is_only_a_copy:
        return None
    early_s = early_s[real]
    late_s = late_s[real]
    wall_s = wall_s[real]
    fixed_offset = offset_zone(int(np.median(wall_s - early_s)))
    for zone in filter(None, (scenario_zone, second.zone, fixed_offset)):
        if ((to_wall(early_s, zone) == wall_s) | (to_wall(late_s, zone) == wall_s)).all():
            return zone
    raise InvalidInput(
        f"{table.label} has times under {table.time_names[0]!r} that {second.name!r} shows to be on an unknown clock; "
        f"set `time` to {second.name!r}"
    )
