"""The plant of the standard site: what its devices really do with their set-points (Tziovani 2023, section 4.2)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dercosim.models.battery.parameters import Batteries
from dercosim.models.battery.plants import BatteryPlants, BatteryPlantSpec, Health
from dercosim.models.numerics.arrays import Floats, Rows
from dercosim.models.site.connection import Connections
from dercosim.models.site.inverter import Inverters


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
    shed: Floats  # 1 where a curtailable load is switched off
    unserved_kw: Floats
    backup_kw: Floats

    @classmethod
    def of(cls, pv_cap_kw: Floats, pv_kvar: Floats, battery_kw: Floats, battery_kvar: Floats) -> Self:
        """Orders for PV and battery alone."""
        shape = battery_kw.shape
        return cls(pv_cap_kw, pv_kvar, battery_kw, battery_kvar, np.full(shape, np.nan), *np.zeros((3, *shape)))

    def during(self, steps: slice) -> "SetPoints":
        return SetPoints(*(values[:, steps] for values in vars(self).values()))


@dataclass(frozen=True)
class Reading(Rows):
    """Means over one control step, as columns of shape (sites, 1)."""

    p_kw: Floats
    q_kvar: Floats
    load_kw: Floats  # what is left of the demand after the next three
    load_kvar: Floats
    shed_kw: Floats
    unserved_kw: Floats
    backup_kw: Floats
    pv_kw: Floats
    pv_kvar: Floats
    curtailed_kw: Floats
    battery_kw: Floats
    battery_kvar: Floats
    battery_loss_kw: Floats
    clipped_kw: Floats  # by how much the battery fell short of its order
    energy_kwh: Floats  # at the step's end, as is the next
    capacity_kwh: Floats
    wear_cost: Floats  # of the whole step, as is the next
    supply_cost: Floats  # of load that was shed, unserved or supplied by a back-up generator

    @classmethod
    def of_storage(cls, power_kw: Floats, loss_kw: Floats, energy_kwh: Floats, capacity_kwh: Floats) -> Self:
        absent = dict.fromkeys(cls.__annotations__, np.zeros_like(power_kw))
        stored = {"energy_kwh": energy_kwh, "capacity_kwh": capacity_kwh}
        return cls(**absent | {"p_kw": power_kw, "battery_kw": power_kw, "battery_loss_kw": loss_kw} | stored)

    @property
    def demand_kw(self) -> Floats:
        return self.load_kw + self.shed_kw + self.unserved_kw + self.backup_kw


class StepResult(NamedTuple):
    reading: Reading
    clipped_kwh: Floats  # by cells, with a column for each bound
    health: Health | None


class SitePlant:
    """Primary control keeps each device's limits, and those of each connection to the grid.

    Against an import limit it lifts the cap on PV, then turns to the battery and the back-up generator, and last
    leaves load unserved. Against an export limit it turns down the generator, then PV, and last the battery.
    """

    def __init__(
        self, devices: Devices, connections: Connections, builds: Mapping[int, BatteryPlantSpec], hours: float
    ) -> None:
        self._devices, self._connections, self._hours = devices, connections, hours
        self.battery_plants = BatteryPlants(devices.battery, devices.battery_inverter.kva, builds, hours)

    def run(self, now: Conditions, orders: SetPoints, *, ages: bool = False) -> StepResult:
        """With `ages`, the step ends with a count of the batteries' cycles."""
        devices, meters, battery_plants = self._devices, self._connections, self.battery_plants
        total, share, before_kwh = meters.total, meters.share, battery_plants.energy_kwh
        shed_kw = np.maximum(orders.shed * now.load_kw, 0)
        on_kw = now.load_kw - shed_kw
        unserved_kw = np.clip(orders.unserved_kw, 0, np.maximum(on_kw, 0))
        load_kw = on_kw - unserved_kw - (backup_kw := orders.backup_kw)
        pv_kw, wanted_kw = self._wanted_kw(load_kw, now.available_kw, orders)

        offered_kw = pv_kw - share(-meters.export_kw - total(load_kw - pv_kw + wanted_kw), pv_kw)
        response, wear_cost = battery_plants.run(wanted_kw, offered_kw)
        battery_kw = response.power_kw
        pv_kw = np.where(response.pv_kw < offered_kw - 1e-9, response.pv_kw, pv_kw)

        # What the batteries could not do falls to the generator and the loads, or to PV.
        net_kw = total(load_kw - pv_kw + battery_kw)
        started_kw = share(net_kw - meters.import_kw, meters.backup_kw - backup_kw)
        stopped_kw = share(-meters.export_kw - net_kw, backup_kw)
        net_kw = net_kw - total(started_kw - stopped_kw)
        backup_kw = backup_kw + started_kw - stopped_kw
        unserved_kw = unserved_kw + share(net_kw - meters.import_kw, on_kw - unserved_kw)
        pv_kw = pv_kw - share(-meters.export_kw - net_kw, pv_kw)

        load_kw = on_kw - unserved_kw - backup_kw
        served = np.divide(on_kw - unserved_kw, now.load_kw, out=np.ones_like(on_kw), where=now.load_kw > 0)
        pv_kvar = devices.pv_inverter.clip_kvar(pv_kw, orders.pv_kvar)
        battery_kvar = devices.battery_inverter.clip_kvar(battery_kw, orders.battery_kvar)
        supply = meters.shed_per_kwh * shed_kw + meters.unserved_per_kwh * unserved_kw
        health = battery_plants.age() if ages else None
        reading = Reading(
            p_kw=load_kw - pv_kw + battery_kw,
            q_kvar=served * now.load_kvar + pv_kvar + battery_kvar,
            load_kw=load_kw,
            load_kvar=served * now.load_kvar,
            shed_kw=shed_kw,
            unserved_kw=unserved_kw,
            backup_kw=backup_kw,
            pv_kw=pv_kw,
            pv_kvar=pv_kvar,
            curtailed_kw=now.available_kw - pv_kw,
            battery_kw=battery_kw,
            battery_kvar=battery_kvar,
            battery_loss_kw=battery_kw - (battery_plants.energy_kwh - before_kwh) / self._hours,
            clipped_kw=np.isnan(orders.hold_kw) * np.abs(wanted_kw - battery_kw),
            energy_kwh=battery_plants.energy_kwh,
            capacity_kwh=battery_plants.batteries.capacity_kwh,
            wear_cost=wear_cost,
            supply_cost=self._hours * (supply + meters.backup_per_kwh * backup_kw),
        )
        return StepResult(reading, response.clipped_kwh, health)

    def _wanted_kw(self, load_kw: Floats, available_kw: Floats, orders: SetPoints) -> tuple[Floats, Floats]:
        """The power of PV, and what is asked of the batteries so that the connections' limits hold."""
        meters, rated_kw = self._connections, self._devices.battery.power_kw
        total, share, pv_kw = meters.total, meters.share, np.minimum(available_kw, orders.pv_cap_kw)
        low_kw, high_kw = -rated_kw, rated_kw
        if meters.behind.any():  # one battery must know what another cannot do
            shared = total(np.ones_like(rated_kw)) > 1
            low_kw, high_kw = (
                np.where(shared, self.battery_plants.respond(kw, pv_kw).power_kw, kw) for kw in (low_kw, high_kw)
            )
        spare_kw = np.nan_to_num(orders.hold_kw) - total(load_kw - pv_kw)
        holding_kw = share(spare_kw, high_kw) - share(-spare_kw, -low_kw)
        ordered_kw = np.where(np.isnan(orders.hold_kw), np.clip(orders.battery_kw, -rated_kw, rated_kw), holding_kw)
        wanted_kw = able_kw = np.clip(ordered_kw, low_kw, high_kw)
        pv_kw = pv_kw + share(total(load_kw - pv_kw + wanted_kw) - meters.import_kw, available_kw - pv_kw)
        wanted_kw = wanted_kw - share(total(load_kw - pv_kw + wanted_kw) - meters.import_kw, wanted_kw - low_kw)
        over_kw = -meters.export_kw - total(load_kw + orders.backup_kw + wanted_kw)
        wanted_kw = wanted_kw + share(over_kw, high_kw - wanted_kw)
        return pv_kw, np.where(wanted_kw == able_kw, ordered_kw, wanted_kw)
