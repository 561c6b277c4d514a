"""The load, renewable generation and battery that any site may have, without the bill at its meter.

The source is section 4.3 of L. Tziovani, "Optimization and Management of Distributed Energy Resources in Power
Systems", PhD dissertation, University of Cyprus, 2023. Charging is positive here, and negative there.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import cvxpy as cp
import numpy as np

from dercosim.agents.contract import Schedule, Statement
from dercosim.agents.optimisation.trust_regions import directions
from dercosim.agents.site.battery_reach import BatteryReach
from dercosim.agents.site.device_models import BatteryFormulation, PvFormulation, state_battery, state_pv
from dercosim.agents.site.kernel import horizon
from dercosim.agents.site.kernel.directions import exporting_steps
from dercosim.agents.site.meter import Meter
from dercosim.models.numerics.arrays import Bools, Floats, Rows
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Devices, SetPoints

_NEGLIGIBLE = 1e-5  # share of a device's rating


def pv_cap_kw(pv_kw: Floats, available_kw: Floats, inverter: Inverters) -> Floats:
    """Return PV's set-point: the planned output where the plan curtails, and elsewhere infinity, which caps nothing."""
    return np.where(pv_kw < available_kw - _NEGLIGIBLE * inverter.kva, pv_kw, np.inf)


