"""The standard site: a load, renewable generation and a battery behind one meter.

Prosumers and producers both pose this problem. They differ in the meter's prices, contract and limits. It is solved
either through cvxpy (`statement`) or by the compiled kernel (`kernel`).

The source is section 4.3 of L. Tziovani, "Optimization and Management of Distributed Energy Resources in Power
Systems", PhD dissertation, University of Cyprus, 2023. Charging is positive here, and negative there.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Offer, Schedule, Signal, Solver, Statement
from dercosim.agents.optimisation.trust_regions import directions
from dercosim.agents.problem import Problem
from dercosim.agents.site.device_models import BatteryFormulation, PvFormulation, state_battery, state_pv
from dercosim.agents.site.kernel import horizon
from dercosim.agents.site.kernel.directions import exporting_steps
from dercosim.agents.site.metering import PowerRange, one_way
from dercosim.models.battery.parameters import Batteries
from dercosim.models.numerics.arrays import Bools, Floats, Rows
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Devices, SetPoints

_NEGLIGIBLE = 1e-5  # share of a device's rating
_ALMOST_FULL_POWER = 1 - 1e-7  # keeps a bound that only full power reaches strictly feasible


@dataclass(frozen=True)
class Meter(Rows):
    """The prices and limits at each site's meter.

    Net power above the contract costs `buy` per kWh, and net power below it earns `sell`.
    """

    buy: Floats
    sell: Floats
    contract_kw: Floats
    import_limit_kw: Floats  # shape (sites, 1)
    export_limit_kw: Floats


def pv_cap_kw(pv_kw: Floats, available_kw: Floats, inverter: Inverters) -> Floats:
    """Return PV's set-point: the planned output where the plan curtails, and elsewhere infinity, which caps nothing."""
    return np.where(pv_kw < available_kw - _NEGLIGIBLE * inverter.kva, pv_kw, np.inf)


