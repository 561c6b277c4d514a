"""The values that the parameters and series of heat pumps and hot-water tanks may take."""

from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field

STRICT = ConfigDict(extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)
ZERO_C_IN_K = 273.15


class Plausible(NamedTuple):
    """The temperatures that something can have. A number outside them is most likely in another unit."""

    what: str
    lowest_c: float
    highest_c: float

    def fault(self, value: float) -> str | None:
        """Return why a number cannot be such a temperature in °C, or None if it can."""
        if self.lowest_c <= value <= self.highest_c:
            return None
        for unit, value_c in ("kelvin", value - ZERO_C_IN_K), ("Fahrenheit", (value - 32) / 1.8):
            if self.lowest_c <= value_c <= self.highest_c:
                return f"{value:g} is too hot for {self.what} in °C, and looks like {unit} for {value_c:.1f} °C"
        return f"{value:g} is no temperature of {self.what}, which lies from {self.lowest_c:g} to {self.highest_c:g} °C"

    def checked(self, value: float) -> float:
        """Return a parameter's value, or raise ValueError if it is not plausible."""
        if fault := self.fault(value):
            raise ValueError(fault)
        return value


OUTDOORS = Plausible(what="outdoor air", lowest_c=-70, highest_c=60)
ROOM = Plausible(what="a room", lowest_c=-20, highest_c=45)
HOT_WATER = Plausible(what="hot water", lowest_c=0, highest_c=100)
_SUPPLY = Plausible(what="heating water", lowest_c=20, highest_c=85)
_MAINS = Plausible(what="cold water", lowest_c=0, highest_c=35)


class SeriesKey(NamedTuple):
    """A series that a built-in device takes. A parameter of the same name, if there is one, gives it as a number."""

    description: str
    quantity: Literal["temperature", "power", "profile"]
    plausible: Plausible | None = None  # of a temperature
    lowest: float = -np.inf
    highest: float = np.inf
    is_required: bool = False
    default: Literal["stylised"] | None = None


COP_SERIES = SeriesKey(
    description="The coefficient of performance: kWh of heat for each kWh drawn.",
    quantity="profile",
    lowest=0.1,
    highest=20,
)


def _one_number(value: Any) -> Any:
    """Refuse text and booleans, which pydantic would turn into numbers, and series."""
    if isinstance(value, dict | list | tuple):
        raise ValueError("must be one number, as values that vary by time go under `series`")
    if isinstance(value, bool | str):
        raise ValueError(f"must be a number without quotes or a unit, not {value!r}")
    return value


_Number = Annotated[float, BeforeValidator(_one_number)]
Positive = Annotated[_Number, Field(gt=0)]
NotNegative = Annotated[_Number, Field(ge=0)]
Share = Annotated[_Number, Field(gt=0, le=1)]
Cop = Annotated[_Number, Field(ge=COP_SERIES.lowest, le=COP_SERIES.highest)]
RoomC = Annotated[_Number, AfterValidator(ROOM.checked)]
HotWaterC = Annotated[_Number, AfterValidator(HOT_WATER.checked)]
SupplyC = Annotated[_Number, AfterValidator(_SUPPLY.checked)]
MainsC = Annotated[_Number, AfterValidator(_MAINS.checked)]
