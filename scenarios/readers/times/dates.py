"""Dates for a table that has no column of them: from numbers, from a calendar's parts, or for a daily shape."""

import re
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.scenarios.readers.tables.cells import Cells, cell_at
from dercosim.scenarios.readers.tables.columns import HEAD_ROWS, Texts, to_mask
from dercosim.scenarios.readers.tables.numbers import is_number
from dercosim.scenarios.readers.text import words

Period = Literal["day", "year"]

TIME_WORDS = r"time|date|datum|zeit|tijd|fecha|\b(hours?|hora|heure|ts|epoch|day|start|end|from|to|von|bis)\b"
HOUR_WORDS = r"(?<!half )(?<!quarter )\b(hours?|hr|he|hora|heure|stunde|uur|ora)\b"
PERIOD_WORDS = r"\b(period[oe]?|interval|hours?|hr|he|hora|heure|stunde|uur|ora|sp|isp|ptu|mtu|quarter)\b"
CLOCK = r"(?i)(kl\.? ?)?(\d\d?:\d\d.*|\d\d?h\d\d|\d\d? ?[ap]m|\d\d?(\.\d\d)?\D{0,2}[-–]\D{0,2}\d\d?(\.\d\d)?)"
# The years in which series without one of their own are shown.
COMMON_YEAR = 2001
LEAP_YEAR = 2000
DAILY_DATE = f"{COMMON_YEAR}-01-01"

_CALENDAR = {
    "year": "year|yr|yyyy|jahr|ano|annee|jaar",
    "month": "month|mo|monat|mes|mois|maand",
    "day": "day|dy|day of month|tag|dia|jour|dag",
    "day of year": "doy|day of (the )?year|dayofyear|julian day|jday|yday",
}
_DATE_WORDS = r"\b(date|datum|fecha)\b|^(day|month|year|week)$"
_ELAPSED_HOURS = "(time|t|zeit)( h)?"
_NUMBERED = r"(?i)h?\d{1,3}"
_LAST_HOUR = 24
_MAX_PERIODS = 288
_SPREADSHEET_DAYS = 25_569  # from the day on which spreadsheets begin to count until 1970


class DatedCells(NamedTuple):
    """A file's cells once they have been given a column of dates, if that was possible."""

    cells: Cells
    repeats: Period | None = None  # what the file leaves unsaid: its year, or its day


def heading_stem(name: str) -> str:
    """Return a heading's words without the number that programs add when it comes again, as in time.1."""
    return re.sub(r" ?\d$", "", words(name))


def with_dates(cells: Cells, head: list[list[str]]) -> DatedCells:
    """Return the cells with a column of dates made from what they do have. Rows keep their places.

    Only the header can tell dates that are plain numbers from values. Tables that stand side by side under the same
    headings each get their dates.
    """
    for header, row in enumerate(head):
        dated = _from_calendars(cells, header, row) or _from_numbers(cells, header, row)
        if dated:
            return dated
    return _as_daily_shape(cells, head) or DatedCells(cells)


def _from_calendars(cells: Cells, header: int, headings: list[str]) -> DatedCells | None:
    """Return the cells with dates in place of every set of calendar columns that row `header` names, if any."""
    dated = _from_calendar(cells, header, headings)
    while dated:
        headings = dated.cells.rows(header + 1)[-1]
        further = _from_calendar(dated.cells, header, headings)
        if not further:
            break
        dated = DatedCells(cells=further.cells, repeats=dated.repeats)
    return dated


def _from_numbers(cells: Cells, header: int, headings: list[str]) -> DatedCells | None:
    """Return the cells with stamps in place of the numbers under a heading of time in row `header`, if any."""
    for at, name in enumerate(headings):
        if not re.search(TIME_WORDS, words(name)):
            continue
        if _stamps_from_numbers(cells.columns[at][: header + HEAD_ROWS], header + 1) is None:
            continue
        columns = list(cells.columns)
        for alike in _same_heading(headings, at):
            stamps = _stamps_from_numbers(columns[alike], header + 1)
            if stamps is not None:
                columns[alike] = stamps
        return DatedCells(replace(cells, columns=columns))
    return None


