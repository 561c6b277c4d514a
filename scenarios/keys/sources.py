"""The keys that name users' series."""

import datetime as dt
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from dercosim.models.clock import DAY_S
from dercosim.scenarios.keys.fields import Duration, Loss, Number, Table, Whole, Zone

USUAL_GAP = dt.timedelta(hours=2)
_TIME_OF_DAY = r"([01]?\d|2[0-3]):([0-5]\d)(?::00)?"


def _names(value: Any) -> str | list[str]:
    """Meters and buses are often named by numbers."""
    parts = list(value) if isinstance(value, list | tuple) else [value]
    if not parts or any(isinstance(part, bool) or not isinstance(part, str | int | np.integer) for part in parts):
        raise ValueError(f"must be a name in quotes or a list of them, not {value!r}")
    return list(map(str, parts)) if isinstance(value, list | tuple) else str(value)


def _name(value: Any) -> str:
    if not isinstance(name := _names(value), str):
        raise ValueError(f"must be one name, not {value!r}")
    return name


Names = Annotated[str | list[str], PlainValidator(_names)]
Sheet = Annotated[str, PlainValidator(_name)]


def listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


class Panels(Table):
    """Turns irradiance into PV power. With a tilt it is horizontal, and otherwise on the panels' plane."""

    tilt: Annotated[Number, Field(ge=0, le=90)] | None = None
    """The panels' tilt in degrees. With it the irradiance is horizontal, and without it on the panels' plane."""
    azimuth: Annotated[Number, Field(ge=0, le=360)] | None = None
    """The direction that the panels face, in degrees with south at 180."""
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = None
    """The panels' latitude in degrees, by default the one that a weather file states."""
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = None
    """The panels' longitude in degrees east, by default the one that a weather file states."""
    temperature: str | None = None
    """The column of air temperatures in °C. By default a weather file's own is used, and otherwise 20 °C."""
    loss: Loss = 0.14
    """Of the wiring, the inverter and dirt."""

    @model_validator(mode="after")
    def _is_placed_in_full(self) -> Self:
        if (self.tilt is None) != (self.azimuth is None):
            raise ValueError("needs both `tilt` and `azimuth`, or neither")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("needs both `latitude` and `longitude`, or neither")
        if self.tilt is None and self.latitude is not None:
            raise ValueError("needs `tilt` and `azimuth` too, or else no `latitude` and `longitude`")
        return self


class Series(Table):
    """A series in a file, a folder or a pattern of files, or one of SimBench's profiles."""

    file: Path | None = None
    """Delimited text, a workbook or Parquet; a folder of them; or a pattern such as "days/*.csv"."""
    simbench: str | None = None
    """In place of `file`: a SimBench profile, such as "PV1", "WP4" or "H0-A_pload". It takes only `scale`."""
    sheet: Sheet | None = None
    """Of a workbook, if several hold numbers."""
    column: Names | None = None
    """If there are several. Case, accents and a unit in brackets do not count. A list is summed. "a #2" is the
    second named a.
    """
    where: dict[str, Names] | None = None
    """The rows of a long table: `{ PriceArea = "DK1" }`. A list takes the rows of any of its labels."""
    unit: str | None = None
    """If the header has none."""
    scale: Number = 1.0
    """A factor. For `pu`, irradiance and SimBench it is the rated power in kW."""
    cumulative: bool | None = None
    """True for a meter's readings. It is asked for if energies hardly ever fall."""
    decimal: Literal[".", ","] | None = None
    """If only numbers such as 1.250 are there to show it."""
    blank: Number | None = None
    """What an empty cell stands for, such as 0. Otherwise it is a gap."""
    time: Names | None = None
    """The column of times, or a list of those of dates and of times of day, if the file has several."""
    zone: Zone | None = None
    """Of stamps without an offset, if the file names none and it is not `time.zone`: "Europe/Madrid" or "UTC+1"."""
    stamp: Literal["start", "end"] | None = None
    """What a stamp marks. By default the start, unless the layout, title, heading or a 24:00 shows otherwise."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """If no date shows it. Dates with points have the day first."""
    max_gap: Duration = USUAL_GAP
    """The longest gap that is filled."""
    year: Annotated[Whole, Field(ge=1900, le=2200)] | None = None
    """Moves the series from this year onto the run's dates, by whole weeks. A typical year moves without it."""
    panels: Panels | None = None
    """Turns irradiance into PV power."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.file is None) == (self.simbench is None):
            raise ValueError("needs either `file` or `simbench`")
        return self


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool) and bool(np.isfinite(value))


def _daily_values(values: Sequence[Any]) -> tuple[float, ...]:
    for value in values:
        if not _is_number(value):
            raise ValueError(f"is a daily shape, which must hold only numbers, not {value!r:.40}")
    return tuple(map(float, values))


def _daily_list(values: Sequence[Any]) -> tuple[float, ...]:
    """Its steps are whole minutes, or divide a minute. So 25 hourly values do not pass for a day."""
    step_s = DAY_S / max(len(values), 1)
    if not values or not step_s.is_integer() or (step_s % 60 and 60 % step_s):
        raise ValueError(f"has {len(values):,} values, which do not divide a day; give a count such as 24, 48 or 96")
    return _daily_values(values)


def _daily_table(table: dict[Any, Any]) -> dict[str, float]:
    """In order of time, and with each time spelt as 07:00."""
    clocks = []
    for key in table:
        if not (clock := re.fullmatch(_TIME_OF_DAY, str(key))):
            raise ValueError(f'is a daily shape, whose keys must be times from "00:00" to "23:59", not {key!r:.40}')
        clocks.append(f"{int(clock[1]):02}:{clock[2]}")
    if len(set(clocks)) < len(clocks):
        raise ValueError("is a daily shape that names a time twice; keep one")
    return dict(sorted(zip(clocks, _daily_values(list(table.values())), strict=True)))


def _values(value: Any) -> Any:
    if isinstance(value, pd.Series | Series):
        return value
    if isinstance(value, dict):
        is_daily = any(str(key)[:1].isdecimal() for key in value)
        return _daily_table(value) if is_daily else Series.model_validate(value)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return _daily_list(list(value))
    if _is_number(value):
        return float(value)
    raise ValueError(
        "must be a number, a list of one day's values, "
        f'or a table such as {{ file = "a.csv", column = "b", unit = "c" }}, not {value!r}'
    )


def _prices(value: Any) -> Any:
    return value if isinstance(value, str) and value == "stylised" else _values(value)


DailyShape = tuple[float, ...] | dict[str, float]
_DAILY_TABLE = {
    "type": "object",
    "title": "table of times of day",
    "propertyNames": {"pattern": f"^{_TIME_OF_DAY}$"},
    "additionalProperties": {"type": "number"},
    "minProperties": 1,
}
_Written = float | Series | list[float] | Annotated[dict[str, float], WithJsonSchema(_DAILY_TABLE)]
Values = Annotated[Series | float | pd.Series | DailyShape, PlainValidator(_values, json_schema_input_type=_Written)]
PriceValues = Annotated[
    Series | float | pd.Series | DailyShape | Literal["stylised"],
    PlainValidator(_prices, json_schema_input_type=_Written | Literal["stylised"]),
]
