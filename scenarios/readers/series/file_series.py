"""A series as its file holds it, in the product's units, with an account of how it was read."""

import datetime as dt
import re
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from dercosim.models.clock import DAY_S
from dercosim.models.numerics.arrays import Floats, Ints
from dercosim.scenarios.keys.fields import duration_text, seconds
from dercosim.scenarios.keys.sources import Series, listed
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series import pv_power
from dercosim.scenarios.readers.series.meters import looks_cumulative, metered
from dercosim.scenarios.readers.series.selection import Catalogue, Selection
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.series.units import Quantity, Unit, parse_unit, settle_unit
from dercosim.scenarios.readers.tables.series_table import Recent, SeriesTable, read_table
from dercosim.scenarios.readers.text import some
from dercosim.scenarios.readers.times.clashes import check_clock, check_twins
from dercosim.scenarios.readers.times.file_zones import FileZone, Origin, settle_zone
from dercosim.scenarios.readers.times.repeats import Repeat, daily_timeline
from dercosim.scenarios.readers.times.stamps import Stamps
from dercosim.scenarios.readers.times.timeline import Timeline, timed_periods
from dercosim.scenarios.readers.times.zones import local

_PLACEHOLDERS = -999, -9999, -9999.9, -99999, -999.9


@dataclass(frozen=True)
class FileSeries:
    label: str
    layout: str
    column: str
    times: str  # the columns of times, and what they mark
    zone: str
    zone_origin: Origin
    unit: Unit  # of the file
    track: Track  # in kW, per kWh, per unit or in W/m², before `scale` and with no gap filled
    notes: list[str]
    is_per_unit: bool
    repeat: Repeat | None  # if the track is one nominal day or year


@dataclass(frozen=True)
class _Term:
    """One of the columns whose sum is a series."""

    catalogue: Catalogue
    selection: Selection
    unit: Unit
    clock: FileZone

    @property
    def name(self) -> str:
        return self.catalogue.table.names[self.selection.column]


def length_text(length_s: int) -> str:
    return duration_text(dt.timedelta(seconds=int(length_s)))


