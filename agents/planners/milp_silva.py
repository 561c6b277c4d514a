"""The mixed-integer battery of Silva et al., the fits of its parameters, and the duties of their hybrid power plant.

Section and equation numbers are those of R. Silva, C. Gouveia, L. Carvalho and J. Pereira, "Improved battery storage
systems modeling for predictive energy management applications", 22nd Power Systems Computation Conference (PSCC), 2022.
"""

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
_TRAPEZIA = 8  # in each quadrant
_DEVIATION_PRICE_FACTOR = 10  # times the highest price, so that no trade pays for leaving the schedule


class Segment(NamedTuple):
    """A linear piece of the converter's curve: for an AC power p from `low` to `high`, DC power is slope·p + offset.

    All powers are shares of the inverter's rating.
    """

    low: float
    high: float
    slope: float
    offset: float = 0.0


class Line(NamedTuple):
    """A bound on the state of charge that depends on the power: origin + slope_h·(DC power over capacity)."""

    origin: float
    slope_h: float


def _dc_power(converter: ConverterModel, sign: int, ac_power: Floats) -> Floats:
    """Return the size of the DC power at a size of AC power, while charging (`sign` 1) or discharging (−1)."""
    return np.asarray(ac_power - sign * converter.loss(ac_power))


def fit_segments(converter: ConverterModel, sign: int) -> tuple[Segment, Segment]:
    """Fit two segments to a converter's curve (section II.B), for charging with a `sign` of 1 and discharging with −1.

    At low power, the DC power z follows the least-squares line z = m·p + o. Above that it is z = r·p, where r is the
    mean efficiency η while charging, and 1/η while discharging. The segments change where the lines meet:

        p = o/(r − m)                                                                         (1)
    """
    low_powers = np.linspace(_LOW_POWER / 5, _LOW_POWER, 5)
    high_powers = np.linspace(_LOW_POWER, 1, 19)[1:]
    slope, offset = np.polyfit(low_powers, _dc_power(converter, sign, low_powers), 1).tolist()
    dc_over_ac = 1 - sign * converter.loss(high_powers) / high_powers
    efficiency = np.mean(dc_over_ac**sign)
    ratio = float(efficiency**sign)
    corner = offset / (ratio - slope) if ratio != slope else 0.0
    if not _LOW_POWER / 5 < corner < 1:  # lines that do not meet leave a small jump
        corner = _LOW_POWER
    least_power = max(-offset / slope, 2 * DEAD_BAND)
    return Segment(low=least_power, high=corner, slope=slope, offset=offset), Segment(low=corner, high=1, slope=ratio)


def segments_error(converter: ConverterModel, sign: int, segments: tuple[Segment, ...]) -> float:
    """Return the most by which segments miss the converter's DC power, as a share of its rating."""
    errors = []
    for segment in segments:
        ac_power = np.linspace(segment.low, segment.high, 20)
        fitted_dc_power = segment.slope * ac_power + segment.offset
        errors.append(np.abs(fitted_dc_power - _dc_power(converter, sign, ac_power)).max())
    return float(max(errors))


def fit_bound(cell: CellModel, most_per_h: float, sign: int) -> Line:
    """Fit a line through the energies at which constant DC powers meet the cell's voltage limit (section II.A).

    It is the upper bound for a `sign` of 1, and the lower for −1. `most_per_h` is the rated power over the capacity.
    """
    cell_limit_per_h = cell.max_c if sign > 0 else -cell.min_c
    powers_per_h = np.linspace(0.1, 1, 10) * min(most_per_h, cell_limit_per_h)
    charges = [_charge_at_voltage_limit(cell, sign, power_per_h) for power_per_h in powers_per_h]
    slope_h, origin = np.polyfit(powers_per_h, cell.energy(np.array(charges)), 1).tolist()
    return Line(origin=origin, slope_h=min(slope_h, 0) if sign > 0 else max(slope_h, 0))


def _charge_at_voltage_limit(cell: CellModel, sign: int, power_per_h: float) -> float:
    """Return the charge at which a half-full cell, under a constant power, meets its voltage limit or else its end."""
    charges = np.linspace(0, 1, 501)[::sign]
    for charge in charges[250:]:
        _, _, binding_limit = draw(cell, charge, sign * power_per_h, True)
        if binding_limit == VOLTAGE:
            return float(charge)
    return float(charges[-1])


def wear_slope(depth: Floats, life_lost: Floats, end_share: float) -> float:
    """Return the kWh of capacity that each kWh discharged costs.

        capacity lost in one cycle = (1 − end_share)·life_lost(depth)                         (2)

    The result is the slope of the least-squares line through the origin and those points. `life_lost` is one over the
    number of cycles, and `end_share` is the share of the capacity that is left at the end of life.
    """
    return float((1 - end_share) * (depth @ life_lost) / (depth @ depth))


