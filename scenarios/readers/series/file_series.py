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
from dercosim.scenarios.readers.series.meters import looks_cumulative, meter_power
from dercosim.scenarios.readers.series.selection import Catalogue, Selection
from dercosim.scenarios.readers.series.temperatures import (
    leading_temperature_unit,
    parse_temperature_unit,
    resolve_temperature_unit,
)
from dercosim.scenarios.readers.series.track import Track
from dercosim.scenarios.readers.series.units import Quantity, Unit, parse_unit, resolve_unit
from dercosim.scenarios.readers.tables.headings import AIR_TEMPERATURE
from dercosim.scenarios.readers.tables.series_table import LastResultCache, SeriesTable, read_table
from dercosim.scenarios.readers.text import some
from dercosim.scenarios.readers.times.clashes import check_clock, check_duplicates
from dercosim.scenarios.readers.times.file_zones import FileZone, Origin, resolve_zone
from dercosim.scenarios.readers.times.repeats import Repeat, daily_timeline
from dercosim.scenarios.readers.times.stamps import Stamps
from dercosim.scenarios.readers.times.timeline import Timeline, period_stamps
from dercosim.scenarios.readers.times.zones import local_time_text

_PLACEHOLDERS = -999, -9999, -9999.9, -99999, -999.9


@dataclass(frozen=True)
class FileSeries:
    """A series on its file's own intervals, and what was found or assumed in reading it."""

    label: str
    layout: str
    column: str
    times: str  # the columns of times, and what they mark
    zone: str
    zone_origin: Origin
    unit: Unit  # of the file
    track: Track  # in kW, per kWh, per unit, in W/m² or in °C, before `scale` and with no gap filled
    notes: list[str]
    is_per_unit: bool
    repeat: Repeat | None  # if the track is one nominal day or year


@dataclass(frozen=True)
class _Term:
    """One of the columns whose sum is a series."""

    catalogue: Catalogue
    selection: Selection
    unit: Unit
    file_zone: FileZone

    @property
    def name(self) -> str:
        return self.catalogue.table.names[self.selection.column]


def length_text(length_s: int) -> str:
    """Return a length of time as a scenario would spell it, such as 15min."""
    return duration_text(dt.timedelta(seconds=int(length_s)))


@dataclass(frozen=True)
class _CachedTimeline:
    """A timeline, and the arguments from which it was made."""

    stamps: Stamps
    zone: str
    marks_end: bool
    timeline: Timeline

    def matches(self, stamps: Stamps, zone: str, marks_end: bool) -> bool:
        """Return whether these arguments would give the same timeline."""
        if zone != self.zone or marks_end != self.marks_end:
            return False
        return stamps is self.stamps or all(
            np.array_equal(getattr(stamps, name), getattr(self.stamps, name))
            for name in ("wall_s", "offset_s", "length_s")
        )


