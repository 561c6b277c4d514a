"""The kinds of value that scenario keys take."""

import datetime as dt
import re
import zoneinfo
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, WithJsonSchema

from dercosim.scenarios.loading.errors import suggest
from dercosim.scenarios.readers.times.zones import fixed_zone

_UNIT_S = {"d": 86_400, "h": 3600, "min": 60, "s": 1}
_DURATION_PART = r"(\d+(?:\.\d+)?)\s*(d|h|min|s)\s*"
DURATION = {"type": "string", "pattern": f"^(?:{_DURATION_PART})+$"}


class Table(BaseModel):
    """A table of the scenario file. It is immutable, and refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)


def _number(value: Any) -> Any:
    """Refuse text and booleans, which pydantic would turn into numbers."""
    if isinstance(value, bool | str):
        raise ValueError(f"must be a number without quotes or a unit, not {value!r}")
    return value


def _duration(value: Any) -> dt.timedelta:
    """The duration that text such as "1h 30min", or a timedelta, stands for."""
    if isinstance(value, str) and re.fullmatch(f"(?:{_DURATION_PART})+", value.strip()):
        length_s = sum(float(count) * _UNIT_S[unit] for count, unit in re.findall(_DURATION_PART, value))
    elif isinstance(value, dt.timedelta):
        length_s = value.total_seconds()
    else:
        raise ValueError(f'must be a duration such as "30s", "15min", "24h" or "7d", not {value!r}')
    if not 1 <= length_s <= 1e9 or abs(length_s - round(length_s)) > 1e-6:
        raise ValueError(f"must be a whole number of seconds, from 1 s to 30 years, not {value!r}")
    return dt.timedelta(seconds=round(length_s))


def duration_text(duration: dt.timedelta) -> str:
    """The duration as a scenario writes it, in the largest of hours, minutes and seconds that divides it."""
    length_s = int(duration.total_seconds())
    unit = next(unit for unit in ("h", "min", "s") if length_s % _UNIT_S[unit] == 0)
    return f"{length_s // _UNIT_S[unit]}{unit}"


def _moment(value: Any) -> Any:
    """Refuse a bare number, which pydantic would take for a count of seconds."""
    if isinstance(value, int | float):
        raise ValueError(f"must be written as 2022-06-15T00:00:00, or as 12:00:00 for a time of day, not {value!r}")
    return value


def _zone(name: str) -> str:
    """The name of an IANA time zone, or of the zone with a fixed offset such as "UTC+1"."""
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        if fixed := fixed_zone(name):
            return fixed
        raise ValueError(f"{name!r} is no time zone; {suggest(name, sorted(zoneinfo.available_timezones()))}") from None
    return name


def _bus(value: Any) -> int | str:
    if isinstance(value, bool) or not isinstance(value, int | np.integer | str):
        raise ValueError(f"must be a bus's index or name, not {value!r}")
    return value if isinstance(value, str) else int(value)


def _range(value: Any) -> Any:
    """Take one number for the range that holds only that number."""
    return (value, value) if isinstance(value, int | float) else value


Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Share = Annotated[Number, Field(gt=0, le=1)]
Loss = Annotated[Number, Field(ge=0, lt=1)]
Range = Annotated[
    tuple[NotNegative, NotNegative], BeforeValidator(_range, json_schema_input_type=float | tuple[float, float])
]
Name = Annotated[str, Field(min_length=1)]
Bus = Annotated[int | str, PlainValidator(_bus, json_schema_input_type=int | str)]
Zone = Annotated[str, AfterValidator(_zone)]
Duration = Annotated[dt.timedelta | str, PlainValidator(_duration), WithJsonSchema(DURATION)]
Moment = Annotated[dt.datetime, BeforeValidator(_moment)]
TimeOfDay = Annotated[dt.time, BeforeValidator(_moment)]


def seconds(duration: Duration) -> int:
    """The length of a duration in whole seconds."""
    return int(_duration(duration).total_seconds())