def daily_wear(end_share: float, years: float) -> float:
    """Return the share of its capacity that a battery may lose each day, if it is to last so many years (eq. 4)."""
    return (1 - end_share) / (365 * years)


class _ConverterPower(NamedTuple):
    """The size of a battery's power in one direction, on each side of its converter, as shares of the rating."""

    ac: Expr
    dc: Expr


@dataclass(frozen=True, kw_only=True)
class SilvaMilpPlanner(Planner):
    """The MILP of a battery with a piecewise-linear converter, power-dependent energy bounds and a daily wear cap.

        P = p⁺ − p⁻
        e[t] = e[t − 1] + hours·(z⁺ − z⁻)                                                     (11)
        o⁻ + m⁻·z⁻ ≤ e[t] ≤ o⁺ + m⁺·z⁺                                                        (28)
        Σ over each local day of wear_slope·hours·z⁻ ≤ daily_wear_kwh                         (3, 26, 27)

    p is AC power, z is DC power and e is the stored energy; ⁺ marks charging and ⁻ discharging. The segments tie z to
    p. The origins o and slopes m are those of `bounds`. The paper's simple model has one segment each way, no such
    bounds, and one binary a step for the direction.
    """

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
        """State the battery, with its powers as shares of the inverter's rating, and return its energy."""
        charge, discharge = self._state_converter(model, name, battery)
        path_kwh = energy_variable(model, premises, battery)
        model.require(
            flows.battery_kw / battery.kva == charge.ac - discharge.ac,
            (path_kwh[1:] - path_kwh[:-1]) / battery.kva == model.times(premises.hours, charge.dc - discharge.dc),
        )
        if self.bounds:
            _state_energy_bounds(model, battery, self.bounds, path_kwh, charge.dc, discharge.dc)
        if self.daily_wear_kwh < np.inf:
            self._state_wear_cap(model, premises, battery, discharge.dc)
        return path_kwh

    def _state_converter(
        self, model: Algebra, name: str, battery: BatteryState
    ) -> tuple[_ConverterPower, _ConverterPower]:
        """Return the powers of charging and of discharging, of which at most one differs from 0 in each step."""
        if len(self.charging) == 1:  # eqs. 9 and 10
            ac_charge = model.variable(0, 1)
            ac_discharge = model.variable(0, 1)
            most = np.full(model.steps, battery.power_kw / battery.kva)
            model.exclusive(f"{name} charging", ac_charge, ac_discharge, most)
            charge = _ConverterPower(ac=ac_charge, dc=self.charging[0].slope * ac_charge)
            discharge = _ConverterPower(ac=ac_discharge, dc=self.discharging[0].slope * ac_discharge)
        else:
            charge, is_charging = _state_segments(model, f"{name} charging", self.charging)
            discharge, is_discharging = _state_segments(model, f"{name} discharging", self.discharging)
            model.require(is_charging + is_discharging <= 1)  # eq. 33
        return charge, discharge

    def _state_wear_cap(self, model: Algebra, premises: Premises, battery: BatteryState, dc_discharge: Expr) -> None:
        """State eqs. 3, 26 and 27, in terms of the energy that each local day may still take from the store."""
        days = premises.days
        for day in np.unique(days):
            left_kwh = self.daily_drain_kwh
            if day == 0:
                left_kwh -= battery.drained_kwh
            drained = model.total(premises.hours * (days == day), dc_discharge)
            model.require(drained <= max(left_kwh, 0) / battery.kva)


def _state_segments(model: Algebra, name: str, segments: tuple[Segment, ...]) -> tuple[_ConverterPower, Expr]:
    """Return the power in one direction, and the number of its segments that are on. Each segment has a binary δ.

        low·δ ≤ p ≤ high·δ                                                                    (29, 30)
        z = slope·p + offset·δ                                                                (31, 32)

    The paper prints eqs. 31 and 32 inverted. This form is the line that its section II.B fits.
    """
    ac: Expr = 0.0
    dc: Expr = 0.0
    on_count: Expr = 0.0
    for index, segment in enumerate(segments):
        on = model.binary(f"{name} {index}")
        power = model.variable(0, 1)
        model.require(power >= segment.low * on, power <= segment.high * on)
        ac = ac + power
        dc = dc + segment.slope * power + segment.offset * on
        on_count = on_count + on
    return _ConverterPower(ac=ac, dc=dc), on_count


def _state_energy_bounds(
    model: Algebra,
    battery: BatteryState,
    bounds: tuple[Line, Line],
    path_kwh: Expr,
    dc_charge: Expr,
    dc_discharge: Expr,
) -> None:
    """State eq. 28, by which a high power narrows the energy's range. A battery that starts beyond a line may stay."""
    floor, ceiling = bounds
    capacity_kwh = battery.capacity_kwh
    soc = path_kwh[1:] / capacity_kwh
    start_soc = battery.energy_kwh / capacity_kwh
    model.require(
        soc >= min(floor.origin, start_soc) + floor.slope_h * battery.kva / capacity_kwh * dc_discharge,
        soc <= max(ceiling.origin, start_soc) + ceiling.slope_h * battery.kva / capacity_kwh * dc_charge,
    )


