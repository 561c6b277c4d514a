"""Which columns of a table tell the time, and their cells as one stamp a row."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.scenarios.loading.errors import InvalidInput, suggest
from dercosim.scenarios.readers.tables.cells import Cells, Texts, flags
from dercosim.scenarios.readers.tables.headings import Headings
from dercosim.scenarios.readers.tables.layouts import Layout
from dercosim.scenarios.readers.tables.titles import zone_of_column
from dercosim.scenarios.readers.text import folded, words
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
_SAMPLE = 12
_FEWEST_PERIODS = 23


@dataclass(frozen=True)
class Times:
    texts: Texts
    names: list[str]  # of the columns that gave them
    used: set[int]  # every column that holds times
    marks_end: bool
    second: int | None  # a column with the same times on another clock
    note: str


def names_end(name: str) -> bool:
    spelt = words(name)
    return bool(re.search(_END, spelt)) and not re.search(_START, spelt)


def names_local_time(name: str) -> bool:
    return bool(re.search(_LOCAL, words(name)))


def names_standard_time(text: str) -> bool:
    """Whether it names the local clock without its summer time."""
    return bool(re.search(r"\b(lst|local standard time)\b", words(text)))


def zone_of_heading(title: str, name: str) -> tuple[str | None, bool]:
    """The zone that a column's heading names, or that the title gives for it, and whether that leaves no doubt."""
    zone, is_sure = zone_in(name)
    return (zone, is_sure) if zone else zone_of_column(title, name)


def stacked(names: list[str], body: Cells, dates: int) -> tuple[list[str], Cells]:
    """A table with a row for each day and a column for each interval, as one with a row for each interval."""
    clocks = {at: name for at, name in enumerate(names) if re.fullmatch(CLOCK, name)}
    periods = {at: match[1] for at, name in enumerate(names) if (match := re.fullmatch(_NUMBERED, name))}
    spread, heading = (clocks, "time") if len(clocks) >= _FEWEST_PERIODS else (periods, "period")
    if len(spread) < _FEWEST_PERIODS or not _are_days(body.columns[dates]):
        return names, body
    others = [at for at in range(len(names)) if at not in spread]
    firsts = {words(names[at]): body.columns[at][0].as_py() or "" for at in others if at != dates}
    if any(re.fullmatch(PERIOD_WORDS, name) or re.fullmatch(CLOCK, cell) for name, cell in firsts.items()):
        return names, body  # its rows have their own times, so the numbers name meters
    labels = list(spread.values())
    if heading == "period" and not re.fullmatch("(?i)0*[01](q1)?", labels[0]):
        return names, body
    if re.fullmatch(r"(00?|24):00(:00)?", labels[-1]) and not re.match("00?:00", labels[0]):  # they mark the ends
        labels = [f"{start} - {end}" for start, end in zip(["0:00", *labels], labels, strict=False)]
    if heading == "time" and (np.diff([_minutes(label) for label in labels]) < -60).any():
        raise InvalidInput(
            f"{body.files[0]} has its times of day out of order, which hides what they mark; sort its columns"
        )
    rows, places = np.divmod(np.arange(len(body) * len(spread)), len(spread))
    values = pa.concat_arrays([body.columns[at] for at in spread]).take(places * len(body) + rows)
    long = body.keep(others).take(rows)
    columns = [*long.columns, pa.array(labels).take(places), values]
    return [*(names[at] for at in others), heading, "value"], replace(long, columns=columns)


def _minutes(clock: str) -> int:
    match = re.match(r"(?i)(\d+)(?:[:.h](\d\d))?[\d: ]*([ap]m)?", clock)
    assert match
    hour = int(match[1]) % 12 + 12 * (match[3].lower() == "pm") if match[3] else int(match[1])
    return 60 * hour + int(match[2] or 0)