@dataclass(frozen=True)
class PvBatteries(Rows):
    """The load, PV and battery of each site over a horizon. A site may lack any of them.

        P = P_load − P_pv + P_battery                                                         (4.7)
        Q = Q_load + Q_pv + Q_battery                                                         (4.13)
        −output_limit_kw ≤ P_battery − P_pv ≤ intake_limit_kw
        cost = Σ hours·(wear_per_kwh·P_discharge + wear_per_kw2h·P_battery²) − end_value·E[last]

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
    decided_kw: Floats | None = None  # see `with_decided_batteries`

    def __len__(self) -> int:
        return len(self.load_kw)

    @cached_property
    def reach(self) -> BatteryReach:
        """What the batteries can do within the limits of their inverters and meters."""
        return BatteryReach(
            hours=self.hours,
            battery=self.devices.battery,
            meter=self.meter,
            load_kw=self.load_kw,
            available_kw=self.available_kw,
            joint_range_kw=self._joint_range_kw,
            energy_kwh=self.energy_kwh,
            direction=self.direction,
        )

    @property
    def energy_range_kwh(self) -> tuple[Floats, Floats]:
        """The lower and upper bounds on the stored energy after each step."""
        return self.reach.energy_range_kwh

    @cached_property
    def _joint_range_kw(self) -> tuple[Floats, Floats]:
        """The bounds that a hybrid inverter and a ban on charging from the grid put on P_battery − P_pv.

        A battery whose power is decided leaves PV the rest of that range.
        """
        low_kw = -self.devices.output_limit_kw
        high_kw = self.devices.intake_limit_kw
        if self.decided_kw is None:
            return low_kw, high_kw
        decided_kw = self._allowed_kw(self.decided_kw)
        return low_kw - decided_kw, high_kw - decided_kw

    def _allowed_kw(self, decided_kw: Floats) -> Floats:
        """Return as much of the decided batteries' powers as the expected PV allows, and 0 for free batteries."""
        devices = self.devices
        return np.clip(np.nan_to_num(decided_kw), -devices.output_limit_kw, devices.intake_limit_kw + self.available_kw)

    def _limits_kw(self, meter: Meter) -> tuple[Floats, Floats]:
        """Return the bounds on each site's net power: the limits of this meter, within `_joint_range_kw`."""
        joint_low_kw, joint_high_kw = self._joint_range_kw
        low_kw = self.load_kw + joint_low_kw
        high_kw = self.load_kw + joint_high_kw
        return np.clip(-meter.export_limit_kw, low_kw, high_kw), np.clip(meter.import_limit_kw, low_kw, high_kw)

    @property
    def idle_kw(self) -> Floats:
        """Each site's net power with an idle battery, and with all the PV power that its inverters let out."""
        joint_low_kw, _ = self._joint_range_kw
        return self.load_kw + np.maximum(-self.available_kw, joint_low_kw)

    @property
    def own_range_kw(self) -> tuple[Floats, Floats]:
        """The lowest and the highest net power of each site's load, PV and battery."""
        battery = self.devices.battery
        joint_low_kw, joint_high_kw = self._joint_range_kw
        lowest_kw = np.maximum(self.load_kw - self.available_kw - battery.discharge_kw, self.load_kw + joint_low_kw)
        return lowest_kw, self.load_kw + np.minimum(battery.charge_kw, joint_high_kw)

    @property
    def own_size_kw(self) -> Floats:
        """A bound on the size of each site's net power, which is never 0."""
        peak_load_kw = np.abs(self.load_kw).max(axis=1, keepdims=True)
        return np.asarray(self.devices.pv_inverter.kva + self.devices.battery.power_kw + peak_load_kw + 1e-3)

    @property
    def own_flexibility(self) -> tuple[Floats, Floats]:
        """Roughly how far each site's battery, PV and inverters can move its power, in kW and in kvar."""
        devices = self.devices
        flexible_kw = devices.battery.power_kw + 0.5 * self.available_kw.max(axis=1, keepdims=True)
        return flexible_kw, devices.pv_inverter.max_kvar + devices.battery_inverter.max_kvar

    def best_exports_alone(self) -> Bools:
        """Mark the steps in which each site's cheapest plan exports, if it is alone at a meter with no further fees."""
        steps = self.kernel_steps(self.meter)
        steps[..., horizon.BUY] = self.meter.buy
        steps[..., horizon.SELL] = self.meter.sell
        return exporting_steps(self.kernel_devices(), steps, self.hours, self.end_value)

    def short_of_target(self) -> Bools:
        """Mark the sites whose battery cannot reach its end target within the horizon."""
        battery = self.devices.battery
        low_kwh, _ = self.energy_range_kwh
        near_target_kwh = battery.final_kwh - 100 * _NEGLIGIBLE * battery.capacity_kwh
        has_battery = battery.capacity_kwh[:, 0] > 0  # a vehicle's site has an energy too, which may be negative
        return np.asarray(has_battery & (low_kwh[:, -1] < near_target_kwh[:, 0]))

    def with_decided_batteries(self, battery_kw: Floats) -> Self:
        """Return the sites of which some batteries' powers are already decided, and count as load.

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
        load_kw = self.load_kw + self._allowed_kw(battery_kw)
        return replace(self, devices=devices, load_kw=load_kw, decided_kw=battery_kw)

    def state_devices(self, cones: bool) -> Statement:
        """State PV and batteries in cvxpy. Without `cones`, a polygon stands for each inverter's circle."""
        devices = self.devices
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
        kept, gain = devices.battery.decay(self.hours)
        steps = self.load_kw.shape[1]
        idle_end_kwh = (kept**steps * self.energy_kwh)[:, 0]
        lasting_hours = gain * kept ** np.arange(steps)[::-1]  # the kWh at the end for each kW that a step stores
        end_kwh = idle_end_kwh + cp.sum(cp.multiply(lasting_hours, battery.stored_kw), axis=1)
        spare_kwh = end_kwh - low_kwh[:, -1]
        return Statement(
            hours=self.hours,
            cost=self.hours * battery.wear_per_hour - self.end_value * cp.sum(spare_kwh),
            constraints=pv.constraints + battery.constraints + self._state_joint_range(pv, battery),
            p_kw=self.load_kw - pv.power_kw + battery.power_kw,
            q_kvar=self.load_kvar + pv.reactive_kvar + battery.reactive_kvar,
            schedule=lambda: self._read_schedule(pv, battery),
            controls=(pv.power_kw, pv.reactive_kvar, battery.power_kw, battery.reactive_kvar),
        )

    def _state_joint_range(self, pv: PvFormulation, battery: BatteryFormulation) -> list[cp.Constraint]:
        """State the bounds on P_battery − P_pv of the sites that have any."""
        joint_kw = battery.power_kw - pv.power_kw
        low_kw, high_kw = self._joint_range_kw
        size_kw = self.own_size_kw
        constraints: list[cp.Constraint] = []
        for sign, bound_kw in (-1, low_kw), (1, high_kw):
            rows = np.flatnonzero(np.isfinite(bound_kw[:, 0]))
            if rows.size:
                constraints.append(sign * (joint_kw[rows] - bound_kw[rows]) / size_kw[rows] <= 0)
        return constraints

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

    def kernel_devices(self) -> Floats:
        """Return what the kernel reads of each site's devices, with one row a site."""
        devices = self.devices
        battery = devices.battery
        kept, gain = battery.decay(self.hours)
        columns = {
            horizon.PV_KVA: devices.pv_inverter.kva,
            horizon.PV_MAX_KVAR: devices.pv_inverter.max_kvar,
            horizon.BATTERY_KVA: devices.battery_inverter.kva,
            horizon.BATTERY_MAX_KVAR: devices.battery_inverter.max_kvar,
            horizon.CHARGE_KW: battery.charge_kw,
            horizon.DISCHARGE_KW: battery.discharge_kw,
            horizon.CHARGE_EFFICIENCY: battery.charge_efficiency,
            horizon.DISCHARGE_EFFICIENCY: battery.discharge_efficiency,
            horizon.KEPT: kept,
            horizon.GAIN: gain / self.hours,
            horizon.WEAR_PER_KWH: battery.wear_per_kwh,
            horizon.WEAR_PER_KW2H: battery.wear_per_kw2h,
            horizon.START_KWH: self.energy_kwh,
        }
        return np.hstack([columns[column] for column in range(len(columns))])

    def kernel_steps(self, meter: Meter) -> Floats:
        """Return what the kernels read of each step, with the columns of prices and of the signal still unset.

        The kernels measure net power from the contract of this meter, and keep it within that meter's limits and
        within those of PV and battery together.
        """
        lowest_kw, highest_kw = self._limits_kw(meter)
        low_kwh, high_kwh = self.energy_range_kwh
        steps = np.empty((*self.load_kw.shape, horizon.HIGH_KWH + 1))
        steps[..., horizon.LOAD_KW] = self.load_kw - meter.contract_kw
        steps[..., horizon.AVAILABLE_KW] = self.available_kw
        steps[..., horizon.LOW_KW] = lowest_kw - meter.contract_kw
        steps[..., horizon.HIGH_KW] = highest_kw - meter.contract_kw
        steps[..., horizon.DIRECTION] = self.direction
        steps[..., horizon.LOW_KWH] = low_kwh
        steps[..., horizon.HIGH_KWH] = high_kwh
        return steps

    def kernel_schedule(self, answer: Floats) -> Schedule:
        """Return the schedule of the kernel's answer."""
        return self._schedule(
            pv_kw=answer[horizon.PV_KW],
            pv_kvar=answer[horizon.PV_KVAR],
            battery_kw=answer[horizon.BATTERY_KW],
            battery_kvar=answer[horizon.BATTERY_KVAR],
            stored_kw=answer[horizon.STORED_KW],
        )

    def with_battery_directions(self, schedule: Schedule) -> Self:
        """Return the sites, with each loose one's battery bound to move its energy the way that `schedule` does."""
        battery = self.devices.battery
        kept, gain = battery.decay(self.hours)
        before_kwh = np.hstack([self.energy_kwh, schedule.energy_kwh[:, :-1]])
        realisable_kw = battery.terminal_kw((schedule.energy_kwh - kept * before_kwh) / gain)
        direction = directions(realisable_kw / np.maximum(battery.power_kw, 1e-9))
        if not self.reach.passes_limits.any():
            return replace(self, direction=np.where(schedule.loose[:, None], direction, self.direction))
        import_room_kw, export_room_kw = (room_kw[self.meter.of_site] for room_kw in self.reach.room_kw)
        direction[(import_room_kw < 0) & (realisable_kw < 0)] = -1  # however little the load needs
        directed = replace(self, direction=np.where(schedule.loose[:, None], direction, self.direction))
        # A battery that wasted a surplus must make room for it instead, so only the steps with one get a direction.
        has_surplus = export_room_kw < 0
        is_stuck = has_surplus.any(axis=1) & ~directed.reach.fits_limits()
        taking_surplus = np.where(has_surplus, 1.0, self.direction)
        return replace(self, direction=np.where(is_stuck[:, None], taking_surplus, directed.direction))

    def self_consumption(self) -> Schedule:
        """Return the schedule of self-consumption: the battery holds net power at the contract as long as it can.

        It also takes the PV power that a hybrid inverter cannot let out. The inverters give no reactive support.
        """
        battery = self.devices.battery
        energy_kwh = self.energy_kwh
        kept, gain = battery.decay(self.hours)
        wanted_kw = np.clip(self.meter.contract_kw - self.load_kw, *self._joint_range_kw) + self.available_kw
        battery_kw = np.empty_like(wanted_kw)
        for t in range(wanted_kw.shape[1]):
            power_kw = battery.clip_kw(wanted_kw[:, t : t + 1], energy_kwh, self.hours)
            battery_kw[:, t : t + 1] = power_kw
            energy_kwh = kept * energy_kwh + gain * battery.stored_kw(power_kw)
        joint_low_kw, joint_high_kw = self._joint_range_kw
        pv_kw = np.clip(battery_kw - joint_low_kw, 0, self.available_kw)
        meter = self.meter
        over_limit_kw = -meter.export_limit_kw[meter.owners] - meter.total(self.load_kw - pv_kw + battery_kw)
        pv_kw -= meter.share(over_limit_kw, pv_kw - np.clip(battery_kw - joint_high_kw, 0, pv_kw))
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
            energy_kwh=battery.path_kwh(self.energy_kwh, stored_kw, self.hours),
            loose=wasted_kwh > 10 * _NEGLIGIBLE * battery.capacity_kwh[:, 0],
        )
