"""The plants of a group of sites. Only they know the actual loads and weather."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dercosim.agents.devices.batch import DeviceBatch, DeviceStep
from dercosim.agents.market.quote import Quote
from dercosim.agents.plugins.device import Device
from dercosim.agents.plugins.guard import blame_plugin, finite_array
from dercosim.models.battery import cell
from dercosim.models.battery.plants import Health
from dercosim.models.checkpointing import Saved, restore_each
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.droop import Droop
from dercosim.models.site.plant import Conditions, Reading, SetPoints, SitePlant

_BOUNDS = {cell.RANGE: "the end of its range", cell.CURRENT: "its current limit", cell.VOLTAGE: "its voltage limit"}
_ROUNDING = 1e-6  # share of the capacity
_UNSERVED_ROUNDING = 1e-4  # share of the demand. A battery that is planned to run empty does so within a tolerance.

# The series that other simulators may feed to a site, and the field of Conditions that each replaces.
_FED_SERIES = {"demand_kw": "load_kw", "demand_kvar": "load_kvar", "available_kw": "available_kw"}
FED_QUANTITIES = (*_FED_SERIES, "measured_kw")  # the last replaces the battery's order

FedValues = Mapping[tuple[str, int], Sequence[Any]]  # by quantity and row, with a value or None from each source


class AppliedStep(NamedTuple):
    """What the plants did in one control step."""

    reading: Reading
    health: Health | None  # after each 24 hours, and at the end of the run
    owed_kwh: dict[int, float]  # to each of the users' agents, by its row


@dataclass(frozen=True, kw_only=True)
class GroupPlant:
    """The devices of prosumers, producers and users' agents, which follow their set-points as far as they can."""

    clock: Clock
    names: Sequence[str]
    standard: SitePlant
    actual: Conditions
    rating_kw: Floats  # of the generation
    devices: Mapping[int, Device]  # users' agents by row; to the standard plant each is a load
    batches: Mapping[str, DeviceBatch]  # the built-in devices, which are loads to it too
    droop: Droop | None
    event_log: EventLog

    def apply(
        self, step: int, orders: SetPoints, quote: Quote | None, fed: FedValues, later_orders: SetPoints | None = None
    ) -> AppliedStep:
        """Follow one step's set-points. Only users' agents need the quote, and only charging sites the later orders."""
        conditions, orders = self._with_fed_values(step, orders, fed)
        devices = None
        if self.devices or self.batches:
            devices = self._run_devices(step, quote, orders, later_orders, conditions)
        counts_cycles = (step + 1) % self.clock.day_steps == 0 or step + 1 == self.clock.steps
        reading, clipped_kwh, health = self.standard.run(conditions, orders, ages=counts_cycles)
        if devices:
            reading = _with_devices(reading, devices)
        if self.droop:
            reading, is_settled = self.droop.settled(reading)
            if not is_settled:
                what = "the droop curves found no steady state with the grid; flatten them"
                self.event_log.note(step, "droop", ["inverters"], what)
        self._log_events(step, orders, reading, clipped_kwh)
        owed_kwh = {row: device.owed_kwh(step + 1) for row, device in self.devices.items()}
        for batch in self.batches.values():
            owed_kwh.update(zip(batch.rows.tolist(), batch.owed_kwh(step + 1).tolist(), strict=True))
        return AppliedStep(reading=reading, health=health, owed_kwh=owed_kwh)

    def save(self) -> Saved:
        devices = [device.save() for device in self.devices.values()]
        batches = {name: batch.save() for name, batch in self.batches.items()}
        return {"bank": self.standard.battery_plants.save(), "devices": devices, "batches": batches}

    def restore(self, saved: Saved) -> None:
        self.standard.battery_plants.restore(saved["bank"])
        if "batches" not in saved:
            saved = self._with_vehicles_in_batch(saved)
        restore_each(list(self.devices.values()), saved["devices"])
        for name, batch in self.batches.items():
            batch.restore(saved["batches"][name])

    def _with_vehicles_in_batch(self, saved: Saved) -> Saved:
        """A checkpoint of the first release, which has the charging sites among the users' agents, in today's form."""
        vehicle_rows = self.batches["vehicles"].rows.tolist() if "vehicles" in self.batches else []
        by_row = dict(zip(sorted([*self.devices, *vehicle_rows]), saved["devices"], strict=True))
        vehicles = {"gained_kwh": [by_row[row]["plain"]["gained_kwh"] for row in vehicle_rows]}
        return {"devices": [by_row[row] for row in self.devices], "batches": {"vehicles": vehicles}}

    def _with_fed_values(self, step: int, orders: SetPoints, fed: FedValues) -> tuple[Conditions, SetPoints]:
        """Copies of a step's conditions and orders, with what other simulators feed in place of their own values."""
        conditions, orders = deepcopy((self.actual.during(self.clock.span(step, step + 1)), orders))
        for (quantity, row), values in fed.items():
            powers = [value for value in values if value is not None]
            if not powers:
                continue
            with blame_plugin(f"the simulator that feeds {self.names[row]}", quantity, step):
                power = finite_array(powers, (len(powers),), "a power").sum()
            if quantity in _FED_SERIES:
                getattr(conditions, _FED_SERIES[quantity])[row] = power
            else:
                orders.battery_kw[row] = power
                orders.hold_kw[row] = np.nan
        available_kw = np.clip(conditions.available_kw, 0, self.rating_kw)
        return replace(conditions, available_kw=available_kw), orders

    def _run_devices(
        self, step: int, quote: Quote | None, orders: SetPoints, later_orders: SetPoints | None, conditions: Conditions
    ) -> DeviceStep:
        """Have the devices act, and put their power into `conditions`. What they did has an entry for every site.

        They share the room that their meter's limits leave, so they are turned down before any load goes unserved.
        """
        meters = self.standard.connections
        low_kw, high_kw = self.standard.device_range_kw(conditions)
        done = DeviceStep.idle(len(self.names))
        if self.devices:
            self._run_plug_ins(step, quote, orders, conditions, (low_kw, high_kw), done)
        wanted_kw = {name: self._wanted_kw(step, batch, orders) for name, batch in self.batches.items()}

        # What some devices give back is room for the others.
        giving_kw = sum(np.maximum(-power_kw, 0) for power_kw in wanted_kw.values()) + np.zeros_like(low_kw)
        drawn_kw = meters.total(done.p_kw[:, None])
        drawing_kw = {}
        for name, power_kw in wanted_kw.items():
            drawing_kw[name] = meters.share(high_kw + meters.total(giving_kw) - drawn_kw, power_kw)
            drawn_kw = drawn_kw + meters.total(drawing_kw[name])
        giving_kw = meters.share(drawn_kw - low_kw, giving_kw)
        for name, batch in self.batches.items():
            later_kw = _ordered_kw(later_orders, batch) if later_orders else None
            done.put(batch.rows, batch.act(step, (drawing_kw[name] - giving_kw)[batch.rows, 0], later_kw))
            conditions.load_kw[batch.rows, 0] = done.p_kw[batch.rows]

        for row in np.flatnonzero(done.shortfall_kwh).tolist():
            what = "its demand could not all be met"
            self.event_log.note(step, "shortfall", [self.names[row]], what, done.shortfall_kwh[row], "kWh")
        return done

    def _wanted_kw(self, step: int, batch: DeviceBatch, orders: SetPoints) -> Floats:
        """What a batch's devices would draw without a meter's limits, in a column that has 0 for other sites."""
        wanted_kw = np.zeros_like(orders.battery_kw)
        wanted_kw[batch.rows, 0] = batch.feasible_kw(step, _ordered_kw(orders, batch)[:, 0])
        return wanted_kw

    def _run_plug_ins(
        self,
        step: int,
        quote: Quote | None,
        orders: SetPoints,
        conditions: Conditions,
        range_kw: tuple[Floats, Floats],
        done: DeviceStep,
    ) -> None:
        """Have users' agents act on their orders, cut to their meters' room, and enter what they did in `done`."""
        if quote is None:
            raise ValueError("users' agents act on the step's prices, so they need a quote")
        meters = self.standard.connections
        low_kw, high_kw = range_kw
        rows = list(self.devices)
        order_kw = np.zeros_like(low_kw)
        order_kw[rows] = orders.battery_kw[rows]
        total_kw = meters.total(order_kw)
        order_kw += meters.share(low_kw - total_kw, -order_kw) - meters.share(total_kw - high_kw, order_kw)
        prices = quote.expected(step, step + 1)
        for row, device in self.devices.items():
            order_kvar = orders.battery_kvar[row].item()
            action = device.act(step, prices.import_price, prices.export_price, order_kw[row].item(), order_kvar)
            conditions.load_kw[row] = action.p_kw
            conditions.load_kvar[row] = action.q_kvar
            for name in "p_kw", "energy_kwh", "wear_cost", "supply_cost", "shortfall_kwh":
                getattr(done, name)[row] = getattr(action, name)

    def _log_events(self, step: int, orders: SetPoints, reading: Reading, clipped_kwh: Floats) -> None:
        """Note each battery that fell short of its order, and each load that went unserved."""
        is_clipped = clipped_kwh > _ROUNDING * reading.capacity_kwh
        is_clipped[:, cell.RANGE] &= np.isnan(orders.hold_kw[:, 0])  # a rule runs into the range by design
        for row, bound in np.argwhere(is_clipped).tolist():
            what = f"a cell met {_BOUNDS[bound]} and fell short of its order"
            self.event_log.note(step, "clip", [self.names[row]], what, clipped_kwh[row, bound], "kWh")
        is_unserved = reading.unserved_kw > _UNSERVED_ROUNDING * reading.demand_kw.clip(min=1)
        for row in np.flatnonzero(is_unserved).tolist():
            what = "the connection could not carry the load, so some went unserved"
            self.event_log.note(step, "unserved", [self.names[row]], what, reading.unserved_kw[row, 0], "kW")


def _ordered_kw(orders: SetPoints, batch: DeviceBatch) -> Floats:
    """The power that each device of a batch is ordered to draw, or NaN where it is to follow its rule."""
    return np.where(np.isnan(orders.hold_kw[batch.rows]), orders.battery_kw[batch.rows], np.nan)


def _with_devices(reading: Reading, devices: DeviceStep) -> Reading:
    """The reading with what only the devices know of themselves."""
    return replace(
        reading,
        energy_kwh=reading.energy_kwh + devices.energy_kwh[:, None],
        wear_cost=reading.wear_cost + devices.wear_cost[:, None],
        supply_cost=reading.supply_cost + devices.supply_cost[:, None],
        device_kw=devices.p_kw[:, None],
        temperature_c=devices.temperature_c[:, None],
        discomfort_kh=devices.discomfort_kh[:, None],
    )
