"""The keys that name users' series and feeders."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, PlainValidator, model_validator

from dercosim.scenarios.fields import Number, Table, Zone


class Series(Table):
    """A column of a CSV file, a folder of OMIE files, or one of SimBench's profiles."""

    file: Path | None = None
    simbench: str | None = None
    column: str | None = None
    unit: str | None = None
    zone: Zone | None = None
    scale: Number = 1.0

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
    raise ValueError(f'must be a pandapower JSON file, "simbench:CODE" or a pandapower net, not {value!r}')


class Grid(Table):
    source: Annotated[Any, PlainValidator(_grid_source)]
    v_min: Annotated[Number, Field(ge=0.5, le=1.5)] = 0.9
    v_max: Annotated[Number, Field(ge=0.5, le=1.5)] = 1.1
    background: bool = True