@dataclass(frozen=True)
class SiteProblem(Rows, Problem):
    """The problem of standard sites: minimise bill plus wear, less the small value of the energy left at the end.

        minimise   Σ hours·(buy·(P − contract)⁺ − sell·(P − contract)⁻ + wear) − end_value·E[last]
        subject to P = P_load − P_pv + P_battery                                              (4.7)
                   Q = Q_load + Q_pv + Q_battery                                              (4.13)
                   −export limit ≤ P ≤ import limit
        with       wear = wear_per_kwh·P_discharge + wear_per_kw2h·P_battery²

    P and Q are the net powers, and E is the stored energy. `device_models.py` has the constraints of PV, battery and
    inverters. The battery's losses are relaxed to their convex hull until a direction is fixed.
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
        """The lower and upper bounds on the stored energy after each step.

        Where a bound is out of reach, it is eased so that the battery heads for it at full power.
        """
        battery = self.devices.battery
        import_room_kw = self.meter.import_limit_kw - self.load_kw + self.available_kw
        export_room_kw = self.meter.export_limit_kw + self.load_kw
        charge_kw = np.clip(import_room_kw, 0, battery.power_kw) * (self.direction >= 0)
        discharge_kw = np.clip(export_room_kw, 0, battery.power_kw) * (self.direction <= 0)
        hours = _ALMOST_FULL_POWER * self.hours
        fullest_kwh = self.energy_kwh + hours * battery.stored_kw(charge_kw).cumsum(axis=1)
        emptiest_kwh = self.energy_kwh + hours * battery.stored_kw(-discharge_kw).cumsum(axis=1)
        low_kwh = np.broadcast_to(battery.min_kwh, self.load_kw.shape).copy()
        low_kwh[:, -1:] = np.maximum(battery.min_kwh, battery.final_kwh)
        return np.minimum(low_kwh, fullest_kwh), np.maximum(battery.max_kwh, emptiest_kwh)

    @property
    def power_range(self) -> PowerRange:
        """The bounds on net power above the contract."""
        meter = self.meter
        rated_kw = self.devices.battery.power_kw
        lowest_kw = np.maximum(self.load_kw - self.available_kw - rated_kw, -meter.export_limit_kw)
        highest_kw = np.minimum(self.load_kw + rated_kw, meter.import_limit_kw)
        return PowerRange(lowest_kw=lowest_kw - meter.contract_kw, highest_kw=highest_kw - meter.contract_kw)

    def fits_limits(self) -> Bools:
        """Mark the sites that keep their meter's limits with an idle battery. For others there may be no plan."""
        imports_fit = self.load_kw - self.available_kw <= self.meter.import_limit_kw
        exports_fit = -self.load_kw <= self.meter.export_limit_kw
        return np.asarray((imports_fit & exports_fit).all(axis=1))

    def exporting_steps(self) -> Bools:
        """Mark the steps in which each site's own cheapest plan exports, wherever its bill is concave."""
        power_range = self.power_range
        exports = power_range.only_exports
        undecided = power_range.undecided(self.meter.buy, self.meter.sell)
        rows = np.flatnonzero(undecided.any(axis=1))
        if rows.size:
            steps = self._kernel_steps()
            steps[..., horizon.BUY] = self.meter.buy
            steps[..., horizon.SELL] = self.meter.sell
            battery = self.devices.battery
            batteries = np.hstack([battery.power_kw, *_loss_and_wear_columns(battery), self.energy_kwh])
            best_exports = exporting_steps(batteries[rows], steps[rows], self.hours, self.end_value)
            exports[rows] = np.where(undecided[rows], best_exports, exports[rows])
        return exports

    def _convex_meter(self) -> Meter:
        """Return the meter with the price of one direction in each step whose bill is concave."""
        meter = self.meter
        if (meter.sell <= meter.buy).all():
            return meter
        buy, sell = one_way(meter.buy, meter.sell, self.exporting_steps())
        return replace(meter, buy=buy, sell=sell)

    def short_of_target(self) -> Bools:
        """Mark the sites whose battery cannot reach its end target within the horizon."""
        battery = self.devices.battery
        low_kwh, _ = self.energy_range_kwh
        near_target_kwh = battery.final_kwh - 100 * _NEGLIGIBLE * battery.capacity_kwh
        return low_kwh[:, -1] < near_target_kwh[:, 0]

    def with_decided_batteries(self, battery_kw: Floats) -> "SiteProblem":
        """Return the problem in which some batteries' powers are already decided, and count as load.

        `battery_kw` holds those powers. A site whose row is NaN keeps its battery free.
        """
        is_free = np.isnan(battery_kw[:, :1])
        battery = self.devices.battery
        inverter = self.devices.battery_inverter
        free_battery = replace(
            battery,
            power_kw=is_free * battery.power_kw,
            min_kwh=is_free * battery.min_kwh,
            final_kwh=is_free * battery.final_kwh,
        )
        free_inverter = Inverters(kva=is_free * inverter.kva, max_kvar=is_free * inverter.max_kvar)
        devices = replace(self.devices, battery=free_battery, battery_inverter=free_inverter)
        return replace(self, devices=devices, load_kw=self.load_kw + np.nan_to_num(battery_kw), decided_kw=battery_kw)

    def cost(self, schedule: Schedule) -> float:
        """Return a schedule's bill and wear, summed over all sites and steps."""
        above_kw = schedule.p_kw - self.meter.contract_kw
        bill_per_hour = np.where(above_kw > 0, self.meter.buy, self.meter.sell) * above_kw
        wear_per_hour = self.devices.battery.wear_per_hour(schedule.orders.battery_kw)
        return self.hours * float((bill_per_hour + wear_per_hour).sum())

    def offer(self) -> Offer:
        """Return the sites' idle powers, and roughly how far their batteries, PV and inverters can move them."""
        devices = self.devices
        flexible_kw = devices.battery.power_kw + 0.5 * self.available_kw.max(axis=1, keepdims=True)
        flexible_kvar = devices.pv_inverter.max_kvar + devices.battery_inverter.max_kvar
        undecided = self.power_range.undecided(self.meter.buy, self.meter.sell)
        convex = np.asarray(~undecided.any(axis=1))
        return Offer(
            p_kw=self.load_kw - self.available_kw,
            q_kvar=self.load_kvar,
            flexible_kw=flexible_kw,
            flexible_kvar=flexible_kvar,
            convex=convex,
            heuristic=np.zeros_like(convex),
        )

    def statement(self, *, cones: bool = True) -> Statement:
        """State the problem in cvxpy. Without `cones`, a polygon stands for each inverter's circle."""
        devices = self.devices
        meter = self._convex_meter()
        low_kwh, high_kwh = self.energy_range_kwh
        pv = state_pv(devices.pv_inverter, self.available_kw, cones)
        battery = state_battery(
            devices,
            hours=self.hours,
            start_kwh=self.energy_kwh,
            low_kwh=low_kwh,
            high_kwh=high_kwh,
            direction=self.direction,
            cones=cones,
        )
        p_kw = self.load_kw - pv.power_kw + battery.power_kw
        q_kvar = self.load_kvar + pv.reactive_kvar + battery.reactive_kvar

        # Solvers' tolerances are absolute, so each variable and constraint is in the site's own size.
        peak_load_kw = np.abs(self.load_kw).max(axis=1, keepdims=True)
        size_kw = devices.pv_inverter.kva + devices.battery.power_kw + peak_load_kw + 1e-3
        above_kw = p_kw - meter.contract_kw
        bought_kw = cp.multiply(size_kw, cp.pos(above_kw / size_kw))
        bill_per_hour = cp.sum(cp.multiply(meter.sell, above_kw) + cp.multiply(meter.buy - meter.sell, bought_kw))
        constraints = pv.constraints + battery.constraints
        for sign, limit_kw in (1, meter.import_limit_kw), (-1, meter.export_limit_kw):
            rows = np.flatnonzero(np.isfinite(limit_kw))
            if rows.size:
                constraints.append((sign * p_kw[rows] - limit_kw[rows]) / size_kw[rows] <= 0)
        end_kwh = self.energy_kwh[:, 0] + self.hours * cp.sum(battery.stored_kw, axis=1)
        spare_kwh = end_kwh - low_kwh[:, -1]

        return Statement(
            hours=self.hours,
            cost=self.hours * (bill_per_hour + battery.wear_per_hour) - self.end_value * cp.sum(spare_kwh),
            constraints=constraints,
            p_kw=p_kw,
            q_kvar=q_kvar,
            schedule=lambda: self._read_schedule(pv, battery),
            controls=(pv.power_kw, pv.reactive_kvar, battery.power_kw, battery.reactive_kvar),
        )

    def _read_schedule(self, pv: PvFormulation, battery: BatteryFormulation) -> Schedule:
        """Return the schedule of a solved statement, with PV and reactive powers clipped to their ranges."""
        pv_kw = np.clip(np.asarray(pv.power_kw.value), 0, self.available_kw)
        battery_kw = np.asarray(battery.power_kw.value)
        stored_kw = np.asarray(battery.stored_kw.value)
        pv_kw, battery_kw = self._curtail_instead_of_wasting(pv_kw, battery_kw, stored_kw)
        return self._schedule(
            pv_kw=pv_kw,
            pv_kvar=self.devices.pv_inverter.clip_kvar(pv_kw, np.asarray(pv.reactive_kvar.value)),
            battery_kw=battery_kw,
            battery_kvar=self.devices.battery_inverter.clip_kvar(battery_kw, np.asarray(battery.reactive_kvar.value)),
            stored_kw=stored_kw,
        )

    def _curtail_instead_of_wasting(
        self, pv_kw: Floats, battery_kw: Floats, stored_kw: Floats
    ) -> tuple[Floats, Floats]:
        """Return PV's and the battery's power, after what the relaxed battery wastes has been curtailed instead.

        Both cost the same, and an interior-point solver returns a mixture. A step stays as it is if the change would
        leave the battery's inverter less room for reactive power.
        """
        battery = self.devices.battery
        inverter = self.devices.battery_inverter
        curtailed_kw = np.clip(battery_kw - battery.terminal_kw(stored_kw), 0, pv_kw)
        least_headroom_kvar = inverter.headroom_kvar(battery_kw) - _NEGLIGIBLE * battery.power_kw
        keeps_headroom = inverter.headroom_kvar(battery_kw - curtailed_kw) >= least_headroom_kvar
        curtailed_kw *= keeps_headroom
        return pv_kw - curtailed_kw, battery_kw - curtailed_kw

    def kernel(self) -> Solver:
        """Return a function that answers signals by the compiled kernel. Each answer warm-starts the next."""
        pv_inverter = self.devices.pv_inverter
        battery_inverter = self.devices.battery_inverter
        battery = self.devices.battery
        meter = self._convex_meter()
        shape = self.load_kw.shape
        inverter_columns = [pv_inverter.kva, pv_inverter.max_kvar, battery_inverter.kva, battery_inverter.max_kvar]
        devices = np.hstack([*inverter_columns, battery.power_kw, *_loss_and_wear_columns(battery), self.energy_kwh])
        warm_start = np.zeros((*shape, 3))
        steps = self._kernel_steps()

        def solve(signal: Signal) -> Schedule:
            """Return the best schedule under a signal. The linear part of ρ/2·(P − target)² shifts both prices."""
            price_shift = signal.rho_p * (signal.target_kw - meter.contract_kw)
            steps[..., horizon.BUY] = meter.buy - price_shift
            steps[..., horizon.SELL] = meter.sell - price_shift
            steps[..., horizon.WANTED_KVAR] = signal.target_kvar - self.load_kvar
            steps[..., horizon.RHO] = signal.rho_p
            steps[..., horizon.RHO_Q] = signal.rho_q
            answer = np.empty((5, *shape))
            horizon.solve_sites(devices, steps, self.hours, self.end_value, warm_start, answer)
            return self._schedule(
                pv_kw=answer[horizon.PV_KW],
                pv_kvar=answer[horizon.PV_KVAR],
                battery_kw=answer[horizon.BATTERY_KW],
                battery_kvar=answer[horizon.BATTERY_KVAR],
                stored_kw=answer[horizon.STORED_KW],
            )

        return solve

    def _kernel_steps(self) -> Floats:
        """Return what the kernels read of each step, with the columns of prices and of the signal still unset.

        The kernels measure net power from the contract.
        """
        meter = self.meter
        low_kwh, high_kwh = self.energy_range_kwh
        steps = np.empty((*self.load_kw.shape, horizon.HIGH_KWH + 1))
        steps[..., horizon.LOAD_KW] = self.load_kw - meter.contract_kw
        steps[..., horizon.AVAILABLE_KW] = self.available_kw
        steps[..., horizon.LOW_KW] = -meter.export_limit_kw - meter.contract_kw
        steps[..., horizon.HIGH_KW] = meter.import_limit_kw - meter.contract_kw
        steps[..., horizon.DIRECTION] = self.direction
        steps[..., horizon.LOW_KWH] = low_kwh
        steps[..., horizon.HIGH_KWH] = high_kwh
        return steps

    def tightened(self, schedule: Schedule) -> "SiteProblem":
        """Return the problem in which each loose site's battery must move its energy the way that `schedule` does."""
        battery = self.devices.battery
        change_kwh = np.diff(schedule.energy_kwh, axis=1, prepend=self.energy_kwh)
        realisable_kw = battery.terminal_kw(change_kwh / self.hours)
        direction = directions(realisable_kw / np.maximum(battery.power_kw, 1e-9))
        return replace(self, direction=np.where(schedule.loose[:, None], direction, self.direction))

    def rule(self) -> Schedule:
        """Return the schedule of self-consumption: the battery holds net power at the contract as long as it can.

        The inverters give no reactive support.
        """
        battery = self.devices.battery
        energy_kwh = self.energy_kwh
        wanted_kw = self.meter.contract_kw - self.load_kw + self.available_kw
        battery_kw = np.empty_like(wanted_kw)
        for t in range(wanted_kw.shape[1]):
            power_kw = battery.clip_kw(wanted_kw[:, t : t + 1], energy_kwh, self.hours)
            battery_kw[:, t : t + 1] = power_kw
            energy_kwh = energy_kwh + self.hours * battery.stored_kw(power_kw)
        pv_kw = np.clip(self.load_kw + battery_kw + self.meter.export_limit_kw, 0, self.available_kw)
        zero = np.zeros_like(pv_kw)
        expected = self._schedule(
            pv_kw=pv_kw, pv_kvar=zero, battery_kw=battery_kw, battery_kvar=zero, stored_kw=battery.stored_kw(battery_kw)
        )
        # The rule needs no forecast: the plant applies it to what it measures.
        is_free = self.decided_kw is None or np.isnan(self.decided_kw)
        hold_kw = np.where(is_free, self.meter.contract_kw, np.nan)
        orders = replace(expected.orders, pv_cap_kw=np.full_like(pv_kw, np.inf), hold_kw=hold_kw)
        return replace(expected, orders=orders)

    def _schedule(
        self, pv_kw: Floats, pv_kvar: Floats, battery_kw: Floats, battery_kvar: Floats, stored_kw: Floats
    ) -> Schedule:
        """Return the schedule of these device powers. A site is loose if it stores less than its power would."""
        battery = self.devices.battery
        wasted_kwh = self.hours * (battery.stored_kw(battery_kw) - stored_kw).sum(axis=1)
        cap_kw = pv_cap_kw(pv_kw, self.available_kw, self.devices.pv_inverter)
        ordered_kw = battery_kw if self.decided_kw is None else battery_kw + np.nan_to_num(self.decided_kw)
        return Schedule.of(
            p_kw=self.load_kw - pv_kw + battery_kw,
            q_kvar=self.load_kvar + pv_kvar + battery_kvar,
            pv_kw=pv_kw,
            orders=SetPoints.of(pv_cap_kw=cap_kw, pv_kvar=pv_kvar, battery_kw=ordered_kw, battery_kvar=battery_kvar),
            energy_kwh=self.energy_kwh + self.hours * stored_kw.cumsum(axis=1),
            loose=wasted_kwh > 10 * _NEGLIGIBLE * battery.capacity_kwh[:, 0],
        )


def _loss_and_wear_columns(battery: Batteries) -> list[Floats]:
    """Return the columns of losses and wear, in the order in which the kernels read them."""
    return [battery.charge_efficiency, battery.discharge_efficiency, battery.wear_per_kwh, battery.wear_per_kw2h]
