"""The mixed-integer battery of Silva et al. 2022, its fits, and the duties of their hybrid park."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from dercosim.agents.optimisation.algebra.model import Algebra, Expr
from dercosim.agents.site.general.balance import energy_variable
from dercosim.agents.site.general.premises import BatteryState, Family, Flows, Planner, Premises, SiteConstraint
from dercosim.models.battery.cell import VOLTAGE, CellModel, draw
from dercosim.models.battery.converter import ConverterModel
from dercosim.models.battery.dynamics import DEAD_BAND
from dercosim.models.numerics.arrays import Floats

_LOW_POWER = 0.1  # of the inverter's rating: below it, efficiency is far from constant
_TRAPEZIA = 8
_DEVIATION_PRICE = 10  # times the highest price, so that no trade pays for leaving the schedule


class Segment(NamedTuple):
    """From `low` to `high` of AC power p, DC power is slope·p + offset. All are shares of the inverter's rating."""

    low: float
    high: float
    slope: float
    offset: float = 0.0


class Line(NamedTuple):
    """A bound on the state of charge: origin + slope_h·(DC power over capacity)."""

    origin: float
    slope_h: float


def fit_segments(converter: ConverterModel, sign: int) -> tuple[Segment, Segment]:
    """Section II.B, for charging with a sign of 1 and discharging with −1."""
    low, high = np.linspace(_LOW_POWER / 5, _LOW_POWER, 5), np.linspace(_LOW_POWER, 1, 19)[1:]
    slope, offset = np.polyfit(low, low - sign * converter.loss(low), 1).tolist()
    efficiency = np.mean((1 - sign * converter.loss(high) / high) ** sign)
    ratio = float(efficiency**sign)
    corner = offset / (ratio - slope) if ratio != slope else 0.0  # eq. 1
    corner = corner if _LOW_POWER / 5 < corner < 1 else _LOW_POWER  # lines that do not meet leave a small jump
    return Segment(max(-offset / slope, 2 * DEAD_BAND), corner, slope, offset), Segment(corner, 1, ratio)


def segments_error(converter: ConverterModel, sign: int, segments: tuple[Segment, ...]) -> float:
    """The most by which they miss the DC power."""
    powers = [np.linspace(segment.low, segment.high, 20) for segment in segments]
    misses = (s.slope * p + s.offset - (p - sign * converter.loss(p)) for s, p in zip(segments, powers, strict=True))
    return float(max(np.abs(miss).max() for miss in misses))


def fit_bound(cell: CellModel, most_per_h: float, sign: int) -> Line:
    """Section II.A: the line through the energies at which constant DC powers meet the cell's voltage limit."""
    powers = np.linspace(0.1, 1, 10) * min(most_per_h, cell.max_c if sign > 0 else -cell.min_c)
    charges = np.linspace(0, 1, 501)[::sign]
    stops = [
        next((charge for charge in charges[250:] if draw(cell, charge, sign * power, True)[2] == VOLTAGE), charges[-1])
        for power in powers
    ]
    slope_h, origin = np.polyfit(powers, cell.energy(np.array(stops)), 1).tolist()
    return Line(origin, min(slope_h, 0) if sign > 0 else max(slope_h, 0))


def wear_slope(depth: Floats, life_lost: Floats, end_share: float) -> float:
    """Eq. 2, as a line through the origin: the kWh of capacity that each kWh discharged costs."""
    return float((1 - end_share) * (depth @ life_lost) / (depth @ depth))


def daily_wear(end_share: float, years: float) -> float:
    """Eq. 4, as a share of the capacity."""
    return (1 - end_share) / (365 * years)


@dataclass(frozen=True, kw_only=True)
class SilvaMilpPlanner(Planner):
    limit_s: float
    charging: tuple[Segment, ...]
    discharging: tuple[Segment, ...]
    bounds: tuple[Line, Line] | None  # from below and from above
    wear_slope: float
    daily_wear_kwh: float  # infinite for no cap

    @property
    def family(self) -> Family:
        return "mixed"

    @property
    def daily_drain_kwh(self) -> float:
        """The most energy that the wear cap lets one local day take from the store (eqs. 3 and 4)."""
        if self.daily_wear_kwh == np.inf:
            return np.inf
        return self.daily_wear_kwh / self.wear_slope

    def state(self, model: Algebra, premises: Premises, name: str, battery: BatteryState, flows: Flows) -> Expr:
        kva, capacity_kwh = battery.kva, battery.capacity_kwh
        if len(self.charging) == 1:  # eqs. 9 and 10
            charge, discharge = model.variable(0, 1), model.variable(0, 1)
            model.exclusive(f"{name} charging", charge, discharge, np.full(model.steps, battery.power_kw / kva))
            dc_charge, dc_discharge = self.charging[0].slope * charge, self.discharging[0].slope * discharge
        else:
            charge, dc_charge, charges = _state_segments(model, f"{name} charging", self.charging)
            discharge, dc_discharge, discharges = _state_segments(model, f"{name} discharging", self.discharging)
            model.require(charges + discharges <= 1)  # eq. 33
        path_kwh = energy_variable(model, premises, battery)
        model.require(
            flows.battery_kw / kva == charge - discharge,
            (path_kwh[1:] - path_kwh[:-1]) / kva == model.times(premises.hours, dc_charge - dc_discharge),  # eq. 11
        )
        if self.bounds:  # eq. 28; a battery that starts beyond a line may stay there
            (floor, ceiling), soc, start = self.bounds, path_kwh[1:] / capacity_kwh, battery.energy_kwh / capacity_kwh
            model.require(
                soc >= min(floor.origin, start) + floor.slope_h * kva / capacity_kwh * dc_discharge,
                soc <= max(ceiling.origin, start) + ceiling.slope_h * kva / capacity_kwh * dc_charge,
            )
        if self.daily_wear_kwh < np.inf:  # eqs. 3, 26 and 27, in the energy that each day may take from the store
            for day in np.unique(days := premises.days):
                left_kwh = self.daily_drain_kwh - battery.drained_kwh * (day == 0)
                taken = model.total(premises.hours * (days == day), dc_discharge)
                model.require(taken <= max(left_kwh, 0) / kva)
        return path_kwh