class FileSeriesReader:
    """A reader of series from files, which parses each file only once.

    `zone` is that of stamps for which neither the file nor a key names one. Methods that take `notes` add to that list.
    """

    def __init__(self, zone: str | None, currency: str = "") -> None:
        self._zone = zone
        self._currency = currency
        self._cache = LastResultCache()
        self._catalogues: dict[object, Catalogue | InvalidInput] = {}
        self._last_timeline: _CachedTimeline | None = None

    def read(self, source: Series, quantity: Quantity | None) -> FileSeries:
        """Return the series that the keys name. InvalidInput is raised with every reason that can be found at once."""
        notes: list[str] = []
        terms = self._terms(source, quantity, notes)
        first = terms[0]
        table = first.catalogue.table
        unit = first.unit
        label = f"{table.label} ({' + '.join(term.name for term in terms)})"
        if len({term.unit.kind == "price" for term in terms}) > 1:
            raise InvalidInput(f"{label} adds prices to other values; check `column`")
        if unit.kind == "temperature" and len(terms) > 1:
            raise InvalidInput(f"{label} adds up temperatures; name one `column`")
        if unit.offset and source.scale != 1:
            raise InvalidInput(f"{label} is in {unit.text}, which is converted to °C; leave `scale` out")

        track = reduce(add, [self._track(term, source, notes) for term in terms])
        if not track.values.size:
            raise InvalidInput(f"{label} has no values; check `column`")
        needs_pv_model = unit.kind == "irradiance" and (quantity is not None or source.panels is not None)
        if needs_pv_model:
            track = self._pv_track(first, track, source, notes)
        elif source.panels:
            raise InvalidInput(f"{label} is in {unit.text}, not in W/m2; leave `panels` out")

        time_names = " and ".join(name or "an unnamed column" for name in table.time_names)
        if table.layout.note and source.zone is None:
            notes.append(table.layout.note)
        return FileSeries(
            label=table.label,
            layout=table.layout.name,
            column=_columns_text(terms),
            times=f"{time_names}, marking {_stamp_meaning(table, source)}",
            zone=first.file_zone.zone,
            zone_origin=first.file_zone.origin,
            unit=unit,
            track=track,
            notes=list(dict.fromkeys(notes)),
            is_per_unit=needs_pv_model or unit.kind == "pu",
            repeat=first.file_zone.repeat,
        )

    def _terms(self, source: Series, quantity: Quantity | None, notes: list[str]) -> list[_Term]:
        """Return the columns that a series sums, each with its rows, its unit and its zone."""
        where = {name: listed(labels) for name, labels in (source.where or {}).items()}
        names: list[str | None] = [*listed(source.column)] or [self._default_column(source, quantity)]
        terms: list[_Term] = []
        for name in names:
            subtable = self._catalogue(source, subtable=0).subtable_of(name)
            catalogue = self._catalogue(source, subtable)
            reasons: list[str] = []
            try:
                file_zone = resolve_zone(catalogue.table, source.zone, self._zone)
            except InvalidInput as invalid:
                reasons += invalid.args
            try:
                selections = catalogue.select(name, where)
                units = [self._unit(catalogue, selection, source, quantity, notes) for selection in selections]
            except InvalidInput as invalid:
                reasons += invalid.args
            if reasons:
                raise InvalidInput(*reasons)
            notes += file_zone.notes
            for selection, unit in zip(selections, units, strict=True):
                terms.append(_Term(catalogue=catalogue, selection=selection, unit=unit, file_zone=file_zone))
        return terms

    def _default_column(self, source: Series, quantity: Quantity | None) -> str | None:
        """Return the air's temperature if a temperature is wanted and the table has it, or None for its main column."""
        if quantity != "temperature":
            return None
        return AIR_TEMPERATURE if self._catalogue(source, subtable=0).headings.find(AIR_TEMPERATURE) else None

    def _unit(
        self, catalogue: Catalogue, selection: Selection, source: Series, quantity: Quantity | None, notes: list[str]
    ) -> Unit:
        """Return a column's unit. The `unit` key may overrule a title, which is prose, but not a heading."""
        name = catalogue.table.names[selection.column]
        file_unit = catalogue.unit(selection)
        unit_key = source.unit
        if quantity == "temperature" or (quantity is None and _is_temperature(catalogue, selection, unit_key)):
            return _temperature_unit(catalogue, selection, unit_key, notes)
        title_unit = None
        if file_unit is None and not re.search(r"[(\[]", name):
            title_unit = catalogue.title_unit(selection)
        if title_unit and unit_key is None:
            unit_key = title_unit.text
        elif title_unit and unit_key:
            key_unit = parse_unit(unit_key)
            if key_unit and not key_unit.agrees(title_unit):
                notes.append(_overruled_title_note(unit_key, title_unit))
        return resolve_unit(f"{catalogue.table.label} ({name})", unit_key, file_unit, quantity, self._currency, name)

    def _catalogue(self, source: Series, subtable: int) -> Catalogue:
        """Return the catalogue of a series' table. A table that could not be read raises its error again."""
        assert source.file is not None
        time_names = tuple(listed(source.time))
        key = source.file, source.sheet, time_names, source.date_order, subtable
        if key not in self._catalogues:
            try:
                table = read_table(
                    source.file,
                    sheet=source.sheet,
                    time_names=time_names,
                    date_order=source.date_order,
                    subtable=subtable,
                    cache=self._cache,
                )
                self._catalogues[key] = Catalogue(table)
            except InvalidInput as invalid:
                self._catalogues[key] = invalid
        catalogue = self._catalogues[key]
        if isinstance(catalogue, InvalidInput):
            raise catalogue
        return catalogue

    def _timeline(self, stamps: Stamps, zone: str, marks_end: bool) -> Timeline:
        """Return the stamps' timeline. The last is kept, as series of one table or of similar files mostly share it."""
        if self._last_timeline is None or not self._last_timeline.matches(stamps, zone, marks_end):
            timeline = Timeline.of(stamps, zone, marks_end=marks_end)
            self._last_timeline = _CachedTimeline(stamps=stamps, zone=zone, marks_end=marks_end, timeline=timeline)
        return self._last_timeline.timeline

    def _intervals(
        self, catalogue: Catalogue, selection: Selection, source: Series, zone: str, notes: list[str]
    ) -> tuple[Timeline, Floats]:
        """Return a column's intervals, and the value of each as the file has it."""
        table = catalogue.table
        values = catalogue.numbers(selection, source.decimal)
        stamps = table.stamps if selection.rows is None else table.stamps.take(selection.rows)
        rows = np.arange(len(values)) if selection.rows is None else selection.rows
        incomplete_rows = rows[:0]
        marks_end = _marks_end(table, source)
        try:
            if stamps.period is not None:
                stamps, incomplete = period_stamps(stamps, np.isfinite(values), zone)
                assert stamps.length_s is not None
                incomplete_rows = rows[incomplete]
                within_day = np.flatnonzero(stamps.length_s > 0)
                stamps = stamps.take(within_day)
                rows = rows[within_day]
                values = values[within_day]
            timeline = self._timeline(stamps, zone, marks_end)
            if table.repeats == "day" and not source.cumulative:
                timeline = daily_timeline(timeline, stamps, marks_end=marks_end)
        except InvalidInput as invalid:
            raise InvalidInput(f"{table.label} {invalid}") from None
        if incomplete_rows.size and table.layout.whole_days:
            file = table.cells.files[table.cells.file_numbers()[incomplete_rows[0]]]
            raise InvalidInput(f"{file} does not hold every period of its day; download it again")

        if duplicate_count := timeline.duplicates.shape[1]:
            check_duplicates(catalogue, timeline, rows, values, zone)
            moved = None if source.cumulative else timeline.with_duplicates_in_gaps()
            treatment = "stand for the intervals that are missing after them" if moved else "count once"
            place = table.cells.place(rows[timeline.duplicates[0, 0]])
            notes.append(f"rows that repeat others {treatment}: {duplicate_count:,}, from {place}")
            timeline = moved or timeline
        notes += check_clock(table, source, timeline, rows, values, zone)

        is_meaning_stated = source.cumulative or source.stamp or stamps.length_s is not None
        if not is_meaning_stated:
            notes += table.stamp_notes
            if table.layout.centred:
                timeline = timeline.centre_on_stamps(zone)
            elif not marks_end and _may_mark_ends(stamps, timeline):
                notes.append(
                    "its stamps run from one step after midnight to midnight, so they may mark ends; set `stamp`"
                )
        values = values[timeline.rows]
        if source.blank is not None:
            values = np.where(np.isnan(values), source.blank, values)
        return timeline, values

    def _track(self, term: _Term, source: Series, notes: list[str]) -> Track:
        """Return one column in the product's units. Energies become mean powers."""
        unit = term.unit
        zone = term.file_zone.zone
        timeline, values = self._intervals(term.catalogue, term.selection, source, zone, notes)
        if unit.kind != "price":
            lowest = np.fmin.reduce(values)
            if lowest in _PLACEHOLDERS:
                notes.append(
                    f"it holds {lowest:g}, which is taken as a value; if that marks a missing one, empty those cells"
                )
        if source.cumulative:
            return _meter_track(term, timeline, values, source, notes)
        if unit.kind == "energy" and source.cumulative is None and looks_cumulative(values):
            raise InvalidInput(
                f"{term.catalogue.table.label} hardly ever falls, like a meter's readings; "
                "set `cumulative` to true if they are, or to false for the energy in each interval"
            )
        if timeline.changes.size:
            notes.append(_step_change_note(timeline, zone))
        per_hour = 3600 / (timeline.ends - timeline.starts) if unit.kind == "energy" else 1
        return Track.of(timeline.starts, timeline.ends, unit.factor * values * per_hour + unit.offset)

    def _pv_track(self, term: _Term, track: Track, source: Series, notes: list[str]) -> Track:
        """Return PV power per unit from a track of irradiance, with the weather in the same table if it has any."""
        table = term.catalogue.table
        layout = table.layout
        panels = pv_power.locate_panels(table, term.name, source.panels)
        usual_air, usual_wind = layout.weather or ("", "")
        air = usual_air if term.catalogue.headings.find(usual_air) else None
        air = panels.temperature or air
        wind = usual_wind if term.catalogue.headings.find(usual_wind) else None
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
        """Return the mean of the named column in each interval of a track, from the same rows as `term`."""
        catalogue = term.catalogue
        where = {catalogue.headings.spelling(at): labels for at, labels in term.selection.where.items()}
        selection = replace(catalogue.select(name, where)[0], rows=term.selection.rows)
        timeline, values = self._intervals(catalogue, selection, source, term.file_zone.zone, notes=[])
        return Track.of(timeline.starts, timeline.ends, values).means(track.starts, track.ends)


