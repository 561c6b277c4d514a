"""The standard site: a load, renewable generation and a battery behind one meter (Tziovani 2023, section 4.3).

Prosumers and producers both pose this problem. They differ in the meter's prices, contract and limits.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse

from dercosim.agents.contract import Offer, Schedule, Signal, Solver, Statement
from dercosim.agents.optimisation.trust_regions import directions
from dercosim.agents.problem import Problem
from dercosim.agents.site.kernel import horizon
from dercosim.agents.site.kernel.directions import exporting_steps
from dercosim.agents.site.metering import PowerRange, one_way
from dercosim.models.battery.parameters import Batteries
from dercosim.models.numerics.arrays import Bools, Floats, Ints, Rows
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Devices, SetPoints

_NEGLIGIBLE = 1e-5  # share of a device's rating
_REACH = 1 - 1e-7  # keeps a bound that only full power reaches strictly feasible
_CHORD_RADIANS = np.radians(2)  # a chord of this arc gives up 0.015% of the circle's radius


@dataclass(frozen=True)
class Meter(Rows):
    """Net power above the contract costs `buy` per kWh, and net power below it earns `sell`."""

    buy: Floats
    sell: Floats
    contract_kw: Floats
    import_limit_kw: Floats  # shape (sites, 1)
    export_limit_kw: Floats


def pv_cap_kw(pv_kw: Floats, available_kw: Floats, inverter: Inverters) -> Floats:
    """The set-point is a cap only where the plan curtails."""
    return np.where(pv_kw < available_kw - _NEGLIGIBLE * inverter.kva, pv_kw, np.inf)


@dataclass(frozen=True)
class SiteProblem(Rows, Problem):
    """Minimise bill plus wear, less the small value of the energy left at the end.

    The battery's losses are relaxed to their convex hull until a direction is fixed.
    """

    hours: float
    devices: Devices
    meter: Meter
    load_kw: Floats
    load_kvar: Floats
    available_kw: Floats  # within the inverter's rating
    energy_kwh: Floats  # shape (sites, 1), before the first step
    direction: Floats  # 1 where the battery may only charge, −1 where it may only discharge, else 0
    end_value: float = 0.0  # of each kWh that is stored at the horizon's end
    decided_kw: Floats | None = None  # see `deciding`

    is_whole = False

    def __len__(self) -> int:
        return len(self.load_kw)

    @cached_property
    def energy_range_kwh(self) -> tuple[Floats, Floats]:
        """Bounds after each step. Where one is out of reach, the battery heads for it at full power."""
        battery, meter = self.devices.battery, self.meter
        room_kw = meter.import_limit_kw - self.load_kw + self.available_kw
        charge_kw = np.clip(room_kw, 0, battery.power_kw) * (self.direction >= 0)
        discharge_kw = np.clip(meter.export_limit_kw + self.load_kw, 0, battery.power_kw) * (self.direction <= 0)
        fullest_kwh = self.energy_kwh + _REACH * self.hours * battery.stored_kw(charge_kw).cumsum(axis=1)
        emptiest_kwh = self.energy_kwh + _REACH * self.hours * battery.stored_kw(-discharge_kw).cumsum(axis=1)
        low_kwh = np.broadcast_to(battery.min_kwh, self.load_kw.shape).copy()
        low_kwh[:, -1:] = np.maximum(battery.min_kwh, battery.final_kwh)
        return np.minimum(low_kwh, fullest_kwh), np.maximum(battery.max_kwh, emptiest_kwh)

    @property
    def power_range(self) -> PowerRange:
        """Bounds on net power above the contract."""
        meter, battery_kw = self.meter, self.devices.battery.power_kw
        lowest_kw = np.maximum(self.load_kw - self.available_kw - battery_kw, -meter.export_limit_kw)
        highest_kw = np.minimum(self.load_kw + battery_kw, meter.import_limit_kw)
        return PowerRange(lowest_kw - meter.contract_kw, highest_kw - meter.contract_kw)

    def fits_limits(self) -> Bools:
        """The sites that keep their meter's limits with an idle battery. For others this problem may have no plan."""
        imports_fit = self.load_kw - self.available_kw <= self.meter.import_limit_kw
        return np.asarray((imports_fit & (-self.load_kw <= self.meter.export_limit_kw)).all(axis=1))

    def exporting_steps(self) -> Bools:
        """The meter's direction in each site's own cheapest plan, wherever its bill is concave."""
        reach, battery = self.power_range, self.devices.battery
        exports = reach.only_exports
        undecided = reach.undecided(self.meter.buy, self.meter.sell)
        if (rows := np.flatnonzero(undecided.any(axis=1))).size:
            steps = self._kernel_steps()
            steps[..., horizon.BUY] = self.meter.buy
            steps[..., horizon.SELL] = self.meter.sell
            batteries = np.hstack([battery.power_kw, *_losses(battery), self.energy_kwh])
            best = exporting_steps(batteries[rows], steps[rows], self.hours, self.end_value)
            exports[rows] = np.where(undecided[rows], best, exports[rows])
        return exports

    def _convex_meter(self) -> Meter:
        meter = self.meter
        if (meter.sell <= meter.buy).all():
            return meter
        buy, sell = one_way(meter.buy, meter.sell, self.exporting_steps())
        return replace(meter, buy=buy, sell=sell)

    def short_of_target(self) -> Bools:
        """The sites whose battery cannot reach its end target within the horizon."""
        battery = self.devices.battery
        return self.energy_range_kwh[0][:, -1] < (battery.final_kwh - 100 * _NEGLIGIBLE * battery.capacity_kwh)[:, 0]

    def deciding(self, battery_kw: Floats) -> "SiteProblem":
        """Where this power is not NaN, the battery's is already decided, and counts as load."""
        free, devices = 1.0 * np.isnan(battery_kw[:, :1]), self.devices
        lifted = {name: free * getattr(devices.battery, name) for name in ("power_kw", "min_kwh", "final_kwh")}
        inverter = Inverters(free * devices.battery_inverter.kva, free * devices.battery_inverter.max_kvar)
        devices = replace(devices, battery=replace(devices.battery, **lifted), battery_inverter=inverter)
        return replace(self, devices=devices, load_kw=self.load_kw + np.nan_to_num(battery_kw), decided_kw=battery_kw)

    def cost(self, schedule: Schedule) -> float:
        above_kw = schedule.p_kw - self.meter.contract_kw
        wear = self.devices.battery.wear_per_hour(schedule.orders.battery_kw)
        return self.hours * float((np.where(above_kw > 0, self.meter.buy, self.meter.sell) * above_kw + wear).sum())

    def offer(self) -> Offer:
        devices = self.devices
        flexible_kw = devices.battery.power_kw + 0.5 * self.available_kw.max(axis=1, keepdims=True)
        flexible_kvar = devices.pv_inverter.max_kvar + devices.battery_inverter.max_kvar
        convex = np.asarray(~self.power_range.undecided(self.meter.buy, self.meter.sell).any(axis=1))
        return Offer(
            p_kw=self.load_kw - self.available_kw,
            q_kvar=self.load_kvar,
            flexible_kw=flexible_kw,
            flexible_kvar=flexible_kvar,
            convex=convex,
            heuristic=np.zeros_like(convex),
        )

    def statement(self, *, cones: bool = True) -> Statement:
        devices, meter = self.devices, self._convex_meter()
        pv_kw, pv_kvar, pv_limits = self._state_pv(cones)
        battery_kw, battery_kvar, stored_kw, wear, battery_limits = self._state_battery(cones)
        p_kw = self.load_kw - pv_kw + battery_kw
        q_kvar = self.load_kvar + pv_kvar + battery_kvar
        # Solvers' tolerances are absolute, so each variable and constraint is in the site's own size.
        size_kw = devices.pv_inverter.kva + devices.battery.power_kw + np.abs(self.load_kw).max(axis=1)[:, None] + 1e-3
        above_kw = p_kw - meter.contract_kw
        bought_kw = cp.multiply(size_kw, cp.pos(above_kw / size_kw))
        bill = cp.sum(cp.multiply(meter.sell, above_kw) + cp.multiply(meter.buy - meter.sell, bought_kw))
        constraints = pv_limits + battery_limits
        for sign, limit_kw in (1, meter.import_limit_kw), (-1, meter.export_limit_kw):
            if (limited := np.flatnonzero(np.isfinite(limit_kw))).size:
                constraints.append((sign * p_kw[limited] - limit_kw[limited]) / size_kw[limited] <= 0)
        left_kwh = self.energy_kwh[:, 0] + self.hours * cp.sum(stored_kw, axis=1) - self.energy_range_kwh[0][:, -1]

        def schedule() -> Schedule:
            pv, battery = np.clip(np.asarray(pv_kw.value), 0, self.available_kw), np.asarray(battery_kw.value)
            pv, battery = self._unwasted(pv, battery, np.asarray(stored_kw.value))
            pv_q = devices.pv_inverter.clip_kvar(pv, np.asarray(pv_kvar.value))
            battery_q = devices.battery_inverter.clip_kvar(battery, np.asarray(battery_kvar.value))
            return self._schedule(pv, pv_q, battery, battery_q, np.asarray(stored_kw.value))

        return Statement(
            self.hours,
            self.hours * (bill + wear) - self.end_value * cp.sum(left_kwh),
            constraints,
            p_kw,
            q_kvar,
            schedule,
            (pv_kw, pv_kvar, battery_kw, battery_kvar),
        )

    def _state_pv(self, cones: bool) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        """Eq. 4.8, with the output as a share of what is available."""
        rows = np.flatnonzero(self.devices.pv_inverter.kva)
        if not rows.size:
            zero = cp.Constant(np.zeros_like(self.load_kw))
            return zero, zero, []
        available_kw = self.available_kw[rows]
        share = cp.Variable(available_kw.shape, bounds=[0, 1])
        pv_kw = cp.multiply(available_kw, share)
        pv_kvar, limits = state_inverter(self.devices.pv_inverter.take(rows), pv_kw, available_kw, cones)
        return self._spread(rows) @ pv_kw, self._spread(rows) @ pv_kvar, limits

    def _state_battery(
        self, cones: bool
    ) -> tuple[cp.Expression, cp.Expression, cp.Expression, cp.Expression, list[cp.Constraint]]:
        """Eqs. 4.9, 4.10, 4.18 and 4.19, with charge and discharge as shares of rated power."""
        rows = np.flatnonzero(self.devices.battery.power_kw)
        if not rows.size:
            zero = cp.Constant(np.zeros_like(self.load_kw))
            return zero, zero, zero, cp.Constant(0.0), []
        battery, direction = self.devices.battery.take(rows), self.direction[rows]
        low_kwh, high_kwh = (bound[rows] / battery.power_kw for bound in self.energy_range_kwh)
        charge, discharge = cp.Variable(direction.shape, nonneg=True), cp.Variable(direction.shape, nonneg=True)
        energy = cp.Variable(direction.shape, bounds=[low_kwh, high_kwh])
        charging, discharging = cp.multiply(direction >= 0, charge), cp.multiply(direction <= 0, discharge)
        stored = cp.multiply(battery.charge_efficiency, charging) - discharging / battery.discharge_efficiency
        before = cp.hstack([self.energy_kwh[rows] / battery.power_kw, energy])[:, :-1]
        battery_kw = cp.multiply(battery.power_kw, charging - discharging)
        reach_kw = np.broadcast_to(battery.power_kw, direction.shape)
        battery_kvar, limits = state_inverter(self.devices.battery_inverter.take(rows), battery_kw, reach_kw, cones)
        limits += [charge + discharge <= 1, energy == before + self.hours * stored]
        wear = cp.sum(cp.multiply(battery.wear_per_kwh * battery.power_kw, discharging))
        if battery.wear_per_kw2h.any():
            wear += cp.sum(cp.multiply(battery.wear_per_kw2h * battery.power_kw**2, cp.square(charging - discharging)))
        spread = self._spread(rows)
        return spread @ battery_kw, spread @ battery_kvar, spread @ cp.multiply(battery.power_kw, stored), wear, limits

    def _spread(self, rows: Ints) -> cp.Expression:
        """The matrix that puts some sites' rows among those of all sites."""
        return cp.Constant(sparse.eye_array(len(self), format="csc")[:, rows])

    def _unwasted(self, pv_kw: Floats, battery_kw: Floats, stored_kw: Floats) -> tuple[Floats, Floats]:
        """Curtail rather than waste. Both cost the same, and an interior-point solver returns a mixture."""
        moved_kw = np.clip(battery_kw - self.devices.battery.terminal_kw(stored_kw), 0, pv_kw)
        moved_kw *= self.devices.battery_inverter.headroom_kvar(battery_kw - moved_kw) >= (
            self.devices.battery_inverter.headroom_kvar(battery_kw) - _NEGLIGIBLE * self.devices.battery.power_kw
        )
        return pv_kw - moved_kw, battery_kw - moved_kw

    def kernel(self) -> Solver:
        pv, inverter, battery = self.devices.pv_inverter, self.devices.battery_inverter, self.devices.battery
        meter, shape = self._convex_meter(), self.load_kw.shape
        ratings = [pv.kva, pv.max_kvar, inverter.kva, inverter.max_kvar, battery.power_kw]
        devices = np.hstack([*ratings, *_losses(battery), self.energy_kwh])
        memory = np.zeros((*shape, 3))
        steps = self._kernel_steps()

        def solve(signal: Signal) -> Schedule:
            pull = signal.rho_p * (signal.target_kw - meter.contract_kw)
            steps[..., horizon.BUY], steps[..., horizon.SELL] = meter.buy - pull, meter.sell - pull
            steps[..., horizon.WANTED_KVAR] = signal.target_kvar - self.load_kvar
            steps[..., horizon.RHO], steps[..., horizon.RHO_Q] = signal.rho_p, signal.rho_q
            answer = np.empty((5, *shape))
            horizon.solve_sites(devices, steps, self.hours, self.end_value, memory, answer)
            return self._schedule(*answer)

        return solve

    def _kernel_steps(self) -> Floats:
        """What the kernels read of each step, but for prices. They measure net power from the contract."""
        meter = self.meter
        steps = np.empty((*self.load_kw.shape, horizon.HIGH_KWH + 1))
        steps[..., horizon.LOAD_KW] = self.load_kw - meter.contract_kw
        steps[..., horizon.AVAILABLE_KW] = self.available_kw
        steps[..., horizon.LOW_KW] = -meter.export_limit_kw - meter.contract_kw
        steps[..., horizon.HIGH_KW] = meter.import_limit_kw - meter.contract_kw
        steps[..., horizon.DIRECTION] = self.direction
        steps[..., horizon.LOW_KWH], steps[..., horizon.HIGH_KWH] = self.energy_range_kwh
        return steps

    def tightened(self, schedule: Schedule) -> "SiteProblem":
        battery, change_kwh = self.devices.battery, np.diff(schedule.energy_kwh, axis=1, prepend=self.energy_kwh)
        direction = directions(battery.terminal_kw(change_kwh / self.hours) / np.maximum(battery.power_kw, 1e-9))
        return replace(self, direction=np.where(schedule.loose[:, None], direction, self.direction))

    def rule(self) -> Schedule:
        """Self-consumption: the battery holds net power at the contract as long as it can. No reactive support."""
        battery, energy_kwh = self.devices.battery, self.energy_kwh
        wanted_kw = self.meter.contract_kw - self.load_kw + self.available_kw
        battery_kw = np.empty_like(wanted_kw)
        for t in range(wanted_kw.shape[1]):
            battery_kw[:, t : t + 1] = power_kw = battery.clip_kw(wanted_kw[:, t : t + 1], energy_kwh, self.hours)
            energy_kwh = energy_kwh + self.hours * battery.stored_kw(power_kw)
        pv_kw = np.clip(self.load_kw + battery_kw + self.meter.export_limit_kw, 0, self.available_kw)
        zero = np.zeros_like(pv_kw)
        expected = self._schedule(pv_kw, zero, battery_kw, zero, battery.stored_kw(battery_kw))
        # The rule needs no forecast: the plant applies it to what it measures.
        holds = self.decided_kw is None or np.isnan(self.decided_kw)
        orders = replace(
            expected.orders, pv_cap_kw=zero + np.inf, hold_kw=np.where(holds, self.meter.contract_kw, np.nan)
        )
        return replace(expected, orders=orders)

    def _schedule(
        self, pv_kw: Floats, pv_kvar: Floats, battery_kw: Floats, battery_kvar: Floats, stored_kw: Floats
    ) -> Schedule:
        battery = self.devices.battery
        wasted_kwh = self.hours * (battery.stored_kw(battery_kw) - stored_kw).sum(axis=1)
        cap_kw = pv_cap_kw(pv_kw, self.available_kw, self.devices.pv_inverter)
        ordered_kw = battery_kw if self.decided_kw is None else battery_kw + np.nan_to_num(self.decided_kw)
        return Schedule.of(
            p_kw=self.load_kw - pv_kw + battery_kw,
            q_kvar=self.load_kvar + pv_kvar + battery_kvar,
            pv_kw=pv_kw,
            orders=SetPoints.of(cap_kw, pv_kvar, ordered_kw, battery_kvar),
            energy_kwh=self.energy_kwh + self.hours * stored_kw.cumsum(axis=1),
            loose=wasted_kwh > 10 * _NEGLIGIBLE * battery.capacity_kwh[:, 0],
        )


