"""Heated thermal masses: buildings with heat pumps, and hot-water tanks.

A mass of capacity C and loss H, whose heater draws the power P, has one temperature T:

    C·dT/dt = COP·P + gains − draw − H·(T − T_ambient)

With all inputs held over a step of h hours, and x = h·H/C, the exact solution is

    C·T' = exp(−x)·C·T + h·(1 − exp(−x))/x·(COP·P + gains − draw + H·T_ambient)

That is a store (`stores.py`) with the energy C·T, in kWh of heat.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from scipy.special import exprel

from dercosim.agents.contract import END_VALUE, usual_price
from dercosim.agents.devices.batch import DeviceStep
from dercosim.agents.devices.stores import Stores
from dercosim.models.checkpointing import Saved
from dercosim.models.clock import Clock
from dercosim.models.numerics.arrays import Floats, Ints, compiled

_ROUNDING_K = 1e-3
# A miss of a horizon's last temperature is only put off, so it must cost less than demand that is really given up.
_END_PRICE_SHARE = 0.5


class ThermalMass(NamedTuple):
    """A heated mass, as its planner takes it to be or as it really is."""

    power_kw: float
    loss_kw_per_k: float
    capacity_kwh_per_k: float
    cop_factor: float  # multiplies the series of the COP


@dataclass(frozen=True, kw_only=True)
class Heater:
    """One device. A series spans the clock, or is a number. NaN stands for a value that was not given."""

    row: int
    planned: ThermalMass
    actual: ThermalMass
    initial_c: float
    final_c: float
    floor_c: float  # draws cannot cool the mass below this
    discomfort_per_kh: float
    ambient_c: Floats | float
    cop: Floats | float
    gains_kw: Floats | float
    draw_kw: Floats | float
    min_c: Floats | float
    max_c: Floats | float
    setpoint_c: Floats | float


class _SharedSeries:
    """One series or number for each device. An array that several devices have is kept once."""

    def __init__(self, clock: Clock, of_devices: Sequence[Floats | float]) -> None:
        self._clock = clock
        arrays = {id(values): values for values in of_devices if isinstance(values, np.ndarray)}
        positions = {key: position for position, key in enumerate(arrays, start=1)}
        span = clock.span(0, clock.data_end)
        # A number is an offset from the first row, which is zero.
        self._table = np.array([np.zeros(clock.data_end), *(values[span] for values in arrays.values())])
        self._position = np.array([positions.get(id(values), 0) for values in of_devices])
        self._offset = np.array([[0.0 if isinstance(values, np.ndarray) else values] for values in of_devices])
        self.varies = bool(np.ptp(self._table, axis=1).any())

    def during(self, first: int, end: int) -> Floats:
        """Return the values in the shape (devices, steps). The first and last values hold beyond the data."""
        steps = np.clip(np.arange(first, end), 0, self._clock.data_end - 1)
        return np.asarray(self._table[:, steps][self._position] + self._offset)

    def run_mean(self) -> Floats:
        """Return each device's mean over the run, as a column."""
        means = self._table[:, : self._clock.steps].mean(axis=1, keepdims=True)
        return np.asarray(means[self._position] + self._offset)


@dataclass(frozen=True, kw_only=True)
class _Masses:
    """The thermal masses of all devices, as columns."""

    power_kw: Floats
    loss_kw_per_k: Floats
    capacity_kwh_per_k: Floats
    cop_factor: Floats

    @classmethod
    def of(cls, masses: Sequence[ThermalMass]) -> Self:
        columns = np.hsplit(np.array(masses, dtype=np.float64), len(fields(cls)))
        return cls(**dict(zip(ThermalMass._fields, columns, strict=True)))


class _StepTerms(NamedTuple):
    """How temperatures move over some steps: T' = kept·T + drift_k + k_per_kw·P."""

    kept: Floats  # one column
    drift_k: Floats
    k_per_kw: Floats
    cop: Floats


class _Band(NamedTuple):
    """The comfort band at the ends of some steps."""

    low_c: Floats
    high_c: Floats


