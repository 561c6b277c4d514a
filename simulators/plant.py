"""The plants of prosumers, producers and users' agents. Only this simulator knows their actual loads and weather."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dercosim.agents.market.agent import Quote
from dercosim.agents.plugins.device import Device
from dercosim.agents.plugins.guard import blame_plugin, checked
from dercosim.models.battery import cell
from dercosim.models.checkpointing import Saved, restore_each
from dercosim.models.clock import Clock
from dercosim.models.event_log import EventLog
from dercosim.models.numerics.arrays import Floats
from dercosim.models.site.droop import Droop
from dercosim.models.site.plant import Conditions, Reading, SetPoints, SitePlant
from dercosim.simulators.base import BatchSimulator
from dercosim.simulators.checkpointer import Checkpointer
from dercosim.simulators.solvers import Dispatch

_BOUNDS = {cell.RANGE: "the end of its range", cell.CURRENT: "its current limit", cell.VOLTAGE: "its voltage limit"}
_ROUNDING = 1e-6  # share of the capacity
_FED = {"demand_kw": "load_kw", "demand_kvar": "load_kvar", "available_kw": "available_kw"}


@dataclass(frozen=True)
class Plants:
    names: Sequence[str]
    standard: SitePlant
    actual: Conditions
    rating_kw: Floats  # of the generation
    devices: Mapping[int, Device]  # by row; to the standard plant each is a load
    droop: Droop | None

    def save(self) -> Saved:
        return {"bank": self.standard.battery_plants.save(), "devices": [each.save() for each in self.devices.values()]}

    def restore(self, saved: Saved) -> None:
        self.standard.battery_plants.restore(saved["bank"])
        restore_each(list(self.devices.values()), saved["devices"])


class PlantSimulator(BatchSimulator):
    inputs = "dispatch", "quote"
    outputs = "site_reading", "health", "owed_kwh"
    site_outputs = "site_reading", ("p_kw", "q_kvar", "load_kw", "pv_kw", "battery_kw", "energy_kwh")
    site_inputs = *_FED, "measured_kw"

    def __init__(self, clock: Clock, checkpointer: Checkpointer, plants: Plants, event_log: EventLog) -> None:
        super().__init__(clock, clock.step_s, plants.names)
        self._checkpointer, self._plants, self._names, self._event_log = checkpointer, plants, plants.names, event_log
        checkpointer.join("plants", plants)

    def act(
        self, time_s: int, /, dispatch: Dispatch, fed: Mapping[tuple[str, int], Any], quote: Quote | None = None
    ) -> dict[str, Any]:
        clock, plants, step = self.clock, self._plants, time_s // self.clock.step_s
        self._checkpointer.arrive_at("plants", step)
        orders = dispatch.schedule.orders.take(slice(len(self._names)))
        now, orders = self._fed(step, orders.during(slice(step - dispatch.first, step - dispatch.first + 1)), fed)
        own = self._run_devices(step, quote, orders, now) if quote else {}
        ages = (step + 1) % clock.day_steps == 0 or step + 1 == clock.steps
        reading, clipped_kwh, health = plants.standard.run(now, orders, ages=ages)
        reading = replace(reading, **{name: getattr(reading, name) + values for name, values in own.items()})
        if plants.droop:
            reading, is_settled = plants.droop.settled(reading)
            if not is_settled:
                what = "the droop curves found no steady state with the grid; flatten them"
                self._event_log.note(step, "droop", ["inverters"], what)
        self._report(step, orders, reading, clipped_kwh)
        owed_kwh = {row: device.owed_kwh(step + 1) for row, device in plants.devices.items()}
        return {"site_reading": reading, "health": health, "owed_kwh": owed_kwh}

    def _fed(self, step: int, orders: SetPoints, fed: Mapping[tuple[str, int], Any]) -> tuple[Conditions, SetPoints]:
        """What other simulators feed a site takes the place of its series, or of its battery's order."""
        now, orders = deepcopy((self._plants.actual.during(self.clock.span(step, step + 1)), orders))
        for (name, row), values in fed.items():
            if given := [value for value in values if value is not None]:
                with blame_plugin(f"the simulator that feeds {self._names[row]}", name, step):
                    power = checked(given, (len(given),), "a power").sum()
                if name in _FED:
                    getattr(now, _FED[name])[row] = power
                else:
                    orders.battery_kw[row], orders.hold_kw[row] = power, np.nan
        return replace(now, available_kw=np.clip(now.available_kw, 0, self._plants.rating_kw)), orders

    def _run_devices(self, step: int, quote: Quote, orders: SetPoints, now: Conditions) -> dict[str, Floats]:
        """Their power goes into `now`. Returns what else they add to the reading."""
        own = {name: np.zeros_like(now.load_kw) for name in ("energy_kwh", "wear_cost", "supply_cost")}
        prices = quote.expected(step, step + 1)
        for row, device in self._plants.devices.items():
            ordered = orders.battery_kw[row].item(), orders.battery_kvar[row].item()
            action = device.act(step, prices.import_price, prices.export_price, *ordered)
            now.load_kw[row], now.load_kvar[row] = action.p_kw, action.q_kvar
            for name, values in own.items():
                values[row] = getattr(action, name)
            if action.shortfall_kwh:
                what = "its demand could not all be met"
                self._event_log.note(step, "shortfall", [self._names[row]], what, action.shortfall_kwh, "kWh")
        return own

    def _report(self, step: int, orders: SetPoints, reading: Reading, clipped_kwh: Floats) -> None:
        noticed = clipped_kwh > _ROUNDING * reading.capacity_kwh
        noticed[:, cell.RANGE] &= np.isnan(orders.hold_kw[:, 0])  # a rule runs into the range by design
        for row, bound in np.argwhere(noticed).tolist():
            what = f"a cell met {_BOUNDS[bound]} and fell short of its order"
            self._event_log.note(step, "clip", [self._names[row]], what, clipped_kwh[row, bound], "kWh")
        for row in np.flatnonzero(reading.unserved_kw > _ROUNDING * reading.demand_kw.clip(min=1)).tolist():
            what = "the connection could not carry the load, so some went unserved"
            self._event_log.note(step, "unserved", [self._names[row]], what, reading.unserved_kw[row, 0], "kW")
