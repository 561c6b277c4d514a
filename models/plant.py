"""The plant of the standard site: what its devices really do with their set-points (Tziovani 2023, section 4.2)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from dercosim.models.ageing import Segments
from dercosim.models.arrays import Floats, Rows
from dercosim.models.inverter import Inverters
from dercosim.models.storage import Batteries


@dataclass(frozen=True)
class Devices(Rows):
    """What stands at each site."""

    pv_inverter: Inverters
    battery_inverter: Inverters
    battery: Batteries


@dataclass(frozen=True)
class Conditions(Rows):
    """What sites cannot control, with one column a step."""

    load_kw: Floats
    load_kvar: Floats
    available_kw: Floats  # renewable power, within the inverter's rating

    def during(self, steps: slice) -> "Conditions":
        return Conditions(self.load_kw[:, steps], self.load_kvar[:, steps], self.available_kw[:, steps])


@dataclass(frozen=True)
class SetPoints(Rows):
    """Orders for the devices, with one column a step."""

    pv_cap_kw: Floats  # infinite where PV gives all that the weather allows
    pv_kvar: Floats
    battery_kw: Floats
    battery_kvar: Floats
    hold_kw: Floats  # where this is not NaN, the battery holds the site's measured net power at it instead

    def during(self, steps: slice) -> "SetPoints":
        return SetPoints(*(values[:, steps] for values in vars(self).values()))


@dataclass(frozen=True)
class Reading(Rows):
    """Means over one control step, as columns of shape (sites, 1)."""

    p_kw: Floats
    q_kvar: Floats
    load_kw: Floats
    load_kvar: Floats
    pv_kw: Floats
    pv_kvar: Floats
    curtailed_kw: Floats
    battery_kw: Floats
    battery_kvar: Floats
    battery_loss_kw: Floats
    energy_kwh: Floats  # at the step's end
    wear_cost: Floats  # of the whole step

    @classmethod
    def of_storage(cls, power_kw: Floats, loss_kw: Floats, energy_kwh: Floats) -> "Reading":
        zero = np.zeros_like(power_kw)
        return cls(power_kw, zero, zero, zero, zero, zero, zero, power_kw, zero, loss_kw, energy_kwh, zero)


class SitePlant:
    """Primary control keeps each device's limits, and the limit on the site's exchange with the grid."""

    def __init__(self, devices: Devices, limit_kw: Floats, cycle_wear: Mapping[int, Segments], hours: float) -> None:
        self._devices, self._limit_kw, self._cycle_wear, self._hours = devices, limit_kw, cycle_wear, hours
        self._energy_kwh = devices.battery.initial_kwh
        self._held_kwh = {row: segments.fill(self._energy_kwh[row, 0]) for row, segments in cycle_wear.items()}

    def run(self, now: Conditions, orders: SetPoints) -> Reading:
        devices, battery = self._devices, self._devices.battery
        pv_kw = np.minimum(now.available_kw, orders.pv_cap_kw)
        wanted_kw = np.where(np.isnan(orders.hold_kw), orders.battery_kw, orders.hold_kw - now.load_kw + pv_kw)
        wanted_kw = np.clip(wanted_kw, -self._limit_kw - now.load_kw, self._limit_kw - now.load_kw + pv_kw)
        battery_kw = battery.clip_kw(wanted_kw, self._energy_kwh, self._hours)
        pv_kw = np.clip(self._limit_kw + now.load_kw + battery_kw, 0, pv_kw)
        pv_kvar = devices.pv_inverter.clip_kvar(pv_kw, orders.pv_kvar)
        battery_kvar = devices.battery_inverter.clip_kvar(battery_kw, orders.battery_kvar)

        change_kwh = self._hours * battery.stored_kw(battery_kw)
        self._energy_kwh = self._energy_kwh + change_kwh
        wear_cost = self._hours * battery.wear_per_hour(battery_kw)
        for row, segments in self._cycle_wear.items():
            self._held_kwh[row], wear_cost[row] = segments.cycle(self._held_kwh[row], change_kwh[row, 0])
        return Reading(
            p_kw=now.load_kw - pv_kw + battery_kw,
            q_kvar=now.load_kvar + pv_kvar + battery_kvar,
            load_kw=now.load_kw,
            load_kvar=now.load_kvar,
            pv_kw=pv_kw,
            pv_kvar=pv_kvar,
            curtailed_kw=now.available_kw - pv_kw,
            battery_kw=battery_kw,
            battery_kvar=battery_kvar,
            battery_loss_kw=battery_kw - change_kwh / self._hours,
            energy_kwh=self._energy_kwh,
            wear_cost=wear_cost,
        )