class ThermalBatch:
    """All heat pumps of a run, or all its hot-water tanks. Planners know the temperatures, and the series ahead."""

    def __init__(self, clock: Clock, heaters: Sequence[Heater], shortfall_price: float) -> None:
        def column(name: str) -> Floats:
            return np.array([[getattr(heater, name)] for heater in heaters], dtype=np.float64)

        def series(name: str) -> _SharedSeries:
            return _SharedSeries(clock, [getattr(heater, name) for heater in heaters])

        self.rows: Ints = np.array([heater.row for heater in heaters])
        self._clock = clock
        self._planned = _Masses.of([heater.planned for heater in heaters])
        self._actual = _Masses.of([heater.actual for heater in heaters])
        self._ambient_c = series("ambient_c")
        self._cop = series("cop")
        self._gains_kw = series("gains_kw")
        self._draw_kw = series("draw_kw")
        self._min_c = series("min_c")
        self._max_c = series("max_c")
        self._setpoint_c = series("setpoint_c")
        self._final_c = column("final_c")
        self._floor_c = column("floor_c")
        self._mean_cop = self._cop.run_mean()

        self._heat_shortfall_price = shortfall_price / (self._planned.cop_factor * self._mean_cop)
        default_per_kh = self._heat_shortfall_price * self._planned.capacity_kwh_per_k
        self._discomfort_per_kh = _given_or(column("discomfort_per_kh"), default_per_kh)

        self._temperature_c = _given_or(column("initial_c"), self._thermostat_c(self._actual, -1, 0))
        self._unheated_c = self._temperature_c  # what the temperature would be if the heater had never run
        self._reference_c = np.minimum(self._temperature_c, self._max_c.during(0, 1))

    def stores(self, step: int, import_price: Floats, later_price: Floats) -> Stores:
        """Return the masses as stores of heat, over the horizon that begins with this step."""
        steps = len(import_price)
        end = step + steps
        masses = self._planned
        capacity = masses.capacity_kwh_per_k
        response = self._response(masses, step, end)
        band = self._band(step, end)
        # The weather may take a room above its band, which is no fault of a plan that heats no more than it must.
        coolest_c = _coolest_c(self._temperature_c[:, 0].copy(), response.kept[:, 0], response.drift_k, band.low_c)
        due_c = np.fmax(np.minimum(self._final_c, band.high_c[:, -1:]), self._safe_c(end - 1))
        outside_price = self._discomfort_per_kh / capacity
        end_price = np.where(np.isnan(self._final_c), outside_price, np.inf).clip(max=self._heat_shortfall_price)
        return Stores.of(
            self.rows,
            steps,
            steps,
            hours=self._clock.hours,
            charge_kw=masses.power_kw,
            charge_gain=capacity * response.k_per_kw / self._clock.hours,
            kept=response.kept,
            drift_kwh=capacity * response.drift_k,
            low_kwh=capacity * band.low_c,
            high_kwh=capacity * np.maximum(band.high_c, coolest_c),
            wanted_kwh=capacity * self._thermostat_c(masses, step, end),
            start_kwh=capacity * self._temperature_c,
            outside_price=outside_price,
            due_kwh=capacity * due_c,
            shortfall_price=_END_PRICE_SHARE * end_price,
            end_value=END_VALUE * usual_price(import_price) / (masses.cop_factor * self._mean_cop),
        )

    def feasible_kw(self, step: int, order_kw: Floats) -> Floats:
        """Return each order within the rating, cut off where it would heat above the band. NaN is the thermostat."""
        has_order = ~np.isnan(order_kw)[:, None]
        target_c = self._band(step, step + 1).high_c
        if not has_order.all():
            target_c = np.where(has_order, target_c, self._thermostat_c(self._actual, step, step + 1))
        response = self._response(self._actual, step, step + 1)
        resting_c = response.kept * self._temperature_c + response.drift_k
        most_kw = np.minimum((target_c - resting_c) / response.k_per_kw, self._actual.power_kw)
        return np.asarray(np.fmin(order_kw, most_kw[:, 0]).clip(min=0))

    def act(self, step: int, p_kw: Floats, later_kw: Floats | None = None) -> DeviceStep:
        """Take one step at these powers.

        Only cold is discomfort, as a heater cannot cool. The shortfall is the electricity that the cold has saved for
        good: that of the heat which was not lost, and of draws which found no heat. The heat that would bring the mass
        back is not part of it, since it is either drawn later or still owed.
        """
        masses = self._actual
        hours = self._clock.hours
        response = self._response(masses, step, step + 1)
        heated_c = response.kept * self._temperature_c + response.drift_k + response.k_per_kw * p_kw[:, None]
        self._temperature_c = np.maximum(heated_c, self._floor_c)
        self._unheated_c = np.maximum(response.kept * self._unheated_c + response.drift_k, self._floor_c)

        cold_k = self._band(step, step + 1).low_c - self._temperature_c
        discomfort_kh = hours * np.where(cold_k > _ROUNDING_K, cold_k, 0)
        undelivered_kwh = masses.capacity_kwh_per_k * (self._temperature_c - heated_c)
        shortfall_kwh = (masses.loss_kw_per_k * discomfort_kh + undelivered_kwh) / response.cop
        return DeviceStep(
            p_kw=p_kw,
            energy_kwh=np.zeros_like(p_kw),
            temperature_c=self._temperature_c[:, 0],
            wear_cost=np.zeros_like(p_kw),
            supply_cost=(self._discomfort_per_kh * discomfort_kh)[:, 0],
            shortfall_kwh=shortfall_kwh[:, 0],
            discomfort_kh=discomfort_kh[:, 0],
        )

    def owed_kwh(self, step: int) -> Floats:
        """Return the electricity that would bring each mass back to its first temperature, at the run's mean COP.

        It is negative for a mass that has been heated above that. Warmth that the weather gave does not count.
        """
        missing_k = np.maximum(self._reference_c, self._unheated_c) - self._temperature_c
        cop = self._actual.cop_factor * self._mean_cop
        return np.asarray(self._actual.capacity_kwh_per_k * missing_k / cop)[:, 0]

    def save(self) -> Saved:
        return {"temperature_c": self._temperature_c, "unheated_c": self._unheated_c}

    def restore(self, saved: Saved) -> None:
        self._temperature_c = saved["temperature_c"]
        self._unheated_c = saved["unheated_c"]

    def _response(self, masses: _Masses, first: int, end: int) -> _StepTerms:
        """Return the exact solution's terms for the steps from `first` up to `end`."""
        hours = self._clock.hours
        decay = hours * masses.loss_kw_per_k / masses.capacity_kwh_per_k
        k_per_heat_kw = hours * exprel(-decay) / masses.capacity_kwh_per_k
        free_kw = self._gains_kw.during(first, end) - self._draw_kw.during(first, end)
        free_kw += masses.loss_kw_per_k * self._ambient_c.during(first, end)
        cop = masses.cop_factor * self._cop.during(first, end)
        return _StepTerms(kept=np.exp(-decay), drift_k=k_per_heat_kw * free_kw, k_per_kw=k_per_heat_kw * cop, cop=cop)

    def _band(self, first: int, end: int) -> _Band:
        """Return the band at each step's end. That moment begins the next step too, so both steps' bands hold."""
        min_c = self._min_c.during(first, end + 1)
        max_c = self._max_c.during(first, end + 1)
        low_c = np.maximum(min_c[:, :-1], min_c[:, 1:])
        high_c = np.minimum(max_c[:, :-1], max_c[:, 1:])
        return _Band(low_c=low_c, high_c=np.maximum(high_c, low_c))

    def _day_after(self, end: int) -> int:
        """Return the step a day after `end`, or the step at which the data end."""
        return min(end + self._clock.day_steps, self._clock.data_end)

    def _safe_c(self, step: int) -> Floats:
        """Return the lowest temperature at a step's end from which the band can be held for another day."""
        end = self._day_after(step + 1)
        band = self._band(step, end)
        response = self._response(self._planned, step, end)
        rise_k = response.drift_k + response.k_per_kw * self._planned.power_kw
        return _started_early_c(band.low_c, band.high_c, response.kept[:, 0], rise_k)[:, :1]

    def _thermostat_c(self, masses: _Masses, first: int, end: int) -> Floats:
        """Return the temperature for which the thermostat aims at each step's end.

        It has an optimum start: it begins to heat just early enough to meet a higher set point on time.
        """
        varies = self._setpoint_c.varies or self._min_c.varies or self._max_c.varies
        last = self._day_after(end) if varies else end
        band = self._band(first, last)
        setpoint_c = self._setpoint_c.during(first, last + 1)
        target_c = np.maximum(setpoint_c[:, :-1], setpoint_c[:, 1:]).clip(band.low_c, band.high_c)
        if varies:
            response = self._response(masses, first, last)
            rise_k = response.drift_k + response.k_per_kw * masses.power_kw
            highest_to_come_c = np.maximum.accumulate(target_c[:, ::-1], axis=1)[:, ::-1]
            ceiling_c = np.minimum(highest_to_come_c, band.high_c)
            target_c = _started_early_c(target_c, ceiling_c, response.kept[:, 0], rise_k)
        return np.asarray(target_c[:, : end - first])


