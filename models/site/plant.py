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
    """The ratings of each site's inverters and battery, and the limits on what PV and battery do together.

        −output_limit_kw ≤ P_battery − P_pv ≤ intake_limit_kw

    A hybrid inverter sets both limits to its rating, and a ban on charging from the grid sets the intake to 0.
    Otherwise they are infinite.
    """

    pv_inverter: Inverters
    battery_inverter: Inverters
    battery: Batteries
    output_limit_kw: Floats
    intake_limit_kw: Floats

    def battery_range_kw(self, pv_kw: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and the highest power that each battery may have while PV offers this power."""
        lowest_kw = -np.minimum(self.battery.discharge_kw, self.output_limit_kw)
        return lowest_kw, np.minimum(self.battery.charge_kw, self.intake_limit_kw + pv_kw)

    def usable_pv_kw(self, pv_kw: Floats, battery_kw: Floats) -> Floats:
        """Return as much of PV's power as the battery and a hybrid inverter take."""
        return np.minimum(pv_kw, np.maximum(battery_kw + self.output_limit_kw, 0))

    def needed_pv_kw(self, battery_kw: Floats) -> Floats:
        """Return the part of the battery's power that must come from PV."""
        return np.maximum(battery_kw - self.intake_limit_kw, 0)


@dataclass(frozen=True)
class Conditions(Rows):
    """The load and the renewable power that sites cannot control, with one column a step."""

    load_kw: Floats
    load_kvar: Floats
    available_kw: Floats  # renewable power, within the inverter's rating

    def during(self, steps: slice) -> "Conditions":
        """Return the conditions of some of the steps."""
        return Conditions(
            load_kw=self.load_kw[:, steps], load_kvar=self.load_kvar[:, steps], available_kw=self.available_kw[:, steps]
        )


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
        """Return orders for PV and the battery alone."""
        shape = battery_kw.shape
        return cls(
            pv_cap_kw=pv_cap_kw,
            pv_kvar=pv_kvar,
            battery_kw=battery_kw,
            battery_kvar=battery_kvar,
            hold_kw=np.full(shape, np.nan),
            shed=np.zeros(shape),
            unserved_kw=np.zeros(shape),
            backup_kw=np.zeros(shape),
        )

    def during(self, steps: slice) -> "SetPoints":
        """Return the orders for some of the steps."""
        return SetPoints(**{name: values[:, steps] for name, values in vars(self).items()})


@dataclass(frozen=True)
class Reading(Rows):
    """What each site's meter and devices measured, as means over one control step in columns of shape (sites, 1)."""

    p_kw: Floats
    q_kvar: Floats
    load_kw: Floats  # what is left of the demand after shed, unserved and back-up power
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
    energy_kwh: Floats  # at the step's end
    capacity_kwh: Floats  # at the step's end
    wear_cost: Floats  # of the whole step
    supply_cost: Floats  # of the whole step, for load that was shed, unserved or supplied by a back-up generator
    device_kw: Floats  # the part of `load_kw` that a vehicle, heat pump, tank or plug-in device drew
    temperature_c: Floats  # of a building or tank at the step's end, and NaN at other sites
    discomfort_kh: Floats  # of the whole step

    @classmethod
    def of_storage(cls, power_kw: Floats, loss_kw: Floats, energy_kwh: Floats, capacity_kwh: Floats) -> Self:
        """Return the reading of sites that have only storage. Every other quantity is zero."""
        columns = dict.fromkeys(cls.__annotations__, np.zeros_like(power_kw))
        columns.update(
            p_kw=power_kw,
            battery_kw=power_kw,
            battery_loss_kw=loss_kw,
            energy_kwh=energy_kwh,
            capacity_kwh=capacity_kwh,
            temperature_c=np.full_like(power_kw, np.nan),
        )
        return cls(**columns)

    @property
    def demand_kw(self) -> Floats:
        """The load before any of it was shed, left unserved or supplied by the back-up generator."""
        return self.load_kw + self.shed_kw + self.unserved_kw + self.backup_kw


class StepResult(NamedTuple):
    """The outcome of one step of the sites' plant."""

    reading: Reading
    clipped_kwh: Floats  # what the cells' limits kept them from, with a column for each limit
    health: Health | None  # only if the step ended with a count of cycles


class SitePlant:
    """The simulated devices of all standard sites, under primary control (Tziovani 2023, section 4.2).

        p = demand − shed − unserved − backup − pv + battery,   with −export limit ≤ Σ p ≤ import limit at each meter

    Primary control keeps each device's limits, and those of each connection to the grid. Against an import limit it
    lifts the cap on PV, then turns to the battery and the back-up generator, and last leaves load unserved. Against an
    export limit it turns down the generator, then PV, and last the battery. It curtails the PV power that a hybrid
    inverter cannot let out, and lowers the power of a battery that would charge from the grid against a ban.
    """

    def __init__(
        self, devices: Devices, connections: Connections, builds: Mapping[int, BatteryPlantSpec], hours: float
    ) -> None:
        self._devices = devices
        self._connections = connections
        self._hours = hours
        self.battery_plants = BatteryPlants(devices.battery, devices.battery_inverter.kva, builds, hours)

    @property
    def connections(self) -> Connections:
        return self._connections

    def run(self, now: Conditions, orders: SetPoints, *, ages: bool = False) -> StepResult:
        """Follow the orders for one step. With `ages`, the step ends with a count of the batteries' cycles."""
        devices = self._devices
        meters = self._connections
        battery_plants = self.battery_plants
        before_kwh = battery_plants.energy_kwh

        shed_kw = np.maximum(orders.shed * now.load_kw, 0)
        switched_on_kw = now.load_kw - shed_kw
        unserved_kw = np.clip(orders.unserved_kw, 0, np.maximum(switched_on_kw, 0))
        backup_kw = orders.backup_kw
        load_kw = switched_on_kw - unserved_kw - backup_kw
        pv_kw, wanted_kw = self._primary_control_kw(load_kw, now.available_kw, orders)
        rated_order_kw = np.minimum(orders.battery_kw, devices.battery.charge_kw)
        lacking_pv_kw = np.maximum(devices.needed_pv_kw(rated_order_kw) - pv_kw, 0)

        # The batteries see PV as the export limit will leave it, which matters where the two share a converter.
        usable_kw = devices.usable_pv_kw(pv_kw, wanted_kw)
        over_export_kw = -meters.export_kw - meters.total(load_kw - usable_kw + wanted_kw)
        cut_kw = meters.share(over_export_kw, usable_kw - devices.needed_pv_kw(wanted_kw))
        offered_kw = np.where(cut_kw > 0, usable_kw - cut_kw, pv_kw)
        response, wear_cost = battery_plants.run(wanted_kw, offered_kw)
        battery_kw = response.power_kw
        pv_kw = np.where(response.pv_kw < offered_kw - 1e-9, response.pv_kw, pv_kw)
        pv_kw = devices.usable_pv_kw(pv_kw, battery_kw)

        # What the batteries could not do falls to the generator and the loads, or to PV.
        net_kw = meters.total(load_kw - pv_kw + battery_kw)
        started_kw = meters.share(net_kw - meters.import_kw, meters.backup_kw - backup_kw)
        stopped_kw = meters.share(-meters.export_kw - net_kw, backup_kw)
        net_kw = net_kw - meters.total(started_kw - stopped_kw)
        backup_kw = backup_kw + started_kw - stopped_kw
        unserved_kw = unserved_kw + meters.share(net_kw - meters.import_kw, switched_on_kw - unserved_kw)
        pv_kw = pv_kw - meters.share(-meters.export_kw - net_kw, pv_kw - devices.needed_pv_kw(battery_kw))

        served_kw = switched_on_kw - unserved_kw
        load_kw = served_kw - backup_kw
        served_share = np.divide(served_kw, now.load_kw, out=np.ones_like(switched_on_kw), where=now.load_kw > 0)
        load_kvar = served_share * now.load_kvar
        pv_kvar = devices.pv_inverter.clip_kvar(pv_kw, orders.pv_kvar)
        battery_kvar = devices.battery_inverter.clip_kvar(battery_kw, orders.battery_kvar)
        lost_load_cost_per_h = meters.shed_per_kwh * shed_kw + meters.unserved_per_kwh * unserved_kw
        has_battery_order = np.isnan(orders.hold_kw)
        health = battery_plants.age() if ages else None
        reading = Reading(
            p_kw=load_kw - pv_kw + battery_kw,
            q_kvar=load_kvar + pv_kvar + battery_kvar,
            load_kw=load_kw,
            load_kvar=load_kvar,
            shed_kw=shed_kw,
            unserved_kw=unserved_kw,
            backup_kw=backup_kw,
            pv_kw=pv_kw,
            pv_kvar=pv_kvar,
            curtailed_kw=now.available_kw - pv_kw,
            battery_kw=battery_kw,
            battery_kvar=battery_kvar,
            battery_loss_kw=battery_kw - (battery_plants.energy_kwh - before_kwh) / self._hours,
            clipped_kw=has_battery_order * (np.abs(wanted_kw - battery_kw) + lacking_pv_kw),
            energy_kwh=battery_plants.energy_kwh,
            capacity_kwh=battery_plants.batteries.capacity_kwh,
            wear_cost=wear_cost,
            supply_cost=self._hours * (lost_load_cost_per_h + meters.backup_per_kwh * backup_kw),
            device_kw=np.zeros_like(load_kw),
            temperature_c=np.full_like(load_kw, np.nan),
            discomfort_kh=np.zeros_like(load_kw),
        )
        return StepResult(reading=reading, clipped_kwh=response.clipped_kwh, health=health)

    def device_range_kw(self, now: Conditions) -> tuple[Floats, Floats]:
        """Return the least and the most that further devices behind each site's meter may draw together.

        Within that range, primary control can keep the meter's limits and serve the load.
        """
        meters = self._connections
        no_pv_kw = np.zeros_like(now.available_kw)
        lowest_kw, highest_kw = self._devices.battery_range_kw(no_pv_kw)
        discharging = self.battery_plants.respond(lowest_kw, now.available_kw)
        charging = self.battery_plants.respond(highest_kw, no_pv_kw)
        pv_kw = self._devices.usable_pv_kw(discharging.pv_kw, discharging.power_kw)
        least_kw = meters.total(now.load_kw - pv_kw + discharging.power_kw - meters.backup_kw)
        most_kw = meters.total(now.load_kw + charging.power_kw)
        return -meters.export_kw - most_kw, meters.import_kw - least_kw

    def _primary_control_kw(self, load_kw: Floats, available_kw: Floats, orders: SetPoints) -> tuple[Floats, Floats]:
        """Return the power that PV offers, and what is asked of the batteries so that the connections' limits hold."""
        devices = self._devices
        meters = self._connections
        pv_kw = np.minimum(available_kw, orders.pv_cap_kw)
        low_kw, high_kw = self._battery_range_kw(pv_kw)

        holding_kw = self._holding_kw(np.nan_to_num(orders.hold_kw), load_kw, pv_kw, (low_kw, high_kw))
        allowed_kw = np.clip(orders.battery_kw, *devices.battery_range_kw(pv_kw))
        ordered_kw = np.where(np.isnan(orders.hold_kw), allowed_kw, holding_kw)
        feasible_kw = np.clip(ordered_kw, low_kw, high_kw)

        def over_import_kw(offered_kw: Floats) -> Floats:
            return (
                meters.total(load_kw - devices.usable_pv_kw(offered_kw, feasible_kw) + feasible_kw) - meters.import_kw
            )

        # Against the import limit, lift the cap on PV and then lower the batteries' power, while that lets more out.
        pv_kw = pv_kw + meters.share(over_import_kw(pv_kw), devices.usable_pv_kw(available_kw, feasible_kw) - pv_kw)
        useful_low_kw = np.maximum(low_kw, pv_kw - devices.output_limit_kw)
        wanted_kw = feasible_kw - meters.share(over_import_kw(pv_kw), feasible_kw - useful_low_kw)

        # Against the export limit, raise the batteries' power only by what stopping PV and the generator would leave.
        from_grid_kw = np.minimum(wanted_kw, devices.intake_limit_kw)
        over_export_kw = -meters.export_kw - meters.total(load_kw + orders.backup_kw + from_grid_kw)
        wanted_kw = wanted_kw + meters.share(over_export_kw, np.minimum(high_kw, devices.intake_limit_kw) - wanted_kw)
        return pv_kw, np.where(wanted_kw == feasible_kw, ordered_kw, wanted_kw)

    def _holding_kw(self, hold_kw: Floats, load_kw: Floats, pv_kw: Floats, range_kw: tuple[Floats, Floats]) -> Floats:
        """Return the batteries' powers that hold each meter's net power at a value, as far as their range allows.

        A battery first takes the PV power that its hybrid inverter cannot let out.
        """
        meters = self._connections
        low_kw, high_kw = range_kw
        low_kw = np.clip(pv_kw - self._devices.output_limit_kw, low_kw, high_kw)
        resting_kw = np.maximum(low_kw, 0)
        spare_kw = hold_kw - meters.total(load_kw - self._devices.usable_pv_kw(pv_kw, resting_kw) + resting_kw)
        return resting_kw + meters.share(spare_kw, high_kw - resting_kw) - meters.share(-spare_kw, resting_kw - low_kw)

    def _battery_range_kw(self, pv_kw: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and highest power to ask of each battery.

        They are its limits, or at a shared meter what it can really do, as one battery must know what another cannot.
        """
        meters = self._connections
        low_kw, high_kw = self._devices.battery_range_kw(pv_kw)
        if not meters.behind.any():
            return low_kw, high_kw
        shares_meter = meters.total(np.ones_like(pv_kw)) > 1
        lowest_kw = self.battery_plants.respond(low_kw, pv_kw).power_kw
        highest_kw = self.battery_plants.respond(high_kw, pv_kw).power_kw
        return np.where(shares_meter, lowest_kw, low_kw), np.where(shares_meter, highest_kw, high_kw)
