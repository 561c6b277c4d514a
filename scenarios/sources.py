"""The keys that name users' series and feeders."""

import datetime as dt
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, PlainValidator, TypeAdapter, ValidationError, model_validator

from dercosim.scenarios.fields import Duration, Loss, Number, Positive, Table, Whole, Zone
from dercosim.scenarios.readers.zones import fixed_zone

USUAL_GAP = dt.timedelta(hours=2)
NAMED_GRIDS = "simbench:", "pandapower:"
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
    azimuth: Annotated[Number, Field(ge=0, le=360)] | None = None
    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[Number, Field(ge=-180, le=180)] | None = None
    temperature: str | None = None
    loss: Loss = 0.14

    @model_validator(mode="after")
    def _is_placed_in_full(self) -> Self:
        if len({value is None for value in (self.tilt, self.azimuth, self.latitude, self.longitude)}) > 1:
            raise ValueError("needs all of `tilt`, `azimuth`, `latitude` and `longitude`, or none")
        return self


class Series(Table):
    """A series in a file, a folder or a pattern of files, or one of SimBench's profiles."""

    file: Path | None = None
    simbench: str | None = None
    sheet: Sheet | None = None
    column: Names | None = None
    where: dict[str, Names] | None = None
    unit: str | None = None
    scale: Number = 1.0
    cumulative: bool | None = None
    decimal: Literal[".", ","] | None = None
    blank: Number | None = None
    time: Names | None = None
    zone: Annotated[str, PlainValidator(_clock)] | None = None
    stamp: Literal["start", "end"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    max_gap: Duration = USUAL_GAP
    year: Annotated[Whole, Field(ge=1900, le=2200)] | None = None
    panels: Panels | None = None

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


Values = Annotated[Series | float | pd.Series, PlainValidator(_values)]
PriceValues = Annotated[Series | float | pd.Series | Literal["stylised"], PlainValidator(_prices)]


def _grid_source(value: Any) -> Any:
    if isinstance(value, str | Path) or hasattr(value, "ext_grid"):
        return value
    raise ValueError(f'must be a file, "simbench:CODE", "pandapower:NAME" or a pandapower net, not {value!r}')


class Grid(Table):
    source: Annotated[Any, PlainValidator(_grid_source)]
    v_min: Annotated[Number, Field(ge=0.5, le=1.5)] = 0.9
    v_max: Annotated[Number, Field(ge=0.5, le=1.5)] = 1.1
    background: bool = True
    # These describe a table of lines.
    voltage_kv: Positive | None = None
    source_bus: Names | None = None
    sheet: Sheet | None = None
    decimal: Literal[".", ","] | None = None
