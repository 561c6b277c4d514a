"""Which columns of a table tell the time, and their cells as one stamp a row."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.tables.cells import Cells
from dercosim.scenarios.readers.tables.columns import Texts, to_mask
from dercosim.scenarios.readers.tables.headings import Headings
from dercosim.scenarios.readers.tables.layouts import Layout
from dercosim.scenarios.readers.tables.titles import zone_of_column
from dercosim.scenarios.readers.text import fold_name, words
from dercosim.scenarios.readers.times.dates import CLOCK, HOUR_WORDS, PERIOD_WORDS, TIME_WORDS
from dercosim.scenarios.readers.times.stamps import is_stamp, stamp_parts
from dercosim.scenarios.readers.times.zones import OFFSETS_H, zone_in

_START = r"\b(start|starting|begin|beginning|from|von|anfang|beginn|van|debut|desde|inicio)\b"
_END = r"\b(end|ending|to|until|bis|ende|tot|fin|hasta)\b"
_ZONE_WORDS = "|".join(name for name in OFFSETS_H if len(name) > 2)
_COMPACT_CLOCK_HEADING = f"^(hhmm|{_ZONE_WORDS})$"  # under which 5 is 00:05, and 1205 is 12:05
_LOCAL = r"\b(local|lst|lokal|lokale|ortszeit)\b"
_CLOCK_WORDS = rf"{_LOCAL}|\b({_ZONE_WORDS}|date|time|datetime|timestamp|stamp|zeit|\d+)\b"
_NUMBERED = r"(?i)(?:h|he|hour|hora|p|period|sp)?[ _]?(\d{1,3}(?:q[1-4])?)"
_MIDNIGHT = r"[T ]00?:00(:00(\.0+)?)?$"
_SAMPLE_ROWS = 12
_MIN_PERIODS = 23


@dataclass(frozen=True)
class TimeColumns:
    """The time of each row as one text, and what is known of the columns from which it was joined."""

    texts: Texts
    names: list[str]  # of the columns that gave the texts
    used: set[int]  # every column that holds times
    marks_end: bool
    second: int | None  # a column with the same times on another clock
    note: str


@dataclass(frozen=True)
class _RowTimes:
    """What the columns found so far say of each row's time. The fields mean the same as in `TimeColumns`."""

    starts: Texts
    ends: Texts | None  # if the table has a column of them
    sources: list[int]  # the columns that gave `starts`
    used: set[int]
    marks_end: bool
    note: str = ""


def names_end(name: str) -> bool:
    """Return whether a heading says that its column holds the ends of intervals."""
    spelt = words(name)
    return bool(re.search(_END, spelt)) and not re.search(_START, spelt)


def names_local_time(name: str) -> bool:
    """Return whether a heading says that its column holds local time."""
    return bool(re.search(_LOCAL, words(name)))


def names_standard_time(text: str) -> bool:
    """Return whether a heading or a title names the local clock without its summer time."""
    return bool(re.search(r"\b(lst|local standard time)\b", words(text)))


def zone_of_heading(title: str, name: str) -> tuple[str | None, bool]:
    """Return the zone that a column's heading names or that the title gives for it, and whether it leaves no doubt."""
    zone, is_sure = zone_in(name)
    return (zone, is_sure) if zone else zone_of_column(title, name)