class Library:
    """Reads each file once. `zone` is that of stamps for which neither the file nor a key names one."""

    def __init__(self, zone: str | None, currency: str = "") -> None:
        self._zone, self._currency, self._recent = zone, currency, Recent()
        self._catalogues: dict[object, Catalogue | InvalidInput] = {}
        self._last: tuple[Stamps, tuple[str, bool], Timeline] | None = None

    def read(self, source: Series, quantity: Quantity | None) -> FileSeries:
        """Raises a Refusal with every reason that can be found at once."""
        notes: list[str] = []
        terms = self._terms(source, quantity, notes)
        first = terms[0]
        table, unit = first.catalogue.table, first.unit
        label = f"{table.label} ({' + '.join(term.name for term in terms)})"
        if len({term.unit.kind == "price" for term in terms}) > 1:
            raise InvalidInput(f"{label} adds prices to other values; check `column`")

        track = reduce(add, [self._track(term, source, notes) for term in terms])
        if not track.values.size:
            raise InvalidInput(f"{label} has no values; check `column`")
        is_sunlit = unit.kind == "irradiance" and (quantity is not None or source.panels is not None)
        if is_sunlit:
            track = self._sunlit(first, track, source, notes)
        elif source.panels:
            raise InvalidInput(f"{label} is in {unit.text}, not in W/m2; leave `panels` out")
        labels = dict.fromkeys(label for term in terms for labels in term.selection.where.values() for label in labels)
        column = " + ".join(dict.fromkeys(term.name for term in terms))
        column += f" of {some(labels)}" * bool(labels)
        time_names = " and ".join(name or "an unnamed column" for name in table.time_names)
        if table.layout.note and source.zone is None:
            notes.append(table.layout.note)
        return FileSeries(
            label=table.label,
            layout=table.layout.name,
            column=column,
            times=f"{time_names}, marking {_marked(table, source)}",
            zone=first.clock.zone,
            zone_origin=first.clock.origin,
            unit=unit,
            track=track,
            notes=list(dict.fromkeys(notes)),
            is_per_unit=is_sunlit or unit.kind == "pu",
            repeat=first.clock.repeat,
        )

    def _terms(self, source: Series, quantity: Quantity | None, notes: list[str]) -> list[_Term]:
        where = {name: listed(labels) for name, labels in (source.where or {}).items()}
        names: list[str | None] = [*listed(source.column)] or [None]
        terms: list[_Term] = []
        for name in names:
            catalogue = self._catalogue(source, self._catalogue(source, 0).part_of(name))
            reasons: list[str] = []
            try:
                clock = settle_zone(catalogue.table, source.zone, self._zone)
            except InvalidInput as invalid:
                reasons += invalid.args
            try:
                selections = catalogue.select(name, where)
                units = [self._unit(catalogue, selection, source, quantity, notes) for selection in selections]
            except InvalidInput as invalid:
                reasons += invalid.args
            if reasons:
                raise InvalidInput(*reasons)
            notes += clock.notes
            for selection, unit in zip(selections, units, strict=True):
                terms.append(_Term(catalogue=catalogue, selection=selection, unit=unit, clock=clock))
        return terms

    def _unit(
        self, catalogue: Catalogue, selection: Selection, source: Series, quantity: Quantity | None, notes: list[str]
    ) -> Unit:
        """A title is prose, so the `unit` key may overrule it. It may not contradict a heading."""
        name = catalogue.table.names[selection.column]
        own = catalogue.unit(selection)
        key = source.unit
        if own is None and not re.search(r"[(\[]", name) and (titled := catalogue.titled_unit(selection)):
            if key is None:
                key = titled.text
            elif (given := parse_unit(key)) and not given.agrees(titled):
                notes.append(f"it is read in {key}, as `unit` says, though its title says {titled.text}")
        return settle_unit(f"{catalogue.table.label} ({name})", key, own, quantity, self._currency, name)

    def _catalogue(self, source: Series, part: int) -> Catalogue:
        assert source.file is not None
        key = source.file, source.sheet, tuple(listed(source.time)), source.date_order, part
        if key not in self._catalogues:
            try:
                self._catalogues[key] = Catalogue(read_table(*key, self._recent))
            except InvalidInput as invalid:
                self._catalogues[key] = invalid
        if isinstance(catalogue := self._catalogues[key], InvalidInput):
            raise catalogue
        return catalogue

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
            if table.repeats == "day" and not source.cumulative:
                timeline = daily_timeline(timeline, stamps, marks_end=marks_end)
        except InvalidInput as invalid:
            raise InvalidInput(f"{table.label} {invalid}") from None
        if broken.size and table.layout.whole_days:
            file = table.cells.files[table.cells.file_numbers()[broken[0]]]
            raise InvalidInput(f"{file} does not hold every period of its day; download it again")
        if count := timeline.twins.shape[1]:
            check_twins(catalogue, timeline, rows, values, zone)
            moved = None if source.cumulative else timeline.restamped()
            fate = "stand for the intervals that are missing after them" if moved else "count once"
            notes.append(
                f"rows that repeat others {fate}: {count:,}, from {table.cells.place(rows[timeline.twins[0, 0]])}"
            )
            timeline = moved or timeline
        notes += check_clock(table, source, timeline, rows, values, zone)
        is_untold = not (source.cumulative or source.stamp) and stamps.length_s is None
        if is_untold:
            notes += table.stamp_notes
        if is_untold and table.layout.centred:
            timeline = timeline.centred(zone)
        elif is_untold and not marks_end:
            first_s, last_s = stamps.wall_s[timeline.rows[[0, -1]]] % DAY_S
            if not last_s and first_s == timeline.ends[0] - timeline.starts[0]:
                notes.append(
                    "its stamps run from one step after midnight to midnight, so they may mark ends; set `stamp`"
                )
        values = values[timeline.rows]
        return timeline, values if source.blank is None else np.where(np.isnan(values), source.blank, values)

    def _track(self, term: _Term, source: Series, notes: list[str]) -> Track:
        catalogue, unit, zone = term.catalogue, term.unit, term.clock.zone
        label = catalogue.table.label
        timeline, values = self._rows(catalogue, term.selection, source, zone, notes)
        if unit.kind != "price" and (lowest := np.fmin.reduce(values)) in _PLACEHOLDERS:
            notes.append(
                f"it holds {lowest:g}, which is taken as a value; if that marks a missing one, empty those cells"
            )
        if source.cumulative:
            if unit.kind != "energy":
                raise InvalidInput(
                    f"a cumulative meter counts in Wh, kWh or MWh, not {unit.text}; check `unit` and `cumulative`"
                )
            stamps = catalogue.table.stamps
            has_ranges = stamps.length_s is not None or stamps.period is not None
            if has_ranges and not source.stamp:
                raise InvalidInput(
                    f'{label} has a reading for each interval; set `stamp` to "start" or "end" to say when'
                )
            read_at = timeline.ends if has_ranges and source.stamp == "end" else timeline.starts
            track, resets, wrong = metered(read_at, unit.factor * values, seconds(source.max_gap))
            for times, what in (resets, "the meter restarts at {}"), (wrong, "readings out of line are left out at {}"):
                notes += [what.format(_times_text(times, zone))] if times.size else []
            return track
        if unit.kind == "energy" and source.cumulative is None and looks_cumulative(values):
            raise InvalidInput(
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

    def _sunlit(self, term: _Term, track: Track, source: Series, notes: list[str]) -> Track:
        table, layout = term.catalogue.table, term.catalogue.table.layout
        panels = pv_power.placed_panels(table, term.name, source.panels)
        air, wind = (name if term.catalogue.headings.find(name) else None for name in layout.weather or ("", ""))
        air = panels.temperature or air
        air_c = self._weather(term, air, track, source) if air else np.full(len(track.starts), pv_power.AIR_C)
        wind_m_s = self._weather(term, wind, track, source) if wind else np.full(len(track.starts), pv_power.WIND_M_S)
        if not air:
            notes.append(
                f"PV power is worked out for air at {pv_power.AIR_C:g} °C; `panels.temperature` names a column of it"
            )
        elif np.fmax.reduce(air_c) > 100:
            raise InvalidInput(f"{table.label} has air temperatures above 100; give `panels.temperature` in °C")
        if layout.sampled_s and layout.station.sample_s is None and panels.tilt is not None:
            notes.append("it does not say when in each hour it was sampled, so the sun is put at the half hour")
        return pv_power.pv_profile(table.label, track, panels, air_c, wind_m_s, layout.station.sample_s)

    def _weather(self, term: _Term, name: str, track: Track, source: Series) -> Floats:
        """Another column's mean in each interval of a track."""
        catalogue, selection = term.catalogue, term.selection
        where = {catalogue.headings.spelling(at): labels for at, labels in selection.where.items()}
        column = replace(catalogue.select(name, where)[0], rows=selection.rows)
        timeline, values = self._rows(catalogue, column, source, term.clock.zone, [])
        return Track.of(timeline.starts, timeline.ends, values).means(track.starts, track.ends)


def _marked(table: SeriesTable, source: Series) -> str:
    if source.cumulative:
        return "the readings"
    if table.layout.centred and not source.stamp:
        return "each interval's middle"
    return f"each interval's {'end' if _marks_end(table, source) else 'start'}"


def _marks_end(table: SeriesTable, source: Series) -> bool:
    if source.cumulative or table.stamps.length_s is not None or table.stamps.period is not None:
        return False
    return source.stamp == "end" if source.stamp else table.marks_end or table.stamps.closes_days


def _times_text(times: Ints, zone: str, most: int = 3) -> str:
    return ", ".join(local(time, zone) for time in times[:most]) + f" and {len(times) - most:,} more" * (
        len(times) > most
    )