def _losses(battery: Batteries) -> list[Floats]:
    """The columns of losses and wear, in the order in which the kernels read them."""
    return [battery.charge_efficiency, battery.discharge_efficiency, battery.wear_per_kwh, battery.wear_per_kw2h]


def state_inverter(
    inverter: Inverters, power_kw: cp.Expression, reach_kw: Floats, cones: bool
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Reactive power under eqs. 4.14 and 4.15. The circle is stated only where active power can reach it."""
    share = cp.Variable(reach_kw.shape, bounds=[-1, 1])
    reactive_kvar = cp.multiply(inverter.max_kvar, share)
    rows, steps = np.nonzero((reach_kw**2 + inverter.max_kvar**2 > inverter.kva**2) & (inverter.max_kvar > 0))
    if not rows.size:
        return reactive_kvar, []
    kva = inverter.kva[rows, 0]
    p, q = power_kw[rows, steps] / kva, reactive_kvar[rows, steps] / kva
    if cones:
        return reactive_kvar, [cp.SOC(cp.Constant(np.ones(rows.size)), cp.vstack([p, q]))]
    arc = np.arcsin(inverter.max_kvar[rows, 0] / kva)
    chords = int(np.ceil(arc.max() / _CHORD_RADIANS))
    size_p, size_q = cp.Variable(rows.size), cp.Variable(rows.size)
    limits: list[cp.Constraint] = [size_p >= p, size_p >= -p, size_q >= q, size_q >= -q]
    for middle in np.outer(np.arange(chords) + 0.5, arc / chords):
        side = cp.multiply(np.cos(middle), size_p) + cp.multiply(np.sin(middle), size_q)
        limits.append(side <= np.cos(arc / chords / 2))
    return reactive_kvar, limits