def stack_intervals(names: list[str], body: Cells, date_column: int) -> tuple[list[str], Cells]:
    """Return a table with a row for each day and a column for each interval as one with a row for each interval.

    Any other table is returned as it is.
    """
    heading = "time"
    intervals = {at: name for at, name in enumerate(names) if re.fullmatch(CLOCK, name)}
    if len(intervals) < _MIN_PERIODS:
        heading = "period"
        intervals = {at: match[1] for at, name in enumerate(names) if (match := re.fullmatch(_NUMBERED, name))}
    if len(intervals) < _MIN_PERIODS or not _are_days(body.columns[date_column]):
        return names, body
    others = [at for at in range(len(names)) if at not in intervals]
    first_cells = {words(names[at]): body.columns[at][0].as_py() or "" for at in others if at != date_column}
    if any(re.fullmatch(PERIOD_WORDS, name) or re.fullmatch(CLOCK, cell) for name, cell in first_cells.items()):
        return names, body  # its rows have their own times, so the numbers name meters
    labels = list(intervals.values())
    if heading == "period" and not re.fullmatch("(?i)0*[01](q1)?", labels[0]):
        return names, body
    if re.fullmatch(r"(00?|24):00(:00)?", labels[-1]) and not re.match("00?:00", labels[0]):  # they mark the ends
        labels = [f"{start} - {end}" for start, end in zip(["0:00", *labels], labels, strict=False)]
    if heading == "time" and (np.diff([_minutes(label) for label in labels]) < -60).any():
        raise InvalidInput(
            f"{body.files[0]} has its times of day out of order, which hides what they mark; sort its columns"
        )
    day, interval = np.divmod(np.arange(len(body) * len(intervals)), len(intervals))
    values = pa.concat_arrays([body.columns[at] for at in intervals]).take(interval * len(body) + day)
    long_table = body.keep(others).take(day)
    long_names = [*(names[at] for at in others), heading, "value"]
    columns = [*long_table.columns, pa.array(labels).take(interval), values]
    return long_names, replace(long_table, columns=columns)


def _minutes(clock: str) -> int:
    """Return the minutes since midnight of a time of day, or of the start of a range."""
    match = re.match(r"(?i)(\d+)(?:[:.h](\d\d))?[\d: ]*([ap]m)?", clock)
    assert match
    hour = int(match[1])
    if half_of_day := match[3]:
        hour %= 12
        if half_of_day.lower() == "pm":
            hour += 12
    return 60 * hour + int(match[2] or 0)


def find_times(
    label: str, names: list[str], body: Cells, layout: Layout, title: str, time_names: Sequence[str]
) -> TimeColumns:
    """Return the time of each row, joined from the columns that tell it.

    `time_names` is the `time` key. It names the column of dates, and may name that of times of day or periods.
    """
    return _TimeColumnFinder(label, names, body, layout, title, time_names).find()