def _same_heading(header: list[str], first: int) -> list[int]:
    """Return a column, and those after it with the same heading."""
    stem = heading_stem(cell_at(header, first))
    return [first, *(at for at in range(first + 1, len(header)) if stem and heading_stem(header[at]) == stem)]


def _from_calendar(cells: Cells, header: int, headings: list[str]) -> DatedCells | None:
    """Return the cells with one column of dates in place of the first set of calendar columns, if there is one.

    Such a set has the month and day, or the day of the year, and may have the year.
    """
    names = [words(heading) for heading in headings]
    found = {}
    for part, form in _CALENDAR.items():
        matching = [at for at, name in enumerate(names) if re.fullmatch(form, name)]
        if matching:
            found[part] = matching[0]
    below = {part: _without_point(cells.columns[at][header + 1 :]) for part, at in found.items()}
    if "month" in found and "day" in found:
        dates = pc.binary_join_element_wise(below.get("year", str(LEAP_YEAR)), below["month"], below["day"], "-")
    elif "day of year" in found:
        dates = _from_days_of_year(below.get("year"), below["day of year"])
    else:
        return None
    first, *others = sorted(found.values())
    columns = list(cells.columns)
    for at, name in enumerate(names):
        if re.search(HOUR_WORDS, name) or re.fullmatch("minutes?|min", name):
            columns[at] = _without_point(columns[at])
    columns[first] = pa.concat_arrays([columns[first][:header], pa.array(["date"]), dates])
    kept = [at for at in range(len(columns)) if at not in others]
    return DatedCells(cells=replace(cells, columns=columns).keep(kept), repeats=None if "year" in found else "year")


def _without_point(texts: Texts) -> Texts:
    """Return whole numbers without the ".0" that programs add when they save a table of floats."""
    return pc.replace_substring_regex(texts, r"[.,]0$", "")


def _whole_numbers(texts: Texts) -> np.ndarray:
    """Return each cell as a whole number of up to four digits, or zero if it holds none."""
    fits = to_mask(pc.match_substring_regex(texts, r"^[0-9]{1,4}$"))
    return np.asarray(pc.if_else(fits, texts, "0").cast(pa.int64()).to_numpy())


def _from_days_of_year(year_texts: Texts | None, day_texts: Texts) -> Texts:
    """Return dates from days of the year. A day that its year does not have stays invalid, so its row is rejected."""
    days = _whole_numbers(day_texts)
    if year_texts is None:
        years = np.full(len(days), LEAP_YEAR if 366 in days else COMMON_YEAR)
    else:
        years = _whole_numbers(year_texts)
    new_years = (years - 1970).astype("datetime64[Y]")
    dates = new_years.astype("datetime64[D]") + (days - 1)
    exists = (years > 0) & (dates.astype("datetime64[Y]") == new_years)
    is_wrong_number = ~exists & to_mask(pc.match_substring_regex(day_texts, r"^[0-9]+$"))
    texts = pc.if_else(exists, pa.array(dates).cast(pa.string()), day_texts)
    spelt = pc.binary_join_element_wise(pa.array(years).cast(pa.string()), "01", day_texts, "-")
    return pc.if_else(is_wrong_number, spelt, texts)


