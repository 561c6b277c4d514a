"""Temperatures: their units as keys and headings spell them, and the stylised outdoor temperature.

A lone C, F or K may as well name a phase or a flat, so these units are looked for only where a temperature is wanted.
"""

import re

import numpy as np
import pandas as pd

from dercosim.models.numerics.arrays import Floats
from dercosim.scenarios.loading.errors import InvalidInput
from dercosim.scenarios.readers.series.units import Unit

_UNITS = {
    "c": Unit(text="degC", kind="temperature", factor=1.0),
    "k": Unit(text="K", kind="temperature", factor=1.0, offset=-273.15),
    "f": Unit(text="degF", kind="temperature", factor=1 / 1.8, offset=-32 / 1.8),
}
# The sign of a degree, also as a wrong encoding leaves it.
_DEGREE = r"(?:[âÂ]?[°º˚∞\ufffd]|deg(?:rees?)?\.?|grad)[ _]?"
_SCALE = r"c(?:elsius)?|f(?:ahrenheit)?|k(?:elvin)?"
_SIGNS = {"℃": "°C", "℉": "°F"}

STYLISED_NOTE = "the outdoor temperature is stylised: a synthetic curve for a mild northern climate, not weather data"
_MEAN_C = 10.0
_YEARLY_SWING_K = 9.0
_DAILY_SWING_K = 3.0
_COLDEST_DAY = 20
_WARMEST_HOUR = 15


def parse_temperature_unit(text: str) -> Unit | None:
    """Return the unit of temperature that a text spells, if it is one."""
    spelt = re.fullmatch(f"(?:{_DEGREE})?({_SCALE})", text.translate(str.maketrans(_SIGNS)).strip(), re.IGNORECASE)
    return _UNITS[spelt[1][0].lower()] if spelt else None


def temperature_unit_in(heading: str) -> tuple[Unit | None, str]:
    """Return the unit of temperature that fills a heading's bracket or ends the heading, and the name before it."""
    heading = heading.translate(str.maketrans(_SIGNS)).strip()
    in_bracket = rf"[(\[](?:in )?((?:{_DEGREE})?(?:{_SCALE}))[)\]].*"
    at_end = rf"(?:[ _,/]+(?:in )?|(?=[°º]))((?:{_DEGREE})?(?:{_SCALE}))"
    for ending in in_bracket, at_end:
        if found := re.fullmatch(f"(.*?){ending}", heading, re.IGNORECASE):
            return parse_temperature_unit(found[2]), found[1].strip(" /")
    return None, heading


def leading_temperature_unit(text: str) -> Unit | None:
    """Return the unit of temperature with which a phrase begins, as in "degrees Celsius, at 2 m"."""
    found = re.match(rf"(?:{_DEGREE})?(?:{_SCALE})\b", text.translate(str.maketrans(_SIGNS)).strip(), re.IGNORECASE)
    return parse_temperature_unit(found[0]) if found else None


def resolve_temperature_unit(label: str, key: str | None, file_unit: Unit | None) -> Unit:
    """Return the unit of a series of temperatures, from its `unit` key and from its file."""
    remedy = "set `unit` to degC, K or degF"
    if file_unit and file_unit.kind != "temperature":
        raise InvalidInput(f"{label} is in {file_unit.text}, which is not a unit of a temperature; check `column`")
    if key is None:
        if file_unit is None:
            raise InvalidInput(f"the unit of {label} is not stated; {remedy}")
        return file_unit
    unit = parse_temperature_unit(key)
    if unit is None:
        raise InvalidInput(f"{key!r} is not a unit of a temperature; {remedy}")
    if file_unit and file_unit != unit:
        raise InvalidInput(f"{label} is in {file_unit.text}, not {key}; leave `unit` out")
    return unit


def stylised_outdoor_c(local_times: pd.DatetimeIndex) -> Floats:
    """Return a synthetic outdoor temperature: 10 °C, less 9 K on 20 January, and 3 K more at 15:00, as two cosines."""
    hour = local_times.hour.to_numpy() + local_times.minute.to_numpy() / 60
    day = local_times.dayofyear.to_numpy() + hour / 24
    yearly_k = -_YEARLY_SWING_K * np.cos(2 * np.pi * (day - _COLDEST_DAY) / 365)
    daily_k = _DAILY_SWING_K * np.cos(2 * np.pi * (hour - _WARMEST_HOUR) / 24)
    return np.asarray(_MEAN_C + yearly_k + daily_k)