class _TimeColumnFinder:
    """Finds the columns of times in one table, by their headings and their first cells."""

    def __init__(
        self, label: str, names: list[str], body: Cells, layout: Layout, title: str, time_names: Sequence[str]
    ) -> None:
        self._label = label
        self._names = names
        self._body = body
        self._layout = layout
        self._title = title
        self._words = [words(name) for name in names]
        self._samples = [[cell for cell in column[:_SAMPLE_ROWS].to_pylist() if cell] for column in body.columns]
        self._headings = Headings(names, layout)
        self._chosen = [_named_column(label, self._headings, names, name) for name in time_names]

    def find(self) -> TimeColumns:
        """Start from the best column of dates, and add the times of day and the ends that other columns give."""
        stamp_columns = sorted(self._columns_where(is_stamp), key=self._rank)
        date = self._choose_date_column(stamp_columns)
        end_columns = [at for at in stamp_columns if self._is_end(at) and not self._is_end(date)]
        times = _RowTimes(
            starts=self._body.columns[date],
            ends=self._body.columns[end_columns[0]] if end_columns else None,
            sources=[date],
            used=set(stamp_columns),
            marks_end=self._is_end(date),
        )
        second = None
        if _are_days(times.starts):
            times = self._with_times_of_day(times, stamp_columns)
        else:
            second = self._second_column(date, stamp_columns)
        texts = times.starts
        if times.ends is not None and "end_hour" not in stamp_parts(texts[0].as_py() or ""):
            has_end = to_mask(pc.not_equal(times.ends, ""))
            texts = pc.if_else(has_end, _join(texts, " to ", times.ends), texts)
        return TimeColumns(
            texts=texts,
            names=[self._names[at] for at in times.sources],
            used=times.used,
            marks_end=times.marks_end,
            second=second,
            note=times.note,
        )

    def _choose_date_column(self, stamp_columns: list[int]) -> int:
        """Return the column of dates that the user chose, or else the best-ranked one if it has no rival."""
        label = self._label
        if not stamp_columns:
            raise InvalidInput(
                f"{label} has no column with a date in each of its first rows; correct or remove those rows"
            )
        best = stamp_columns[0]
        if not self._chosen:
            equals = [at for at in stamp_columns if self._rank(at) == self._rank(best)]
            rivals = [at for at in equals if self._samples[at] != self._samples[best]]
            if rivals:
                raise InvalidInput(
                    f"{label} has several columns of times; set `time`: {self._choices([best, *rivals])}"
                )
            return best
        if self._chosen[0] not in stamp_columns:
            if len(stamp_columns) > 1 or self._names[best] or len(self._chosen) > 1:
                raise InvalidInput(f"{label} has no such column of dates; set `time`: {self._choices(stamp_columns)}")
            self._chosen.insert(0, best)  # a daily shape has only times of day to name
        return self._chosen[0]

    def _with_times_of_day(self, dates: _RowTimes, stamp_columns: list[int]) -> _RowTimes:
        """Return bare dates joined with a column of times of day, or else with one of period numbers, if any."""
        compact = self._columns_where(re.compile(r"\d{1,4}").fullmatch, _COMPACT_CLOCK_HEADING)
        compact = [at for at in compact if re.search(_COMPACT_CLOCK_HEADING, self._words[at])]
        clocks = (
            self._columns_where(re.compile(CLOCK).fullmatch)
            or self._columns_where(re.compile(r"\d\d?\.\d\d|\d{4}").fullmatch, TIME_WORDS)
            or compact
        )
        clocks = [at for at in clocks if at not in stamp_columns and (self._is_allowed(at) or self._is_end(at))]
        periods = self._columns_where(re.compile(r"(?i)h?\d{1,3}(q[1-4])?").fullmatch, PERIOD_WORDS)
        periods = [at for at in periods if self._is_allowed(at)]
        dates = replace(dates, starts=_without_midnight(dates.starts), used=dates.used | {*clocks, *periods[:1]})
        if clocks:
            return self._with_clocks(dates, clocks, compact)
        if periods:
            return self._with_periods(dates, periods[0])
        return dates

    def _with_clocks(self, dates: _RowTimes, clocks: list[int], compact: list[int]) -> _RowTimes:
        """Return dates joined with these columns of times of day. The `compact` ones leave out their leading zeros."""
        first, *later = sorted(clocks, key=self._is_end)
        times_of_day = self._body.columns[first]
        if first in compact:
            times_of_day = pc.utf8_lpad(times_of_day, 4, "0")
        ends = next((self._body.columns[at] for at in later if self._is_end(at)), None)
        if ends is not None and dates.ends is not None:
            ends = _join(_without_midnight(dates.ends), " ", ends)
        return _RowTimes(
            starts=_join(dates.starts, " ", times_of_day),
            ends=ends,
            sources=[*dates.sources, first],
            used=dates.used,
            marks_end=self._is_end(first),
        )

    def _with_periods(self, dates: _RowTimes, period: int) -> _RowTimes:
        """Return dates joined with a column of numbered hours or periods, and with one of minutes if there is one."""
        minutes = [at for at, name in enumerate(self._words) if name in ("minute", "minutes", "min", "minuto")]
        numbers = self._body.keep([period, *minutes[:1]]).columns
        is_part_of_day = not minutes and _are_midday_hours(self._words[period], numbers[0])
        marks_end = self._is_end(period) or self._words[period] == "he"
        note = ""
        if is_part_of_day and not marks_end:
            note = 'each hour is taken to begin at the time that it names; if it ends then, set `stamp` to "end"'
        return _RowTimes(
            starts=_numbered_stamps(dates.starts, numbers, on_clock=is_part_of_day),
            ends=None,
            sources=[*dates.sources, period],
            used=dates.used | set(minutes[:1]),
            marks_end=marks_end,
            note=note,
        )

    def _second_column(self, date: int, stamp_columns: list[int]) -> int | None:
        """Return another column of full times whose heading differs from that of `date` only in the clock it names."""
        meaning = _meaning(self._names[date])
        for at in stamp_columns:
            if at != date and _meaning(self._names[at]) == meaning and "hour" in stamp_parts(self._samples[at][0]):
                return at
        return None

    def _columns_where(self, test: Callable[[str], object], heading: str = "") -> list[int]:
        """Return the columns whose first cells all pass a test. The heading must match, unless the user chose it."""
        passing = [at for at, cells in enumerate(self._samples) if cells and all(map(test, cells))]
        return [at for at in passing if at in self._chosen[1:] or re.search(heading, self._words[at])]

    def _rank(self, at: int) -> tuple[bool, ...]:
        """Return the key by which the best column of stamps sorts first."""
        parts = {part for cell in self._samples[at] for part in stamp_parts(cell)}
        is_preferred_by_layout = re.search(self._layout.time, fold_name(self._names[at]))
        is_start = re.search(_START, self._words[at])
        zone, _ = zone_of_heading(self._title, self._names[at])
        states_offset = parts & {"sign", "zone"}
        return (
            not is_preferred_by_layout,
            self._is_end(at),
            "hour" not in parts,
            not is_start,
            zone != "UTC",
            not states_offset,
        )

    def _is_end(self, at: int) -> bool:
        return names_end(self._names[at])

    def _is_allowed(self, at: int) -> bool:
        """Return whether a column may give the times of day, which any may unless the user chose one."""
        return at in self._chosen or len(self._chosen) < 2

    def _choices(self, columns: list[int]) -> str:
        return suggest("", map(self._headings.spelling, columns))


