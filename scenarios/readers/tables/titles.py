"""What the titles and comments above a table say of its zone, its units and its stamps."""

import re
from collections.abc import Callable

from dercosim.scenarios.readers.series.units import Unit, leading_unit
from dercosim.scenarios.readers.text import words
from dercosim.scenarios.readers.times.zones import zone_in

_IS_IN = r"(?:(?: are| is| sind)?(?: given| shown| expressed| reported)? in |\s*[:=]\s*)"
_ZONE = r"([\w/]+(?: ?[+-]\d[\d:]*)?)"
_ALL_TIMES = r"(?:times?|time ?stamps?|dates?|zeiten|zeitstempel|zeitangaben)"
_ALL_VALUES = r"(?:values|data|readings|werte|messwerte|angaben)"
_INTERVAL = r"(?:averaging |measurement |trading )?(?:period|interval|hour|half.hour)s?"
_ENDS = (
    rf"\b({_INTERVAL}[ -](that |which )?end(s|ing)?|ends? of (the |each |an? |its |their )?{_INTERVAL}"
    rf"|(preceding|previous) {_INTERVAL}|intervallende|ende des intervalls)\b"
)
_OF_STAMPS = r"stamp|stempel|\btimes\b|\baverag|\bmeans?\b|\bvalues\b|\bconvention\b"
# "The period ending 30 June" and "the period ending June 30" are those of the whole report.
_DATE_FOLLOWS = r"\W*([a-z]+\W+){0,2}\d"


def _name_pattern(name: str) -> str:
    """Return a pattern for a column's name as a whole word."""
    return rf"(?<!\w)(?<!local ){re.escape(name)}"


def zone_of_column(title: str, name: str) -> tuple[str | None, bool]:
    """Return the zone in a phrase such as "local_time in Europe/Paris", and whether it leaves no doubt."""
    return _first_zone(title, _name_pattern(name)) if title and name else (None, False)


def zone_of_table(title: str, name: str) -> tuple[str | None, bool]:
    """Return the zone in "Time zone: UTC+2" or "All times are in UTC", and whether it leaves no doubt.

    The second phrase does not hold for a column whose `name` says that it is a local time.
    """
    if labelled := re.search(r"(?i)(time ?zone|zeitzone)\b(.*)", title):
        return zone_in(labelled[2])
    if "local" in words(name).split():
        return None, False
    return _first_zone(title, rf"\b{_ALL_TIMES}")


def _first_zone(title: str, subject: str) -> tuple[str | None, bool]:
    """Return the first zone that the title gives for a subject, and whether it leaves no doubt."""
    for phrase in re.finditer(f"{subject}{_IS_IN}{_ZONE}", title, re.IGNORECASE):
        zone, is_sure = zone_in(phrase[1])
        if zone:
            return zone, is_sure
    return None, False


def unit_of_column(
    title: str, name: str, *, is_only_series: bool, read_unit: Callable[[str], Unit | None] = leading_unit
) -> Unit | None:
    """Return the unit in "electricity in kW" or "All values are in kWh", or, for a lone series, in "Unit: kWh"."""
    phrases = [_name_pattern(name) + _IS_IN, rf"\b{_ALL_VALUES}{_IS_IN}"]
    if is_only_series:
        phrases.append(r"\b(?:units?|einheit|unidad|unité|eenheid)\b[:=]?\s+")
    for phrase in phrases:
        if found := re.search(f"{phrase}(.*)", title, re.IGNORECASE):
            return read_unit(found[1])
    return None


def says_stamps_are_ends(title: str) -> bool:
    """Return whether a line of the title says that each stamp marks the end of its interval."""
    for line in title.lower().splitlines():
        ends = re.search(_ENDS, line)
        if not ends or re.match(_DATE_FOLLOWS, line[ends.end() :]):
            continue
        if re.search(_OF_STAMPS, line) and not re.search(r"\b(start|begin|not\b)", line):
            return True
    return False
