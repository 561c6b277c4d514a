"""A series as its file holds it, in the product's units, with an account of how it was read."""

import datetime as dt
import re
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from dercosim.models.arrays import Floats, Ints
from dercosim.models.clock import DAY_S
from dercosim.scenarios.errors import Refusal
from dercosim.scenarios.keys.fields import duration_text, seconds
from dercosim.scenarios.keys.sources import Panels, Series, listed
from dercosim.scenarios.readers import sun
from dercosim.scenarios.readers.clashes import check_clock, check_twins
from dercosim.scenarios.readers.meters import looks_cumulative, metered
from dercosim.scenarios.readers.selection import Catalogue, Selection
from dercosim.scenarios.readers.stamps import Stamps
from dercosim.scenarios.readers.tables import Recent, Table, read_table
from dercosim.scenarios.readers.text import folded, some
from dercosim.scenarios.readers.timeline import Timeline, timed_periods
from dercosim.scenarios.readers.track import Track
from dercosim.scenarios.readers.units import Quantity, Unit, settle_unit
from dercosim.scenarios.readers.zones import local, to_wall

_PLACEHOLDERS = -999, -9999, -9999.9, -99999, -999.9


@dataclass(frozen=True)
class Record:
    label: str
    layout: str
    column: str
    times: str  # the columns of times, and what they mark
    zone: str
    zone_origin: str
    unit: Unit  # of the file
    track: Track  # in kW, per kWh, per unit or in W/m², before `scale` and with no gap filled
    notes: list[str]
    is_per_unit: bool


def length_text(length_s: int) -> str:
    return duration_text(dt.timedelta(seconds=int(length_s)))