def find_times(label: str, names: list[str], body: Cells, layout: Layout, title: str, chosen: Sequence[str]) -> Times:
    """`chosen` names the column of dates, and may name that of times of day or periods."""
    samples = [[cell for cell in column[:_SAMPLE].to_pylist() if cell] for column in body.columns]
    spelt = [words(name) for name in names]
    headings = Headings(names, layout)

    def holding(test: Callable[[str], object], heading: str = "") -> list[int]:
        fitting = (at for at, cells in enumerate(samples) if cells and all(map(test, cells)))
        return [at for at in fitting if at in picked[1:] or re.search(heading, spelt[at])]

    def is_end(at: int) -> bool:
        return names_end(names[at])

    def rank(at: int) -> tuple[bool, ...]:
        parts = set().union(*map(stamp_parts, samples[at]))
        is_known, is_start = re.search(layout.time, folded(names[at])), re.search(_START, spelt[at])
        is_utc = zone_of_heading(title, names[at])[0] == "UTC"
        return not is_known, is_end(at), "hour" not in parts, not is_start, not is_utc, not parts & {"sign", "zone"}

    def choices(columns: list[int]) -> str:
        return suggest("", map(headings.spelling, columns))

    picked = [_named(label, headings, names, name) for name in chosen]
    dated = sorted(holding(is_stamp), key=rank)
    if not dated:
        raise InvalidInput(f"{label} has no column with a date in each of its first rows; correct or remove those rows")
    if picked and picked[0] not in dated:
        if len(dated) > 1 or names[dated[0]] or len(picked) > 1:
            raise InvalidInput(f"{label} has no such column of dates; set `time`: {choices(dated)}")
        picked.insert(0, dated[0])  # a daily shape has only times of day to name
    date = picked[0] if picked else dated[0]
    if not picked and (rivals := [at for at in dated if rank(at) == rank(date) and samples[at] != samples[date]]):
        raise InvalidInput(f"{label} has several columns of times; set `time`: {choices([date, *rivals])}")
    start, used, taken = body.columns[date], set(dated), [date]
    ends = [at for at in dated if is_end(at) and not is_end(date)]
    end, marks_end = body.columns[ends[0]] if ends else None, is_end(date)
    second = None
    note = ""
    if _are_days(start):
        start = _days(start)
        compact = holding(re.compile(r"\d{1,4}").fullmatch, _COMPACT_CLOCK_HEADING)
        compact = [at for at in compact if re.search(_COMPACT_CLOCK_HEADING, spelt[at])]
        clocks = (
            holding(re.compile(CLOCK).fullmatch)
            or holding(re.compile(r"\d\d?\.\d\d|\d{4}").fullmatch, TIME_WORDS)
            or compact
        )
        clocks = [at for at in clocks if at not in dated and (at in picked or len(picked) < 2 or is_end(at))]
        periods = holding(re.compile(r"(?i)h?\d{1,3}(q[1-4])?").fullmatch, PERIOD_WORDS)
        periods = [at for at in periods if at in picked or len(picked) < 2]
        used |= {*clocks, *periods[:1]}
        if clocks:
            first, *later = sorted(clocks, key=is_end)
            texts = pc.utf8_lpad(body.columns[first], 4, "0") if first in compact else body.columns[first]
            start, marks_end, taken = _joined(start, " ", texts), is_end(first), [date, first]
            last = next((body.columns[at] for at in later if is_end(at)), None)
            end = None if last is None else last if end is None else _joined(_days(end), " ", last)
        elif periods:
            minutes = [at for at, name in enumerate(spelt) if name in ("minute", "minutes", "min", "minuto")]
            numbers = body.keep([periods[0], *minutes[:1]]).columns
            is_part_of_day = not minutes and _are_some_hours(spelt[periods[0]], numbers[0])
            start = _numbered(start, numbers, on_clock=is_part_of_day)
            end = None
            marks_end = is_end(periods[0]) or spelt[periods[0]] == "he"
            used, taken = used | set(minutes[:1]), [date, periods[0]]
            if is_part_of_day and not marks_end:
                note = 'each hour is taken to begin at the time that it names; if it ends then, set `stamp` to "end"'
    else:
        meaning = _meaning(names[date])
        others = (at for at in dated if at != date and _meaning(names[at]) == meaning)
        second = next((at for at in others if "hour" in stamp_parts(samples[at][0])), None)
    if end is not None and "end_hour" not in stamp_parts(start[0].as_py() or ""):
        start = pc.if_else(flags(pc.not_equal(end, "")), _joined(start, " to ", end), start)
    taken_names = [names[at] for at in taken]
    return Times(texts=start, names=taken_names, used=used, marks_end=marks_end, second=second, note=note)


def _meaning(name: str) -> list[str]:
    """What a heading says besides that it is a time on some clock."""
    return re.sub(_CLOCK_WORDS, "", words(name)).split()


def _named(label: str, headings: Headings, names: list[str], wanted: str) -> int:
    if not (found := headings.find(wanted)):
        raise InvalidInput(f"{label} has no column {wanted!r} for `time`; {suggest(wanted, filter(None, names))}")
    return found[0]


def _days(texts: Texts) -> Texts:
    return pc.replace_substring_regex(texts, _MIDNIGHT, "")


def _are_days(texts: Texts) -> bool:
    """Whether these are bare dates, to which a spreadsheet may have added midnight."""

    def bare(cells: list[str | None]) -> bool:
        return not any("hour" in stamp_parts(re.sub(_MIDNIGHT, "", cell or "")) for cell in cells)

    return bare(texts[:_SAMPLE].to_pylist()) and bare(texts.unique().to_pylist())


def _joined(first: Texts, between: str, second: Texts) -> Texts:
    return pc.binary_join_element_wise(first, second, between, null_handling="replace")


def _are_some_hours(heading: str, texts: Texts) -> bool:
    """Whether these are hours from the middle of the day, which show neither a first hour nor a last."""
    if not re.search(HOUR_WORDS, heading):
        return False
    return all(re.fullmatch(r"0?[2-9]|1\d|2[0-3]", cell or "") for cell in texts.unique().to_pylist())


def _numbered(dates: Texts, columns: list[Texts], *, on_clock: bool) -> Texts:
    """Hours that begin at 0 or come with minutes are on the clock too. Other numbers count a day's periods."""
    if len(columns) == 2:
        return _joined(_joined(dates, " ", columns[0]), ":", pc.utf8_lpad(columns[1], 2, "0"))
    if on_clock or any(re.fullmatch("(?i)h?0+", cell or "") for cell in columns[0].unique().to_pylist()):
        return _joined(dates, " ", pc.utf8_ltrim(columns[0], "hH"))
    return _joined(dates, " #", columns[0])
