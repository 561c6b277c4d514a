"""Heat pumps, each of which heats a building with one thermal mass. `thermal.py` has the equations."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np
from pydantic.dataclasses import dataclass

from dercosim.agents.devices.batch import DeviceSpec
from dercosim.agents.devices.heating_keys import (
    COP_SERIES,
    OUTDOORS,
    ROOM,
    STRICT,
    ZERO_C_IN_K,
    Cop,
    NotNegative,
    Positive,
    RoomC,
    SeriesKey,
    Share,
    SupplyC,
)
from dercosim.agents.devices.thermal import Heater, ThermalBatch, ThermalMass, or_nan
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats

_LEAST_LIFT_K = 15.0


def carnot_cop(outdoor_c: Floats, supply_c: float) -> Floats:
    """Return the COP of an ideal heat pump, with temperatures in kelvin:

        COP = T_supply / max(T_supply − T_outdoor, 15 K)

    The least lift keeps it finite on warm days.
    """
    return (supply_c + ZERO_C_IN_K) / np.maximum(supply_c - outdoor_c, _LEAST_LIFT_K)


@dataclass(config=STRICT, frozen=True, kw_only=True)
class ActualBuilding:
    """The building and its heat pump as they really are, where that differs from what the planner assumes."""

    loss_kw_per_k: Positive | None = None
    """The building's true heat loss for each kelvin above the outdoor temperature."""
    capacity_kwh_per_k: Positive | None = None
    """The true heat that warms the building by one kelvin."""
    cop_factor: Positive = 1.0
    """The true coefficient of performance, as a multiple of the planner's."""


@dataclass(config=STRICT, frozen=True, kw_only=True)
class HeatPump:
    """A heat pump that heats a building with one thermal mass. Left alone, it is a thermostat."""

    batch_name: ClassVar[str] = "heat_pumps"
    series_keys: ClassVar[Mapping[str, SeriesKey]] = {
        "outdoor_c": SeriesKey(
            description='The outdoor temperature, or "stylised" for a synthetic one.',
            quantity="temperature",
            plausible=OUTDOORS,
            default="stylised",
        ),
        "cop": COP_SERIES,
        "min_c": SeriesKey(description="The bottom of the comfort band.", quantity="temperature", plausible=ROOM),
        "max_c": SeriesKey(description="The top of the comfort band.", quantity="temperature", plausible=ROOM),
        "setpoint_c": SeriesKey(description="The thermostat's set point.", quantity="temperature", plausible=ROOM),
        "gains_kw": SeriesKey(description="The heat from people, appliances and the sun.", quantity="power"),
    }

    power_kw: Positive
    """The most electric power that the heat pump draws."""
    loss_kw_per_k: Positive
    """The building's heat loss for each kelvin above the outdoor temperature."""
    capacity_kwh_per_k: Positive
    """The heat that warms the building by one kelvin."""
    min_c: RoomC = 20.0
    """The bottom of the comfort band, in °C. Time below it is discomfort."""
    max_c: RoomC = 23.0
    """The top of the comfort band, in °C. The heat pump does not heat the building above it."""
    setpoint_c: RoomC | None = None
    """The temperature that the thermostat holds when it is left alone. By default it is `final_c`, or else `min_c`."""
    initial_c: RoomC | None = None
    """The indoor temperature as the run starts, by default the thermostat's."""
    final_c: RoomC | None = None
    """The least indoor temperature at the end of each plan. By default a plan may end anywhere in the comfort band."""
    cop: Cop | None = None
    """A constant coefficient of performance. Without it or its series, the COP follows from the outdoor temperature."""
    supply_c: SupplyC = 45.0
    """The temperature of the heating water, in °C, for a COP that follows from the outdoor temperature."""
    carnot_share: Share = 0.4
    """The share of Carnot's COP that the heat pump reaches, for a COP that follows from the outdoor temperature."""
    gains_kw: NotNegative = 0.0
    """The heat that people, appliances and the sun give to the building."""
    discomfort_per_kh: NotNegative | None = None
    """The price of a kelvin-hour below `min_c`. By default it is the run's price of a kWh that is not served, times
    `capacity_kwh_per_k`, divided by the mean COP.
    """
    plant: ActualBuilding = ActualBuilding()
    """The true building and heat pump, where they differ from what the planner assumes."""

    @classmethod
    def batch(cls, clock: Clock, specs: Sequence[DeviceSpec], shortfall_price: float) -> ThermalBatch:
        """Return the batch of these heat pumps. Those with the same weather and supply share one series of COPs."""
        carnot_cops: dict[tuple[int, float], Floats] = {}
        heaters = []
        for spec in specs:
            pump: HeatPump = spec.parameters
            cop = spec.series.get("cop", pump.cop)
            cop_factor = 1.0
            if cop is None:
                outdoor_c = spec.series["outdoor_c"]
                key = id(outdoor_c), pump.supply_c
                if key not in carnot_cops:
                    carnot_cops[key] = carnot_cop(outdoor_c, pump.supply_c)
                cop = carnot_cops[key]
                cop_factor = pump.carnot_share
            heaters.append(pump._heater(spec, cop, cop_factor))
        return ThermalBatch(clock, heaters, shortfall_price)

    def _heater(self, spec: DeviceSpec, cop: Floats | float, cop_factor: float) -> Heater:
        series = spec.series
        planned = ThermalMass(
            power_kw=self.power_kw,
            loss_kw_per_k=self.loss_kw_per_k,
            capacity_kwh_per_k=self.capacity_kwh_per_k,
            cop_factor=cop_factor,
        )
        actual = planned._replace(
            loss_kw_per_k=self.plant.loss_kw_per_k or self.loss_kw_per_k,
            capacity_kwh_per_k=self.plant.capacity_kwh_per_k or self.capacity_kwh_per_k,
            cop_factor=self.plant.cop_factor * cop_factor,
        )
        min_c = series.get("min_c", self.min_c)
        setpoint_c = next(value for value in (self.setpoint_c, self.final_c, min_c) if value is not None)
        return Heater(
            row=spec.row,
            planned=planned,
            actual=actual,
            initial_c=or_nan(self.initial_c),
            final_c=or_nan(self.final_c),
            floor_c=-np.inf,
            discomfort_per_kh=or_nan(self.discomfort_per_kh),
            ambient_c=series["outdoor_c"],
            cop=cop,
            gains_kw=series.get("gains_kw", self.gains_kw),
            draw_kw=0.0,
            min_c=min_c,
            max_c=series.get("max_c", self.max_c),
            setpoint_c=series.get("setpoint_c", setpoint_c),
        )