def _state_segments(model: Algebra, name: str, segments: tuple[Segment, ...]) -> tuple[Expr, Expr, Expr]:
    """Eqs. 29 to 32: AC power, DC power, and how many segments are on."""
    ac = dc = count = 0.0
    for k, (low, high, slope, offset) in enumerate(segments):
        on, power = model.binary(f"{name} {k}"), model.variable(0, 1)
        model.require(power >= low * on, power <= high * on)
        ac, dc, count = ac + power, dc + slope * power + offset * on, count + on
    return ac, dc, count


@dataclass(frozen=True)
class Deviation(SiteConstraint):
    """Objective 2 (eqs. 6, 13 and 14): each kWh off the schedule has one price. A producer's schedule is its bid."""

    schedule_kw: Floats | None
    cost_per_kwh: float | None  # None follows the prices

    def amended(self, premises: Premises) -> Premises:
        if self.schedule_kw is not None:
            premises = replace(premises, contract_kw=self.schedule_kw)
        bound = np.ones(premises.steps, dtype=bool) if self.schedule_kw is not None else premises.has_contract
        cost_per_kwh = self.cost_per_kwh or _deviation_price(premises)
        return replace(
            premises,
            buy=np.where(bound, cost_per_kwh, premises.buy),
            sell=np.where(bound, -cost_per_kwh, premises.sell),
        )


def _deviation_price(premises: Premises) -> float:
    """Well above what a kWh can earn or save in wear. Where nothing has a price, it is the paper's 1."""
    highest_price = max(np.abs(premises.buy).max(), np.abs(premises.sell).max())
    wear_per_kwh = max((asset.storage[0].wear_per_kwh for asset in premises.assets if asset.storage), default=0)
    return float(_DEVIATION_PRICE * (highest_price + wear_per_kwh)) or 1.0


@dataclass(frozen=True)
class ReactiveDuty(SiteConstraint):
    """Eqs. 15 to 20: where tan φ is not 0, the site injects that much reactive power for each kW that it exports.

    Generators run at their own tan φ, and batteries make up the rest, within trapezia under their circles.
    """

    is_convex: ClassVar[bool] = False
    tan_phi: Floats
    generation_tan_phi: float

    def state(self, model: Algebra, premises: Premises, flows: list[Flows]) -> None:
        if not (steps := np.flatnonzero(due := self.tan_phi != 0)).size:
            return
        most_kw = np.full(len(steps), premises.size_kw)
        injected_kw, absorbed_kw = model.variable(0, most_kw), model.variable(0, most_kw)
        model.require(absorbed_kw - injected_kw == sum(each.p_kw[steps] for each in flows))
        model.exclusive("injecting", injected_kw, absorbed_kw, most_kw)
        for asset, own in zip(premises.assets, flows, strict=True):
            own.dictated = due
            if asset.available_kw.any():
                own.pv_kvar, pv = model.times(-self.generation_tan_phi * due, own.pv_kw), asset.pv_inverter
                model.require(own.pv_kvar >= -pv.max_kvar.item())
                model.require(own.pv_kw[steps] <= pv.kva.item() / np.hypot(1, self.generation_tan_phi))
            if asset.storage and (most_kvar := asset.battery_inverter.max_kvar.item()):
                kva, own.battery_kvar = asset.storage[0].kva, model.variable(-most_kvar * due, most_kvar * due)
                _state_trapezia(model, own.battery_kw[steps] / kva, own.battery_kvar[steps] / kva, len(steps))
        reactive_kvar = sum((each.pv_kvar + each.battery_kvar)[steps] for each in flows)
        model.require(model.times(self.tan_phi[steps], injected_kw) + reactive_kvar == 0)


def _state_trapezia(model: Algebra, p: Expr, q: Expr, count: int) -> None:
    """Eq. 18 in all four quadrants. With corners on the circle it needs no binaries."""
    size_p, size_q = model.variable(np.zeros(count), 1), model.variable(np.zeros(count), 1)
    model.require(size_p >= p, size_p >= -p, size_q >= q, size_q >= -q)
    half = np.pi / 4 / _TRAPEZIA
    for middle in half * np.arange(1, 2 * _TRAPEZIA, 2):
        model.require(float(np.cos(middle)) * size_p + float(np.sin(middle)) * size_q <= float(np.cos(half)))
