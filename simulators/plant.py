"""The plants of prosumers and producers. Only this simulator knows their actual loads and weather."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dercosim.agents.journal import Journal
from dercosim.models import cell
from dercosim.models.clock import Clock
from dercosim.models.plant import Conditions, SitePlant
from dercosim.simulators.base import Simulator
from dercosim.simulators.solvers import Dispatch

_BOUNDS = {cell.RANGE: "the end of its range", cell.CURRENT: "its current limit", cell.VOLTAGE: "its voltage limit"}
_ROUNDING = 1e-6  # share of the capacity


class PlantSimulator(Simulator):
    inputs = ("dispatch",)
    outputs = "site_reading", "health"
    site_outputs = "site_reading", ("p_kw", "q_kvar", "pv_kw", "battery_kw", "energy_kwh")

    def __init__(
        self, clock: Clock, plant: SitePlant, actual: Conditions, names: Sequence[str], journal: Journal
    ) -> None:
        super().__init__(clock, clock.step_s, names)
        self._plant, self._actual, self._names, self._journal = plant, actual, names, journal

    def act(self, time_s: int, /, dispatch: Dispatch) -> dict[str, Any]:
        clock, step = self.clock, time_s // self.clock.step_s
        orders = dispatch.orders.take(slice(len(self._names))).during(
            slice(step - dispatch.first, step - dispatch.first + 1)
        )
        ages = (step + 1) % clock.day_steps == 0 or step + 1 == clock.steps
        reading, clipped_kwh, health = self._plant.run(
            self._actual.during(clock.span(step, step + 1)), orders, ages=ages
        )
        noticed = clipped_kwh > _ROUNDING * reading.capacity_kwh
        noticed[:, cell.RANGE] &= np.isnan(orders.hold_kw[:, 0])  # a rule runs into the range by design
        for row, bound in np.argwhere(noticed).tolist():
            what = f"a cell met {_BOUNDS[bound]} and fell short of its order"
            self._journal.note(step, "clip", [self._names[row]], what, clipped_kwh[row, bound], "kWh")
        for row in np.flatnonzero(reading.unserved_kw > _ROUNDING * reading.demand_kw.clip(min=1)).tolist():
            what = "the connection could not carry the load, so some went unserved"
            self._journal.note(step, "unserved", [self._names[row]], what, reading.unserved_kw[row, 0], "kW")
        return {"site_reading": reading, "health": health}
