"""The keys of a fleet's cars and heat pumps."""

import datetime as dt
from dataclasses import fields
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dercosim.agents.devices.heat_pumps import HeatPump
from dercosim.agents.devices.vehicles import Vehicles
from dercosim.scenarios.keys.fields import Fraction, NotNegative, Number, Positive, Range, Table, TimeOfDay
from dercosim.scenarios.keys.sources import PriceValues

DAY_MIN = 24 * 60


def _window(value: Any) -> Any:
    """Take one time of day for the window that holds only that time."""
    times = value if isinstance(value, list | tuple) else (value, value)
    if any(isinstance(time, int | float) for time in times):
        raise ValueError(f"must be a time of day such as 18:00:00, or two such as [17:00:00, 19:00:00], not {value!r}")
    return times


def _local_minutes(window: tuple[dt.time, dt.time]) -> tuple[dt.time, dt.time]:
    if any(time.tzinfo or time.second or time.microsecond for time in window):
        raise ValueError("must be local times of day in whole minutes, without an offset")
    return window


def _above_zero(sizes: tuple[float, float]) -> tuple[float, float]:
    if min(sizes) <= 0:
        raise ValueError("must be greater than 0")
    return sizes


Window = Annotated[
    tuple[TimeOfDay, TimeOfDay],
    BeforeValidator(_window, json_schema_input_type=dt.time | tuple[dt.time, dt.time]),
    AfterValidator(_local_minutes),
]
PositiveRange = Annotated[Range, AfterValidator(_above_zero)]


def _check_places(table: type[Table], given: Any, device: type) -> Any:
    """Raise ValueError for a device's own key that stands in the fleet's table, and say where it belongs."""
    parameters = [field.name for field in fields(device)]
    for key in given if isinstance(given, dict) else ():
        if key in table.model_fields:
            continue
        if key in parameters and key != "visits":
            raise ValueError(f"has the key `{key}` of a single device; write it as parameters.{key}")
        if key in getattr(device, "series_keys", ()):
            raise ValueError(f"has the key `{key}` of a single device; write it as series.{key}")
    return given


class FleetVehicles(Table):
    """The `[fleet.vehicles]` table: which of a fleet's homes have a car, and its daily visits. These are synthetic."""

    share: Fraction = 1.0
    """The share of the fleet's homes that have a car. With the same seed, a larger share keeps the homes that a smaller
    one chose, and their visits.
    """
    arrive: Window = (dt.time(15), dt.time(21))
    """The local time at which each car arrives: one time of day, or the earliest and the latest."""
    depart: Window = (dt.time(5, 30), dt.time(9))
    """The local time at which each car leaves: one time of day, or the earliest and the latest."""
    energy_kwh: Range = (2.0, 16.0)
    """The energy that each car's battery must gain in a visit: one number, or the least and the most."""
    power_kw: Positive = 11.0
    """The most power that each car draws."""
    discharge_kw: NotNegative = 0.0
    """The most power that each car gives back."""
    below_kwh: NotNegative = 0.0
    """How far each car's battery may be discharged below the energy with which it arrived."""
    announced: bool = True
    """Whether planners know of the visits ahead. If not, they learn of each only once the car has arrived."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Further parameters that every car gets, as for an agent of the kind "vehicles", such as `efficiency`."""

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        return _check_places(cls, given, Vehicles)

    @model_validator(mode="after")
    def _check_visits(self) -> Self:
        _, last_arrival, first_departure, last_departure = self.windows_min
        if first_departure <= last_arrival or last_departure > self.windows_min[0] + DAY_MIN:
            raise ValueError("has times of `arrive` and of `depart` that overlap; give each as [earliest, latest]")
        if "visits" in self.parameters:
            raise ValueError("draws its own `visits`; leave them out of `parameters`, or list the cars as [[agents]]")
        return self

    @property
    def windows_min(self) -> tuple[int, int, int, int]:
        """The first and last arrival, and the first and last departure, in minutes from the midnight before all."""
        minutes = [60 * time.hour + time.minute for time in (*self.arrive, *self.depart)]
        for position in 1, 2, 3:
            minutes[position] = minutes[position - 1] + (minutes[position] - minutes[position - 1]) % DAY_MIN
        return minutes[0], minutes[1], minutes[2], minutes[3]


class FleetHeatPumps(Table):
    """The `[fleet.heat_pumps]` table: which of a fleet's homes have a heat pump, and their synthetic buildings."""

    share: Fraction = 1.0
    """The share of the fleet's homes that have a heat pump. With the same seed, a larger share keeps the homes that a
    smaller one chose, and their buildings.
    """
    loss_kw_per_k: PositiveRange = (0.12, 0.28)
    """Each building's heat loss for each kelvin above the outdoor temperature: one number, or a range from which it is
    drawn evenly.
    """
    time_constant_h: PositiveRange = (30.0, 70.0)
    """Each building's heat capacity divided by its heat loss: one number, or a range from which it is drawn evenly."""
    design_outdoor_c: Annotated[Number, Field(ge=-70, le=15)] = -12.0
    """The outdoor temperature in °C at which each heat pump's full power just keeps its building at 20 °C."""
    design_cop: Positive = 2.2
    """The coefficient of performance at `design_outdoor_c`. It serves only to size the heat pumps."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Further parameters that every heat pump gets, as for an agent of the kind "heat_pump", such as `min_c`. They
    overrule what is drawn.
    """
    series: dict[str, PriceValues] = Field(default_factory=dict)
    """The series that every heat pump gets, as for an agent of the kind "heat_pump", such as `outdoor_c`."""

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        return _check_places(cls, given, HeatPump)