@dataclass(frozen=True)
class Deviation(SiteConstraint):
    """The paper's second objective (eqs. 6, 13 and 14), which keeps the site's net power P to a schedule.

        minimise   Σ hours·cost_per_kwh·|P − schedule|

    A producer's schedule is its bid, so it is held only in the steps in which it has a contract.
    """

    schedule_kw: Floats | None  # None takes the contract
    cost_per_kwh: float | None  # None follows the prices

    def amend(self, premises: Premises) -> Premises:
        """Return the premises with the schedule as their contract, and with a bill that is the cost of leaving it."""
        if self.schedule_kw is None:
            is_scheduled = premises.has_contract
        else:
            premises = replace(premises, contract_kw=self.schedule_kw)
            is_scheduled = np.ones(premises.steps, dtype=bool)
        cost_per_kwh = self.cost_per_kwh or _deviation_price(premises)
        return replace(
            premises,
            buy=np.where(is_scheduled, cost_per_kwh, premises.buy),
            sell=np.where(is_scheduled, -cost_per_kwh, premises.sell),
        )


def _deviation_price(premises: Premises) -> float:
    """Return a price well above what a kWh can earn or save in wear. Where nothing has a price, it is the paper's 1."""
    return float(_DEVIATION_PRICE_FACTOR * (premises.highest_price + premises.highest_wear_per_kwh)) or 1.0


@dataclass(frozen=True)
class ReactiveDuty(SiteConstraint):
    """The duty to inject tan φ kvar for each kW that the site exports, wherever tan φ is not 0 (eqs. 15 to 20).

        tan φ·P_injected = Q_battery + tan φ_generation·P_pv                                  (15)

    Q_battery is what the batteries inject. So generators run at their own tan φ, and batteries make up the rest, within
    trapezia under their circles.
    """

    is_convex: ClassVar[bool] = False
    tan_phi: Floats
    generation_tan_phi: float

    def state(self, model: Algebra, premises: Premises, flows: list[Flows]) -> None:
        """State the duty, and set each asset's reactive powers in `flows`, where an injection is negative."""
        is_due = self.tan_phi != 0
        steps = np.flatnonzero(is_due)
        if not steps.size:
            return
        most_kw = np.full(len(steps), premises.size_kw)
        injected_kw = model.variable(0, most_kw)
        absorbed_kw = model.variable(0, most_kw)
        model.require(absorbed_kw - injected_kw == sum(asset_flows.p_kw[steps] for asset_flows in flows))
        model.exclusive("injecting", injected_kw, absorbed_kw, most_kw)

        for asset, asset_flows in zip(premises.assets, flows, strict=True):
            asset_flows.has_reactive_duty = is_due
            if asset.available_kw.any():
                asset_flows.pv_kvar = model.times(-self.generation_tan_phi * is_due, asset_flows.pv_kw)
                model.require(asset_flows.pv_kvar >= -asset.pv_inverter.max_kvar.item())
                most_pv_kw = asset.pv_inverter.kva.item() / np.hypot(1, self.generation_tan_phi)
                model.require(asset_flows.pv_kw[steps] <= most_pv_kw)
            most_kvar = asset.battery_inverter.max_kvar.item()
            if asset.battery and most_kvar:
                asset_flows.battery_kvar = model.variable(-most_kvar * is_due, most_kvar * is_due)
                p = asset_flows.battery_kw[steps] / asset.battery.kva
                q = asset_flows.battery_kvar[steps] / asset.battery.kva
                _state_trapezia(model, p, q, len(steps))

        reactive_kvar = sum((asset_flows.pv_kvar + asset_flows.battery_kvar)[steps] for asset_flows in flows)
        model.require(model.times(self.tan_phi[steps], injected_kw) + reactive_kvar == 0)


def _state_trapezia(model: Algebra, p: Expr, q: Expr, count: int) -> None:
    """Keep `count` points (p, q) under the trapezia of eq. 18, in all four quadrants of the unit circle.

    The top of each trapezium is a chord of the angle δ around the angle θ, so |p|·cos θ + |q|·sin θ ≤ cos(δ/2). With
    their corners on the circle, the trapezia need no binaries.
    """
    abs_p = model.variable(np.zeros(count), 1)
    abs_q = model.variable(np.zeros(count), 1)
    model.require(abs_p >= p, abs_p >= -p, abs_q >= q, abs_q >= -q)
    half_chord_radians = np.pi / 4 / _TRAPEZIA
    for middle_radians in half_chord_radians * np.arange(1, 2 * _TRAPEZIA, 2):
        distance = float(np.cos(middle_radians)) * abs_p + float(np.sin(middle_radians)) * abs_q
        model.require(distance <= float(np.cos(half_chord_radians)))
