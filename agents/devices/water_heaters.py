"""Hot-water tanks, each with one mixed temperature. `thermal.py` has the equations."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

from pydantic.dataclasses import dataclass

from dercosim.agents.devices.batch import DeviceSpec
from dercosim.agents.devices.heating_keys import (
    COP_SERIES,
    HOT_WATER,
    ROOM,
    STRICT,
    Cop,
    HotWaterC,
    MainsC,
    NotNegative,
    Positive,
    RoomC,
    SeriesKey,
)
from dercosim.agents.devices.thermal import Heater, ThermalBatch, ThermalMass, or_nan
from dercosim.models.clock import Clock

_WATER_KWH_PER_L_K = 4.186 / 3600


@dataclass(config=STRICT, frozen=True, kw_only=True)
class ActualTank:
    """The tank and its heater as they really are, where that differs from what the planner assumes."""

    volume_l: Positive | None = None
    """The tank's true volume in litres."""
    loss_kw_per_k: NotNegative | None = None
    """The tank's true standing loss for each kelvin above its surroundings."""
    cop_factor: Positive = 1.0
    """The true coefficient of performance, as a multiple of the planner's."""


@dataclass(config=STRICT, frozen=True, kw_only=True)
class WaterHeater:
    """An electric hot-water tank with one mixed temperature. Left alone, it is a thermostat."""

    batch_name: ClassVar[str] = "water_heaters"
    series_keys: ClassVar[Mapping[str, SeriesKey]] = {
        "draw_kw": SeriesKey(
            description="The heat that is drawn off as hot water.", quantity="power", lowest=0, is_required=True
        ),
        "cop": COP_SERIES,
        "min_c": SeriesKey(description="The lowest useful temperature.", quantity="temperature", plausible=HOT_WATER),
        "max_c": SeriesKey(description="The highest temperature.", quantity="temperature", plausible=HOT_WATER),
        "setpoint_c": SeriesKey(description="The thermostat's set point.", quantity="temperature", plausible=HOT_WATER),
        "ambient_c": SeriesKey(description="The temperature around the tank.", quantity="temperature", plausible=ROOM),
    }

    power_kw: Positive
    """The most electric power that the heater draws."""
    volume_l: Positive
    """The tank's volume in litres."""
    loss_kw_per_k: NotNegative = 0.0015
    """The tank's standing loss for each kelvin above its surroundings."""
    min_c: HotWaterC = 45.0
    """The lowest temperature at which the water is of use, in °C. Time below it is discomfort."""
    max_c: HotWaterC = 65.0
    """The highest temperature to which the tank is heated, in °C."""
    setpoint_c: HotWaterC | None = None
    """The temperature that the thermostat holds when it is left alone, by default `max_c`."""
    initial_c: HotWaterC | None = None
    """The water's temperature as the run starts, by default the thermostat's."""
    final_c: HotWaterC | None = None
    """The water's least temperature at the end of each plan. By default a plan may end as low as `min_c`."""
    ambient_c: RoomC = 20.0
    """The temperature around the tank, in °C."""
    cold_c: MainsC = 10.0
    """The temperature of the cold water that refills the tank, in °C. The tank gets no colder than this."""
    cop: Cop = 1.0
    """The kWh of heat for each kWh drawn: 1 for a heating element, and more for a heat pump."""
    discomfort_per_kh: NotNegative | None = None
    """The price of a kelvin-hour below `min_c`. By default it is the run's price of a kWh that is not served, times
    the kWh that warm the tank by one kelvin.
    """
    plant: ActualTank = ActualTank()
    """The true tank and heater, where they differ from what the planner assumes."""

    def __post_init__(self) -> None:
        for name in "min_c", "initial_c":
            value_c = getattr(self, name)
            if value_c is not None and value_c < self.cold_c:
                raise ValueError(f"{name} is {value_c:g}, which is below cold_c of {self.cold_c:g}")

    @classmethod
    def batch(cls, clock: Clock, specs: Sequence[DeviceSpec], shortfall_price: float) -> ThermalBatch:
        """Return the batch of these tanks."""
        return ThermalBatch(clock, [spec.parameters._heater(spec) for spec in specs], shortfall_price)

    def _heater(self, spec: DeviceSpec) -> Heater:
        series = spec.series
        plant = self.plant
        planned = ThermalMass(
            power_kw=self.power_kw,
            loss_kw_per_k=self.loss_kw_per_k,
            capacity_kwh_per_k=_WATER_KWH_PER_L_K * self.volume_l,
            cop_factor=1.0,
        )
        actual = planned._replace(
            loss_kw_per_k=self.loss_kw_per_k if plant.loss_kw_per_k is None else plant.loss_kw_per_k,
            capacity_kwh_per_k=_WATER_KWH_PER_L_K * (plant.volume_l or self.volume_l),
            cop_factor=plant.cop_factor,
        )
        max_c = series.get("max_c", self.max_c)
        return Heater(
            row=spec.row,
            planned=planned,
            actual=actual,
            initial_c=or_nan(self.initial_c),
            final_c=or_nan(self.final_c),
            floor_c=self.cold_c,
            discomfort_per_kh=or_nan(self.discomfort_per_kh),
            ambient_c=series.get("ambient_c", self.ambient_c),
            cop=series.get("cop", self.cop),
            gains_kw=0.0,
            draw_kw=series["draw_kw"],
            min_c=series.get("min_c", self.min_c),
            max_c=max_c,
            setpoint_c=series.get("setpoint_c", max_c if self.setpoint_c is None else self.setpoint_c),
        )