def _temperature_unit(catalogue: Catalogue, selection: Selection, unit_key: str | None, notes: list[str]) -> Unit:
    """Return the unit of a column of temperatures. The `unit` key may overrule a title, but not a heading."""
    file_unit = catalogue.temperature_unit(selection) or catalogue.unit(selection)
    title_unit = None if file_unit else catalogue.title_unit(selection, leading_temperature_unit)
    if title_unit:
        unit_key = unit_key or title_unit.text
        if parse_temperature_unit(unit_key) != title_unit:
            notes.append(_overruled_title_note(unit_key, title_unit))
    label = f"{catalogue.table.label} ({catalogue.table.names[selection.column]})"
    return resolve_temperature_unit(label, unit_key, file_unit)


def _overruled_title_note(unit_key: str, title_unit: Unit) -> str:
    return f"it is read in {unit_key}, as `unit` says, though its title says {title_unit.text}"


def _is_temperature(catalogue: Catalogue, selection: Selection, unit_key: str | None) -> bool:
    """Return whether a series of no stated quantity is a temperature, by its `unit` key or else by its file."""
    if unit_key is not None:
        return parse_temperature_unit(unit_key) is not None
    is_named_so = re.search(r"(?i)temp|°|deg|bulb|t2m", catalogue.table.names[selection.column])
    if not is_named_so:
        return False
    return bool(catalogue.temperature_unit(selection) or catalogue.title_unit(selection, leading_temperature_unit))


