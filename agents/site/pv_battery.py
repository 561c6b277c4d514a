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
from dercosim.agents.site.device_models import BatteryFormulation, PvFormulation, state_battery, state_pv
from dercosim.agents.site.kernel import horizon
from dercosim.agents.site.kernel.directions import exporting_steps
from dercosim.agents.site.meter import Meter
from dercosim.models.battery.parameters import Batteries
from dercosim.models.numerics.arrays import Bools, Floats, Rows
from dercosim.models.site.inverter import Inverters
from dercosim.models.site.plant import Devices, SetPoints

_NEGLIGIBLE = 1e-5  # share of a device's rating
_ALMOST_FULL_POWER = 1 - 1e-7  # keeps a bound that only full power reaches strictly feasible


def pv_cap_kw(pv_kw: Floats, available_kw: Floats, inverter: Inverters) -> Floats:
    """Return PV's set-point: the planned output where the plan curtails, and elsewhere infinity, which caps nothing."""
    return np.where(pv_kw < available_kw - _NEGLIGIBLE * inverter.kva, pv_kw, np.inf)


@dataclass(frozen=True)
class PvBatteries(Rows):
    """The load, PV and battery of each site over a horizon. A site may lack any of them.

        P = P_load − P_pv + P_battery                                                         (4.7)
        Q = Q_load + Q_pv + Q_battery                                                         (4.13)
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
    def own_range_kw(self) -> tuple[Floats, Floats]:
        """The lowest and the highest net power of each site's load, PV and battery."""
        rated_kw = self.devices.battery.power_kw
        return self.load_kw - self.available_kw - rated_kw, self.load_kw + rated_kw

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

    def fits_limits(self) -> Bools:
        """Mark the sites that keep their meter's limits with an idle battery. For others there may be no plan."""
        imports_fit = self.load_kw - self.available_kw <= self.meter.import_limit_kw
        exports_fit = -self.load_kw <= self.meter.export_limit_kw
        return np.asarray((imports_fit & exports_fit).all(axis=1))

    def best_exports_alone(self) -> Bools:
        """Mark the steps in which each site's cheapest plan exports, if it is alone at a meter with no further fees."""
        steps = self.kernel_steps(self.meter)
        steps[..., horizon.BUY] = self.meter.buy
        steps[..., horizon.SELL] = self.meter.sell
        battery = self.devices.battery
        batteries = np.hstack([battery.power_kw, *_loss_and_wear_columns(battery), self.energy_kwh])
        return exporting_steps(batteries, steps, self.hours, self.end_value)

    def short_of_target(self) -> Bools:
        """Mark the sites whose battery cannot reach its end target within the horizon."""
        battery = self.devices.battery
        low_kwh, _ = self.energy_range_kwh
        near_target_kwh = battery.final_kwh - 100 * _NEGLIGIBLE * battery.capacity_kwh
        return low_kwh[:, -1] < near_target_kwh[:, 0]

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
        return replace(self, devices=devices, load_kw=self.load_kw + np.nan_to_num(battery_kw), decided_kw=battery_kw)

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
        end_kwh = self.energy_kwh[:, 0] + self.hours * cp.sum(battery.stored_kw, axis=1)
        spare_kwh = end_kwh - low_kwh[:, -1]
        return Statement(
            hours=self.hours,
            cost=self.hours * battery.wear_per_hour - self.end_value * cp.sum(spare_kwh),
            constraints=pv.constraints + battery.constraints,
            p_kw=self.load_kw - pv.power_kw + battery.power_kw,
            q_kvar=self.load_kvar + pv.reactive_kvar + battery.reactive_kvar,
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

    def kernel_devices(self) -> Floats:
        """Return what the kernel reads of each site's devices, with one row a site."""
        pv_inverter = self.devices.pv_inverter
        battery_inverter = self.devices.battery_inverter
        battery = self.devices.battery
        inverter_columns = [pv_inverter.kva, pv_inverter.max_kvar, battery_inverter.kva, battery_inverter.max_kvar]
        return np.hstack([*inverter_columns, battery.power_kw, *_loss_and_wear_columns(battery), self.energy_kwh])

    def kernel_steps(self, meter: Meter) -> Floats:
        """Return what the kernels read of each step, with the columns of prices and of the signal still unset.

        The kernels measure net power from the contract of this meter, and keep it within that meter's limits.
        """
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
        change_kwh = np.diff(schedule.energy_kwh, axis=1, prepend=self.energy_kwh)
        realisable_kw = battery.terminal_kw(change_kwh / self.hours)
        direction = directions(realisable_kw / np.maximum(battery.power_kw, 1e-9))
        return replace(self, direction=np.where(schedule.loose[:, None], direction, self.direction))

    def self_consumption(self) -> Schedule:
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