def or_nan(number: float | None) -> float:
    """Return the number, or NaN for one that was not given."""
    return np.nan if number is None else number


def _given_or(given: Floats, default: Floats) -> Floats:
    return np.where(np.isnan(given), default, given)


@compiled
def _started_early_c(target_c: Floats, ceiling_c: Floats, kept: Floats, full_rise_k: Floats) -> Floats:
    """Return the targets, raised up to the ceiling wherever full power could otherwise not meet the next one."""
    raised_c = target_c.copy()
    for device in range(len(raised_c)):
        for t in range(raised_c.shape[1] - 2, -1, -1):
            needed_c = (raised_c[device, t + 1] - full_rise_k[device, t + 1]) / max(kept[device], 1e-12)
            raised_c[device, t] = max(target_c[device, t], min(needed_c, ceiling_c[device, t]))
    return raised_c


@compiled
def _coolest_c(start_c: Floats, kept: Floats, drift_k: Floats, low_c: Floats) -> Floats:
    """Return the temperatures of masses that are heated only to hold the bottom of their band."""
    coolest_c = np.empty_like(low_c)
    for device in range(len(start_c)):
        temperature_c = start_c[device]
        for t in range(low_c.shape[1]):
            temperature_c = max(kept[device] * temperature_c + drift_k[device, t], low_c[device, t])
            coolest_c[device, t] = temperature_c
    return coolest_c