def _stamps_from_numbers(texts: Texts, start: int) -> Texts | None:
    """Return a column with stamps in place of its numbers, or None if those from row `start` on are no times.

    It knows 20220615 and 202206151300, Unix time in s or ms, and a spreadsheet's count of days.
    """
    first = next(filter(None, texts[start : start + HEAD_ROWS].to_pylist()), "")
    compact = r"((?:19|20)\d\d)([01]\d)([0-3]\d)(\d{4}|\d{6})?"
    if re.fullmatch(compact, first):
        return pc.utf8_trim_whitespace(pc.replace_substring_regex(texts, f"^{compact}$", r"\1-\2-\3 \4"))
    for form, unit_s, origin, zone in (
        (r"^1\d{9}(\.\d*)?$", 1, 0, "Z"),
        (r"^1\d{12}$", 1e-3, 0, "Z"),
        (r"^[3-5]\d{4}([.,]\d+)?$", 86_400, _SPREADSHEET_DAYS, ""),
    ):
        if re.match(form, first):
            fits = pc.match_substring_regex(texts, form)
            digits = pc.replace_substring(pc.if_else(fits, texts, "0"), ",", ".")
            counts = digits.fill_null("0").cast(pa.float64()).to_numpy()
            times = np.rint((counts - origin) * unit_s).astype("datetime64[s]")
            stamps = pc.binary_join_element_wise(pa.array(times).cast(pa.string()), zone, "")
            return pc.if_else(fits, stamps, texts)
    return None


def _as_daily_shape(cells: Cells, head: list[list[str]]) -> DatedCells | None:
    """Return the cells with one date in all rows, if they have times of day or numbered hours and no word of a date."""
    for first, row in enumerate(head):
        header = head[first - 1] if first else []
        for at in range(len(row)):
            if not re.fullmatch(CLOCK, row[at]) and not re.fullmatch(_NUMBERED, row[at]):
                continue
            form = _time_of_day_form(cells.columns[at][first:], cell_at(header, at))
            if form is None or not _has_number_beside(head[first:], at):
                continue
            if any(re.search(_DATE_WORDS, words(name)) for name in header):
                return None
            columns = list(cells.columns)
            for alike in reversed(_same_heading(header, at)):
                columns[alike : alike + 1] = _date_and_time_columns(columns[alike], first, form)
            return DatedCells(cells=replace(cells, columns=columns), repeats="day")
    return None


def _has_number_beside(rows: list[list[str]], column: int) -> bool:
    """Return whether any of these rows has a number in another column."""
    return any(is_number(cell) for row in rows for at, cell in enumerate(row) if at != column)


def _time_of_day_form(texts: Texts, heading: str) -> str | None:
    """Return a column's pattern, if it begins with two times of day or holds the numbers of one day's periods."""
    firsts = [cell or "" for cell in texts[:2].to_pylist()]
    if len(firsts) < 2:
        return None
    if all(re.fullmatch(CLOCK, cell) for cell in firsts):
        return CLOCK
    if not all(re.fullmatch(_NUMBERED, cell) for cell in firsts):
        return None
    if not re.search(f"{PERIOD_WORDS}|^{_ELAPSED_HOURS}$", words(heading)):
        return None
    highest = _whole_numbers(pc.utf8_ltrim(texts, "hH")).max()
    if re.search(HOUR_WORDS, words(heading)):
        fits = highest <= _LAST_HOUR
    elif re.fullmatch(_ELAPSED_HOURS, words(heading)):
        fits = highest in (_LAST_HOUR - 1, _LAST_HOUR)
    else:
        fits = highest <= _MAX_PERIODS
    return _NUMBERED if fits else None


def _date_and_time_columns(texts: Texts, first: int, form: str) -> list[Texts]:
    """Return a column of dates, and these times of day in a form that the rest of the reader knows."""
    rows = np.arange(len(texts))
    timed = to_mask(pc.match_substring_regex(texts, f"^(?:{form})$")) & (rows >= first)
    dates = pc.if_else(timed, DAILY_DATE, pc.if_else(texts.is_valid(), "", None))
    if form == CLOCK:  # with a hyphen, the end of 07:00-12:00 might pass for an offset
        return [dates, pc.if_else(timed, pc.replace_substring(texts, "-", "–"), texts)]
    if re.fullmatch(_ELAPSED_HOURS, words(texts[first - 1].as_py())):
        return [dates, pc.if_else(rows == first - 1, "hour", texts)]
    return [dates, texts]