def _meaning(name: str) -> list[str]:
    """Return the words of a heading besides those which say that it is a time on some clock."""
    return re.sub(_CLOCK_WORDS, "", words(name)).split()


def _named_column(label: str, headings: Headings, names: list[str], wanted: str) -> int:
    found = headings.find(wanted)
    if not found:
        raise InvalidInput(f"{label} has no column {wanted!r} for `time`; {suggest(wanted, filter(None, names))}")
    return found[0]


def _without_midnight(texts: Texts) -> Texts:
    return pc.replace_substring_regex(texts, _MIDNIGHT, "")


def _are_days(texts: Texts) -> bool:
    """Return whether these are bare dates, to which a spreadsheet may have added midnight."""

    def lack_times(cells: list[str | None]) -> bool:
        return not any("hour" in stamp_parts(re.sub(_MIDNIGHT, "", cell or "")) for cell in cells)

    return lack_times(texts[:_SAMPLE_ROWS].to_pylist()) and lack_times(texts.unique().to_pylist())


def _join(first: Texts, between: str, second: Texts) -> Texts:
    return pc.binary_join_element_wise(first, second, between, null_handling="replace")


def _are_midday_hours(heading: str, texts: Texts) -> bool:
    """Return whether these are hours from the middle of the day, which show neither a first hour nor a last."""
    if not re.search(HOUR_WORDS, heading):
        return False
    return all(re.fullmatch(r"0?[2-9]|1\d|2[0-3]", cell or "") for cell in texts.unique().to_pylist())


def _numbered_stamps(dates: Texts, columns: list[Texts], *, on_clock: bool) -> Texts:
    """Return dates joined with a column of numbers, or with two columns of hours and minutes.

    Hours that begin at 0 or come with minutes are on the clock too. Other numbers count a day's periods.
    """
    if len(columns) == 2:
        hours, minutes = columns
        return _join(_join(dates, " ", hours), ":", pc.utf8_lpad(minutes, 2, "0"))
    (numbers,) = columns
    if on_clock or any(re.fullmatch("(?i)h?0+", cell or "") for cell in numbers.unique().to_pylist()):
        return _join(dates, " ", pc.utf8_ltrim(numbers, "hH"))
    return _join(dates, " #", numbers)
