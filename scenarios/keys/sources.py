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
    """A name or a list of names, as text. Whole numbers pass, as meters and buses are often named by them."""
    names = list(value) if isinstance(value, list | tuple) else [value]
    if not names or any(isinstance(name, bool) or not isinstance(name, str | int | np.integer) for name in names):
        raise ValueError(f"must be a name in quotes or a list of them, not {value!r}")
    return list(map(str, names)) if isinstance(value, list | tuple) else str(value)


def _name(value: Any) -> str:
    name = _names(value)
    if not isinstance(name, str):
        raise ValueError(f"must be one name, not {value!r}")
    return name


Names = Annotated[str | list[str], PlainValidator(_names)]
Sheet = Annotated[str, PlainValidator(_name)]


def listed(names: str | Sequence[str] | None) -> list[str]:
    """The names of a key that takes none, one or several, as a list."""
    return [names] if isinstance(names, str) else list(names or ())


class Panels(Table):
    """The orientation and place of PV panels, by which a series of irradiance is turned into PV power."""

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
    """The share of the power that is lost in the wiring, in the inverter and to dirt."""

    @model_validator(mode="after")
    def _check_orientation_and_place(self) -> Self:
        if (self.tilt is None) != (self.azimuth is None):
            raise ValueError("needs both `tilt` and `azimuth`, or neither")
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("needs both `latitude` and `longitude`, or neither")
        if self.tilt is None and self.latitude is not None:
            raise ValueError("needs `tilt` and `azimuth` too, or else no `latitude` and `longitude`")
        return self


class Series(Table):
    """A time series in a file, a folder or a pattern of files, or one of SimBench's profiles."""

    file: Path | None = None
    """The path of delimited text, a workbook or a Parquet file, of a folder of them, or a pattern such as "days/*.csv".
    """
    simbench: str | None = None
    """The name of a SimBench profile to use in place of `file`, such as "PV1", "WP4" or "H0-A_pload". Of the other
    keys, only `scale` applies to it.
    """
    sheet: Sheet | None = None
    """The sheet of a workbook to read. It is needed if several sheets hold numbers."""
    column: Names | None = None
    """The column to read, if the file has several, or a list of columns to sum. Case, accents and a unit in brackets do
    not count. "a #2" is the second column named a.
    """
    where: dict[str, Names] | None = None
    """The labels that select rows of a long table, such as `{ PriceArea = "DK1" }`. A list takes the rows of any of its
    labels.
    """
    unit: str | None = None
    """The unit of the values, such as kW, EUR/MWh, pu or degC. It is needed if the header states none."""
    scale: Number = 1.0
    """A factor that multiplies the values. For `pu`, irradiance and SimBench it is the rated power in kW."""
    cumulative: bool | None = None
    """Whether the values are a meter's running total. It must be stated if a series of energies hardly ever falls."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. It is needed if the file has only ambiguous numbers, such as 1.250."""
    blank: Number | None = None
    """The value that an empty cell stands for, such as 0. By default an empty cell is a gap."""
    time: Names | None = None
    """The column of times, or a list of the columns of dates and of times of day. It is needed if the file has several.
    """
    zone: Zone | None = None
    """The time zone of stamps without an offset, such as "Europe/Madrid" or "UTC+1". It is needed if the file names
    none and it is not `time.zone`.
    """
    stamp: Literal["start", "end"] | None = None
    """Whether a time stamp marks the start or the end of its interval. By default it marks the start, unless the
    layout, title, heading or a 24:00 shows otherwise.
    """
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year. It is needed if no date shows it. Dates with points have the day first."""
    max_gap: Duration = USUAL_GAP
    """The longest gap in the series that is filled."""
    year: Annotated[Whole, Field(ge=1900, le=2200)] | None = None
    """The year from which the series is moved onto the run's dates, by whole weeks. A typical year moves without this
    key.
    """
    panels: Panels | None = None
    """The PV panels that turn a series of irradiance into power."""

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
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
    """A daily shape from a list of one day's values.

    Its steps must be whole minutes or divide a minute, so that 25 hourly values do not pass for a day.
    """
    step_s = DAY_S / max(len(values), 1)
    if not values or not step_s.is_integer() or (step_s % 60 and 60 % step_s):
        raise ValueError(f"has {len(values):,} values, which do not divide a day; give a count such as 24, 48 or 96")
    return _daily_values(values)


def _daily_table(table: dict[Any, Any]) -> dict[str, float]:
    """A daily shape from a table of times of day, in order of time and with each time spelt as 07:00."""
    times = []
    for key in table:
        match = re.fullmatch(_TIME_OF_DAY, str(key))
        if not match:
            raise ValueError(f'is a daily shape, whose keys must be times from "00:00" to "23:59", not {key!r:.40}')
        times.append(f"{int(match[1]):02}:{match[2]}")
    if len(set(times)) < len(times):
        raise ValueError("is a daily shape that names a time twice; keep one")
    values = _daily_values(list(table.values()))
    return dict(sorted(zip(times, values, strict=True)))


def _values(value: Any) -> Any:
    """The value of a key that takes a series: a Series table, a pandas series, a daily shape or a constant."""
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
_TomlValues = float | Series | list[float] | Annotated[dict[str, float], WithJsonSchema(_DAILY_TABLE)]
Values = Annotated[Series | float | pd.Series | DailyShape, PlainValidator(_values, json_schema_input_type=_TomlValues)]
PriceValues = Annotated[
    Series | float | pd.Series | DailyShape | Literal["stylised"],
    PlainValidator(_prices, json_schema_input_type=_TomlValues | Literal["stylised"]),
]