def _meter_track(term: _Term, timeline: Timeline, readings: Floats, source: Series, notes: list[str]) -> Track:
    """Return the power from a cumulative meter's readings, and add notes on its resets and wrong readings."""
    table = term.catalogue.table
    unit = term.unit
    if unit.kind != "energy":
        raise InvalidInput(
            f"a cumulative meter counts in Wh, kWh or MWh, not {unit.text}; check `unit` and `cumulative`"
        )
    has_ranges = table.stamps.length_s is not None or table.stamps.period is not None
    if has_ranges and not source.stamp:
        raise InvalidInput(
            f'{table.label} has a reading for each interval; set `stamp` to "start" or "end" to say when'
        )
    read_at = timeline.ends if has_ranges and source.stamp == "end" else timeline.starts
    track, reset_times, wrong_times = meter_power(read_at, unit.factor * readings, seconds(source.max_gap))
    if reset_times.size:
        notes.append(f"the meter restarts at {_times_text(reset_times, term.file_zone.zone)}")
    if wrong_times.size:
        notes.append(f"readings out of line are left out at {_times_text(wrong_times, term.file_zone.zone)}")
    return track


def _may_mark_ends(stamps: Stamps, timeline: Timeline) -> bool:
    """Return whether the stamps run from one step after midnight to midnight."""
    first_s, last_s = stamps.wall_s[timeline.rows[[0, -1]]] % DAY_S
    return bool(last_s == 0 and first_s == timeline.ends[0] - timeline.starts[0])


def _step_change_note(timeline: Timeline, zone: str) -> str:
    lengths_s = timeline.ends - timeline.starts
    before = length_text(lengths_s[timeline.changes[0] - 1])
    after = length_text(lengths_s[timeline.changes[0]])
    when = _times_text(timeline.starts[timeline.changes], zone, max_shown=1)
    return f"its step changes from {before} to {after} at {when}"


def _columns_text(terms: list[_Term]) -> str:
    """Return the names of the columns that a series sums, and the labels that select their rows."""
    text = " + ".join(dict.fromkeys(term.name for term in terms))
    labels = [label for term in terms for chosen in term.selection.where.values() for label in chosen]
    if labels:
        text += f" of {some(dict.fromkeys(labels))}"
    return text


def _stamp_meaning(table: SeriesTable, source: Series) -> str:
    """Return in words what a series' stamps mark."""
    if source.cumulative:
        return "the readings"
    if table.layout.centred and not source.stamp:
        return "each interval's middle"
    return f"each interval's {'end' if _marks_end(table, source) else 'start'}"


def _marks_end(table: SeriesTable, source: Series) -> bool:
    """Return whether each stamp is the end of its interval. The `stamp` key overrules what the file suggests."""
    if source.cumulative or table.stamps.length_s is not None or table.stamps.period is not None:
        return False
    return source.stamp == "end" if source.stamp else table.marks_end or table.stamps.closes_days


def _times_text(times: Ints, zone: str, max_shown: int = 3) -> str:
    text = ", ".join(local_time_text(time, zone) for time in times[:max_shown])
    if len(times) > max_shown:
        text += f" and {len(times) - max_shown:,} more"
    return text
