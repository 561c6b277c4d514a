"""The keys that name users' series."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, PlainValidator, TypeAdapter, ValidationError, model_validator

from dercosim.scenarios.keys.fields import Duration, Loss, Number, Table, Whole, Zone
from dercosim.scenarios.readers.zones import fixed_zone

USUAL_GAP = dt.timedelta(hours=2)
_ZONE: TypeAdapter[str] = TypeAdapter(Zone)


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


def _clock(value: Any) -> str:
    try:
        return (isinstance(value, str) and fixed_zone(value)) or _ZONE.validate_python(value)
    except ValidationError as failure:
        raise ValueError(failure.errors()[0].get("ctx", {}).get("error", "must be a zone in quotes")) from None


Names = Annotated[str | list[str], PlainValidator(_names)]
Sheet = Annotated[str, PlainValidator(_name)]


def listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


class Panels(Table):
    """Turns irradiance into PV power. With a tilt it is horizontal, and otherwise on the panels' plane."""

    tilt: Annotated[Number, Field(ge=0, le=90)] | None = None
    """In degrees. With it and the next three, the irradiance is horizontal; without, it is on the panels' plane."""
    azimuth: Annotated[Number, Field(ge=0, le=360)] | None = None
    """In degrees, with south at 180."""
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = None
    """In degrees."""
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = None
    """In degrees."""
    temperature: str | None = None
    """A column of air temperatures in °C; by default 20."""
    loss: Loss = 0.14
    """Of the wiring, the inverter and dirt."""

    @model_validator(mode="after")
    def _is_placed_in_full(self) -> Self:
        if len({value is None for value in (self.tilt, self.azimuth, self.latitude, self.longitude)}) > 1:
            raise ValueError("needs all of `tilt`, `azimuth`, `latitude` and `longitude`, or none")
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
    zone: Annotated[str, PlainValidator(_clock)] | None = None
    """Of stamps without an offset, if the file names none and it is not `time.zone`: "Europe/Madrid" or "UTC+1"."""
    stamp: Literal["start", "end"] | None = None
    """What a stamp marks. By default the start, unless the heading or a 24:00 shows otherwise."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """If no date shows it. Dates with points have the day first."""
    max_gap: Duration = USUAL_GAP
    """The longest gap that is filled."""
    year: Annotated[Whole, Field(ge=1900, le=2200)] | None = None
    """Moves the series from this year onto the run's dates."""
    panels: Panels | None = None
    """Turns irradiance into PV power."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.file is None) == (self.simbench is None):
            raise ValueError("needs either `file` or `simbench`")
        return self


def _values(value: Any) -> Any:
    if isinstance(value, pd.Series | Series):
        return value
    if isinstance(value, dict):
        return Series.model_validate(value)
    if isinstance(value, int | float | np.number) and not isinstance(value, bool) and np.isfinite(value):
        return float(value)
    raise ValueError(
        f'must be a number or a table such as {{ file = "a.csv", column = "b", unit = "c" }}, not {value!r}'
    )


def _prices(value: Any) -> Any:
    return value if isinstance(value, str) and value == "stylised" else _values(value)


Values = Annotated[Series | float | pd.Series, PlainValidator(_values, json_schema_input_type=float | Series)]
PriceValues = Annotated[
    Series | float | pd.Series | Literal["stylised"],
    PlainValidator(_prices, json_schema_input_type=float | Series | Literal["stylised"]),
]
