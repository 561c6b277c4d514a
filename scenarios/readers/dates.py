"""Dates for a table that has no column of them: from numbers, from a calendar's parts, or for a daily shape."""

import re
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dercosim.scenarios.readers.cells import HEAD, Cells, Texts, flags
from dercosim.scenarios.readers.numbers import is_number
from dercosim.scenarios.readers.text import words

Period = Literal["day", "year"]

TIME_WORDS = r"time|date|datum|zeit|tijd|fecha|\b(hours?|hora|heure|ts|epoch|day|start|end|from|to|von|bis)\b"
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
_DATE_WORDS = r"date|datum|fecha|\b(day|month|year|week)\b(?! type)"
_SPREADSHEET_DAYS = 25_569  # from the day on which spreadsheets begin to count until 1970


class Dated(NamedTuple):
    cells: Cells
    repeats: Period | None = None  # what the file leaves unsaid: its year, or its day


def with_dates(cells: Cells, head: list[list[str]]) -> Dated:
    """Only the header can tell dates that are plain numbers from values. Rows keep their places."""
    for header, row in enumerate(head):
        names = [words(name) for name in row]
        if dated := _from_calendar(cells, header, names):
            return dated
        for at, name in enumerate(names):
            if re.search(TIME_WORDS, name) and (dates := _counted(cells.columns[at], header + 1)) is not None:
                columns = list(cells.columns)
                columns[at] = dates
                return Dated(replace(cells, columns=columns))
    return _as_daily_shape(cells, head) or Dated(cells)


def _from_calendar(cells: Cells, header: int, names: list[str]) -> Dated | None:
    """One column of dates in place of those of the year, and of the month and day or the day of the year."""
    found = {
        part: at
        for part, form in _CALENDAR.items()
        for at, name in reversed(list(enumerate(names)))
        if re.fullmatch(form, name)
    }
    below = {part: cells.columns[at][header + 1 :] for part, at in found.items()}
    if "month" in found and "day" in found:
        dates = pc.binary_join_element_wise(below.get("year", str(LEAP_YEAR)), below["month"], below["day"], "-")
    elif "day of year" in found:
        dates = _from_days_of_year(below.get("year"), below["day of year"])
    else:
        return None
    first, *others = sorted(found.values())
    columns = list(cells.columns)
    columns[first] = pa.concat_arrays([columns[first][:header], pa.array(["date"]), dates])
    kept = [at for at in range(len(columns)) if at not in others]
    return Dated(replace(cells, columns=columns).keep(kept), None if "year" in found else "year")


def _whole_numbers(texts: Texts) -> np.ndarray:
    """Zero for a cell that holds none."""
    fits = flags(pc.match_substring_regex(texts, r"^[0-9]{1,4}$"))
    return np.asarray(pc.if_else(fits, texts, "0").cast(pa.int64()).to_numpy())


def _from_days_of_year(year_texts: Texts | None, day_texts: Texts) -> Texts:
    """A day that its year does not have keeps its text, so that its row is refused."""
    days = _whole_numbers(day_texts)
    if year_texts is None:
        years = np.full(len(days), LEAP_YEAR if 366 in days else COMMON_YEAR)
    else:
        years = _whole_numbers(year_texts)
    new_years = (years - 1970).astype("datetime64[Y]")
    dates = new_years.astype("datetime64[D]") + (days - 1)
    exists = (years > 0) & (dates.astype("datetime64[Y]") == new_years)
    is_wrong_number = ~exists & flags(pc.match_substring_regex(day_texts, r"^[0-9]+$"))
    texts = pc.if_else(exists, pa.array(dates).cast(pa.string()), day_texts)
    spelt = pc.binary_join_element_wise(pa.array(years).cast(pa.string()), "01", day_texts, "-")
    return pc.if_else(is_wrong_number, spelt, texts)


def _counted(texts: Texts, start: int) -> Texts | None:
    """Stamps for 20220615 and 202206151300, for Unix time in s or ms, and for a spreadsheet's count of days."""
    first = next(filter(None, texts[start : start + HEAD].to_pylist()), "")
    if re.fullmatch(compact := r"((?:19|20)\d\d)([01]\d)([0-3]\d)(\d{4}|\d{6})?", first):
        return pc.utf8_trim_whitespace(pc.replace_substring_regex(texts, f"^{compact}$", r"\1-\2-\3 \4"))
    for form, unit_s, origin, zone in (
        (r"^1\d{9}(\.\d*)?$", 1, 0, "Z"),
        (r"^1\d{12}$", 1e-3, 0, "Z"),
        (r"^[3-5]\d{4}([.,]\d+)?$", 86_400, _SPREADSHEET_DAYS, ""),
    ):
        if re.match(form, first):
            fits = pc.match_substring_regex(texts, form)
            counts = pc.replace_substring(pc.if_else(fits, texts, "0"), ",", ".").fill_null("0").cast(pa.float64())
            times = pa.array(np.rint((counts.to_numpy() - origin) * unit_s).astype("datetime64[s]")).cast(pa.string())
            return pc.if_else(fits, pc.binary_join_element_wise(times, zone, ""), texts)
    return None


def _as_daily_shape(cells: Cells, head: list[list[str]]) -> Dated | None:
    """A table with times of day or numbered hours, and no word of a date, gets one date for all its rows."""
    for first, row in enumerate(head[:-1]):
        above = head[first - 1] if first else []
        for at, cell in enumerate(row):
            is_numbered = at < len(above) and re.search(PERIOD_WORDS, words(above[at]))
            form = CLOCK if re.fullmatch(CLOCK, cell) or not is_numbered else r"(?i)h?\d{1,3}"
            is_timed = all(at < len(each) and re.fullmatch(form, each[at]) for each in head[first : first + 2])
            if not is_timed or not any(map(is_number, row[:at] + row[at + 1 :])):
                continue
            if any(re.search(_DATE_WORDS, words(name).replace("of day", "")) for name in above):
                return None
            timed = flags(pc.match_substring_regex(cells.columns[at], f"^(?:{form})$"))
            timed = timed & (np.arange(len(cells)) >= first)
            if is_numbered and flags(pc.match_substring_regex(cells.columns[at], r"^\d{4}")).any():
                return None  # the hours of a year
            dates = pc.if_else(timed, DAILY_DATE, pc.if_else(cells.columns[at].is_valid(), "", None))
            columns = list(cells.columns)
            # With a hyphen, the end of 07:00-12:00 might pass for an offset.
            columns[at] = pc.if_else(timed, pc.replace_substring(columns[at], "-", "–"), columns[at])
            return Dated(replace(cells, columns=[dates, *columns]), "day")
    return None
