"""Time zones as files name them, and times on their clocks.

Times are seconds since 1970. A wall time is what a zone's clock shows, counted as if that clock were UTC.
"""

import re
import zoneinfo
from functools import cache

import numpy as np
import pandas as pd

from dercosim.models.numerics.arrays import Ints
from dercosim.scenarios.loading.errors import InvalidInput

NEVER = np.iinfo(np.int64).min  # a time that the clock skips

OFFSETS_H = {
    **{"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11},
}
CLOCKS = {"wet/west": "Europe/Lisbon", "cet/cest": "Europe/Brussels", "eet/eest": "Europe/Athens"}
_FIXED = r"(?:utc|gmt)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?"


def fixed_zone(name: str) -> str | None:
    """Return a fixed offset such as UTC+1 as pandas spells it, or None if the name is no such offset."""
    match = re.fullmatch(_FIXED, name.strip(), re.IGNORECASE)
    return f"UTC{match[1]}{int(match[2]):02}:{match[3] or '00'}" if match else None


def offset_zone(offset_s: int) -> str:
    """Return the zone that is always this far ahead of UTC, to the minute."""
    hours, minutes = divmod(abs(offset_s) // 60, 60)
    if hours >= 24:
        raise InvalidInput(f"no clock is {hours} hours from UTC; correct the file's times or its time zone")
    return f"UTC{'-' if offset_s < 0 else '+'}{hours:02}:{minutes:02}" if offset_s else "UTC"


@cache
def standard_offset_s(zone: str) -> int:
    """Return how far a zone's clock is ahead of UTC nowadays, without summer time."""
    seasons_s = epoch_s(pd.DatetimeIndex(["2025-01-15", "2025-07-15"]))
    return int((to_wall(seasons_s, zone) - seasons_s).min())


def zone_in(text: str) -> tuple[str | None, bool]:
    """Return the zone that a heading names, and whether it leaves no doubt.

    A bare CET leaves doubt, as it may or may not have summer time.
    """
    lower = re.sub(r"(?<=\w)(?=UTC|utc\b)|_", " ", text).lower()
    if fixed := re.search(rf"(?=utc|gmt){_FIXED}", lower):
        return fixed_zone(fixed[0]), True
    for pair, zone in CLOCKS.items():
        if re.search(r"\b{}\b".format(pair.replace("/", r"\W+")), lower):
            return zone, True
        if re.search(rf"\b({pair.replace('/', '|')})\b", lower):
            return zone, False
    named = re.search(r"[A-Z]\w+/[A-Z][\w/]+", text)
    if named and named[0] in _zones():
        return named[0], True
    abbreviations = "|".join(name for name in OFFSETS_H if len(name) > 2)
    if abbreviation := re.search(rf"\b({abbreviations})\b", lower):
        hours = OFFSETS_H[abbreviation[0]]
        is_sure = abbreviation[0] == "utc"
        return fixed_zone(f"{hours:+}") if hours else "UTC", is_sure
    return None, False


@cache
def _zones() -> set[str]:
    return zoneinfo.available_timezones()


def epoch_s(times: pd.DatetimeIndex) -> Ints:
    """Return times as seconds since 1970. Times without a zone count as UTC."""
    naive = times.tz_convert(None) if times.tz else times
    return np.asarray(naive.as_unit("s")).astype(np.int64)


def moments(times_s: Ints) -> pd.DatetimeIndex:
    """Return seconds since 1970 as pandas times in UTC."""
    return pd.DatetimeIndex(np.asarray(times_s, dtype=np.int64).astype("datetime64[s]"), tz="UTC")


def to_wall(times_s: Ints, zone: str) -> Ints:
    """Return what a zone's clock shows at these times."""
    return epoch_s(moments(times_s).tz_convert(zone).tz_localize(None))


def from_wall(wall_s: Ints, zone: str, *, late: bool = False) -> Ints:
    """Return the times at which a zone's clock shows these wall times.

    One that the clock shows twice is the earlier time unless `late`, and one that it skips is NEVER.
    """
    naive = pd.DatetimeIndex(wall_s.astype("datetime64[s]"))
    return epoch_s(naive.tz_localize(zone, ambiguous=np.full(len(wall_s), not late), nonexistent="NaT"))


def from_any_wall(wall_s: Ints, zone: str) -> Ints:
    """Return the same as `from_wall`, but for a skipped wall time, the time at which the clock would have shown it."""
    times_s = from_wall(wall_s, zone)
    times_s[times_s == NEVER] = from_wall(wall_s[times_s == NEVER] - 7200, zone) + 7200
    return times_s


def local_time_text(time_s: int, zone: str) -> str:
    """Return a time as messages show it, such as "2022-06-15 13:00 CEST"."""
    return f"{pd.Timestamp(time_s, unit='s', tz='UTC').tz_convert(zone):%Y-%m-%d %H:%M %Z}"