class Library:
    """Reads each file once. `zone` is that of stamps for which neither the file nor a key names one."""

    def __init__(self, zone: str | None, currency: str = "") -> None:
        self._zone, self._currency, self._recent = zone, currency, Recent()
        self._catalogues: dict[object, Catalogue | Refusal] = {}
        self._last: tuple[Stamps, tuple[str, bool], Timeline] | None = None

    def read(self, source: Series, quantity: Quantity | None) -> Record:
        """Raises a Refusal with every reason that can be found at once."""
        catalogue = self._catalogue(source)
        table, where = catalogue.table, {name: listed(labels) for name, labels in (source.where or {}).items()}
        reasons: list[str] = []
        try:
            zone, origin = self._zone_of(table, source)
        except Refusal as refusal:
            reasons += refusal.args
        try:
            names: list[str | None] = [*listed(source.column)] or [None]
            selections = [selection for name in names for selection in catalogue.select(name, where)]
            label = f"{table.label} ({' + '.join(table.names[each.column] for each in selections)})"
            units = [
                settle_unit(label, source.unit, catalogue.unit(each), quantity, self._currency) for each in selections
            ]
            if len({each.kind == "price" for each in units}) > 1:
                raise Refusal(f"{label} adds prices to other values; check `column`")
        except Refusal as refusal:
            reasons += refusal.args
        if reasons:
            raise Refusal(*reasons)

        notes: list[str] = []
        stamp = "end" if _marks_end(table, source) else "start"
        tracks = [self._track(catalogue, *each, source, zone, notes) for each in zip(selections, units, strict=True)]
        track, unit = reduce(add, tracks), units[0]
        if not track.values.size:
            raise Refusal(f"{label} has no values; check `column`")
        is_sunlit = unit.kind == "irradiance" and (quantity is not None or source.panels is not None)
        if is_sunlit:
            track = self._sunlit(catalogue, selections[0], track, source, zone, notes)
        elif source.panels:
            raise Refusal(f"{label} is in {unit.text}, not in W/m2; leave `panels` out")
        labels = dict.fromkeys(label for each in selections for labels in each.where.values() for label in labels)
        column = " + ".join(dict.fromkeys(table.names[each.column] for each in selections))
        column += f" of {some(labels)}" * bool(labels)
        marks = "the readings" if source.cumulative else f"each interval's {stamp}"
        times = f"{' and '.join(name or 'an unnamed column' for name in table.time_names)}, marking {marks}"
        notes = list(dict.fromkeys(notes))
        return Record(
            table.label,
            table.layout.name,
            column,
            times,
            zone,
            origin,
            unit,
            track,
            notes,
            is_sunlit or unit.kind == "pu",
        )

    def _catalogue(self, source: Series) -> Catalogue:
        assert source.file is not None
        key = source.file, source.sheet, tuple(listed(source.time)), source.date_order
        if key not in self._catalogues:
            try:
                self._catalogues[key] = Catalogue(read_table(*key, self._recent))
            except Refusal as refusal:
                self._catalogues[key] = refusal
        if isinstance(catalogue := self._catalogues[key], Refusal):
            raise catalogue
        return catalogue

    def _zone_of(self, table: Table, source: Series) -> tuple[str, str]:
        """The zone, and who says so."""
        stamps = table.stamps
        if stamps.offset_s is not None:
            if not (bare := np.isnan(stamps.offset_s)).any():
                return source.zone or self._zone or "UTC", "offsets"
            if not table.zone and not source.zone:
                place = table.cells.place(int(bare.argmax()))
                raise Refusal(f"{place}: this time has no offset, and others have; set `zone` for those without")
        if source.zone and table.zone and table.zone_is_sure:
            days = np.arange(stamps.wall_s.min(), stamps.wall_s.max() + 1, 7 * DAY_S)
            if (to_wall(days, source.zone) != to_wall(days, table.zone)).any():
                raise Refusal(f"{table.label} is on the clock of {table.zone}, not {source.zone}; leave `zone` out")
        for zone, origin in (source.zone, "key"), (table.zone, "file"), (self._zone, "scenario"):
            if zone:
                return zone, origin
        raise Refusal(
            f"{table.label} does not say which clock its times are on; set `zone`, as in Europe/Madrid or UTC+1"
        )

    def _timeline(self, stamps: Stamps, zone: str, marks_end: bool) -> Timeline:
        """The series of one table, and of similar files, mostly share theirs."""
        last = self._last
        if last and last[1] == (zone, marks_end):
            pairs = ((getattr(each, part) for each in (last[0], stamps)) for part in ("wall_s", "offset_s", "length_s"))
            if last[0] is stamps or all(np.array_equal(*pair) for pair in pairs):
                return last[2]
        self._last = stamps, (zone, marks_end), Timeline.of(stamps, zone, marks_end=marks_end)
        return self._last[2]

    def _rows(
        self, catalogue: Catalogue, selection: Selection, source: Series, zone: str, notes: list[str]
    ) -> tuple[Timeline, Floats]:
        """The intervals, and the value of each as the file has it."""
        table, values = catalogue.table, catalogue.numbers(selection, source.decimal)
        stamps = table.stamps if selection.rows is None else table.stamps.take(selection.rows)
        rows = np.arange(len(values)) if selection.rows is None else selection.rows
        broken = rows[:0]
        try:
            if stamps.period is not None:
                stamps, broken = timed_periods(stamps, np.isfinite(values), zone)
                assert stamps.length_s is not None
                broken, real = rows[broken], np.flatnonzero(stamps.length_s > 0)
                stamps, rows, values = stamps.take(real), rows[real], values[real]
            marks_end = _marks_end(table, source)
            timeline = self._timeline(stamps, zone, marks_end)
        except Refusal as refusal:
            raise Refusal(f"{table.label} {refusal}") from None
        if broken.size and table.layout.whole_days:
            file = table.cells.files[table.cells.file_numbers()[broken[0]]]
            raise Refusal(f"{file} does not hold every period of its day; download it again")
        if count := timeline.twins.shape[1]:
            check_twins(catalogue, timeline, rows, values, zone)
            moved = None if source.cumulative else timeline.restamped()
            fate = "stand for the intervals that are missing after them" if moved else "count once"
            notes.append(
                f"rows that repeat others {fate}: {count:,}, from {table.cells.place(rows[timeline.twins[0, 0]])}"
            )
            timeline = moved or timeline
        notes += check_clock(table, source, timeline, rows, values, zone)
        if not (source.cumulative or source.stamp or marks_end) and stamps.length_s is None:
            first_s, last_s = stamps.wall_s[timeline.rows[[0, -1]]] % DAY_S
            if not last_s and first_s == timeline.ends[0] - timeline.starts[0]:
                notes.append(
                    "its stamps run from one step after midnight to midnight, so they may mark ends; set `stamp`"
                )
        values = values[timeline.rows]
        return timeline, values if source.blank is None else np.where(np.isnan(values), source.blank, values)

    def _track(
        self, catalogue: Catalogue, selection: Selection, unit: Unit, source: Series, zone: str, notes: list[str]
    ) -> Track:
        label, (timeline, values) = catalogue.table.label, self._rows(catalogue, selection, source, zone, notes)
        if unit.kind != "price" and (lowest := np.fmin.reduce(values)) in _PLACEHOLDERS:
            notes.append(
                f"it holds {lowest:g}, which is taken as a value; if that marks a missing one, empty those cells"
            )
        if source.cumulative:
            if unit.kind != "energy":
                raise Refusal(
                    f"a cumulative meter counts in Wh, kWh or MWh, not {unit.text}; check `unit` and `cumulative`"
                )
            stamps = catalogue.table.stamps
            has_ranges = stamps.length_s is not None or stamps.period is not None
            if has_ranges and not source.stamp:
                raise Refusal(f'{label} has a reading for each interval; set `stamp` to "start" or "end" to say when')
            read_at = timeline.ends if has_ranges and source.stamp == "end" else timeline.starts
            track, resets, wrong = metered(read_at, unit.factor * values, seconds(source.max_gap))
            for times, what in (resets, "the meter restarts at {}"), (wrong, "readings out of line are left out at {}"):
                notes += [what.format(_times_text(times, zone))] if times.size else []
            return track
        if unit.kind == "energy" and source.cumulative is None and looks_cumulative(values):
            raise Refusal(
                f"{label} hardly ever falls, like a meter's readings; "
                "set `cumulative` to true if they are, or to false for the energy in each interval"
            )
        if (changes := timeline.changes).size:
            before, after = (length_text((timeline.ends - timeline.starts)[changes[0] + side]) for side in (-1, 0))
            notes.append(
                f"its step changes from {before} to {after} at {_times_text(timeline.starts[changes], zone, 1)}"
            )
        per_hour = 3600 / (timeline.ends - timeline.starts) if unit.kind == "energy" else 1
        return Track.of(timeline.starts, timeline.ends, unit.factor * values * per_hour)

    def _sunlit(
        self, catalogue: Catalogue, selection: Selection, track: Track, source: Series, zone: str, notes: list[str]
    ) -> Track:
        table, panels = catalogue.table, source.panels or Panels()
        in_plane = re.search(table.layout.in_plane, folded(table.names[selection.column]))
        if in_plane and panels.tilt is not None:
            raise Refusal(f"{table.label} has the irradiance on the panels' plane already; leave `panels.tilt` out")
        if not in_plane and source.panels is None:
            raise Refusal(
                f"{table.label} does not say on which plane its irradiance falls; if it is horizontal, set `panels` "
                "to their tilt, azimuth, latitude and longitude, and if it is the panels' own, to {}"
            )
        air, wind = table.layout.weather or (None, None)
        weather = []
        for name, usual in (panels.temperature or air, sun.AIR_C), (wind, sun.WIND_M_S):
            values = np.full(len(track.starts), usual)
            if name:
                column = catalogue.select(name, {table.names[at]: each for at, each in selection.where.items()})[0]
                timeline, values = self._rows(catalogue, replace(column, rows=selection.rows), source, zone, [])
                values = Track.of(timeline.starts, timeline.ends, values).means(track.starts, track.ends)
            weather.append(values)
        if not (panels.temperature or air):
            notes.append(
                f"PV power is worked out for air at {sun.AIR_C:g} °C; `panels.temperature` names a column of it"
            )
        elif np.fmax.reduce(weather[0]) > 100:
            raise Refusal(f"{table.label} has air temperatures above 100; give `panels.temperature` in °C")
        return sun.pv_profile(table.label, track, panels, *weather)


def _marks_end(table: Table, source: Series) -> bool:
    if source.cumulative or table.stamps.length_s is not None or table.stamps.period is not None:
        return False
    return source.stamp == "end" if source.stamp else table.marks_end or table.stamps.closes_days


def _times_text(times: Ints, zone: str, most: int = 3) -> str:
    return ", ".join(local(time, zone) for time in times[:most]) + f" and {len(times) - most:,} more" * (
        len(times) > most
    )
